"""The `replay` command: the alerts that a configured channel would have raised on a recording."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click

from stabvard.alerts.rule import Rule
from stabvard.alerts.rules.stuck import StuckRule
from stabvard.channel.channel_set import AnyChannel, ChannelSet
from stabvard.channel.ensemble import EnsembleClock
from stabvard.channel.logbook import Decisions
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.reading.input_file import naming_the_file
from stabvard.cli.reading.player import (
    Player,
    finish_a_difference,
    in_step,
    note,
    reader_of,
    reading_from,
    sniffed_for,
)
from stabvard.cli.reading.recording import Recording
from stabvard.config.load import load_config
from stabvard.errors import DataError, OptionError
from stabvard.units import plain

Specs = Mapping[str, ChannelSpec]
Files = tuple[str, ...]


def _named_files(pairs: Sequence[str], specs: Specs, name: str) -> dict[str, Files]:
    """The files that the `--file NAME=FILE` options give each channel."""
    known = [candidate for candidate in _lineage(specs, name, ()) if specs[candidate].has_samples]
    known += specs[name].sensors
    files: dict[str, Files] = {}
    for pair in pairs:
        channel = max(
            (candidate for candidate in known if pair.startswith(f"{candidate}=")),
            key=len,
            default=None,
        )
        if channel is None:
            raise OptionError("file", f"write it as NAME=FILE, with one of {', '.join(known)}")
        files[channel] = (*files.get(channel, ()), pair[len(channel) + 1 :])
    return files


def _lineage(specs: Specs, name: str, recorded: Sequence[str]) -> list[str]:
    """The channel and all that it is made from, parents first, down to those that are recorded."""
    parents = [] if name in recorded else specs[name].parents
    ancestors = (ancestor for parent in parents for ancestor in _lineage(specs, parent, recorded))
    return [*dict.fromkeys(ancestors), name]


def _can_be_told_apart(specs: Sequence[ChannelSpec]) -> bool:
    """Whether each of these channels would pick different readings from one file."""
    return len({spec.intake.selection for spec in specs}) == len(specs)


def _has_readings(recording: Recording, spec: ChannelSpec) -> bool:
    with contextlib.suppress(DataError):
        return bool(sniffed_for(recording, spec).first_reading)
    return False


def _holds_one_channel(recording: Recording, specs: Specs, name: str) -> bool:
    """Whether a recording is of a difference alone, and not of all that it is made from."""
    measured = [
        specs[channel] for channel in _lineage(specs, name, ()) if not specs[channel].parents
    ]
    if recording.is_an_export:
        return True
    if _can_be_told_apart(measured) and all(_has_readings(recording, spec) for spec in measured):
        return False
    return specs[name].intake.has_a_correction_channel or _has_readings(recording, specs[name])


def _players(
    stack: contextlib.ExitStack, specs: Specs, name: str, file: Files, files: dict[str, Files]
) -> dict[Recording, list[Player]]:
    """For each recording, a player for each channel or sensor that reads it."""
    paths = dict.fromkeys([*files.values(), *filter(None, [file])])
    recordings = {path: stack.enter_context(Recording(path)) for path in paths}
    is_a_difference = file and not files and specs[name].difference
    if is_a_difference and _holds_one_channel(recordings[file], specs, name):
        files, file = {name: file}, ()
    files = {reader_of(recordings[path], specs[each]): path for each, path in files.items()}
    lineage = _lineage(specs, name, list(files))
    unnamed = [
        channel for channel in lineage if channel not in files and not specs[channel].parents
    ]
    if unnamed and not (file and _can_be_told_apart([specs[channel] for channel in unnamed])):
        names = ", ".join(unnamed)
        why = f"there is no recording of {names}"
        if file:
            why = f"{names} would read the same numbers from one file"
        options = " ".join(f"--file {channel}=FILE" for channel in unnamed)
        raise OptionError("file", f"{why}; give each its own, as {options}")
    players: dict[Recording, list[Player]] = {}
    sources = {specs[channel].source for channel in unnamed if not specs[channel].topic}
    sensors = [
        channel
        for channel in specs[name].sensors
        if channel in files or specs[channel].source in sources
    ]
    recorded = [channel for channel in lineage if channel in files or channel in unnamed]
    for channel in (*sensors, *recorded):
        recording = recordings[files.get(channel) or file]
        sniffed = sniffed_for(recording, specs[channel])
        with naming_the_file(recording.name):
            player = Player(recording, reading_from(sniffed, specs[channel]), sniffed)
        players.setdefault(recording, []).append(player)
    return players


def _print_news(watched: AnyChannel, first: int, *, with_its_name: bool) -> None:
    """Print a channel's alert changes as JSON lines, and how each alert stands at the end."""
    tau0, name = watched.spec.options.tau0, watched.spec.name
    for change, _ in watched.news:
        elapsed, details = float((change.slot - first) * tau0), dict(change.details)
        if "slot" in details:
            details["at"] = float((details.pop("slot") - first) * tau0)
        if change.state in ("repeated", "noted"):
            whose = f"while {change.alert} fires" if change.state == "repeated" else change.alert
            note(f"at {plain(elapsed)} s, {whose}: {change.text}")
            continue
        line = {"elapsed": elapsed, "alert": change.alert, "state": change.state}
        line |= {"channel": name} if with_its_name else {}
        click.echo(json.dumps(line | {"message": change.text} | details))
    prefix = f"{name} " if with_its_name else ""
    for status in (alert.status() for alert in watched.alerts):
        note(f"at the end {prefix}{status.name} is {status.state}: {status.text}")
    for topic, warning in watched.alert_warnings().items():
        note(f"warning: {prefix}{topic}: {warning}")
    if all(isinstance(alert.rule, StuckRule) for alert in watched.alerts):
        note(f"channel {watched.spec.name} has no alerts of its own")
    for error in watched.errors:
        raise error


def _only_stuck(rules: Mapping[str, Rule]) -> dict[str, Rule]:
    return {name: rule for name, rule in rules.items() if isinstance(rule, StuckRule)}


def replay_files(file: Files, path: Path, name: str, pairs: Sequence[str]) -> None:
    """Play the recordings into the channel `name` of the configuration, and print its alerts."""
    configured = Decisions().applied_to(load_config(path).channels)
    if name not in configured:
        raise OptionError("channel", f"{name!r} is unknown; choose from {', '.join(configured)}")
    if not file and not pairs:
        raise click.UsageError("Missing argument 'FILE'.")
    # Only one channel's alerts are asked for. Of the others, it needs only the windows and `stuck`.
    clocks = [
        clock for clock, spec in configured.items() if spec.ensemble and spec.parents == [name]
    ]
    specs = {
        spec_name: spec
        if spec_name in (name, *clocks) or spec.members
        else replace(spec, rules=_only_stuck(spec.rules), needed_lengths=frozenset(spec.lengths))
        for spec_name, spec in configured.items()
    }
    with contextlib.ExitStack() as stack:
        players = _players(stack, specs, name, file, _named_files(pairs, specs, name))
        everyone = [player for readers in players.values() for player in readers]
        channels = ChannelSet(player.channel for player in everyone)
        lineage = _lineage(specs, name, list(channels.members)) + clocks
        derived = [channels.add(specs[link]) for link in lineage if link not in channels.members]
        for _ in in_step(players, by_line=bool(derived) or len(players) > 1):
            channels.catch_up()
        for player in everyone:
            player.finish(f"{player.channel.spec.name}: " if derived else "")
    for difference in (channel for channel in derived if isinstance(channel, Channel)):
        finish_a_difference(difference)
    channels.catch_up()
    watched = channels.members[name]
    for parent in (channels.members[each] for each in lineage if each not in (name, *clocks)):
        if isinstance(parent, Channel) and any(news.change.kind == "stuck" for news in parent.news):
            _print_news(parent, parent.timeline.first, with_its_name=True)
    for channel in [channels.members[clock] for clock in clocks] or [watched]:
        assert isinstance(channel, Channel | EnsembleClock)
        first = channel.timeline.first if isinstance(channel, Channel) else channel.ensemble.first
        _print_news(channel, first, with_its_name=bool(clocks))
