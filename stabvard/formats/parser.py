"""What every format's parser has in common."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, Literal, NamedTuple, get_args

from stabvard.errors import OptionError
from stabvard.formats.events import GAP, Event, Reading, Rejected, Run, quoted
from stabvard.formats.text.calendar import Calendar
from stabvard.formats.text.dates import Moment, moment_of
from stabvard.formats.text.numbers import from_hexadecimal, number, seconds_of
from stabvard.saved import checked, snapshot
from stabvard.units import RATIO_UNITS, TIME_UNITS

Input = Literal["phase", "frequency", "period", "timestamp", "environment"]
TimeColumn = Literal["auto", "seconds", "ms", "us", "ns", "min", "h", "d", "mjd", "index", "none"]
DateOrder = Literal["dmy", "mdy", "ymd"]
MAX_LABELS = 512
_SHOWN_LABELS = 16
_MOST_COUNTED_SERIES = 3  # enough for a majority
COLUMN_KEYS = ("column", "time_column", "correction", "status")
CORRECTION_UNITS = TIME_UNITS | RATIO_UNITS
_VALUE_COLUMNS = "value columns count from 1, time tags not counted"


@dataclass(frozen=True)
class Selection:
    """Which numbers of a stream belong to a channel, and how they are written."""

    format: str = "columns"
    input: Input | None = None
    unit: str | None = None
    select: str | None = None
    column: int | str | None = None
    time: TimeColumn = "auto"
    decimal: Literal["point", "comma"] = "point"
    pattern: str | None = None
    field: str | None = None
    time_field: str | None = None
    free_running: bool = False
    time_column: int | str | None = None
    timezone: str | None = None
    date_order: DateOrder | None = None
    correction: int | str | None = None
    correction_unit: str | None = None
    status: int | str | None = None
    """The column or the field that says whether the clock is locked."""
    locked: tuple[str, ...] = ()
    """What the status reads while the clock is locked."""


def column_of(text: str, key: str = "column") -> int | str:
    if not text.removeprefix("-").isdecimal():
        return text
    if not 1 <= float(text) <= 100_000:
        what = "columns count from 1" if key == "time_column" else _VALUE_COLUMNS
        raise OptionError(key, what)
    return int(text)


def _is_the_same(status: str, other: str) -> bool:
    """Whether two statuses are one word in any case, or one number however it is written."""
    first, second = number(from_hexadecimal(status)), number(from_hexadecimal(other))
    if first not in (None, GAP) and second is not None:
        return float(first or 0) == float(second)
    return status.casefold() == other.casefold()


def as_unlocked(events: Sequence[Event], why: str) -> Sequence[Event]:
    """The events of a line, which says that the clock is not locked."""
    if not any(type(event) is Reading for event in events):
        return events
    marked = (e._replace(is_locked=False) if type(e) is Reading else e for e in events)
    return *marked, Rejected("unlocked", why)


@dataclass
class Header:
    """What a stream has said about itself."""

    input: Input | None = None
    tau0: Fraction | None = None
    unit: str | None = None
    unknown_unit: str | None = None
    """What a heading has in the place of a unit, if it is none that we know."""
    unit_is_plain: bool = True
    """Whether the unit is written as `(ns)` is, so that no `scale` can be meant for it."""
    nominal: str | None = None
    first_slot: int = 0
    start: float | None = None
    """The Unix time of the first slot."""
    drop_outliers: float | None = None


@dataclass
class Memory:
    """All that a parser carries from line to line, so that a restart can carry it too.

    A format that remembers more extends this, with fields of immutable types.
    """

    followed: str | None = None
    """Of several interleaved series, the first that `select` let through."""
    has_begun: bool = False
    """Whether it has been given a line, and so has no need of the stream's heading."""
    calendar: Calendar = Calendar()  # noqa: RUF009
    unit: str | None = None
    """The first line's unit, where each line names one and all must agree."""
    turn: int | None = None
    """How many rounds of lines the other series have had, where untagged ones take turns."""
    other_lines: tuple[tuple[str, int], ...] = ()
    """How many lines each of those has had since this channel's last."""


class RowSyntax(NamedTuple):
    """Regular expressions for the numbers in a format's rows. They have no groups."""

    value: str
    tag: str
    other: str
    """The expression for the numbers that do not bear on the reading."""


@dataclass(frozen=True)
class ParserState:
    reads: str | None
    """The selection that the memory belongs to, if that is known."""
    memory: Any


class Parser:
    """Turns lines, stripped and not empty, into events."""

    default_input: ClassVar[Input | None] = None
    inputs: ClassVar[tuple[Input, ...]] = get_args(Input)
    unit: ClassVar[str | None] = None
    """Set where the format fixes it; "" where each line says its own."""
    options: ClassVar[tuple[str, ...]] = ()
    """The fields of `Selection` that the format obeys."""
    tabular: ClassVar[bool] = False
    default_tau0: ClassVar[Fraction | None] = None
    has_exact_tags: ClassVar[bool] = False
    """Whether its tags are true times that may leave the grid."""
    is_a_table: ClassVar[bool] = False
    """Whether `columns` could read it too, and so should for one who gives a table's options."""
    passes_over_lines: ClassVar[bool] = False
    """Whether it is usual for most of its lines to give no reading."""
    is_a_servos_offset: ClassVar[bool] = False
    """Whether its phase is what a servo holds near zero."""
    is_a_difference: ClassVar[bool] = False
    """Whether its readings in Hz have had the nominal frequency taken off."""
    has_the_other_sign: ClassVar[bool] = False
    """Whether its phase is the reference less the local clock."""
    is_binary: ClassVar[bool] = False
    """Whether `frames` cuts the stream, in the place of line ends."""
    has_regular_rows: ClassVar[bool] = False
    """Whether `row_syntax` ever gives one."""
    remembers: ClassVar[type[Memory]] = Memory

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.header = Header()
        self.labels: dict[str, None] = {}
        self.used: set[str] = set()
        """The options that had something to act on, of those that might have had nothing."""
        self.memory = self.remembers()
        self.is_tagged = False
        """Whether its newest reading had a time tag."""
        self.unselected_lines = 0
        """How many lines `select` has kept out."""
        self._lines_of_others = 0
        """How many lines other series have had since the one that it follows."""
        self._reads = " ".join(
            f"{key}={value}"
            for key, value in vars(selection).items()
            if value != getattr(Selection, key)
        )

    def state(self) -> ParserState:
        return ParserState(self._reads, snapshot(self.memory))

    def resume(self, loaded: object) -> bool:
        """Take up a saved state.

        False if it is another selection's, and says nothing of this one.
        """
        state = checked(ParserState, loaded)
        fits = state.reads == self._reads or (state.reads is None and not self.selection.select)
        if fits:
            self.memory = checked(self.remembers, state.memory)
        return fits

    @classmethod
    def recognises(cls, line: str) -> bool:
        """Whether this line could come from no other format."""
        return False

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        """Whether a file that begins with these lines can only be of this format."""
        return False

    @classmethod
    def tells_of_lock(cls, selection: Selection) -> bool:
        """Whether its lines say if the clock is locked."""
        return bool(selection.locked)

    @classmethod
    def tells_of_the_next_pulse(cls, selection: Selection) -> bool:
        """Whether each reading comes during the interval before the time in its tag."""
        return False

    def frames(self, data: bytes) -> list[str]:
        """For a binary format: a line for each message that these bytes complete."""
        raise NotImplementedError

    def needle(self) -> re.Pattern[str] | None:
        """Text without which a line is of no interest just now, to pass over it quickly."""
        return None

    def line(self, text: str) -> Sequence[Event]:
        raise NotImplementedError

    def document(self, text: str) -> Sequence[Event] | None:
        """A message that is one document rather than lines, if the format has such."""
        return None

    def row_syntax(self) -> RowSyntax | None:
        """The numbers of regular rows, if lines that differ only in those are read alike just now.

        Such rows are not given to `line`, so it must have no need to see them.
        """
        return None

    def unmarked(self, run: Run) -> Run:
        """The readings of regular rows, with any values that are marks made into what they mean."""
        return run

    def finish(self) -> Sequence[Event]:
        return ()

    def silence_hint(self) -> str | None:
        """The likely cause when lines come but readings do not."""
        if (followed := self.memory.followed) is not None:
            others_go_on = self._lines_of_others > 2 * len(self.labels)
            stopped = f"the series {quoted(followed)} has stopped, while others go on"
            return stopped if others_go_on else None
        if self.selection.select is not None and self.labels:
            return f"select is {self.selection.select!r}, and the lines are {self.shown_labels()}"
        return None

    def shown_labels(self) -> str:
        more = len(self.labels) - _SHOWN_LABELS
        shown = "; ".join(quoted(label)[1:-1] for label in list(self.labels)[:_SHOWN_LABELS])
        return f"{shown} and {more} more" if more > 0 else shown

    def timed(self, value: str, tag: str) -> Sequence[Event] | None:
        """The reading, if `tag` is a number or a date."""
        if (time := seconds_of(tag, self.selection.time)) is not None:
            return (Reading(value, time),)
        return None if (moment := moment_of(tag)) is None else self.dated(value, moment)

    def dated(self, value: str, moment: Moment) -> Sequence[Event]:
        selection, memory = self.selection, self.memory
        if moment.date is not None:
            if moment.utc_offset is None:
                self.used.add("timezone")
            if not moment.date[:4].isdigit():
                self.used.add("date_order")
        memory.calendar, events = memory.calendar.read(
            moment, value, selection.timezone, selection.date_order
        )
        return events

    def corrected(
        self, events: Sequence[Event], cell: str | None, unit: str | None
    ) -> Sequence[Event]:
        """The events with the correction in `cell`.

        Where there is none, the reading will be a gap.
        """
        name = self.selection.correction_unit or unit or self.selection.unit or "s"
        size = float((cell is not None and number(cell)) or GAP) * float(
            CORRECTION_UNITS.get(name, 1)
        )
        return [e._replace(correction=size) if type(e) is Reading else e for e in events]

    def with_status(self, events: Sequence[Event], status: str | None) -> Sequence[Event]:
        """The events of a line that has this status. With none, the reading will be a gap."""
        if not status:
            gaps = (e._replace(value=GAP) if type(e) is Reading else e for e in events)
            return *gaps, Rejected("unreadable", "a reading has no status")
        if any(_is_the_same(status, locked) for locked in self.selection.locked):
            return events
        expected = " or ".join(self.selection.locked)
        return as_unlocked(events, f"the status is {quoted(status)}, and locked is {expected}")

    def labelled(self, reading: Event, *names: str) -> Sequence[Event]:
        """The reading, if it belongs to this channel. Two series are never mixed."""
        others = self.unless_followed(*names)
        return self.in_its_turn((reading,)) if others is None else others

    def count_a_line_of(self, label: str) -> None:
        """Note a line of another series, by which a lost line of this one can be told."""
        self.unselected_lines += 1
        if self.is_tagged:
            return
        counts = dict(self.memory.other_lines)
        if label in counts or len(counts) < _MOST_COUNTED_SERIES:
            counts[label] = counts.get(label, 0) + 1
            self.memory.other_lines = tuple(counts.items())

    def in_its_turn(self, events: Sequence[Event]) -> Sequence[Event]:
        """The events of this channel's line, with the round that an untagged reading came in."""
        memory, reading = self.memory, events[0] if events else None
        if type(reading) is not Reading:
            return events
        self.is_tagged = reading.time is not None
        counts = sorted(count for _, count in memory.other_lines)
        memory.other_lines = ()
        if self.is_tagged or (memory.turn is None and not counts):
            return events
        # Any one of the others may have lost or repeated a line of its own.
        memory.turn = (memory.turn or 0) + (counts[len(counts) // 2] if counts else 0)
        return reading._replace(turn=memory.turn), *events[1:]

    def unless_followed(self, *names: str) -> Sequence[Event] | None:
        """None for this channel's series, and for any other what there is to say about it."""
        label = " ".join(names)
        if len(self.labels) < MAX_LABELS:
            self.labels[label] = None
        if label == self.memory.followed:
            self._lines_of_others = 0
            return None
        self._lines_of_others += 1
        if self.selection.select is not None and not self.is_selected(self.selection.select, names):
            self.count_a_line_of(label)
            return ()
        if self.memory.followed is None:
            self.memory.followed = label
            return None
        followed = quoted(self.memory.followed)
        problem = f"{quoted(label)} is not {followed}, which this channel follows"
        return (Rejected("other_series", f"{problem}; choose one with select"),)

    def is_selected(self, wanted: str, names: Sequence[str]) -> bool:
        """Each part of `wanted` is a name, the value of a tag, or words that the names have."""
        whole = {*names, *(name.partition("=")[2] for name in names)}
        words = {word for name in names for word in name.split()}
        parts = (part.strip().replace("\\ ", " ") for part in wanted.split(","))
        return all(part in whole or {*part.split()} <= words for part in parts)

    def of_kind(self, reading: Reading, *kinds: Input) -> Event:
        """The reading, unless the line shows that it is not what the channel expects."""
        if len(kinds) == 1:
            self.header.input = self.header.input or kinds[0]
        expected = self.selection.input
        if expected is None or expected in kinds:
            return reading
        found = " or ".join(kinds)
        return Rejected("wrong_input", f"the readings are {found}, but input is {expected}")
