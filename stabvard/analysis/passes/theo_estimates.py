"""The estimates of Theo1 and TheoH for one unbroken record."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stabvard.analysis.edf_steps import Circumstances, adjusted
from stabvard.analysis.points import Estimate
from stabvard.analysis.summary import Summary
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import ESTIMATORS, Estimator
from stabvard.stats.estimators.theo1 import TAU_RATIO, ratio_factors, theo1_variance
from stabvard.stats.estimators.time_domain import variance
from stabvard.stats.uncertainty.bounds import Quality
from stabvard.stats.uncertainty.edf_runs import THEO1, run_bias, run_quality
from stabvard.stats.uncertainty.edf_time import TermLayout

_ALLAN_UP_TO = 0.1  # of the record, in TheoH
_FEWEST_FOR_A_RATIO = 90  # points


def theo1_quality(
    summary: Summary, estimator: Estimator, factor: int, terms: int
) -> Quality | None:
    """Theo1's edf and bias. Each of its terms is a sum over `factor + 1` consecutive samples."""
    if (model := summary.model) is None:
        return None
    levels = model.power_laws.levels_at(round(TAU_RATIO * factor))
    return adjusted(
        run_quality(THEO1, factor, terms, levels), Circumstances(estimator, factor, model)
    )


class TheoRecord:
    """Theo1 and TheoH of an unbroken record. `phase` is in seconds, divided by tau0."""

    def __init__(self, phase: Floats, summary: Summary) -> None:
        self._phase, self._summary, self._intervals = phase, summary, len(phase) - 1

    def _theo1(self, estimator: Estimator, factor: int) -> Estimate:
        terms = len(self._phase) - factor
        quality = theo1_quality(self._summary, estimator, factor, terms)
        return Estimate(
            estimator, factor, theo1_variance(self._phase, factor), terms, quality, TAU_RATIO
        )

    def plain(self, estimator: Estimator) -> Iterator[Estimate]:
        """Theo1, which has even factors only."""
        factors = self._summary.options.factors(estimator, self._intervals)
        return (self._theo1(estimator, factor) for factor in factors if factor % 2 == 0)

    def _allan(self, estimator: Estimator, factor: int) -> Estimate:
        terms, drift_removed = len(self._phase) - 2 * factor, self._summary.options.remove_drift
        [quality] = self._summary.qualities(
            ESTIMATORS["oadev"], [factor], [TermLayout(terms)], drift_removed=drift_removed
        )
        return Estimate(estimator, factor, variance(self._phase, factor), terms, quality)

    @cached_property
    def _ratio(self) -> tuple[float, float]:
        """The Allan variance over Theo1: as measured, and as the noise model expects it."""
        factors, noise = ratio_factors(len(self._phase)), self._summary.power_laws
        allan = [variance(self._phase, round(TAU_RATIO * m)) for m in factors]
        theo = np.maximum([theo1_variance(self._phase, m) for m in factors], 1e-300)
        biases = [run_bias(THEO1, m, noise.levels_at(m)) for m in factors] if noise else [1.0]
        return float(np.mean(allan / theo)), float(np.mean(np.reciprocal(biases)))

    def _scaled(self, estimate: Estimate) -> Estimate:
        """Theo1 times the measured ratio, as TheoH has it. The ratio's scatter comes with it."""
        (measured, expected), quality = self._ratio, estimate.quality
        # The ratio is a mean over the taus up to a tenth of the record. Its edf is taken as twice
        # the Allan variance's halfway there, which the `others` study checks.
        halfway = max(round(_ALLAN_UP_TO * self._intervals / 2), 1)
        if quality and (allan := self._allan(estimate.estimator, halfway).quality):
            quality = Quality(
                edf=max(1 / (1 / quality.edf + 1 / (2 * allan.edf)), 1.0),
                bias_ratio=1.0,
                from_scatter=quality.from_scatter,
                calibration=quality.calibration * expected,
            )
        return estimate._replace(variance=estimate.variance * measured, quality=quality)

    def hybrid(self, estimator: Estimator) -> Iterator[Estimate]:
        """TheoH: the Allan variance up to a tenth of the record, and scaled Theo1 beyond."""
        options, theo1_from = self._summary.options, _ALLAN_UP_TO * self._intervals
        factors = options.factors(estimator, self._intervals)
        if len(self._phase) < _FEWEST_FOR_A_RATIO:
            yield from (self._allan(estimator, m) for m in factors if 2 * m <= self._intervals)
            return
        # Add the longest tau, but only once the window is full: until then it would keep changing.
        if isinstance(options.taus, str) and self._intervals == self._summary.length:
            factors = sorted({*factors, self._intervals // 2 * 2})
        for factor in factors:
            if TAU_RATIO * factor < theo1_from:
                yield self._allan(estimator, factor)
            elif factor % 2 == 0:
                yield self._scaled(self._theo1(estimator, factor))
