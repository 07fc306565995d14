"""When each round of queries to an instrument is due, and whether it has kept to its time."""

from collections import deque
from math import ceil
from statistics import median_low

_REMEMBERED_ROUNDS = 9  # a round number
_LATE_REPLY = 0.5  # intervals; a reading that is later than usual by more belongs to another slot
_LATE_QUERY = 0.1  # intervals; a frequency offset makes a phase error of any such delay
_BUSY_HOST = 0.05  # seconds by which any timer may be late
_QUICK, _QUICK_ROUNDS = 0.9, 3  # so many rounds in this share of the interval show that it is kept


class Rounds:
    """Keeps rounds on a grid of `interval` seconds. Times are seconds on a steady clock.

    Unless `is_on_the_grid` from the start, it lets the instrument set the pace until that has shown
    that it can keep up: a short interval may be meant only as a pause.
    """

    def __init__(self, interval: float, now: float, *, is_on_the_grid: bool) -> None:
        self._interval, self.is_on_the_grid = interval, is_on_the_grid
        self.due = now
        """When the round in hand was to begin."""
        self._delays: deque[float] = deque(maxlen=_REMEMBERED_ROUNDS)
        """From when each of the latest rounds was due to its last reply."""

    @property
    def usual_end(self) -> float:
        """When the round in hand gets its last reply, if it goes as usual."""
        return self.due + (median_low(self._delays) if self._delays else 0.0)

    def is_overdue(self, now: float) -> bool:
        """Whether readings that come now are too late for the slot of the round in hand."""
        slack = max(_LATE_REPLY * self._interval, _BUSY_HOST)
        latest = self.usual_end + slack if self._delays else self.due + self._interval
        return self.is_on_the_grid and now > latest

    def note_the_last_reply(self, now: float) -> None:
        delay = now - self.due
        if delay < self._interval or not self.is_on_the_grid:  # slowness never becomes the rule
            self._delays.append(delay)
        newest = list(self._delays)[-_QUICK_ROUNDS:]
        if len(newest) == _QUICK_ROUNDS and max(newest) < _QUICK * self._interval:
            self.is_on_the_grid = True

    def begin_the_next(self, now: float) -> None:
        self.due += self._interval
        if not self.is_on_the_grid:
            self.due = max(self.due, now)

    def skip_those_missed(self, now: float) -> bool:
        """If it is too late to begin the round that is due, move on to one that is to come."""
        lateness = now - self.due
        if not self.is_on_the_grid or lateness <= max(_LATE_QUERY * self._interval, _BUSY_HOST):
            return False
        self.due += ceil(lateness / self._interval) * self._interval
        return True
