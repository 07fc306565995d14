"""Fires when a deviation is surely over its limit at some tau."""

from dataclasses import dataclass, replace

from stabvard.alerts.rule import (
    Subject,
    Verdict,
    WantedPass,
    WindowRule,
    at_tau,
    deviation_text,
    too_few,
)
from stabvard.alerts.rules.failing_taus import FailingTau, with_failing
from stabvard.analysis.edf_steps import edf_for_a_verdict
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Point, Report
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.stats.uncertainty.bounds import bound_ratios

DEFAULT_MASK_CONFIDENCE = 0.999  # every tau is tested at every look; see the `alerts` study
_CLEARING_CONFIDENCE = 0.9  # narrower, so that a wavering edf cannot make the alert flap
_FAR_OVER = 2  # times its limit; such a value is no pass, however wide its bounds. A round number
_FEWEST_SAMPLES = 30  # the noise cannot be identified from fewer


@dataclass(frozen=True)
class MaskMemory:
    failing_taus: tuple[FailingTau, ...] = ()


def _bounds(point: Point, confidence: float) -> tuple[float, float]:
    """A point's lower and upper bound at this confidence; both its value if it has no edf."""
    low, high = bound_ratios(point.edf, confidence) if point.edf else (1.0, 1.0)
    return (point.value or 0.0) * float(low), (point.value or 0.0) * float(high)


def _cautious(point: Point, report: Report) -> Point:
    """The point with the edf by which a limit is judged."""
    averages = report.samples * report.tau0 / point.tau
    return replace(point, edf=point.edf and edf_for_a_verdict(point.edf, averages))


@dataclass(frozen=True, kw_only=True)
class MaskRule(WindowRule):
    kind = "mask"
    remembers = MaskMemory
    estimator: str
    limits: tuple[tuple[float, float], ...]
    """(tau, limit) at each of the channel's taus that the mask covers."""
    confidence: float = DEFAULT_MASK_CONFIDENCE

    @property
    def wanted_pass(self) -> WantedPass:
        return WantedPass(self.window, ESTIMATORS[self.estimator])

    def measures(self, options: AnalysisOptions) -> dict[str, str]:
        return super().measures(options) | {"estimator": self.estimator, "window": str(self.window)}

    def look(
        self, subject: Subject, memory: MaskMemory, *, firing: bool
    ) -> tuple[Verdict, MaskMemory]:
        report, limits = subject.report(self.window, passed=True), dict(self.limits)
        if unsure := too_few(report, _FEWEST_SAMPLES):
            return unsure, memory
        points = {
            point.tau: _cautious(point, report)
            for point in report.curve(self.estimator)
            if point.reliable and point.tau in limits
        }
        if not points:
            return Verdict("no tau of the mask has a reliable value yet"), memory
        lower_bounds = {tau: _bounds(point, self.confidence)[0] for tau, point in points.items()}
        over = [point for tau, point in points.items() if lower_bounds[tau] > limits[tau]]
        earlier = [failing for failing in memory.failing_taus if firing and failing.tau in limits]
        memory = MaskMemory(with_failing(earlier, over))
        unsettled = [
            failing
            for failing in earlier
            if not self._is_good_again(failing, points.get(failing.tau), report)
        ]
        within = all(self._is_within(point) for point in points.values())
        if unsettled and within:
            where = at_tau(self.estimator, unsettled[0].tau)
            return Verdict(f"{where} was over its limit, and has too few terms now to tell"), memory
        worst = max(points.values(), key=lambda point: lower_bounds[point.tau] / limits[point.tau])
        far_over = [
            point for tau, point in points.items() if (point.value or 0) > _FAR_OVER * limits[tau]
        ]
        if far_over and not over:
            text = self._text(
                far_over[0], lower_bounds[far_over[0].tau], "too uncertain to hold against"
            )
            return Verdict(text), memory
        limit = limits[worst.tau]
        verdict = Verdict(
            self._text(worst, lower_bounds[worst.tau], "over" if over else "against"),
            bad=bool(over),
            clear=within,
            informed=True,
            details={"tau": worst.tau, "value": worst.value, "limit": limit},
        )
        return verdict, memory

    def _text(self, point: Point, lower_bound: float, relation: str) -> str:
        numbers = point.value or 0.0, lower_bound, dict(self.limits)[point.tau]
        value, at_least, limit = (deviation_text(self.estimator, each) for each in numbers)
        bound = f" (at least {at_least})" if point.edf else ""
        where = at_tau(self.estimator, point.tau)
        return f"{where} is {value}{bound}, {relation} the limit of {limit}"

    def _is_within(self, point: Point, *, surely: bool = False) -> bool:
        """Whether the lower bound, or with `surely` the upper, is low enough to resolve."""
        low, high = _bounds(point, min(self.confidence, _CLEARING_CONFIDENCE))
        return (high if surely else low) <= dict(self.limits)[point.tau] * (1 - self.hysteresis)

    def _is_good_again(self, failing: FailingTau, point: Point | None, report: Report) -> bool:
        """Whether a failing tau is within its limit. With few terms, it must be surely so."""
        if point is None:
            return False
        if failing.is_measured_again(point, report.tau0):
            return self._is_within(point)
        return point.edf is not None and self._is_within(point, surely=True)
