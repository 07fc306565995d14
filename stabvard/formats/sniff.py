"""What the start of a file shows: its format, its header, its columns and its sample interval."""

import re
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from stabvard.formats.cells import number
from stabvard.formats.columns import split_cells
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import GAP, Break, Reading, Rejected
from stabvard.formats.intervals import round_interval, typical_step
from stabvard.formats.layout import table_layout
from stabvard.formats.parser import Header, Selection
from stabvard.formats.registry import FORMATS
from stabvard.formats.stable32 import EXPORT_MARK

_LINES = 1000


@dataclass(frozen=True)
class Sniffed:
    selection: Selection
    header: Header
    tau0: Fraction | None = None
    """From the time tags, or in their own unit from timestamps."""
    first_reading: int = 0
    """Lines before this one are the file's title and headings."""
    exported: bool = False
    """Written by `stabvard export`."""


def _recognised(lines: list[str]) -> str:
    votes = {name: sum(map(kind.recognises, lines)) for name, kind in FORMATS.items()}
    if votes["stable32"] or any(re.match(r"Tau: +\d", line) for line in lines[:20]):
        return "stable32"
    best = max(votes, key=votes.__getitem__)
    tabular = sum(number(split_cells(line)[-1]) not in (None, GAP) for line in lines)
    chatty = best in ("linuxptp", "ticc")
    return best if votes[best] > (0 if chatty else tabular / 2) else "columns"


def sniff(head: str, selection: Selection, *, find_format: bool, tau0: Fraction | None) -> Sniffed:
    """`head` is whole lines. What `selection` already says is kept."""
    lines = [text for line in re.split("[\r\n]", head) if (text := line.strip(" \ufeff\0\x1a"))]
    lines = [line for line in lines if not line.isspace()][:_LINES]
    exported = bool(lines) and lines[0].startswith(EXPORT_MARK)
    if exported:
        selection = Selection("stable32", selection.input if find_format else None)
    elif find_format:
        selection = replace(selection, format="regex" if selection.pattern else _recognised(lines))
    unit = None
    if selection.format == "columns":
        selection, unit = table_layout(lines, selection, tau0)
    decoder = Decoder(selection)
    parser, first_reading, title_ends = decoder.parser, 0, 0
    runs: list[list[float]] = [[]]
    for line_number, line in enumerate(head.splitlines(keepends=True)[:_LINES], 1):
        for event in decoder.feed(line.encode()):
            if isinstance(event, Reading):
                first_reading = first_reading or title_ends + 1
                input = selection.input or parser.header.input or parser.default_input
                tag = float(event.value) if input == "timestamp" else event.time
                if tag is not None and abs(tag) < 1e30:
                    runs[-1].append(tag)
            elif isinstance(event, Break):
                runs.append([])
            elif isinstance(event, Rejected) and event.reason == "unreadable" and parser.tabular:
                title_ends = line_number
    tags = max(runs, key=len)
    interval = round_interval(*typical_step(np.array(tags))) if len(tags) > 1 else None
    header = replace(parser.header, unit=parser.header.unit or unit)
    return Sniffed(selection, header, interval, first_reading, exported)
