"""Finds dates and times of day in a line, however they are spelled."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

MARK = "\x01"
"""Stands in a line for the date or the time that has been taken out."""
ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            *("jan janv ene gen jän", "feb fév févr", "mar mär mrz mrt", "apr avr abr"),
            *("may mai mag mei", "jun juin giu", "jul juil lug", "aug aoû aou ago"),
            *("sep set", "oct okt ott out", "nov", "dec dez déc dic"),
        ),
        1,
    )
    for name in names.split()
}
"""Month numbers by a name's first letters, in the larger languages of western Europe."""
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7}

_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_COMPACT = r"(?:19|20)\d\d[01]\d[0-3]\d"
_DATE = re.compile(
    rf"(?<![\w.:+/-]){_WEEKDAY}(?P<date>"
    r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?|\d\d?(?P<b>[-/.])\d\d?(?P=b)(?:\d{4}|\d\d)"
    rf"|{_DAY}[ /-]?{_MONTH},?[ /-]?(?:\d{{4}}|\d\d)|\d{{4}}[ /-]{_MONTH}[ /-]\d\d?"
    rf"|{_MONTH}[ /-]+{_DAY}(?:,?[ /-]\d{{4}}|(?= +\d\d?:))|{_COMPACT}(?=[T _]\d\d:)"
    r")(?![\d:]|\.\d|/)(?:[T_-](?=\d\d?:)|, (?=\d\d?:\d\d))?",
    re.I,
)
_OFFSET = r"[+-](?:0\d|1[0-4])"
_CLOCK = re.compile(
    r"(?<![\w.:+-])(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d)(?P<fraction>\.\d+|,\d+(?=[;\tZ]| +\S)|:\d{3})?)?(?![\d.:])"
    r"(?: ?(?P<half>[AaPp])\.?[Mm]\b\.?)?"
    rf"(?: ?(?P<zone>{'|'.join(_ZONES)})\b)?"
    # After a space, an offset with no colon could be a reading.
    rf"(?P<offset> ?{_OFFSET}:\d\d|{_OFFSET}(?:\d\d)?\b| [+-]0\d[034][05]\b"
    rf"| {_OFFSET}[034][05](?=[,;\"]))?"
)
_CTIME = re.compile(
    rf"\b({_MONTH} +\d\d?) +(\d\d?:[\d:.]+(?: [AP]M)?(?: [A-Z]{{3,4}})?)"
    r" ((?:19|20)\d\d)(?=[ \t,;\"]+\S|\"?$)",
    re.I,
)
_DIGITS_ONLY = re.compile(rf"(?<![\w.+-])({_COMPACT})[T _-]?([0-2]\d)([0-5]\d)([0-6]\d)(?!\d)")
_JOINED = re.compile(f"{MARK} *{MARK}")


class Moment(NamedTuple):
    """A date and a time as they are written. Either may be missing."""

    date: str | None
    second: float
    """The second of the day. A leap second counts as the one before it."""
    utc_offset: float | None
    is_leap_second: bool


@lru_cache(maxsize=256)
def readings_of(date: str) -> dict[str, datetime]:
    """The midnight that a date stands for, under each order of its fields that makes it valid."""
    if date.isdigit():
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    numbers = re.findall(r"\d+", date)
    word = re.search(r"[^\W\d]{3,}", date)
    if word:
        month = _MONTHS.get(word[0].lower()[:4]) or _MONTHS.get(word[0].lower()[:3], 0)
        # A log that gives no year is put in one that is long past, and so is not taken for now.
        day, year = (*numbers, "1973")[:2] if len(numbers[0]) < 4 else numbers[::-1]
        numbers, orders = [day, str(month), year], ["dmy"]
    elif len(numbers[0]) == 4:
        orders = ["ymd"]
    else:
        orders = ["dmy", "mdy", "ymd"] if len(numbers[2]) == 2 else ["dmy", "mdy"]
    midnights = {}
    for order in orders:
        text = "/".join(numbers[order.index(field)] for field in "dmy")
        with suppress(ValueError):
            midnights[order] = datetime.strptime(
                text, "%d/%m/%y" if text[-3] == "/" else "%d/%m/%Y"
            )
    if "." in date and "dmy" in midnights:  # nobody puts the month first with dots
        return {"dmy": midnights["dmy"]}
    return midnights


def likely_orders(date: str, orders: Sequence[str]) -> list[str]:
    """Those of a date's possible orders that people write. Few put a short year before slashes."""
    return [order for order in orders if order != "ymd" or "/" not in date or len(orders) == 1]


def guess_at(date: str) -> str:
    """How a date is read if nothing shows its order, in words."""
    return f"{date} is taken as {next(iter(readings_of(date).values())):%Y-%m-%d}"


def _moment(date: str | None, clock: re.Match[str] | None) -> Moment:
    if clock is None:
        return Moment(date, 0.0, None, False)
    hour, second = int(clock["hour"]), int(clock["second"] or 0)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "Pp")
    offset = _ZONES[clock["zone"]] * 3600 if clock["zone"] else None
    if signed := (clock["offset"] or "").strip().replace(":", ""):
        offset = int(signed[:3]) * 3600 + int(signed[0] + (signed[3:] or "0")) * 60
    seconds = hour * 3600 + int(clock["minute"]) * 60 + min(second, 59)
    fraction = float(f"0.{clock['fraction'][1:]}") if clock["fraction"] else 0.0
    return Moment(date, seconds + fraction, offset, second == 60)


def take_moment(text: str) -> tuple[str, Moment | None]:
    """The line with MARK in place of its first date and its first time of day, and those two."""
    if ":" not in text:
        marked = _DIGITS_ONLY.sub(r"\1T\2:\3:\4", text, 1)
    else:
        marked = text if text[:4].isdigit() else _CTIME.sub(r"\1 \3 \2", text, 1)
    date = None
    if (match := _DATE.search(marked)) and readings_of(match["date"]):
        date, marked = match["date"], f"{marked[: match.start()]}{MARK}{marked[match.end() :]}"
    if clock := _CLOCK.search(marked):
        marked = _JOINED.sub(MARK, f"{marked[: clock.start()]}{MARK}{marked[clock.end() :]}")
    return (marked, _moment(date, clock)) if date or clock else (text, None)


def find_clock(text: str) -> re.Match[str] | None:
    """Where the time of day that `take_moment` takes stands in a line, with its zone."""
    if date := _DATE.search(text):  # a letter may join the two
        text = f"{text[: date.start()]}{MARK * len(date[0])}{text[date.end() :]}"
    return _CLOCK.search(text)


def moment_of(cell: str) -> Moment | None:
    """The date and time in a cell; None if the cell has neither, or has anything else too."""
    rest, moment = take_moment(cell)
    return moment if rest.strip() == MARK else None
