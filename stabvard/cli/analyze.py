"""The `analyze` command: the report of a recording, its stretches, or each of its clocks."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click

from stabvard.analysis.options import AnalysisOptions, make_options
from stabvard.analysis.report import POINT_COLUMNS, Report
from stabvard.channel.sampled import Channel
from stabvard.channel.stretch import RecordedEnsemble
from stabvard.cli.progress import progress, with_progress
from stabvard.cli.reading.channels_in_a_file import ANALYSIS_KEYS, played
from stabvard.cli.reading.interpretation import Given, given_tau0, selection_of
from stabvard.cli.reading.player import note
from stabvard.cli.reading.stretches import (
    RecordedChannel,
    exclusions_asked_for,
    is_asked_for,
    spans_asked_for,
)
from stabvard.diagnostics.ensemble.solver import Method
from stabvard.errors import OptionError
from stabvard.formats.text.csv_writer import csv_text
from stabvard.series.alignment import links
from stabvard.series.dates import iso
from stabvard.series.time_map import Span, TimeMap
from stabvard.stats.estimators.definitions import DEFAULT_ESTIMATORS

_SEGMENT_COLUMNS = "from", "to", "frequency_offset", "frequency_offset_uncertainty"
"""These come last, so that the other columns keep their places."""


class _Result(NamedTuple):
    """One stretch. Its reports are by clock, and the name is empty unless there are several."""

    start: float
    reports: dict[str, Report]
    outliers: int
    dates: tuple[float | None, float | None] = (None, None)
    """Of its first and its last slot."""


def _dates_of(times: TimeMap, span: Span) -> tuple[float | None, float | None]:
    return times.date_of(span.slots[0]), times.date_of(span.slots[-1])


def _title(files: Sequence[str]) -> str:
    return "standard input" if files[0] == "-" else Path(files[0]).name


def _refuse_clashes(given: Given) -> None:
    of_samples = "environment", "holdover", "holdover_limit", "project", "delay", "standard"
    clashes = {
        "hat": ("difference", *of_samples),
        "group": ("difference", "hat", *of_samples),
        "plot": ("segment",),
        "report": ("segment",),
    }
    for key, others in clashes.items():
        for other in (other for other in others if given[key] and given[other]):
            raise OptionError(key, f"give it or --{other.replace('_', '-')}, not both")
    if given["method"] != "variance" and not given["hat"]:
        raise OptionError("method", "it needs --hat")


def _with_repeats_of(
    parents: Sequence[RecordedChannel], times: TimeMap, span: Span, report: Report
) -> Report:
    """The report of a derived clock, with what repeats in its parents' readings mean for it."""
    for parent in parents:
        parts = (
            link.within(span.slots.start, span.slots.stop) for link in links(times, parent.times)
        )
        if slots := [part.other_slots for part in parts if part.slots]:
            start = max(min(run.start for run in slots), parent.extent.start)
            stop = min(max(run.stop for run in slots), parent.extent.stop)
            warnings = parent.warnings_about_repeats(Span(range(start, max(start, stop))))
            if "stuck" in warnings:
                report = report.of_stuck_readings(warnings["stuck"])
            warnings.pop("constant", None)  # a clock against itself is a fair member
            report = replace(report, warnings={**warnings, **report.warnings})
    return report


def _of_one_channel(channel: Channel, given: Given, title: str) -> list[_Result]:
    exclusions = exclusions_asked_for(channel, given)
    parents = [RecordedChannel(parent, exclusions) for parent in channel.parents]
    if not (is_asked_for(given) or given["report"]):
        for each in (*channel.sensors, channel):
            with progress("analysing", each.timeline.head - each.timeline.first) as set_done:
                while each.step(None):
                    set_done(each.watched_to - each.timeline.first)
        whole = Span(range(channel.timeline.first, channel.timeline.head))
        report = _with_repeats_of(
            parents, channel.times, whole, channel.full_report(channel.longest)
        )
        return [_Result(0.0, {"": report}, channel.counts().outliers)]
    recorded = RecordedChannel(channel, exclusions)
    sensors, results = list(map(RecordedChannel, channel.sensors)), []
    spans = spans_asked_for(recorded.times, recorded.extent, given)
    for start, span in with_progress(spans.items(), "analysing"):
        stretch = recorded.stretch(span)
        report = _with_repeats_of(parents, channel.times, span, stretch.report(sensors))
        dates = _dates_of(recorded.times, span)
        results.append(_Result(start, {"": report}, stretch.analysis.outliers, dates))
        if given["report"]:
            from stabvard.cli.report.contents import contents_of
            from stabvard.cli.report.page import write_report

            contents = contents_of(title, recorded.spec, recorded, span, sensors)
            standards = [report.compliance] if report.compliance else []
            write_report(
                replace(contents, reports={"": report}, standards=standards), given["report"]
            )
    return results


def _options_of_an_ensemble(options: AnalysisOptions) -> AnalysisOptions:
    usable = tuple(estimator for estimator in options.estimators if estimator.incremental)
    if not usable:
        raise OptionError("estimators", "give a time-domain one, such as oadev")
    asked = tuple(estimator.name for estimator in options.estimators)
    if usable != options.estimators and asked != DEFAULT_ESTIMATORS:
        note(f"warning: a clock alone has only {', '.join(each.name for each in usable)} of these")
    return replace(options, estimators=usable)


def _of_an_ensemble(
    channels: list[Channel], options: AnalysisOptions, given: Given, title: str
) -> list[_Result]:
    """Each clock of a group, or the first of a hat."""
    names = [*(channel.spec.name for channel in channels), "reference"] if given["group"] else [""]
    method: Method = "group" if given["group"] else given["method"]
    exclusions = exclusions_asked_for(channels[0], given)
    recorded = [RecordedChannel(channel, exclusions) for channel in channels]
    lengths = sorted(len(channel.extent) for channel in recorded)
    if channels[0].intake.newest_tag() is None and lengths[-1] - lengths[0] > 1:
        note(
            f"warning: the series have no time tags and from {lengths[0]:,} to {lengths[-1]:,} "
            "readings, and are paired by their count from the start"
        )
    ensemble, results = RecordedEnsemble(options, method, recorded), []
    spans = spans_asked_for(ensemble.times, ensemble.extent, given)
    for start, span in with_progress(spans.items(), "analysing"):
        reports, outliers = ensemble.reports(span, range(len(names)))
        warnings = _with_repeats_of(recorded, ensemble.times, span, Report(0, 0, 0)).warnings
        reports = [replace(each, warnings={**warnings, **each.warnings}) for each in reports]
        by_name = dict(zip(names, reports, strict=True))
        results.append(_Result(start, by_name, outliers, _dates_of(ensemble.times, span)))
        if given["report"]:
            from stabvard.cli.report.contents import contents_of_an_ensemble
            from stabvard.cli.report.page import write_report

            members = [each.spec for each in recorded]
            contents = contents_of_an_ensemble(title, by_name, ensemble, span, members)
            write_report(
                replace(contents, left_out=list(dict.fromkeys(contents.left_out))), given["report"]
            )
    return results


def _as_json(result: _Result) -> dict[str, Any]:
    if "" in result.reports:
        return result.reports[""].to_dict() | {"outliers": result.outliers}
    return {"clocks": {name: report.to_dict() for name, report in result.reports.items()}}


def _of_the_segment(result: _Result, report: Report) -> dict[str, Any]:
    dates = (None if date is None else iso(date) for date in result.dates)
    values = *dates, report.frequency_offset, report.frequency_offset_uncertainty
    return dict(zip(_SEGMENT_COLUMNS, values, strict=True))


def _print(results: list[_Result], options: AnalysisOptions, given: Given) -> None:
    in_segments, names = given["segment"] is not None, list(results[0].reports)
    if given["output"] == "json":
        segments = [
            {"start": result.start, "from": result.dates[0], "to": result.dates[1]}
            | _as_json(result)
            for result in results
        ]
        click.echo(
            json.dumps({"segments": segments} if in_segments else _as_json(results[0]), indent=1)
        )
    elif given["output"] == "csv":
        columns = [
            *(["start"] if in_segments else []),
            *(["clock"] if names[0] else []),
            *POINT_COLUMNS,
            *(_SEGMENT_COLUMNS if in_segments else []),
        ]
        rows = (
            {"start": result.start, "clock": name}
            | point.to_dict()
            | _of_the_segment(result, report)
            for result in results
            for name, report in result.reports.items()
            for point in report.points
        )
        click.echo(
            csv_text(columns, ({key: row[key] for key in columns} for row in rows)), nl=False
        )
    else:
        from stabvard.cli.output.tables import print_report, print_segments

        for name in names:
            if name:
                click.echo(f"\n== {name} ==")
            if in_segments:
                print_segments(
                    [(each.start, each.dates, each.reports[name]) for each in results], options
                )
            else:
                print_report(results[0].reports[name], options)


def _tell_what_was_found(results: list[_Result], *, drops_outliers: bool) -> None:
    if outliers := sum(result.outliers for result in results):
        fate = "are now gaps" if drops_outliers else "are kept; --outliers drop makes them gaps"
        note(f"{outliers} outlier(s) in the frequency data {fate}")
    reports = [report for result in results for report in result.reports.values()]
    for warning in dict.fromkeys(text for report in reports for text in report.warnings.values()):
        note(f"warning: {warning}")
    if outcomes := [report.compliance for report in reports if report.compliance]:
        counts = Counter(compliance.verdict for compliance in outcomes)
        verdicts = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        note(f"{outcomes[0].standard}: {verdicts if len(outcomes) > 1 else outcomes[0].verdict}")
    if not any(report.points for report in reports):
        note(f"{reports[0].samples} sample(s) give no term at any of these taus")


def analyze_files(files: Sequence[str], plot: Path | None, **given: Any) -> bool:
    """Print the results. Returns False if any of them fails the standard that was asked for."""
    tau0, chosen = given_tau0(given), {key: given[key] for key in ANALYSIS_KEYS}
    if tau0 is None:
        chosen["taus"] = "octave"
    make_options(tau0=tau0 or 1, input="phase", **chosen)  # refuse bad options before reading
    selection_of(given)
    _refuse_clashes(given | {"plot": plot})
    if plot is not None:
        from stabvard.cli.output.plot import check_plot

        check_plot(plot)
    if given["report"] is not None:
        from stabvard.cli.report.page import check_report

        check_report(given["report"], "report")
    channels = played(files, given)
    options = channels[0].spec.options
    if given["hat"] or given["group"]:
        options = _options_of_an_ensemble(options)
        results = _of_an_ensemble(channels, options, given, _title(files))
    else:
        results = _of_one_channel(channels[0], given, _title(files))
    if not any(given[key] for key in ("start", "stop", "segment", "group")):
        measured = (each for channel in channels for each in (channel, *channel.parents))
        rejected = sum(channel.intake.troubles.rejected.total() for channel in measured)
        results[0].reports[""] = replace(results[0].reports[""], rejected=rejected)
    _tell_what_was_found(results, drops_outliers=channels[0].spec.screening.drop)
    try:
        _print(results, options, given)
    finally:  # a reader such as `head` may close the pipe, and still wants its plot
        if plot is not None:
            from stabvard.cli.output.plot import write_plot

            write_plot(results[0].reports, options, plot, _title(files))
    compliances = (report.compliance for result in results for report in result.reports.values())
    return all(compliance.verdict != "fail" for compliance in compliances if compliance)
