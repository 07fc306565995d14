"""Every estimator that needs a pass, on one record: a window's samples, or its cells."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import inf

from stabvard.analysis.edf_steps import Circumstances, TimeDomain, adjusted
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.formulas import FORMULAS
from stabvard.analysis.passes.missing_data import MissingData
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.passes.trace import make_trace
from stabvard.analysis.passes.window_copy import WindowCopy
from stabvard.analysis.points import Estimate, make_points
from stabvard.analysis.report import Point
from stabvard.analysis.summary import Summary
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import ESTIMATORS, Estimator
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.uncertainty.bounds import bound_ratios

# An FFT value is distrusted when its bounds lie wholly above the time-domain one's, by this margin.
# They are set so that pure noise hardly ever fails: see the last column of the `coverage` study.
_SEAM_CHECK_CONFIDENCE = 0.999
_SEAM_CHECK_MARGIN = 1.05


def removes_drift(options: AnalysisOptions, estimator: Estimator) -> bool:
    return options.fft_detrend != "none" if estimator.method == "fft" else options.remove_drift


def _estimates(window: WindowCopy, estimators: Iterable[Estimator]) -> list[Estimate]:
    by_method: dict[str, list[Estimator]] = {}
    for estimator in estimators:
        by_method.setdefault(estimator.method, []).append(estimator)
    return [
        estimate
        for method, sharing in by_method.items()
        for estimate in FORMULAS[method](window, sharing)
    ]


class Resolution:
    """A record of a window at one sampling interval, and the summary of that record."""

    shortest_factor = 1
    """Below it, the record does not follow the power laws of the noise."""
    highest_frequency = inf
    """Above it, the record's spectrum is not the clock's."""

    def __init__(self, record: PhaseRecord, summary: Summary) -> None:
        self.record, self.summary, self._options = record, summary, summary.options

    def for_the_window(self, points: list[Point]) -> Iterable[Point]:
        """Turn the points of this record into those of the window that it stands for."""
        return points

    def run(self, *, for_display: bool = False) -> PassResult:
        options, window = self._options, WindowCopy(self.record, self.summary)
        estimators = [estimator for estimator in options.estimators if not estimator.incremental]
        estimates = list(self._beside_the_time_domain(_estimates(window, estimators)))
        across_holes, power_laws = self._across_holes(window, estimates)
        points = make_points(estimates, options, self.summary.power_laws)
        points = [*self._seam_checked(points), *across_holes]
        spectrum = trace = None
        has_an_fft = any(estimator.method == "fft" for estimator in estimators)
        if (has_an_fft or for_display) and window.periodogram:
            spectrum = window.periodogram.tapered(float(options.tau0)).log_binned()
            spectrum = spectrum.for_a_carrier(options.nominal) if options.nominal else spectrum
        del window  # its scratch need not lie beside the trace's
        if for_display:
            trace = make_trace(self.record, options, self.summary.window.trend)
        return PassResult(tuple(self.for_the_window(points)), spectrum, trace, power_laws)

    def _needs_filling(self, estimator: Estimator, window: WindowCopy) -> bool:
        """Whether the longest unbroken stretch may be too short for this estimator."""
        if estimator.incremental or estimator.quantity == "time_error":
            return False
        if self._options.kind == "frequency":
            return True
        return (estimator.biased or estimator.method == "theo") and len(window.stretches) > 1

    def _across_holes(
        self, window: WindowCopy, estimates: list[Estimate]
    ) -> tuple[list[Point], PowerLawFit | None]:
        """The points that holes have spoilt or taken, and the power laws that they rest on."""
        options = self._options
        if not self.summary.can_allow_for_gaps:
            return [], None
        to_fill = [each for each in options.estimators if self._needs_filling(each, window)]
        if not (to_fill or self.summary.has_lost_taus):
            return [], None
        missing = MissingData(window, self.shortest_factor)
        unbroken = {(estimate.estimator, estimate.factor): estimate for estimate in estimates}
        better = list(missing.time_domain())
        for estimate in _estimates(missing.filled, to_fill) if to_fill and missing.filled else ():
            if missing.prefers(unbroken.get((estimate.estimator, estimate.factor)), estimate):
                detrended = removes_drift(options, estimate.estimator)
                if calibrated := missing.calibrated(estimate, removes_drift=detrended):
                    better.append(calibrated)
        power_laws = missing.model.power_laws if better and missing.model else None
        return make_points(better, options, power_laws), power_laws

    def _time_domain_estimates(self, *, detrended: bool) -> dict[tuple[str, float], Estimate]:
        """By name and tau of each estimate that joins or reflects the ends, the plain one."""
        summary, options, estimates = self.summary, self._options, {}
        for estimator in options.estimators:
            plain = estimator._replace(method="overlapping")
            if estimator.biased and plain.incremental and summary.model:
                is_removed = detrended and removes_drift(options, estimator)
                for estimate in summary.estimates(plain, summary.fitted_drift * is_removed):
                    estimates[estimator.name, options.tau(estimate.factor)] = estimate
        return estimates

    def _beside_the_time_domain(self, estimates: list[Estimate]) -> Iterator[Estimate]:
        """Let the FFT and total estimates allow for lines and scatter, as the plain ones do."""
        model = self.summary.model
        if model is None or not (model.lines or model.excess):
            yield from estimates
            return
        in_time_domain = self._time_domain_estimates(detrended=True)
        for estimate in estimates:
            estimator, factor = estimate.estimator, estimate.factor
            plain = in_time_domain.get((estimator.name, self._options.tau(factor)))
            if (
                plain
                and plain.variance
                and plain.quality
                and estimate.variance
                and estimate.quality
            ):
                ratio = estimate.variance / plain.variance
                beside = TimeDomain(plain.quality, ratio, bool(model.lines))
                case = Circumstances(estimator, factor, time_domain=beside)
                estimate = estimate._replace(quality=adjusted(estimate.quality, case))
            yield estimate

    def _seam_checked(self, points: list[Point]) -> Iterator[Point]:
        """Distrust an FFT value that lies far above the time-domain one.

        The bias correction knows only power-law noise. A drift left in, a step or a periodic term
        can make the seam much larger than it expects.
        """
        in_time_domain = self._time_domain_estimates(detrended=False)
        for point in points:
            plain = in_time_domain.get((point.estimator, point.tau))
            is_fft = ESTIMATORS[point.estimator].method == "fft"
            if is_fft and plain and plain.quality and point.edf and point.value:
                limit = _SEAM_CHECK_MARGIN * plain.variance**0.5
                if point.value > limit:
                    low, high = bound_ratios([point.edf, plain.quality.edf], _SEAM_CHECK_CONFIDENCE)
                    if point.value * low[0] > limit * high[1]:
                        point = replace(point, reliable=False)
            yield point
