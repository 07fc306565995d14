"""The quick path, for rows that differ from the ones before only in their numbers.

It knows no format. It is shown lines that the parser has just read, finds where their readings
stand, and reads the following lines of that shape all at once.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stabvard.formats.events import Reading, Run
from stabvard.formats.parser import Parser, RowSyntax
from stabvard.formats.text.dates import Moment, find_clock, take_moment
from stabvard.formats.text.numbers import seconds_of, seconds_of_many
from stabvard.series.arrays import Floats

_NUMBER = r"(?<![\w.])[-+]?+(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_CLOCK = r"(?P<clock>[0-9]{1,2}:[0-5][0-9]:[0-5][0-9])"
_LONGEST_ROW = 400  # characters; a longer one's expression is slow to compile. A round number
END = "\0"
"""Follows the last line end of the text that is searched."""


class _Field(NamedTuple):
    """A part of a line that changes from row to row, and the expression for it."""

    start: int
    stop: int
    pattern: str


class RowShape(NamedTuple):
    """A regular expression for the rows of one series, and what else is needed to read them."""

    pattern: str
    modulus: int | None
    has_decimal_commas: bool
    day: Moment | None = None
    """For dated rows: their date and zone, and the second at which their clock reads 0."""
    hours_on_the_clock: int = 24
    value_alone: str | None = None
    """The expression for the value, if the rows have no more than that."""


def _numbers_in(text: str, *, decimal_commas: bool = False) -> list[re.Match[str]]:
    return list(re.finditer(_NUMBER, text.replace(",", ".") if decimal_commas else text, re.ASCII))


def _literal(text: str, *, has_tabs: bool) -> str:
    """An expression for the text between fields. The spaces that align columns may vary."""
    pattern = re.sub(r"(?:\\ )+", " +", re.escape(text))
    return pattern if has_tabs else re.sub(r"([,;])( \+)?", r"\1 *", pattern)


def _pattern(line: str, fields: Sequence[_Field]) -> str:
    pieces, done, has_tabs = list[str](), 0, "\t" in line
    for start, stop, pattern in sorted(fields):
        pieces += _literal(line[done:start], has_tabs=has_tabs), pattern
        done = stop
    return "".join([" *", *pieces, _literal(line[done:], has_tabs=has_tabs), " *"])


def _other_fields(
    line: str, numbers: Sequence[re.Match[str]], pattern: str, parser: Parser
) -> list[_Field]:
    """The numbers that may change and mean nothing. One in the name of a series is none of them."""
    names = " ".join([parser.selection.select or "", *parser.labels])
    in_names = {number[0] for number in _numbers_in(names)}
    # Each is an atomic group, or a row that fails at its end would be tried in endless ways.
    return [
        _Field(*number.span(), rf"(?>(?:{pattern})(?![\w.]))")
        for number in numbers
        if number[0] not in in_names and re.compile(pattern).fullmatch(line, *number.span())
    ]


def pattern_of_another_series(line: str, syntax: RowSyntax, parser: Parser) -> str:
    """An expression for lines like this one, which the parser has passed over."""
    any_number = "|".join(syntax)
    return _pattern(line, _other_fields(line, _numbers_in(line), any_number, parser))


def shape_of(line: str, reading: Reading, syntax: RowSyntax, parser: Parser) -> RowShape | None:
    """The shape of a line that has just given this reading. None if its place is not clear."""
    is_plain = reading == Reading(reading.value, reading.time, reading.modulus, turn=reading.turn)
    takes_turns = reading.turn is not None and parser.selection.input != "timestamp"
    if len(line) > _LONGEST_ROW or takes_turns or not is_plain:
        return None
    has_commas = reading.value not in line and reading.value in line.replace(",", ".")
    if has_commas:
        syntax = RowSyntax(*(pattern.replace(".", ",") for pattern in syntax))
    shape, fields = RowShape("", reading.modulus, has_commas), list[_Field]()
    numbers = _numbers_in(line, decimal_commas=has_commas)
    if reading.time is not None:
        unit = parser.selection.time
        tags = [number for number in numbers if seconds_of(number[0], unit) == reading.time]
        if parser.memory.calendar.newest == (reading.time, float(reading.value)):
            shape, fields = _with_its_date(shape, line)
        elif len(tags) == 1:
            fields = [_Field(*tags[0].span(), f"(?P<tag>{syntax.tag})")]
        if not fields:
            return None
    numbers = [
        number
        for number in numbers
        if not any(start < number.end() and number.start() < stop for start, stop, _ in fields)
    ]
    values = [number for number in numbers if number[0] == reading.value]
    if len(values) != 1:
        return None
    numbers.remove(values[0])
    fields.append(_Field(*values[0].span(), f"(?P<value>{syntax.value})"))
    fields += _other_fields(line, numbers, syntax.other, parser)
    alone = syntax.value if line == values[0][0] else None
    return shape._replace(pattern=_pattern(line, fields), value_alone=alone)


def _with_its_date(shape: RowShape, line: str) -> tuple[RowShape, list[_Field]]:
    """The shape of a dated line, and its fields for the date and the time; none if they are odd."""
    moment, clock = take_moment(line)[1], find_clock(line)
    if moment is None or clock is None or clock["second"] is None:
        return shape, []
    pattern, stop = _CLOCK, clock.end("second")
    if fraction := clock["fraction"]:
        digits = "[0-9]{3}" if fraction[0] == ":" else "[0-9]{1,18}"
        pattern += f"{re.escape(fraction[0])}(?P<fraction>{digits})"
        stop = clock.end("fraction")
    fields = [_Field(clock.start(), clock.end(), pattern + re.escape(line[stop : clock.end()]))]
    if moment.date:
        start = line.find(moment.date)
        stop = start + len(moment.date)
        if start < 0 or (start < clock.end() and clock.start() < stop):
            return shape, []
        fields.append(_Field(start, stop, re.escape(moment.date)))
    is_afternoon = (clock["half"] or "").lower() == "p"
    day = moment._replace(second=12 * 3600 * is_afternoon)
    return shape._replace(day=day, hours_on_the_clock=12 if clock["half"] else 24), fields


def leading_run(
    text: str, start: int, shape: RowShape, others: Sequence[str], parser: Parser
) -> tuple[Run | None, int, int]:
    """The readings of the regular rows from `start` on, their number of lines, and their end.

    `others` are expressions for the lines of other series, which may stand between them.
    """
    # The last choice takes all that is left, which ends the search.
    pattern = re.compile(rf"(?:{'|'.join([shape.pattern, *others])})\n|(?s:.+)")
    rows: list[Any] = _bare_values(text, start, shape) if not others else []
    rows = rows or pattern.findall(text, start)[:-1]
    place = pattern.groupindex["value"] - 1
    if pattern.groups == 1:
        columns = [list(filter(None, rows)) if others else rows]
    else:
        ours = [row for row in rows if row[place]] if others else rows
        columns = list(map(list, zip(*ours, strict=True)))
    if not columns or not columns[0]:
        return None, 0, start
    try:
        cells = {name: columns[group - 1] for name, group in pattern.groupindex.items()}
        run = _run_of(cells, shape, parser)
    except ValueError:  # a cell only looked like a number
        run = None
    if not run:
        return None, 0, start
    return parser.unmarked(run), len(rows), _after_lines(text, start, len(rows))


def _after_lines(text: str, start: int, count: int) -> int:
    """The place in `text` that is `count` lines after `start`."""
    skipped = re.compile(rf"(?:.*+\n){{{count}}}+").match(text, start)
    assert skipped is not None
    return skipped.end()


def _bare_values(text: str, start: int, shape: RowShape) -> list[str]:
    """The leading rows, if each is a value and nothing else. A split is quicker than a search."""
    if shape.value_alone is None:
        return []
    found = re.compile(rf"(?:{shape.value_alone}\n)*+").match(text, start)
    return found[0].split() if found else []


def _floats(cells: Sequence[str]) -> Floats:
    return np.fromiter(map(float, cells), float, len(cells))


def _run_of(cells: dict[str, list[str]], shape: RowShape, parser: Parser) -> Run | None:
    """The readings in these columns. None if their time tags need more care."""
    if shape.has_decimal_commas:
        cells = {name: " ".join(each).replace(",", ".").split() for name, each in cells.items()}
    texts, selection, memory = cells["value"], parser.selection, parser.memory
    values, times = _floats(texts), None
    if "tag" in cells:
        if (times := seconds_of_many(_floats(cells["tag"]), selection.time)) is None:
            return None
    elif shape.day is not None:
        seconds = shape.day.second + _seconds_on_the_clock(cells, shape.hours_on_the_clock)
        if "fraction" in cells:
            seconds += _floats(f".{' .'.join(cells['fraction'])}".split())
        moved = memory.calendar.read_many(shape.day, seconds, values, selection.timezone)
        if moved is None:
            return None
        memory.calendar, times = moved
    return Run(texts, values, times, shape.modulus)


def _seconds_on_the_clock(cells: dict[str, list[str]], hours_on_the_clock: int) -> Floats:
    clocks = "".join(cells["clock"])
    if len(clocks) != len("hh:mm:ss") * len(cells["clock"]):
        clocks = "".join(clock.zfill(len("hh:mm:ss")) for clock in cells["clock"])
    digits = np.frombuffer(clocks.encode(), np.uint8).reshape(len(cells["clock"]), -1) - ord("0")
    hours, minutes, seconds = (10.0 * digits[:, at] + digits[:, at + 1] for at in (0, 3, 6))
    hours = hours % 12 if hours_on_the_clock == 12 else hours
    return np.asarray(3600 * hours + 60 * minutes + seconds)
