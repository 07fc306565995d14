"""The optical link exchange format: an MJD, a comparator's frequency output, and a flag."""

import re
from collections.abc import Sequence
from itertools import islice

from stabvard.errors import OptionError
from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.parser import Parser, Selection
from stabvard.formats.text.numbers import number, seconds_of
from stabvard.formats.text.rows import split_cells

_INVALID = 0
_LONGEST_INTERVAL = 0.005  # days; a link is read each second or so, and other tags may be seconds
_FLAGS, _MJDS = (0, 1, 2), (40_000, 80_000)
_ROWS_TO_JUDGE = 200  # a round number
_TITLE = re.compile(r'"?#\W*Data\W+for\W+([\w.+-]*)')


def _value(cell: str) -> float:
    return float(number(cell) or GAP)


def comparator_named_in(first_line: str) -> str | None:
    return title[1] if (title := _TITLE.match(first_line)) else None


def _cells(line: str) -> list[str]:
    row = line.partition("#")[0]
    return split_cells(row) if row.strip(' "') else []


class OpticalLinkParser(Parser):
    default_input = "frequency"
    inputs = ("frequency",)
    options = ("column",)
    is_a_table = True
    is_a_difference = True

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        if selection.column not in (None, 1):
            raise OptionError("column", "the optical_link format has one value column; remove it")

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        rows = list(islice(filter(None, map(_cells, lines)), _ROWS_TO_JUDGE))
        flagged = [row for row in rows if len(row) > 2 and _value(row[2]) in _FLAGS]
        if comparator_named_in(lines[0]) is not None:
            return len(flagged) > len(rows) / 2
        # The header is optional. Other tables have 0 for a good row, or a row for each series.
        days = [day for row in flagged if _MJDS[0] < (day := _value(row[0])) < _MJDS[1]]
        valid = sum(_value(row[2]) != _INVALID for row in flagged)
        if not days or max(days) - min(days) > len(days) * _LONGEST_INTERVAL:
            return False
        return len(set(days)) > 0.9 * len(rows) and valid > len(rows) / 2

    def line(self, text: str) -> Sequence[Event]:
        if not (cells := _cells(text)):
            return ()
        if len(cells) < 3 or (time := seconds_of(cells[0], "mjd")) is None:
            return (unreadable(text),)
        value, flag = number(cells[1]), number(cells[2])
        if flag is not None and float(flag) == _INVALID:
            return (Reading(GAP, time),)
        return (unreadable(text) if value is None or flag is None else Reading(value, time),)
