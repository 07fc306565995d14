"""Turns dates and times, one after another, into time tags that run on steadily."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from stabvard.errors import OptionError
from stabvard.formats.events import Break, Event, Notice, Reading
from stabvard.formats.text.dates import ORDERS, Moment, likely_orders, readings_of
from stabvard.series.arrays import Floats
from stabvard.units import SECONDS_PER_DAY

_HOUR = 3600
_EPOCH = datetime(1970, 1, 1)
_SUMMER_TIME = (
    "the time tags jump by an hour when summer time does; give timezone, as Europe/Berlin, "
    "or UTC if that hour really passed"
)
_ZONE_NEEDS_THE_ORDER = Notice(
    "date_order",
    "the day and the month could be either way round, so summer time may be "
    "misplaced; give date_order",
)


@cache
def zone_of(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise OptionError("timezone", f"{name!r} is unknown; write it as Europe/Berlin") from None


def _utc_offsets(local: float, zone: ZoneInfo) -> list[float]:
    """A local time's offset from UTC, when it comes for the first time and when for the second."""
    moment = (_EPOCH + timedelta(seconds=local)).replace(tzinfo=zone)
    return [
        (moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1)
    ]


class Calendar(NamedTuple):
    """What a stream's dates and times have shown so far, by which the next one is read."""

    date: str | None = None
    orders: tuple[str, ...] = ORDERS
    """The orders of day, month and year that the dates still allow. The first is in use."""
    shift: float = 0.0
    """Seconds that keep the tags steady where a guess at the order, day or year had to change."""
    newest: tuple[float, float] | None = None
    """The newest reading's time tag and value."""
    step: tuple[float, float] | None = None
    """How much the tag and the value changed from the reading before the newest."""

    @property
    def is_in_doubt(self) -> bool:
        """Whether the dates so far could well be meant in another order."""
        return len(likely_orders(self.date or "", self.orders)) > 1

    def on(self, date: str, order: str | None) -> "Calendar":
        """The calendar moved on to `date`, read in the order that puts it nearest the last one."""
        midnights = readings_of(date)
        orders = [way for way in ([order] if order else self.orders) if way in midnights]
        orders, shift = orders or list(midnights), self.shift
        if self.date is not None:
            old = readings_of(self.date)
            before = old.get(self.orders[0]) or next(iter(old.values()))
            days = {way: abs((midnights[way] - old.get(way, before)).days) for way in orders}
            orders = [way for way in orders if days[way] == min(days.values())]
            if len(old) > 1 or orders[0] in old:
                shift += (before - old.get(orders[0], before)).total_seconds()
            if before.year < 1980 and (before - midnights[orders[0]]).days > 180:
                shift += 365 * SECONDS_PER_DAY  # a new year in a log that gives none
        return self._replace(date=date, orders=tuple(orders), shift=shift)

    def read(
        self, moment: Moment, value: str, timezone: str | None, order: str | None
    ) -> tuple["Calendar", Sequence[Event]]:
        """The calendar after one dated value, and the reading with any break or notice."""
        calendar, events = self, list[Event]()
        if moment.date is not None and moment.date != self.date:
            calendar = self.on(moment.date, order)
            if timezone and calendar.is_in_doubt and moment.utc_offset is None:
                events.append(_ZONE_NEEDS_THE_ORDER)
            elif len(self.orders) > 1 and self.date is not None:
                events.append(Notice(_ZONE_NEEDS_THE_ORDER.topic, calendar._about_the_guess(self)))
        time, shift = moment.second, calendar.shift
        if moment.date is None:
            if calendar.newest and time + shift < calendar.newest[0] - SECONDS_PER_DAY / 2:
                shift += SECONDS_PER_DAY
        else:
            time += (readings_of(moment.date)[calendar.orders[0]] - _EPOCH).total_seconds()
        if moment.utc_offset is not None:
            time -= moment.utc_offset
        elif timezone and moment.date:
            time = calendar._in_utc(time, zone_of(timezone))
        elif moment.date and calendar._is_summer_time(time, float(value)):
            events += Break("the time tags jump by an hour", True), Notice("timezone", _SUMMER_TIME)
        newest = time + shift, float(value)
        step = calendar.newest and (newest[0] - calendar.newest[0], newest[1] - calendar.newest[1])
        events.append(Reading(value, newest[0], is_leap_second=moment.is_leap_second))
        return Calendar(calendar.date, calendar.orders, shift, newest, step), events

    def read_many(
        self, day: Moment, seconds: Floats, values: Floats, timezone: str | None
    ) -> tuple["Calendar", Floats] | None:
        """What `read` gives for further values of the newest date, at these seconds of its day.

        None if the tags jump, or summer time changes, so that each must be read by itself.
        """
        assert self.newest is not None
        times = seconds
        if day.date is not None:
            times = times + (readings_of(day.date)[self.orders[0]] - _EPOCH).total_seconds()
        if day.utc_offset is not None:
            times = times - day.utc_offset
        elif timezone and day.date:
            zone, ends = zone_of(timezone), (float(times.min()), float(times.max()))
            offset, *others = {each for end in ends for each in _utc_offsets(end, zone)}
            if others:
                return None
            times = times - offset
        times = times + self.shift
        steps = np.diff(times, prepend=self.newest[0])
        if np.abs(steps).max() > _HOUR / 2:
            return None
        change = float(values[-1]) - (float(values[-2]) if len(values) > 1 else self.newest[1])
        newest = float(times[-1]), float(values[-1])
        return self._replace(newest=newest, step=(float(steps[-1]), change)), times

    def _about_the_guess(self, before: "Calendar") -> str | None:
        """A warning if the order that was in use has proved wrong, and has left wrong dates."""
        if not self.shift or self.orders[0] == before.orders[0]:
            return None
        days = abs(self.shift) / SECONDS_PER_DAY
        return (
            f"the dates have turned out to be {self.orders[0]}, and those of the samples stay "
            f"{days:.0f} days off so that they run on; give date_order {self.orders[0]}"
        )

    def _in_utc(self, local: float, zone: ZoneInfo) -> float:
        """A local time as Unix time.

        An hour comes twice in autumn, and the tags stay in the first until they step back.
        """
        first, second = (local - offset for offset in _utc_offsets(local, zone))
        if second <= first or self.newest is None:
            return first
        steps_back = self.newest[0] - self.shift - first
        is_hourly = self.step is not None and self.step[0] > _HOUR / 2
        return second if steps_back > (-1 if is_hourly else 60) else first

    def _is_summer_time(self, local: float, value: float) -> bool:
        """Whether the tags have just jumped by an hour because summer time began or ended."""
        if self.newest is None or self.step is None or not 0 < self.step[0] <= _HOUR:
            return False
        (usual, change), elapsed = self.step, local + self.shift - self.newest[0]
        if abs(abs(elapsed - usual) - _HOUR) > min(usual / 2 + 1, 60):
            return False
        moved = value - self.newest[1]
        if 3 * abs(moved - change * elapsed / usual) < abs(moved - change):
            return False  # the phase shows that the hour did pass
        when = datetime.fromtimestamp(local, UTC)
        return when.month in (3, 4, 9, 10, 11) and when.weekday() >= 4 and not 6 < when.hour < 22
