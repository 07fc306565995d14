"""What the start of a file shows: its format, its header, its columns and its sample interval."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import cast

import numpy as np

from stabvard.errors import OptionError
from stabvard.formats.decoder import MAX_LINE_LENGTH, Decoder
from stabvard.formats.events import GAP, Break, Reading, Rejected
from stabvard.formats.files.stable32 import EXPORT_MARK
from stabvard.formats.generic.json_layout import json_layout
from stabvard.formats.generic.table_layout import table_layout
from stabvard.formats.generic.tag_columns import order_of_days
from stabvard.formats.parser import DateOrder, Header, Selection
from stabvard.formats.registry import FORMATS, make_parser
from stabvard.formats.text.dates import take_moment
from stabvard.formats.text.encoding import as_bytes
from stabvard.formats.text.numbers import number
from stabvard.formats.text.rows import COMMENT_MARKS, has_a_plain_unit, split_cells, unit_in
from stabvard.formats.text.tag_intervals import CLOCK_ERROR, guessed_interval

_LINES = 1000  # that are looked at; more are surer and slower. A round number
_COMMENTS = 100  # that are looked at, from each end of a longer run of them. A round number
_PIECE = 16384  # characters
_SELDOM = 3600  # seconds; such a record is short, and its spacing may change over the years
_ENOUGH_TAGS = 24  # readings of one series, to judge its interval by. A round number
_PULSE_ERROR = 2e-3  # timestamps are the measurement, and must not be rounded away with its error


@dataclass(frozen=True)
class Sniffed:
    """What `sniff` has learned from the start of a file."""

    selection: Selection
    header: Header
    tau0: Fraction | None = None
    """The interval that the time tags show. For timestamp input it is in the readings' unit."""
    first_reading: int = 0
    """The line of the first reading, or 0 if there is none. Those before are title and headings."""
    exported: bool = False
    """Whether `stabvard export` wrote the file."""
    first_tag: float | None = None
    labels: tuple[str, ...] = ()
    wants_more: bool = False
    """Whether too few readings were seen to be sure, so that more of the file should be read."""
    has_fields: bool = False
    """Whether the lines name their fields, as JSON does. A plain table passes over `field`."""
    unsettled_date: str | None = None
    """Its only date so far, if the order of day, month and year is in doubt."""
    before_lock: tuple[Reading, ...] = ()
    """If it begins with unlocked readings: those, and the first that is locked."""

    def slots_before_lock(self, tau0: Fraction) -> int:
        if not self.before_lock:
            return 0
        first, locked = self.before_lock[0].time, self.before_lock[-1].time
        if first is None or locked is None:
            return len(self.before_lock) - 1
        return max(round((locked - first) / tau0), 0)


def first_lines(head: str) -> list[str]:
    """The first lines of a file that are not blank or too long, stripped of padding."""
    lines: list[str] = []
    comments = 0
    for match in re.finditer(r"[^\r\n]+", head):
        line = match[0].strip(" \ufeff\0\x1a")
        if not line or line.isspace() or len(line) > MAX_LINE_LENGTH:
            continue
        comments = comments + 1 if line[0] in COMMENT_MARKS else 0
        if comments > 2 * _COMMENTS:
            del lines[-_COMMENTS]
        lines.append(line)
        if len(lines) == _LINES:
            break
    return lines


def _recognised(lines: list[str]) -> str:
    """The name of the format that these lines are in; `columns` if no other claims them."""
    for name, kind in FORMATS.items():
        if lines and kind.recognises_the_start(lines):
            return name
    votes = {name: sum(map(kind.recognises, lines)) for name, kind in FORMATS.items()}
    if votes["stable32"] or any(re.match(r"Tau: +\d", line) for line in lines[:20]):
        return "stable32"
    best = max(votes, key=votes.__getitem__)
    if not votes[best]:
        return "columns"
    tabular = sum(number(split_cells(line)[-1]) not in (None, GAP) for line in lines)
    return best if best in ("linuxptp", "ticc") or votes[best] > tabular / 2 else "columns"


def with_its_format(head: str, selection: Selection) -> Selection:
    """The selection with the format that the file's start shows.

    A table that has a format of its own is read as `columns` if the selection has options that only
    `columns` obeys.
    """
    name = "regex" if selection.pattern else _recognised(first_lines(head))
    recognised, kind = replace(selection, format=name), FORMATS[name]
    if kind.is_a_table:
        try:
            make_parser(recognised)
        except OptionError:
            return replace(selection, format="columns")
        if kind.unit and selection.unit not in (None, kind.unit):
            return replace(selection, format="columns")
    return recognised


def sniff(head: str, selection: Selection, *, find_format: bool, tau0: Fraction | None) -> Sniffed:
    """Work out how to read a file from its start.

    `head` is whole lines. What `selection` already says is kept.
    """
    lines, heading = first_lines(head), ""
    exported = bool(lines) and lines[0].startswith(EXPORT_MARK)
    if exported:
        selection = Selection("stable32", selection.input if find_format else None)
    elif find_format:
        selection = with_its_format(head, selection)
    if selection.format == "columns":
        selection, heading = table_layout(lines, selection, tau0)
    elif selection.format == "json":
        selection, heading = json_layout(lines, selection, tau0)
    decoder = Decoder(selection)
    parser = decoder.parser
    first_reading, count, runs = _first_readings(head, decoder)
    calendar = parser.memory.calendar
    date = calendar.date if calendar.is_in_doubt else None
    order = order_of_days([date, *_next_dates(head, date)]) if date else None
    if calendar.shift and not date and "date_order" in parser.used:  # it began with a wrong guess
        order = cast(DateOrder, calendar.orders[0])
    if order and selection.date_order is None and "date_order" in parser.options:
        return sniff(head, replace(selection, date_order=order), find_format=False, tau0=tau0)
    tags = max(runs, key=len)
    input = selection.input or parser.header.input or parser.default_input
    tolerance = _PULSE_ERROR if input == "timestamp" else CLOCK_ERROR
    interval = guessed_interval(np.array(tags), tolerance) if len(tags) > 1 else None
    header, (unit, unknown) = parser.header, unit_in(heading)
    if header.unit in (None, unit) and (unit or unknown):
        is_plain = has_a_plain_unit(heading) and selection.format != "json"
        header = replace(header, unit=unit, unknown_unit=unknown, unit_is_plain=is_plain)
    return Sniffed(
        selection,
        header,
        interval,
        first_reading,
        exported,
        first_tag=next((run[0] for run in runs if run), None),
        labels=tuple(parser.labels),
        wants_more=bool(date) or (count < _ENOUGH_TAGS and bool(parser.labels)),
        unsettled_date=date,
        has_fields="field" in parser.used,
        before_lock=_before_lock(head, selection) if parser.tells_of_lock(selection) else (),
    )


def _next_dates(head: str, date: str) -> list[str]:
    """The date on the rows after the last that has this one, if there are any."""
    for line in head[head.rfind(date) :].splitlines()[1:_ENOUGH_TAGS]:
        moment = take_moment(line)[1]
        if moment and moment.date and line[0] not in COMMENT_MARKS:
            return [moment.date]
    return []


def _before_lock(head: str, selection: Selection) -> tuple[Reading, ...]:
    decoder, readings = Decoder(selection), []
    for line in head.splitlines(keepends=True):
        for event in decoder.feed(as_bytes(line)):
            if isinstance(event, Reading):
                readings.append(event)
                if event.is_locked:
                    return tuple(readings) if len(readings) > 1 else ()
    return ()


def _first_readings(head: str, decoder: Decoder) -> tuple[int, int, list[list[float]]]:
    """The line of the first reading, the number of readings, and their tags from break to break."""
    parser, first_reading, title_ends, count = decoder.parser, 0, 0, 0
    runs: list[list[float]] = [[]]
    for start in range(0, len(head), _PIECE):
        for event in decoder.feed(as_bytes(head[start : start + _PIECE])):
            if isinstance(event, Reading):
                first_reading, count = first_reading or title_ends + 1, count + 1
                input = parser.selection.input or parser.header.input or parser.default_input
                tag = float(event.value) if input == "timestamp" else event.time
                if tag is not None and abs(tag) < 1e30:
                    runs[-1].append(tag)
            elif isinstance(event, Break):
                runs.append([])
            elif isinstance(event, Rejected) and event.reason == "unreadable" and parser.tabular:
                title_ends = event.line or title_ends
        tags = runs[-1]
        is_seldom = len(tags) > 1 and _SELDOM <= (tags[-1] - tags[0]) / len(tags) < 1e7
        if count >= _LINES and not is_seldom:
            break
    return first_reading, count, runs
