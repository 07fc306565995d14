"""A Moku phasemeter's CSV log. The time error is an input's phase over its set frequency."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from stabvard.formats.events import Event, Notice, Reading, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import number, seconds_of
from stabvard.formats.text.rows import heading_names, split_cells, unit_in
from stabvard.units import ANGLE_UNITS

_RATE = re.compile(r"Acquisition rate: *(\d[\d.]{0,20}(?:[eE][+-]?\d\d?)?) *Hz")
_RESETS = re.compile(r"phase (?:wrapping|auto-reset) at (?!Off)", re.I)
_RESETTING = Notice(
    "format", "the Moku wraps or resets its phase, which shows as steps; turn it off"
)


class _Input(NamedTuple):
    """One of the phasemeter's inputs, with the places of its columns in a row."""

    name: str
    frequency: int
    phase: int
    cycles: float
    """How many cycles one unit of its phase column is."""


@dataclass
class _Memory(Memory):
    inputs: tuple[_Input, ...] = ()
    width: int = 0
    time: int = 0


class MokuParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    is_a_table = True
    options = ("select",)
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        return bool(re.match(r"\"?[%#] *Moku\S*[: ] *Phasemeter", lines[0]))

    def line(self, text: str) -> Sequence[Event]:
        if text.lstrip('"')[:1] in "%#" or "set frequency" in text.lower():
            return self._comment(text)
        cells = split_cells(text)
        if not self.memory.inputs:
            return (unreadable(text, "no heading with a set frequency and a phase came before"),)
        if len(cells) < self.memory.width or (time := seconds_of(cells[self.memory.time])) is None:
            return (unreadable(text),)
        events = list[Event]()
        for input in self.memory.inputs:
            others = self.unless_followed(input.name)
            events += [self._reading(input, cells, time, text)] if others is None else others
        return events

    def _reading(self, input: _Input, cells: list[str], time: float, text: str) -> Event:
        phase, frequency = number(cells[input.phase]), number(cells[input.frequency])
        with suppress(ArithmeticError):
            if phase is not None and frequency is not None:
                error = Decimal(phase) * Decimal(input.cycles) / Decimal(frequency)
                self.header.nominal = self.header.nominal or f"{float(frequency):.12g}"
                return Reading(str(error), time)
        return unreadable(text)

    def _comment(self, text: str) -> Sequence[Event]:
        if rate := _RATE.search(text):
            with suppress(ValueError, ZeroDivisionError):
                self.header.tau0 = Fraction(f"{1 / float(rate[1]):.9g}")
        if "set frequency" in text.lower():
            self._heading([name.strip("%# ") for name in heading_names(text)])
        return (_RESETTING,) if _RESETS.search(text) else ()

    def _heading(self, names: list[str]) -> None:
        frequencies, phases, time = dict[str, int](), dict[str, tuple[int, float]](), 0
        for place, name in enumerate(names):
            label = digits[0] if (digits := re.search(r"\d+", name)) else None
            if "set frequency" in name.lower():
                frequencies[label or str(len(frequencies) + 1)] = place
            elif "phase" in name.lower() and (unit := unit_in(name.lower())[0]) in ANGLE_UNITS:
                phases[label or str(len(phases) + 1)] = place, float(ANGLE_UNITS[unit or ""])
            elif name.lower().startswith("time"):
                time = place
        labels = sorted(frequencies.keys() & phases.keys())
        if inputs := tuple(_Input(label, frequencies[label], *phases[label]) for label in labels):
            self.memory.inputs, self.memory.width, self.memory.time = inputs, len(names), time

    def is_selected(self, wanted: str, names: Sequence[str]) -> bool:
        return re.sub(r"^(input|in|channel|ch) *", "", wanted.lower()) == names[0]
