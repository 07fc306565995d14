"""RINEX clock files, versions 2 and 3: the biases of satellite and receiver clocks, interleaved."""

from collections.abc import Sequence
from dataclasses import dataclass

from stabvard.formats.events import Event, Reading, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import number, unix_time_of

_BIASES = ("AS ", "AR ", "MS ")
_SHORT_NAME = 4  # a station's name before version 3.04, and the start of its long one


@dataclass
class _Memory(Memory):
    in_the_header: bool = False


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

    def needle(self) -> str | None:
        if self.selection.select is None or self.memory.in_the_header:
            return None
        return self.memory.followed

    def line(self, text: str) -> Sequence[Event]:
        if "RINEX VERSION" in text or "END OF HEADER" in text:
            self.memory.in_the_header = "RINEX" in text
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
        return (Reading(value, time) if value and time and is_whole else unreadable(text),)

    def is_selected(self, wanted: str, names: Sequence[str]) -> bool:
        return wanted.upper() in (names[0].upper(), names[0].upper()[:_SHORT_NAME])
