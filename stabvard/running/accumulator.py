"""A ring of samples together with the sums that are kept of it."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from stabvard.running.averaging import averaged_records_of
from stabvard.running.block_sums import BlockSums, Family, RunningSums, TermSums
from stabvard.running.moments import RunningMoments
from stabvard.running.ring import Ring
from stabvard.running.time_error import LeftOut, PhaseSums, RunningTimeError
from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.least_squares import Occupancy, Trend
from stabvard.stats.noise.averaged_record import AveragedRecord

_FOLDED_AT_ONCE = 1 << 15  # slots, whose scratch arrays still fit the CPU's cache


class Layout(NamedTuple):
    """What is summed, and the sizes that follow from the longest window."""

    longest: int
    summed: bool
    """Whether the samples are frequencies, which the ring sums into phase."""
    factors: frozenset[int]
    families: tuple[Family, ...]
    means: tuple[Filter, ...]
    fixed_block: int | None = None
    is_alone: bool = False
    """Whether it is not one of a daemon's many, and so can spare some room."""
    piecewise: tuple[tuple[str, int], ...] = ()
    """For a thinned window: the names and factors of `stats.estimators.piecewise` to add up."""

    @property
    def block(self) -> int:
        """Slots in a block. A report adds up whole ones and redoes two: least near sqrt(window)."""
        return self.fixed_block or min(max(1 << (self.longest.bit_length() + 1) // 2, 16), 1024)

    @property
    def appended_at_once(self) -> int:
        """Slots that are folded together. More saves NumPy calls, and costs room in the ring."""
        return (64 if self.is_alone or self.longest > 1 << 20 else 16) * self.block

    @property
    def capacity(self) -> int:
        return self.longest + self.appended_at_once + 2 * self.block + 2

    def bytes_needed(self) -> int:
        """The memory that it takes once the longest window is full and has had gaps."""
        ring = (self.capacity + self.appended_at_once) * Ring.bytes_per_slot(self.summed)
        per_block = RunningSums.bytes_per_block(len(self.factors), len(self.families))
        return ring + (self.capacity // self.block + 2) * per_block


class WindowSums(NamedTuple):
    """All that the running sums say about one window. The last six fields come of thinning."""

    intervals: int
    slots: int
    samples: int
    terms: dict[Family, dict[int, TermSums]]
    trend: Trend
    occupancy: Occupancy
    most_edf: Mapping[int, float] = MappingProxyType({})
    """By factor, where thinning has left less than the noise would allow."""
    piecewise: Mapping[tuple[str, int], TermSums] = MappingProxyType({})
    """By name and factor, the totals of the estimators that have no running sums."""
    unrepresentative: frozenset[tuple[Family | str, int]] = frozenset()
    """The sums that only a part of the window has, where that part differs from the whole."""
    screened_otherwise: int = 0
    """Slots that were thinned under another limit for outliers than the present one."""
    without_extremes: int = 0
    """Slots that were thinned by a release that did not keep the extremes of the phase."""
    widened: int = 0
    """Slots of the eras that are left out whole, since an exclusion came after their thinning."""


class Accumulator:
    """Takes samples in order, at a cost of O(taus) each, and gives the sums of any window."""

    def __init__(self, layout: Layout, first_slot: int) -> None:
        self._layout = layout
        self._start_at(first_slot)
        self._unlocked, self._dropped = LeftOut(layout.capacity), LeftOut(layout.capacity)
        self._time_error = RunningTimeError(self.as_read, layout.capacity, layout.block)

    def _start_at(self, slot: int) -> None:
        layout = self._layout
        ring = Ring(layout.capacity, layout.appended_at_once, summed=layout.summed, first=slot)
        self._ring = ring
        self._sums = RunningSums(ring, layout.factors, layout.families, layout.block, layout.means)
        self._moments = RunningMoments(ring, layout.block)
        self._breaks: list[int] = []

    @property
    def first_slot(self) -> int:
        """The earliest slot that can be rewritten."""
        return self._ring.first

    @property
    def next_slot(self) -> int:
        return self._ring.end - self._ring.summed

    def add(self, samples: Floats) -> None:
        ring, layout = self._ring, self._layout
        block, most, done, unfolded = layout.block, layout.appended_at_once, 0, 0
        while done < len(samples):
            count = most - ring.end % block
            after_break = bool(self._breaks) and self._breaks[-1] == ring.end
            piece, done = samples[done : done + count], done + count
            ring.append(piece, after_break=after_break)
            unfolded += len(piece)
            is_enough = unfolded + most > _FOLDED_AT_ONCE
            if is_enough or not self._may_fold_later(samples[done : done + most]):
                self._sums.fold()
                self._moments.fold()
                unfolded = 0

    def _may_fold_later(self, upcoming: Floats) -> bool:
        """Whether these samples may be appended first, which saves calls while the ring fills.

        They must overwrite nothing, and the ring reads far only where it has no holes.
        """
        ring = self._ring
        has_room = 0 < len(upcoming) <= ring.capacity - (ring.end - ring.first)
        return has_room and ring.last_hole is None and not np.isnan(upcoming).any()

    def add_gap(self, count: int) -> None:
        """Add missing samples, at no more cost than one window of them."""
        if count < self._ring.capacity:
            self.add(np.broadcast_to(np.nan, count))
            return
        self._ring.forget(count)
        self._sums.forget()
        self._moments.forget()

    def add_break(self) -> None:
        """Give the next phase sample a new origin. Between frequencies a break means nothing."""
        ring = self._ring
        if not ring.summed and ring.end > ring.first:
            kept = (slot for slot in self._breaks if ring.end - ring.capacity < slot < ring.end)
            self._breaks = [*kept, ring.end]

    def write(self, strip: Strip, dropped: Floats | None = None) -> None:
        """Add a strip, which may replace the newest slots if it reaches the last of them.

        `dropped` has the outliers that are gaps in the strip, and NaN in its other slots.
        """
        if strip.first < self.next_slot:
            self.rewind(strip.first)
        for left_out, readings in ((self._unlocked, strip.unlocked), (self._dropped, dropped)):
            if readings is not None:
                left_out.add(strip.first, readings)
        self._add_stretches(strip.values, (slot - strip.first for slot in strip.breaks))

    def _add_stretches(self, samples: Floats, breaks: Iterable[int]) -> None:
        for index, stretch in enumerate(np.split(samples, sorted(breaks))):
            if index:
                self.add_break()
            self.add(stretch)

    def rewind(self, slot: int) -> None:
        """Take back the samples from `slot` on. At least as many must be added again."""
        ring = self._ring
        end = slot + ring.summed
        assert ring.first + ring.summed <= end <= ring.end
        for kept in (self._unlocked, self._dropped, self._time_error):
            kept.forget_from(slot)
        if ring.end - end <= self._layout.block:
            ring.truncate(end)
            self._breaks = [at for at in self._breaks if at < end]
            self._sums.restart_at(end)
            self._moments.restart_at(end)
            return
        # The sums would need slots that the ring has dropped, so start afresh with what it holds.
        start = min(self._window_start(self._layout.longest), slot)
        record = ring.record(start, end)
        breaks = [at - start for at in self._breaks if start < at < end]
        self._start_at(start)
        self._add_stretches(record.steps() if ring.summed else record.phase(), breaks)

    def window(self, length: int) -> WindowSums:
        """The sums of the newest `length` intervals."""
        start = self._window_start(length)
        samples, trend, occupancy = self._moments.window(start, self._breaks)
        held = self._ring.end - start
        terms = self._sums.window(start)
        slots = held - self._ring.summed
        return WindowSums(max(held - 1, 0), slots, samples, terms, trend, occupancy)

    def averaged_records(self, length: int, offset: float, scale: float) -> list[AveragedRecord]:
        start = self._window_start(length)
        return list(averaged_records_of(self._ring, self._moments, start, offset, scale))

    def blocks(self, family: Family, length: int, ago: int = 0) -> BlockSums:
        """Block by block, the `length` intervals that ended `ago` slots before the newest."""
        return self._sums.blocks(family, self._window_start(length + ago), self._ring.end - ago)

    @property
    def exact(self) -> int:
        """The longest window whose samples it holds."""
        return self._layout.longest

    def strip(self, start: int, stop: int) -> Strip:
        """The samples themselves, as far as the longest window has them."""
        ring = self._ring
        start = min(max(start, self._window_start(self._layout.longest)), stop)
        record = ring.record(start, stop + ring.summed)
        breaks = tuple(slot for slot in self._breaks if start <= slot < stop)
        return Strip(start, record.steps() if ring.summed else record.phase(), breaks)

    def as_read(self, start: int, stop: int) -> Strip:
        """These slots with all their readings, dropped outliers and unlocked ones included."""
        strip = self.strip(start, stop)
        if (dropped := self._dropped.between(strip.first, stop)) is not None:
            strip = strip._replace(values=np.fmax(strip.values, dropped))
        strip = strip._replace(unlocked=self._unlocked.between(strip.first, stop))
        return strip if strip.first == start else Strip.of_strips([strip], start, stop)

    def time_error(self, length: int) -> PhaseSums:
        """The sums of the phase readings in the newest `length` intervals."""
        return self._time_error.between(self._window_start(length), self.next_slot)

    def slots_before_lock(self, length: int) -> int:
        """A window's slots before the first sample, if the clock's first reading was unlocked."""
        first = self.first_slot
        if self._window_start(length) > first or self._unlocked.between(first, first + 1) is None:
            return 0
        strip = self.as_read(first, self.next_slot)
        is_a_sample = np.append(~np.isnan(strip.values), True)
        return int(is_a_sample.argmax()) if strip.unlocked_flags()[0] else 0

    def record(self, length: int) -> PhaseRecord:
        """A copy of the newest `length` intervals."""
        return self._ring.record(self._window_start(length), self._ring.end)

    def _window_start(self, length: int) -> int:
        return max(self._ring.first, self._ring.end - 1 - length)
