"""Rows of `value`, or of a time tag and one or more values, however they are separated."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from stabvard.errors import OptionError
from stabvard.formats.cells import ISO_TIME, number, seconds_of
from stabvard.formats.events import GAP, Event, Reading, Rejected, Run, quoted, unreadable
from stabvard.formats.jsonlines import JsonParser
from stabvard.formats.parser import Input, Memory, Parser, Selection
from stabvard.units import FREQUENCY_UNITS, TIME_UNITS, seconds

COMMENT_MARKS = "#%"
_LEADING_TIME = re.compile(rf"({ISO_TIME})\s+(.*)")
_SETTING = re.compile(r"[#%]*\s*(tau0?|input|type|unit)\s*[:=]\s*(\S+(?: [a-z]+)?)", re.I)
_KINDS = {"phase": "phase", "freq": "frequency", "frequency": "frequency"}
_KINDS |= {"period": "period", "timestamp": "timestamp"}
_ROWS_TO_CHANGE_SHAPE = 3


def split_cells(text: str, decimal_comma: bool = False) -> list[str]:
    """A comma separates cells only where nothing else does; otherwise it is a decimal mark."""
    if ";" in text:
        separator = ";"
    elif "\t" in text and ('"' in text or " " not in text.strip() or "\t\t" in text):
        separator = "\t"
    elif "," in text and "\t" not in text and not decimal_comma:
        separator = ","
    elif '"' in text:
        separator = " "
    else:
        text = text.replace(",", ".")
        dated = text[4:5] in "-/" and _LEADING_TIME.fullmatch(text)
        return [dated[1], *dated[2].split()] if dated else text.split()
    cells = text.split(separator)
    if '"' in text and "\r" not in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("'").replace(",", ".") for cell in cells]


@dataclass
class TableMemory(Memory):
    from_the_end: int | None = None
    """Where the named column is; a heading may leave out the time tag."""
    width: int | None = None
    odd_rows: tuple[str, ...] = ()
    """Rows that all have `odd_width` cells, held until it is clear whether that will last."""
    odd_width: int = 0


class ColumnsParser(Parser):
    options: ClassVar[tuple[str, ...]] = (
        "select",
        "column",
        "time",
        "decimal",
        "field",
        "time_field",
    )
    tabular = True
    remembers: ClassVar[type[Memory]] = TableMemory
    memory: TableMemory

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        self._json = JsonParser(selection)
        self._column = selection.column if isinstance(selection.column, int) else None
        self._mjd = selection.time == "mjd"

    def document(self, text: str) -> Sequence[Event] | None:
        return self._json.document(text)

    def bulk(self, lines: list[str]) -> Run | None:
        selection = self.selection
        if self.memory.width != 1 or self.memory.odd_rows or selection.select or selection.column:
            return None
        try:
            # As one long row, which NumPy reads faster than many short ones.
            values = np.loadtxt([",".join(lines)], delimiter=",", comments=None)
        except ValueError:
            return None
        return Run(values) if len(values) == len(lines) else None

    def line(self, text: str) -> Sequence[Event]:
        text = text.lstrip()
        if text[0] in "{[":
            return self._json.line(text)
        if text[0] in COMMENT_MARKS and text.lower() != "#n/a":
            self.read_heading(text)
            return ()
        cells = split_cells(text, self.selection.decimal == "comma")
        if len(cells) > 1 and not any(cells):
            return ()
        if (label := self.selection.select) is not None:
            if label not in cells:
                return ()
            cells.remove(label)
        events = self._row(cells, text)
        if not isinstance(events[0], Reading):
            return () if self.read_heading(text) else events
        if len(cells) == self.memory.width and not self.memory.odd_rows:
            return events
        return self._shape_checked(len(cells), text, events)

    def _row(self, cells: list[str], text: str) -> Sequence[Event]:
        if self.selection.column is None:
            while len(cells) > 2 and not cells[-1]:
                cells.pop()
        time, values = None, cells
        if len(cells) > 1 and self.selection.time != "none":
            time, values = seconds_of(cells[0], mjd=self._mjd), cells[1:]
            if time is None:
                return (unreadable(text),)
            if self.selection.time == "index":
                time = None
        column = self._column
        if self.memory.from_the_end is not None:
            column = len(values) - self.memory.from_the_end
        elif column is None:
            if self.selection.column is not None:
                return (unreadable(text, f"no heading {self.selection.column!r} came before"),)
            if len(values) != 1:
                return (unreadable(text, f"{len(values)} value columns, and no column is chosen"),)
            column = 1
        if not 1 <= column <= len(values):
            return (unreadable(text, f"no value column {self.selection.column}"),)
        if (value := number(values[column - 1])) is not None:
            return (Reading(value, time),)
        # Channels that share untagged rows must stay in step.
        if time is None and any(number(cell) not in (None, GAP) for cell in values):
            return Reading(GAP), unreadable(text)
        return (unreadable(text),)

    def _shape_checked(self, width: int, text: str, events: Sequence[Event]) -> Sequence[Event]:
        """A torn row can look like a whole one with fewer cells, so a new shape must persist."""
        if self.memory.width in (None, width):
            self.memory.width = width
            return [*self.finish(), *events]
        dropped = self.finish() if width != self.memory.odd_width else ()
        self.memory.odd_width = width
        self.memory.odd_rows += (text,)
        if len(self.memory.odd_rows) < _ROWS_TO_CHANGE_SHAPE:
            return dropped
        rows, self.memory.odd_rows, self.memory.width = self.memory.odd_rows, (), width
        return [event for row in rows for event in ColumnsParser.line(self, row)]

    def finish(self) -> Sequence[Event]:
        rows, self.memory.odd_rows = self.memory.odd_rows, ()
        problem = f"other rows have {self.memory.width} cells"
        return [Rejected("unreadable", f"{problem}: {quoted(text)}") for text in rows]

    def read_heading(self, text: str) -> bool:
        """Take what a line of words says about the data. True if it said anything."""
        if setting := _SETTING.fullmatch(text):
            key, value = setting[1].lower(), setting[2]
            if key.startswith("tau"):
                with suppress(OptionError):
                    self.header.tau0 = seconds(re.sub("sec(onds?)?$", "s", value[:40]))
            elif key == "unit" and value in TIME_UNITS | FREQUENCY_UNITS:
                self.header.unit = value
            elif key in ("input", "type") and value.lower() in _KINDS:
                self.header.input = cast(Input, _KINDS[value.lower()])
            return True
        names = split_cells(text.lstrip(COMMENT_MARKS).strip().casefold() or "-")
        column = self.selection.column
        if isinstance(column, str) and column.casefold() in names:
            self.memory.from_the_end = len(names) - 1 - names.index(column.casefold())
            return True
        return False
