"""The optical link exchange format: an MJD, a comparator's frequency output, and a flag."""

import re
from collections.abc import Sequence

from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.parser import Parser
from stabvard.formats.text.numbers import number, seconds_of
from stabvard.formats.text.rows import split_cells

_INVALID = 0


def _cells(line: str) -> list[str]:
    row = line.partition("#")[0]
    return split_cells(row) if row.strip(' "') else []


class OpticalLinkParser(Parser):
    default_input = "frequency"
    inputs = ("frequency",)
    is_a_table = True

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        if not re.match(r'"?#\W*Data\W+for\W', lines[0]):
            return False
        rows = list(filter(None, map(_cells, lines)))
        flagged = sum(len(row) > 2 and bool(re.fullmatch(r"[012](\.0*)?", row[2])) for row in rows)
        return flagged > len(rows) / 2

    def line(self, text: str) -> Sequence[Event]:
        if not (cells := _cells(text)):
            return ()
        if len(cells) < 3 or (time := seconds_of(cells[0], "mjd")) is None:
            return (unreadable(text),)
        value, flag = number(cells[1]), number(cells[2])
        if flag is not None and float(flag) == _INVALID:
            return (Reading(GAP, time),)
        return (unreadable(text) if value is None or flag is None else Reading(value, time),)
