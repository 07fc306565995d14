"""`analyze`."""

import json
from dataclasses import fields, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from stabvard.analysis.options import make_options
from stabvard.analysis.report import POINT_COLUMNS
from stabvard.analysis.screening import DEFAULT_OUTLIER_SIGMA, Screening
from stabvard.channel.channels import ChannelSet
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.recording import Player, Recording, note
from stabvard.errors import DataError, OptionError
from stabvard.formats.parser import Selection, column_of
from stabvard.formats.registry import make_parser
from stabvard.formats.sniff import Sniffed
from stabvard.formats.table import csv_text
from stabvard.intake.options import IntakeOptions, make_intake_options
from stabvard.slots import INPUT_CHOICE
from stabvard.units import TIME_UNITS, plain, seconds

_ANALYSIS_KEYS = (
    "estimators",
    "taus",
    "fft_detrend",
    "confidence",
    "noise",
    "remove_drift",
    "nominal",
)


def _selection(given: dict[str, Any]) -> Selection:
    chosen = {f.name: given[f.name] for f in fields(Selection) if given[f.name] is not None}
    if "column" in chosen:
        chosen["column"] = column_of(chosen["column"])
    selection = Selection(**chosen)
    if given["format"]:
        make_parser(selection)
    return selection


def _intake_options(found: Sniffed, tau0: Fraction | None, given: dict[str, Any]) -> IntakeOptions:
    """Options win over the file, but not in silence."""
    header, selection = found.header, found.selection
    if not found.first_reading and selection.input is None:
        # Read on, to tell what is wrong with the file before asking what it holds.
        selection = replace(selection, input=header.input or make_parser(selection).inputs[0])
    if header.input and selection.input not in (None, header.input):
        raise DataError(f"it says that it holds {header.input}, but --input is {selection.input}")
    stated = header.tau0
    if tau0 and stated and tau0 != stated:
        note(f"warning: the header gives tau0 as {plain(stated)} s, and --tau0 overrides it")
    unit = given["unit"] or header.unit
    if unit == "Hz" and not given["unit"] and not given["nominal"]:
        raise OptionError("nominal", "the readings are in Hz; give the signal's frequency")
    selection, shown = replace(selection, input=selection.input or header.input), found.tau0
    if shown and selection.input == "timestamp":
        shown *= TIME_UNITS.get(unit or "s", 1)
    options = make_intake_options(
        selection,
        tau0 or stated or shown or Fraction(1),
        unit=unit,
        **{key: given[key] for key in ("nominal", "scale", "wrap")},
    )
    if not (tau0 or stated or found.tau0) and found.first_reading:
        note("tau0 is taken as 1 s; give --tau0 if it is not")
    if header.unit not in (None, "s", "Hz") and not given["unit"]:
        note(f"the unit is {header.unit}, as the heading says")
    return options


def _spec(found: Sniffed, tau0: Fraction | None, given: dict[str, Any]) -> ChannelSpec:
    """A channel whose one window is the whole file."""
    intake, exported = _intake_options(found, tau0, given), found.header.drop_outliers
    chosen = {key: given[key] for key in _ANALYSIS_KEYS}
    options = make_options(tau0=intake.conversion.tau0, input=intake.kind, **chosen)
    screening = Screening(
        drop=given["outliers"] == "drop" or (given["outliers"] is None and exported is not None),
        sigma=given["outlier_sigma"] or exported or DEFAULT_OUTLIER_SIGMA,
    )
    return ChannelSpec("file", options, intake, windows={}, screening=screening)


def analyze_file(file: str, output: str, plot: Path | None, **given: Any) -> None:
    tau0 = None if given["tau0"] is None else seconds(given["tau0"], "tau0")
    chosen = {key: given[key] for key in _ANALYSIS_KEYS}
    if tau0 is None:
        chosen["taus"] = "octave"
    make_options(tau0=tau0 or 1, input="phase", **chosen)  # refuse bad options before reading
    if plot is not None:
        from stabvard.cli.plot import check_plot

        check_plot(plot)
    selection = _selection(given)
    with Recording(file) as recording:
        with recording.blamed():
            found = recording.sniffed(selection, find_format=given["format"] is None, tau0=tau0)
            spec = _spec(found, tau0, given)
        channel = Player(recording, spec, found).play()
    intake, options, screening = channel.intake, spec.options, spec.screening
    if not (given["input"] or found.header.input or intake.decoder.parser.default_input):
        raise OptionError("input", INPUT_CHOICE)
    ChannelSet([channel]).catch_up()
    report = channel.full_report(channel.longest)
    report = replace(report, rejected=intake.troubles.rejected.total())
    outliers = channel.counts().outliers
    if outliers:
        fate = "are now gaps" if screening.drop else "are kept; --outliers drop makes them gaps"
        note(f"{outliers} outlier(s) in the frequency data {fate}")
    if not report.points:
        note(f"{report.samples} sample(s) give no term at any of these taus")
    if output == "json":
        click.echo(json.dumps(report.to_dict() | {"outliers": outliers}, indent=1))
    elif output == "csv":
        click.echo(csv_text(POINT_COLUMNS, (point.to_dict() for point in report.points)), nl=False)
    else:
        from stabvard.cli.table import print_report

        print_report(report, options)
    if plot is not None:
        from stabvard.cli.plot import write_plot

        write_plot(report, options, plot, "standard input" if file == "-" else Path(file).name)
