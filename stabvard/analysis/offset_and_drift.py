"""A window's frequency offset and drift, and how uncertain its long-term noise makes them."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.analysis.variances import variance_of
from stabvard.running.accumulator import WindowSums
from stabvard.running.block_sums import Family
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import ALLAN, MODIFIED
from stabvard.stats.estimators.least_squares import Occupancy, trend_variances
from stabvard.stats.noise.fit import levels_of_block_means, with_hidden_random_walk
from stabvard.stats.noise.lines import added_variance
from stabvard.stats.noise.power_law import ALPHAS, RANDOM_WALK, true_variance, unit_variances

_WALK_DRIFT_VARIANCE = 10 / 7  # times the level over N, for a parabola fitted to the phase
_MOST_OFFSET_ERROR, _MOST_DRIFT_ERROR = 1.5, 5.0
"""Times the largest deviation from an eighth of the window on, the drift being over the window.
Random-walk FM, the worst noise that has such errors, gives about these."""


class FittedTrend(NamedTuple):
    """Fractional frequency, and its change in a slot."""

    offset: float | None
    drift: float | None
    offset_error: float | None = None
    drift_error: float | None = None
    drift_by_walk: float | None = None


def variances_of_the_trend(
    options: AnalysisOptions, window: WindowSums, model: NoiseModel
) -> tuple[float, float]:
    """The variances of the offset and of the drift, under the model's power laws."""
    *levels, occupancy = _long_term_noise(options, window, model)
    return trend_variances(
        window.trend, occupancy, np.array(levels), window.intervals, options.kind == "phase"
    )


def fitted_trend(
    options: AnalysisOptions,
    window: WindowSums,
    model: NoiseModel | None,
    variances: tuple[float, float] | None,
) -> FittedTrend:
    offset, drift = (fitted and fitted * options.scale for fitted in window.trend[:2])
    if model is None or variances is None:
        return FittedTrend(offset, drift)
    offset_error, drift_error = np.sqrt(np.add(variances, model.trend_allowances)).tolist()
    if model.power_laws.long_term is not None:  # a model that fits poorly is not followed far
        most = _longest_deviation(options, window)
        offset_error = min(offset_error, _MOST_OFFSET_ERROR * most)
        drift_error = min(drift_error, _MOST_DRIFT_ERROR * most / window.intervals)
        of_offset, of_drift = _pull_of_the_ends(window)
        offset_error = max(offset_error, of_offset * options.scale)
        drift_error = max(drift_error, of_drift * options.scale)
    offset, drift = model.trend or (offset, drift)
    by_walk = _drift_by_walk(options, window, model)
    return FittedTrend(offset, drift, offset_error, drift_error, by_walk)


def _pull_of_the_ends(window: WindowSums) -> tuple[float, float]:
    """By how much the offset and the drift change if the window's ends are left out.

    A fault that has only just begun moves the fit far more than it moves the long taus.
    """
    whole, fit_again = window.trend, window.occupancy.inner_trend
    inner = fit_again() if fit_again else whole
    offset, drift = (
        0.0 if one is None or other is None else abs(one - other)
        for one, other in ((whole.offset, inner.offset), (whole.drift, inner.drift))
    )
    return offset, drift


def _longest_deviation(options: AnalysisOptions, window: WindowSums) -> float:
    filter = MODIFIED if options.kind == "phase" else ALLAN
    variances = (
        variance_of(window, options.scale, filter, factor, sums)
        for factor, sums in window.terms[Family(filter)].items()
        if 8 * factor >= window.intervals
    )
    return sqrt(max(variances, default=0)) or inf


def _long_term_noise(
    options: AnalysisOptions, window: WindowSums, model: NoiseModel
) -> tuple[Floats, Floats, Occupancy]:
    """The noise levels that the offset's and the drift's uncertainty rest on, and the samples' map.

    The drift depends on longer taus than any that are measured.
    """
    noise, occupancy = model.power_laws, window.occupancy
    if options.noise is not None:
        return noise.levels, noise.levels, occupancy
    levels = noise.levels if noise.long_term is None else noise.long_term
    allan = window.terms[Family(ALLAN)]
    factors = (m for m in octaves(window.intervals // 3) if m in allan)
    longest = max((m for m in factors if allan[m].layout.size >= m), default=1)
    if 16 * longest >= window.samples:
        return levels, with_hidden_random_walk(levels, 4 * longest), occupancy
    if options.kind == "frequency":
        of_means = levels_of_block_means(occupancy.block_means, occupancy.block)
        if of_means is not None:
            levels = np.maximum(of_means, levels * (np.array(ALPHAS) < 0))
            occupancy = occupancy._replace(interruptions=0)  # the means hold their effect
            longest = window.intervals
    levels = with_hidden_random_walk(levels, longest)
    return levels, levels, occupancy


def _drift_by_walk(options: AnalysisOptions, window: WindowSums, model: NoiseModel) -> float:
    """The drift that the strongest random-walk FM which the data allow would show.

    The modified variance at a sixteenth of the window is well measured, and no random walk can
    exceed it. Twice that level leaves room for its own scatter.
    """
    modified = window.terms[Family(MODIFIED)]
    factor = max((m for m in octaves(window.intervals // 16) if m in modified), default=None)
    if factor is None:
        return inf
    sums = modified[factor]
    steady = variance_of(window, options.scale, MODIFIED, factor, sums, sums.mean / factor**2)
    if added_variance(model.lines, MODIFIED, factor) > steady / 2:
        steady = true_variance(model.power_laws.levels_at(factor), MODIFIED, factor)
    level = 2 * steady / float(unit_variances(MODIFIED, factor)[RANDOM_WALK])
    return sqrt(_WALK_DRIFT_VARIANCE * level / window.intervals)
