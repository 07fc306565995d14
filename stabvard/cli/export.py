"""`export`."""

import json
import sqlite3
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from fractions import Fraction
from pathlib import Path

import click
import numpy as np

from stabvard.cli.recording import note
from stabvard.config.channels import ChannelConfig
from stabvard.config.load import Config, load_config
from stabvard.errors import DataError, OptionError
from stabvard.formats.stable32 import BREAK_MARK, EXPORT_MARK, sample_lines
from stabvard.monitor.convert import kind_of
from stabvard.monitor.timeline import Block
from stabvard.store import files
from stabvard.store.reader import Reader, owner_of
from stabvard.store.schema import FILE_NAME, Series
from stabvard.units import plain, slots_in

_LONGEST_GAP = 10_000_000
_PIECE = 65536


def _configured(config: Config, series: Series) -> ChannelConfig | None:
    named = config.channels.get(series.channel)
    candidates = [named] if named else [c for c in config.channels.values() if c.is_template]
    return next((channel for channel in candidates if channel.meaning == series.meaning), None)


def _chosen(reader: Reader, config: Config, name: str, number: int | None) -> tuple[Series, int]:
    stored = reader.series()
    own = [(series, n) for series, n in stored.items() if series.channel == name]
    if not own:
        known = ", ".join(sorted({series.channel for series in stored})) or "nothing"
        raise DataError(f"no samples of {name!r} are stored; the store holds {known}")
    fitting = [
        pair for pair in own if (pair[1] == number if number else _configured(config, pair[0]))
    ]
    if not fitting and (number or name in config.channels):
        raise DataError(f"{name!r} has no such samples, only others; see --list and --series")
    return (fitting or own)[-1]


def _without_leading_gap(blocks: Iterable[Block]) -> Iterator[Block]:
    """Stable32 would take a zero in the first place for a sample."""
    blocks = iter(blocks)
    for block in blocks:
        if len(present := np.flatnonzero(~np.isnan(block.values))):
            yield block.part(block.first + int(present[0]), block.end)
            yield from blocks


def _write_samples(first: Block, rest: Iterable[Block]) -> int:
    """Returns the number of breaks."""
    write, breaks, end = sys.stdout.write, 0, first.first
    for blocks in ([first], rest):
        for block in blocks:
            gap, marks = block.first - end, [slot for slot in block.breaks if slot > first.first]
            if gap > _LONGEST_GAP:
                write(f"# a gap of {gap} slots is shortened to one\n")
                gap, marks = 1, sorted({block.first, *marks})
            for done in range(0, gap, _PIECE):
                write(sample_lines(np.full(min(_PIECE, gap - done), np.nan)))
            stretches = np.split(block.values, [slot - block.first for slot in marks])
            write(f"{BREAK_MARK}\n".join(map(sample_lines, stretches)))
            breaks, end = breaks + len(marks), block.end
    return breaks


def _export(
    reader: Reader,
    config: Config,
    series: Series,
    number: int,
    window: str | None,
    everything: bool,
) -> None:
    meaning, channel = json.loads(series.meaning), _configured(config, series)
    tau0, phase = Fraction(meaning["tau0"]), kind_of(meaning["input"]) == "phase"
    start, end = reader.extent(number) or (0, 0)
    if window is not None:
        start = max(start, end - slots_in(window, tau0, "window") - phase)
    elif channel is not None and not everything:
        start = max(start, end - channel.kept_slots)
    blocks = _without_leading_gap(reader.blocks(number, start))
    if (first := next(blocks, None)) is None:
        raise DataError(f"{series.channel!r} has only gaps in that time")
    header = {
        "channel": series.channel,
        "Type": "Phase" if phase else "Freq",
        "Tau": plain(tau0),
        "first_slot": first.first,
        "last_sample_unix_time": reader.state(owner_of(series)).get("last_sample"),
        "drop_outliers": channel.screening.sigma if channel and channel.screening.drop else None,
    }
    lines = (f"# {key}: {value}\n" for key, value in header.items() if value is not None)
    what = "phase in seconds" if phase else "fractional frequency"
    sys.stdout.write(f"{EXPORT_MARK}: {what}; 0 is a gap, 1e-99 a true zero\n{''.join(lines)}")
    if (breaks := _write_samples(first, blocks)) and phase:
        note(f"the phase has {breaks} break(s), marked `{BREAK_MARK}`, which Stable32 will not see")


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
    try:
        with closing(files.open_to_read(path)) as connection:
            connection.execute("BEGIN")  # one moment of a store that is being written
            reader = Reader(connection)
            if not listing:
                _export(
                    reader,
                    settings,
                    *_chosen(reader, settings, channel, series),
                    window,
                    everything,
                )
                return
            for found, number in reader.series().items():
                start, end = reader.extent(number) or (0, 0)
                if found.channel == channel:
                    current = " (current)" * (_configured(settings, found) is not None)
                    click.echo(f"{number}: {end - start} slots, {found.meaning}{current}")
    except sqlite3.Error as error:
        raise DataError(f"{path} cannot be read: {error}") from None
