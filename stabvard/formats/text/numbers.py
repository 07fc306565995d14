"""Numbers and times as instruments, loggers and spreadsheets write them."""

import re
from datetime import UTC, datetime
from math import log10
from typing import TypeVar

import numpy as np

from stabvard.formats.events import GAP
from stabvard.series.arrays import Floats
from stabvard.units import DURATION_UNITS, FREQUENCY_UNITS, SECONDS_PER_DAY, TIME_UNITS

_GAP_WORDS = {"", "na", "n/a", "#n/a", "null", "none"}
_RESPELLED = str.maketrans("Dd\N{MINUS SIGN}", "ee-")
_UNIX_EPOCH_MJD = 40587
LATEST_TAG = 1e12  # seconds
Tags = TypeVar("Tags", float, Floats)


def number(cell: str) -> str | None:
    """The cell as text that float and Decimal both read; GAP if empty; None if not a number."""
    try:
        float(cell)
    except ValueError:
        if cell.lower() in _GAP_WORDS:
            return GAP
        cell = cell.translate(_RESPELLED)
        try:
            float(cell)
        except ValueError:
            return None
    return cell if cell.isascii() and "_" not in cell else None


def from_hexadecimal(cell: str) -> str:
    """A cell such as 0x54 or #H54 in decimal. Any other stays as it is."""
    digits = re.fullmatch(r"(?:0x|#H)([0-9a-f]{1,16})", cell, re.I)
    return str(int(digits[1], 16)) if digits else cell


def seconds_of(cell: str, unit: str = "auto") -> float | None:
    """A number as a time tag in seconds. Unix time in ms, us or ns is known by its size."""
    try:
        time = float(cell)
    except ValueError:
        if (text := number(cell)) is None:
            return None
        time = float(text)
    time = _in_seconds(time, unit, time)
    return time if abs(time) < LATEST_TAG else None


def seconds_of_many(tags: Floats, unit: str) -> Floats | None:
    """Numbers as time tags in seconds. None if they are not all of one kind, or one is no tag."""
    least, most = float(tags.min()), float(tags.max())
    if _in_seconds(1.0, unit, least) != _in_seconds(1.0, unit, most):
        return None
    times = _in_seconds(tags, unit, most)
    return times if np.abs(times).max() < LATEST_TAG else None


def _in_seconds(tag: Tags, unit: str, size: float) -> Tags:
    """One tag or many in seconds. With no `unit`, that is told by `size`."""
    if unit == "mjd":
        return unix_time_of_mjd(tag)
    if unit in DURATION_UNITS:
        return tag * DURATION_UNITS[unit].numerator / DURATION_UNITS[unit].denominator
    return tag / (1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1)


def unix_time_of_mjd(day: Tags) -> Tags:
    return (day - _UNIX_EPOCH_MJD) * SECONDS_PER_DAY


def unix_time_of(
    year: str, month: str, day: str, hour: str, minute: str, second: str
) -> float | None:
    """The Unix time of a date and time given as text fields; None if they make none.

    The fields are in UTC, or in a time scale that is read as if it were.
    """
    try:
        midnight = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
        time = midnight + int(hour) * 3600 + int(minute) * 60 + float(second)
    except (ValueError, OverflowError):
        return None
    return time if abs(time) < LATEST_TAG else None


def in_base_unit(value: str, unit: str) -> str | None:
    """The value in s or Hz, with every digit kept; None for a unit that is not known."""
    factor = (TIME_UNITS | FREQUENCY_UNITS).get("s" if unit == "sec" else unit)
    if factor is None:
        return None
    mantissa, _, exponent = value.lower().partition("e")
    if not mantissa[-1:].isdigit() and not mantissa.endswith("."):
        return value
    return f"{mantissa}e{int(exponent[:20] or 0) + round(log10(factor))}"
