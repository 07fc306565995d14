"""The optical link exchange format: an MJD, a comparator's frequency output, and a flag."""

from collections.abc import Sequence

from stabvard.formats.cells import number, seconds_of
from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.parser import Parser

_INVALID = 0


class OpticalLinkParser(Parser):
    default_input = "frequency"
    inputs = ("frequency",)
    is_a_table = True

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        rows = [line.split() for line in lines if not line.startswith("#")]
        flagged = sum(len(row) > 2 and row[2] in ("0", "1", "2") for row in rows)
        return lines[0].startswith("# Data for ") and flagged > len(rows) / 2

    def line(self, text: str) -> Sequence[Event]:
        cells = text.partition("#")[0].split()
        if not cells:
            return ()
        if len(cells) < 3 or (time := seconds_of(cells[0], "mjd")) is None:
            return (unreadable(text),)
        value, flag = number(cells[1]), number(cells[2])
        if flag is not None and float(flag) == _INVALID:
            return (Reading(GAP, time),)
        return (unreadable(text) if value is None or flag is None else Reading(value, time),)
