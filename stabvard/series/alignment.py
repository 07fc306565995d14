"""Which slots of two series belong to the same moment.

Differences, hats, groups, sensors, import and past stretches all ask here. One series is the grid,
and the other is laid along it, one pair of time bases at a time. The two are compared on the best
clock that they share: their tags, their arrivals, their dates, or else the count of their samples.
"""

from bisect import bisect_right, insort
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import ceil, inf
from typing import Literal, NamedTuple

import numpy as np

from stabvard.series.arrays import Bools, Floats
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap

Clock = Literal["tag", "arrival", "date", "count"]

FAR = 1 << 50
"""Beyond any slot. The first and the last time base reach this far."""

_ASTRAY = 0.75  # slots; above a half, so that times between two slots do not flip to and fro
_ARRIVAL_ERROR = 0.1  # seconds by which two maps of arrivals may differ for no reason
_SETTLING = 150.0  # seconds; in this time both maps have followed a change in their arrivals
_SLIVER = 8  # slots by which two series may differ in where they follow one and the same change


class Link(NamedTuple):
    """Each of these slots of the grid goes with the other series' slot `offset` later."""

    slots: range
    offset: int

    @property
    def other_slots(self) -> range:
        return range(self.slots.start + self.offset, self.slots.stop + self.offset)

    def delayed(self, count: int) -> "Link":
        """The link if the other series' samples belong `count` slots later than they say."""
        return Link(range(self.slots.start + count, self.slots.stop + count), self.offset - count)

    def within(self, start: int, stop: int) -> "Link":
        return Link(range(max(self.slots.start, start), min(self.slots.stop, stop)), self.offset)


ITSELF = [Link(range(-FAR, FAR), 0)]
"""How the grid lies along itself."""


def without(links: Sequence[Link], others: range) -> list[Link]:
    """The links, less their parts that go with these slots of the other series."""
    parts = (
        part
        for link in links
        for part in (
            link.within(-FAR, others.start - link.offset),
            link.within(others.stop - link.offset, FAR),
        )
    )
    return [part for part in parts if part.slots]


class _TimeBase:
    """The slots between two steps of a series' clock, over which its times only rise."""

    def __init__(self, times: TimeMap, anchors: list[Anchor], index: int, stop: int) -> None:
        self.first, self.index, self.tau0 = anchors[0], index, times.tau0
        self.slots = range(anchors[0].slot if index else -FAR, stop)
        self.is_excursion = False
        """Whether its clock came back from the step that began it, which was thus an error."""
        self.anchor_slots = np.array([anchor.slot for anchor in anchors], dtype=float)
        self.times: dict[Clock, Floats] = {
            "count": (self.anchor_slots - times.anchors[0].slot) * times.tau0
        }
        columns: dict[Clock, int] = {"date": 1, "tag": 2, "arrival": 3}
        for clock, column in columns.items():
            values = np.array([anchor[column] for anchor in anchors], dtype=float)
            if not np.isnan(values).any():
                self.times[clock] = values

    def time_of(self, slots: Floats, clock: Clock) -> Floats:
        index = np.maximum(np.searchsorted(self.anchor_slots, slots, "right") - 1, 0)
        return np.asarray(self.times[clock][index] + (slots - self.anchor_slots[index]) * self.tau0)

    def position_of(self, times: Floats, clock: Clock) -> Floats:
        """The slot, with its fraction, that has each time. It may lie outside the time base."""
        anchored = self.times[clock]
        index = np.maximum(np.searchsorted(np.maximum.accumulate(anchored), times, "right") - 1, 0)
        return np.asarray(self.anchor_slots[index] + (times - anchored[index]) / self.tau0)

    def extent(self, clock: Clock) -> tuple[float, float]:
        """Its first time and the one after its last, which is infinite while it goes on."""
        start, times = float(self.times[clock][0]), self.times[clock]
        if self.slots.stop == FAR:
            return start, inf
        return start, float(times[-1] + (self.slots.stop - self.anchor_slots[-1]) * self.tau0)


def _time_bases(times: TimeMap) -> list[_TimeBase]:
    bases = times.time_bases()
    stops = [*(anchors[0].slot for anchors in bases[1:]), FAR]
    found = [_TimeBase(times, anchors, index, stops[index]) for index, anchors in enumerate(bases)]
    # The tag that each time base would give slot 0, which moves by the size of each step.
    zeros = [base.first.moved_to(0, times.tau0).tag for base in found]
    for base, before, own, after in zip(found[1:], zeros, zeros[1:], zeros[2:], strict=False):
        if before is not None and own is not None and after is not None:
            base.is_excursion = abs(after - before) < abs(after - own) / 2
    return found


class _Pair(NamedTuple):
    """A time base of each series, and the clock on which they are compared."""

    grid: _TimeBase
    other: _TimeBase
    clock: Clock

    def positions(self, slots: Floats) -> Floats:
        return self.other.position_of(self.grid.time_of(slots, self.clock), self.clock)

    def overlaps(self) -> bool:
        (start, stop), (other_start, other_stop) = (base.extent(self.clock) for base in self[:2])
        begins_in_time = not self.grid.index or start < other_stop
        return begins_in_time and (not self.other.index or other_start < stop)

    def rank(self) -> tuple[float, ...]:
        """A key that sorts the likelier pairs first, since a clock that is put back repeats times.

        Elapsed tags are told apart by when they arrived. Otherwise two time bases belong together
        if they begin or end together. Failing that, excursions come last and earlier ones first.
        """
        grid, other = self.grid.first, self.other.first
        (start, stop), (other_start, other_stop) = (base.extent(self.clock) for base in self[:2])
        if grid.arrival is not None and other.arrival is not None and not grid.is_dated_by_its_tag:
            tags_apart = start - other_start if self.clock == "tag" else 0.0
            return 0, abs(grid.arrival - other.arrival - tags_apart)
        sliver = _SLIVER * max(self.grid.tau0, self.other.tau0)
        share_an_end = abs(start - other_start) < sliver or abs(stop - other_stop) < sliver
        excursions = self.grid.is_excursion + self.other.is_excursion
        order = self.grid.index + self.other.index
        return 1, self.clock == "count", not share_an_end, excursions, order


def _shared_clock(
    grid: _TimeBase, other: _TimeBase, *, tags_agree: bool, by_arrival: bool
) -> Clock | None:
    shared = grid.times.keys() & other.times.keys()
    dated_by_tags = [base.first.is_dated_by_its_tag for base in (grid, other)]
    have_one_zero = all(dated_by_tags) or tags_agree or "arrival" not in shared
    if "tag" in shared and dated_by_tags[0] == dated_by_tags[1] and have_one_zero:
        return "tag"
    if by_arrival and "arrival" in shared and not any(dated_by_tags):
        return "arrival"
    if "date" in shared:
        return "date"
    return None if "arrival" in grid.times or "arrival" in other.times else "count"


def _pairs(grid: TimeMap, other: TimeMap, *, tags_agree: bool, by_arrival: bool) -> list[_Pair]:
    """The pairs of time bases that overlap, the likeliest first."""
    tags_agree = tags_agree or grid.tag_source == other.tag_source
    pairs, other_bases = [], _time_bases(other)
    for base in _time_bases(grid):
        for other_base in other_bases:
            clock = _shared_clock(base, other_base, tags_agree=tags_agree, by_arrival=by_arrival)
            if clock and (pair := _Pair(base, other_base, clock)).overlaps():
                pairs.append(pair)
    return sorted(pairs, key=_Pair.rank)


def positions(grid: TimeMap, other: TimeMap, slots: Floats) -> Floats:
    """Where these slots of the grid lie among the other series' slots; NaN where they do not.

    The two may have different tau0, as a clock and a thermometer do.
    """
    found = np.full(len(slots), np.nan)
    for pair in _pairs(grid, other, tags_agree=False, by_arrival=False):
        is_open = np.isnan(found) & (slots >= pair.grid.slots.start)
        indices = np.flatnonzero(is_open & (slots < pair.grid.slots.stop))
        places, other_slots = pair.positions(slots[indices]), pair.other.slots
        is_inside = (places > other_slots.start - 1) & (places < other_slots.stop)
        found[indices[is_inside]] = places[is_inside]
    return found


def _offsets(pair: _Pair) -> Iterator[tuple[int, int]]:
    """Each slot of the grid from which another whole offset holds, and that offset."""
    grid, other, clock = pair
    others_in_the_grid = np.ceil(grid.position_of(other.times[clock], clock) - 0.5)
    first = max(grid.anchor_slots[0], others_in_the_grid[0])
    changes = np.unique(np.maximum(np.append(grid.anchor_slots, others_in_the_grid), first))
    lengths = np.diff(changes, append=FAR)
    middles = changes + np.minimum(lengths // 2, _SLIVER // 2)
    exact = pair.positions(middles) - middles
    astray, shortest = _ASTRAY, _SLIVER
    if clock != "tag":  # arrivals jitter, and counts do not
        astray = max(_ASTRAY, 0.5 + _ARRIVAL_ERROR / grid.tau0)
        shortest = max(ceil(_SETTLING / grid.tau0), _SLIVER)
    lasting = np.flatnonzero(lengths >= shortest)
    offset = round(exact[lasting[0]])
    yield -FAR, offset
    for slot, offset_there in zip(changes[lasting].tolist(), exact[lasting].tolist(), strict=True):
        if abs(offset_there - offset) > astray:
            offset = round(offset_there)
            yield int(slot), offset


def _links_of(pair: _Pair) -> Iterator[Link]:
    changes, other_slots = list(_offsets(pair)), pair.other.slots
    stops = [*(slot for slot, _ in changes[1:]), FAR]
    for (start, offset), stop in zip(changes, stops, strict=True):
        link = Link(pair.grid.slots, offset).within(start, stop)
        # An open end stays open, whatever the offset.
        other_start, other_stop = (
            end if abs(end) == FAR else end - offset
            for end in (other_slots.start, other_slots.stop)
        )
        yield link.within(other_start, other_stop)


class _Taken:
    """The slots of one series that have a partner already."""

    def __init__(self) -> None:
        self._runs: list[tuple[int, int]] = []

    def add(self, slots: range) -> None:
        insort(self._runs, (slots.start, slots.stop))

    def free(self, slots: range) -> Iterator[range]:
        start = slots.start
        first = bisect_right(self._runs, start, key=lambda run: run[1])
        for taken_start, taken_stop in self._runs[first:]:
            if taken_start >= slots.stop:
                break
            if start < taken_start:
                yield range(start, taken_start)
            start = taken_stop
        if start < slots.stop:
            yield range(start, slots.stop)


def links(
    grid: TimeMap, other: TimeMap, *, tags_agree: bool = False, by_arrival: bool = True
) -> list[Link]:
    """How two series of one tau0 pair off, in the order of the grid. No slot has two partners.

    With `tags_agree`, elapsed tags are compared even if they come from different sources. Without
    `by_arrival`, dates are compared even if both come from arrivals.
    """
    found: list[Link] = []
    in_the_grid, in_the_other = _Taken(), _Taken()
    for pair in _pairs(grid, other, tags_agree=tags_agree, by_arrival=by_arrival):
        for slots, offset in _links_of(pair):
            for part in list(in_the_grid.free(slots)):
                for partners in list(in_the_other.free(Link(part, offset).other_slots)):
                    link = Link(range(partners.start - offset, partners.stop - offset), offset)
                    in_the_grid.add(link.slots)
                    in_the_other.add(partners)
                    found.append(link)
    return _joined(sorted(found, key=lambda link: link.slots.start))


def _joined(ordered: Iterable[Link]) -> list[Link]:
    """Neighbours with one offset become one link, so that no break need lie between them."""
    joined: list[Link] = []
    for link in ordered:
        last = joined[-1] if joined else None
        if last and last.offset == link.offset and link.slots.start - last.slots.stop <= _SLIVER:
            joined[-1] = Link(range(last.slots.start, link.slots.stop), link.offset)
        else:
            joined.append(link)
    return joined


class LinkCache:
    """The links of two series that are still growing, found again only when an anchor changes."""

    def __init__(
        self, *, tags_agree: bool = False, by_arrival: bool = True, newest: int = FAR
    ) -> None:
        """Only the `newest` anchors of each series count."""
        self._tags_agree, self._by_arrival, self._newest = tags_agree, by_arrival, newest
        self._made_from: object = None
        self._links: list[Link] = []

    def links(
        self, grid: TimeMap, other: TimeMap, grid_head: int = FAR, other_head: int = FAR
    ) -> list[Link]:
        """The links as they were known when the two series had come to these heads."""
        ours = len(grid.anchors) if grid_head == FAR else grid.count_before(grid_head)
        theirs = len(other.anchors) if other_head == FAR else other.count_before(other_head)
        if not (ours and theirs):
            return []
        made_from = grid, ours, grid.anchors[ours - 1], theirs, other.anchors[theirs - 1]
        if made_from != self._made_from:
            known = (
                times.with_anchors(times.anchors[max(count - self._newest, 0) : count])
                for times, count in ((grid, ours), (other, theirs))
            )
            self._links = links(*known, tags_agree=self._tags_agree, by_arrival=self._by_arrival)
            self._made_from = made_from
        return self._links


def slot_in_the_grid(links: Sequence[Link], other_slot: int) -> int | None:
    """The slot of the grid that goes with one of the other series, if any does."""
    for link in reversed(links):
        if link.slots.start <= other_slot - link.offset < link.slots.stop:
            return other_slot - link.offset
    return None


def extent_in_the_grid(links: Sequence[Link], other_slots: range) -> range | None:
    """From the first to the last slot of the grid that goes with any of these of the other."""
    parts = [
        part
        for link in links
        if (
            part := link.within(
                other_slots.start - link.offset, other_slots.stop - link.offset
            ).slots
        )
    ]
    return range(parts[0].start, parts[-1].stop) if parts else None


class LinkedSeries(NamedTuple):
    """A series that is laid along a grid."""

    read: Callable[[int, int], Strip]
    """Gives its samples from one of its own slots to before another, with NaN for what it lacks."""
    links: Sequence[Link]


class Aligned(NamedTuple):
    """A row for each of several series, over the same slots of a grid."""

    values: Floats
    breaks: Bools


def aligned(series: Sequence[LinkedSeries], slots: range) -> Aligned:
    """The series' samples in these slots of the grid.

    Where a link begins, its phase has a break.
    """
    values = np.full((len(series), len(slots)), np.nan)
    breaks = np.zeros(values.shape, dtype=bool)
    for row, (read, links) in enumerate(series):
        for link in links:
            if not (part := link.within(slots.start, slots.stop)).slots:
                continue
            strip = read(part.other_slots.start, part.other_slots.stop)
            start = part.slots.start - slots.start
            values[row, start : start + len(part.slots)] = strip.values
            if strip.breaks:
                breaks[row, start : start + len(part.slots)] = strip.break_flags()
            breaks[row, start] |= part.slots.start == link.slots.start
    return Aligned(values, breaks)
