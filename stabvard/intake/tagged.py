"""Finds the slot of a reading that has a time tag, and does not believe one wild tag."""

from dataclasses import dataclass, replace
from math import floor, isnan
from typing import NamedTuple

import numpy as np

from stabvard.formats.events import Notice, Rejected
from stabvard.intake.dating import Dating
from stabvard.intake.exact_timing import Slope
from stabvard.intake.fingerprints import Match
from stabvard.intake.leaps import is_at_a_leap
from stabvard.intake.timeline import Timeline
from stabvard.intake.troubles import Troubles
from stabvard.series.arrays import Floats, Ints, leading_count
from stabvard.series.dates import UNIX_TIME, WEEK_ROLLOVER, rollovers_between
from stabvard.series.strip import Unlocked, Value, less, reading_of

CONFIRMATIONS = 3
"""Tags that must agree on a jump. One may be garbled, and two may be one garbled message."""
_MOST_UNCONFIRMED = 10_000  # bounds the memory that a backfill takes
_WILD_FIRST_TAG = 100_000  # slots; a lone first tag this far behind is from a clock not yet set
# So are all the tags before a jump of this many slots and so many times their own. Round numbers.
_WILD_JUMP, _WILD_RATIO = 10_000_000, 100
_ROUNDING = 1e-6  # seconds; tags that lie just between two slots must all go the same way
_LEAP_APART = 10  # seconds


class Tagged(NamedTuple):
    time: float
    value: Value
    arrival: float | None


@dataclass(frozen=True)
class TaggedState:
    origin: float | None
    origin_slot: int
    shift: float
    pace: tuple[float, float] | None
    unconfirmed: tuple[Tagged, ...]
    maybe_backfill: bool = False
    last_filled: int = -2
    leap: float | None = None
    slope: Slope = Slope()  # noqa: RUF009
    rollovers: int = 0

    def behind_by(self, rollovers: int) -> "TaggedState":
        """This state, if its tags had been behind by so many more rollovers from the start."""
        origin = self.origin and self.origin + rollovers * WEEK_ROLLOVER
        return replace(self, origin=origin, rollovers=self.rollovers + rollovers)


def rollover_warning(count: int) -> str:
    """What to say of tags that have fallen behind by so many rollovers, or caught up."""
    return (
        f"the time tags stepped {'back' if count > 0 else 'forward'} by {abs(count) * 1024} weeks, "
        "which is a GNSS receiver's week rollover; the readings keep the later dates"
    )


class TaggedPlacer:
    """Keeps the grid of slots against the time tags, and places each reading on it.

    The grid follows the tags by `gain` of each residual, for the tagging clock drifts too. `slack`
    is how many seconds a reading may be delayed on its way. With a gain of 0 the tags are true
    times, and each reading is a phase to be carried to its slot.
    """

    def __init__(
        self, timeline: Timeline, dating: Dating, troubles: Troubles, *, slack: float, gain: float
    ) -> None:
        self._timeline, self._dating, self._troubles = timeline, dating, troubles
        tau0 = dating.times.tau0
        self._tau0, self._slack, self._gain = tau0, slack, gain
        self._half = 0.5 + _ROUNDING / max(tau0, 1)
        self._origin: float | None = None
        """The tag of `_origin_slot`."""
        self._origin_slot = 0
        self._shift = 0.0
        """How far the grid has followed the tags since, in slots."""
        self._unconfirmed: list[Tagged] = []
        """Readings whose tags lie far from the grid, until later ones agree with them or not."""
        self._maybe_backfill = False
        self._last_filled = -2
        self._pace: tuple[float, float] | None = None
        """Arrival time less time tag, and the arrival time since which that has held."""
        self._leap: float | None = None
        """The tag at which the latest leap second began."""
        self._slope = Slope()
        self.rollovers = 0
        """By how many GPS week rollovers the tags have fallen behind."""

    def state(self) -> TaggedState:
        return TaggedState(
            self._origin,
            self._origin_slot,
            self._shift,
            self._pace,
            tuple(self._unconfirmed),
            self._maybe_backfill,
            self._last_filled,
            self._leap,
            self._slope,
            self.rollovers,
        )

    def resume(self, state: TaggedState) -> None:
        self._origin, self._origin_slot, self._shift = state.origin, state.origin_slot, state.shift
        self._pace, self._unconfirmed = state.pace, list(state.unconfirmed)
        self._maybe_backfill, self._last_filled = state.maybe_backfill, state.last_filled
        self._leap, self._slope, self.rollovers = state.leap, state.slope, state.rollovers

    def time_of(self, slot: int) -> float | None:
        """The tag that the present grid expects of a slot."""
        if self._origin is None:
            return None
        return self._origin + (slot - self._origin_slot + self._shift) * self._tau0

    def new_time_base(self) -> None:
        self._reject_unconfirmed()
        self._origin = self._pace = None

    def forget_pace(self) -> None:
        self._pace = None

    def place(
        self, time: float, value: Value, arrival: float | None, modulus: float | None = None
    ) -> None:
        """`modulus` is the time after which the tags start again from zero, if they do."""
        self._place(time + self.rollovers * WEEK_ROLLOVER, value, arrival, modulus)

    def _place(
        self, time: float, value: Value, arrival: float | None, modulus: float | None = None
    ) -> None:
        timeline = self._timeline
        if self._origin is None:
            self._start_time_base(Tagged(time, value, arrival))
            return
        horizon = timeline.horizon
        if modulus:
            horizon = max(min(horizon, int(modulus / self._tau0 / 10)), 1)
            time = self._unwrapped(time, arrival, modulus, horizon * self._tau0)
        before_the_leap = self._leap is not None and time < self._leap - self._tau0 / 2
        position = (time - before_the_leap - self._origin) / self._tau0 - self._shift
        offset = floor(position + self._half)
        slot = self._origin_slot + offset
        ahead = slot - timeline.head
        if ahead < 0 and self.leaps(time, value):
            self._place(time, value, arrival)
            return
        if ahead == 0 or (0 < ahead < horizon and not self._clock_stepped(ahead + 1, arrival)):
            if self._unconfirmed:
                self._reject_unconfirmed()
            self._shift += self._gain * (position - offset)
            self._put(slot, time, value, arrival)
            if arrival is not None:
                lag = arrival - time
                if self._pace is None or abs(lag - self._pace[0]) > self._slack:
                    self._pace = lag, arrival
        elif ahead > 0:
            self._await_confirmation(Tagged(time, value, arrival))
        elif self._gain or ahead < -1:
            value = less(value, self._slope.rate * (position - offset) * self._tau0)
            self._place_behind(slot, Tagged(time, value, arrival))
        else:
            self._troubles.reject(Rejected("surplus", f"a slot has a reading before {time:.12g}"))

    def place_many(self, times: Floats, values: Floats, modulus: float | None) -> int:
        """Place a recording's readings for as long as each just takes the next slot.

        Returns how many that is. The first that needs anything more is left for `place`.
        """
        timeline, tau0, origin = self._timeline, self._tau0, self._origin
        if origin is None or self._unconfirmed or timeline.broken:
            return 0
        times = times + self.rollovers * WEEK_ROLLOVER
        offsets = timeline.head - self._origin_slot + np.arange(len(times))
        if modulus:
            times -= modulus * np.round((times - origin - (offsets + self._shift) * tau0) / modulus)
        if self._leap is not None and times.min() < self._leap:
            return 0
        elapsed = (times - origin) / tau0
        shifts = self._shifts(elapsed, offsets)
        is_next = np.floor(elapsed - shifts[:-1] + self._half) == offsets
        due = origin + (offsets + shifts[1:]) * tau0
        count = min(leading_count(is_next), self._dating.count_on_the_map(timeline.head, due))
        count = timeline.extend_while_calm(values[:count])
        self._shift = float(shifts[count])
        return count

    def _shifts(self, elapsed: Floats, offsets: Ints) -> Floats:
        """The grid's shift before each of these readings, and after the last."""
        shift, gain = self._shift, self._gain
        if not shift and (elapsed == offsets).all():
            return np.zeros(len(offsets) + 1)
        pairs = zip(elapsed.tolist(), offsets.astype(float).tolist(), strict=True)
        later = [shift := shift + gain * (time - shift - offset) for time, offset in pairs]
        return np.array([self._shift, *later])

    def leaps(self, time: float, value: Value | None = None) -> bool:
        """Give a leap second its slot, once. With a `value`, only if that reading shows one."""
        timeline, newest = self._timeline, self.time_of(self._timeline.head - 1)
        if self._origin is None or newest is None or abs(time - (self._leap or 0)) < _LEAP_APART:
            return False
        if value is not None:
            if not is_at_a_leap(time, newest, self._tau0):
                return False
            slot = timeline.head - 1 + round((time - newest) / self._tau0)
            if timeline.match(slot, value) is Match.SAME:
                return False
        self._origin, self._leap = self._origin - 1, time
        return True

    def _put(self, slot: int, time: float, value: Value, arrival: float | None) -> None:
        timeline, due = self._timeline, self.time_of(slot) or 0.0
        if not self._gain and not isinstance(value, Unlocked):
            before = self._slope._replace(last=None) if timeline.broken else self._slope
            self._slope = before.after(time, value, timeline.cycle)
            value -= self._slope.rate * (time - due)
        timeline.put(slot, value, arrival)
        self._dating.follow(slot, due, arrival)

    def tick(self, now: float) -> None:
        """Old readings are a backfill if current ones go on, and otherwise a new time base."""
        last = self._timeline.last_arrival
        if (
            len(self._unconfirmed) >= CONFIRMATIONS
            and last is not None
            and now - last > self._slack
        ):
            self._follow()

    def finish(self) -> None:
        if len(self._unconfirmed) >= CONFIRMATIONS:
            self._follow()
        self._reject_unconfirmed()

    def _unwrapped(self, time: float, arrival: float | None, modulus: float, back: float) -> float:
        newest = self.time_of(self._timeline.head - 1) or 0.0
        time -= modulus * ((time - newest + back) // modulus)
        # Only the time that has really passed can size an outage longer than the modulus.
        return time + modulus * max(round((self._silence(arrival) - time + newest) / modulus), 0)

    def _silence(self, arrival: float | None) -> float:
        last = self._timeline.last_arrival
        return 0.0 if arrival is None or last is None else arrival - last

    def _clock_stepped(self, slots: int, arrival: float | None) -> bool:
        """A stream that has kept pace with our clock cannot skip more time than has passed."""
        if self._pace is None or (last := self._timeline.last_arrival) is None:
            return False
        paced = last - self._pace[1] > 2 * self._slack
        return paced and slots * self._tau0 - self._silence(arrival) > self._slack

    def _start_time_base(self, reading: Tagged) -> None:
        timeline = self._timeline
        slot = timeline.head + max(round(self._silence(reading.arrival) / self._tau0) - 1, 0)
        self._origin, self._origin_slot, self._shift, self._pace = reading.time, slot, 0.0, None
        self._leap = None
        timeline.broken = True
        self._dating.start_time_base(slot, reading.time, reading.arrival)
        self._put(slot, *reading)

    def _place_behind(self, slot: int, reading: Tagged) -> None:
        timeline = self._timeline
        if slot < timeline.first and timeline.make_room(count := timeline.first - slot):
            self._origin_slot += count
            slot += count
            self._dating.start_time_base(
                timeline.first, self.time_of(timeline.first), reading.arrival
            )
        found = timeline.match(slot, reading.value)
        if found is Match.EMPTY and timeline.is_open(slot):
            timeline.fill(slot, reading.value, reading.arrival)
            self._last_filled = slot
        elif found is Match.SAME:
            self._troubles.reject(Rejected("duplicate", f"time {reading.time:.12g} came twice"))
        elif slot == timeline.head - 1 == self._last_filled + 1 and not isnan(
            reading_of(reading.value)
        ):
            # The stream has caught up with a reading that was not early, but wrongly tagged.
            timeline.fill(slot, reading.value, reading.arrival)
            self._last_filled = slot
            self._troubles.reject(Rejected("wild_time", f"time {reading.time:.12g} came too soon"))
        else:
            self._await_confirmation(reading, in_gap=found is Match.EMPTY)

    def _await_confirmation(self, reading: Tagged, *, in_gap: bool = False) -> None:
        if self._unconfirmed:
            apart = abs(reading.time - self._unconfirmed[-1].time) / self._tau0
            if apart < 0.5:
                self._reject(reading)
                return
            if apart > self._timeline.horizon or len(self._unconfirmed) >= _MOST_UNCONFIRMED:
                self._reject_unconfirmed()
        if not self._unconfirmed:
            self._maybe_backfill = in_gap
        self._unconfirmed.append(reading)
        if len(self._unconfirmed) >= CONFIRMATIONS and not self._maybe_backfill:
            self._follow()

    def _follow(self) -> None:
        """Believe the unconfirmed tags: they show an outage, a week rollover or a stepped clock."""
        (first, *others), self._unconfirmed = (
            sorted(self._unconfirmed, key=lambda reading: reading.time),
            [],
        )
        timeline = self._timeline
        newest = self.time_of(timeline.head - 1) or 0.0
        if (count := rollovers_between(first.time, newest)) and timeline.head > timeline.first + 1:
            self._roll_over(count, [first, *others])
            return
        jump = first.time - newest
        slots = round(jump / self._tau0)
        was_unset = self._clock_was_unset(slots, newest, first.time)
        if slots > 0 and not was_unset and not self._clock_stepped(slots, first.arrival):
            self._put(timeline.head - 1 + slots, *first)
        else:
            self._troubles.broke(
                timeline.head, f"the time tags stepped by {jump - self._tau0:+.6g} s"
            )
            self._start_time_base(first)
        for reading in others:
            self._place(*reading)

    def _clock_was_unset(self, slots: int, before: float, after: float) -> bool:
        """Whether a jump of the tags is too long to be an outage, as from 1970 to the present."""
        timeline = self._timeline
        if timeline.head - timeline.first == 1 and slots > _WILD_FIRST_TAG:
            return True
        is_wild = slots > max(_WILD_JUMP, _WILD_RATIO * (timeline.head - self._origin_slot))
        return is_wild or (before < UNIX_TIME / 10 and after > UNIX_TIME)

    def _roll_over(self, count: int, readings: list[Tagged]) -> None:
        """Carry on with the later of the two dates, which is the true one. The phase runs on."""
        added = max(self.rollovers + count, 0) - self.rollovers
        self.rollovers += added
        if forward := (added - count) * WEEK_ROLLOVER:  # the dates so far were the wrong ones
            self._origin, self._pace = (self._origin or 0.0) + forward, None
            head = self._timeline.head
            self._dating.start_time_base(head, self.time_of(head), readings[0].arrival)
            self._troubles.notice(Notice("rollover", rollover_warning(count)))
        for time, value, arrival in readings:
            self._place(time + added * WEEK_ROLLOVER, value, arrival)

    def _reject_unconfirmed(self) -> None:
        for reading in self._unconfirmed:
            self._reject(reading)
        self._unconfirmed = []

    def _reject(self, reading: Tagged) -> None:
        timeline = self._timeline
        away = reading.time - (self.time_of(timeline.head - 1) or 0.0)
        if -timeline.horizon * self._tau0 <= away < self._tau0 / 2:
            reason, problem = "slot_taken", "falls in a slot that holds another reading"
        else:
            reason = "late" if self._maybe_backfill else "wild_time"
            problem = f"is {away:+.6g} s from the newest sample"
        self._troubles.reject(Rejected(reason, f"time {reading.time:.12g} {problem}"))
