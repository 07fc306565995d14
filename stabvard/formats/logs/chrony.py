"""chrony's refclocks, tracking, measurements and statistics logs, as clock less reference."""

import re
from collections.abc import Sequence

from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.parser import Parser
from stabvard.formats.text.numbers import number, unix_time_of

_START = r"(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?) +(\S+) +"
_REFCLOCK = re.compile(_START + r"(\d+|-) +[N+?-] +[01-] +(\S+) +(\S+) +\S+")
_TRACKING = re.compile(_START + r"\d+ +\S+ +\S+ +(\S+) +([N+?-]) +\d+(?: +\S+)+")
_MEASUREMENT = re.compile(
    _START + r"[N+?-] +\d+ +([01]{3} +[01]{3} +[01]{3,4}) +-?\d+ +-?\d+ +\S+ +(\S+)(?: +\S+){4,}"
)
_EXPONENT_FORM = r"-?\d\.\d+e[-+]\d\d"
_STATISTICS = re.compile(
    rf"{_START}{_EXPONENT_FORM} +({_EXPONENT_FORM})(?: +{_EXPONENT_FORM}){{3}} +\S+(?: +\d+){{3}}"
    r"(?: +\S+)?"
)


class ChronyParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    is_a_servos_offset = True
    options = ("select", "column")

    @classmethod
    def recognises(cls, line: str) -> bool:
        return any(row.fullmatch(line) for row in (_REFCLOCK, _TRACKING, _MEASUREMENT, _STATISTICS))

    def line(self, text: str) -> Sequence[Event]:
        if row := _REFCLOCK.fullmatch(text):
            if row[3] == "-":  # the filter's result, not a further sample
                return ()
            if self.selection.column not in (None, "raw", "cooked"):
                return (unreadable(text, "column must be raw or cooked"),)
            error = row[4 if self.selection.column == "raw" else 5]
            return self.labelled(_reading(_negated(error), row[1], text), row[2])
        if row := _MEASUREMENT.fullmatch(text):
            offset = GAP if "0" in row[3] else _negated(row[4])  # it failed one of chrony's tests
            return self.labelled(_reading(offset, row[1], text), row[2])
        if row := _STATISTICS.fullmatch(text):
            return self.labelled(_reading(row[3], row[1], text), row[2])
        if row := _TRACKING.fullmatch(text):
            return (_reading(GAP if row[4] == "?" else row[3], row[1], text),)
        return (unreadable(text),) if text[0].isdigit() else ()


def _negated(offset: str) -> str:
    """The refclocks and measurements count a slow clock as positive, and the others a fast one."""
    return offset[1:] if offset.startswith("-") else f"-{offset}"


def _reading(offset: str, date: str, text: str) -> Event:
    value, time = number(offset), unix_time_of(*re.split("[- :]", date))
    return unreadable(text) if value is None or time is None else Reading(value, time)
