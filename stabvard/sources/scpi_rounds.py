"""When each round of queries to an instrument is due, and whether its replies came in time."""

from collections import deque
from math import floor
from statistics import median_low

_REMEMBERED_ROUNDS = 9  # a round number
_LATE = 0.5  # intervals; a reading that is later than usual by more belongs to another slot
_SURPLUS_WAIT = 0.05  # seconds for a reply's jitter, and at most a tenth of the interval


class Rounds:
    """Keeps rounds on a grid of `interval` seconds, unless the instrument is slower than that.

    Times are seconds on a steady clock.
    """

    def __init__(self, interval: float, now: float) -> None:
        self._interval = interval
        self.due = now
        """When the round in hand was to begin."""
        self._durations: deque[float] = deque(maxlen=_REMEMBERED_ROUNDS)

    @property
    def _usual_duration(self) -> float:
        return median_low(self._durations)

    @property
    def _instrument_sets_the_pace(self) -> bool:
        return self._usual_duration >= self._interval

    def answered(self, now: float) -> bool:
        """Note that the round's last reply has come. False if it is too late for its slot."""
        self._durations.append(now - self.due)
        lateness = now - self.due - self._usual_duration
        return self._instrument_sets_the_pace or lateness <= _LATE * self._interval

    def wait_for_a_surplus(self, now: float) -> float:
        """Seconds until the true last reply would be here, had an unasked line passed for one."""
        jitter = min(_SURPLUS_WAIT, self._interval / 10) or _SURPLUS_WAIT
        return max(self.due + self._usual_duration - now, 0) + jitter

    def advance(self, now: float) -> int:
        """Make the next round due. Returns how many were missed, and so are left out."""
        if self._instrument_sets_the_pace:
            self.due = now
            return 0
        missed = max(floor((now - self.due) / self._interval - _LATE), 0)
        self.due += (missed + 1) * self._interval
        return missed
