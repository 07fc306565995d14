"""The commands of the logbook: `events`, `note`, `exclude`, `accept` and `backup`."""

import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import click

from stabvard.channel.logbook import Entry
from stabvard.cli.output.columns import print_columns
from stabvard.cli.state_folder import StateFolder, show
from stabvard.daemon.control.orders import channel_named
from stabvard.daemon.control.requests import MAX_TEXT_LENGTH, Accept, Exclude, Note, Undo
from stabvard.errors import OptionError
from stabvard.formats.text.csv_writer import csv_text
from stabvard.formats.text.printable import printable
from stabvard.series.dates import iso, moment
from stabvard.store.backup import back_up
from stabvard.store.past import reading
from stabvard.store.schema import FILE_NAME


def interval_of(start: str | None, stop: str | None) -> tuple[float | None, float | None]:
    """The Unix times of --from and --to."""
    now = time.time()
    first = None if start is None else moment(start, "from", now)
    last = None if stop is None else moment(stop, "to", now)
    if first is not None and last is not None and last < first:
        raise OptionError("to", "it is before --from")
    return first, last


def _checked_text(text: str, name: str) -> str:
    text = text.strip().encode(errors="replace").decode()
    if not 0 < len(text) <= MAX_TEXT_LENGTH:
        problem = f"it has {len(text):,} characters, and must have 1 to {MAX_TEXT_LENGTH:,}"
        raise click.BadParameter(problem, param_hint=name)
    return text


def _print_rows(columns: Sequence[str], rows: Iterable[Sequence[str]], output: str) -> None:
    if output == "csv":
        cells = (dict(zip(columns, map(printable, row), strict=True)) for row in rows)
        click.echo(csv_text(columns, cells), nl=False)
    else:
        print_columns(columns, rows)


def _row_of(entry: Entry) -> list[str]:
    until = "" if entry.until is None else iso(entry.until)
    return [iso(entry.time), until, entry.channel or "", entry.type, entry.text()]


def print_events(
    config: Path,
    state_dir: Path | None,
    channel: str | None,
    start: str | None,
    stop: str | None,
    output: str,
) -> None:
    interval, folder = interval_of(start, stop), StateFolder.of(config, state_dir)
    with reading(folder.committed()) as reader:
        if channel is not None and not reader.entries([channel], None, None, 1):
            channel_named(folder.specs, channel)
        entries = reader.entries(None if channel is None else [channel], *interval)
    if output == "json":
        for entry in entries:
            click.echo(json.dumps(entry.to_dict()))
    else:
        _print_rows(["time", "until", "channel", "type", "event"], map(_row_of, entries), output)


def add_note(
    config: Path, state_dir: Path | None, channel: str | None, at: str, text: Sequence[str]
) -> None:
    folder, words = StateFolder.of(config, state_dir), _checked_text(" ".join(text), "TEXT")
    show(folder.ask(Note(channel=channel, time=moment(at, "at", time.time()), text=words)))


def _list_exclusions(folder: StateFolder, channels: Sequence[str], output: str) -> None:
    configured = folder.specs.items()
    exclusions = [
        replace(each, channel=name) for name, spec in configured for each in spec.exclusions
    ]
    if (folder.path / FILE_NAME).exists() or not folder.is_explicit:
        with reading(folder.database()) as reader:
            exclusions += reader.decisions().exclusions
    exclusions = [each for each in exclusions if not channels or each.channel in channels]
    if output == "json":
        for each in exclusions:
            click.echo(json.dumps(each.to_dict()))
        return
    rows = (
        [str(each.number or "-"), each.channel, iso(each.start), iso(each.stop), each.reason]
        for each in exclusions
    )
    _print_rows(["id", "channel", "from", "to", "reason"], rows, output)


def exclude(
    config: Path,
    state_dir: Path | None,
    channels: tuple[str, ...],
    start: str | None,
    stop: str | None,
    reason: str | None,
    listing: bool,
    undo: int | None,
    output: str,
) -> None:
    if listing + (undo is not None) + any(each is not None for each in (start, stop, reason)) > 1:
        raise click.UsageError("Give a stretch, or --list, or --undo, and only one of them.")
    folder = StateFolder.of(config, state_dir)
    if listing:
        _list_exclusions(folder, channels, output)
    elif undo is not None:
        show(folder.ask(Undo(number=undo)))
    else:
        first, last = interval_of(start, stop)
        if not channels or first is None or last is None or reason is None:
            raise click.UsageError("An exclusion needs --channel, --from, --to and --reason.")
        reason = _checked_text(reason, "--reason")
        show(folder.ask(Exclude(channels=channels, start=first, stop=last, reason=reason)))


def accept(config: Path, state_dir: Path | None, channel: str, alert: str) -> None:
    show(StateFolder.of(config, state_dir).ask(Accept(channel=channel, alert=alert)))


def backup(config: Path, state_dir: Path | None, file: Path) -> None:
    back_up(StateFolder.of(config, state_dir).committed(), file)
    click.echo(f"{file}: {file.stat().st_size / 1e6:,.1f} MB")
