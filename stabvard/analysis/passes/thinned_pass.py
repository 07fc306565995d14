"""A pass over a thinned window: its cells for the long taus, its newest samples for the short."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import sqrt

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.passes.window_pass import Pass, PassResult, WindowPass, removes_drift
from stabvard.analysis.points import Estimate, make_points
from stabvard.analysis.report import Point
from stabvard.analysis.summary import Summary, is_scant
from stabvard.analysis.variances import family_of
from stabvard.running.accumulator import Accumulator
from stabvard.running.thinning.digest import CELLS_IN_A_LONG_TAU, NEWEST_SLOTS
from stabvard.running.thinning.thinned_accumulator import ThinnedAccumulator, neighbours
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import MODIFIED, Estimator
from stabvard.stats.estimators.spectral import Spectrum
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.noise.power_law import ALPHAS
from stabvard.stats.uncertainty.bounds import MAX_BIAS_RATIO

_MOST_TWIN_EDF = 200_000  # an FFT value's bias is known to 3e-4, and so is its likeness to a twin


def pass_over(accumulator: Accumulator, summary: Summary) -> Pass:
    if isinstance(accumulator, ThinnedAccumulator) and accumulator.is_thinned(summary.length):
        return ThinnedPass(accumulator, summary)
    return WindowPass(accumulator.record(min(summary.length, accumulator.exact)), summary)


def _in_cells(character: NoiseModel, stride: int) -> NoiseModel:
    scales, noise = float(stride) ** -(np.array(ALPHAS) + 1), character.noise
    departures = {m // stride: own * scales for m, own in noise.departures.items() if m >= stride}
    slow = (line for line in character.lines if 4 * line.frequency * stride < 1)
    return NoiseModel(
        PowerLawFit(noise.levels * scales, departures),
        tuple(line._replace(frequency=line.frequency * stride) for line in slow),
        character.trend and (character.trend[0], character.trend[1] * stride),
        excess={(row, m // stride): own for (row, m), own in character.excess.items()},
    )


def _standing_in(twin: Estimate, estimator: Estimator) -> Estimate:
    quality = twin.quality and twin.quality._replace(edf=min(twin.quality.edf, _MOST_TWIN_EDF))
    return twin._replace(estimator=estimator, quality=quality)


class ThinnedPass:
    """It holds copies, and so may run in any thread."""

    def __init__(self, accumulator: ThinnedAccumulator, summary: Summary) -> None:
        self._summary, self._options, self._thinning = (
            summary,
            summary.options,
            accumulator.thinning,
        )
        cells, coarse = accumulator.coarse_length(summary.length), accumulator.coarse
        self._newest = accumulator.record(NEWEST_SLOTS), accumulator.newest(NEWEST_SLOTS)
        self._coarse = coarse.record(cells), coarse.window(cells)
        self._leftover = accumulator.leftover(summary.length)

    def _factors(self, estimator: Estimator, *, long: bool) -> list[int]:
        factors = self._options.factors(estimator, self._summary.window.intervals)
        return [m for m in factors if (m >= self._thinning.first_long_factor) == long]

    def run(self, *, for_display: bool = False) -> PassResult:
        short, long = self._over_the_newest(), self._over_the_cells(for_display)
        found = {(point.estimator, point.tau): point for point in long.points}
        points = [*short.points, *self._from_their_twins()]
        for estimator in self._options.estimators:
            points += self._long_points(estimator, found)
        spectrum = self._joined(long.spectrum, short.spectrum)
        return replace(
            short, points=tuple(points), spectrum=spectrum, trace=long.trace, noise_model=None
        )

    def _over_the_newest(self) -> PassResult:
        (record, sums), options = self._newest, self._options
        factors = {m for row in options.estimators for m in self._factors(row, long=False)}
        options = replace(options, taus=tuple(sorted(factors)))
        summary = Summary(options, NEWEST_SLOTS, sums, known=self._summary.character)
        return WindowPass(record, summary).run() if sums.samples else PassResult()

    def _over_the_cells(self, for_display: bool) -> PassResult:
        (record, sums), stride, options = self._coarse, self._thinning.stride, self._options
        wanted = {m for row in options.estimators for m in self._factors(row, long=True)}
        factors = {own for m in wanted for own in neighbours(m, stride)[:2]}
        options = replace(options, tau0=options.tau0 * stride, taus=tuple(sorted(factors)))
        options = replace(options, holdover=(), holdover_limits=())
        character = self._summary.character and _in_cells(self._summary.character, stride)
        summary = Summary(options, sums.intervals, sums, known=character)
        return WindowPass(record, summary, CELLS_IN_A_LONG_TAU).run(for_display=for_display)

    def _from_their_twins(self) -> Iterator[Point]:
        """At short tau, a sum over the record with its ends joined is the time-domain sum."""
        summary, options, window = self._summary, self._options, self._summary.window
        for row in options.estimators:
            twin = row._replace(method="overlapping")
            sums = window.terms.get(family := family_of(twin), {})
            if row.method not in ("fft", "total") or not sums:
                continue
            share, factors = window.samples / window.slots, self._factors(row, long=False)
            estimates = [
                _standing_in(own, row)
                for own in summary.estimates(
                    twin, summary.fitted_drift * removes_drift(options, row)
                )
                if own.factor in factors
                if not is_scant(sums[own.factor], family, own.factor, window.intervals, share)
            ]
            yield from make_points(estimates, options, summary.noise)

    def _long_points(
        self, row: Estimator, found: dict[tuple[str, float], Point]
    ) -> Iterator[Point]:
        options, stride = self._options, self._thinning.stride
        like = MODIFIED if row.method == "parabolic" else row.filter
        for factor, tau_ratio in product(self._factors(row, long=True), row.tau_ratios):
            *cells, share = neighbours(factor, stride)
            below, above = (
                found.get((row.name, options.tau(own * stride) * tau_ratio)) for own in cells
            )
            if not (below and below.value and above and above.value):
                continue
            tau, unit = (
                options.tau(factor) * tau_ratio,
                options.scale**2 / (like.norm * (factor * tau_ratio) ** 2),
            )
            unit *= tau**2 / 3 if row.in_seconds else 1
            of_cells = (below.value ** (1 - share) * above.value**share) ** 2
            variance = of_cells + unit * self._leftover.added(like, factor)
            is_reliable = below.reliable and MAX_BIAS_RATIO * variance > of_cells
            ratio = sqrt(variance if is_reliable else of_cells) / below.value
            yield replace(
                below,
                tau=tau,
                value=below.value * ratio,
                raw=below.raw and below.raw * ratio,
                lower=below.lower and below.lower * ratio,
                upper=below.upper and below.upper * ratio,
                terms=below.terms * (1 if row.method == "decimated" else stride),
                reliable=is_reliable,
            )

    def _joined(self, low: Spectrum | None, high: Spectrum | None) -> Spectrum | None:
        """The cells' spectrum, as far as their averaging leaves it alone, and then the samples'."""
        if low is None or high is None:
            return low or high
        edge = 1 / self._options.tau(self._thinning.first_long_factor)
        columns = (
            np.append(ours[low.frequency < edge], theirs[high.frequency >= edge])
            for ours, theirs in zip(_columns(low), _columns(high), strict=True)
        )
        return Spectrum(*columns)


def _columns(spectrum: Spectrum) -> list[Floats]:
    return [column for column in vars(spectrum).values() if column is not None]
