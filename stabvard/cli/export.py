"""`export`."""

import json
import pickle
import sqlite3
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from stabvard.channel.spec import ChannelSpec, Series
from stabvard.channel.state import ChannelState
from stabvard.cli.player import note
from stabvard.config.load import Config, load_config
from stabvard.errors import DataError, OptionError
from stabvard.formats.stable32 import BREAK_MARK, EXPORT_MARK, sample_lines
from stabvard.intake.convert import kind_of
from stabvard.slots import Strip
from stabvard.store import files
from stabvard.store.reader import Reader
from stabvard.store.schema import FILE_NAME, owner_of
from stabvard.units import plain, slots_in

_SPOOLED_IN_MEMORY = 64 << 20  # bytes
_LONGEST_GAP = 10_000_000
_PIECE = 65536


class _Choice(NamedTuple):
    series: Series
    number: int
    spec: ChannelSpec | None
    """If the configuration still writes to this series."""


def _series_of(reader: Reader, config: Config, name: str) -> list[_Choice]:
    named = config.channels.get(name)
    specs = [named] if named else [spec for spec in config.channels.values() if spec.is_template]
    current = {
        found.number: spec
        for spec in reversed(specs)
        if (found := reader.find(Series(name, spec.series.meaning)))
    }
    stored = reader.series().items()
    return [_Choice(own, n, current.get(n)) for own, n in stored if own.channel == name]


def _chosen(reader: Reader, config: Config, name: str, number: int | None) -> _Choice:
    own = _series_of(reader, config, name)
    if not own:
        known = ", ".join(sorted({series.channel for series in reader.series()})) or "nothing"
        raise DataError(f"no samples of {name!r} are stored; the store holds {known}")
    fitting = [choice for choice in own if (choice.number == number if number else choice.spec)]
    if not fitting and (number or name in config.channels):
        raise DataError(f"{name!r} has no such samples, only others; see --list and --series")
    return (fitting or own)[-1]


def _without_leading_gap(strips: Iterator[Strip]) -> Iterator[Strip]:
    """Stable32 would take a zero in the first place for a sample."""
    for strip in strips:
        if len(present := np.flatnonzero(~np.isnan(strip.values))):
            yield strip.part(strip.first + int(present[0]), strip.end)
            yield from strips


def _write_samples(strips: Iterable[Strip]) -> int:
    """Returns the number of breaks."""
    write, breaks, end = sys.stdout.write, 0, None
    for strip in strips:
        gap = 0 if end is None else strip.first - end
        marks = [slot for slot in strip.breaks if end is not None or slot > strip.first]
        if gap > _LONGEST_GAP:
            write(f"# a gap of {gap} slots is shortened to one\n")
            gap, marks = 1, sorted({strip.first, *marks})
        for done in range(0, gap, _PIECE):
            write(sample_lines(np.full(min(_PIECE, gap - done), np.nan)))
        stretches = np.split(strip.values, [slot - strip.first for slot in marks])
        write(f"{BREAK_MARK}\n".join(map(sample_lines, stretches)))
        breaks, end = breaks + len(marks), strip.end
    return breaks


def _spool(
    reader: Reader, choice: _Choice, window: str | None, everything: bool, spool: IO[bytes]
) -> tuple[str, int]:
    """Copy the samples out of the store. Returns the file's header, and how many strips follow."""
    (series, number, spec), meaning = choice, json.loads(choice.series.meaning)
    tau0, phase = Fraction(meaning["tau0"]), kind_of(meaning["input"]) == "phase"
    start, end = reader.extent(number) or (0, 0)
    if window is not None:
        start = max(start, end - slots_in(window, tau0, "window") - phase)
    elif spec is not None and not everything:
        start = max(start, end - spec.retained_slots)
    firsts = []
    for strip in _without_leading_gap(reader.strips(number, start)):
        pickle.dump(strip, spool)
        firsts.append(strip.first)
    if not firsts:
        raise DataError(f"{series.channel!r} has only gaps in that time")
    state, _ = ChannelState.from_parts(reader.state(owner_of(series)))
    header = {
        "channel": series.channel,
        "Type": "Phase" if phase else "Freq",
        "Tau": plain(tau0),
        "first_slot": firsts[0],
        "last_sample_unix_time": state.stale.last_sample,
        "drop_outliers": spec.screening.sigma if spec and spec.screening.drop else None,
    }
    lines = (f"# {key}: {value}\n" for key, value in header.items() if value is not None)
    what = "phase in seconds" if phase else "fractional frequency"
    return f"{EXPORT_MARK}: {what}; 0 is a gap, 1e-99 a true zero\n{''.join(lines)}", len(firsts)


def _listing(reader: Reader, config: Config, name: str) -> str:
    lines = []
    for series, number, spec in _series_of(reader, config, name):
        start, end = reader.extent(number) or (0, 0)
        lines.append(
            f"{number}: {end - start} slots, {series.meaning}{' (current)' * bool(spec)}\n"
        )
    return "".join(lines)


def export_channel(
    config: Path,
    channel: str,
    window: str | None,
    everything: bool,
    listing: bool,
    series: int | None,
    state_dir: Path | None,
) -> None:
    if window and everything:
        raise OptionError("all", "give it or --window, not both")
    settings = load_config(config)
    path = (state_dir or settings.state_dir) / FILE_NAME
    if not path.exists():
        raise DataError(f"there is no {path}; if the daemon's state_dir differs, give --state-dir")
    files.check_header(path)
    # All is read before anything is printed. While a reader stays, the daemon's log cannot be
    # emptied, and a pager may stay for days.
    with tempfile.SpooledTemporaryFile(_SPOOLED_IN_MEMORY) as spool:
        try:
            with closing(files.open_to_read(path)) as connection:
                connection.execute("BEGIN")  # one moment of a store that is being written
                reader = Reader(connection)
                if listing:
                    text, strips = _listing(reader, settings, channel), 0
                else:
                    choice = _chosen(reader, settings, channel, series)
                    text, strips = _spool(reader, choice, window, everything, spool)
        except sqlite3.Error as error:
            raise DataError(f"{path} cannot be read: {error}") from None
        sys.stdout.write(text)
        spool.seek(0)
        breaks = _write_samples(pickle.load(spool) for _ in range(strips))
    if breaks and "# Type: Phase" in text:
        note(f"the phase has {breaks} break(s), marked `{BREAK_MARK}`, which Stable32 will not see")
