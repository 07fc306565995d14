"""How a table is laid out: its decimal mark, its headings, and which columns are what."""

import re
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np

from stabvard.errors import DataError
from stabvard.formats.cells import number, seconds_of
from stabvard.formats.columns import COMMENT_MARKS, split_cells
from stabvard.formats.events import GAP, quoted
from stabvard.formats.intervals import round_interval, typical_step
from stabvard.formats.parser import Selection, TimeColumn
from stabvard.units import FREQUENCY_UNITS, SECONDS_PER_DAY, TIME_UNITS

_MJD_RANGE = 30_000, 100_000
_TIME_NAME = re.compile(
    r"(t|(unix.?|date.?)?time.?(stamp|tag)?|unix|epoch|elapsed|seconds|utc|date|mjd)"
    r"([ _(\[/]+(m?s|utc)\W*)?",
    re.I,
)
_DATE = re.compile(r"\d+[-/.: ](\d+|[A-Za-z]{3,9})[-/.: ]\d.*|[A-Za-z]{3,9} \d+,? \d.*")
_UNIT_SUFFIX = re.compile(r"(?:[(\[_/] *|\bin )([^\W\d_]+)[)\]]?$")


def _has_decimal_commas(rows: list[str]) -> bool:
    """Whether commas are decimal marks in rows that have no semicolon or tab to say so."""
    plain = [row for row in rows if "," in row and not re.search(r'[;\t"]', row)]
    if not plain or any(re.search(r"\.|, |,[-+,]|,$", row) for row in plain):
        return False
    if any(len(row.split()) > 1 for row in plain):
        return True
    if any(row.count(",") > 1 for row in plain):
        return False
    if any(re.search(r",0\d", row) for row in plain):
        return True
    if len(plain) > 2 and _counts_up([row.partition(",")[0] for row in plain]):
        return False
    raise DataError(
        f"{quoted(plain[0])} may be one number with a decimal comma, or two columns; "
        "give --decimal comma, or --time none and --column"
    )


def _counts_up(cells: list[str]) -> bool:
    tags = np.array([tag for cell in cells if (tag := seconds_of(cell)) is not None])
    if len(tags) < max(2, len(cells) / 2):
        return False
    steps = np.diff(tags)
    step = typical_step(tags)[0]
    even = np.mean(np.abs(np.diff(np.sort(tags)) - step) < step / 2) if step > 0 else 0
    # A phase that ramps also counts up, but in far smaller steps than any clock is read in.
    return bool(np.mean(steps >= 0) > 0.6 and step > 1e-6 and (even > 0.4 or tags[0] > 1e9))


def _time_column(cells: list[str], name: str, tau0: Fraction | None) -> TimeColumn:
    values = np.array(
        [float(text) for c in cells if (text := number(c)) not in (None, GAP) and text]
    )
    if len(values) < len(cells) / 2:
        return "seconds" if any(seconds_of(cell) is not None for cell in cells) else "none"
    step = typical_step(values)[0] if len(values) > 1 else 0.0
    if "mjd" in name.lower():
        return "mjd"
    could_be_mjd = _MJD_RANGE[0] < np.median(values) < _MJD_RANGE[1] and step > 0
    if not _TIME_NAME.fullmatch(name) and not _counts_up(cells) and len(cells) > 1:
        rising = could_be_mjd and np.mean(np.diff(values) >= 0) > 0.9 and step < 1e-6
        return "mjd" if rising else "none"
    if could_be_mjd:
        if tau0 is not None:
            return "mjd" if step * SECONDS_PER_DAY**0.5 < tau0 else "seconds"
        if step < 0.9:
            exact = round_interval(step, 0)
            return "seconds" if exact and (1000 * exact).denominator == 1 else "mjd"
        if values[0] > 45_000:
            raise DataError(
                f"the time tag {cells[0]} may be MJD or seconds; give --time mjd or --time seconds"
            )
    counted = step == 1 and values[0] in (0, 1) and not _TIME_NAME.fullmatch(name)
    return "index" if counted and tau0 not in (None, 1) else "seconds"


def table_layout(
    lines: list[str], selection: Selection, tau0: Fraction | None
) -> tuple[Selection, str | None]:
    """The selection with what the rows show filled in, and the unit that the heading gives."""
    rows = [line for line in lines if line[0] not in COMMENT_MARKS and re.search(r"\d", line)]
    numeric = [row for row in rows if re.match(r"[\"'+\-.\N{MINUS SIGN}]*\d", row)]
    free = selection.decimal == "point" and selection.time == "auto" and not selection.column
    if free and _has_decimal_commas(numeric):
        selection = replace(selection, decimal="comma")
    comma = selection.decimal == "comma"
    table = [split_cells(row, comma) for row in rows]
    if selection.select is not None:
        table = [
            [c for c in row if c != selection.select] for row in table if selection.select in row
        ]
    table = [row for row in table if any(number(cell) not in (None, GAP) for cell in row)]
    if not table:
        return selection, None
    width = Counter(map(len, table)).most_common(1)[0][0]
    columns = list(zip(*(row for row in table if len(row) == width), strict=True))
    while len(columns) > 1 and not any(columns[-1]):
        columns.pop()
    names = _heading(lines, width, comma, selection.column) or [""] * width
    if selection.time == "auto":
        dated = width > 1 and len(columns) > 1
        time = _time_column(list(columns[0]), names[0], tau0) if dated else "none"
        if time == "none":
            _check_no_tags(columns, names, selection)
        selection = replace(selection, time=time if width > 1 else "auto")
    skipped = width > 1 and selection.time != "none"
    values = list(enumerate(columns[skipped:], 1))
    numbers = [n for n, cells in values if np.mean([number(c) is not None for c in cells]) > 0.5]
    if selection.column is None and width > 1 + skipped:
        _check_one_series(numbers, [set(c) for n, c in values if n not in numbers], names[skipped:])
        selection = replace(selection, column=numbers[0] if numbers else None)
    column = selection.column or 1
    if isinstance(column, str) and column.casefold() not in map(str.casefold, names):
        raise DataError(f"no column is headed {column!r}; the headings are {names}")
    name = column if isinstance(column, str) else "".join(names[column - 1 + skipped :][:1])
    unit = _UNIT_SUFFIX.search(name)
    known = unit[1] if unit and unit[1] in TIME_UNITS | FREQUENCY_UNITS else None
    return selection, known


def _check_no_tags(columns: list[tuple[str, ...]], names: list[str], selection: Selection) -> None:
    """Time tags that cannot be used must not be ignored, or analysed, in silence."""
    for cells, name in zip(columns, names, strict=False):
        headed = _TIME_NAME.fullmatch(name) and selection.input != "timestamp"
        if headed and len(columns) == 1 and selection.column is None:
            raise DataError(f"only {quoted(name)} has numbers; give --column 1 if those are meant")
        if len(columns) > 1 and (headed or _DATE.fullmatch(cells[0])):
            raise DataError(
                f"{quoted(cells[0])} looks like a time tag, but tags must be the first column, in "
                "seconds, MJD or ISO 8601; give --time none to read the rows as evenly spaced"
            )


def _check_one_series(numbers: list[int], texts: list[set[str]], names: list[str]) -> None:
    if len(numbers) > 1:
        listed = ", ".join(f"{n} {names[n - 1]}".strip() for n in numbers)
        raise DataError(f"there are {len(numbers)} value columns ({listed}); choose with --column")
    for labels in texts:
        if len(labels) > 1:
            raise DataError(
                f"rows are labelled {', '.join(map(quoted, sorted(labels)[:4]))}; choose with "
                "--select, or give --column if they are all one series"
            )


def _heading(
    lines: list[str], width: int, comma: bool, column: int | str | None
) -> list[str] | None:
    """The row of words before the data that names `column`, or else the last that is as wide."""
    found = None
    for line in lines:
        text = line.lstrip(COMMENT_MARKS).strip() or "-"
        cells = split_cells(text, comma)
        if any(number(cell) not in (None, GAP) for cell in cells):
            if line[0] not in COMMENT_MARKS and len(cells) == width:
                break
        elif len(cells) == width and any(re.search(r"\w", cell) for cell in cells):
            found = cells
            if str(column).casefold() in map(str.casefold, cells):
                break
        elif width == 1 and line[0] not in COMMENT_MARKS:
            found = [text]
    return found
