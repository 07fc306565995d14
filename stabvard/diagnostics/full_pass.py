"""A window's whole report: its running sums, the pass over it, and the diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.report import Report
from stabvard.diagnostics.ageing import AgeingPass
from stabvard.diagnostics.compliance import CompliancePass
from stabvard.diagnostics.holdover.forecasts import Holdover
from stabvard.diagnostics.holdover.track_record import Conduct
from stabvard.diagnostics.repeated_readings import Repeats, repeats_in
from stabvard.diagnostics.sensors.compensation import compensation
from stabvard.diagnostics.sensors.environment import Environment
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.series.arrays import count_present

# Shares of the longest holdover, at which the page draws a forecast.
_CONE = 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1
_NO_HOLDOVER = (
    "no holdover forecast is possible, since the samples are too few, show no noise, or end wildly"
)
_ENOUGH_FOR_SENSORS = 1000  # samples; a window that has just begun is no cause for a warning
_NO_PROJECTION = "the frequency cannot be projected, since the samples are too few"


class FullPass:
    """A pass over a window and the diagnostics that go with it. It may be run in any thread.

    In a thinned window, the diagnostics other than the ageing use the newest samples.
    """

    def __init__(
        self, clock: TimedSeries, length: int, sensors: Sequence[TimedSeries] = ()
    ) -> None:
        self._ageing, self._options = AgeingPass(clock, length, sensors), clock.analysis.options
        self._window_pass, self._record = self._ageing.window_pass, self._ageing.newest.record
        standard = self._options.standard
        self._compliance = standard and CompliancePass(clock.analysis, length, standard)

    def run(self, *, for_display: bool = False) -> PassResult:
        options, repeats = self._options, self._repeats()
        result = replace(self._window_pass.run(for_display=for_display), warnings=repeats.warnings)
        if self._compliance:
            result = replace(result, compliance=self._compliance.run().compliance)
        result = self._with_the_ageing(result)
        if options.projections and not repeats.ends_frozen:
            result = self._with_projections(result)
        if (options.holdover or options.holdover_limits) and not repeats.ends_frozen:
            result = self._with_holdover(result)
        if environment := self._ageing.environment:
            result = self._with_sensors(result, environment)
        return result

    def _repeats(self) -> Repeats:
        options = self._options
        if not options.estimators:  # a sensor, whose reading may well rest
            return Repeats({})
        samples = self._record.phase() if options.kind == "phase" else self._record.steps()
        return repeats_in(samples, options.kind, float(options.tau0))

    def _with_the_ageing(self, result: PassResult) -> PassResult:
        found, trace = self._ageing.run(), result.trace
        if trace and (compensated := self._ageing.compensated):
            trace = replace(trace, ageing=compensated.curve())
        return replace(result, ageing=found.ageing, drift_scatter=found.drift_scatter, trace=trace)

    def _with_projections(self, result: PassResult) -> PassResult:
        if (compensated := self._ageing.compensated) is None:
            return replace(result, warnings={**result.warnings, "no_projection": _NO_PROJECTION})
        return replace(
            result, projections=tuple(map(compensated.projection, self._options.projections))
        )

    def _holdover(self, result: PassResult) -> Holdover | None:
        model, ageing = self._window_pass.summary.model, self._ageing.as_read
        samples = self._ageing.samples
        strip = samples.part(self._ageing.warm_from, samples.end)
        is_cut = strip.first > 0 or "stuck" in result.warnings
        if model is None or not count_present(strip.values):
            return None
        conduct: Conduct = "steady"
        if ageing and (ageing.is_kinked or ageing.fit.is_logarithmic):
            # A warm-up's tail follows no curve well either, but it only gets quieter.
            conduct = "kinked" if ageing.is_kinked and not ageing.fit.warm_from else "changing"
        model = replace(model, power_laws=result.power_laws or model.power_laws)
        return Holdover(strip, self._options, model, conduct, is_cut=is_cut)

    def _with_holdover(self, result: PassResult) -> PassResult:
        options, holdover = self._options, self._holdover(result)
        forecasts = tuple(filter(None, map(holdover.after, options.holdover))) if holdover else ()
        limits = (
            tuple(filter(None, map(holdover.within, options.holdover_limits))) if holdover else ()
        )
        if not (holdover and (forecasts or limits)):
            return replace(result, warnings={**result.warnings, "no_holdover": _NO_HOLDOVER})
        trace = result.trace
        if trace and (longest := max(each.after for each in forecasts or limits)):
            cone = filter(None, (holdover.after(share * longest) for share in _CONE))
            trace = trace.with_a_cone(holdover.last, list(cone))
        return replace(result, holdover=forecasts, holdover_limits=limits, trace=trace)

    def _with_sensors(self, result: PassResult, environment: Environment) -> PassResult:
        summary = self._window_pass.summary
        result = replace(result, sensitivities=environment.sensitivities())
        if environment.unused and summary.window.samples >= _ENOUGH_FOR_SENSORS:
            why = "it has not changed, or has too few readings beside the clock's"
            warning = f"sensor {', '.join(environment.unused)} is not fitted: {why}"
            result = replace(result, warnings={**result.warnings, "unused_sensor": warning})
        if not result.sensitivities or len(environment.frequency) < summary.window.intervals:
            return result
        return replace(result, compensation=compensation(self._record, summary, environment))


def full_report(clock: TimedSeries, length: int, sensors: Sequence[TimedSeries] = ()) -> Report:
    """A window's report, with a pass made here and now."""
    report = clock.analysis.report(length)
    result = FullPass(clock, length, sensors).run()
    return result.joined_to(report, clock.analysis.options.estimators)
