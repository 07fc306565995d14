"""Works out how a table is laid out: its decimal mark, its headings, and which column is what."""

import re
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from stabvard.errors import DataError
from stabvard.formats.events import GAP, quoted, some_of
from stabvard.formats.generic.tag_columns import counts_up, date_order_of, kind_of_tags
from stabvard.formats.parser import COLUMN_KEYS, Selection
from stabvard.formats.text.dates import MARK, take_moment
from stabvard.formats.text.numbers import number, seconds_of
from stabvard.formats.text.rows import (
    COMMENT_MARKS,
    MOST_COLUMNS,
    TIME_NAME,
    aligned,
    heading_names,
    place_of,
    split_cells,
    unit_in,
    without_its_unit,
    without_trimmings,
)

_LIKE_A_DATE = re.compile(
    r"\d+[-/.: ](\d+|[A-Za-z]{3,9})[-/.: ]\d.*|[A-Za-z]{3,9} \d+,? \d.*|\d+:\d.*"
)
_USUAL_WIDTH = 0.1  # share of the rows from which a width is no accident. A round number


class _Table(NamedTuple):
    columns: list[tuple[str, ...]]
    names: list[str]


def _has_decimal_commas(rows: list[str]) -> bool:
    """Whether commas are decimal marks in rows that have no semicolon or tab to say so."""
    plain = [row for row in rows if "," in row and not re.search(r'[;\t"|]', row)]
    if not plain or any(re.search(rf"\.|, |,[-+,{MARK}]|,$|{MARK},", row) for row in plain):
        return False
    if any(len(row.split()) > 1 for row in plain):
        return True
    if any(row.count(",") > 1 for row in plain):
        return False
    if any(re.search(r",0\d", row) for row in plain):
        return True
    if len(plain) > 2 and counts_up([row.partition(",")[0] for row in plain]):
        return False
    raise DataError(
        f"{quoted(plain[0])} may be one number with a decimal comma, or two columns; "
        "give --decimal comma, or --time none and --column"
    )


def _has_a_number(cells: list[str]) -> bool:
    return any(number(cell) not in (None, GAP) for cell in cells)


def _is_numeric(cells: tuple[str, ...]) -> bool:
    return bool(np.mean([number(cell) is not None for cell in cells]) > 0.5) and any(cells)


def _table(lines: list[str], rows: list[str], selection: Selection) -> _Table | None:
    """The rows as named columns, cut to the narrowest common width; None if no row has a number."""
    table = [split_cells(row, selection.decimal == "comma") for row in rows]
    if selection.select is not None:
        table = [row for row in table if selection.select in row]
    if not (table := [row for row in table if _has_a_number(row)]):
        return None
    widths = Counter(map(len, table))
    usual = widths.most_common(1)[0][0]
    often = (size for size, count in widths.items() if count >= max(_USUAL_WIDTH * len(table), 3))
    width = min((length for length in (usual, *often) if length > 1), default=1) if usual > 1 else 1
    table = [row for row in table if len(row) >= width] if width > 1 else table
    first = next(row for row in table if len(row) in (width, usual))
    columns = list(zip(*(row[:width] for row in table), strict=True))
    while len(columns) > 1 and not any(columns[-1]):
        columns.pop()
    return _Table(columns, aligned(_heading(lines, first, selection), first))


def _heading(lines: list[str], row: list[str], selection: Selection) -> list[str]:
    """The names in the heading that has the chosen column, or else in the last that fits `row`."""
    last_fitting: list[str] = []
    for line in lines:
        names, is_a_comment = heading_names(line), line[0] in COMMENT_MARKS
        if isinstance(selection.column, str) and place_of(selection.column, names) is not None:
            return names
        if _has_a_number(names):
            cells = split_cells(take_moment(line)[0], selection.decimal == "comma")
            if not is_a_comment and len(cells) == len(row):
                break
        elif len(row) == 1 and not is_a_comment:
            last_fitting = [line]
        elif 0 <= len(names) - len(row) <= (MARK in row) and re.search(r"\w", line):
            last_fitting = names
    return last_fitting


def _check_the_width(lines: list[str]) -> None:
    """Raise DataError if the rows have too many cells to look at each column."""
    rows = [line for line in lines if line[0] not in f"{COMMENT_MARKS}[{{"][-3:]
    rows = rows[:-1] or rows  # the last may be cut short
    if min((len(split_cells(row)) for row in rows), default=0) > MOST_COLUMNS:
        raise DataError(
            f"its rows have over {MOST_COLUMNS:,} cells; choose one by its number with --column, "
            "or if a row is a series, put each reading on a line of its own"
        )


def table_layout(
    lines: list[str], selection: Selection, tau0: Fraction | None
) -> tuple[Selection, str]:
    """The selection with what the rows show filled in, and the heading of its value column."""
    if selection.column is None:
        _check_the_width(lines)
    selection, table, tags = _parse_table(lines, selection, tau0)
    if table is None:
        return selection, ""
    are_lists = next(line for line in reversed(lines) if line[0] not in COMMENT_MARKS)[0] == "["
    return _with_value_column(table, selection, tags, force=are_lists)


def series_of_a_table(lines: list[str], selection: Selection, tau0: Fraction | None) -> list[str]:
    """The series in a table: its rows' labels, or else each value column's heading or number."""
    _check_the_width(lines)
    _, table, tags = _parse_table(lines, replace(selection, column=selection.column or 1), tau0)
    if table is None:
        return []
    named = zip(table.columns, table.names, strict=False)
    columns = [column for place, column in enumerate(named) if place not in tags]
    for cells in (cells for cells, _ in columns if not _is_numeric(cells)):
        labels = [cell for cell in dict.fromkeys(cells) if cell not in ("", MARK)]
        if len(labels) > 1:
            return labels
    numbered = enumerate(columns, 1)
    return [without_its_unit(name) or str(k) for k, (cells, name) in numbered if _is_numeric(cells)]


def with_numbered_columns(
    lines: list[str], selection: Selection, tau0: Fraction | None
) -> Selection:
    """The selection with a number for each column that it names, for rows with no heading."""
    _, table, tags = _parse_table(lines, selection, tau0)
    if table is None:
        return selection
    numbers: dict[str, Any] = {}
    for key in COLUMN_KEYS:
        name = getattr(selection, key)
        places = _value_places(table, selection, tags)
        counted = list(range(len(table.columns))) if key == "time_column" else places
        if isinstance(name, str) and (place := place_of(name, table.names)) in counted:
            numbers[key] = counted.index(place or 0) + 1
    return replace(selection, **numbers)


def _value_places(table: _Table, selection: Selection, tags: list[int]) -> list[int]:
    """The places of the columns that count as value columns."""
    columns = enumerate(table.columns)
    return [place for place, cells in columns if place not in tags and cells[0] != selection.select]


def _parse_table(
    lines: list[str], selection: Selection, tau0: Fraction | None
) -> tuple[Selection, _Table | None, list[int]]:
    """The selection with its decimal mark and tags settled, the table, and the tags' places."""
    data = [line for line in lines if line[0] not in COMMENT_MARKS and re.search(r"\d", line)]
    # The first rows show whether there are dates, which are slow to look for.
    has_dates = any(take_moment(without_trimmings(row))[1] for row in (*data[:30], *data[-1:]))
    marked = [
        take_moment(without_trimmings(row)) if has_dates else (without_trimmings(row), None)
        for row in data
    ]
    rows = [row for row, _ in marked]
    numeric = [row for row in rows if re.match(rf"[\"'+\-.\N{{MINUS SIGN}}]*[\d{MARK}]", row)]
    free = selection.decimal == "point" and selection.time == "auto" and not selection.column
    are_lists = bool(data) and data[-1][0] == "["
    if free and not are_lists and _has_decimal_commas(numeric):
        selection = replace(selection, decimal="comma")
    if (table := _table(lines, rows, selection)) is None:
        return selection, None, []
    if are_lists and not (selection.column or MARK in table.columns[0] or _starts_with_tags(table)):
        return selection, None, []  # each list is a batch of readings
    selection, tags = _with_time_column(table, selection, tau0)
    if tags and MARK in table.columns[tags[0]]:
        moments = [moment for _, moment in marked if moment]
        selection = replace(selection, date_order=selection.date_order or date_order_of(moments))
    return selection, table, tags


def _starts_with_tags(table: _Table) -> bool:
    return (
        len(table.columns) > 1 and len(table.columns[0]) > 2 and counts_up(list(table.columns[0]))
    )


def _place_of(column: int | str, names: list[str], places: list[int]) -> int | None:
    """The index in a row of a column given by its heading, or by its number among `places`."""
    if isinstance(column, int):
        return places[column - 1] if column <= len(places) else None
    if (place := place_of(column, names)) is None:
        raise DataError(f"no column is headed {column!r}; the headings are {some_of(names)}")
    return place


def _with_time_column(
    table: _Table, selection: Selection, tau0: Fraction | None
) -> tuple[Selection, list[int]]:
    """The selection with its time column settled, and the places of the cells that make the tag."""
    columns, names = table
    marks = [place for place, cells in enumerate(columns) if 2 * cells.count(MARK) > len(cells)]
    if selection.time == "none" or len(columns) == 1:
        if selection.time == "auto":
            _check_no_tags(table, selection)
        ends_with_a_separator = len(names) > len(columns)
        if ends_with_a_separator:
            selection = replace(selection, time="none")
        return selection, []
    if selection.time_column is not None:
        place = _place_of(selection.time_column, names, list(range(len(columns))))
        if place is None or place >= len(columns):
            raise DataError(f"there is no time column {selection.time_column}")
    elif selection.time == "auto":
        place = _tag_place(table, marks, selection, tau0)
    else:
        place = 0
    if place is None:
        _check_no_tags(table, selection)
        return replace(selection, time="none"), []
    if place and selection.time_column is None:
        selection = replace(selection, time_column=place + 1)
    if place in marks:
        return selection, marks
    if selection.time == "auto":
        kind = kind_of_tags(list(columns[place]), names[place], tau0)
        selection = replace(selection, time="seconds" if kind == "none" else kind)
    return selection, [place]


def _tag_place(
    table: _Table, marks: list[int], selection: Selection, tau0: Fraction | None
) -> int | None:
    """The index of the column of time tags, or None if the table has none.

    It is the first column, unless that only counts the rows or is no tag, and another one is.
    """
    columns, names = table
    if 0 in marks:
        return 0
    others = marks or [
        place
        for place, cells in enumerate(columns[1:], 1)
        if _is_numeric(cells)
        and selection.input != "timestamp"
        and (TIME_NAME.fullmatch(names[place]) or _is_unix_time(cells))
    ]
    first, is_headed = columns[0], bool(TIME_NAME.fullmatch(names[0]))
    # Beside one other number, a date is the tag, and the first column the value.
    has_a_value_too = sum(map(_is_numeric, columns)) > (1 if marks else 2)
    could_be_tags = _is_numeric(first) and (is_headed or counts_up(list(first)))
    if others and (not could_be_tags or (marks and not has_a_value_too)):
        return others[0]
    only_counts = _is_an_index(first) and not is_headed and not isinstance(selection.column, int)
    if others and only_counts and has_a_value_too:
        return others[0]
    return None if kind_of_tags(list(first), names[0], tau0) == "none" else 0


def _is_unix_time(cells: tuple[str, ...]) -> bool:
    return 1e9 < (seconds_of(cells[0]) or 0) < 4e9 and len(cells) > 2 and counts_up(list(cells))


def _is_an_index(cells: tuple[str, ...]) -> bool:
    if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
        return False
    return bool(np.mean(np.diff([float(cell) for cell in cells]) == 1) > 0.9)


def _with_value_column(
    table: _Table, selection: Selection, tags: list[int], *, force: bool
) -> tuple[Selection, str]:
    """The selection with its value column settled, and that column's heading."""
    columns, names = table
    places = _value_places(table, selection, tags)
    if selection.correction is not None:
        correction_place = _place_of(selection.correction, names, places)
        unit = None if correction_place is None else unit_in(names[correction_place])[0]
        selection = replace(selection, correction_unit=selection.correction_unit or unit)
    else:
        correction_place = None
    status_place = None if selection.status is None else _place_of(selection.status, names, places)
    if selection.column is None and (len(places) > 1 or force):
        others = [place for place in places if place not in (correction_place, status_place)]
        numbers = [place for place in others if _is_numeric(columns[place])]
        if len(numbers) > 1 and tags and tags[0] and _is_an_index(columns[numbers[0]]):
            del numbers[0]
        texts = [set(columns[place]) for place in others if not _is_numeric(columns[place])]
        _check_one_series({places.index(at) + 1: names[at] for at in numbers}, texts)
        selection = replace(selection, column=places.index(numbers[0]) + 1 if numbers else None)
    place = _place_of(selection.column or 1, names, places)
    return selection, "" if place is None else names[place]


def _check_no_tags(table: _Table, selection: Selection) -> None:
    """Raise DataError if a table that is read as untagged seems to have time tags.

    Time tags that cannot be used must not be ignored, or analysed, in silence.
    """
    for cells, name in zip(*table, strict=False):
        headed = TIME_NAME.fullmatch(name) and selection.input != "timestamp"
        if headed and len(table.columns) == 1 and selection.column is None:
            raise DataError(f"only {quoted(name)} has numbers; give --column 1 if those are meant")
        if len(table.columns) > 1 and (headed or _LIKE_A_DATE.fullmatch(cells[0])):
            raise DataError(
                f"{quoted(cells[0])} looks like a time tag, but cannot be read as one; write it as "
                "in 2026-03-14 10:15:00, or give --time none to read the rows as evenly spaced"
            )


def _check_one_series(numbers: dict[int, str], texts: list[set[str]]) -> None:
    """Raise DataError if the table has several value columns, or rows with several labels."""
    if len(numbers) > 1:
        listed = some_of([f"{column} {name}".strip() for column, name in numbers.items()])
        raise DataError(f"there are {len(numbers)} value columns ({listed}); choose with --column")
    for labels in (cells - {"", MARK} for cells in texts):
        if len(labels) > 1 and any(MARK in label for label in labels):
            raise DataError("its dates end in something unknown; write a zone as in +02:00")
        if len(labels) > 1:
            raise DataError(
                f"rows are labelled {', '.join(map(quoted, sorted(labels)[:4]))}; choose with "
                "--select, or give --column if they are all one series"
            )
