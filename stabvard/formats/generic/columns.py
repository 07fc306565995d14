"""Rows of `value`, or of a time tag and one or more values, however they are separated."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, cast

from stabvard.errors import OptionError
from stabvard.formats.events import GAP, Event, Reading, Rejected, changed_unit, quoted, unreadable
from stabvard.formats.generic.json_lines import JsonParser
from stabvard.formats.parser import COLUMN_KEYS, Input, Memory, Parser, RowSyntax, Selection
from stabvard.formats.text.dates import MARK, Moment, take_moment
from stabvard.formats.text.numbers import number
from stabvard.formats.text.rows import (
    COMMENT_MARKS,
    MOST_COLUMNS,
    aligned,
    heading_names,
    looks_like_a_heading,
    place_of,
    split_cells,
    unit_in,
    without_trimmings,
)
from stabvard.units import seconds

_SETTING = re.compile(r"[#%]*+\s*+(tau0?|input|type|unit)\s*[:=]\s*(\S+(?: [a-z]+)?)", re.I)
_LIKE_A_NUMBER = r"[-+.0-9eE]{1,64}"  # quick to match, and then checked as it is converted
_NUMBER = r"[-+]?[0-9]{1,32}(?:\.[0-9]{0,32})?(?:[eE][-+]?[0-9]{1,3})?"
_SYNTAX = RowSyntax(_LIKE_A_NUMBER, _LIKE_A_NUMBER, _NUMBER)
_KINDS = {"phase": "phase", "freq": "frequency", "frequency": "frequency"}
_KINDS |= {"period": "period", "timestamp": "timestamp"}
_ROWS_TO_CHANGE_SHAPE = 3


@dataclass
class TableMemory(Memory):
    heading: tuple[str, ...] = ()
    names: tuple[str, ...] | None = None
    """The heading's name for each cell, once a row has followed it."""
    has_dates: bool | None = None
    """Whether the rows have a date or a time of day. Once they have not, none is looked for."""
    width: int | None = None
    has_exponent: bool = False
    has_point: bool = False
    units: tuple[tuple[str, str, str], ...] = ()
    """What has given a unit ("heading" or "comment"), with its first unit and its latest."""
    odd_rows: tuple[str, ...] = ()
    """Rows that may have been torn, held until it is clear whether their shape will last."""


class _Unusable(Exception):
    """A row that gives no reading. With `takes_a_slot`, the row's other cells are readings."""

    def __init__(self, problem: str = "not a reading", *, takes_a_slot: bool = False) -> None:
        self.problem, self.takes_a_slot = problem, takes_a_slot


class ColumnsParser(Parser):
    options: ClassVar[tuple[str, ...]] = (
        *("select", "column", "time", "decimal", "field", "time_field", "time_column"),
        *("timezone", "date_order", "correction", "correction_unit", "status", "locked"),
    )
    tabular = True
    has_regular_rows = True
    remembers: ClassVar[type[Memory]] = TableMemory
    memory: TableMemory

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        self._json = JsonParser(selection)
        self._json.used = self.used
        self._lists_are_rows = selection.column is not None or selection.time_column is not None
        self._places: dict[str, int | None] = {}

    def document(self, text: str) -> Sequence[Event] | None:
        if self._lists_are_rows and not text.lstrip("[ \n").startswith("{"):
            return None
        self._json.memory = self.memory
        return self._json.document(text)

    def row_syntax(self) -> RowSyntax | None:
        selection, memory = self.selection, self.memory
        is_settled = memory.names is not None and not (memory.odd_rows or self._changed_unit())
        return _SYNTAX if is_settled and selection.status is None else None

    def line(self, text: str) -> Sequence[Event]:
        text = text.lstrip()
        if text[0] in "{[" and self._is_json(text):
            self._json.memory = self.memory
            return self._json.line(text)
        if text[0] in COMMENT_MARKS and text.lower() != "#n/a":
            self.read_heading(text, is_a_comment=True)
            return ()
        cells, moment = self._cells(text)
        if len(cells) > 1 and not any(cells):
            return ()
        if (label := self.selection.select) is not None and label not in cells:
            if self.memory.width is None:
                self.read_heading(text, is_a_comment=True)
            else:
                self.count_a_line_of(" ".join(cell for cell in cells if number(cell) is None))
            return ()
        try:
            events = self._row(cells, moment, text)
            return events if label is None else self.in_its_turn(events)
        except _Unusable as error:
            if error.takes_a_slot:  # channels that share untagged rows must stay in step
                return self.in_its_turn((Reading(GAP), unreadable(text, error.problem)))
            is_words = moment is None and all(number(cell) in (None, GAP) for cell in cells)
            if self.read_heading(text, is_a_comment=not is_words):
                return ()
            return (unreadable(text, error.problem),)

    def _is_json(self, text: str) -> bool:
        if text[0] == "{" or text.lstrip("[ ").startswith("{"):
            return True
        return not self._lists_are_rows and text.endswith("]")

    def _cells(self, text: str) -> tuple[list[str], Moment | None]:
        text, comma = without_trimmings(text), self.selection.decimal == "comma"
        if self.memory.has_dates is False:
            cells = split_cells(text, comma)
            if not cells or ":" not in text or number(cells[0]) is not None:
                return cells, None
        text, moment = take_moment(text)
        return split_cells(text, comma), moment

    def _tag_places(self, cells: list[str], moment: Moment | None) -> Sequence[int]:
        """A date is the tag unless a number before it can be, as the first of several columns."""
        selection = self.selection
        if selection.time == "none" or len(cells) == 1:
            return ()
        if (chosen := selection.time_column) is not None:
            place = chosen - 1 if isinstance(chosen, int) else self._named(chosen, cells)
            if place >= len(cells):
                raise _Unusable(f"no time column {chosen}")
            self.used.add("time_column")
            if cells[place] != MARK:
                return (place,)
        elif moment is None:
            return () if len(cells) == 2 and selection.select is not None else (0,)
        marks = [place for place, cell in enumerate(cells) if cell == MARK]
        if not marks or (chosen is None and marks[0] and self._first_is_the_tag(cells)):
            return (0,)
        return marks

    def _first_is_the_tag(self, cells: list[str]) -> bool:
        numbers = [cell for cell in cells if number(cell) is not None]
        by_number = not isinstance(self.selection.column, str)
        return by_number and len(numbers) > 1 and number(cells[0]) is not None

    def _named(self, wanted: str, cells: list[str]) -> int:
        names = self.memory.names
        if names is None:
            self._places.clear()
            place = place_of(wanted, aligned(self.memory.heading, cells))
        elif (place := self._places.get(wanted)) is None:
            place = self._places[wanted] = place_of(wanted, names)
        if place is None:
            raise _Unusable(f"no heading {wanted!r} came before")
        return place

    def _place(self, column: int | str | None, cells: list[str], values: list[int]) -> int:
        if isinstance(column, str):
            place = self._named(column, cells)
        elif column is None:
            if any(number(cells[place]) not in (None, GAP) for place in values[1:]):
                raise _Unusable(f"{len(values)} value columns, and no column is chosen")
            place = values[0] if values else len(cells)
        else:
            place = values[column - 1] if column <= len(values) else len(cells)
        if place >= len(cells):
            raise _Unusable(f"no value column {column or 1}")
        return place

    def _status_place(self, cells: list[str], values: list[int]) -> int | None:
        if self.selection.status is not None:
            with suppress(_Unusable):
                return self._place(self.selection.status, cells, values)
        return None

    def _row(self, cells: list[str], moment: Moment | None, text: str) -> Sequence[Event]:
        selection, memory = self.selection, self.memory
        tags = self._tag_places(cells, moment)
        values = [k for k, cell in enumerate(cells) if k not in tags and cell != selection.select]
        status_place = self._status_place(cells, values)
        is_the_default = selection.column is None
        candidates = [k for k in values if k != status_place] if is_the_default else values
        place = self._place(selection.column, cells, candidates)
        is_tagged = bool(tags) and selection.time != "index"
        if (value := number(cells[place])) is None:
            others = (number(cells[k]) not in (None, GAP) for k in values)
            raise _Unusable(takes_a_slot=not is_tagged and any(others))
        if self._may_be_torn(cells, place) or memory.odd_rows:
            return self._held(text, is_odd=self._may_be_torn(cells, place))
        events: Sequence[Event] | None = (Reading(value),)
        if is_tagged and moment is not None and cells[tags[0]] == MARK:
            events = self.dated(value, moment)
        elif tags and (timed := self.timed(value, cells[tags[0]])) is None:
            raise _Unusable
        elif is_tagged:
            events = timed
        assert events is not None
        if memory.names is None or memory.width != len(cells):
            self._note_the_shape(cells, place, moment)
        if memory.units and (rejection := self._changed_unit()):
            return (rejection,)
        if selection.status is not None:
            events = self.with_status(events, None if status_place is None else cells[status_place])
        if selection.correction is not None:
            return self._with_the_correction(events, selection.correction, cells, values)
        return events

    def _with_the_correction(
        self, events: Sequence[Event], column: int | str, cells: list[str], values: list[int]
    ) -> Sequence[Event]:
        try:
            place = self._place(column, cells, values)
        except _Unusable as error:
            return *self.corrected(events, None, None), Rejected("unreadable", error.problem)
        names = self.memory.names or ()
        unit = unit_in(names[place])[0] if place < len(names) else None
        return self.corrected(events, cells[place], unit)

    def _note_the_shape(self, cells: list[str], place: int, moment: Moment | None) -> None:
        memory = self.memory
        if memory.names is None:
            memory.names = tuple(aligned(memory.heading, cells)) if memory.heading else ()
            if place < len(memory.names):
                unit, self.header.unknown_unit = unit_in(memory.names[place])
                self.header.unit = self.header.unit or unit
                self._note_the_unit("heading", unit)
        memory.width, memory.has_exponent = len(cells), "e" in cells[place].lower()
        memory.has_point, memory.has_dates = "." in cells[place], moment is not None

    def _note_the_unit(self, given_by: str, unit: str | None) -> None:
        """Remember a unit. Until the first row, a later one takes the place of an earlier."""
        memory = self.memory
        if unit is not None:
            firsts = {by: first for by, first, _ in memory.units if memory.width is not None}
            others = (each for each in memory.units if each[0] != given_by)
            memory.units = (*others, (given_by, firsts.get(given_by, unit), unit))

    def _changed_unit(self) -> Rejected | None:
        """Why rows cannot be used, if a later heading or comment has given another unit."""
        for _, first, latest in self.memory.units:
            if first != latest:
                return changed_unit(first, latest)
        return None

    def _may_be_torn(self, cells: list[str], place: int) -> bool:
        """A row that was cut short can look like a whole one with fewer cells."""
        memory = self.memory
        if memory.width in (None, len(cells)):
            return False
        if 1 in (memory.width, len(cells)):
            return True
        lost_its_exponent = memory.has_exponent and "e" not in cells[place].lower()
        lost_its_end = lost_its_exponent or (
            memory.has_point and cells[place].lstrip("+-").isdigit()
        )
        return lost_its_end and len(cells) < (memory.width or 0) and place == len(cells) - 1

    def _held(self, text: str, *, is_odd: bool) -> Sequence[Event]:
        memory = self.memory
        if not is_odd:
            return [*self.finish(), *ColumnsParser.line(self, text)]
        memory.odd_rows += (text,)
        if len(memory.odd_rows) < _ROWS_TO_CHANGE_SHAPE:
            return ()
        rows, memory.odd_rows, memory.width = memory.odd_rows, (), None
        return [event for row in rows for event in ColumnsParser.line(self, row)]

    def finish(self) -> Sequence[Event]:
        rows, self.memory.odd_rows = self.memory.odd_rows, ()
        problem = f"other rows have {self.memory.width} cells"
        return [Rejected("unreadable", f"{problem}: {quoted(text)}") for text in rows]

    def read_heading(self, text: str, *, is_a_comment: bool) -> bool:
        """Take what a line of words says about the data. True if it said anything."""
        if setting := _SETTING.fullmatch(text):
            key, value = setting[1].lower(), setting[2]
            if key.startswith("tau"):
                with suppress(OptionError):
                    self.header.tau0 = seconds(re.sub("sec(onds?)?$", "s", value[:40]))
            elif key == "unit":
                unit, unknown = unit_in(f"({value})")
                self._note_the_unit("comment", unit)
                if not self._changed_unit():
                    self.header.unit, self.header.unknown_unit = unit, unknown
            elif value.lower() in _KINDS:
                self.header.input = cast(Input, _KINDS[value.lower()])
            return True
        selection, names = self.selection, heading_names(text)[:MOST_COLUMNS]
        wanted = [getattr(selection, key) for key in COLUMN_KEYS]
        has_ours = any(isinstance(key, str) and place_of(key, names) is not None for key in wanted)
        is_plain = not is_a_comment and not any(isinstance(key, str) for key in wanted)
        if has_ours or (is_plain and looks_like_a_heading(names)):
            self.memory.heading, self.memory.names = tuple(names), None
            return True
        return False
