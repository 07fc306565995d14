"""Carries a phase from the true time of its reading to the time of its slot."""

from math import isnan, remainder
from typing import NamedTuple

_MEMORY = 64  # readings; the slope then adds under a per cent to their noise


class Slope(NamedTuple):
    """The recent frequency, as a running mean, by which a phase is carried to its slot.

    Interpolating between two readings instead would hide some of their noise.
    """

    last: tuple[float, float] | None = None
    change: float = 0.0
    duration: float = 0.0

    @property
    def rate(self) -> float:
        return self.change / self.duration if self.duration else 0.0

    def after(self, time: float, value: float, cycle: float | None) -> "Slope":
        """The slope with one more reading. `cycle` is the ambiguity of wrapped phase."""
        if isnan(value):
            return self
        if self.last is None or time <= self.last[0]:
            return self._replace(last=(time, value))
        elapsed, change = time - self.last[0], value - self.last[1]
        if cycle:
            change = self.rate * elapsed + remainder(change - self.rate * elapsed, cycle)
        kept = 1 - 1 / _MEMORY
        return Slope((time, value), kept * self.change + change, kept * self.duration + elapsed)
