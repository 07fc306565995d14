"""Frequency logs of the K+K FXE: a local time, perhaps a status word, and a column per input."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from stabvard.formats.events import Event, Reading, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import number, unix_time_of

_ROW = re.compile(
    r"(\d\d)(\d\d)(\d\d)[* ](\d\d)(\d\d)(\d\d\.\d+)\s+(?:[0-9A-Fa-f]{8}\s+)?(\S.*)", re.ASCII
)
_HOUR = 3600


@dataclass
class _Memory(Memory):
    last_time: float | None = None
    last_step: float = 0.0
    summer_time: int = 0
    """Seconds by which local time has been put forward since the first row."""


class KkParser(Parser):
    default_input = "frequency"
    inputs = ("frequency",)
    unit = "Hz"
    options = ("column",)
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises(cls, line: str) -> bool:
        return bool(_ROW.fullmatch(line))

    def line(self, text: str) -> Sequence[Event]:
        row = _ROW.fullmatch(text)
        if row is None:
            return (unreadable(text),) if text[0].isdigit() else ()
        time = unix_time_of(f"20{row[1]}", *row.groups()[1:6])
        values, column = row[7].split(), self.selection.column
        if column is None and len(values) > 1:
            return (unreadable(text, f"{len(values)} value columns, and no column is chosen"),)
        index = 0 if isinstance(column, str) else column  # no column has a name
        if index is None:
            index = 1
        if not 1 <= index <= len(values):
            return (unreadable(text, f"no value column {column}"),)
        if time is None or (value := number(values[index - 1])) is None:
            return (unreadable(text),)
        return (Reading(value, self._steady(time)),)

    def _steady(self, local: float) -> float:
        """Undo the change to or from summer time, a step of one hour on top of the usual one."""
        memory = self.memory
        if memory.last_time is not None:
            step = local - memory.last_time
            for shift in (_HOUR, -_HOUR):
                if abs(step - shift - memory.last_step) < memory.last_step / 2 < _HOUR / 4:
                    memory.summer_time += shift
                    step -= shift
            memory.last_step = step
        memory.last_time = local
        return local - memory.summer_time
