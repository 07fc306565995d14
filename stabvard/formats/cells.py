"""Numbers and times as instruments, loggers and spreadsheets write them."""

import re
from datetime import UTC, datetime
from math import isfinite, log10

from stabvard.formats.events import GAP
from stabvard.units import FREQUENCY_UNITS, SECONDS_PER_DAY, TIME_UNITS

ISO_TIME = r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?(?:Z|UTC|[+-]\d\d:\d\d)|[+-]\d{4})?)?"  # noqa: E501
_ISO_TIME = re.compile(ISO_TIME)
_GAP_WORDS = {"", "na", "n/a", "#n/a", "null", "none"}
_RESPELLED = str.maketrans("Dd\N{MINUS SIGN}", "ee-")
_UNIX_EPOCH_MJD = 40587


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


def seconds_of(cell: str, *, mjd: bool = False) -> float | None:
    """A time tag in seconds. Unix time in ms, us or ns is known by its size; bare ISO is UTC."""
    try:
        time = float(cell)
    except ValueError:
        if (text := number(cell)) is None:
            return _iso_seconds(cell)
        time = float(text)
    if mjd:
        time = (time - _UNIX_EPOCH_MJD) * SECONDS_PER_DAY
    elif time > 1e11:
        time /= 1e9 if time > 1e17 else 1e6 if time > 1e14 else 1e3
    return time if isfinite(time) and abs(time) < 1e12 else None


def _iso_seconds(cell: str) -> float | None:
    if not _ISO_TIME.fullmatch(cell):
        return None
    text = re.sub(r"(?<=[T ])(\d:)", r"0\1", cell.replace("/", "-").replace("UTC", "Z"))
    try:
        moment = datetime.fromisoformat(re.sub(r" (?=[Z+-])", "", text))
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def in_base_unit(value: str, unit: str) -> str | None:
    """The value in s or Hz, with every digit kept; None for a unit that is not known."""
    factor = (TIME_UNITS | FREQUENCY_UNITS).get("s" if unit == "sec" else unit)
    if factor is None:
        return None
    mantissa, _, exponent = value.lower().partition("e")
    if not mantissa[-1:].isdigit() and not mantissa.endswith("."):
        return value
    return f"{mantissa}e{int(exponent[:20] or 0) + round(log10(factor))}"
