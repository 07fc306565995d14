"""Durations and units, held as exact fractions so that 0.1 s is a tenth of a second."""

import re
from decimal import Decimal
from fractions import Fraction
from math import tau
from numbers import Real

from stabvard.errors import OptionError

Duration = float | str | Fraction

SECONDS_PER_DAY = 86400
TIME_UNITS = {
    "fs": Fraction(1, 10**15),
    "ps": Fraction(1, 10**12),
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "\N{MICRO SIGN}s": Fraction(1, 10**6),
    "ms": Fraction(1, 10**3),
    "s": Fraction(1),
}
FREQUENCY_UNITS = {
    "mHz": Fraction(1, 1000),
    "Hz": Fraction(1),
    "kHz": Fraction(10**3),
    "MHz": Fraction(10**6),
    "GHz": Fraction(10**9),
    "THz": Fraction(10**12),
}
RATIO_UNITS = {"ppm": Fraction(1, 10**6), "ppb": Fraction(1, 10**9), "ppt": Fraction(1, 10**12)}
ANGLE_UNITS = {"cycles": Fraction(1), "radians": 1 / Fraction(tau), "degrees": Fraction(1, 360)}
ANGLE_UNITS |= {"rad": ANGLE_UNITS["radians"], "deg": ANGLE_UNITS["degrees"], "cyc": Fraction(1)}
DURATION_UNITS = {
    **TIME_UNITS,
    "m": Fraction(60),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(SECONDS_PER_DAY),
    "w": Fraction(7 * SECONDS_PER_DAY),
    "y": Fraction(365 * SECONDS_PER_DAY),
}
_READABLE_UNITS = (  # the least seconds for which each is used, its name, and its size
    *((SECONDS_PER_DAY, "days", SECONDS_PER_DAY), (7200, "h", 3600), (120, "min", 60)),
    *(
        (float(TIME_UNITS[name]), name, float(TIME_UNITS[name]))
        for name in ("s", "ms", "us", "ns", "ps")
    ),
)
_QUANTITY = re.compile(
    r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)(?:/(\d{1,9}(?:\.\d+)?))?\s*([^\d\s]*)\s*"
)


def _quantity(given: object, units: dict[str, Fraction]) -> Fraction | None:
    if isinstance(given, Fraction):
        return given
    if isinstance(given, bool) or not isinstance(given, str | Real | Decimal):
        return None
    match = _QUANTITY.fullmatch(str(given))
    if match is None or (match[3] and match[3] not in units) or not float(match[2] or 1):
        return None
    return Fraction(match[1]) / Fraction(match[2] or 1) * units.get(match[3], 1)


def seconds(duration: object, key: str = "duration") -> Fraction:
    """A positive duration given as seconds or as text with a unit, such as `10m`."""
    value = _quantity(duration, DURATION_UNITS)
    if value is None or value <= 0:
        raise OptionError(
            key,
            f"{duration!r} is not a positive duration; write seconds or add a unit, "
            "as in 100ns, 0.1s, 1/60, 10m, 1h or 30d",
        )
    return value


_SURELY_NOT_SECONDS = 10  # a larger time error with no unit was meant in ns or us


def signed_seconds(time: object, key: str) -> Fraction:
    """A time of either sign, or zero, given as seconds or as text with a unit."""
    if (value := _quantity(time, DURATION_UNITS)) is None:
        raise OptionError(key, f"{time!r} is not a time; write seconds or add a unit, as in -35ns")
    if abs(value) > _SURELY_NOT_SECONDS and isinstance(time, str) and not time[-1].isalpha():
        raise OptionError(key, f"{time} would be seconds; add a unit, as in {time}ns or {time}s")
    return value


def hertz(frequency: object, key: str = "frequency") -> Fraction:
    """A positive frequency given as Hz or as text with a unit, such as `10MHz`."""
    value = _quantity(frequency, FREQUENCY_UNITS)
    if value is None or value <= 0:
        raise OptionError(key, f"{frequency!r} is not a positive frequency; write 10e6 or 10MHz")
    return value


def plain(number: float | Fraction) -> str:
    """A number with no exponent and no trailing zeros: `1`, `0.1`, `4096`."""
    return format(Decimal(f"{float(number):.15g}"), "f")


def readable(time: float, *, signed: bool = False, digits: int = 3) -> str:
    """Seconds in the unit that people would use: `274 ns`, `5 min`, `24 days`."""
    size = float(f"{abs(time):.{digits}g}")
    units = ((name, unit) for least, name, unit in _READABLE_UNITS if size >= least)
    name, unit = next(units, ("fs", 1e-15) if time else ("s", 1))
    number = plain(float(f"{abs(time) / unit:.{digits}g}"))
    name = "day" if (number, name) == ("1", "days") else name
    return f"{'-' if time < 0 else '+' if signed else ''}{number} {name}"


def readable_apart(time: float, limit: float, *, signed: bool = False) -> tuple[str, str]:
    """A time and its limit as `readable` gives them, with enough digits to tell them apart."""
    for digits in range(3, 10):
        first, second = (readable(each, signed=signed, digits=digits) for each in (time, limit))
        if first != second or time == limit:
            break
    return first, second


def slots_in(duration: object, tau0: Fraction, key: str) -> int:
    """How many intervals of `tau0` make up `duration`, which must be a whole number of them."""
    ratio = seconds(duration, key) / tau0
    count = round(ratio)
    # The slack admits floats such as 3 * 0.1.
    if count < 1 or abs(ratio - count) > ratio / 10**12:
        below = max(1, int(ratio))
        raise OptionError(
            key,
            f"{plain(ratio * tau0)} s is not a multiple of tau0 ({plain(tau0)} s); "
            f"use {plain(below * tau0)} s or {plain((below + 1) * tau0)} s",
        )
    return count
