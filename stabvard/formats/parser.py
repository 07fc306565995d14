"""What every format's parser has in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar, Literal

from stabvard.errors import OptionError
from stabvard.formats.events import Event, Reading, Rejected, Run, quoted
from stabvard.saved import checked

Input = Literal["phase", "frequency", "period", "timestamp"]
TimeColumn = Literal["auto", "seconds", "mjd", "index", "none"]
_MAX_LABELS = 16


@dataclass(frozen=True)
class Selection:
    """Which numbers of a stream belong to a channel, and how they are written."""

    format: str = "columns"
    input: Input | None = None
    select: str | None = None
    column: int | str | None = None
    time: TimeColumn = "auto"
    decimal: Literal["point", "comma"] = "point"
    pattern: str | None = None
    field: str | None = None
    time_field: str | None = None
    free_running: bool = False


def column_of(text: str) -> int | str:
    if not text.removeprefix("-").isdecimal():
        return text
    if not 1 <= float(text) <= 100_000:
        raise OptionError("column", "value columns count from 1, time tags not counted")
    return int(text)


@dataclass
class Header:
    """What a stream has said about itself."""

    input: Input | None = None
    tau0: Fraction | None = None
    unit: str | None = None
    first_slot: int = 0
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


@dataclass(frozen=True)
class ParserState:
    reads: str | None
    """The selection that the memory belongs to, if that is known."""
    memory: Any


class Parser:
    """Turns lines, stripped and not empty, into events."""

    default_input: ClassVar[Input | None] = None
    inputs: ClassVar[tuple[Input, ...]] = ("phase", "frequency", "period", "timestamp")
    unit: ClassVar[str | None] = None
    """Set where the format fixes it; "" where each line says its own."""
    options: ClassVar[tuple[str, ...]] = ()
    """The fields of `Selection` that the format obeys."""
    tabular: ClassVar[bool] = False
    remembers: ClassVar[type[Memory]] = Memory

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.header = Header()
        self.labels: list[str] = []
        self.memory = self.remembers()
        self._reads = " ".join(
            f"{key}={value}"
            for key, value in vars(selection).items()
            if value != getattr(Selection, key)
        )

    def state(self) -> ParserState:
        return ParserState(self._reads, replace(self.memory))

    def resume(self, loaded: object) -> bool:
        """False if the state is that of another selection, and so says nothing about this one."""
        state = checked(ParserState, loaded)
        fits = state.reads == self._reads or (state.reads is None and not self.selection.select)
        if fits:
            self.memory = checked(self.remembers, state.memory)
        return fits

    @classmethod
    def recognises(cls, line: str) -> bool:
        """Whether this line could come from no other format."""
        return False

    def line(self, text: str) -> Sequence[Event]:
        raise NotImplementedError

    def document(self, text: str) -> Sequence[Event] | None:
        """A message that is one document rather than lines, if the format has such."""
        return None

    def bulk(self, lines: list[str]) -> Run | None:
        """All these lines at once, if each is simply a number."""
        return None

    def finish(self) -> Sequence[Event]:
        return ()

    def silence_hint(self) -> str | None:
        """The likely cause when lines come but readings do not."""
        if self.selection.select is not None and self.labels:
            seen = ", ".join(map(quoted, self.labels))
            return f"select is {self.selection.select!r}, and the lines are {seen}"
        return None

    def labelled(self, reading: Event, *names: str) -> Sequence[Event]:
        """The reading, if it belongs to this channel. Two series are never mixed."""
        label = " ".join(names)
        wanted = self.selection.select
        if wanted is not None and not {*wanted.replace(",", " ").split()} <= {*label.split()}:
            self._remember(label)
            return ()
        if self.memory.followed is None:
            self.memory.followed = label
        self._remember(label)
        if label == self.memory.followed:
            return (reading,)
        followed = quoted(self.memory.followed)
        problem = f"{quoted(label)} is not {followed}, which this channel follows"
        return (Rejected("other_series", f"{problem}; choose one with select"),)

    def _remember(self, label: str) -> None:
        if label not in self.labels and len(self.labels) < _MAX_LABELS:
            self.labels.append(label)

    def of_kind(self, reading: Reading, *kinds: Input) -> Event:
        """The reading, unless the line shows that it is not what the channel expects."""
        if len(kinds) == 1:
            self.header.input = self.header.input or kinds[0]
        expected = self.selection.input
        if expected is None or expected in kinds:
            return reading
        found = " or ".join(kinds)
        return Rejected("wrong_input", f"the readings are {found}, but input is {expected}")
