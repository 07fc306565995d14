"""The options of the operator's commands. The work is imported only when it is asked for."""

import sys
from pathlib import Path
from typing import Any

import click

from stabvard.cli.options import (
    EXIT_BAD_CLOCK,
    channel_option,
    choice,
    config_option,
    from_option,
    state_dir_option,
    to_option,
)

_output_option = click.option("--output", type=choice("table", "json", "csv"), default="table")


@click.command()
@config_option
@click.option("--output", type=choice("table", "json"), default="table")
@state_dir_option
def status(**options: Any) -> None:
    """Each channel's health, from the running daemon. Exits with 3 if an alert fires."""
    from stabvard.cli.status import print_status

    if not print_status(**options):
        sys.exit(EXIT_BAD_CLOCK)


@click.command()
@config_option
@click.option("--channel", metavar="NAME", help="[default: all, and the daemon's own]")
@from_option
@to_option
@_output_option
@state_dir_option
def events(**options: Any) -> None:
    """Print the event log. A TIME may also be now, or a duration from now such as -2h."""
    from stabvard.cli.logbook import print_events

    print_events(**options)


@click.command()
@click.argument("text", nargs=-1, required=True)
@config_option
@click.option("--channel", metavar="NAME", help="[default: the whole lab]")
@click.option("--at", metavar="TIME", default="now", help="ISO 8601, Unix time, or as -10m.")
@state_dir_option
def note(**options: Any) -> None:
    """Add a note to the event log."""
    from stabvard.cli.logbook import add_note

    add_note(**options)


@click.command()
@config_option
@click.option("--channel", "channels", multiple=True, metavar="NAME", help="It may be repeated.")
@from_option
@to_option
@click.option("--reason", metavar="TEXT", help="Goes on record.")
@click.option("--list", "listing", is_flag=True, help="List the exclusions.")
@click.option("--undo", type=int, metavar="ID", help="One from --list.")
@_output_option
@state_dir_option
def exclude(**options: Any) -> None:
    """Leave a stretch, past or planned, out of the statistics, and silence its alerts.

    No sample is deleted. A TIME may also be now, or a duration from now such as +2h.
    """
    from stabvard.cli import logbook

    logbook.exclude(**options)


@click.command()
@config_option
@channel_option
@click.option("--alert", required=True, metavar="NAME")
@state_dir_option
def accept(**options: Any) -> None:
    """Take the present as the new normal of a degradation or jump alert."""
    from stabvard.cli import logbook

    logbook.accept(**options)


@click.command()
@config_option
@channel_option
@from_option
@to_option
@click.option("--output", required=True, type=click.Path(path_type=Path), metavar="FILE.html")
@state_dir_option
def report(**options: Any) -> None:
    """Write a report on a stretch of a channel's history, by default all of it."""
    from stabvard.cli.report.of_a_channel import report_on_a_channel

    report_on_a_channel(**options)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@config_option
@state_dir_option
def backup(**options: Any) -> None:
    """Copy the store to one file, whether or not the daemon runs."""
    from stabvard.cli import logbook

    logbook.backup(**options)


@click.command("notify-test")
@config_option
def notify_test(config: Path) -> None:
    """Send a test message to each receiver of notifications."""
    from stabvard.cli.notify_test import send_a_test

    send_a_test(config)


OPERATORS_COMMANDS = status, events, note, exclude, accept, report, backup, notify_test
