"""The `export` command: a stored series as a file that Stable32 and `analyze` read."""

import json
import pickle
import sys
import tempfile
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from stabvard.channel.spec import ChannelSpec, Series
from stabvard.cli.reading.player import note
from stabvard.cli.state_folder import StateFolder
from stabvard.config.load import Config, load_config
from stabvard.errors import DataError, OptionError
from stabvard.formats.files.stable32 import BREAK_MARK, EXPORT_MARK, sample_lines
from stabvard.intake.convert import kind_of
from stabvard.series.dates import unix_time
from stabvard.series.exclusions import as_analysed
from stabvard.series.strip import Strip, without_leading_gap
from stabvard.series.time_map import Span
from stabvard.store.past import reading
from stabvard.store.reader import Reader
from stabvard.store.stored_exclusions import stored_runs
from stabvard.units import plain, slots_in

_SPOOLED_IN_MEMORY = 64 << 20  # bytes
_LONGEST_GAP = 10_000_000  # slots; a longer one is written as a break. A round number
_PIECE = 65536  # slots of a gap that are written at once


class _Choice(NamedTuple):
    """One stored series that could be exported."""

    series: Series
    number: int
    spec: ChannelSpec | None
    """The channel that still writes to this series, if the configuration has one."""


def _series_of(reader: Reader, config: Config, name: str) -> list[_Choice]:
    """Every stored series of the channel `name`."""
    named = config.channels.get(name)
    specs = [named] if named else [spec for spec in config.channels.values() if spec.is_template]
    current = {
        in_use.number: spec
        for spec in reversed(specs)
        if (in_use := reader.find(Series(name, spec.series.meaning)))
    }
    stored = reader.series().items()
    return [_Choice(series, n, current.get(n)) for series, n in stored if series.channel == name]


def _chosen(reader: Reader, config: Config, name: str, number: int | None) -> _Choice:
    """The series to export: the one with this number, or else the channel's current one.

    For a channel that is no longer configured, it is the last that is stored.
    """
    choices = _series_of(reader, config, name)
    if not choices:
        known = ", ".join(sorted({series.channel for series in reader.series()})) or "nothing"
        raise DataError(f"no samples of {name!r} are stored; the store holds {known}")
    fitting = [choice for choice in choices if (choice.number == number if number else choice.spec)]
    if not fitting and (number or name in config.channels):
        raise DataError(f"{name!r} has no such samples, only others; see --list and --series")
    return (fitting or choices)[-1]


def _write_samples(strips: Iterable[Strip]) -> int:
    """Print the samples, and return the number of breaks among them."""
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


class _Extent(NamedTuple):
    """How much of a series the options ask for."""

    window: str | None
    everything: bool
    interval: tuple[float | None, float | None]
    with_excluded: bool


def _spool(reader: Reader, choice: _Choice, asked: _Extent, spool: IO[bytes]) -> tuple[str, int]:
    """Copy the samples out of the store. Returns the file's header, and how many strips follow."""
    (series, number, spec), meaning = choice, json.loads(choice.series.meaning)
    tau0, phase = Fraction(meaning["tau0"]), kind_of(meaning["input"]) == "phase"
    slots, times = range(*reader.extent(number) or (0, 0)), reader.times_of_any(number, series)
    span = Span(slots)
    if asked.interval != (None, None):
        span = times.between(*asked.interval, slots)
    elif asked.window is not None:
        span = Span(slots[-slots_in(asked.window, tau0, "window") - phase :])
    elif spec is not None and not asked.everything:
        span = Span(slots[-spec.retained_slots :])
    slots = span.slots
    firsts = []
    strips = span.select(reader.strips(number, slots.start, slots.stop))
    if spec and not asked.with_excluded and (runs := stored_runs(reader, number, spec, slots)):
        note(f"{len(runs)} excluded stretch(es) are written as gaps; see --with-excluded")
        strips = as_analysed(strips, runs)
    for strip in without_leading_gap(each._replace(unlocked=None) for each in strips):
        pickle.dump(strip, spool)
        firsts.append(strip.first)
    if not firsts:
        raise DataError(f"{series.channel!r} has only gaps in that time")
    header = {
        "channel": series.channel,
        "Type": "Phase" if phase else "Freq",
        "Tau": plain(tau0),
        "first_slot": firsts[0],
        "first_sample_unix_time": times.date_of(firsts[0]),
        "last_sample_unix_time": times.date_of(slots[-1]),
        "drop_outliers": spec.screening.sigma if spec and spec.screening.drop else None,
    }
    lines = (f"# {key}: {value}\n" for key, value in header.items() if value is not None)
    what = "phase in seconds" if phase else "fractional frequency"
    what = "a sensor's readings" if meaning["input"] == "environment" else what
    return f"{EXPORT_MARK}: {what}; 0 is a gap, 1e-99 a true zero\n{''.join(lines)}", len(firsts)


def _listing(reader: Reader, config: Config, name: str) -> str:
    """The text of --list: a line for each of a channel's stored series."""
    lines = []
    for series, number, spec in _series_of(reader, config, name):
        start, end = reader.extent(number) or (0, 0)
        mark = " (current)" if spec else ""
        lines.append(f"{number}: {end - start} slots, {series.meaning}{mark}\n")
    return "".join(lines)


def export_channel(
    config: Path,
    channel: str,
    window: str | None,
    everything: bool,
    listing: bool,
    series: int | None,
    state_dir: Path | None,
    start: str | None,
    stop: str | None,
    with_excluded: bool,
) -> None:
    interval = unix_time(start, "from") if start else None, unix_time(stop, "to") if stop else None
    if (start or stop) and (window or everything):
        raise OptionError("from" if start else "to", "give it or --window or --all, not both")
    if window and everything:
        raise OptionError("all", "give it or --window, not both")
    settings = load_config(config)
    path = StateFolder(state_dir or settings.state_dir, settings.channels).committed()
    # All is read before anything is printed. While a reader stays, the daemon's log cannot be
    # emptied, and a pager may stay for days.
    with tempfile.SpooledTemporaryFile(_SPOOLED_IN_MEMORY) as spool:
        with reading(path) as reader:
            if listing:
                text, strips = _listing(reader, settings, channel), 0
            else:
                choice = _chosen(reader, settings, channel, series)
                if choice.spec:
                    specs = reader.decisions().applied_to(
                        {**settings.channels, channel: choice.spec}
                    )
                    choice = choice._replace(spec=specs[channel])
                text, strips = _spool(
                    reader, choice, _Extent(window, everything, interval, with_excluded), spool
                )
        sys.stdout.write(text)
        spool.seek(0)
        breaks = _write_samples(pickle.load(spool) for _ in range(strips))
    if breaks and "# Type: Phase" in text:
        note(f"the phase has {breaks} break(s), marked `{BREAK_MARK}`, which Stable32 will not see")
