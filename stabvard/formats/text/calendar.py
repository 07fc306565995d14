"""Turns dates and times, one after another, into time tags that run on steadily."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from stabvard.errors import OptionError
from stabvard.formats.events import Break, Event, Notice, Reading
from stabvard.formats.text.dates import ORDERS, Moment, readings_of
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


class Calendar(NamedTuple):
    """What the tags so far have shown."""

    date: str | None = None
    orders: tuple[str, ...] = ORDERS
    """Those that the dates still allow. The first is in use."""
    shift: float = 0.0
    """Keeps the tags steady where a guess at the order, the day or the year had to change."""
    newest: tuple[float, float] | None = None
    """A tag and its value."""
    step: tuple[float, float] | None = None
    """What led to them."""

    def on(self, date: str, order: str | None) -> "Calendar":
        """The next date is the one that follows most closely."""
        options = readings_of(date)
        orders = [own for own in ([order] if order else self.orders) if own in options]
        orders, shift = orders or list(options), self.shift
        if self.date is not None:
            old = readings_of(self.date)
            before = old.get(self.orders[0]) or next(iter(old.values()))
            days = {own: abs((options[own] - old.get(own, before)).days) for own in orders}
            orders = [own for own in orders if days[own] == min(days.values())]
            if len(old) > 1 or orders[0] in old:
                shift += (before - old.get(orders[0], before)).total_seconds()
            if before.year < 1980 and (before - options[orders[0]]).days > 180:
                shift += 365 * SECONDS_PER_DAY  # a new year in a log that gives none
        return self._replace(date=date, orders=tuple(orders), shift=shift)

    def read(
        self, moment: Moment, value: str, timezone: str | None, order: str | None
    ) -> tuple["Calendar", Sequence[Event]]:
        own, events = self, list[Event]()
        if moment.date is not None and moment.date != self.date:
            own = self.on(moment.date, order)
            if timezone and len(own.orders) > 1 and moment.utc_offset is None:
                events.append(_ZONE_NEEDS_THE_ORDER)
            elif len(self.orders) > 1 and self.date is not None:
                events.append(Notice(_ZONE_NEEDS_THE_ORDER.topic, None))
        time, shift = moment.second, own.shift
        if moment.date is None:
            if own.newest and time + shift < own.newest[0] - SECONDS_PER_DAY / 2:
                shift += SECONDS_PER_DAY
        else:
            time += (readings_of(moment.date)[own.orders[0]] - _EPOCH).total_seconds()
        if moment.utc_offset is not None:
            time -= moment.utc_offset
        elif timezone and moment.date:
            time = own._in_utc(time, zone_of(timezone))
        elif moment.date and own._is_summer_time(time, float(value)):
            events += Break("the time tags jump by an hour", True), Notice("timezone", _SUMMER_TIME)
        newest = time + shift, float(value)
        step = own.newest and (newest[0] - own.newest[0], newest[1] - own.newest[1])
        events.append(Reading(value, newest[0], is_leap_second=moment.is_leap_second))
        return Calendar(own.date, own.orders, shift, newest, step), events

    def _in_utc(self, local: float, zone: ZoneInfo) -> float:
        """An hour comes twice in autumn, and the tags stay in the first until they step back."""
        moment = (_EPOCH + timedelta(seconds=local)).replace(tzinfo=zone)
        first, second = (
            local - (moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds()
            for fold in (0, 1)
        )
        if second <= first or self.newest is None:
            return first
        steps_back = self.newest[0] - self.shift - first
        is_hourly = self.step is not None and self.step[0] > _HOUR / 2
        return second if steps_back > (-1 if is_hourly else 60) else first

    def _is_summer_time(self, local: float, value: float) -> bool:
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
