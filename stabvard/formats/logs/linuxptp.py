"""Offsets that ptp4l, phc2sys and ts2phc log, directly or through syslog: local minus source."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from stabvard.formats.events import Event, Notice, Reading
from stabvard.formats.parser import Memory, Parser, RowSyntax, Selection, as_unlocked

_PREFIX = r"(?:\b(ptp4l|phc2sys|ts2phc)(?:(?:\[\d+\])?: )?|^)\[(\d+\.\d+)\]:? (.*?)"
_OFFSET = re.compile(
    _PREFIX + r"(?:\b(?:master|phc|sys|pps) )?\boffset +(-?\d+)(?: s(\d) freq\b.*| holdover)?$"
)
_SUMMARY = re.compile(_PREFIX + r"\brms +\d+ max +\d+")
_ONLY_SUMMARIES = (
    "the log has rms summaries, which are not samples; "
    "set summary_interval to the sync interval (logSyncInterval)"
)
_SUMMARIES_BEFORE_NOTICE = 2
_LONGEST_LINE = 400
_SYNTAX = RowSyntax(
    value=r"-?[0-9]{1,20}",
    tag=r"[0-9]{1,11}\.[0-9]{1,9}",
    other=r"(?<!\[)[-+]?[0-9]{1,20}(?:\.[0-9]{1,9})?",  # a process's id, in brackets, stays
)


@dataclass
class _Memory(Memory):
    summaries: int = 0
    """How many rms summaries have come since the last offset."""


class LinuxptpParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "ns"
    options = ("select", "free_running")
    passes_over_lines = True
    is_a_servos_offset = True
    has_regular_rows = True
    remembers = _Memory
    memory: _Memory

    @classmethod
    def recognises(cls, line: str) -> bool:
        return bool(re.search(r"\b(ptp4l|phc2sys|ts2phc)(\[[\d.]+\]:|: \[\d+\.\d+\])", line))

    @classmethod
    def tells_of_lock(cls, selection: Selection) -> bool:
        return not selection.free_running

    def row_syntax(self) -> RowSyntax:
        return _SYNTAX

    def line(self, text: str) -> Sequence[Event]:
        text = text[:_LONGEST_LINE].replace("\N{NO-BREAK SPACE}", " ")  # as a web page leaves them
        match = _OFFSET.search(text)
        # Only ts2phc prints an offset with no servo state; elsewhere that is debug chatter.
        if match and (match[5] or (match[1] == "ts2phc" and len(match[3].split()) in (1, 2))):
            program, time, tags, offset, state = match.groups()
            names = [program or "", *(word.strip("[]:") for word in tags.split())]
            events = self.labelled(Reading(offset, float(time)), *filter(None, names))
            if self.memory.summaries >= _SUMMARIES_BEFORE_NOTICE:
                events = (*events, Notice("summaries", None))
            self.memory.summaries = 0
            if state == "1" or (state == "0" and not self.selection.free_running):
                remedy = "; set free_running if it is meant to be" if state == "0" else ""
                return as_unlocked(events, f"the servo is in state s{state}{remedy}")
            return events
        if _SUMMARY.search(text):
            self.memory.summaries += 1
            if self.memory.summaries == _SUMMARIES_BEFORE_NOTICE:
                return (Notice("summaries", _ONLY_SUMMARIES),)
        return ()

    def silence_hint(self) -> str | None:
        return _ONLY_SUMMARIES if self.memory.summaries else super().silence_hint()
