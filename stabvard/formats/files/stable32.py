"""Stable32's data files, which is also what `stabvard export` writes. Zero marks a gap."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stabvard.formats.events import GAP, Break, Event, Notice, Reading, Run
from stabvard.formats.generic.columns import ColumnsParser, TableMemory
from stabvard.formats.parser import Selection

EXPORT_MARK = "# stabvard export"
BREAK_MARK = "# break"
_TRUE_ZERO = 1e-99  # written for a sample of zero, since 0 marks a gap
_HEADER = re.compile(
    r"(File|Date|Type|Points|Tau|Addend|Multiplier|Tag Scale|Tag Offset) *: *(.*)", re.I
)
_EXPORTED = re.compile(r"# (\w+): (-?\d{1,18}(?:\.\d+)?)")


def sample_lines(values: NDArray[np.float64]) -> str:
    """Samples as Stable32 reads them, each with the digits that give it back exactly."""
    marked = np.nan_to_num(np.where(values == 0, _TRUE_ZERO, values), nan=0.0)
    return "".join(f"{value!r}\n" for value in marked.tolist())


@dataclass
class _Memory(TableMemory):
    has_read_a_sample: bool = False


class Stable32Parser(ColumnsParser):
    options = ("column", "time", "decimal")
    remembers = _Memory
    memory: _Memory

    def __init__(self, selection: Selection) -> None:
        super().__init__(replace(selection, time="mjd") if selection.time == "auto" else selection)

    @classmethod
    def recognises(cls, line: str) -> bool:
        return line.startswith((EXPORT_MARK, "# Header End"))

    def unmarked(self, run: Run) -> Run:
        for place in np.flatnonzero((run.values == 0) | (run.values == _TRUE_ZERO)).tolist():
            run.texts[place] = GAP if run.values[place] == 0 else "0"
            run.values[place] = float(run.texts[place])
        return run

    def line(self, text: str) -> Sequence[Event]:
        if text == BREAK_MARK:
            return (Break("the export marks one"),)
        if exported := _EXPORTED.fullmatch(text):
            if exported[1] == "first_slot":
                self.header.first_slot = int(exported[2].partition(".")[0])
            elif exported[1] == "first_sample_unix_time":
                self.header.start = float(exported[2])
            elif exported[1] == "drop_outliers":
                self.header.drop_outliers = float(exported[2])
        if field := _HEADER.fullmatch(text):
            self.read_heading(text, is_a_comment=True)
            neutral = {"addend": r"0(\.0*)?(e.\d+)?", "multiplier": r"1(\.0*)?(e.0+)?"}
            if not re.fullmatch(neutral.get(field[1].lower(), ".*"), field[2], re.I):
                return (Notice("scaling", f"the header's {field[1]} is not applied; use scale"),)
            return ()
        return [self._unmarked(e) if isinstance(e, Reading) else e for e in super().line(text)]

    def _unmarked(self, reading: Reading) -> Reading:
        """The reading with Stable32's marks undone: 0 is a gap, and 1e-99 is zero."""
        first, self.memory.has_read_a_sample = not self.memory.has_read_a_sample, True
        value = float(reading.value)
        # A phase record may well begin at zero, as Stable32's own sample does.
        if value == 0 and not (first and self.selection.input != "frequency"):
            return reading._replace(value=GAP)
        return reading._replace(value="0") if value == _TRUE_ZERO else reading
