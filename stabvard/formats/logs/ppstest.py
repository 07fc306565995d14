"""ppstest's assert edges: the system clock's timestamp of each pulse."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from stabvard.formats.events import Event, Reading, unreadable
from stabvard.formats.parser import Memory, Parser

_PULSE = re.compile(r"source (\d+) - assert +(\d+\.\d{9}), sequence: (\d+)\b.*", re.ASCII)


@dataclass
class _Memory(Memory):
    previous: str | None = None


class PpstestParser(Parser):
    default_input = "timestamp"
    inputs = ("timestamp",)
    unit = "s"
    options = ("select",)
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises(cls, line: str) -> bool:
        return bool(_PULSE.fullmatch(line))

    def line(self, text: str) -> Sequence[Event]:
        pulse = _PULSE.fullmatch(text)
        if pulse is None:
            return (unreadable(text),) if "assert" in text else ()
        # A clear edge prints the last assert again, or zeros if there has been none.
        if float(pulse[2]) == 0:
            return ()
        events = self.labelled(Reading(pulse[2]), pulse[1])
        if events and isinstance(events[0], Reading):
            previous, self.memory.previous = self.memory.previous, pulse[2]
            return () if previous == pulse[2] else events
        return events
