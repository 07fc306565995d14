"""The dates and durations that a user writes, and a GNSS receiver's week rollover."""

import re
from datetime import UTC, datetime, tzinfo
from math import isfinite

from stabvard.errors import OptionError
from stabvard.units import SECONDS_PER_DAY, seconds

UNIX_TIME = 1e9  # a smaller tag is an elapsed time, since 1e9 s was in 2001

LATEST_DATE = 9.5e10  # about the year 4980; a later Unix time was meant in milliseconds

WEEK_ROLLOVER = 1024 * 7 * SECONDS_PER_DAY
"""GPS sends the week in ten bits, so a receiver's date can step back by this much."""

_NEAR_A_ROLLOVER = 366 * SECONDS_PER_DAY  # no one record has a gap within a year of 19.6 years


def rollovers_between(date: float, later: float) -> int:
    """By how many week rollovers a date has fallen behind another of the same record."""
    count = round((later - date) / WEEK_ROLLOVER)
    is_near = abs(later - date - count * WEEK_ROLLOVER) < _NEAR_A_ROLLOVER
    return count if is_near and max(date, later) > UNIX_TIME else 0


def unix_time(text: str, key: str, zone: tzinfo = UTC) -> float:
    """Parse ISO 8601 or Unix time. A web address turns the + of a zone into a space."""
    try:
        if re.fullmatch(r"[\d.]+(e\+?\d+)?", text) and isfinite(time := float(text)):
            return time
        moment = datetime.fromisoformat(re.sub(r"(?<=:\d\d:\d\d) (?=\d\d)", "+", text.strip()))
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        problem = f"{text[:40]!r} is not a time; write it as 2026-03-14T10:15:00Z, or as Unix time"
        raise OptionError(key, problem) from None


def moment(text: str, key: str, now: float) -> float:
    """A date as `unix_time` reads it, or `now`, or a duration from now such as -10m or +2h."""
    if text == "now":
        return now
    if text.startswith(("+", "-")):
        time = now + float(seconds(text[1:], key)) * (1 if text[0] == "+" else -1)
    else:
        time = unix_time(text, key)
    if not 0 <= time < LATEST_DATE:
        raise OptionError(key, f"{text[:40]!r} is not between the years 1970 and 5000")
    return time


def elapsed_time(text: str, key: str) -> float | None:
    """A duration from the start, unless it is written as a date or is as large as a Unix time."""
    if re.match(r"\d{4}-\d\d|\d{8}T", text):
        return None
    duration = 0.0 if re.fullmatch(r"0\.?0*[a-z]*", text) else float(seconds(text, key))
    return duration if duration < UNIX_TIME else None


def iso(time: float) -> str:
    time = min(max(time, -LATEST_DATE / 2), 2 * LATEST_DATE)  # a wild tag must not be an error
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
