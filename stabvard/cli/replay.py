"""`replay`."""

import json
from dataclasses import replace
from pathlib import Path

import click

from stabvard.alerts.watch import Watch
from stabvard.cli.recording import note, read_recording
from stabvard.config.channels import ChannelConfig
from stabvard.config.load import load_config
from stabvard.errors import DataError, OptionError
from stabvard.formats.parser import Selection
from stabvard.formats.sniff import Sniffed
from stabvard.monitor.analysis import Analysis
from stabvard.monitor.convert import Conversion
from stabvard.monitor.settings import IntakeSettings
from stabvard.units import plain


def _settings(channel: ChannelConfig, found: Sniffed) -> IntakeSettings:
    """An export holds samples that the channel's unit and nominal have been applied to already."""
    own, header = channel.intake, found.header
    kind, tau0 = own.kind, own.conversion.tau0
    if header.tau0 not in (None, tau0):
        raise DataError(f"its tau0 is {plain(header.tau0 or 0)} s, which is not the channel's")
    if header.input not in (None, kind if found.exported else own.conversion.input):
        raise DataError(f"it holds {header.input}, which is not the channel's input")
    if found.exported:
        return replace(
            own, selection=Selection("stable32", kind), conversion=Conversion(kind, tau0)
        )
    return replace(own, selection=found.selection)


def replay_file(file: str, path: Path, name: str) -> None:
    channels = load_config(path).channels
    channel = channels.get(name)
    if channel is None or channel.hat:
        known = ", ".join(other for other in channels if not channels[other].hat)
        raise OptionError("channel", f"{name!r} is not a channel with samples; choose from {known}")
    tau0 = channel.options.tau0
    intake, _ = read_recording(
        file,
        channel.intake.selection,
        lambda found: _settings(channel, found),
        find_format=False,
        tau0=tau0,
    )
    first = intake.timeline.first
    watch = Watch(
        Analysis(channel.options, channel.lengths, channel.screening, first), channel.rules
    )
    for job in watch.fold(intake.timeline.blocks):
        if job is not None:
            job()
        while watch.changes:
            change = watch.changes.popleft()
            elapsed, details = float((change.slot - first) * tau0), dict(change.details)
            if "slot" in details:
                details["at"] = float((details.pop("slot") - first) * tau0)
            if change.state == "repeated":
                note(f"at {elapsed:g} s, while {change.alert} fires: {change.text}")
                continue
            line = {"elapsed": elapsed, "alert": change.alert, "state": change.state}
            click.echo(json.dumps(line | {"message": change.text} | details))
    for status in (alert.status() for alert in watch.alerts):
        note(f"at the end {status.name} is {status.state}: {status.text}")
    if not watch.alerts:
        note(f"channel {name} has no alerts")
