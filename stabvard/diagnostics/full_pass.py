"""A window's whole report: its running sums, the pass over it, holdover and the sensors' fit."""

from collections.abc import Sequence
from dataclasses import replace

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.report import Report
from stabvard.diagnostics.holdover.forecasts import Holdover
from stabvard.diagnostics.sensors.compensation import compensation
from stabvard.diagnostics.sensors.environment import Environment
from stabvard.diagnostics.sensors.readings import readings_beside
from stabvard.diagnostics.timed_series import TimedSeries


def _forecasts(analysis: Analysis) -> bool:
    return bool(analysis.options.holdover or analysis.options.holdover_limits)


class FullPass:
    """A pass over a window and the diagnostics that go with it. It may be run in any thread.

    In a thinned window, holdover and the sensors' fit use the newest samples.
    """

    def __init__(
        self, clock: TimedSeries, length: int, sensors: Sequence[TimedSeries] = ()
    ) -> None:
        analysis = clock.analysis
        self._window_pass, self._forecasts = analysis.window_pass(length), _forecasts(analysis)
        self._record = self._window_pass.resolutions[0].record
        slots = analysis.held(len(self._record) - 1)
        self._sensors = [readings_beside(clock.times, slots, sensor) for sensor in sensors]

    def run(self, *, for_display: bool = False) -> PassResult:
        result = self._window_pass.run(for_display=for_display)
        if self._forecasts:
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
    report = analysis.report(length)
    if not (sensors or _forecasts(analysis) or analysis.needs_pass(length)):
        return report
    return FullPass(clock, length, sensors).run().joined_to(report, analysis.options.estimators)
