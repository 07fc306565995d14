"""Gathers what a report says about one stretch."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stabvard.alerts.rules.mask import MaskRule
from stabvard.alerts.rules.standard import StandardRule
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.trace import Trace
from stabvard.analysis.report import Compliance, Outcome, Point, Report
from stabvard.channel.logbook import Entry
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.stretch import Recorded, RecordedEnsemble, Stretch
from stabvard.diagnostics.compliance import CompliancePass
from stabvard.series.exclusions import Exclusion, excluded_runs, times_for_exclusions
from stabvard.series.time_map import SLACK, Span, TimeMap
from stabvard.units import SECONDS_PER_DAY

_TICK = 1e-4  # seconds; so that a sample at midnight belongs to the day that begins


class Day(NamedTuple):
    """One UTC day, or the part of it that lies in the stretch."""

    midnight: float
    report: Report
    is_widened: bool
    """Whether only the thinned record is left, so that the numbers are of whole eras about it."""


class MaskMargin(NamedTuple):
    """A mask alert's limits against the stretch's curve, where that is closest to them."""

    alert: str
    rule: MaskRule
    verdict: Outcome
    worst: Point | None = None
    limit: float = 0.0
    taus_checked: int = 0


class LeftOut(NamedTuple):
    exclusion: Exclusion
    is_joined: bool | None
    """None if no phase lies on both sides of it."""


class Samples(NamedTuple):
    """How the slots of a stretch divide up, and the hash of its readings."""

    slots: int
    excluded: int
    hashed: int
    sha256: str


@dataclass(frozen=True)
class Contents:
    """Dates are Unix times, or seconds from the start if the record is not `is_dated`."""

    title: str
    options: AnalysisOptions
    reports: Mapping[str, Report]
    """By clock. The name is empty unless there are several."""
    start: float
    end: float
    is_dated: bool
    drops_outliers: bool = False
    trace: Trace | None = None
    trace_end: float = 0.0
    days: Sequence[Day] = ()
    masks: Sequence[MaskMargin] = ()
    standards: Sequence[Compliance] = ()
    samples: Mapping[str, Samples] = field(default_factory=dict)
    """By channel, for each that the numbers rest on."""
    left_out: Sequence[LeftOut] = ()
    entries: Sequence[Entry] | None = None
    """None for a recording, which has no event log."""
    unlisted_entries: int = 0


def samples_of(
    recorded: Recorded, span: Span, exclusions: Iterable[Exclusion], times: TimeMap
) -> Samples:
    """The hash is of the readings, as little-endian doubles. `times` places the exclusions."""
    digest, hashed = hashlib.sha256(), 0
    for strip in span.select(recorded.strips(span.slots)):
        readings = strip.readings[~np.isnan(strip.readings)]
        digest.update(readings.astype("<f8").tobytes())
        hashed += len(readings)
    runs = [run for slots in span.runs() for run in excluded_runs(exclusions, times, slots)]
    excluded = sum(run.stop - run.start for run in runs)
    return Samples(sum(map(len, span.runs())), excluded, hashed, digest.hexdigest())


def mask_margins(spec: ChannelSpec, report: Report) -> list[MaskMargin]:
    """The values themselves are compared. An alert asks for more, as it must not cry wolf."""
    margins = []
    for name, rule in spec.rules.items():
        if not isinstance(rule, MaskRule):
            continue
        limits = dict(rule.limits)
        points = [
            each for each in report.curve(rule.estimator) if each.reliable and each.tau in limits
        ]
        if not points:
            margins.append(MaskMargin(name, rule, "incomplete"))
            continue
        worst = max(points, key=lambda point: (point.value or 0.0) / limits[point.tau])
        is_whole = len(points) == len(limits) and not {"stuck", "constant"} & report.warnings.keys()
        verdict: Outcome = "pass" if is_whole else "incomplete"
        if (worst.value or 0.0) > limits[worst.tau]:
            verdict = "fail"
        margins.append(MaskMargin(name, rule, verdict, worst, limits[worst.tau], len(points)))
    return margins


def _standards(spec: ChannelSpec, stretch: Stretch, report: Report) -> Iterator[Compliance]:
    """A standard needs the samples themselves, so a thinned stretch can only fail it."""
    of_alerts = (rule.standard for rule in spec.rules.values() if isinstance(rule, StandardRule))
    for standard in dict.fromkeys(filter(None, (spec.options.standard, *of_alerts))):
        compliance = report.compliance
        if standard != spec.options.standard:
            compliance = CompliancePass(stretch.analysis, stretch.length, standard).run().compliance
        if compliance and stretch.length > stretch.analysis.exact:
            compliance = compliance.without_a_pass("so long a stretch is checked only in part")
        if compliance:
            yield compliance


def _days(recorded: Recorded, span: Span) -> Iterator[Day]:
    times = recorded.times
    dates = [times.date_of(slot) or 0.0 for run in span.runs() for slot in (run[0], run[-1])]
    inwards = SLACK * times.tau0  # or `slots_in` would take a sample that is a little outside
    if times.tau0 > SECONDS_PER_DAY / 3:
        return
    for number in range(int(min(dates) // SECONDS_PER_DAY), int(max(dates) // SECONDS_PER_DAY) + 1):
        midnight = float(number * SECONDS_PER_DAY)
        day = midnight + inwards - _TICK, midnight + SECONDS_PER_DAY - inwards - _TICK
        runs = [run for slots in span.runs() for run in times.slots_in([day], slots)]
        if runs:
            part = Span.of_runs(runs)
            stretch = recorded.stretch(part)
            is_widened = (
                stretch.slots.start < part.slots.start or stretch.slots.stop > part.slots.stop
            )
            yield Day(midnight, stretch.analysis.report(stretch.length), is_widened)


def left_out_of(
    exclusions: Iterable[Exclusion], times: TimeMap, span: Span, stretch: Stretch | None = None
) -> list[LeftOut]:
    found = []
    for exclusion in exclusions:
        for run in excluded_runs([exclusion], times, span.slots)[:1]:
            is_inside = span.slots.start < run.start and run.stop < span.slots.stop
            judged = (
                stretch.excluded if stretch and stretch.analysis.options.kind == "phase" else []
            )
            verdicts = (each.is_joined for each in judged if each.overlaps(run.start, run.stop))
            found.append(LeftOut(exclusion, next(verdicts, None) if is_inside else None))
    return found


def contents_of(
    title: str,
    spec: ChannelSpec,
    recorded: Recorded,
    span: Span,
    sensors: Sequence[Recorded] = (),
) -> Contents:
    """The contents for a channel with samples."""
    times = times_for_exclusions(recorded.times, recorded.extent.start)
    stretch = recorded.stretch(span)
    report, result = stretch.for_display(sensors)
    if stretch.slots.start < span.slots.start or stretch.slots.stop > span.slots.stop:
        span = Span(stretch.slots)
        widened = "some of this time is only there thinned, so it is widened to whole eras"
        report = replace(report, warnings={**report.warnings, "widened": widened})
    is_dated = times is recorded.times
    start, end = (times.date_of(slot) or 0.0 for slot in (span.slots[0], span.slots[-1]))
    return Contents(
        title,
        spec.options,
        {"": report},
        start,
        end,
        is_dated,
        drops_outliers=spec.screening.drop,
        trace=result.trace,
        trace_end=times.date_of(stretch.slots.stop - 1) or 0.0,
        days=list(_days(recorded, span)) if is_dated and not spec.is_a_sensor else [],
        masks=mask_margins(spec, report),
        standards=list(_standards(spec, stretch, report)),
        samples={spec.name: samples_of(recorded, span, spec.exclusions, times)},
        left_out=left_out_of(spec.exclusions, times, span, stretch),
    )


def contents_of_an_ensemble(
    title: str,
    reports: Mapping[str, Report],
    ensemble: RecordedEnsemble,
    span: Span,
    members: Sequence[ChannelSpec],
) -> Contents:
    """The contents for clocks alone, which have only their curves."""
    samples, left_out = {}, []
    for spec, recorded, its_span in zip(
        members, ensemble.channels, ensemble.spans(span), strict=True
    ):
        times = times_for_exclusions(recorded.times, recorded.extent.start)
        samples[spec.name] = samples_of(recorded, its_span, spec.exclusions, times)
        left_out += left_out_of(spec.exclusions, times, its_span)
    times = times_for_exclusions(ensemble.times, ensemble.extent.start)
    start, end = (times.date_of(slot) or 0.0 for slot in (span.slots[0], span.slots[-1]))
    is_dated = times is ensemble.times
    return Contents(
        title,
        ensemble.options,
        reports,
        start,
        end,
        is_dated,
        members[0].screening.drop,
        samples=samples,
        left_out=left_out,
    )
