"""Samples on the time grid, as they pass from the intake to the analysis and the store."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from stabvard.series.arrays import Bools, Floats

Kind = Literal["phase", "frequency"]
MAX_MAGNITUDE = 1e30
"""Far above any reading, and low enough that sums of fourth powers stay finite."""
FINAL_AFTER = 2048
"""Slots after which a sample is final: no late reading or outlier's verdict reaches further."""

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

    @classmethod
    def of_strips(cls, strips: Iterable["Strip"], start: int, stop: int) -> "Strip":
        """One strip over these slots, with NaN where none of `strips` has a sample."""
        values, breaks = np.full(stop - start, np.nan), list[int]()
        for strip in strips:
            part = strip.part(start, stop)
            if len(part.values):
                values[part.first - start : part.end - start] = part.values
                breaks += part.breaks
        return cls(start, values, tuple(breaks))

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    def part(self, start: int, stop: int) -> "Strip":
        start = max(start, self.first)
        values = self.values[start - self.first : max(stop - self.first, 0)]
        return Strip(start, values, tuple(slot for slot in self.breaks if start <= slot < stop))

    def break_flags(self) -> Bools:
        """For each slot, whether its phase has a new origin."""
        flags = np.zeros(len(self.values), dtype=bool)
        flags[[slot - self.first for slot in self.breaks]] = True
        return flags

    def overlaid(self, newer: "Strip") -> "Strip":
        """One strip over the slots of both, in which `newer` has the last word."""
        first = min(self.first, newer.first)
        values = np.full(max(self.end, newer.end) - first, np.nan)
        for strip in (self, newer):
            values[strip.first - first : strip.end - first] = strip.values
        kept = (slot for slot in self.breaks if not newer.first <= slot < newer.end)
        return Strip(first, values, tuple(sorted({*kept, *newer.breaks})))


def in_pieces(strips: Iterable[Strip], size: int = 65536) -> Iterator[Strip]:
    """The same samples, in strips that are quick to work on."""
    for strip in strips:
        for start in range(strip.first, strip.end, size):
            yield strip.part(start, start + size)


def without_leading_gap(strips: Iterable[Strip]) -> Iterator[Strip]:
    remaining = iter(strips)
    for strip in remaining:
        if len(present := np.flatnonzero(~np.isnan(strip.values))):
            yield strip.part(strip.first + int(present[0]), strip.end)
            yield from remaining


def flattened(strips: Iterable[Strip]) -> list[Strip]:
    """Strips in order and with no overlap. Where two do overlap, the later has the last word."""
    result: list[Strip] = []
    for strip in strips:
        low = bisect_right(result, strip.first, key=lambda earlier: earlier.end)
        high = bisect_right(result, strip.end - 1, key=lambda earlier: earlier.first)
        overlapped = result[low:high]
        before = [old.part(old.first, strip.first) for old in overlapped[:1]]
        after = [old.part(strip.end, old.end) for old in overlapped[-1:]]
        result[low:high] = [part for part in (*before, strip, *after) if len(part.values)]
    return result


class Correction(NamedTuple):
    """A new value for a slot that has been passed on already, as a late reading gives."""

    head: int
    """How far the channel had come when the correction was made."""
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
