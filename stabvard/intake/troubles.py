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
        self.since_a_sample: Rejected | None = None
        """The newest rejection, until the channel clears it because a sample has come."""
        self.notices: dict[str, str] = {}
        self.breaks: deque[str] = deque(maxlen=_KEPT_CAUSES)
        """The causes of the latest breaks."""
        self._unclaimed: deque[tuple[int, str]] = deque(maxlen=_KEPT_CAUSES)
        """The same, each with the head at which it came, until `cause_of_the_break_at` takes it."""
        self.joins: deque[str] = deque(maxlen=_KEPT_CAUSES)
        """Why the latest gaps in untagged phase are no breaks."""

    def reject(self, rejection: Rejected, count: int = 1) -> None:
        self.rejected[rejection.reason] += count
        self.examples.setdefault(rejection.reason, rejection)
        self.untold[rejection.reason] = self.since_a_sample = rejection

    def broke(self, head: int, why: str) -> None:
        self.breaks.append(why)
        self._unclaimed.append((head, why))

    def cause_of_the_break_at(self, slot: int) -> str | None:
        """Ask in the order of the slots. None if the cause is not known, or no longer."""
        cause = None
        while self._unclaimed and self._unclaimed[0][0] <= slot:
            _, cause = self._unclaimed.popleft()
        return cause

    def notice(self, notice: Notice) -> None:
        if notice.text is None:
            self.notices.pop(notice.topic, None)
        else:
            self.notices[notice.topic] = notice.text
