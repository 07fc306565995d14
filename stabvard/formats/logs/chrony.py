"""chrony's refclocks.log and tracking.log, both as system clock minus reference."""

import re
from collections.abc import Sequence

from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.parser import Parser
from stabvard.formats.text.numbers import number, unix_time_of

_START = r"(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?) +(\S+) +"
_REFCLOCK = re.compile(_START + r"(\d+|-) +[N+?-] +[01-] +(\S+) +(\S+) +\S+")
_TRACKING = re.compile(_START + r"\d+ +\S+ +\S+ +(\S+) +([N+?-]) +\d+(?: +\S+)+")


class ChronyParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    is_a_servos_offset = True
    options = ("select", "column")

    @classmethod
    def recognises(cls, line: str) -> bool:
        return bool(_REFCLOCK.fullmatch(line) or _TRACKING.fullmatch(line))

    def line(self, text: str) -> Sequence[Event]:
        if row := _REFCLOCK.fullmatch(text):
            if row[3] == "-":  # the filter's result, not a further sample
                return ()
            if self.selection.column not in (None, "raw", "cooked"):
                return (unreadable(text, "column must be raw or cooked"),)
            error = row[4 if self.selection.column == "raw" else 5]
            # This log counts a slow clock as positive, and the tracking log a fast one.
            offset = error[1:] if error.startswith("-") else f"-{error}"
            return self.labelled(_reading(offset, row[1], text), row[2])
        if row := _TRACKING.fullmatch(text):
            return (_reading(GAP if row[4] == "?" else row[3], row[1], text),)
        return (unreadable(text),) if text[0].isdigit() else ()


def _reading(offset: str, date: str, text: str) -> Event:
    value, time = number(offset), unix_time_of(*re.split("[- :]", date))
    return unreadable(text) if value is None or time is None else Reading(value, time)
