"""Samples on the time grid, as they pass from the intake to the analysis and the store."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from math import inf, nan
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


class Unlocked(NamedTuple):
    """A reading from while the clock was not locked. It is a time error, but no sample."""

    reading: float
    """NaN if the instrument gave only its status."""


Value = float | Unlocked
"""What a slot holds: a sample, NaN for a gap, or an unlocked reading."""


def sample_of(value: Value) -> float:
    """A value as the stability figures see it, which for an unlocked reading is a gap."""
    return nan if isinstance(value, Unlocked) else value


def reading_of(value: Value) -> float:
    """A value's number, whether or not the clock was locked."""
    return value.reading if isinstance(value, Unlocked) else value


def less(value: Value, other: Value) -> Value:
    """The difference of two values, which is unlocked if either is."""
    if isinstance(value, Unlocked) or isinstance(other, Unlocked):
        return Unlocked(reading_of(value) - reading_of(other))
    return value - other


class Strip(NamedTuple):
    """The samples of consecutive slots, NaN for a gap. Slots between two strips are gaps too."""

    first: int
    values: Floats
    breaks: tuple[int, ...] = ()
    """The slots whose phase has a new origin."""
    unlocked: Floats | None = None
    """For each slot, NaN or its unlocked reading, which is infinite if it had no value.

    Such a slot is a gap in `values`.
    """

    @classmethod
    def of_strips(cls, strips: Iterable["Strip"], start: int, stop: int) -> "Strip":
        """One strip over these slots.

        Where two of `strips` overlap, the later has the last word.
        """
        values, breaks = np.full(stop - start, np.nan), list[int]()
        unlocked = None
        for strip in strips:
            part = strip.part(start, stop)
            if not len(part.values):
                continue
            places = slice(part.first - start, part.end - start)
            values[places] = part.values
            if breaks and breaks[-1] >= part.first:
                breaks = [slot for slot in breaks if not part.first <= slot < part.end]
                breaks = sorted([*breaks, *part.breaks])
            else:
                breaks += part.breaks
            if unlocked is None and part.unlocked is not None:
                unlocked = np.full(stop - start, np.nan)
            if unlocked is not None:
                unlocked[places] = np.nan if part.unlocked is None else part.unlocked
        return cls(start, values, tuple(breaks), unlocked)

    @classmethod
    def of_readings(
        cls, first: int, readings: Floats, is_unlocked: Bools, breaks: tuple[int, ...] = ()
    ) -> "Strip":
        if not is_unlocked.any():
            return cls(first, readings, breaks)
        samples = np.where(is_unlocked, np.nan, readings)
        unlocked = np.where(np.isnan(readings), inf, readings)
        return cls(first, samples, breaks, np.where(is_unlocked, unlocked, np.nan))

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    @property
    def readings(self) -> Floats:
        """The samples and the unlocked readings together."""
        if self.unlocked is None:
            return self.values
        return np.where(np.isfinite(self.unlocked), self.unlocked, self.values)

    def heard_flags(self) -> Bools:
        """For each slot, whether it has a reading, or at least word that the clock is unlocked."""
        return ~np.isnan(self.values) | self.unlocked_flags()

    def unlocked_flags(self) -> Bools:
        """For each slot, whether it has an unlocked reading."""
        if self.unlocked is None:
            return np.zeros(len(self.values), dtype=bool)
        return ~np.isnan(self.unlocked)

    def unlocked_by_slot(self) -> dict[int, float]:
        if self.unlocked is None:
            return {}
        places = np.flatnonzero(self.unlocked_flags())
        slots, readings = self.first + places, self.readings[places]
        return dict(zip(slots.tolist(), readings.tolist(), strict=True))

    def part(self, start: int, stop: int) -> "Strip":
        if start <= self.first and self.end <= stop and self.unlocked is None:
            return self
        start = max(start, self.first)
        places = slice(start - self.first, max(stop - self.first, 0))
        breaks = tuple(slot for slot in self.breaks if start <= slot < stop)
        unlocked = self.unlocked
        if unlocked is not None and np.isnan(unlocked := unlocked[places]).all():
            unlocked = None
        return Strip(start, self.values[places], breaks, unlocked)

    def copied(self) -> "Strip":
        """The strip with arrays of its own. A part's are views, which keep the whole alive."""
        return Strip.of_strips([self], self.first, self.end)

    def moved(self, slots: int) -> "Strip":
        breaks = tuple(slot + slots for slot in self.breaks)
        return self._replace(first=self.first + slots, breaks=breaks)

    def break_flags(self) -> Bools:
        """For each slot, whether its phase has a new origin."""
        flags = np.zeros(len(self.values), dtype=bool)
        flags[[slot - self.first for slot in self.breaks]] = True
        return flags

    def overlaid(self, newer: "Strip") -> "Strip":
        """One strip over the slots of both, in which `newer` has the last word."""
        if newer.first == self.end and self.unlocked is None and newer.unlocked is None:
            values = np.concatenate((self.values, newer.values))
            return Strip(self.first, values, self.breaks + newer.breaks)
        return Strip.of_strips(
            [self, newer], min(self.first, newer.first), max(self.end, newer.end)
        )


def in_pieces(strips: Iterable[Strip], size: int = 65536) -> Iterator[Strip]:
    """The same samples, in strips that are quick to work on."""
    for strip in strips:
        for start in range(strip.first, strip.end, size):
            yield strip.part(start, start + size)


def without_leading_gap(strips: Iterable[Strip]) -> Iterator[Strip]:
    """The strips from the first reading on, be it locked or not."""
    remaining = iter(strips)
    for strip in remaining:
        if len(present := np.flatnonzero(strip.heard_flags())):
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
    value: Value
    replaced: Value
    is_break: bool

    def strip(self, *, undone: bool = False) -> Strip:
        value, breaks = self.replaced if undone else self.value, (self.slot,) * self.is_break
        is_unlocked = np.array([isinstance(value, Unlocked)])
        return Strip.of_readings(self.slot, np.array([reading_of(value)]), is_unlocked, breaks)


class Position(NamedTuple):
    """A point in a channel's input. Both counts only grow, so positions compare as tuples."""

    head: int
    corrections: int
