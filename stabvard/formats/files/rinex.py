"""RINEX clock files, versions 2 and 3: the biases of satellite and receiver clocks, interleaved."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from stabvard.formats.events import Break, Event, Notice, Reading, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import number, unix_time_of
from stabvard.units import SECONDS_PER_DAY

_BIASES = ("AS ", "AR ", "MS ")
_SHORT_NAME = 4  # a station's name before version 3.04, and the start of its long one
_NEW_SOLUTION = Break("a new RINEX file begins, whose clocks are solved for with another origin")
_MIDNIGHT = Notice(
    "format",
    "the clocks run over midnight with no header between; if days were joined, the jump from one "
    "day's solution to the next passes for noise, so give the files as they came",
)


@dataclass
class _Memory(Memory):
    in_the_header: bool = False
    first_day: float | None = None
    """The day of this file's first reading, counted from 1970."""


class RinexParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    options = ("select",)
    passes_over_lines = True
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        fields = lines[0].split()
        return "RINEX VERSION" in lines[0] and len(fields) > 1 and fields[1].startswith("C")

    def needle(self) -> re.Pattern[str] | None:
        followed = self.memory.followed
        if self.selection.select is None or self.memory.in_the_header or followed is None:
            return None
        return re.compile(f"{re.escape(followed)}|RINEX VERSION|END OF HEADER")

    def line(self, text: str) -> Sequence[Event]:
        if "RINEX VERSION" in text or "END OF HEADER" in text:
            self.memory.in_the_header = "RINEX" in text
            first_day, self.memory.first_day = self.memory.first_day, None
            return () if first_day is None else (_NEW_SOLUTION,)
        if self.memory.in_the_header or not text.startswith(_BIASES):
            return ()
        # A minus sign may touch the count of values before it.
        cells = f"{text[:36]}{text[36:46].replace('-', ' -', 1)}{text[46:]}".split()
        if len(cells) < 10:
            return (unreadable(text),)
        if (others := self.unless_followed(cells[1])) is not None:
            return others
        value, time = number(cells[9]), unix_time_of(*cells[2:8])
        is_whole = "E" in cells[9].upper().replace("D", "E")[-5:-2]
        if not (value and time and is_whole):
            return (unreadable(text),)
        if self.memory.first_day is None:
            self.memory.first_day = time // SECONDS_PER_DAY
        # A day's solution may end with 24:00.
        is_another_day = time > (self.memory.first_day + 1) * SECONDS_PER_DAY
        return (Reading(value, time), _MIDNIGHT) if is_another_day else (Reading(value, time),)

    def is_selected(self, wanted: str, names: Sequence[str]) -> bool:
        return wanted.upper() in (names[0].upper(), names[0].upper()[:_SHORT_NAME])
