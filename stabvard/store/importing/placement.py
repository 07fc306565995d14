"""Which slots of a stored series the samples of a log belong in."""

from collections.abc import Iterator

from stabvard.series.alignment import FAR, Link, links
from stabvard.series.time_map import Anchor, TimeMap


def _by_date(times: TimeMap) -> TimeMap:
    """The dates alone.

    Elapsed tags and arrivals of another run say nothing about the stored ones.
    """
    return times.with_anchors(
        Anchor(anchor.slot, anchor.date, anchor.date, None, anchor.starts_time_base)
        for anchor in times.anchors
        if anchor.date is not None
    )


def placement(log: TimeMap, slots: range, stored: TimeMap, extent: range) -> list[Link]:
    """Link the log's `slots` to those of a series that has `extent`, by their dates.

    Before and after what is stored, the log keeps its own slots one after another, even where its
    clock was stepped. With no dates on either side, it goes before all that is stored.
    """
    log, stored = _by_date(log), _by_date(stored)
    if not extent:
        return [Link(slots, 0)]
    if not (log.anchors and stored.anchors):
        return [Link(slots, extent.start - slots.stop)]
    by_date = (link.within(slots.start, slots.stop) for link in links(log, stored))
    inside = [
        part
        for link in by_date
        if (part := link.within(extent.start - link.offset, extent.stop - link.offset)).slots
    ]
    if not inside:
        return list(_wholly_outside(log, slots, stored, extent))
    start, stop = inside[0].slots.start, inside[-1].slots.stop
    before = Link(range(slots.start, start), _offset_before(log, start - 1, stored, extent))
    after = Link(range(stop, slots.stop), _offset_after(log, stop, stored, extent))
    # Times that fall between two stored slots, where a clock was stepped forward, have no room.
    is_before = before.slots and (log.date_of(start - 1) or 0) < (stored.date_of(extent.start) or 0)
    is_after = after.slots and (log.date_of(stop) or 0) > (stored.date_of(extent.stop - 1) or 0)
    return [*([before] if is_before else []), *inside, *([after] if is_after else [])]


def _slots_later(log: TimeMap, slot: int, stored: TimeMap, stored_slot: int) -> int:
    return round(((log.date_of(slot) or 0) - (stored.date_of(stored_slot) or 0)) / log.tau0)


def _offset_before(log: TimeMap, slot: int, stored: TimeMap, extent: range) -> int:
    """The offset that puts this slot of the log at its date, before all that is stored."""
    return extent.start + min(_slots_later(log, slot, stored, extent.start), -1) - slot


def _offset_after(log: TimeMap, slot: int, stored: TimeMap, extent: range) -> int:
    """The offset that puts this slot of the log at its date, after all that is stored."""
    return extent[-1] + max(_slots_later(log, slot, stored, extent[-1]), 1) - slot


def _wholly_outside(log: TimeMap, slots: range, stored: TimeMap, extent: range) -> Iterator[Link]:
    if _slots_later(log, slots.start, stored, extent[-1]) > 0:
        yield Link(slots, _offset_after(log, slots.start, stored, extent))
    elif _slots_later(log, slots[-1], stored, extent.start) < 0:
        yield Link(slots, _offset_before(log, slots[-1], stored, extent))


def added_anchors(log: TimeMap, link: Link, extent: range) -> Iterator[Anchor]:
    """The anchors for those of a link's slots that lie outside what is stored."""
    outside = [(-FAR, extent.start), (extent.stop, FAR)] if extent else [(-FAR, FAR)]
    for start, stop in outside:
        if slots := link.within(start - link.offset, stop - link.offset).slots:
            inner = log.anchors[log.count_before(slots.start + 1) : log.count_before(slots.stop)]
            for anchor in (log.times_of(slots.start)._replace(starts_time_base=True), *inner):
                yield anchor._replace(slot=anchor.slot + link.offset)
