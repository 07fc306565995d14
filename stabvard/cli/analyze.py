"""`analyze`."""

import json
from dataclasses import fields, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from stabvard.cli.recording import note, read_recording
from stabvard.errors import DataError, OptionError
from stabvard.formats.parser import Selection, column_of
from stabvard.formats.registry import make_parser
from stabvard.formats.sniff import Sniffed
from stabvard.formats.table import csv_text
from stabvard.monitor.analysis import Analysis, Screening
from stabvard.monitor.intake import Intake
from stabvard.monitor.options import Options, make_options
from stabvard.monitor.report import POINT_COLUMNS, Report
from stabvard.monitor.samples import INPUT_CHOICE
from stabvard.monitor.settings import DEFAULT_OUTLIER_SIGMA, IntakeSettings, make_intake_settings
from stabvard.units import TIME_UNITS, plain, seconds

_ANALYSIS_KEYS = ("estimators", "taus", "fft_detrend", "confidence", "noise", "remove_drift")


def _selection(given: dict[str, Any]) -> Selection:
    chosen = {f.name: given[f.name] for f in fields(Selection) if given[f.name] is not None}
    if "column" in chosen:
        chosen["column"] = column_of(chosen["column"])
    selection = Selection(**chosen)
    if given["format"]:
        make_parser(selection)
    return selection


def _settings(found: Sniffed, tau0: Fraction | None, given: dict[str, Any]) -> IntakeSettings:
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
    settings = make_intake_settings(
        selection,
        tau0 or stated or shown or Fraction(1),
        unit=unit,
        **{key: given[key] for key in ("nominal", "scale", "wrap")},
    )
    if not (tau0 or stated or found.tau0) and found.first_reading:
        note("tau0 is taken as 1 s; give --tau0 if it is not")
    if header.unit not in (None, "s", "Hz") and not given["unit"]:
        note(f"the unit is {header.unit}, as the heading says")
    return settings


def _analysed(intake: Intake, options: Options, screening: Screening) -> tuple[Report, int]:
    timeline = intake.timeline
    length = max(timeline.head - timeline.first - (options.kind == "phase"), 1)
    analysis = Analysis(options, [length], screening, timeline.first)
    while timeline.blocks:
        analysis.add(timeline.blocks.popleft())
    if options.needs_pass:
        analysis.passes[length] = analysis.window_pass(length).run()
    return replace(
        analysis.report(length), rejected=intake.journal.rejected.total()
    ), analysis.outliers


def analyze_file(file: str, output: str, plot: Path | None, **given: Any) -> None:
    tau0 = None if given["tau0"] is None else seconds(given["tau0"], "tau0")
    chosen = {key: given[key] for key in _ANALYSIS_KEYS}
    make_options(tau0=tau0 or 1, input="phase", **chosen | ({} if tau0 else {"taus": "octave"}))
    if plot is not None:
        from stabvard.cli.plot import check_plot

        check_plot(plot)
    intake, found = read_recording(
        file,
        _selection(given),
        lambda found: _settings(found, tau0, given),
        find_format=given["format"] is None,
        tau0=tau0,
    )
    if not (given["input"] or found.header.input or intake.decoder.parser.default_input):
        raise OptionError("input", INPUT_CHOICE)
    options = make_options(
        tau0=intake.settings.conversion.tau0, input=intake.settings.kind, **chosen
    )
    exported = found.header.drop_outliers
    screening = Screening(
        drop=given["outliers"] == "drop" or (given["outliers"] is None and exported is not None),
        sigma=given["outlier_sigma"] or exported or DEFAULT_OUTLIER_SIGMA,
    )
    report, outliers = _analysed(intake, options, screening)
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
