"""Logs a channel's troubles at a bounded rate."""

import logging
from collections import Counter

from stabvard.daemon import clock
from stabvard.intake.troubles import Troubles

log = logging.getLogger(__name__)
_QUIET = 60.0  # seconds between two lines on one subject


class ThrottledLog:
    """The log of one channel or source, with at most a line a minute on each subject."""

    def __init__(self, subject: str) -> None:
        self.subject = subject
        self._quiet_until: dict[str, float] = {}
        self._told: Counter[str] = Counter()
        self._warned: set[str] = set()

    def may_tell(self, topic: str) -> bool:
        """Whether a line on this topic may be logged now. If so, its quiet time begins."""
        now = clock.now()
        if now < self._quiet_until.get(topic, 0):
            return False
        self._quiet_until[topic] = now + _QUIET
        return True

    def tell(self, troubles: Troubles, warnings: dict[str, str]) -> None:
        """Log the rejections, breaks, joins and warnings that are new, as the rate allows."""
        for reason in [reason for reason in troubles.untold if self.may_tell(reason)]:
            count = troubles.rejected[reason] - self._told[reason]
            self._told[reason] = troubles.rejected[reason]
            detail = troubles.untold.pop(reason).detail
            log.warning("%s rejected %d (%s): %s", self.subject, count, reason, detail)
        if troubles.breaks and self.may_tell("break"):
            causes = "; ".join(dict.fromkeys(troubles.breaks))
            log.warning("%s has a break, which no term will span: %s", self.subject, causes)
            troubles.breaks.clear()
        if troubles.joins and self.may_tell("join"):
            log.info("%s is joined across a gap: %s", self.subject, "; ".join(troubles.joins))
            troubles.joins.clear()
        for topic in warnings.keys() - self._warned:
            if self.may_tell(f"warning {topic}"):
                self._warned.add(topic)
                log.warning("%s: %s", self.subject, warnings[topic])
        self._warned &= warnings.keys()
