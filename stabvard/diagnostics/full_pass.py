"""A window's whole report: its running sums, the pass over it, and the diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.report import Report
from stabvard.diagnostics.compliance import CompliancePass
from stabvard.diagnostics.holdover.forecasts import Holdover
from stabvard.diagnostics.repeated_readings import Repeats, repeats_in
from stabvard.diagnostics.sensors.compensation import compensation
from stabvard.diagnostics.sensors.environment import Environment
from stabvard.diagnostics.sensors.readings import readings_beside
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.series.phase_record import PhaseRecord


def _forecasts(analysis: Analysis) -> bool:
    return bool(analysis.options.holdover or analysis.options.holdover_limits)


def _repeats_in(record: PhaseRecord, options: AnalysisOptions) -> Repeats:
    if not options.estimators:  # a sensor, whose reading may well rest
        return Repeats({})
    samples = record.phase() if options.kind == "phase" else record.steps()
    return repeats_in(samples, options.kind, float(options.tau0))


class FullPass:
    """A pass over a window and the diagnostics that go with it. It may be run in any thread.

    In a thinned window, the diagnostics use the newest samples.
    """

    def __init__(
        self, clock: TimedSeries, length: int, sensors: Sequence[TimedSeries] = ()
    ) -> None:
        analysis = clock.analysis
        self._window_pass, self._forecasts = analysis.window_pass(length), _forecasts(analysis)
        self._record = self._window_pass.resolutions[0].record
        slots = analysis.held(len(self._record) - 1)
        self._sensors = [readings_beside(clock.times, slots, sensor) for sensor in sensors]
        standard = analysis.options.standard
        self._compliance = standard and CompliancePass(analysis, length, standard)

    def run(self, *, for_display: bool = False) -> PassResult:
        repeats = _repeats_in(self._record, self._window_pass.summary.options)
        result = replace(self._window_pass.run(for_display=for_display), warnings=repeats.warnings)
        if self._compliance:
            result = replace(result, compliance=self._compliance.run().compliance)
        if self._forecasts and not repeats.ends_frozen:
            result = self._with_holdover(result)
        return self._with_sensors(result) if self._sensors else result

    def _with_holdover(self, result: PassResult) -> PassResult:
        options, model = self._window_pass.summary.options, self._window_pass.summary.model
        if model is None:
            return result
        model = replace(model, power_laws=result.power_laws or model.power_laws)
        holdover = Holdover(self._record, options, model)
        return replace(
            result,
            holdover=tuple(filter(None, map(holdover.after, options.holdover))),
            holdover_limits=tuple(map(holdover.within, options.holdover_limits)),
        )

    def _with_sensors(self, result: PassResult) -> PassResult:
        summary = self._window_pass.summary
        environment = Environment(self._record, summary.options, self._sensors)
        result = replace(result, sensitivities=environment.sensitivities())
        if not result.sensitivities or len(environment.frequency) < summary.window.intervals:
            return result
        return replace(result, compensation=compensation(self._record, summary, environment))


def full_report(clock: TimedSeries, length: int, sensors: Sequence[TimedSeries] = ()) -> Report:
    """A window's report, with a pass made here and now if it would add anything."""
    analysis = clock.analysis
    report, options = analysis.report(length), analysis.options
    if sensors or options.standard or _forecasts(analysis) or analysis.needs_pass(length):
        result = FullPass(clock, length, sensors).run()
    else:
        result = PassResult(warnings=_repeats_in(analysis.record(length), options).warnings)
    return result.joined_to(report, options.estimators)
