"""The `replay` command: the alerts that a configured channel would have raised on a recording."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click

from stabvard.channel.channel_set import AnyChannel, ChannelSet
from stabvard.channel.ensemble import EnsembleClock
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.reading.input_file import blamed
from stabvard.cli.reading.player import (
    Player,
    finish_a_difference,
    in_step,
    note,
    reading_from,
    sniffed_for,
)
from stabvard.cli.reading.recording import Recording
from stabvard.config.load import load_config
from stabvard.errors import DataError, OptionError

Specs = Mapping[str, ChannelSpec]
Files = tuple[str, ...]


def _named_files(pairs: Sequence[str], specs: Specs, name: str) -> dict[str, Files]:
    known = [own for own in _lineage(specs, name, ()) if specs[own].has_samples]
    known += specs[name].sensors
    files: dict[str, Files] = {}
    for pair in pairs:
        channel = max((own for own in known if pair.startswith(f"{own}=")), key=len, default=None)
        if channel is None:
            raise OptionError("file", f"write it as NAME=FILE, with one of {', '.join(known)}")
        files[channel] = (*files.get(channel, ()), pair[len(channel) + 1 :])
    return files


def _lineage(specs: Specs, name: str, recorded: Sequence[str]) -> list[str]:
    """The channel and all that it is made from, parents first, down to those that are recorded."""
    parents = [] if name in recorded else specs[name].parents
    ancestors = (own for parent in parents for own in _lineage(specs, parent, recorded))
    return [*dict.fromkeys(ancestors), name]


def _can_be_told_apart(specs: Sequence[ChannelSpec]) -> bool:
    return len({spec.intake.selection for spec in specs}) == len(specs)


def _holds_the_difference_itself(recording: Recording, specs: Specs, name: str) -> bool:
    def has_readings(spec: ChannelSpec) -> bool:
        with contextlib.suppress(DataError):
            return bool(sniffed_for(recording, spec).first_reading)
        return False

    measured = [specs[own] for own in _lineage(specs, name, ()) if not specs[own].parents]
    if recording.is_an_export:
        return True
    if _can_be_told_apart(measured) and all(map(has_readings, measured)):
        return False
    return has_readings(specs[name])


def _players(
    stack: contextlib.ExitStack, specs: Specs, name: str, file: Files, files: dict[str, Files]
) -> dict[Recording, list[Player]]:
    paths = dict.fromkeys([*files.values(), *filter(None, [file])])
    recordings = {path: stack.enter_context(Recording(path)) for path in paths}
    if file and not files and specs[name].difference:
        files = {name: file} if _holds_the_difference_itself(recordings[file], specs, name) else {}
    lineage = _lineage(specs, name, list(files))
    rest = [own for own in lineage if own not in files and not specs[own].parents]
    if rest and not (file and _can_be_told_apart([specs[own] for own in rest])):
        why = "would read the same numbers from one file" if file else "have no recording"
        remedy = "give each its own, as " + " ".join(f"--file {own}=FILE" for own in rest)
        raise OptionError("file", f"{', '.join(rest)} {why}; {remedy}")
    players: dict[Recording, list[Player]] = {}
    sources = {specs[own].source for own in rest if not specs[own].topic}
    sensors = [own for own in specs[name].sensors if own in files or specs[own].source in sources]
    for own in (*sensors, *(own for own in lineage if own in files or own in rest)):
        recording = recordings[files.get(own) or file]
        found = sniffed_for(recording, specs[own])
        with blamed(recording.name):
            player = Player(recording, reading_from(found, specs[own]), found)
        players.setdefault(recording, []).append(player)
    return players


def _print_news(watched: AnyChannel, first: int, *, with_its_name: bool) -> None:
    tau0, name = watched.spec.options.tau0, watched.spec.name
    for change, _ in watched.news:
        elapsed, details = float((change.slot - first) * tau0), dict(change.details)
        if "slot" in details:
            details["at"] = float((details.pop("slot") - first) * tau0)
        if change.state in ("repeated", "noted"):
            whose = f"while {change.alert} fires" if change.state == "repeated" else change.alert
            note(f"at {elapsed:g} s, {whose}: {change.text}")
            continue
        line = {"elapsed": elapsed, "alert": change.alert, "state": change.state}
        line |= {"channel": name} if with_its_name else {}
        click.echo(json.dumps(line | {"message": change.text} | details))
    for status in (alert.status() for alert in watched.alerts):
        note(
            f"at the end {f'{name} ' * with_its_name}{status.name} is {status.state}: {status.text}"
        )
    if not watched.alerts:
        note(f"channel {watched.spec.name} has no alerts")
    for error in watched.errors:
        raise error


def replay_files(file: Files, path: Path, name: str, pairs: Sequence[str]) -> None:
    configured = load_config(path).channels
    if name not in configured:
        raise OptionError("channel", f"{name!r} is unknown; choose from {', '.join(configured)}")
    if not file and not pairs:
        raise click.UsageError("Missing argument 'FILE'.")
    # Only one channel's alerts are asked for. The others keep the windows that theirs would need.
    clocks = [own for own, spec in configured.items() if spec.ensemble and spec.parents == [name]]
    specs = {
        own: spec
        if own in (name, *clocks) or spec.members
        else replace(spec, rules={}, needed_lengths=frozenset(spec.lengths))
        for own, spec in configured.items()
    }
    with contextlib.ExitStack() as stack:
        players = _players(stack, specs, name, file, _named_files(pairs, specs, name))
        everyone = [player for own in players.values() for player in own]
        channels = ChannelSet(player.channel for player in everyone)
        lineage = _lineage(specs, name, list(channels.members)) + clocks
        derived = [channels.add(specs[own]) for own in lineage if own not in channels.members]
        for _ in in_step(players, by_line=bool(derived) or len(players) > 1):
            channels.catch_up()
        for player in everyone:
            player.finish(f"{player.channel.spec.name}: " if derived else "")
    for difference in (own for own in derived if isinstance(own, Channel)):
        finish_a_difference(difference)
    channels.catch_up()
    watched = channels.members[name]
    for own in [channels.members[clock] for clock in clocks] or [watched]:
        assert isinstance(own, Channel | EnsembleClock)
        first = own.timeline.first if isinstance(own, Channel) else own.ensemble.first
        _print_news(own, first, with_its_name=bool(clocks))
