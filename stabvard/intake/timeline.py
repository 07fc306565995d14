"""A channel's newest slots, while they can still change, and the strips they leave in."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import isclose, isnan, nan
from typing import NamedTuple

import numpy as np

from stabvard.intake.fingerprints import Fingerprints, Match
from stabvard.series.arrays import Floats, count_present
from stabvard.series.strip import Correction, Position, Strip

_LONGEST_STRIP = 65536  # slots; a list of Python floats is four times the size of an array
_CLOSE_TOGETHER = 256  # slots; closing them one by one would cost a NumPy call each
_SLOPE_MEMORY = 16  # samples; enough to average a counter's noise, and few enough to follow a drift
_LOOKED_AT = 64
_TRAIL = 16384  # slots; enough to forecast the phase across some hours at 1 Hz


class Placed(NamedTuple):
    """A sample that has found its slot, for the channels that are made from this one."""

    slot: int
    time: float | None
    value: float
    origin: int
    """The slot of the last break before it. Only samples of one origin may be compared."""
    arrival: float | None


@dataclass(frozen=True)
class Unwrapping:
    """The newest sample of wrapped phase, and how far the phase moves in a slot."""

    slot: int
    value: float
    slope: float


@dataclass(frozen=True)
class TimelineState:
    head: int
    last_arrival: float | None
    broken: bool
    corrections: int = 0
    origin: int | None = None
    unwrapping: Unwrapping | None = None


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
        """Counted since the start."""
        self.last_arrival: float | None = None
        self.broken = False
        """Whether the next sample has a new origin."""
        self.placed: list[Placed] | None = None
        """Each sample is added to this list, if there is one."""
        self.keeps_a_trail = False
        self._trail = Strip(first, np.empty(0))
        self._memory = memory
        self._fingerprints = Fingerprints(cycle)
        self._sealed: list[Strip | Correction] = []
        self._corrections = 0
        self._base = self._sealed_to = first
        self._values: list[float] = []
        """Of the slots from `_base` on."""
        self._breaks: list[int] = []
        self._last: tuple[int, float] | None = None
        self._slope = 0.0

    @property
    def position(self) -> Position:
        return Position(self.head, self._corrections)

    def put(self, slot: int, value: float, time: float | None, arrival: float | None) -> None:
        """Place a sample at or beyond the head."""
        if slot != self.head or len(self._values) > _LONGEST_STRIP:
            self._skip_to(slot)
        present = not isnan(value)
        if self.cycle and present:
            value = self._unwrapped(slot, value, self.cycle)
        if self.broken:
            self._mark_break(slot)
        self._values.append(value)
        self.head = slot + 1
        self.last_arrival = arrival
        if present:
            self.accepted += 1
            if self.placed is not None:
                self.placed.append(Placed(slot, time, value, self.origin, arrival))

    def extend(self, values: Floats, arrival: float | None = None) -> None:
        """Place many samples at the head. They have no tags, and are not wrapped."""
        if self.placed is not None:
            for value in values.tolist():
                self.put(self.head, value, None, arrival)
            return
        if not len(values):
            return
        self._seal()
        if self.broken:
            self._mark_break(self.head)
        strip = Strip(self.head, values, tuple(at for at in self._breaks if at == self.head))
        self.accepted += count_present(values)
        self.last_arrival = arrival
        self._continue_after(strip.part(strip.end - self.horizon - 1, strip.end))
        self._sealed.append(strip)

    def fill(self, slot: int, value: float, time: float, arrival: float | None) -> None:
        """Place a late sample within the horizon."""
        value = self._nearest_branch(value, self._last[1] if self._last else value)
        self._seal()
        self.accepted -= not isnan(self._values[slot - self._base])
        self._correct(slot, value)
        self.last_arrival = arrival
        if not isnan(value):
            self.accepted += 1
            if self.placed is not None and slot >= self.origin:
                self.placed.append(Placed(slot, time, value, self.origin, arrival))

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

    def match(self, slot: int, value: float) -> Match:
        """What a slot behind the head holds, against a reading that claims it."""
        if self.is_open(slot):
            known = self._values[slot - self._base]
            if isnan(known):
                return Match.EMPTY
            same = isclose(self._nearest_branch(value, known), known, rel_tol=1e-14)
            return Match.SAME if same else Match.OTHER
        if slot < max(self.first, self.head - self._memory):
            return Match.FORGOTTEN
        if slot >= self._base:
            self._seal()
            self._close_before(self.head - 1 - self.horizon)
        return self._fingerprints.match(slot, value)

    def newest(self) -> Floats:
        """The samples that are still open."""
        return np.array(self._values[-min(self.horizon, _LOOKED_AT) :], dtype=float)

    def trail(self) -> Floats:
        """The newest samples since the last break, if it keeps them."""
        self._seal()
        return self._trail.part(self.origin, self.head).values

    def _add_to_the_trail(self, strip: Strip) -> None:
        if self.keeps_a_trail:
            start = strip.end - min(_TRAIL, self._memory)
            old, new = (own.part(start, own.end) for own in (self._trail, strip))
            self._trail = old.overlaid(new)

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
            self.head, self.last_arrival, self.broken, self._corrections, self.origin, unwrapping
        )

    def resume(self, strips: Iterable[Strip], state: TimelineState | None) -> bool:
        """Carry on after an earlier run's samples. False if `state` does not belong to them."""
        for strip in strips:
            self._continue_after(strip)
            self.origin = max((self.origin, *strip.breaks))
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
        return True

    def _continue_after(self, strip: Strip) -> None:
        """Hold a strip that is sealed already, or as much of it as is still open."""
        still_open = strip.part(strip.end - self.horizon - 1, strip.end)
        self._skip_to(strip.first)
        self._add_to_the_trail(strip)
        if still_open.first > strip.first:
            self._close_before(strip.first)
            closed = strip.values[: still_open.first - strip.first]
            self._fingerprints.record(strip.first, closed, forget_before=strip.end - self._memory)
            self._base = still_open.first
        self._values += still_open.values.tolist()
        self._breaks = sorted({*self._breaks, *still_open.breaks})
        self.head = self._sealed_to = strip.end
        self._seal()

    def _learn_unwrapping(self, strip: Strip) -> None:
        """For where the saved state does not say."""
        if self.cycle and len(present := np.flatnonzero(~np.isnan(strip.values))):
            self._last = strip.first + int(present[-1]), float(strip.values[present[-1]])
            steps = np.diff(strip.values[-self.horizon - 1 :])
            if len(steps := steps[~np.isnan(steps)]):
                self._slope = float(np.median(steps))

    def _seal(self) -> None:
        if self._sealed_to < self.head:
            values = np.array(self._values[self._sealed_to - self._base :], dtype=float)
            breaks = tuple(slot for slot in self._breaks if slot >= self._sealed_to)
            self._sealed.append(Strip(self._sealed_to, values, breaks))
            self._add_to_the_trail(Strip(self._sealed_to, values))
            self._sealed_to = self.head
        if len(self._values) > self.horizon + _CLOSE_TOGETHER:
            self._close_before(self.head - 1 - self.horizon)

    def _close_before(self, slot: int) -> None:
        """Of the sealed slots before this one, only the fingerprints stay."""
        count = slot - self._base
        closed = np.array(self._values[:count], dtype=float)
        self._fingerprints.record(self._base, closed, forget_before=self.head - self._memory)
        del self._values[:count]
        self._base = slot
        self._breaks = [at for at in self._breaks if at >= slot]

    def _correct(self, slot: int, value: float) -> None:
        replaced, self._values[slot - self._base] = self._values[slot - self._base], value
        self._sealed.append(Correction(self.head, slot, value, replaced, slot in self._breaks))
        self._corrections += 1

    def _mark_break(self, slot: int) -> None:
        self.broken = False
        if slot > self.first:
            self._breaks.append(slot)
            self.origin = slot
            self.breaks += 1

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
        if self._last is not None and not self.broken:
            slots, before = slot - self._last[0], self._last[1]
            value = self._nearest_branch(value, before)
            if slots == 1:
                self._slope += (value - before - self._slope) / _SLOPE_MEMORY
            elif not self.can_unwrap_across(slots - 1):
                self.broken = True  # the cycles that passed during the gap cannot be counted
        self._last = slot, value
        return value
