"""A u-blox receiver's binary messages: the sawtooth in TIM-TP, and its own clock in NAV-CLOCK."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

from stabvard.errors import OptionError
from stabvard.formats.events import GAP, Event, Reading, Rejected
from stabvard.formats.parser import Input, Parser, Selection
from stabvard.formats.text.encoding import BINARY, UBX_FRAME

_SYNC = b"\xb5b".decode(errors=BINARY)
_WEEK = 604_800  # seconds
_LONGEST_FRAME = 28  # bytes: NAV-CLOCK's, for TIM-TP is shorter
_INPUTS: dict[str, Input] = {"qerr": "phase", "clock_bias": "phase", "clock_drift": "frequency"}
_GPS_EPOCH, _GALILEO_EPOCH, _BEIDOU_EPOCH = 315_964_800, 935_280_000, 1_136_073_600
_GPS, _BEIDOU, _GALILEO = 0, 2, 3
_WEEK_ZERO = {_GPS: _GPS_EPOCH - 18, _BEIDOU: _BEIDOU_EPOCH - 4, _GALILEO: _GALILEO_EPOCH - 18}
"""By `timeRefGnss`, the Unix time from which its weeks count, with the leap seconds up to 2017."""


@cache
def _has_pyubx2() -> bool:
    return find_spec("pyubx2") is not None


def _quantity(selection: Selection) -> str:
    return (selection.select or "qerr").lower()


class UbxParser(Parser):
    """Parses UBX. Each line that it is given is one whole frame, in hexadecimal."""

    default_input = "phase"
    inputs = ("phase", "frequency")
    options = ("select",)
    passes_over_lines = True
    is_binary = True

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        if not _has_pyubx2():
            raise OptionError("format", "ubx needs an extra: pip install 'stabvard[ubx]'")
        self._quantity = _quantity(selection)
        if self._quantity not in _INPUTS:
            raise OptionError("select", f"choose from {', '.join(_INPUTS)}")
        self._message = "TIM-TP" if self._quantity == "qerr" else "NAV-CLOCK"
        self.header.input = input = _INPUTS[self._quantity]
        if selection.input not in (None, input):
            raise OptionError("input", f"{self._quantity} is {input}")
        if selection.unit is not None:
            raise OptionError("unit", "the ubx format sets the unit itself; remove it")
        self._unframed = b""

    @classmethod
    def recognises_the_start(cls, lines: list[str]) -> bool:
        return any(_SYNC in line for line in lines)

    @classmethod
    def tells_of_the_next_pulse(cls, selection: Selection) -> bool:
        return _quantity(selection) == "qerr"

    def frames(self, data: bytes) -> list[str]:
        """The TIM-TP and NAV-CLOCK frames that these bytes complete, among other messages.

        A frame that was cut short must not hide the next, so they are allowed to overlap.
        """
        searched_bytes, data = len(self._unframed), self._unframed + data
        self._unframed = data[1 - _LONGEST_FRAME :]
        return [
            frame[1].hex() for frame in UBX_FRAME.finditer(data) if frame.end(1) > searched_bytes
        ]

    def line(self, text: str) -> Sequence[Event]:
        import pyubx2  # it is an extra

        try:
            message = pyubx2.UBXReader.parse(bytes.fromhex(text))
        except pyubx2.UBXParseError:
            return (Rejected("checksum", f"a UBX message is damaged: {text}"),)
        if message.identity != self._message:
            return ()
        if self._quantity == "qerr":
            return _quantisation_error(message)
        value = message.clkB if self._quantity == "clock_bias" else message.clkD
        return (Reading(f"{value}e-9", message.iTOW / 1000, modulus=_WEEK),)

    def silence_hint(self) -> str:
        name = f"UBX-{self._message}"
        return f"the receiver needs a fix, and {name} turned on for this port, at this baud rate"


def _quantisation_error(pulse: Any) -> Sequence[Event]:
    """qErr at the time of the pulse that it is for, which is the next one."""
    if not pulse.week or getattr(pulse, "TpNotLocked", False):  # it does not know the time
        return ()
    zero = _GPS_EPOCH if pulse.timeBase else _WEEK_ZERO.get(pulse.timeRefGnss, _GPS_EPOCH)
    time = zero + pulse.week * _WEEK + pulse.towMS / 1000
    return (Reading(GAP if pulse.qErrInvalid else f"{pulse.qErr}e-12", time),)
