"""What a pass over a window adds to the report of its running sums."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from stabvard.analysis.passes.trace import Trace
from stabvard.analysis.report import (
    Ageing,
    Compliance,
    Forecast,
    HoldoverLimit,
    Point,
    Projection,
    Report,
    Sensitivity,
)
from stabvard.stats.estimators.definitions import Estimator
from stabvard.stats.estimators.spectral import Spectrum
from stabvard.stats.noise.fit import PowerLawFit


@dataclass(frozen=True)
class PassResult:
    points: tuple[Point, ...] = ()
    spectrum: Spectrum | None = None
    trace: Trace | None = None
    power_laws: PowerLawFit | None = None
    """The noise fitted again, if the pass has seen taus that the running sums lack."""
    holdover: tuple[Forecast, ...] = ()
    holdover_limits: tuple[HoldoverLimit, ...] = ()
    sensitivities: tuple[Sensitivity, ...] = ()
    compensation: Mapping[tuple[str, float], float] = field(default_factory=dict)
    """By estimator and tau, the share of a deviation that is left without the sensors' effect."""
    compliance: Compliance | None = None
    ageing: Ageing | None = None
    drift_scatter: float = 0.0
    """The least uncertainty of the mean drift a day that the window's parts allow."""
    projections: tuple[Projection, ...] = ()
    warnings: Mapping[str, str] = field(default_factory=dict)

    def joined_to(self, report: Report, order: tuple[Estimator, ...]) -> Report:
        """The report with all this in it. Where both have a point, the pass has the better one."""
        rank = {estimator.name: index for index, estimator in enumerate(order)}
        points = {
            (rank[point.estimator], point.tau): point for point in report.points + self.points
        }
        uncertainty = report.drift_per_day_uncertainty
        return replace(
            report,
            drift_per_day_uncertainty=uncertainty and max(uncertainty, self.drift_scatter),
            ageing=self.ageing or report.ageing,
            projections=self.projections,
            holdover=self.holdover,
            holdover_limits=self.holdover_limits,
            sensitivities=self.sensitivities,
            points=tuple(self._compensated(points[key]) for key in sorted(points)),
            spectrum=self.spectrum,
            compliance=self.compliance,
            warnings={**report.warnings, **self.warnings},
            noise_model=self.power_laws.h(report.tau0) if self.power_laws else report.noise_model,
        )

    def _compensated(self, point: Point) -> Point:
        share = self.compensation.get((point.estimator, point.tau))
        return replace(point, compensated=point.value * share) if point.value and share else point


class Pass(Protocol):
    """Work on a copy of a window. It shares nothing that the channel will change."""

    def run(self, *, for_display: bool = False) -> PassResult:
        """With `for_display`, add the trace, and the spectrum even if no estimator needs it."""
