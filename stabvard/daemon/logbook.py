"""Logs a channel's troubles at a bounded rate."""

import logging
from collections import Counter

from stabvard.daemon import clock
from stabvard.monitor.journal import Journal

log = logging.getLogger(__name__)
_QUIET = 60.0  # seconds between two lines on one subject


class Logbook:
    def __init__(self, subject: str) -> None:
        self.subject = subject
        self._quiet_until: dict[str, float] = {}
        self._told: Counter[str] = Counter()
        self._warned: set[str] = set()

    def may_tell(self, topic: str) -> bool:
        now = clock.now()
        if now < self._quiet_until.get(topic, 0):
            return False
        self._quiet_until[topic] = now + _QUIET
        return True

    def tell(self, journal: Journal, warnings: dict[str, str]) -> None:
        for reason in [reason for reason in journal.untold if self.may_tell(reason)]:
            count, self._told[reason] = (
                journal.rejected[reason] - self._told[reason],
                journal.rejected[reason],
            )
            detail = journal.untold.pop(reason).detail
            log.warning("%s rejected %d (%s): %s", self.subject, count, reason, detail)
        if journal.breaks and self.may_tell("break"):
            causes = "; ".join(dict.fromkeys(journal.breaks))
            log.warning("%s has a break, which no term will span: %s", self.subject, causes)
            journal.breaks.clear()
        for topic in warnings.keys() - self._warned:
            self._warned.add(topic)
            log.warning("%s: %s", self.subject, warnings[topic])
