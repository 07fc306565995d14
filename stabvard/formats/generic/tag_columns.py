"""What kind of time tags a table's column holds, judged from its first rows."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import cast

import numpy as np

from stabvard.errors import DataError
from stabvard.formats.events import GAP
from stabvard.formats.parser import DateOrder, TimeColumn
from stabvard.formats.text.calendar import Calendar
from stabvard.formats.text.dates import ORDERS, Moment, likely_orders, readings_of
from stabvard.formats.text.numbers import number, seconds_of
from stabvard.formats.text.rows import TIME_NAME
from stabvard.formats.text.tag_intervals import round_interval, typical_step
from stabvard.series.dates import UNIX_TIME
from stabvard.units import SECONDS_PER_DAY

_MJD_RANGE = 30_000, 100_000
_UNITS: dict[str, TimeColumn] = {"ms": "ms", "msec": "ms", "millis": "ms", "us": "us", "ns": "ns"}
_UNITS |= {"\N{MICRO SIGN}s": "us", "micros": "us", "min": "min", "h": "h", "hours": "h"}
_UNITS |= {"d": "d", "days": "d"}
_UNITS_IN_A_SECOND: dict[int, TimeColumn] = {10**3: "ms", 10**6: "us", 10**9: "ns"}


def counts_up(cells: list[str]) -> bool:
    """Whether a column's numbers mostly rise in even steps, as time tags do."""
    tags = np.array([tag for cell in cells if (tag := seconds_of(cell)) is not None])
    if len(tags) < max(2, len(cells) / 2):
        return False
    steps = np.diff(tags)
    step = typical_step(tags)[0]
    even = np.mean(np.abs(np.diff(np.sort(tags)) - step) < step / 2) if step > 0 else 0
    # A phase that ramps also counts up, but in far smaller steps than any clock is read in.
    return bool(np.mean(steps >= 0) > 0.6 and step > 1e-6 and (even > 0.4 or tags[0] > 1e9))


def unit_across_a_boot(cells: list[str]) -> TimeColumn | None:
    """The unit of tags that count ms, us or ns from 1970, and then jump to the present.

    Only the later ones are large enough to show it.
    """
    tags = np.array([float(text) for cell in cells if (text := number(cell) or GAP) != GAP])
    if not len(tags) or not (date := seconds_of(repr(float(tags[-1])))) or date < UNIX_TIME:
        return None
    early, late = tags[tags < tags[-1] / 10], tags[tags >= tags[-1] / 10]
    if min(len(early), len(late)) < 2 or typical_step(early)[0] < typical_step(late)[0] / 2:
        return None
    return _UNITS_IN_A_SECOND.get(round(tags[-1] / date))


def kind_of_tags(cells: list[str], name: str, tau0: Fraction | None) -> TimeColumn:
    """What kind of time tags a column of numbers headed `name` holds, or `none`."""
    values = np.array(
        [float(text) for c in cells if (text := number(c)) not in (None, GAP) and text]
    )
    if len(values) < len(cells) / 2:
        return "none"
    step = typical_step(values)[0] if len(values) > 1 else 0.0
    is_headed = TIME_NAME.fullmatch(name)
    if "mjd" in name.lower():
        return "mjd"
    could_be_mjd = _MJD_RANGE[0] < np.median(values) < _MJD_RANGE[1] and step > 0
    if unit := unit_across_a_boot(cells):
        return unit
    if not is_headed and not counts_up(cells) and len(cells) > 1:
        rising = could_be_mjd and np.mean(np.diff(values) >= 0) > 0.9 and step < 1e-6
        return "mjd" if rising else "none"
    if is_headed and (unit := _UNITS.get(re.findall(r"[^\W_]+", name.lower())[-1])):
        return "mjd" if unit == "d" and could_be_mjd else unit
    if could_be_mjd:
        if tau0 is not None:
            return "mjd" if step * SECONDS_PER_DAY**0.5 < tau0 else "seconds"
        if step < 0.9:
            exact = round_interval(step, 0)
            return "seconds" if exact and (1000 * exact).denominator == 1 else "mjd"
        if values[0] > 45_000:
            raise DataError(
                f"the time tag {cells[0]} may be MJD or seconds; give --time mjd or --time seconds"
            )
    counted = step == 1 and values[0] in (0, 1) and not is_headed
    return "index" if counted and tau0 not in (None, 1) else "seconds"


def date_order_of(moments: Sequence[Moment]) -> DateOrder | None:
    """The order of day, month and year that these dates show.

    It is None where it does not matter yet: the first midnight will show it.
    """
    dates = list(dict.fromkeys(moment.date for moment in moments if moment.date))
    ambiguous = [date for date in dates if re.fullmatch(r"\d\d?([-/.])\d+\1\d+", date)]
    orders = [order for order in ORDERS if all(order in readings_of(date) for date in ambiguous)]
    if not ambiguous or not orders or (len(orders) > 1 and len(ambiguous) == 1):
        return None
    if (
        len(likely_orders(ambiguous[0], orders)) > 1
        and len({moment.second for moment in moments}) == 1
    ):
        raise DataError(
            f"the dates {ambiguous[0]} and {ambiguous[1]} can be read in more than one way; give "
            + " or ".join(f"--date-order {order}" for order in orders)
        )
    calendar = Calendar(orders=tuple(orders))
    for date in ambiguous:
        calendar = calendar.on(date, None)
    return cast(DateOrder, calendar.orders[0])


def order_of_days(dates: Sequence[str]) -> DateOrder | None:
    """The same for dates that are known to lie close together, as those of one record do."""
    return date_order_of([Moment(date, k, None, False) for k, date in enumerate(dates)])
