"""The TAPR TICC's text modes, in the firmware of 2017, 2020 and 2025."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from stabvard.formats.events import Break, Event, Notice, Reading, Rejected, quoted, unreadable
from stabvard.formats.parser import Input, Memory, Parser, RowSyntax, Selection

# As in "12.00000000345 chA". In Debug mode, seven raw numbers come first.
_STAMP = re.compile(
    r"(?P<debug>(?:\d+ ){6}[-\d.]+ )?(?P<time>(?P<seconds>\d+)\.\d+) (?:ch)?(?P<channel>\S)"
)
_INTERVAL = re.compile(r"(-?\d+\.\d+) TI\(\S->\S\)")  # as in "0.00000012345 TI(A->B)"
_MADE_UP_CHANNEL = re.compile(r"\S+ ?chC \(.*\)")  # which the firmware computes from A and B
_WRAP = re.compile(r"# Timestamp Wrap: +(\d+)(?: \(.*)?")
_STARTS_AS_A_NUMBER = re.compile(r"\.?[-\d]")
_NEGATIVE_FRACTION = re.compile(r"-?\d+\.-")  # how an overflowed count is printed
_MOST_WRAP_DIGITS = 12  # so that a garbled line cannot set an absurd modulus
_MODES: dict[str, Input] = {
    "period": "period",
    "timestamp": "timestamp",
    "paired channel-order": "timestamp",
    "time1 time2": "timestamp",
}
_MODE = re.compile(rf"# ?({'|'.join(_MODES)})")
_BANNER = "TAPR TICC"


@dataclass
class _Memory(Memory):
    """What the parser has learned from earlier lines, and keeps across a restart."""

    modes: tuple[Input, ...] = ("timestamp", "period")
    modulus: int | None = None
    hint: str | None = None
    """The likely reason why no reading comes. The next reading clears it."""


class TiccParser(Parser):
    default_input = "timestamp"
    inputs = ("timestamp", "period", "phase")
    unit = "s"
    options = ("select",)
    has_regular_rows = True
    remembers = _Memory
    memory: _Memory

    def __init__(self, selection: Selection) -> None:
        if selection.select is not None and len(selection.select) == 1:
            selection = replace(selection, select=f"ch{selection.select}")
        super().__init__(selection)

    @classmethod
    def recognises(cls, line: str) -> bool:
        stamp = _STAMP.fullmatch(line) and " ch" in line
        return bool(stamp or _INTERVAL.fullmatch(line) or line.startswith(f"# {_BANNER}"))

    def line(self, text: str) -> Sequence[Event]:
        if self.memory.hint is not None and (_STAMP.fullmatch(text) or _INTERVAL.fullmatch(text)):
            self.memory.hint = None
            return (*self._events(text), Notice("reference", None))  # withdraws the warning
        return self._events(text)

    def row_syntax(self) -> RowSyntax:
        seconds = "0|[1-9][0-9]{0,20}"
        if self.memory.modulus:  # any other padding is a new WRAP
            seconds += f"|[0-9]{{{len(str(self.memory.modulus)) - 1}}}"
        value = "-?0" if self.selection.input == "phase" else f"(?:{seconds})"
        return RowSyntax(value + r"\.[0-9]{1,20}", "[0-9]{1,20}", "[0-9]{1,20}")

    def _events(self, text: str) -> Sequence[Event]:
        if stamp := _STAMP.fullmatch(text):
            seconds = stamp["seconds"]
            if len(seconds) > 1 and seconds[0] == "0":  # only WRAP pads with zeros
                self.memory.modulus = 10 ** min(len(seconds), _MOST_WRAP_DIGITS)
            modes = ("timestamp",) if stamp["debug"] else self.memory.modes
            reading = self.of_kind(Reading(stamp["time"], None, self.memory.modulus), *modes)
            return self.labelled(reading, f"ch{stamp['channel']}")
        if interval := _INTERVAL.fullmatch(text):
            if float(interval[1]) <= -1:
                return (unreadable(text, "the firmware misprints intervals of -1 s or less"),)
            return (self.of_kind(Reading(interval[1]), "phase"),)
        if _MADE_UP_CHANNEL.fullmatch(text):
            return ()
        if _BANNER in text or not _STARTS_AS_A_NUMBER.match(text):
            return self._chatter(text)
        if _NEGATIVE_FRACTION.match(text.split()[-2] if " " in text else text):
            problem = "the TICC's count has overflowed, as it does after 106 days; restart it"
            return (Rejected("overflow", f"{problem}: {quoted(text)}"),)
        return (unreadable(text),)

    def _chatter(self, text: str) -> Sequence[Event]:
        """Learn from a line that is no reading: the banner, a setting or an error message."""
        if "Reference lost" in text:
            self.memory.hint = "the TICC lost its 10 MHz reference and has halted; restart it"
            lost = Break("the TICC lost its reference", new_time_base=True)
            return lost, Notice("reference", self.memory.hint)
        if _BANNER in text or "config menu" in text:
            self.memory.hint = (
                "the TICC started and then sent no reading, so it is probably in its menu: "
                "something wrote to the port as it booted (ModemManager does); restart it"
            )
        if _BANNER in text:
            self.memory.modulus = None
            return (Break("the TICC restarted", new_time_base=True),)
        if wrap := _WRAP.fullmatch(text):
            self.memory.modulus = (
                10 ** int(wrap[1]) if len(wrap[1]) == 1 and wrap[1] != "0" else None
            )
        elif mode := _MODE.match(text):
            self.memory.modes = (_MODES[mode[1]],)
            self.memory.hint = "the TICC is running and sees no pulses; check its inputs"
        return ()

    def silence_hint(self) -> str | None:
        return self.memory.hint or super().silence_hint()
