"""tempo2's clock files: an MJD, the difference of two clocks in seconds, and any remark."""

import re
from collections.abc import Sequence

from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.parser import Parser
from stabvard.formats.text.numbers import number, seconds_of

_CLOCK = r"(?:(?:UTC|TT|TAI|TA|UT1|GPS)\S*|\w+\([\w-]+\))"
_TITLE = re.compile(
    rf"#\s*{_CLOCK}\s+{_CLOCK}(?:\s.*)?|#\s*\w+\s+(?:UTC|TT)\(\S+\)(?:\s+\d+)?", re.I
)
_DAYS = 20_000, 90_000
"""The MJDs of real readings. A row outside them only lets tempo2 interpolate to the end of time."""


class Tempo2Parser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    is_a_table = True

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        rows = [line.split() for line in lines if not line.startswith("#")]
        dated = sum(bool(re.fullmatch(r"\d{5}(\.\d*)?", row[0])) and len(row) > 1 for row in rows)
        return bool(_TITLE.fullmatch(lines[0])) and dated > len(rows) / 2

    def line(self, text: str) -> Sequence[Event]:
        cells = text.partition("#")[0].split()
        if not cells:
            return ()
        day, value = (number(cell) for cell in (*cells, "?")[:2])
        if day in (None, GAP) or day is None or value is None:
            return (unreadable(text),)
        return (Reading(value, seconds_of(day, "mjd")),) if _DAYS[0] < float(day) < _DAYS[1] else ()
