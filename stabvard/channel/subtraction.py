"""One series less another, slot by slot, as their samples come."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import isnan, nan, remainder
from typing import NamedTuple, TypedDict

from stabvard.formats.events import Break
from stabvard.intake.convert import Conversion
from stabvard.intake.intake import Intake
from stabvard.intake.options import IntakeOptions
from stabvard.intake.timeline import Timeline
from stabvard.series.alignment import Link, LinkCache, slot_in_the_grid
from stabvard.series.strip import Unlocked, Value, less, reading_of, sample_of
from stabvard.series.time_map import KEPT_ANCHORS, Anchor, TimeMap


class Operand(NamedTuple):
    """One of the two series: its newest samples as they were read, and their times."""

    timeline: Timeline
    times: TimeMap


@dataclass(frozen=True)
class SubtractionState:
    """Slots are those of the first series, which is the grid."""

    next_slot: int
    """The first that has not been paired."""
    shift: int | None = None
    """The grid's slots less the difference's own. The next pair sets it if it is None."""


class PairingKeys(TypedDict):
    tags_agree: bool
    by_arrival: bool


def pairing_for(difference: IntakeOptions) -> PairingKeys:
    """The arguments for `links`. A correction has tags of its own, and may come before its time."""
    is_plain = not difference.has_a_correction_channel
    return {"tags_agree": is_plain, "by_arrival": is_plain}


class Subtraction:
    """Feeds an intake with the first series less the second, wherever both have a sample.

    The difference has the first series' times, and a break wherever either series has one. A
    correction has no origin to lose, and so brings no break.
    """

    def __init__(
        self,
        target: Intake,
        operands: tuple[Operand, Operand],
        conversion: Conversion,
        delay: int,
        state: SubtractionState,
        links: list[Link] | None = None,
    ) -> None:
        """`conversion` is the first series'. The second's samples belong `delay` slots later.

        `links` are for stored series, whose times no longer change.
        """
        self._fixed_links = links
        self._target, (self._first, self._second), self._delay = target, operands, delay
        self._next_slot, self._shift = state.next_slot, state.shift
        # Timestamps are known only within their cycle, and a mixer's gain may be the target's own.
        self._cycle = conversion.cycle if conversion.input == "timestamp" else None
        self._scale = float(conversion.scale)
        of_the_target = target.options.conversion
        self._gain = (
            float(of_the_target.scale / abs(conversion.scale)) if of_the_target.beat else 1.0
        )
        self._corrects = target.options.has_a_correction_channel
        self._cache = LinkCache(**pairing_for(target.options), newest=2 * KEPT_ANCHORS)
        self._copied_anchor: Anchor | None = None

    def state(self) -> SubtractionState:
        return SubtractionState(self._next_slot, self._shift)

    def wanted_from(self, timeline: Timeline) -> int:
        """The oldest slot of one of the two series that may yet be paired."""
        oldest = self._next_slot - self._target.timeline.horizon - 1
        if timeline is self._first.timeline:
            return oldest
        to_come = (link for link in self._links() if link.slots.stop > oldest)
        wanted = (max(oldest, link.slots.start) + link.offset for link in to_come)
        return min(wanted, default=timeline.first)

    def slots_of(self, slot: int) -> tuple[int, int] | None:
        """The slots of the two series that one of the difference's is made from."""
        if self._shift is None:
            return None
        first = slot + self._shift
        link = next((link for link in self._links() if first in link.slots), None)
        return None if link is None else (first, first + link.offset)

    def _links(self) -> list[Link]:
        if self._fixed_links is not None:
            return self._fixed_links
        links = self._cache.links(self._first.times, self._second.times)
        return [link.delayed(self._delay) for link in links] if self._delay else links

    def advance(self, changed: Timeline, corrected: Iterable[int] = ()) -> None:
        """Pair what has come. `corrected` are the slots of `changed` that late readings filled."""
        first, second, links = self._first.timeline, self._second.timeline, self._links()
        for slot in corrected:
            in_the_grid = slot if changed is first else slot_in_the_grid(links, slot)
            if in_the_grid is not None:
                self._correct(in_the_grid, links, changed.last_arrival)
        for link in links:
            slots = link.within(self._next_slot, min(first.head, second.head - link.offset)).slots
            if slots:
                for held in first.held(slots):
                    self._pair(held, link, changed.last_arrival)
                self._next_slot = slots.stop
        self._follow_the_times()

    def _differences(self, slots: range, offset: int) -> list[Value]:
        ours = self._first.timeline.values(slots.start, slots.stop)
        theirs = self._second.timeline.values(slots.start + offset, slots.stop + offset)
        if self._corrects:
            theirs = self._as_corrections(slots, ours, theirs)
        differences = list(map(less, ours, theirs))
        if self._cycle:
            pairs = zip(slots, differences, strict=True)
            return [self._within_the_cycle(value, slot, offset) for slot, value in pairs]
        return differences

    def _as_corrections(self, slots: range, ours: list[Value], theirs: list[Value]) -> list[Value]:
        """The second series' samples with their sign, once the check has seen them."""
        corrections = list(map(sample_of, theirs))
        for slot, value, correction in zip(slots, ours, corrections, strict=True):
            self._target.correction_check.add(slot, reading_of(value), correction)
        return [self._target.options.correction_sign * each for each in corrections]

    def _within_the_cycle(self, difference: Value, slot: int, offset: int) -> Value:
        # A mixer's interval must run on past half a cycle, until other timestamps are paired.
        about = self._rough_interval(slot, offset) if self._target.beat else 0.0
        interval = about + remainder(reading_of(difference) - about, self._cycle or 0.0)
        return Unlocked(interval) if isinstance(difference, Unlocked) else interval

    def _rough_interval(self, slot: int, offset: int) -> float:
        """What the time maps give for the difference of two timestamps, in the samples' unit."""
        first, second = self._first.times, self._second.times
        interval = (first.times_of(slot).tag or 0.0) - (second.times_of(slot + offset).tag or 0.0)
        return (interval - self._delay * first.tau0) * self._scale

    def _pair(self, slots: range, link: Link, arrival: float | None) -> None:
        breaks = None
        for slot, difference in zip(slots, self._differences(slots, link.offset), strict=True):
            if not isinstance(difference, Unlocked) and isnan(difference):
                continue
            if self._shift is None:
                self._begin(slot)
            if breaks is None:
                breaks = self._breaks_before(slots.stop, link)
            while breaks and breaks[-1] <= slot:
                self._target.take([Break("one of its two channels had a break")])
                if (at := breaks.pop()) < slot:
                    self._place(at, nan, arrival)
            self._place(slot, difference, arrival)

    def _begin(self, slot: int) -> None:
        """Let the difference go on from its head with this slot of the grid."""
        head = self._target.timeline.head
        self._shift, self._copied_anchor = slot - head, None
        self._target.take([Break("its two channels are paired anew")])
        self._target.dating.add(Anchor(head))

    def _breaks_before(self, stop: int, link: Link) -> list[int]:
        """The slots of the grid since the difference's newest that have a break, latest first."""
        start, offset = self._target.timeline.head + (self._shift or 0), link.offset
        breaks = set(self._first.timeline.breaks_in(start, stop))
        if self._corrects:
            return sorted(breaks, reverse=True)
        if link.slots.start >= start and not self._target.beat:  # to a beat, that is a wrap
            breaks.add(link.slots.start)
            start = link.slots.start
        breaks.update(
            at - offset for at in self._second.timeline.breaks_in(start + offset, stop + offset)
        )
        return sorted(breaks, reverse=True)

    def _place(self, slot: int, difference: Value, arrival: float | None) -> None:
        time = None
        if self._target.beat is not None:  # it counts the beat's wraps by the time that has passed
            tag = self._first.times.times_of(slot).tag
            time = slot * self._first.times.tau0 if tag is None else tag
        scaled = reading_of(difference) * self._gain
        value = Unlocked(scaled) if isinstance(difference, Unlocked) else scaled
        self._target.place_in(slot - (self._shift or 0), value, time, arrival)

    def _correct(self, slot: int, links: list[Link], arrival: float | None) -> None:
        timeline = self._target.timeline
        link = next((link for link in links if slot in link.slots), None)
        if link is None or slot >= self._next_slot:
            return
        if self._shift is None or slot - self._shift >= timeline.head:
            self._next_slot = slot
        elif (
            timeline.is_open(slot - self._shift) and slot + link.offset < self._second.timeline.head
        ):
            [difference] = self._differences(range(slot, slot + 1), link.offset)
            self._place(slot, difference, arrival)

    def _follow_the_times(self) -> None:
        """Give the difference the first series' anchors, from its own newest anchor on."""
        times, shift = self._first.times, self._shift
        if shift is None or times.anchors[-1] is self._copied_anchor:
            return
        self._copied_anchor, dating = times.anchors[-1], self._target.dating
        newest = (
            dating.times.anchors[-1]
            if dating.times.anchors
            else Anchor(self._target.timeline.first)
        )
        renewed = times.times_of(newest.slot + shift)
        dating.add(renewed._replace(slot=newest.slot, starts_time_base=newest.starts_time_base))
        for anchor in times.anchors[times.count_before(newest.slot + shift + 1) :]:
            dating.add(anchor._replace(slot=anchor.slot - shift))


def inferred_state(head: int, times: TimeMap, first: TimeMap) -> SubtractionState | None:
    """The state of a difference that has samples but no saved state, as store format 2 left it.

    Its tags are its first series', or that series' slots times tau0 if that has none.
    """
    tag, newest = times.times_of(head - 1).tag, first.anchors[-1:]
    if tag is None or not newest:
        return None
    anchor = newest[0] if newest[0].tag is not None else Anchor(0, tag=0.0)
    slot = anchor.slot + round((tag - (anchor.tag or 0.0)) / times.tau0)
    if (
        newest[0].tag is not None
        and slot < first.time_bases()[-1][0].slot
        and len(first.time_bases()) > 1
    ):
        return None  # the tags have stepped since
    return SubtractionState(slot + 1, slot + 1 - head)
