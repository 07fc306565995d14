"""The two resolutions of a thinned window: its newest samples, and its cells."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from math import sqrt

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.passes.formulas import quality_of_totals
from stabvard.analysis.passes.resolution import Resolution, removes_drift
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.points import Estimate, make_points
from stabvard.analysis.report import Point
from stabvard.analysis.summary import Summary, is_scant
from stabvard.analysis.variances import family_of
from stabvard.running.block_sums import Family, TermSums
from stabvard.running.thinning.digest import CELLS_IN_A_LONG_TAU, Thinning
from stabvard.running.thinning.thinned_accumulator import (
    ThinnedAccumulator,
    are_alike,
    neighbours,
)
from stabvard.stats.estimators.definitions import ALLAN, MODIFIED, Estimator
from stabvard.stats.estimators.piecewise import piecewise_name, variance_of_unit_drift
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.noise.power_law import ALPHAS
from stabvard.stats.uncertainty.bounds import MAX_BIAS_RATIO

_MOST_EDF_OF_A_STAND_IN = 200_000  # an FFT value is like the time-domain one to only 3e-4


def _factors(window: Summary, thinning: Thinning, estimator: Estimator, *, long: bool) -> list[int]:
    """An estimator's factors that the cells serve, or else those that are too short for them."""
    factors = window.options.factors(estimator, window.window.intervals)
    return [m for m in factors if (m >= thinning.first_long_factor) == long]


def _nearest_below(sums: dict[int, TermSums], factor: int) -> int | None:
    return max((m for m in sums if m <= factor), default=None)


class NewestSamples(Resolution):
    """The short taus. They come from the totals of the whole window wherever those have them."""

    def __init__(self, window: Summary, accumulator: ThinnedAccumulator) -> None:
        self._window, self._thinning = window, accumulator.thinning
        length = min(window.options.limits.newest, accumulator.exact)
        factors = {m for estimator in window.options.estimators for m in self._short(estimator)}
        options = replace(window.options, taus=tuple(sorted(factors)))
        summary = Summary(options, length, accumulator.newest(length), known_model=window.model)
        super().__init__(accumulator.record(length), summary)

    def _short(self, estimator: Estimator) -> list[int]:
        return _factors(self._window, self._thinning, estimator, long=False)

    def run(self, *, for_display: bool = False) -> PassResult:
        if not self.summary.window.samples:
            return PassResult(tuple(self.for_the_window([])))
        return super().run()

    def for_the_window(self, points: list[Point]) -> Iterable[Point]:
        window = self._window
        estimates = [
            estimate
            for estimator in window.options.estimators
            if not estimator.incremental
            for estimate in (*self._from_running_sums(estimator), *self._from_totals(estimator))
        ]
        # Holes may have left the totals too few terms. The newest samples then stand for all.
        points = [
            replace(point, reliable=point.reliable and self._are_typical(point.tau))
            for point in points
        ]
        return *points, *make_points(estimates, window.options, window.power_laws)

    def _are_typical(self, tau: float) -> bool:
        """Whether the newest samples are as noisy as the whole window, at about this tau."""
        whole, newest = (
            summary.window.terms.get(Family(ALLAN), {}) for summary in (self._window, self.summary)
        )
        # A tau with few terms would differ by chance.
        measured = {m: sums for m, sums in newest.items() if sums.layout.size > 1000 * m or m == 1}
        factor = _nearest_below(measured, round(tau / self._options.tau0))
        if factor is None or factor not in whole:
            return False
        return are_alike(newest[factor].mean_square, whole[factor].mean_square)

    def _has_enough(self, sums: TermSums | None, family: Family, factor: int) -> bool:
        window = self._window.window
        return not is_scant(sums, family, factor, window.intervals, window.samples / window.slots)

    def _from_running_sums(self, estimator: Estimator) -> Iterator[Estimate]:
        """At short tau the FFT estimators, TOTDEV and TheoH equal the plain time-domain sums."""
        window, plain = self._window, estimator._replace(method="overlapping", tau_ratios=(1.0,))
        sums = window.window.terms.get(family_of(plain), {})
        if piecewise_name(estimator) or not sums:
            return
        drift = window.fitted_drift * removes_drift(window.options, estimator)
        short = self._short(estimator)
        for estimate in window.estimates(plain, drift):
            factor, quality = estimate.factor, estimate.quality
            if factor in short and self._has_enough(sums[factor], family_of(plain), factor):
                if quality is not None:
                    quality = quality._replace(edf=min(quality.edf, _MOST_EDF_OF_A_STAND_IN))
                yield estimate._replace(estimator=estimator, quality=quality)

    def _from_totals(self, estimator: Estimator) -> Iterator[Estimate]:
        """The estimators whose terms were added up piece by piece, as the window was thinned."""
        window, name = self._window, piecewise_name(estimator)
        for factor in self._short(estimator) if name else ():
            sums = window.window.piecewise.get((name or "", factor))
            if not (name and sums and self._has_enough(sums, Family(ALLAN), 1)):
                continue
            variance = max(sums.mean_square - self._of_the_drift(name, factor), 0) * window.scale**2
            yield Estimate(
                estimator,
                factor,
                variance,
                sums.layout.size,
                quality_of_totals(window, estimator, factor, sums.layout.size),
                estimator.tau_ratios[-1],
                is_representative=(name, factor) not in window.window.unrepresentative,
            )

    def _of_the_drift(self, name: str, factor: int) -> float:
        """By how much taking the fitted drift out lowers a variance, in the ring's unit."""
        removed, allan = self._window.removed_drift, self._window.window.terms.get(Family(ALLAN))
        if not removed or not allan or (nearest := _nearest_below(allan, factor)) is None:
            return 0.0
        mean_drift = allan[nearest].mean / nearest**2
        return variance_of_unit_drift(name, factor) * removed * (2 * mean_drift - removed)


def _in_cells(model: NoiseModel, stride: int) -> NoiseModel:
    """The same noise model, with a cell as its unit of time."""
    scales, power_laws = float(stride) ** -(np.array(ALPHAS) + 1), model.power_laws
    departures = {
        factor // stride: levels * scales
        for factor, levels in power_laws.departures.items()
        if factor >= stride
    }
    slow = (line for line in model.lines if 4 * line.frequency * stride < 1)
    return NoiseModel(
        PowerLawFit(power_laws.levels * scales, departures),
        tuple(line._replace(frequency=line.frequency * stride) for line in slow),
        model.trend and (model.trend[0], model.trend[1] * stride),
        excess={(filter, m // stride): excess for (filter, m), excess in model.excess.items()},
    )


class Cells(Resolution):
    """The long taus, from the cells' means and the spread that averaging has taken out of them."""

    shortest_factor = CELLS_IN_A_LONG_TAU

    def __init__(self, window: Summary, accumulator: ThinnedAccumulator) -> None:
        self._window, self._thinning = window, accumulator.thinning
        self._leftover = accumulator.leftover(window.length)
        self.highest_frequency = 1 / window.options.tau(self._thinning.first_long_factor)
        stride, length = self._thinning.stride, accumulator.coarse_length(window.length)
        wanted = {m for estimator in window.options.estimators for m in self._long(estimator)}
        factors = sorted({cells for m in wanted for cells in neighbours(m, stride)[:2]})
        options = replace(window.options, tau0=window.options.tau0 * stride, taus=tuple(factors))
        sums = accumulator.coarse.window(length)
        model = window.model and _in_cells(window.model, stride)
        summary = Summary(options, sums.intervals, sums, known_model=model)
        super().__init__(accumulator.coarse.record(length), summary)

    def _long(self, estimator: Estimator) -> list[int]:
        return _factors(self._window, self._thinning, estimator, long=True)

    def for_the_window(self, points: list[Point]) -> Iterable[Point]:
        options, stride = self._window.options, self._thinning.stride
        of_cells = {(point.estimator, point.tau): point for point in points}
        for estimator in options.estimators:
            for factor, tau_ratio in product(self._long(estimator), estimator.tau_ratios):
                *cells, share = neighbours(factor, stride)
                below, above = (
                    of_cells.get((estimator.name, options.tau(count * stride) * tau_ratio))
                    for count in cells
                )
                if below and below.value and above and above.value:
                    between = below.value ** (1 - share) * above.value**share
                    yield self._with_the_spread(below, estimator, factor, tau_ratio, between)

    def _with_the_spread(
        self, like: Point, estimator: Estimator, factor: int, tau_ratio: float, of_means: float
    ) -> Point:
        """The point whose deviation is `of_means` in the cells, with the bounds of `like`."""
        options, stride = self._window.options, self._thinning.stride
        filter = MODIFIED if estimator.method == "parabolic" else estimator.filter
        tau = options.tau(factor) * tau_ratio
        unit = options.scale**2 / (filter.norm * (factor * tau_ratio) ** 2)
        unit *= tau**2 / 3 if estimator.in_seconds else 1
        variance = of_means**2 + unit * self._leftover.added(filter, factor)
        is_reliable = like.reliable and MAX_BIAS_RATIO * variance > of_means**2
        value = sqrt(variance) if is_reliable else of_means
        ratio = value / (like.value or value)
        return replace(
            like,
            tau=tau,
            value=value,
            raw=like.raw and like.raw * ratio,
            lower=like.lower and like.lower * ratio,
            upper=like.upper and like.upper * ratio,
            terms=like.terms * (1 if estimator.method == "decimated" else stride),
            reliable=is_reliable,
        )
