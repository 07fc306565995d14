"""A channel's newest slots, while they can still change, and the strips they leave in."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import isclose, isnan, nan

import numpy as np

from stabvard.intake.fingerprints import Fingerprints, Match
from stabvard.series.arrays import Floats, count_present, leading_count
from stabvard.series.strip import (
    Correction,
    Position,
    Strip,
    Unlocked,
    Value,
    reading_of,
    sample_of,
)

_LONGEST_STRIP = 65536  # slots; a list of Python floats is four times the size of an array
_CLOSE_TOGETHER = 256  # slots; closing them one by one would cost a NumPy call each
_SLOPE_MEMORY = 16  # samples; enough to average a counter's noise, and few enough to follow a drift
# Shares of a cycle, and slots. Round numbers: a real change of frequency does not turn calm again.
_WILD, _CALM, _LONGEST_GLITCH = 1 / 8, 1 / 64, 256
_LOOKED_AT = 64  # samples; enough to see that a channel is misread
MOST_WANTED = 200_000
"""Samples that a difference may keep waiting for its other channel: ten minutes at 300 Hz."""


@dataclass(frozen=True)
class Unwrapping:
    """The newest sample of wrapped phase, and how far the phase moves in a slot."""

    slot: int
    value: float
    slope: float

    def forecast(self, slot: int) -> float:
        return self.value + self.slope * (slot - self.slot)


@dataclass(frozen=True)
class TimelineState:
    head: int
    last_arrival: float | None
    broken: bool
    corrections: int = 0
    origin: int | None = None
    unwrapping: Unwrapping | None = None
    wanted_from: int | None = None
    before_a_glitch: Unwrapping | None = None
    before_an_exclusion: float | None = None


class Timeline:
    """Holds the slots that a late reading may yet fill, and passes all of them on in order.

    `cycle` is the ambiguity of wrapped phase, which is resolved as each sample is placed. Samples
    are recognised for `memory` slots if they are sent again.
    """

    def __init__(self, horizon: int, cycle: float | None, first: int, memory: int) -> None:
        self.horizon = horizon
        self.cycle = cycle
        self.first = self.head = self.origin = first
        self.accepted = self.breaks = 0
        """The samples and the breaks since this run began."""
        self.memory = memory
        self.last_arrival: float | None = None
        self.broken = False
        """Whether the next sample has a new origin."""
        self.corrected: list[int] = []
        """The slots that late readings have changed, for a difference. Its channel empties it."""
        self.kept_slots = 0
        """How many of the newest samples `samples` must be able to give."""
        self.wanted_from: int | None = None
        """The slot from which a difference has yet to read the samples."""
        self._closed: deque[Strip] = deque()
        """The samples that are kept for those two, of the slots that can no longer change."""
        self._closed_slots = 0
        self._fingerprints = Fingerprints(cycle)
        self._sealed: list[Strip | Correction] = []
        self._corrections = 0
        self._base = self._sealed_to = first
        self._values: list[float] = []
        """The samples from slot `_base` on."""
        self._unlocked: dict[int, float] = {}
        """By slot, the unlocked readings among those. Each is a gap in `_values`."""
        self._breaks: list[int] = []
        self._has_a_past = False
        """Whether it has taken over any sample of an earlier run."""
        self._last: tuple[int, float] | None = None
        self._slope = 0.0
        self._before_a_glitch: Unwrapping | None = None
        self.expected = 0.0
        """Wrapped phase that has a new origin is taken in the cycle that is nearest to this."""
        self.is_excluded: Callable[[int], bool] | None = None
        """Whether a slot is excluded, if any may be."""
        self._before_an_exclusion: float | None = None

    @property
    def position(self) -> Position:
        return Position(self.head, self._corrections)

    @property
    def has_samples(self) -> bool:
        return self._has_a_past or self.accepted > 0

    def put(self, slot: int, value: Value, arrival: float | None) -> None:
        """Place a sample at or beyond the head."""
        if slot != self.head or len(self._values) > _LONGEST_STRIP:
            self._skip_to(slot)
        if isinstance(value, Unlocked):
            self._put_unlocked(slot, value.reading, arrival)
            return
        present = not isnan(value)
        if self.cycle and present:
            if self.is_excluded:
                self._follow_the_exclusions(self.is_excluded(slot))
            value = self._unwrapped(slot, value, self.cycle)
        if self.broken:
            self._mark_break(slot)
        self._values.append(value)
        self.head = slot + 1
        self.last_arrival = arrival
        self.accepted += present

    def _follow_the_exclusions(self, is_excluded: bool) -> None:
        """Break after an exclusion in which wrapped phase has slipped, to wrap it anew."""
        before = self._before_an_exclusion
        if is_excluded and before is None and self._last:
            self._before_an_exclusion = self._last[1]
        elif not is_excluded and before is not None:
            self.broken |= self.has_slipped_since(before)
            self._before_an_exclusion = None

    def has_slipped_since(self, value: float) -> bool:
        """Whether wrapped phase that had this value, in its first cycle, is now in another."""
        if not (self.cycle and self._last):
            return False
        return abs(value - self.expected) <= self.cycle / 2 < abs(self._last[1] - value)

    def _put_unlocked(self, slot: int, reading: float, arrival: float | None) -> None:
        """The clock may be stepped or slewed before it locks again, so the next sample breaks."""
        self._unlocked[slot] = self._nearest_branch(reading, self.expected)
        self._values.append(nan)
        self.head, self.last_arrival, self.broken = slot + 1, arrival, True

    def extend(self, values: Floats) -> None:
        """Place many samples at the head. They must need no unwrapping."""
        if not len(values):
            return
        self._seal()
        if self.broken:
            self._mark_break(self.head)
        strip = Strip(self.head, values, tuple(at for at in self._breaks if at == self.head))
        self.accepted += count_present(values)
        self.last_arrival = None
        self._continue_after(strip)
        self._sealed.append(strip)

    def extend_while_calm(self, values: Floats) -> int:
        """Place samples at the head, up to the first that is hard to unwrap, and count them."""
        if self.cycle:
            values = self._unwrapped_while_calm(values, self.cycle)
        self.extend(values)
        return len(values)

    def _unwrapped_while_calm(self, values: Floats, cycle: float) -> Floats:
        """What `_unwrapped` gives for the first samples, which move too little to be wild."""
        if self._last is None or self._last[0] != self.head - 1 or self._before_a_glitch:
            return values[:0]
        if self.is_excluded or abs(self._slope) > _WILD * cycle / 4:
            return values[:0]
        turns = np.round(-np.diff(values, prepend=self._last[1]) / cycle).cumsum()
        values = np.asarray(values + cycle * turns)
        steps = np.diff(values, prepend=self._last[1])
        if count := leading_count(np.abs(steps) <= _WILD * cycle / 4):
            slope = self._slope
            for step in steps[:count].tolist():
                slope += (step - slope) / _SLOPE_MEMORY
            self._last, self._slope = (self.head + count - 1, float(values[count - 1])), slope
        return values[:count]

    def fill(self, slot: int, value: Value, arrival: float | None) -> None:
        """Place a late sample within the horizon."""
        self._seal()
        if isinstance(value, Unlocked):
            value = Unlocked(self._nearest_branch(value.reading, self.expected))
        else:
            value = self._nearest_branch(value, self._last[1] if self._last else self.expected)
        self.accepted -= not isnan(self._values[slot - self._base])
        self._correct(slot, value)
        self.last_arrival = arrival
        self.accepted += not isnan(sample_of(value))
        if self._unlocked:
            self._break_after_the_unlocked(slot)

    def _break_after_the_unlocked(self, late: int) -> None:
        """Put the break at the first sample after a loss of lock, which a late reading may move."""
        samples = [self._base + k for k, value in enumerate(self._values) if not isnan(value)]
        before = max((slot for slot in samples if slot < late), default=self._base - 1)
        after = min((slot for slot in samples if slot > late), default=None)
        if late in self._unlocked:
            if after is None:
                self.broken = True
            elif not any(before < slot <= after for slot in self._breaks):
                self._set_break(after, True)
        elif late in samples and any(before < slot < late for slot in self._unlocked):
            self._set_break(late, True)
            if after in self._breaks and not any(late < slot < after for slot in self._unlocked):
                self._set_break(after, False)

    def _set_break(self, slot: int, is_a_break: bool) -> None:
        others = set(self._breaks) - {slot}
        self._breaks = sorted(others | {slot} if is_a_break else others)
        self.origin = max([self.origin, *self._breaks]) if is_a_break else self._breaks[-1]
        self._correct(slot, self._value_in(slot))

    def make_room(self, count: int) -> bool:
        """Move a timeline that has only just begun, so that an earlier sample can be its first."""
        if self._breaks or self.broken or self.head - self.first + count > self.horizon:
            return False
        self._seal()
        moved = [nan] * count + self._values
        for slot in range(self.first, self.head):
            self._correct(slot, moved[slot - self.first])
        self._values = moved
        self.head += count
        if self._last is not None:
            self._last = self._last[0] + count, self._last[1]
        return True

    def is_open(self, slot: int) -> bool:
        return slot >= max(self.first, self.head - 1 - self.horizon)

    def match(self, slot: int, claim: Value) -> Match:
        """What a slot behind the head holds, against a reading that claims it."""
        value = reading_of(claim)
        if self.is_open(slot):
            known = reading_of(self._value_in(slot))
            if isnan(known):
                return Match.EMPTY
            same = isclose(self._nearest_branch(value, known), known, rel_tol=1e-14)
            return Match.SAME if same else Match.OTHER
        if slot < max(self.first, self.head - self.memory):
            return Match.FORGOTTEN
        if slot >= self._base:
            self._seal()
            self._close_before(self.head - 1 - self.horizon)
        return self._fingerprints.match(slot, value)

    def newest(self) -> Floats:
        """The samples that are still open."""
        return np.array(self._values[-min(self.horizon, _LOOKED_AT) :], dtype=float)

    def samples(self, start: int, stop: int) -> list[float]:
        """The samples of these slots before the head. Those that are no longer kept are gaps."""
        open_from = max(start, self._base)
        still_open = self._values[open_from - self._base : max(stop - self._base, 0)]
        if start >= self._base:
            return still_open
        kept = (strip for strip in self._closed if strip.first < stop and strip.end > start)
        closed = Strip.of_strips(kept, start, min(stop, self._base))
        return [*closed.values.tolist(), *still_open]

    def values(self, start: int, stop: int) -> list[Value]:
        """What these slots hold, which is `samples` with the unlocked readings among them."""
        values: list[Value] = [*self.samples(start, stop)]
        unlocked = dict(self._unlocked)
        for strip in self._closed if start < self._base else ():
            unlocked |= strip.part(start, stop).unlocked_by_slot()
        for slot, reading in unlocked.items():
            if start <= slot < stop:
                values[slot - start] = Unlocked(reading)
        return values

    def _value_in(self, slot: int) -> Value:
        if slot in self._unlocked:
            return Unlocked(self._unlocked[slot])
        return self._values[slot - self._base]

    def breaks_in(self, start: int, stop: int) -> list[int]:
        """The breaks in these slots. If one may have been forgotten, it counts as at `start`."""
        if self.origin < start:
            return []
        known = {self.origin, *self._breaks, *(at for strip in self._closed for at in strip.breaks)}
        if start < (self._closed[0].first if self._closed else self._base) <= self.origin:
            known.add(start)
        return sorted(slot for slot in known if max(start, self.first + 1) <= slot < stop)

    def held(self, slots: range) -> list[range]:
        """The parts of these slots for which `samples` may have any."""
        runs = [(self._base, self.head)]
        if slots.start < self._base:
            runs[:0] = ((strip.first, strip.end) for strip in self._closed)
        parts = (range(max(start, slots.start), min(stop, slots.stop)) for start, stop in runs)
        return [part for part in parts if part]

    def _keep(self, closed: Strip) -> None:
        """Keep samples that can no longer change, for as long as they are wanted."""
        oldest = self.head - self.kept_slots
        oldest = oldest if self.wanted_from is None else min(oldest, self.wanted_from)
        if len((closed := closed.part(oldest, closed.end)).values):
            self._closed.append(closed.copied())
            self._closed_slots += len(closed.values)
        while self._closed and (
            self._closed[0].end <= oldest
            or self._closed_slots - len(self._closed[0].values) > MOST_WANTED
        ):
            self._closed_slots -= len(self._closed.popleft().values)

    def can_unwrap_across(self, gap: int) -> bool:
        return not (self.cycle and gap) or abs(self._slope) * (gap + 1) <= self.cycle / 4

    def take(self) -> list[Strip | Correction]:
        """All that has been placed since the last call, in the order in which it happened."""
        self._seal()
        taken, self._sealed = self._sealed, []
        return taken

    def state(self) -> TimelineState:
        unwrapping = Unwrapping(*self._last, self._slope) if self._last else None
        return TimelineState(
            *(self.head, self.last_arrival, self.broken, self._corrections, self.origin),
            *(unwrapping, self.wanted_from, self._before_a_glitch, self._before_an_exclusion),
        )

    def resume(self, strips: Iterable[Strip], state: TimelineState | None) -> bool:
        """Carry on after an earlier run's samples. False if `state` does not belong to them."""
        self.wanted_from = state.wanted_from if state else None
        for strip in strips:
            self.take_over(strip)
            self._learn_unwrapping(strip)
        if state is None or state.head != self.head:
            self.broken = True
            return False
        self.last_arrival, self.broken = state.last_arrival, state.broken
        self._corrections = state.corrections
        if state.origin is not None:
            self.origin = state.origin
        if (saved := state.unwrapping) is not None:
            self._last, self._slope = (saved.slot, saved.value), saved.slope
        self._before_a_glitch = state.before_a_glitch
        self._before_an_exclusion = state.before_an_exclusion
        return True

    def take_over(self, strip: Strip) -> None:
        """Go on after a strip that was placed by an earlier run."""
        self._continue_after(strip)
        self.origin = max((self.origin, *strip.breaks))
        self._has_a_past = self._has_a_past or count_present(strip.values) > 0

    def _continue_after(self, strip: Strip) -> None:
        """Hold a strip that is sealed already, or as much of it as is still open."""
        still_open = strip.part(strip.end - self.horizon - 1, strip.end)
        self._skip_to(strip.first)
        self.head = strip.end
        if still_open.first > strip.first:
            self._close_before(strip.first)
            self._close(strip.part(strip.first, still_open.first))
        self._values += still_open.values.tolist()
        self._unlocked |= still_open.unlocked_by_slot()
        self._breaks = sorted({*self._breaks, *still_open.breaks})
        self._sealed_to = strip.end
        self._seal()

    def _learn_unwrapping(self, strip: Strip) -> None:
        """Take the newest sample and the slope from the samples, in case no state gives them."""
        if self.cycle and len(present := np.flatnonzero(~np.isnan(strip.values))):
            self._last = strip.first + int(present[-1]), float(strip.values[present[-1]])
            steps = np.diff(strip.values[-self.horizon - 1 :])
            if len(steps := steps[~np.isnan(steps)]):
                self._slope = float(np.median(steps))

    def _seal(self) -> None:
        """Make a strip of the samples that have been placed since the last one."""
        if self._sealed_to < self.head:
            self._sealed.append(self._strip(self._sealed_to, self.head))
            self._sealed_to = self.head
        if len(self._values) > self.horizon + _CLOSE_TOGETHER:
            self._close_before(self.head - 1 - self.horizon)

    def _close_before(self, slot: int) -> None:
        """Give up changing the sealed slots before this one."""
        closed = self._strip(self._base, slot)
        del self._values[: slot - self._base]
        self._close(closed)
        self._breaks = [at for at in self._breaks if at >= slot]
        self._unlocked = {at: reading for at, reading in self._unlocked.items() if at >= slot}

    def _strip(self, start: int, stop: int) -> Strip:
        """A strip of these slots, which are from `_base` on."""
        values = np.array(self._values[start - self._base : stop - self._base], dtype=float)
        breaks = tuple(slot for slot in self._breaks if start <= slot < stop)
        if not self._unlocked:
            return Strip(start, values, breaks)
        slots = range(start, start + len(values))
        readings = np.array([reading_of(self._value_in(slot)) for slot in slots], dtype=float)
        is_unlocked = np.array([slot in self._unlocked for slot in slots], dtype=bool)
        return Strip.of_readings(start, readings, is_unlocked, breaks)

    def _close(self, strip: Strip) -> None:
        self._fingerprints.record(
            strip.first, strip.readings, forget_before=self.head - self.memory
        )
        self._keep(strip)
        self._base = strip.end

    def _correct(self, slot: int, value: Value) -> None:
        if self.wanted_from is not None:
            self.corrected.append(slot)
        replaced, self._values[slot - self._base] = self._value_in(slot), sample_of(value)
        self._unlocked.pop(slot, None)
        if isinstance(value, Unlocked):
            self._unlocked[slot] = value.reading
        self._sealed.append(Correction(self.head, slot, value, replaced, slot in self._breaks))
        self._corrections += 1

    def _mark_break(self, slot: int) -> None:
        self.broken = False
        if slot > self.first:
            self._breaks.append(slot)
            self.origin = slot
            self.breaks += self.has_samples

    def _skip_to(self, slot: int) -> None:
        gap = slot - self.head
        if gap > self.horizon or len(self._values) > _LONGEST_STRIP:
            self._seal()
        if gap > self.horizon:
            self._close_before(self.head)
            self._values = [nan] * self.horizon
            self._base, self._sealed_to = slot - self.horizon, slot
        else:
            self._values += [nan] * gap

    def _nearest_branch(self, value: float, reference: float) -> float:
        if not self.cycle or isnan(value):
            return value
        return value + self.cycle * round((reference - value) / self.cycle)

    def _unwrapped(self, slot: int, value: float, cycle: float) -> float:
        if self._last is None or self.broken:
            value, self._before_a_glitch = self._nearest_branch(value, self.expected), None
        else:
            last = Unwrapping(*self._last, self._slope)
            value = self._nearest_branch(value, last.value)
            if slot == last.slot + 1:
                self._slope += (value - last.value - self._slope) / _SLOPE_MEMORY
            elif not self.can_unwrap_across(slot - last.slot - 1):
                self.broken = True  # the cycles that passed during the gap cannot be counted
            value = self._despite_a_glitch(last, slot, value, cycle)
        self._last = slot, value
        return value

    def _despite_a_glitch(self, last: Unwrapping, slot: int, value: float, cycle: float) -> float:
        """The value in the cycle that the phase had before some wild readings, once it is back.

        Wild readings can go round a whole cycle, which would stay in the time error for good.
        """
        before = self._before_a_glitch
        if self.broken or before is None or slot > before.slot + _LONGEST_GLITCH:
            is_wild = abs(value - last.forecast(slot)) > _WILD * cycle
            self._before_a_glitch = last if is_wild and not self.broken else None
            return value
        in_its_cycle = self._nearest_branch(value, before.forecast(slot))
        is_back = abs(in_its_cycle - before.forecast(slot)) < _CALM * cycle
        is_calm = abs(value - last.value - before.slope * (slot - last.slot)) < _CALM * cycle
        if not (is_back and is_calm):
            return value
        self._before_a_glitch, self._slope = None, before.slope
        return in_its_cycle
