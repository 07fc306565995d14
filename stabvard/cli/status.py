"""The `status` command: each channel's health, from the running daemon."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from stabvard.cli.output.columns import print_columns
from stabvard.cli.state_folder import StateFolder
from stabvard.daemon.control.requests import Status
from stabvard.daemon.control.socket import ask_the_daemon, is_answering
from stabvard.formats.text.printable import printable
from stabvard.series.dates import iso
from stabvard.units import plain, readable

Document = dict[str, Any]


def _row(channel: Document) -> list[str]:
    point, phase, offset = channel["first_point"], channel["phase"], channel["frequency_offset"]
    stability = point and f"{point['estimator']}({plain(point['tau'])} s) {point['value']:.2e}"
    if channel["input"] == "environment":
        offset, reading = None, channel["reading"]
        stability = reading is not None and f"reads {reading:.6g} {channel['unit'] or ''}"
    return [
        channel["name"],
        channel["health"],
        "-" if phase is None else readable(phase, signed=True),
        "-" if offset is None else f"{offset:+.2e}",
        stability or "-",
        f"{100 * channel['fill_ratio']:.0f} %",
    ]


def _troubles(status: Document) -> Iterator[str]:
    for channel in status["channels"]:
        name = channel["name"]
        for alert in channel["alerts"]:
            if alert["state"] in ("firing", "pending", "error"):
                yield f"{name}: {alert['alert']} {alert['state']}: {alert['message']}"
        if channel["blamed_reference"]:
            yield f"{name}: its group blames the reference, {channel['blamed_reference']}"
        if exclusion := channel["exclusion"]:
            yield f"{name}: excluded until {iso(exclusion['to'])}: {exclusion['reason']}"
        yield from (f"{name}: warning: {warning}" for warning in channel["warnings"])
    for source in status["sources"]:
        if not source["up"]:
            yield f"source {source['name']} is down: {source['problem'] or 'it is connecting'}"
    if problem := status["store"]["problem"]:
        yield f"the store cannot be written: {problem}"
    for receiver in status["notifications"]:
        if receiver["problem"]:
            yield "{name} is not reached ({problem}); {waiting} wait".format_map(receiver)


def print_status(config: Path, state_dir: Path | None, output: str) -> bool:
    """Returns False if any alert fires."""
    folder = StateFolder.of(config, state_dir).path
    if not is_answering(folder):
        raise OSError(
            f"no daemon is running in {folder}; if its state_dir differs, give --state-dir"
        )
    status = ask_the_daemon(folder, Status()).status
    assert status is not None
    if output == "json":
        click.echo(json.dumps(status, indent=1))
    else:
        headings = ["channel", "health", "time error", "offset", "stability", "window"]
        print_columns(headings, map(_row, status["channels"]))
        if troubles := list(map(printable, _troubles(status))):
            click.echo("\n".join(["", *troubles]))
    alerts = (alert for channel in status["channels"] for alert in channel["alerts"])
    return all(alert["state"] != "firing" for alert in alerts)
