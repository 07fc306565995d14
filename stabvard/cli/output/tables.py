"""Prints reports as tables for the terminal."""

from collections.abc import Sequence
from dataclasses import astuple

from rich import box
from rich.console import Console
from rich.table import Table

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Check, Compliance, Point, Report
from stabvard.cli.output.columns import print_columns
from stabvard.series.dates import iso
from stabvard.stats.noise.power_law import NOISE_TYPES
from stabvard.units import plain, readable

Segment = tuple[float, tuple[float | None, float | None], Report]
"""Its start in seconds, its first and last date, and its report."""

_NOISE_NAMES = {alpha: name for name, alpha in NOISE_TYPES.items()}


def _with_uncertainty(value: float | None, uncertainty: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:+.4e} +/- {uncertainty:.1e}" if uncertainty else f"{value:+.4e}"


def _row(point: Point) -> list[str]:
    deviations = ("" if v is None else f"{v:.4e}" for v in (point.value, point.lower, point.upper))
    edf = ""
    if point.edf is not None:
        edf = f"{point.edf:.1f}" if point.edf < 100 else f"{point.edf:.0f}"
    if point.edf_source == "scatter":
        edf += "*"
    noise = "" if point.alpha is None else _NOISE_NAMES[point.alpha]
    return [plain(point.tau), *deviations, edf, noise, str(point.terms)]


def _check_row(check: Check) -> list[str]:
    value, limit = (
        "" if each is None else readable(each, digits=4) for each in (check.value, check.limit)
    )
    margin = "" if check.margin is None else readable(check.margin, signed=True)
    tau, taus = (
        ("" if check.tau is None else plain(check.tau)),
        " to ".join(map(plain, check.taus or ())),
    )
    return [
        check.name,
        value,
        limit,
        margin,
        tau,
        taus,
        check.verdict + (f": {check.why}" if check.why else ""),
    ]


def _print_compliance(console: Console, compliance: Compliance) -> None:
    title = f"{compliance.standard} ({compliance.interface}): {compliance.verdict}"
    console.print(f"\n{title}", style="bold")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("check", "value", "limit", "margin", "at tau/s", "taus/s", "verdict"):
        table.add_column(heading, justify="left" if heading in ("check", "verdict") else "right")
    for check in compliance.checks:
        table.add_row(*_check_row(check))
    console.print(table)


def _print_ageing(console: Console, report: Report) -> None:
    ageing = report.ageing
    drift = _with_uncertainty(ageing.drift_per_day, ageing.drift_per_day_uncertainty)
    if ageing.drift_per_day is not None:
        span = readable(ageing.fitted_over)
        console.print(f"ageing now        {drift} a day, {ageing.model} over the last {span}")
    if ageing.warm_up:
        console.print(
            f"warm-up           the first {readable(ageing.warm_up)} are left out of the fits"
        )
    for projection in report.projections:
        change = _with_uncertainty(projection.frequency_change, projection.uncertainty)
        console.print(f"frequency change  {change} after {readable(projection.after)}")


def print_report(report: Report, options: AnalysisOptions) -> None:
    console = Console(highlight=False, markup=False, width=140)
    console.print(
        f"{report.samples} samples of {options.kind}, tau0 {plain(report.tau0)} s, "
        f"{report.missing} missing, {report.rejected} rejected"
    )
    if report.phase:
        last, mean, low, high, rms = (readable(each, digits=5) for each in astuple(report.phase))
        console.print(
            f"time error        last {last}, mean {mean}, from {low} to {high}, rms {rms}"
        )
    if report.frequency_offset is not None:
        offset = _with_uncertainty(report.frequency_offset, report.frequency_offset_uncertainty)
        drift = _with_uncertainty(report.drift_per_day, report.drift_per_day_uncertainty)
        console.print(f"frequency offset  {offset}\ndrift per day     {drift}")
        _print_ageing(console, report)
    console.print(f"bounds at {100 * (report.confidence or 0):g} % confidence")
    for line in report.lines:
        amplitude = f"{line.amplitude:.3e} +/- {line.amplitude_uncertainty:.1e}"
        console.print(f"periodic          {amplitude} peak, every {line.period:.5g} s")
    for sensor in report.sensitivities:
        size = _with_uncertainty(sensor.coefficient, sensor.uncertainty)
        verdict = (
            f"explains {100 * sensor.explained:.0f} %" if sensor.significant else "not significant"
        )
        console.print(
            f"sensor {sensor.name:<10} {size} for each unit, {sensor.lag:.0f} s later; {verdict}"
        )
    for forecast in report.holdover:
        phase = _with_uncertainty(forecast.phase, forecast.uncertainty)
        record = "too far ahead to back-test"
        if forecast.held is not None:
            record = f"{100 * forecast.held:.0f} % of {forecast.backtests} back-tests held"
        console.print(f"phase forecast    {phase} s after {plain(forecast.after)} s; {record}")
    for limit in report.holdover_limits:
        more = " at least" if limit.is_at_least else ""
        console.print(
            f"holdover          within {readable(limit.error)} for {readable(limit.after)}{more}"
        )
    if report.noise_model_taus:
        first, last = map(plain, report.noise_model_taus)
        console.print(f"a sum of power laws describes it only from {first} s to {last} s")
    if any(point.edf_source == "scatter" for point in report.points):
        console.print("* the record scatters more than its noise model allows, so the edf is lower")
    if report.compliance:
        _print_compliance(console, report.compliance)
    for estimator in options.estimators:
        if not (curve := report.curve(estimator.name)):
            continue
        unit = ", in seconds" if estimator.in_seconds else ""
        console.print(f"\n{estimator.title} ({estimator.name}){unit}", style="bold")
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        corrected = any(point.bias_ratio or not point.reliable for point in curve)
        headings = ["tau/s", "value", "lower", "upper", "edf", "noise", "terms"]
        if report.sensitivities:
            headings.append("compensated")
        if corrected:
            headings += ["raw", ""]
        for heading in headings:
            table.add_column(heading, justify="left" if heading in ("noise", "") else "right")
        for point in curve:
            extra = []
            if report.sensitivities:
                extra.append(f"{point.compensated:.4e}" if point.compensated else "")
            if corrected:
                extra.append("" if point.raw is None else f"{point.raw:.4e}")
                extra.append("" if point.reliable else "unreliable")
            table.add_row(*_row(point), *extra, style=None if point.reliable else "dim")
        console.print(table)


def _print_trends(segments: Sequence[Segment]) -> None:
    """A row for each segment, with its dates, its offset, and what else was asked of it."""
    rows = []
    for start, dates, report in segments:
        row = {"start/s": plain(start)}
        row |= {key: iso(date) for key, date in zip(("from", "to"), dates, strict=True) if date}
        row["samples"] = str(report.samples)
        if report.frequency_offset is not None:
            uncertainty = report.frequency_offset_uncertainty
            row["frequency offset"] = _with_uncertainty(report.frequency_offset, uncertainty)
        if report.phase:
            row["mean time error"] = readable(report.phase.mean, signed=True, digits=4)
        for each in report.projections:
            change = _with_uncertainty(each.frequency_change, each.uncertainty)
            row[f"frequency change in {readable(each.after)}"] = change
        for forecast in report.holdover:
            phase = _with_uncertainty(forecast.phase, forecast.uncertainty)
            row[f"phase/s in {readable(forecast.after)}"] = phase
        for limit in report.holdover_limits:
            row[f"within {readable(limit.error)} for"] = readable(limit.after)
        rows.append(row)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    print_columns(columns, ([row.get(column, "") for column in columns] for row in rows))


def print_segments(segments: Sequence[Segment], options: AnalysisOptions) -> None:
    """Print the segments, and then a table for each estimator with a column for each tau."""
    _print_trends(segments)
    reports = {start: report for start, _, report in segments}
    for estimator in options.estimators:
        curves = {start: report.curve(estimator.name) for start, report in reports.items()}
        taus = sorted({point.tau for curve in curves.values() for point in curve})
        console = Console(highlight=False, markup=False, width=max(20 + 12 * len(taus), 80))
        console.print(f"\n{estimator.title} ({estimator.name}), by tau/s", style="bold")
        table = Table("start/s", *map(plain, taus), box=box.SIMPLE_HEAD, show_edge=False)
        for start, curve in curves.items():
            values = {point.tau: f"{point.value:.2e}" for point in curve if point.reliable}
            table.add_row(plain(start), *(values.get(tau, "") for tau in taus))
        console.print(table)
    for start, report in reports.items():
        if report.compliance:
            console = Console(highlight=False, markup=False, width=140)
            console.print(f"\nFrom {plain(start)} s", end="")
            _print_compliance(console, report.compliance)
