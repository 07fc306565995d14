"""CGGTTS, versions 01 to 2E: a clock less GNSS time, as the mean of an epoch's tracks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from stabvard.formats.events import Event, Reading, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import unix_time_of_mjd

_TRACK = re.compile(
    r"[A-Z]? ?\d{1,3}\s+[0-9A-F]{2}\s+(?P<day>\d{5})\s+(?P<start>\d{6})(?:\s+\S+){5}"
    r"\s+(?P<offset>\S+)(?:\s+\S+){6,}?\s+(?:(?P<signal>[A-Z]\w{1,2})\s+)?[0-9A-Fa-f]{2}",
    re.ASCII,
)
_SECOND = 10**10  # in the format's unit of 0.1 ns


@dataclass
class _Memory(Memory):
    epoch: float | None = None
    total: int = 0
    tracks: int = 0


class CggttsParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "ns"
    options = ("select",)
    default_tau0 = Fraction(960)
    has_exact_tags = True  # the schedule has one step of 1680 s each day
    passes_over_lines = True
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        return "GGTTS" in lines[0] and "VERSION" in lines[0]

    def line(self, text: str) -> Sequence[Event]:
        if (track := _TRACK.fullmatch(text)) is None:
            return (unreadable(text),) if re.match(r"\w+\s+\w\w\s+\d{5}\s", text) else ()
        if track["signal"] and (others := self.unless_followed(track["signal"])) is not None:
            return others
        if not re.fullmatch(r"[+-]?\d{1,11}", track["offset"]) or "9" * 10 in track["offset"]:
            return ()  # the receiver did not know it
        hour, minute, second = (int(track["start"][at : at + 2]) for at in (0, 2, 4))
        epoch = unix_time_of_mjd(int(track["day"])) + hour * 3600 + minute * 60 + second
        memory = self.memory
        events = self.finish() if epoch != memory.epoch else ()
        memory.epoch, memory.tracks = epoch, memory.tracks + 1
        memory.total += (int(track["offset"]) + _SECOND // 2) % _SECOND - _SECOND // 2
        return events

    def finish(self) -> Sequence[Event]:
        """The reading of the epoch in hand, in ns: the mean of its tracks."""
        memory = self.memory
        total, tracks, memory.total, memory.tracks = memory.total, memory.tracks, 0, 0
        return (Reading(repr(total / tracks / 10), memory.epoch),) if tracks else ()
