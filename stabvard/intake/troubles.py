"""What went wrong with a channel's input, in bounded space, for a log or a report to tell."""

from collections import Counter, deque

from stabvard.formats.events import Notice, Rejected

_KEPT_CAUSES = 8


class Troubles:
    def __init__(self) -> None:
        self.rejected: Counter[str] = Counter()
        self.examples: dict[str, Rejected] = {}
        """The first rejection for each reason."""
        self.untold: dict[str, Rejected] = {}
        """The newest rejection for each reason, until a log takes it. The first may only have been
        a heading, and a lasting fault may follow.
        """
        self.notices: dict[str, str] = {}
        self.breaks: deque[str] = deque(maxlen=_KEPT_CAUSES)
        """The causes of the latest breaks."""
        self.joins: deque[str] = deque(maxlen=_KEPT_CAUSES)
        """Why the latest gaps in untagged phase are no breaks."""

    def reject(self, rejection: Rejected, count: int = 1) -> None:
        self.rejected[rejection.reason] += count
        self.examples.setdefault(rejection.reason, rejection)
        self.untold[rejection.reason] = rejection

    def notice(self, notice: Notice) -> None:
        if notice.text is None:
            self.notices.pop(notice.topic, None)
        else:
            self.notices[notice.topic] = notice.text
