"""A window's running sums, and the report that follows from them with no pass over its samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, sqrt

import numpy as np

from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.analysis.points import Estimate, make_points
from stabvard.analysis.report import Report
from stabvard.running.accumulator import Layout, WindowSums
from stabvard.running.sums import Family, TermSums
from stabvard.stats.arrays import Floats
from stabvard.stats.bounds import Quality
from stabvard.stats.edf_time import TermLayout, after_drift_removal, time_domain_edf
from stabvard.stats.estimators import ALLAN, HADAMARD, MODIFIED, Estimator, Filter
from stabvard.stats.noise import (
    LAG1_MIN_AVERAGES,
    NoiseModel,
    Observation,
    fit_noise,
    lag1_alpha,
    levels_of_block_means,
    with_hidden_random_walk,
)
from stabvard.stats.powerlaw import ALPHAS, RANDOM_WALK, unit_variances
from stabvard.stats.trend import Occupancy, trend_variances
from stabvard.units import SECONDS_PER_DAY

_WALK_DRIFT_VARIANCE = 10 / 7  # times the level over N, for a parabola fitted to the phase
NOISE_FAMILIES = (Family(ALLAN), Family(HADAMARD), Family(MODIFIED))
"""What identifying the noise needs, at the octave factors."""


def family_of(estimator: Estimator) -> Family:
    return Family(estimator.filter, estimator.method == "decimated")


def layout_for(options: AnalysisOptions, longest: int) -> Layout:
    """The running sums that these options call for."""
    incremental = [estimator for estimator in options.estimators if estimator.incremental]
    families = [family_of(estimator) for estimator in incremental]
    factors = {m for estimator in incremental for m in options.factors(estimator, longest)}
    if options.confidence is not None:
        families += NOISE_FAMILIES
        factors |= set(octaves(longest // 2))
        for estimator in options.estimators:
            if estimator.method == "fft":  # each is checked against its time-domain twin
                factors |= set(options.factors(estimator, longest))
    needs_means = options.confidence is not None or options.remove_drift
    return Layout(
        longest,
        options.kind == "frequency",
        frozenset(factors),
        tuple(dict.fromkeys(families or [Family(ALLAN)])),
        (ALLAN, MODIFIED) if needs_means else (),
    )


@dataclass(frozen=True)
class Summary:
    """Turns one window's sums into variances, a noise model and a report."""

    options: AnalysisOptions
    length: int
    """Intervals in the window when it is full."""
    window: WindowSums
    known_noise: NoiseModel | None = None
    """From a window so like this one that it need not be fitted again."""

    @cached_property
    def scale(self) -> float:
        """What turns the ring's unit per slot into fractional frequency."""
        return 1 / float(self.options.tau0) if self.options.kind == "phase" else 1.0

    @property
    def removed_drift(self) -> float:
        """The drift taken out of the time-domain estimators, in the ring's unit per slot^2."""
        return (self.window.trend.drift or 0.0) if self.options.remove_drift else 0.0

    @property
    def shortest_variance(self) -> float:
        sums = self.window.terms.get(Family(ALLAN), {}).get(1)
        return sums.mean_square if sums else 0.0

    def variance(self, row: Filter, factor: int, sums: TermSums, drift: float = 0.0) -> float:
        mean_square = sums.mean_square
        # Summing a constant frequency into phase leaves rounding where there should be zero.
        trend = self.window.trend
        if trend.drift == 0 and mean_square < (1e-15 * (trend.offset or 0) * factor) ** 2:
            return 0.0
        if drift and row.order == 1:
            shift = drift * factor**2
            mean_square = max(mean_square - shift * (2 * sums.mean - shift), 0.0)
        return mean_square * self.scale**2 / (row.norm * factor**2)

    @cached_property
    def noise(self) -> NoiseModel | None:
        if self.options.confidence is None or self.known_noise:
            return self.known_noise
        allan, hadamard, modified = (self.window.terms[family] for family in NOISE_FAMILIES)
        observations, lag1 = [], {}
        for factor in octaves(self.window.intervals):
            # At the first factor the modified variance is the plain one, and alone in tiny records.
            for row, sums in ((MODIFIED, modified.get(factor)), (HADAMARD, hadamard.get(factor))):
                if sums:
                    variance = self.variance(row, factor, sums)
                    observations.append(Observation(row, factor, variance, sums.layout.size))
            third = hadamard.get(factor)
            if third and third.layout.size >= LAG1_MIN_AVERAGES * factor:
                spread = allan[factor].mean_square - allan[factor].mean ** 2
                if spread > 0:
                    lag1[factor] = lag1_alpha(spread, third.mean_square)
        return fit_noise(observations, lag1, self.options.noise)

    def estimates(self, estimator: Estimator, drift: float) -> list[Estimate]:
        sums = self.window.terms[family_of(estimator)]
        factors = [m for m in self.options.factors(estimator, self.window.intervals) if m in sums]
        layouts = [sums[factor].layout for factor in factors]
        qualities = self.qualities(estimator, factors, layouts, drift_removed=bool(drift))
        return [
            Estimate(
                estimator, m, self.variance(estimator.filter, m, sums[m], drift), own.size, quality
            )
            for m, own, quality in zip(factors, layouts, qualities, strict=True)
        ]

    def qualities(
        self,
        estimator: Estimator,
        factors: list[int],
        layouts: list[TermLayout],
        *,
        drift_removed: bool,
    ) -> Sequence[Quality | None]:
        if self.noise is None:
            return [None] * len(factors)
        levels = [self.noise.levels_at(factor) for factor in factors]
        degrees = time_domain_edf(estimator, factors, levels, layouts)
        if not drift_removed:
            return [Quality(edf) for edf in degrees]
        from_phase = self.options.kind == "phase"
        return [
            after_drift_removal(edf, estimator, factor, own, self.window.intervals, from_phase)
            for edf, factor, own in zip(degrees, factors, levels, strict=True)
        ]

    def _long_term_noise(self, noise: NoiseModel) -> tuple[Floats, Occupancy]:
        """What the offset and the drift are uncertain by."""
        if self.options.noise is not None:
            return noise.levels, self.window.occupancy
        allan = self.window.terms[Family(ALLAN)]
        factors = (m for m in octaves(self.window.intervals // 3) if m in allan)
        longest = max((m for m in factors if allan[m].layout.size >= m), default=1)
        if 16 * longest >= self.window.samples:
            return with_hidden_random_walk(noise.levels, 4 * longest), self.window.occupancy
        if self.options.kind == "frequency":
            levels = levels_of_block_means(
                self.window.occupancy.block_means, self.window.occupancy.block
            )
            if levels is not None:
                levels = np.maximum(levels, noise.levels * (np.array(ALPHAS) < 0))
                unbroken = self.window.occupancy._replace(
                    interruptions=0
                )  # the means hold their effect
                return with_hidden_random_walk(levels, self.window.intervals), unbroken
        return with_hidden_random_walk(noise.levels, longest), self.window.occupancy

    def _drift_by_walk(self) -> float:
        """The drift that the strongest random-walk FM which the data allow would show.

        The modified variance at a sixteenth of the window is well measured, and no random walk
        can exceed it. Twice that level leaves room for its own scatter.
        """
        modified = self.window.terms[Family(MODIFIED)]
        factor = max(
            (m for m in octaves(self.window.intervals // 16) if m in modified), default=None
        )
        if factor is None:
            return inf
        sums = modified[factor]
        steady = self.variance(MODIFIED, factor, sums, sums.mean / factor**2)
        level = 2 * steady / float(unit_variances(MODIFIED, factor)[RANDOM_WALK])
        return sqrt(_WALK_DRIFT_VARIANCE * level / self.window.intervals)

    @cached_property
    def report(self) -> Report:
        """Everything but the estimators that need a pass over the window."""
        options, (offset, drift, _) = self.options, self.window.trend
        per_day = SECONDS_PER_DAY / float(options.tau0)
        offset_error = drift_error = None
        if self.noise and drift is not None:
            levels, occupancy = self._long_term_noise(self.noise)
            offset_variance, drift_variance = trend_variances(
                self.window.trend, occupancy, levels, self.window.intervals, options.kind == "phase"
            )
            offset_error, drift_error = sqrt(offset_variance), sqrt(drift_variance) * per_day
        estimates = [
            estimate
            for estimator in options.estimators
            if estimator.incremental
            for estimate in self.estimates(estimator, self.removed_drift)
        ]
        return Report(
            tau0=float(options.tau0),
            samples=self.window.samples,
            missing=self.window.slots - self.window.samples,
            points=tuple(make_points(estimates, options, self.noise)),
            fill_ratio=self.window.samples / (self.length + (options.kind == "phase")),
            confidence=options.confidence,
            frequency_offset=None if offset is None else offset * self.scale,
            frequency_offset_uncertainty=offset_error,
            drift_per_day=None if drift is None else drift * self.scale * per_day,
            drift_per_day_uncertainty=drift_error,
            drift_per_day_by_walk=drift_error and self._drift_by_walk() * per_day,
            noise_model=self.noise.h(float(options.tau0)) if self.noise else {},
        )
