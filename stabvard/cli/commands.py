"""Every command's options. The work is imported only when it is asked for, so --help is instant."""

import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any, NoReturn

import click

from stabvard.cli.operators_commands import OPERATORS_COMMANDS
from stabvard.cli.options import (
    EXIT_BAD_CLOCK,
    channel_option,
    choice,
    config_option,
    from_option,
    reading_options,
    state_dir_option,
    to_option,
)
from stabvard.daemon import memory
from stabvard.errors import ConfigError, DataError, OptionError, StateError, StoreError
from stabvard.stats.estimators.definitions import DEFAULT_ESTIMATORS, ESTIMATORS

EXIT_FAILURE, EXIT_USAGE, EXIT_DATA, EXIT_CONFIG = 1, 2, 65, 78


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="stabvard")
def cli() -> None:
    """Frequency stability of clocks and oscillators, live for Prometheus or from a file."""


@cli.command()
@config_option
def run(config: Path) -> None:
    """Run the daemon. SIGHUP reloads the configuration."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the daemon is ready for it
    with memory.loading_modules():
        from stabvard.cli.run import run_daemon

    run_daemon(config)


@cli.command()
@config_option
def check(config: Path) -> None:
    """Check a configuration. Prints the memory, series and disk it will need."""
    from stabvard.cli.check import check_config

    check_config(config)


@cli.command()
@click.option("--listen", default="127.0.0.1:11139", metavar="HOST:PORT")
def demo(listen: str) -> None:
    """Run the daemon on simulated clocks. It needs no broker or hardware."""
    with memory.loading_modules():
        from stabvard.cli.run import run_demo

    run_demo(listen)


@cli.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@reading_options
@click.option("--hat", metavar="AB,AC,BC", help="Clock A alone, from three columns or labels.")
@click.option(
    "--method", type=choice("variance", "covariance"), default="variance", help="For --hat."
)
@click.option("--group", metavar="A,B,C", help="Each clock alone, and their reference; or all.")
@click.option("--environment", metavar="COLUMN", help="Sensors, whose effect is fitted.")
@click.option("--delay", metavar="35ns", help="A known delay, taken off the time error.")
@click.option("--standard", metavar="NAME", help="Check its limits; a fail exits with 3.")
@click.option("--interface", type=choice("pps", "ptp"), help="[default: ptp for ptp4l, else pps]")
@click.option("--holdover", metavar="1h,1d", help="Forecast the phase that long after the end.")
@click.option("--holdover-limit", metavar="1us", help="Say for how long that error will hold.")
@click.option("--project", metavar="30d,365d", help="Project the frequency's ageing that far.")
@click.option(
    "--estimators",
    metavar="A,B",
    default=",".join(DEFAULT_ESTIMATORS),
    help=f"Also {', '.join(name for name in ESTIMATORS if name not in DEFAULT_ESTIMATORS)}.",
)
@click.option(
    "--taus", metavar="SPEC", default="octave", help="octave, decade, many, all or 1,10,1m."
)
@click.option("--fft-detrend", type=choice("linear", "none", "circular"), default="linear")
@click.option("--confidence", type=float, default=0.683, help="Of the lower and upper bounds.")
@click.option("--noise", metavar="TYPE", help="Pin the noise type: white_fm and so on, or alpha.")
@click.option("--remove-drift", is_flag=True, help="From the time-domain estimators too.")
@click.option("--outliers", type=choice("count", "drop"), help="[default: count]")
@click.option("--outlier-sigma", type=click.FloatRange(min=3), help="[default: 6]")
@from_option
@to_option
@click.option("--exclude", multiple=True, metavar="FROM/TO", help="Leave this stretch out.")
@click.option("--segment", metavar="DURATION", help="A report for each stretch of this length.")
@click.option(
    "--thin", is_flag=True, help="Thin the long taus of over 2^22 samples, as `run` does."
)
@click.option("--output", type=choice("table", "json", "csv"), default="table")
@click.option("--plot", type=click.Path(path_type=Path), help="Also write a .png, .svg or .pdf.")
@click.option("--report", type=click.Path(path_type=Path), help="Also write a report, as .html.")
def analyze(**options: Any) -> None:
    """The stability of a recording. FILE may be gzipped, or - for standard input.

    Several files are one record, in the order of their time tags if they have any.
    --from, --to and --exclude may also be durations from its start.
    """
    from stabvard.cli.analyze import analyze_files

    if not analyze_files(**options):
        sys.exit(EXIT_BAD_CLOCK)


@cli.command()
@click.argument("source", required=False)
@click.option("--mqtt", metavar="HOST:PORT", help="A broker, in place of SOURCE.")
@click.option("--topic", help="For --mqtt.")
@click.option("--username", help="For --mqtt.")
@click.option("--password-file", type=click.Path(path_type=Path), help="For --mqtt.")
@click.option("--baud", type=click.IntRange(50, 12_000_000), default=115200, help="For a device.")
@click.option("--receiver", metavar="DEVICE", help="A u-blox receiver, whose qErr corrects SOURCE.")
@click.option("--receiver-baud", type=click.IntRange(50, 12_000_000), default=9600)
@click.option(
    "--duration", help="The longest that it listens.  [default: 30s; 2m for a correction]"
)
@reading_options
def init(**options: Any) -> None:
    """Print a configuration for a capture file, a serial device or an MQTT topic.

    SOURCE is the file, the device, or mqtt://HOST:PORT/TOPIC. Nothing is written to it.
    """
    from stabvard.cli.init import print_configuration

    print_configuration(**options)


@cli.command()
@click.argument("file", nargs=-1, metavar="FILE...")
@config_option
@channel_option
@click.option(
    "--file",
    "files",
    multiple=True,
    metavar="NAME=FILE",
    help="The recording of one of the channels of a difference, a hat or a group.",
)
def replay(file: tuple[str, ...], config: Path, channel: str, files: tuple[str, ...]) -> None:
    """Run a channel's alerts over a recording. Prints each change.

    For a difference, a hat or a group, each of its channels picks its own readings from FILE.
    """
    from stabvard.cli.replay import replay_files

    replay_files(file, config, channel, files)


@cli.command()
@config_option
@channel_option
@click.option("--window", metavar="DURATION", help="[default: the channel's retention]")
@click.option("--all", "everything", is_flag=True, help="All that is still stored.")
@click.option("--list", "listing", is_flag=True, help="List the channel's stored series.")
@click.option("--series", type=int, help="One from --list, in place of the current one.")
@from_option
@to_option
@click.option("--with-excluded", is_flag=True, help="Also the samples that are excluded.")
@state_dir_option
def export(**options: Any) -> None:
    """Print a channel's stored samples. Stable32 and analyze read them."""
    from stabvard.cli.export import export_channel

    export_channel(**options)


@cli.command("import")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@config_option
@channel_option
@click.option("--start", metavar="TIME", help="Of the first reading, if the files have no dates.")
@state_dir_option
def import_(**options: Any) -> None:
    """Load old logs into a channel's history, whether or not the daemon runs.

    They are read as the channel reads its source. No stored sample is changed.
    """
    from stabvard.cli.importing import import_files

    import_files(**options)


@cli.command()
@config_option
@click.option("--remove", type=int, metavar="NUMBER", help="Delete this one for good.")
@state_dir_option
def series(**options: Any) -> None:
    """List the stored series with their sizes, or remove one."""
    from stabvard.cli.series import list_or_remove

    list_or_remove(**options)


@cli.command()
@click.option("--adev", multiple=True, metavar="TYPE=LEVEL[@TAU]", help="As white_fm=1e-11@1s.")
@click.option("--h", multiple=True, metavar="TYPE=LEVEL", help="h_alpha, as 0=2e-22.")
@click.option("--tau0", default="1s", metavar="DURATION")
@click.option("--count", type=click.IntRange(min=1), help="[default: 10000; endless for MQTT]")
@click.option("--duration", metavar="DURATION", help="In place of --count.")
@click.option("--input", type=choice("phase", "frequency"), default="phase", help="What to write.")
@click.option("--offset", type=float, default=0.0, help="Fractional frequency.")
@click.option("--drift", type=float, default=0.0, help="Fractional frequency a day.")
@click.option("--ageing", metavar="A=AGE[@POWER]", help="Logarithmic: A ln(1 + t/AGE), as 2e-9=1h.")
@click.option("--warm-up", multiple=True, metavar="TIME=SIZE", help="Dies away so, as 2m=1e-6.")
@click.option("--phase-step", multiple=True, metavar="TIME=SECONDS")
@click.option("--frequency-step", multiple=True, metavar="TIME=SIZE")
@click.option("--noise-step", multiple=True, metavar="TIME=FACTOR", help="Multiplies the noise.")
@click.option("--gap", multiple=True, metavar="TIME=DURATION")
@click.option("--loss", type=float, default=0.0, help="The chance that a sample is lost.")
@click.option("--cycle", multiple=True, metavar="PERIOD=AMPLITUDE", help="As 20m=3e-12, peak.")
@click.option("--sawtooth", metavar="TICK", help="A GNSS pulse's, as 8ns.")
@click.option("--steering", metavar="DURATION", help="The time constant of a steering loop.")
@click.option("--tails", type=float, help="Heavy tails: degrees of freedom of Student's t, as 3.")
@click.option("--quantum", metavar="SIZE", help="The last digit of the readings, as 1ns.")
@click.option("--seed", type=click.IntRange(min=0), default=0)
@click.option("--output", default="-", metavar="FILE")
@click.option("--mqtt", metavar="HOST:PORT", help="Publish live, with time tags.")
@click.option("--topic", help="For --mqtt.")
@click.option("--speed", type=click.FloatRange(min=0, min_open=True), default=1.0, help="For MQTT.")
def simulate(**options: Any) -> None:
    """A seeded clock, to a file or live to MQTT. Noises that are given add up."""
    from stabvard.cli.simulate import simulate_clock

    simulate_clock(**options)


for command in OPERATORS_COMMANDS:
    cli.add_command(command)


class _Formatter(logging.Formatter):
    """Formats a log line with its time, or for systemd's journal with a priority prefix instead."""

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        if "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty():
            priority = {"INFO": 6, "WARNING": 4}.get(record.levelname, 3)
            return f"<{priority}>{text}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname} {text}"


def _fail(code: int, message: object) -> NoReturn:
    click.echo(f"stabvard: {message}", err=True)
    sys.exit(code)


def main() -> None:
    """Run the command line, and turn each expected error into a message and an exit code."""
    # Our matrices are small, and a BLAS thread pool would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("stabvard").setLevel(logging.INFO)
    try:
        cli(prog_name="stabvard")
    except OptionError as error:
        _fail(EXIT_USAGE, f"--{error.key.replace('_', '-')}: {error.problem}")
    except (ConfigError, StoreError) as error:
        _fail(EXIT_CONFIG, error)
    except (DataError, StateError) as error:
        _fail(EXIT_DATA, error)
    except OSError as error:
        _fail(EXIT_FAILURE, f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _fail(EXIT_FAILURE, "there is not enough memory for this")
