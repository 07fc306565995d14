"""`analyze`."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click

from stabvard.analysis.options import AnalysisOptions, make_options
from stabvard.analysis.report import POINT_COLUMNS, Report
from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.group import Group
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History
from stabvard.cli.reading.channels_in_a_file import ANALYSIS_KEYS, played
from stabvard.cli.reading.interpretation import (
    Given,
    given_tau0,
    selection_of,
)
from stabvard.cli.reading.player import note
from stabvard.cli.reading.stretches import Kept, is_asked_for
from stabvard.diagnostics.ensemble.hat import hat_report
from stabvard.errors import OptionError
from stabvard.formats.text.csv_writer import csv_text
from stabvard.stats.estimators.definitions import DEFAULT_ESTIMATORS


class _Result(NamedTuple):
    start: float
    report: Report
    outliers: int

    def to_dict(self) -> dict[str, Any]:
        return self.report.to_dict() | {"outliers": self.outliers}


def _whole(channel: Channel) -> Iterator[_Result]:
    while channel.step(None):
        pass
    yield _Result(0.0, channel.full_report(channel.longest), channel.counts().outliers)


def _results(kept: list[Kept], options: AnalysisOptions, given: Given) -> Iterator[_Result]:
    def of_one(own: Kept) -> Iterator[_Result]:
        if not is_asked_for(given):
            return _whole(own.channel)
        stretches = own.stretches(given)
        return (_Result(start, part.report(), part.analysis.outliers) for start, part in stretches)

    measured = (own for one in kept for own in (one.channel, *one.channel.parents))
    rejected = sum(own.intake.troubles.rejected.total() for own in measured)
    for results in zip(*map(of_one, kept), strict=False):
        reports = [result.report for result in results]
        report = hat_report(reports, options) if given["hat"] else reports[0]
        report = replace(report, rejected=0 if is_asked_for(given) else rejected)
        yield _Result(results[0].start, report, sum(result.outliers for result in results))


def _print_segments(results: list[_Result], options: AnalysisOptions, output: str) -> None:
    if output == "json":
        segments = [{"start": result.start} | result.to_dict() for result in results]
        click.echo(json.dumps({"segments": segments}, indent=1))
    elif output == "csv":
        rows = ({"start": own.start} | p.to_dict() for own in results for p in own.report.points)
        click.echo(csv_text(["start", *POINT_COLUMNS], rows), nl=False)
    else:
        from stabvard.cli.output.tables import print_segments

        print_segments({result.start: result.report for result in results}, options)


def _refuse_clashes(given: Given) -> None:
    stretches, of_samples = (
        ("start", "stop", "segment"),
        ("environment", "holdover", "holdover_limit"),
    )
    clashes = {
        "hat": ("difference", *of_samples),
        "group": ("difference", "hat", "plot", *of_samples, *stretches),
        "plot": ("segment",),
        "environment": stretches,
    }
    for key, others in clashes.items():
        for other in (other for other in others if given[key] and given[other]):
            flag = {"start": "from", "stop": "to"}.get(other, other).replace("_", "-")
            raise OptionError(key, f"give it or --{flag}, not both")
    if given["method"] != "variance" and (not given["hat"] or is_asked_for(given)):
        raise OptionError("method", "it needs --hat, over the whole record")


def _resolved(kept: list[Kept], options: AnalysisOptions, *, is_a_hat: bool) -> list[Report]:
    """Each clock of a group, or the first of a hat."""
    channels = [own.channel for own in kept]
    ChannelSet(channels).catch_up()
    series = tuple(own.spec.series for own in channels)
    spec = ChannelSpec(
        "", options, channels[0].spec.intake, {}, members=series, is_a_covariance_hat=is_a_hat
    )
    group = Group(spec, History(), channels)
    head = group.last_head()
    length = max(head - group.first - (options.kind == "phase"), 1)
    return [
        group.report_of(index, length, head) for index in range(1 if is_a_hat else len(kept) + 1)
    ]


def _print_group(reports: dict[str, Report], options: AnalysisOptions, output: str) -> None:
    if output == "json":
        clocks = {name: report.to_dict() for name, report in reports.items()}
        click.echo(json.dumps({"clocks": clocks}, indent=1))
    elif output == "csv":
        rows = ({"clock": name} | p.to_dict() for name, own in reports.items() for p in own.points)
        click.echo(csv_text(["clock", *POINT_COLUMNS], rows), nl=False)
    else:
        from stabvard.cli.output.tables import print_report

        for name, report in reports.items():
            click.echo(f"\n== {name} ==")
            print_report(report, options)


def analyze_files(files: Sequence[str], plot: Path | None, **given: Any) -> None:
    tau0, chosen = given_tau0(given), {key: given[key] for key in ANALYSIS_KEYS}
    if tau0 is None:
        chosen["taus"] = "octave"
    make_options(tau0=tau0 or 1, input="phase", **chosen)  # refuse bad options before reading
    selection_of(given)
    _refuse_clashes(given | {"plot": plot})
    if plot is not None:
        from stabvard.cli.output.plot import check_plot

        check_plot(plot)
    kept = played(files, given)
    spec = kept[0].channel.spec
    options = spec.options
    if given["hat"] or given["group"]:
        rows = tuple(row for row in options.estimators if row.incremental)
        if not rows:
            raise OptionError("estimators", "give a time-domain one, such as oadev")
        asked = tuple(row.name for row in options.estimators)
        if rows != options.estimators and asked != DEFAULT_ESTIMATORS:
            note(f"warning: a clock alone has only {', '.join(row.name for row in rows)} of these")
        options = replace(options, estimators=rows)
    if given["group"]:
        names = [*(own.channel.spec.name for own in kept), "reference"]
        reports = dict(zip(names, _resolved(kept, options, is_a_hat=False), strict=True))
        _print_group(reports, options, given["output"])
        return
    if given["method"] == "covariance":
        results = [_Result(0.0, _resolved(kept, options, is_a_hat=True)[0], 0)]
    else:
        results = list(_results(kept, options, given))
    if outliers := sum(result.outliers for result in results):
        fate = (
            "are now gaps" if spec.screening.drop else "are kept; --outliers drop makes them gaps"
        )
        note(f"{outliers} outlier(s) in the frequency data {fate}")
    if given["segment"] is not None:
        _print_segments(results, options, given["output"])
        return
    report = results[0].report
    if not report.points:
        note(f"{report.samples} sample(s) give no term at any of these taus")
    if given["output"] == "json":
        click.echo(json.dumps(results[0].to_dict(), indent=1))
    elif given["output"] == "csv":
        click.echo(csv_text(POINT_COLUMNS, (point.to_dict() for point in report.points)), nl=False)
    else:
        from stabvard.cli.output.tables import print_report

        print_report(report, options)
    if plot is not None:
        from stabvard.cli.output.plot import write_plot

        write_plot(
            report, options, plot, "standard input" if files[0] == "-" else Path(files[0]).name
        )
