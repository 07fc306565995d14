"""The estimators that need a pass over the window. They work on a copy, in any thread."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.formulas import FORMULAS
from stabvard.analysis.passes.missing_data import MissingData
from stabvard.analysis.passes.trace import Trace, make_trace
from stabvard.analysis.passes.window_copy import WindowCopy
from stabvard.analysis.points import Estimate, make_points
from stabvard.analysis.report import Forecast, HoldoverLimit, Point, Report, Sensitivity
from stabvard.analysis.summary import Summary
from stabvard.diagnostics.holdover.forecasts import Holdover
from stabvard.running.ring import Record
from stabvard.stats.estimators.definitions import ESTIMATORS, Estimator
from stabvard.stats.estimators.spectral import Spectrum
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.uncertainty.bounds import Quality, bound_ratios

# An FFT value is distrusted when its bounds lie wholly above its twin's, with this margin. They are
# set so that pure noise hardly ever fails: see the last column of the `coverage` study.
_SEAM_CHECK_CONFIDENCE = 0.999
_SEAM_CHECK_MARGIN = 1.05
Twins = dict[tuple[str, float], Estimate]


@dataclass(frozen=True)
class PassResult:
    """What a pass adds to the report of the running sums."""

    points: tuple[Point, ...] = ()
    spectrum: Spectrum | None = None
    trace: Trace | None = None

    noise_model: Mapping[int, float] | None = None
    """If the pass has seen taus that the running sums lack."""
    holdover: tuple[Forecast, ...] = ()
    holdover_limits: tuple[HoldoverLimit, ...] = ()
    sensitivities: tuple[Sensitivity, ...] = ()
    compensation: Mapping[tuple[str, float], float] | None = None
    """By estimator and tau, the share of a deviation that is left without the sensors' effect."""

    def joined_to(self, report: Report, order: tuple[Estimator, ...]) -> Report:
        """Where both have a point, the pass has the better one."""
        rank = {estimator.name: index for index, estimator in enumerate(order)}
        points = {(rank[own.estimator], own.tau): own for own in report.points + self.points}
        for key, point in points.items() if self.compensation else ():
            if point.value and (
                share := (self.compensation or {}).get((point.estimator, point.tau))
            ):
                points[key] = replace(point, compensated=point.value * share)
        return replace(
            report,
            holdover=self.holdover,
            holdover_limits=self.holdover_limits,
            sensitivities=self.sensitivities,
            points=tuple(points[key] for key in sorted(points)),
            spectrum=self.spectrum,
            noise_model=self.noise_model or report.noise_model,
        )


class Pass(Protocol):
    def run(self, *, for_display: bool = False) -> PassResult:
        """With `for_display`, add the trace, and the spectrum even if no estimator needs it."""


def _estimates(window: WindowCopy, estimators: Iterable[Estimator]) -> list[Estimate]:
    by_method: dict[str, list[Estimator]] = {}
    for estimator in estimators:
        by_method.setdefault(estimator.method, []).append(estimator)
    return [own for method, rows in by_method.items() for own in FORMULAS[method](window, rows)]


def removes_drift(options: AnalysisOptions, estimator: Estimator) -> bool:
    return options.fft_detrend != "none" if estimator.method == "fft" else options.remove_drift


def _beside(estimate: Estimate, twin: Estimate, *, has_lines: bool) -> Quality | None:
    """What a line does at the seam depends on its phase there, so that bias is measured.

    Any other difference between the two counts as scatter.
    """
    own, known = estimate.quality, twin.quality
    if own is None or known is None:
        return own
    measured = estimate.variance / twin.variance * (known.bias_ratio or 1)
    if has_lines:
        return known._replace(bias_ratio=measured)
    miss = 1 - (own.bias_ratio or 1) * own.calibration / measured
    spread = max(2 / known.edf + miss**2, 2 / own.edf)
    return own._replace(edf=max(2 / spread, 1.0), cubes=0.0, from_scatter=known.from_scatter)


class WindowPass:
    """One pass over one window, ready to run. It shares nothing that the channel will change."""

    def __init__(self, record: Record, summary: Summary, shortest: int = 1) -> None:
        """Below the factor `shortest`, the record does not follow the noise's power laws."""
        self._record, self._summary, self._shortest = record, summary, shortest
        self._options = summary.options

    def run(self, *, for_display: bool = False) -> PassResult:
        options, window = self._options, WindowCopy(self._record, self._summary)
        rows = [estimator for estimator in options.estimators if not estimator.incremental]
        estimates = list(self._no_surer_than_their_twins(_estimates(window, rows)))
        mended, noise = self._mended(window, estimates)
        made = make_points(estimates, options, self._summary.noise)
        points = (*self._seam_checked(made, self._twins(detrended=False)), *mended)
        spectrum = None
        has_an_fft = any(row.method == "fft" for row in rows)
        if (has_an_fft or for_display) and window.periodogram:
            spectrum = window.periodogram.tapered(float(options.tau0)).log_binned()
            spectrum = spectrum.for_a_carrier(options.nominal) if options.nominal else spectrum
        del window  # its scratch need not lie beside the trace's
        trace = (
            make_trace(self._record, options, self._summary.window.trend) if for_display else None
        )
        model = noise.h(float(options.tau0)) if noise else None
        return PassResult(points, spectrum, trace, model, *self._forecasts(noise))

    def _forecasts(
        self, noise: PowerLawFit | None
    ) -> tuple[tuple[Forecast, ...], tuple[HoldoverLimit, ...]]:
        options, character = self._options, self._summary.character
        if character is None or not (options.holdover or options.holdover_limits):
            return (), ()
        holdover = Holdover(
            self._record, options, replace(character, noise=noise or character.noise)
        )
        forecasts = tuple(filter(None, map(holdover.after, options.holdover)))
        return forecasts, tuple(map(holdover.within, options.holdover_limits))

    def _mended(
        self, window: WindowCopy, estimates: list[Estimate]
    ) -> tuple[list[Point], PowerLawFit | None]:
        """The points that holes have spoilt or taken, and the noise model that they rest on."""
        options = self._options
        if not self._summary.can_allow_for_gaps:
            return [], None
        is_frequency = options.kind == "frequency"
        rows = [
            row
            for row in options.estimators
            if not row.incremental and row.quantity != "time_error"
            if is_frequency or ((row.biased or row.method == "theo") and len(window.stretches) > 1)
        ]
        if not (rows or self._summary.has_lost_taus):
            return [], None
        mending = MissingData(window, self._shortest)
        whole = {(own.estimator, own.factor): own for own in estimates}
        found = list(mending.time_domain())
        for own in _estimates(mending.filled, rows) if rows and mending.filled else ():
            if mending.prefers(whole.get((own.estimator, own.factor)), own):
                detrended = removes_drift(options, own.estimator)
                found += filter(None, [mending.calibrated(own, removes_drift=detrended)])
        noise = mending.character.noise if found and mending.character else None
        return make_points(found, options, noise), noise

    def _twins(self, *, detrended: bool) -> Twins:
        """For each estimate that joins or reflects the record's ends, the plain one."""

        def drift_of(row: Estimator) -> float:
            return self._summary.fitted_drift * (detrended and removes_drift(self._options, row))

        return {
            (row.name, self._options.tau(twin.factor)): twin
            for row in self._options.estimators
            if row.biased and self._summary.noise
            if (in_time := row._replace(method="overlapping")).incremental
            for twin in self._summary.estimates(in_time, drift_of(row))
        }

    def _no_surer_than_their_twins(self, estimates: list[Estimate]) -> Iterator[Estimate]:
        """Their own qualities know only power laws. What else the record holds, the twins know."""
        character = self._summary.character
        if character is None or not (character.lines or character.excess):
            yield from estimates
            return
        twins = self._twins(detrended=True)
        for estimate in estimates:
            twin = twins.get((estimate.estimator.name, self._options.tau(estimate.factor)))
            if twin and twin.variance and estimate.variance:
                quality = _beside(estimate, twin, has_lines=bool(character.lines))
                estimate = estimate._replace(quality=quality)
            yield estimate

    def _seam_checked(self, points: list[Point], twins: Twins) -> Iterator[Point]:
        """Distrust an FFT value that lies far above its time-domain twin.

        The bias correction knows only power-law noise. A drift left in, a step or a periodic term
        can make the seam much larger than it expects.
        """
        for point in points:
            twin = twins.get((point.estimator, point.tau))
            is_fft = ESTIMATORS[point.estimator].method == "fft"
            if is_fft and twin and twin.quality and point.edf and point.value:
                limit = _SEAM_CHECK_MARGIN * twin.variance**0.5
                if point.value > limit:
                    low, high = bound_ratios([point.edf, twin.quality.edf], _SEAM_CHECK_CONFIDENCE)
                    if point.value * low[0] > limit * high[1]:
                        point = replace(point, reliable=False)
            yield point
