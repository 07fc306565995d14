"""CGGTTS, versions 01 to 2E: a clock less GNSS time, as the mean of an epoch's tracks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from stabvard.formats.events import Event, Notice, Reading, Rejected, quoted, unreadable
from stabvard.formats.parser import Memory, Parser
from stabvard.formats.text.numbers import unix_time_of_mjd

_TRACK = re.compile(
    r"[A-Z]? ?\d{1,3}\s+(?P<class>[0-9A-F]{2})\s+(?P<day>\d{5})\s+(?P<start>\d{6})(?:\s+\S+){5}"
    r"\s+(?P<refsys>\S+)\s+(?P<srsys>\S+)(?:\s+\S+){5,}?\s+(?:(?P<signal>[A-Z]\w{1,2})\s+)?"
    r"(?P<checksum>[0-9A-Fa-f]{2})",
    re.ASCII,
)
_SECOND = 10**10  # in the format's unit of 0.1 ns
_CLASS_COLUMN, _REFSYS_END, _SRSYS_WIDTH = 4, 64, 6
# Eight spaces sum to 256, so one row in eight passes its checksum though spaces were taken out.
_ROWS_TO_JUDGE = 16
_MOST_HELD_ROWS = 256  # if they are still in their columns, and so more likely damaged
_REFORMATTED = Notice(
    "format",
    "most rows fail their checksums, as if the file had been reformatted, so a damaged row would "
    "pass unseen; use the receiver's own file",
)


def _has_its_checksum(track: re.Match[str]) -> bool:
    """The checksum is the sum of the row's bytes before it, modulo 256."""
    # The decoder has stripped any leading spaces, which count too.
    indent = " " * (_CLASS_COLUMN - track.start("class"))
    row = indent + track.string[: track.start("checksum")]
    return sum(row.encode()) % 256 == int(track["checksum"], 16)


def _show_if_reformatted(held: Sequence[str], newest: re.Match[str]) -> bool:
    """Whether these rows can show if their file is damaged in part, or reformatted throughout."""
    if len(held) % _ROWS_TO_JUDGE:
        return False
    if newest.end("refsys") - newest.start("class") != _REFSYS_END - _CLASS_COLUMN:
        return True
    passed = sum(_has_its_checksum(track) for row in held if (track := _TRACK.fullmatch(row)))
    return 2 * passed >= len(held) or len(held) >= _MOST_HELD_ROWS


@dataclass
class _Memory(Memory):
    epoch: float | None = None
    total: int = 0
    tracks: int = 0
    passed: int = 0
    """How many rows of this file had their checksum, before any failed."""
    held: tuple[str, ...] = ()
    """The rows from the first that failed, until it is clear whether they all do."""
    is_reformatted: bool | None = None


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
        memory = self.memory
        if "GGTTS" in text:
            events = self._judge_the_held_rows()
            memory.passed, memory.is_reformatted = 0, None
            return events
        if (track := _TRACK.fullmatch(text)) is None:
            return (unreadable(text),) if re.match(r"\w+\s+\w\w\s+\d{5}\s", text) else ()
        if memory.is_reformatted is None:
            if memory.held or not _has_its_checksum(track):
                memory.held += (text,)
                return (
                    self._judge_the_held_rows() if _show_if_reformatted(memory.held, track) else ()
                )
            memory.passed += 1
            if memory.passed >= _ROWS_TO_JUDGE:
                memory.is_reformatted = False
        return self._take(track)

    def _judge_the_held_rows(self) -> Sequence[Event]:
        memory = self.memory
        if not memory.held:
            return ()
        tracks, memory.held = [track for row in memory.held if (track := _TRACK.fullmatch(row))], ()
        failed = sum(not _has_its_checksum(track) for track in tracks)
        memory.is_reformatted = 2 * failed > len(tracks) + memory.passed
        events = [event for track in tracks for event in self._take(track)]
        return [*events, _REFORMATTED] if memory.is_reformatted else events

    def _take(self, track: re.Match[str]) -> Sequence[Event]:
        if not (self.memory.is_reformatted or _has_its_checksum(track)):
            return (Rejected("checksum", f"the row is damaged: {quoted(track.string)}"),)
        if len(track["srsys"]) > _SRSYS_WIDTH:
            return (unreadable(track.string, "a field has overflowed"),)
        if track["signal"] and (others := self.unless_followed(track["signal"])) is not None:
            return others
        if not re.fullmatch(r"[+-]?\d{1,11}", track["refsys"]) or "9" * 10 in track["refsys"]:
            return ()  # the receiver did not know it
        hour, minute, second = (int(track["start"][at : at + 2]) for at in (0, 2, 4))
        epoch = unix_time_of_mjd(int(track["day"])) + hour * 3600 + minute * 60 + second
        memory = self.memory
        events = self._end_the_epoch() if epoch != memory.epoch else ()
        memory.epoch, memory.tracks = epoch, memory.tracks + 1
        # REFSYS is given modulo 1 s, so a small negative one may be written as nearly a second.
        memory.total += (int(track["refsys"]) + _SECOND // 2) % _SECOND - _SECOND // 2
        return events

    def finish(self) -> Sequence[Event]:
        return *self._judge_the_held_rows(), *self._end_the_epoch()

    def _end_the_epoch(self) -> Sequence[Event]:
        """The reading of the epoch in hand, in ns: the mean of its tracks."""
        memory = self.memory
        total, tracks, memory.total, memory.tracks = memory.total, memory.tracks, 0, 0
        return (Reading(repr(total / tracks / 10), memory.epoch),) if tracks else ()
