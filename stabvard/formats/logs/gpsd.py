"""gpsd's PPS reports: the system clock's error at each pulse, or the receiver's qErr for it."""

import re
from collections.abc import Sequence

from stabvard.errors import OptionError
from stabvard.formats.events import GAP, Event, Reading, unreadable
from stabvard.formats.generic.json_lines import decoded
from stabvard.formats.parser import Parser, Selection

_QUANTITIES = ("pps", "qerr")
_TIMES = ("real_sec", "real_nsec", "clock_sec", "clock_nsec")
_LARGEST = 1 << 36  # seconds, ns or ps; it keeps a wild number from overflowing a float


def _integer(text: object) -> int:
    if not isinstance(text, str) or abs(value := int(text)) > _LARGEST:
        raise ValueError
    return value


class GpsdParser(Parser):
    default_input = "phase"
    inputs = ("phase",)
    unit = "s"
    options = ("select",)
    is_a_table = True
    is_a_servos_offset = True
    passes_over_lines = True

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        parts = [part.strip() for part in (selection.select or "pps").split(",")]
        self._wants_qerr = "qerr" in map(str.lower, parts)
        self._devices = [part for part in parts if part.lower() not in _QUANTITIES]
        if not all("/" in device for device in self._devices):
            raise OptionError("select", "give pps or qerr, and perhaps a device, as pps,/dev/pps0")

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        return any(re.search(r'"class": ?"PPS"', line) and "real_sec" in line for line in lines)

    def line(self, text: str) -> Sequence[Event]:
        if '"PPS"' not in text:
            return ()
        if not isinstance(report := decoded(text), dict):
            return (unreadable(text, "not valid JSON"),)
        if report.get("class") != "PPS":
            return ()
        try:
            real_sec, real_nsec, clock_sec, clock_nsec = (
                _integer(report.get(key)) for key in _TIMES
            )
            value = f"{(clock_sec - real_sec) * 10**9 + clock_nsec - real_nsec}e-9"
            if self._wants_qerr:
                value = f"{_integer(report['qErr'])}e-12" if "qErr" in report else GAP
        except ValueError:
            return (unreadable(text),)
        return self.labelled(Reading(value, real_sec + real_nsec / 1e9), str(report.get("device")))

    def is_selected(self, wanted: str, names: Sequence[str]) -> bool:
        return not self._devices or names[0] in self._devices

    def silence_hint(self) -> str | None:
        if not self.labels:
            return "gpsd sends PPS reports only if the pulse is wired to its host, and it has a fix"
        if self._wants_qerr and len(self.labels) == 1 and self.memory.followed:
            return "gpsd passes qErr on only from a receiver that sends UBX-TIM-TP"
        return super().silence_hint()
