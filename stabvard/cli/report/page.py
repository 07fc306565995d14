"""Writes a report's contents as one HTML file, which needs nothing else."""

import time
from importlib.metadata import version
from importlib.util import find_spec
from math import floor, log10
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from stabvard.cli.reading.player import note
from stabvard.cli.report import figures
from stabvard.cli.report.contents import Contents
from stabvard.errors import OptionError
from stabvard.formats.text.printable import printable
from stabvard.series.dates import iso
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.stats.noise.power_law import NOISE_TYPES
from stabvard.units import plain, readable


def check_report(path: Path, key: str) -> None:
    """Raise OptionError now if a report could not be written to `path` after the analysis."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise OptionError(key, "name a file that ends in .html; a browser prints it as PDF")
    if not path.absolute().parent.is_dir():
        raise OptionError(key, f"there is no folder {path.parent}")


def _with_uncertainty(value: float | None, uncertainty: float | None) -> str:
    """The value down to the second digit of its uncertainty."""
    if value is None:
        return "\N{EN DASH}"
    if not (value and uncertainty):
        return f"{value:+.4e}"
    digits = min(max(floor(log10(abs(value))) - floor(log10(uncertainty)) + 1, 0), 15)
    return f"{value:+.{digits}e} \N{PLUS-MINUS SIGN} {uncertainty:.1e}"


def _time(seconds: float | None, digits: int = 4, signed: bool = False) -> str:
    if seconds is None:
        return "\N{EN DASH}"
    return readable(seconds, digits=digits, signed=signed).replace(" us", " \N{MICRO SIGN}s")


def _deviation(value: float | None, estimator: str) -> str:
    if value is None or ESTIMATORS[estimator].in_seconds:
        return _time(value)
    return f"{value:.3e}"


def write_report(contents: Contents, path: Path) -> None:
    def date(moment: float) -> str:
        if not contents.is_dated:
            return f"{plain(round(moment, 9))} s"
        return iso(moment).replace("T", " ").removesuffix("Z")

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"date": date, "time": _time, "deviation": _deviation, "plain": plain}
    environment.filters |= {"with_uncertainty": _with_uncertainty, "printable": printable}
    drawn = {}
    if find_spec("matplotlib"):
        for draw in (figures.stability, figures.over_time, figures.daily_offsets):
            if svg := draw(contents):
                drawn[draw.__name__] = Markup(svg)
    else:
        note("warning: the report has no figures, which need the `plot` extra")
    page = environment.get_template("report.html").render(
        **vars(contents),
        figures=drawn,
        noises={alpha: name for name, alpha in NOISE_TYPES.items()},
        version=version("stabvard"),
        written=iso(time.time()),
    )
    path.write_text(page, "utf-8", errors="replace")
