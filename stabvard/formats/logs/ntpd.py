"""ntpd's loopstats and peerstats: an MJD, the second of that day, and an offset in seconds."""

import re
from collections.abc import Sequence

from stabvard.formats.events import Event, Reading, unreadable
from stabvard.formats.parser import Parser
from stabvard.formats.text.numbers import number, unix_time_of_mjd
from stabvard.units import SECONDS_PER_DAY

_TIME = r"(\d{5})\s+(\d{1,5}\.\d+)\s+"
_NUMBER = r"[-+]?\d+\.\d+(?:[eE][-+]?\d+)?"
_LOOP = re.compile(rf"{_TIME}({_NUMBER})(?:\s+{_NUMBER}){{1,3}}\s+\d\d?", re.ASCII)
_PEER = re.compile(
    rf"{_TIME}(\S+)\s+[0-9a-fA-F]{{1,4}}\s+({_NUMBER})(?:\s+{_NUMBER}){{2,3}}", re.ASCII
)


class NtpdParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    is_a_table = True
    is_a_servos_offset = True
    has_the_other_sign = True
    options = ("select",)

    @classmethod
    def recognises(cls, line: str) -> bool:
        row = _LOOP.fullmatch(line) or _PEER.fullmatch(line)
        return bool(row and float(row[2]) < SECONDS_PER_DAY + 1 and len(line.split()) > 6)

    def line(self, text: str) -> Sequence[Event]:
        if text.startswith("#"):
            return ()
        if (row := _LOOP.fullmatch(text) or _PEER.fullmatch(text)) is None:
            return (unreadable(text),)
        day, second, *peer, offset = row.groups()
        reading = Reading(number(offset) or offset, unix_time_of_mjd(int(day)) + float(second))
        return self.labelled(reading, *peer) if peer else (reading,)
