"""The estimates of Theo1 and TheoH for one unbroken record."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stabvard.analysis.noise_model import with_more_scatter
from stabvard.analysis.points import Estimate
from stabvard.analysis.summary import Summary
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import ALLAN, ESTIMATORS, Estimator
from stabvard.stats.estimators.theo1 import TAU_RATIO, ratio_factors, theo1_variance
from stabvard.stats.estimators.time_domain import variance
from stabvard.stats.noise.lines import added_variance
from stabvard.stats.noise.power_law import true_variance
from stabvard.stats.uncertainty.bounds import Quality
from stabvard.stats.uncertainty.edf_runs import THEO1, run_bias, run_quality
from stabvard.stats.uncertainty.edf_time import TermLayout

_ALLAN_UP_TO = 0.1  # of the record, in TheoH
_FEWEST_FOR_A_RATIO = 90  # points


class TheoRecord:
    """`phase` is in units of tau0."""

    def __init__(self, phase: Floats, summary: Summary) -> None:
        self._phase, self._summary, self._intervals = phase, summary, len(phase) - 1

    def _theo1(self, estimator: Estimator, factor: int) -> Estimate:
        runs, character, quality = len(self._phase) - factor, self._summary.character, None
        if character is not None:
            like = round(TAU_RATIO * factor)
            levels = character.noise.levels_at(like)
            # Its filter is not Allan's, and passes a line quite differently.
            lines = max(
                added_variance(character.lines, ALLAN, m) for m in (like, factor, factor // 2)
            )
            share = lines / (lines + true_variance(levels, ALLAN, like))
            excess = character.excess_at(estimator, like) + share**2
            quality = with_more_scatter(run_quality(THEO1, factor, runs, levels), excess)
        return Estimate(
            estimator, factor, theo1_variance(self._phase, factor), runs, quality, TAU_RATIO
        )

    def plain(self, estimator: Estimator) -> Iterator[Estimate]:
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
        """Of the Allan variance to Theo1: as measured, and as the noise model expects it."""
        factors, noise = ratio_factors(len(self._phase)), self._summary.noise
        allan = [variance(self._phase, round(TAU_RATIO * m)) for m in factors]
        theo = np.maximum([theo1_variance(self._phase, m) for m in factors], 1e-300)
        biases = [run_bias(THEO1, m, noise.levels_at(m)) for m in factors] if noise else [1.0]
        return float(np.mean(allan / theo)), float(np.mean(np.reciprocal(biases)))

    def _scaled(self, estimate: Estimate) -> Estimate:
        (measured, expected), quality = self._ratio, estimate.quality
        middle = max(round(_ALLAN_UP_TO * self._intervals / 2), 1)
        if quality and (of_the_ratio := self._allan(estimate.estimator, middle).quality):
            edf = max(1 / (1 / quality.edf + 1 / (2 * of_the_ratio.edf)), 1.0)
            bias = quality.calibration * expected
            quality = Quality(edf, 1.0, from_scatter=quality.from_scatter, calibration=bias)
        return estimate._replace(variance=estimate.variance * measured, quality=quality)

    def hybrid(self, estimator: Estimator) -> Iterator[Estimate]:
        options, turn = self._summary.options, _ALLAN_UP_TO * self._intervals
        factors = options.factors(estimator, self._intervals)
        if len(self._phase) < _FEWEST_FOR_A_RATIO:
            yield from (self._allan(estimator, m) for m in factors if 2 * m <= self._intervals)
            return
        # A window that is filling would give its last point a new tau each time.
        if isinstance(options.taus, str) and self._intervals == self._summary.length:
            factors = sorted({*factors, self._intervals // 2 * 2})
        for factor in factors:
            if TAU_RATIO * factor < turn:
                yield self._allan(estimator, factor)
            elif factor % 2 == 0:
                yield self._scaled(self._theo1(estimator, factor))
