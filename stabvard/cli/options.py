"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def choice(*names: str) -> click.Choice[str]:
    return click.Choice(names)


EXIT_BAD_CLOCK = 3
"""A standard is failed, or an alert fires."""
config_option = click.option(
    "--config", required=True, type=click.Path(path_type=Path), help="The configuration file."
)
state_dir_option = click.option(
    "--state-dir", type=click.Path(path_type=Path), help="[default: as configured]"
)
from_option = click.option("--from", "start", metavar="TIME", help="ISO 8601 or Unix time.")
to_option = click.option("--to", "stop", metavar="TIME", help="It is included.")
channel_option = click.option("--channel", required=True, metavar="NAME")

_READING = (
    click.option(
        "--input",
        type=choice("phase", "frequency", "period", "timestamp"),
        help="What the numbers are, unless the file says.",
    ),
    click.option("--tau0", metavar="DURATION", help="[default: from the header or tags, else 1s]"),
    click.option("--unit", help="fs to s, mHz to THz, ppm, ppb, ppt, cycles, radians or degrees."),
    click.option("--nominal", metavar="HZ", help="The signal's nominal frequency."),
    click.option("--scale", default="1", help="Multiplies each sample, as -1 for the other sign."),
    click.option("--wrap", metavar="DURATION", help="Where phase or timestamps wrap; or `cycle`."),
    click.option("--beat", metavar="HZ", help="A dual mixer's rough beat; give --nominal too."),
    click.option("--gate", metavar="DURATION", help="A frequency counter's gate time."),
    click.option(
        "--format",
        metavar="NAME",
        help="columns, json, telegraf, influx, ticc, hp53131, kk, ubx, stable32, linuxptp, "
        "chrony, ppstest, ntpd, gpsd, timelab, moku, rinex, cggtts, tempo2, optical_link or "
        "regex.  "
        "[default: recognised]",
    ),
    click.option("--column", metavar="N|NAME", help="Value column, from 1; time tags not counted."),
    click.option("--select", metavar="LABEL", help="One of several interleaved series, as chA."),
    click.option("--difference", metavar="B,A", help="Two columns or labels: B less A."),
    click.option("--correction", metavar="N|NAME", help="A column to take off each reading."),
    click.option("--correction-unit", metavar="UNIT", help="[default: the heading's, or --unit]"),
    click.option(
        "--correction-shift",
        type=int,
        default=0,
        help="With 1, each row's correction belongs to the next reading.",
    ),
    click.option(
        "--correction-sign",
        type=int,
        default=1,
        help="With -1, the correction is added and not taken off.",
    ),
    click.option("--field", help="The field that holds the value, in JSON or line protocol."),
    click.option("--time-field", help="The field that holds the time, in JSON."),
    click.option("--pattern", metavar="REGEX", help="With a group (?P<value>...)."),
    click.option(
        "--time",
        type=choice("auto", "seconds", "ms", "us", "ns", "min", "h", "d", "mjd", "index", "none"),
        default="auto",
        help="What the time tags are.",
    ),
    click.option("--time-column", metavar="N|NAME", help="[default: the date's, or the first]"),
    click.option("--timezone", metavar="ZONE", help="Of tags that have none.  [default: UTC]"),
    click.option("--date-order", type=choice("dmy", "mdy", "ymd"), help="If they could be either."),
    click.option(
        "--timing",
        type=choice("auto", "exact"),
        default="auto",
        help="exact: the tags are the true times of uneven readings.",
    ),
    click.option("--decimal", type=choice("point", "comma"), help="[default: recognised]"),
    click.option("--status", metavar="N|NAME", help="A column or field that tells of lock."),
    click.option(
        "--locked", metavar="A,B", help="What the status reads while the clock is locked."
    ),
    click.option("--free-running", is_flag=True, help="Take linuxptp offsets in servo state s0."),
)


def reading_options(command: F) -> F:
    """A decorator that gives a command all the options on how readings are written."""
    for option in reversed(_READING):
        command = option(command)
    return command
