"""`analyze`."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click

from stabvard.analysis.hat import hat_report
from stabvard.analysis.options import AnalysisOptions, make_options
from stabvard.analysis.report import POINT_COLUMNS, Report
from stabvard.analysis.screening import DEFAULT_OUTLIER_SIGMA, Screening
from stabvard.channel.channel import Channel
from stabvard.channel.channels import ChannelSet
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History
from stabvard.cli.player import Player, finish_a_difference, in_step, note
from stabvard.cli.reading import (
    Given,
    Understanding,
    given_tau0,
    parts_of,
    selection_of,
    understood,
)
from stabvard.cli.recording import Recording
from stabvard.cli.stretches import Kept, is_asked_for
from stabvard.errors import OptionError
from stabvard.formats.table import csv_text
from stabvard.intake.options import difference_intake
from stabvard.running.digest import MOST_EXACT_SLOTS

_ANALYSIS_KEYS = ("estimators", "taus", "fft_detrend", "confidence", "noise", "remove_drift")
_CLOSE_ENOUGH = 0.005  # of the beat, which makes the deviations right to a per cent


def _spec(name: str, part: Understanding, given: Given) -> ChannelSpec:
    """A channel whose one window is the whole file."""
    intake, header = part.intake, part.found.header
    options = make_options(
        tau0=intake.conversion.tau0,
        input=intake.kind,
        nominal=given["nominal"] or header.nominal,
        **{key: given[key] for key in _ANALYSIS_KEYS},
    )
    screening = Screening(
        drop=given["outliers"] == "drop"
        or (given["outliers"] is None and header.drop_outliers is not None),
        sigma=given["outlier_sigma"] or header.drop_outliers or DEFAULT_OUTLIER_SIGMA,
    )
    return ChannelSpec(name, options, intake, windows={}, screening=screening, thin=given["thin"])


def _played(files: Sequence[str], given: Given, *, may_refine: bool = True) -> list[Kept]:
    """The channel that was asked for, or a hat's three."""
    key = "difference" if given["difference"] else "hat" if given["hat"] else None
    keeps = is_asked_for(given)
    with Recording(files) as recording:
        if key is None:
            parts, names = [understood(recording, given)], [""]
        else:
            parts = parts_of(recording, given, key, 2 if key == "difference" else 3)
            names = [name.strip() for name in given[key].split(",")]
        specs = [_spec(name, part, given) for name, part in zip(names, parts, strict=True)]
        players = [
            Player(recording, spec, part.found, keeps=keeps)
            for spec, part in zip(specs, parts, strict=True)
        ]
        channels = ChannelSet(player.channel for player in players)
        wanted = [player.channel for player in players]
        if key == "difference":
            series, intake = (
                tuple(spec.series for spec in specs),
                difference_intake(specs[0].intake),
            )
            spec = replace(specs[0], name=" - ".join(names), intake=intake, difference=series)
            wanted = [
                own
                for own in [channels.add(spec, History() if keeps else None)]
                if isinstance(own, Channel)
            ]
        kept = [Kept(channel) for channel in wanted]
        for _ in in_step({recording: players}, by_line=key == "difference"):
            for own in kept if keeps else ():
                own.collect()
    beat = wanted[0].intake.beat
    is_far_off = beat is not None and abs((beat.ratio or 1) - 1) > _CLOSE_ENOUGH
    if beat and is_far_off and may_refine and recording.can_be_read_again:
        true = f"{float(specs[0].intake.conversion.beat or 0) * (beat.ratio or 1):.5g}"
        note(f"the wraps show a beat of {true} Hz, which is used")
        return _played(files, given | {"beat": true}, may_refine=False)
    for remark in dict.fromkeys(remark for part in parts for remark in part.remarks):
        note(remark)
    for name, player, part in zip(names, players, parts, strict=True):
        player.finish(name and f"{name}: ")
        part.check_the_input()
    if key == "difference":
        finish_a_difference(wanted[0])
    for idle in _idle_options(given, players[0].channel):
        note(f"warning: {idle}")
    return kept


def _idle_options(given: Given, channel: Channel) -> Iterator[str]:
    options, used = channel.spec.options, channel.intake.decoder.parser.used
    rows, input = options.estimators, channel.intake.options.conversion.input
    has_an_fft = any(row.method == "fft" for row in rows)
    shows_l_of_f = has_an_fft and given["output"] == "json"
    needs_nominal = (
        given["beat"] or given["wrap"] == "cycle" or channel.intake.options.conversion.unit != 1
    )
    idle = {
        "thin": channel.intake.timeline.head <= MOST_EXACT_SLOTS and "the record is short enough",
        "gate": options.kind == "phase" and "the readings are no frequencies",
        "field": "field" not in used and "no line is JSON",
        "time_field": "field" not in used and "no line is JSON",
        "nominal": input == "phase"
        and not (shows_l_of_f or needs_nominal)
        and "for phase it only gives L(f), in the JSON of an FFT estimator",
        "noise": all(row.quantity == "time_error" for row in rows) and "no estimator has bounds",
        "fft_detrend": given["fft_detrend"] != "linear"
        and not has_an_fft
        and "no estimator is by FFT",
        "time": given["time"] not in ("auto", "none")
        and channel.intake.newest_time() is None
        and given["time"] != "index"
        and "the rows have no time tags",
    }
    for key, why in idle.items():
        if why and given[key]:
            yield f"--{key.replace('_', '-')} has no effect: {why}"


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
        from stabvard.cli.table import print_segments

        print_segments({result.start: result.report for result in results}, options)


def analyze_files(files: Sequence[str], plot: Path | None, **given: Any) -> None:
    tau0, chosen = given_tau0(given), {key: given[key] for key in _ANALYSIS_KEYS}
    if tau0 is None:
        chosen["taus"] = "octave"
    make_options(tau0=tau0 or 1, input="phase", **chosen)  # refuse bad options before reading
    selection_of(given)
    if given["difference"] and given["hat"]:
        raise OptionError("hat", "give it or --difference, not both")
    if plot is not None and given["segment"] is not None:
        raise OptionError("plot", "it draws one report; give it or --segment, not both")
    if plot is not None:
        from stabvard.cli.plot import check_plot

        check_plot(plot)
    kept = _played(files, given)
    spec = kept[0].channel.spec
    options = spec.options
    if given["hat"]:
        rows = tuple(row for row in options.estimators if row.incremental)
        if not (options := replace(options, estimators=rows)).estimators:
            raise OptionError("estimators", "a hat takes time-domain estimators, such as oadev")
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
        from stabvard.cli.table import print_report

        print_report(report, options)
    if plot is not None:
        from stabvard.cli.plot import write_plot

        write_plot(
            report, options, plot, "standard input" if files[0] == "-" else Path(files[0]).name
        )
