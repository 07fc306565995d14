"""Which time each slot of a series has.

Slots are counted, and never renumbered. An anchor ties one of them to the clocks that saw its
reading, and the slots after it are tau0 apart until the next anchor. The intake adds an anchor
wherever that would no longer be true.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from stabvard.errors import DataError
from stabvard.series.dates import iso
from stabvard.series.strip import Strip

SLACK = 0.25  # of a slot, by which its date may miss the end of a stretch and still be in it

KEPT_ANCHORS, _KEPT_TIME_BASES = 1024, 4
"""What is kept of the map before the oldest sample, since two series are lined up from where their
time bases began. Round numbers: the first lasts for months on a host that is 20 ppm off."""


class Anchor(NamedTuple):
    """The times of one slot, in seconds. What is not known is None."""

    slot: int
    date: float | None = None
    """Unix time: the tag if that is a date, and otherwise by the host's clock."""
    tag: float | None = None
    """The reading's own time tag, which may count from any zero."""
    arrival: float | None = None
    """When the reading came, on a clock that is never stepped."""
    starts_time_base: bool = True
    """Whether the tags stepped here or the count was lost. Other anchors only follow a drift."""

    @property
    def is_dated_by_its_tag(self) -> bool:
        return self.tag is not None and self.tag == self.date

    def moved_to(self, slot: int, tau0: float) -> "Anchor":
        """The times that this anchor gives another slot."""
        elapsed = (slot - self.slot) * tau0
        times = (None if time is None else time + elapsed for time in self[1:4])
        date, tag, arrival = times
        return Anchor(slot, date, tag, arrival, starts_time_base=False)


class Span(NamedTuple):
    """The slots of a stretch of time. Where a clock was stepped, some between may not belong."""

    slots: range
    left_out: tuple[range, ...] = ()

    @classmethod
    def of_runs(cls, runs: Sequence[range]) -> "Span":
        """The span that has just these runs of slots, which are in order."""
        between = (range(earlier.stop, later.start) for earlier, later in pairwise(runs))
        return cls(range(runs[0].start, runs[-1].stop), tuple(filter(None, between)))

    def runs(self) -> list[range]:
        """The runs of slots that belong."""
        starts = [self.slots.start, *(slots.stop for slots in self.left_out)]
        stops = [*(slots.start for slots in self.left_out), self.slots.stop]
        runs = (
            range(max(start, self.slots.start), min(stop, self.slots.stop))
            for start, stop in zip(starts, stops, strict=True)
        )
        return [run for run in runs if run]

    def part(self, slots: range) -> "Span":
        return Span(slots, self.left_out)

    def select(self, strips: Iterable[Strip]) -> Iterator[Strip]:
        """The strips' samples in this span. Those that are left out are a gap and a break."""
        for strip in strips:
            part = strip.part(self.slots.start, self.slots.stop)
            for slots in self.left_out:
                if slots.start < part.end and part.first < slots.stop:
                    left_out = part.part(slots.start, slots.stop)
                    gap = np.full(len(left_out.values), np.nan)
                    part = part.overlaid(Strip(left_out.first, gap, left_out.breaks))
                if part.first <= slots.stop < part.end:
                    part = part._replace(breaks=tuple(sorted({*part.breaks, slots.stop})))
            if len(part.values):
                yield part


def _slot_of(anchor: Anchor) -> int:
    return anchor.slot


class TimeMap:
    """A series' anchors, in the order of their slots. The first also holds for earlier slots."""

    def __init__(
        self, tau0: float, anchors: Iterable[Anchor] = (), tag_source: str | None = None
    ) -> None:
        self.tau0, self.anchors = tau0, sorted(anchors, key=_slot_of)
        self.tag_source = tag_source
        """Who wrote the tags. Elapsed times can be compared only between series of one source."""

    def add(self, anchor: Anchor) -> None:
        """Add an anchor, in the place of any that its slot has."""
        start = bisect_left(self.anchors, anchor.slot, key=_slot_of)
        self.anchors[start : bisect_right(self.anchors, anchor.slot, key=_slot_of)] = [anchor]

    def count_before(self, slot: int) -> int:
        return bisect_left(self.anchors, slot, key=_slot_of)

    def with_anchors(self, anchors: Iterable[Anchor]) -> "TimeMap":
        return TimeMap(self.tau0, anchors, self.tag_source)

    def forget_before(self, oldest: int) -> None:
        """Drop the anchors that no slot from `oldest` on needs."""
        count = self.count_before(oldest + 1)
        start = max(count - KEPT_ANCHORS, 0)
        bases = [index for index in range(start, count) if self.anchors[index].starts_time_base]
        del self.anchors[: bases[-_KEPT_TIME_BASES] if len(bases) > _KEPT_TIME_BASES else start]

    def time_bases(self) -> list[list[Anchor]]:
        """The anchors, cut into a list for each time base."""
        bases: list[list[Anchor]] = []
        for anchor in self.anchors:
            if anchor.starts_time_base or not bases:
                bases.append([])
            bases[-1].append(anchor)
        return bases

    def times_of(self, slot: int) -> Anchor:
        if not self.anchors:
            return Anchor(slot)
        return self.anchors[max(self.count_before(slot + 1) - 1, 0)].moved_to(slot, self.tau0)

    def date_of(self, slot: int) -> float | None:
        """A slot's Unix time. Undated slots count from the nearest that has one."""
        if (date := self.times_of(slot).date) is not None:
            return date
        dated = [anchor for anchor in self.anchors if anchor.date is not None]
        return self.with_anchors(dated).times_of(slot).date

    def _dated_runs(self, extent: range) -> Iterator[tuple[range, float]]:
        """The runs of slots in `extent` whose dates are tau0 apart, each with its first date."""
        dated = self.with_anchors(anchor for anchor in self.anchors if anchor.date is not None)
        inner = [anchor.slot for anchor in dated.anchors if anchor.slot in extent[1:]]
        for start, stop in zip([extent.start, *inner], [*inner, extent.stop], strict=True):
            if (date := dated.times_of(start).date) is not None and start < stop:
                yield range(start, stop), date

    def between(self, start: float | None, stop: float | None, extent: range) -> Span:
        """The slots in `extent` whose dates lie between two Unix times, both included.

        Where a clock was put back and those times came twice, the span has both.
        """
        if not (chosen := self.slots_in([(start, stop)], extent)):
            raise DataError(self._nothing_in_that_time(list(self._dated_runs(extent))))
        return Span.of_runs(chosen)

    def slots_in(
        self, intervals: Sequence[tuple[float | None, float | None]], extent: range
    ) -> list[range]:
        """The runs of slots in `extent` that lie in each of these intervals of dates."""
        chosen = []
        for slots, date in self._dated_runs(extent) if intervals else ():
            for start, stop in intervals:
                first = 0 if start is None else max(ceil((start - date) / self.tau0 - SLACK), 0)
                end = len(slots) if stop is None else floor((stop - date) / self.tau0 + SLACK) + 1
                if part := slots[first : max(end, 0)]:
                    chosen.append(part)
        return chosen

    def _nothing_in_that_time(self, runs: Sequence[tuple[range, float]]) -> str:
        if not runs:
            return "the times of these samples are not known"
        first = min(date for _, date in runs)
        last = max(date + (len(slots) - 1) * self.tau0 for slots, date in runs)
        return f"no sample lies in that time; there is {iso(first)} to {iso(last)}"
