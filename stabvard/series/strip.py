"""Samples on the time grid, as they pass from the intake to the analysis and the store."""

from typing import Literal, NamedTuple

import numpy as np

from stabvard.series.arrays import Floats

Kind = Literal["phase", "frequency"]
MAX_MAGNITUDE = 1e30
"""Far above any reading, and low enough that sums of fourth powers stay finite."""
INPUT_CHOICE = (
    "say what the numbers are: phase (time error), frequency (fractional, or Hz with nominal), "
    "period or timestamp. The same numbers give a different result for each"
)


class Strip(NamedTuple):
    """The samples of consecutive slots, NaN for a gap. Slots between two strips are gaps too."""

    first: int
    values: Floats
    breaks: tuple[int, ...] = ()
    """The slots whose phase has a new origin."""

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    def part(self, start: int, stop: int) -> "Strip":
        start = max(start, self.first)
        values = self.values[start - self.first : max(stop - self.first, 0)]
        return Strip(start, values, tuple(slot for slot in self.breaks if start <= slot < stop))

    def overlaid(self, newer: "Strip") -> "Strip":
        """One strip over the slots of both, in which `newer` has the last word."""
        first = min(self.first, newer.first)
        values = np.full(max(self.end, newer.end) - first, np.nan)
        for strip in (self, newer):
            values[strip.first - first : strip.end - first] = strip.values
        kept = (slot for slot in self.breaks if not newer.first <= slot < newer.end)
        return Strip(first, values, tuple(sorted({*kept, *newer.breaks})))


class Correction(NamedTuple):
    """A new value for a slot that has been passed on already, as a late reading gives."""

    head: int
    """How far the channel had come when it was made."""
    slot: int
    value: float
    replaced: float
    is_break: bool

    def strip(self, *, undone: bool = False) -> Strip:
        values = np.array([self.replaced if undone else self.value])
        return Strip(self.slot, values, (self.slot,) if self.is_break else ())


class Position(NamedTuple):
    """A point in a channel's input. Both counts only grow, so positions compare as tuples."""

    head: int
    corrections: int
