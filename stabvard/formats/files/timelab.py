"""TimeLab's .tim files: a header, a counted block of phase in seconds, and then spectra."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from stabvard.errors import OptionError
from stabvard.formats.events import GAP, Break, Event, Notice, Reading, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import number
from stabvard.units import hertz, seconds

_SETTING = re.compile(r'(?:STR|DBL|S32|S64|BLN)\s+0x[0-9A-Fa-f]+\s+"([^"]*)"\s*(.*)')
_OLD_SETTING = re.compile(r"(PER|SCA)\s+(\S+)")
_OLD_NAMES = {"PER": "Sample Interval", "SCA": "Scale Factor"}
_PHASE = re.compile(r"TIC\s+(\d{1,12})(?:\s+(\d{1,3}))?")
_SEVERAL = Notice("format", "each column is taken as a channel, which no real file has confirmed")


@dataclass
class _Memory(Memory):
    rows_left: int = 0
    channels: int = 1


class TimeLabParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    options = ("select",)
    passes_over_lines = True
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        is_signed = any(line.startswith(";") and "TimeLab" in line for line in lines[:10])
        has_settings = any(_SETTING.match(line) or _OLD_SETTING.fullmatch(line) for line in lines)
        return has_settings and (is_signed or any(map(_PHASE.fullmatch, lines)))

    def line(self, text: str) -> Sequence[Event]:
        memory = self.memory
        if memory.rows_left and not re.match(r"[A-Z]{3}\s|;", text):
            memory.rows_left -= 1
            return self._row(text)
        if setting := _SETTING.fullmatch(text) or _OLD_SETTING.fullmatch(text):
            return self._setting(
                _OLD_NAMES.get(setting[1], setting[1]), setting[2].replace(",", ".")
            )
        if block := _PHASE.fullmatch(text):
            memory.rows_left, memory.channels = int(block[1]), int(block[2] or 1)
            begins = Break("another measurement begins")
            return [begins, _SEVERAL] if memory.channels > 1 else [begins]
        if not text.startswith(";"):
            memory.rows_left = 0
        return ()

    def _row(self, text: str) -> Sequence[Event]:
        cells, events = text.replace(",", ".").split(), list[Event]()
        if len(cells) != self.memory.channels:
            return Reading(GAP), unreadable(text)
        for channel, cell in enumerate(cells, 1):
            value = number(cell)
            events += self.labelled(Reading(value or GAP), str(channel))
            if value is None:
                events.append(unreadable(text))
        return events

    def _setting(self, name: str, value: str) -> Sequence[Event]:
        with suppress(OptionError, ValueError):
            if name == "Sample Interval":
                self.header.tau0 = seconds(f"{float(value):.12g}")
            elif name == "Input Freq":
                self.header.nominal = str(float(hertz(f"{float(value):.12g}")))
            elif name == "Data Type" and float(value) != 0:
                text = f"the file's Data Type is {value[:9]}, and only 0 is known to be phase"
                return (Notice("format", text),)
            elif name == "Scale Factor" and float(value) != 1:
                text = f"the file's Scale Factor of {float(value):g} is taken as applied already"
                return (Notice("scaling", f"{text}; if it is not, give scale"),)
        return ()
