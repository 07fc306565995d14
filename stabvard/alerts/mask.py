"""Fires when a deviation is surely over its limit at some tau."""

from dataclasses import dataclass, replace

from stabvard.alerts.rule import LimitRule, Subject, Verdict, at_tau, too_few
from stabvard.monitor.report import Point, Report
from stabvard.stats.bounds import bound_ratios
from stabvard.stats.estimators import ESTIMATORS

DEFAULT_MASK_CONFIDENCE = 0.999
_CLEARING_CONFIDENCE = 0.9  # narrower, so that a wavering edf cannot make the alert flap
_FEWEST_SAMPLES = 30


def _cautious(point: Point, report: Report) -> Point:
    """An excess at long tau may be a steeper noise than the fit has seen, with less edf."""
    averages = report.samples * report.tau0 / point.tau
    return replace(point, edf=point.edf and min(point.edf, max(averages - 1, 1.0)))


@dataclass(frozen=True, kw_only=True)
class MaskRule(LimitRule):
    kind = "mask"
    estimator: str
    limits: tuple[tuple[float, float], ...]
    """(tau, limit) at each of the channel's taus that the mask covers."""
    confidence: float = DEFAULT_MASK_CONFIDENCE

    @property
    def needs_pass(self) -> bool:
        return not ESTIMATORS[self.estimator].incremental

    def look(self, subject: Subject, *, firing: bool) -> Verdict:
        report, limits = subject.report(self.window), dict(self.limits)
        if unsure := too_few(report, _FEWEST_SAMPLES):
            return unsure
        points = [p for p in report.curve(self.estimator) if p.reliable and p.tau in limits]
        if not points:
            return Verdict("no tau of the mask has a reliable value yet")
        points = [_cautious(point, report) for point in points]
        worst = max(
            points, key=lambda point: self._least(point, self.confidence) / limits[point.tau]
        )
        least, limit = self._least(worst, self.confidence), limits[worst.tau]
        bound = f" (at least {least:.3g})" if worst.edf else ""
        return Verdict(
            f"{at_tau(self.estimator, worst.tau)} is {worst.value:.3g}{bound}, "
            f"{'over' if least > limit else 'against'} the limit of {limit:.3g}",
            bad=least > limit,
            clear=all(
                self._least(point, min(self.confidence, _CLEARING_CONFIDENCE))
                <= limits[point.tau] * (1 - self.hysteresis)
                for point in points
            ),
            informed=True,
            details={"tau": worst.tau, "value": worst.value, "limit": limit},
        )

    def _least(self, point: Point, confidence: float) -> float:
        ratio = float(bound_ratios(point.edf, confidence)[0]) if point.edf else 1.0
        return (point.value or 0.0) * ratio
