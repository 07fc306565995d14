"""The printer port of the HP 53131A and 53132A: `10.000,000,012,3 MHz`."""

import re
from collections.abc import Sequence

from stabvard.formats.events import Event, Notice, Reading, unreadable
from stabvard.formats.parser import Parser
from stabvard.formats.text.numbers import in_base_unit
from stabvard.units import FREQUENCY_UNITS

_LINE = re.compile(r"([+-]?) *(\d[\d,]*(?:\.[\d,*]*)?) *([^\W\d]+)")
_DEAD_TIME = Notice(
    "dead_time",
    "a 53131A is understood to pause between frequency readings and to average inside its gate, "
    "so this is not a true Allan deviation; measure time interval instead",
)


class Hp53131Parser(Parser):
    inputs = ("phase", "frequency", "period")
    unit = ""
    _warned = False

    @classmethod
    def recognises(cls, line: str) -> bool:
        return bool(re.search(r"\.\d{3},\d", line) and _LINE.fullmatch(line))

    def line(self, text: str) -> Sequence[Event]:
        if ":" in text or text.startswith("#"):  # a statistics line
            return ()
        match = _LINE.fullmatch(text)
        if match is None:
            return (unreadable(text),)
        digits = match[1] + match[2].replace(",", "").replace("*", "0")
        if (value := in_base_unit(digits, match[3])) is None:
            return (unreadable(text, "unknown unit"),)
        if match[3] not in FREQUENCY_UNITS:
            return (self.of_kind(Reading(value), "phase", "period"),)
        reading = self.of_kind(Reading(value), "frequency")
        warned, self._warned = self._warned, True
        return (reading,) if warned else (reading, _DEAD_TIME)
