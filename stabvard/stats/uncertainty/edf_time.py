"""Degrees of freedom of the time-domain estimators, from the autocorrelation of their terms.

With c(k) pairs of terms k slots apart, of correlation rho(k), edf = M^2 / sum of c(k) rho(k)^2.
The sum is taken over a few hundred lags, so its cost does not grow with the window.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import comb, isqrt
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Bools, Floats, true_runs
from stabvard.stats.estimators.definitions import ALLAN, Estimator, Filter
from stabvard.stats.estimators.spectral import centred_index
from stabvard.stats.estimators.time_domain import parabolic_taps
from stabvard.stats.noise.power_law import (
    ALPHAS,
    RANDOM_WALK,
    convergent_levels,
    converges,
    covariance,
    term_covariance,
    unit_variances,
)
from stabvard.stats.uncertainty.bounds import Quality

_REACH = 16  # in units of tau; only flicker noise correlates terms further apart than their span
_PARABOLIC_EXACT = 64  # beyond this factor the parabolic filter only changes in scale
_SMALL_WINDOW = 256  # intervals in the scaled-down problem of drift removal. A round number
_NEGLIGIBLE_TAU = 1 / 128  # of the window: below this a removed drift changes nothing
_SKEWED_WITHIN = 16  # taus; terms that reach further are chi-square to within a point of coverage
_GROUPS, _LAGS_IN_A_GROUP = 24, 8  # of terms, for the skew; more are slower. Round numbers
_FINE_LAGS = (np.arange(_GROUPS * _LAGS_IN_A_GROUP) + 0.5) / (_GROUPS * _LAGS_IN_A_GROUP)
_GROUP_WEIGHTS = np.maximum(1 - np.abs(_FINE_LAGS * _GROUPS - np.arange(_GROUPS)[:, None]), 0)
"""The share of the pairs of terms from two groups that lie at each of the fine lags."""
_GROUP_WEIGHTS /= _GROUP_WEIGHTS.sum(axis=1, keepdims=True)


class TermLayout(NamedTuple):
    """Where an estimate's terms lie, in enough detail to count the pairs at each lag."""

    size: int
    """The number of terms."""
    density: float = 1.0
    """Share of terms present in the stretches that have any."""
    interruptions: int = 0
    """How often a run of terms resumes after a hole."""


def layout_of(present: Bools) -> TermLayout:
    """The layout of the terms, from whether each slot has one.

    The running sums find the same layout, block by block.
    """
    size = int(np.count_nonzero(present))
    if size == len(present):
        return TermLayout(size)
    starts = np.arange(0, len(present), isqrt(len(present)))
    counts = np.add.reduceat(present, starts, dtype=float)
    crowding = float(counts @ (counts / np.diff(starts, append=len(present))))
    return TermLayout(size, crowding / size, len(true_runs(present)[0]) - 1)


def _pairs(layouts: Sequence[TermLayout], lags: Floats) -> Floats:
    """c(k) / M for each layout, taking presence to be a two-state Markov chain."""
    size, density, interruptions = np.array(layouts, dtype=float).T[..., None]
    overlap: Floats = np.maximum(1 - lags * (density / size), 0)
    if (density < 1).any():
        forgetting = interruptions / (size * np.maximum(1 - density, 1e-12))
        overlap *= density + (1 - density) * np.exp(-lags * forgetting)
    return overlap


class _LagTable(NamedTuple):
    lags: Floats
    weights: Floats
    covariances: Floats


def _table(lags: Floats, covariances: list[Floats]) -> _LagTable:
    """A table whose weights sum a function over all whole lags, of both signs.

    The function is taken as linear between `lags`.
    """
    widths = np.diff(lags)
    weights = np.append(widths, 1) + np.append(0, widths)
    return _LagTable(lags, weights, np.array(covariances))


@lru_cache(maxsize=4096)
def _difference_table(filter: Filter, factor: int, decimated: bool) -> _LagTable:
    if decimated:
        lags = np.arange(_REACH + 1.0)
    else:
        # Phase noise correlates sharply where taps coincide, at the multiples of the factor.
        near = np.concatenate((np.geomspace(1, factor, 24), np.linspace(0, factor, 13)))
        offsets = np.concatenate((near, factor - near))
        inside = np.arange(filter.order + 2)[:, None] * factor + offsets
        beyond = np.geomspace(filter.order + 2, _REACH, 12) * factor
        lags = np.unique(np.round(np.append(inside, beyond)))
    slots = lags * factor if decimated else lags
    return _table(
        lags,
        [
            term_covariance(alpha, filter, factor, slots)
            if converges(alpha, filter.order)
            else 0 * lags
            for alpha in ALPHAS
        ],
    )


@lru_cache(maxsize=1024)
def _parabolic_table(factor: int) -> _LagTable:
    if factor > _PARABOLIC_EXACT:
        stretch = factor / _PARABOLIC_EXACT
        lags, weights, covariances = _parabolic_table(_PARABOLIC_EXACT)
        scales = stretch ** (-1.0 - np.array(ALPHAS))
        return _LagTable(lags * stretch, weights * stretch, covariances * scales[:, None])
    taps = parabolic_taps(factor)
    kernel = np.correlate(taps, taps, "full")
    lags = np.arange(6.0 * factor + 1)
    reach = np.arange(1 - len(taps), len(lags) + len(taps) - 1)
    return _table(
        lags,
        [np.correlate(covariance(alpha, reach), kernel) * converges(alpha, 1) for alpha in ALPHAS],
    )


def _lag_table(estimator: Estimator, factor: int) -> _LagTable:
    if estimator.method == "parabolic":
        return _parabolic_table(factor)
    return _difference_table(estimator.filter, factor, estimator.method == "decimated")


@lru_cache(maxsize=256)
def _stacked_tables(estimator: Estimator, factors: tuple[int, ...]) -> _LagTable:
    tables = [_lag_table(estimator, factor) for factor in factors]
    width = max(len(table.lags) for table in tables)
    shapes = (width,), (width,), (len(ALPHAS), width)
    stacked = _LagTable(*(np.zeros((len(tables), *shape)) for shape in shapes))
    for index, table in enumerate(tables):
        for target, array in zip(stacked, table, strict=True):
            target[index, ..., : array.shape[-1]] = array
    return stacked


def _cubes(lags: Floats, correlations: Floats, terms: int, edf: float) -> float:
    """The sum of the cubed eigenvalues of the terms' correlation matrix, over its trace.

    The large ones have smooth eigenvectors, and so are those of the means of a few groups of terms.
    The rest count as equal.
    """
    if terms <= 2 * _GROUPS:
        first_row = np.interp(np.arange(terms), lags, correlations, right=0)
    else:
        fine = np.interp(_FINE_LAGS * terms, lags, correlations, right=0)
        first_row = _GROUP_WEIGHTS @ fine
    size = len(first_row)
    matrix = first_row[np.abs(np.arange(size)[:, None] - np.arange(size))] / size
    square = matrix @ matrix
    rest, rest_squared = 1 - first_row[0], max(1 / edf - np.trace(square), 0)
    return float(
        np.vdot(square, matrix) + min(rest_squared**2 / max(rest, 1e-9), rest_squared**1.5)
    )


def time_domain_qualities(
    estimator: Estimator,
    factors: Sequence[int],
    levels: Sequence[Floats],
    terms: Sequence[TermLayout],
    *,
    with_skew: bool = True,
) -> list[Quality]:
    """The quality of a mean of squared terms at each factor, under that factor's noise levels.

    Such a mean has no bias.
    """
    if not factors:
        return []
    table, mixtures = _stacked_tables(estimator, tuple(factors)), np.array(levels)
    if mixtures[:, RANDOM_WALK + 1 :].any():
        rows = zip(mixtures, factors, strict=True)
        mixtures = np.array(
            [convergent_levels(mixture, estimator.filter, m) for mixture, m in rows]
        )
    mixed = (mixtures[:, None] @ table.covariances)[:, 0]
    correlations = mixed / mixed[:, :1]
    spreads = np.vecdot(table.weights * _pairs(terms, table.lags), correlations**2).tolist()
    qualities = []
    for index, (factor, layout, spread) in enumerate(zip(factors, terms, spreads, strict=True)):
        edf, cubes = max(layout.size / max(spread, 1.0), 1.0), 0.0
        slots = layout.size * (factor if estimator.method == "decimated" else 1)
        if with_skew and slots <= _SKEWED_WITHIN * factor and layout.density > 0.8:
            used = table.weights[index] > 0
            cubes = _cubes(table.lags[index, used], correlations[index, used], layout.size, edf)
        qualities.append(Quality(edf, cubes=cubes))
    return qualities


def _taps(estimator: Estimator, factor: int) -> Floats:
    if estimator.method == "parabolic":
        return parabolic_taps(factor)
    depth = estimator.filter.order + 1
    taps = np.zeros(depth * factor + 1)
    taps[::factor] = [(-1) ** step * comb(depth, step) for step in range(depth + 1)]
    return np.convolve(taps, np.ones(factor)) if estimator.filter.modified else taps


@lru_cache(maxsize=512)
def _drift_removal(
    estimator: Estimator, factor: int, intervals: int, from_phase: bool, shrunk: float
) -> tuple[Floats, Floats]:
    """Change in the mean, and in 1/edf for each pair of noises, with every variance set to 1."""
    slots = centred_index(intervals + 1)
    if from_phase:
        drift = slots**2 - np.mean(slots**2)
    else:
        drift = -np.diff(centred_index(intervals), prepend=0, append=0)
    drift /= drift @ slots**2
    taps = _taps(estimator, factor)
    starts = range(0, len(slots) - len(taps) + 1, factor if estimator.method == "decimated" else 1)
    plain = np.zeros((len(starts), len(slots)))
    for index, start in enumerate(starts):
        plain[index, start : start + len(taps)] = taps
    response = float(plain[0] @ slots**2)
    # Averaging filters see less phase noise as tau grows, but the two end samples that a fit to
    # the frequency leans on do not. Shrinking the problem would lose that.
    averages = estimator.filter.modified or estimator.method == "parabolic"
    at_ends = {2: shrunk - 1, 1: np.log(shrunk) / np.pi} if averages and not from_phase else {}
    before, after = [], []
    for alpha in ALPHAS[: RANDOM_WALK + 1]:
        phase = covariance(alpha, slots[:, None] - slots)
        terms = plain @ phase @ plain.T
        shared = response * (plain @ (phase @ drift))
        drift_variance = drift @ phase @ drift + 2 * drift[0] ** 2 * at_ends.get(alpha, 0)
        removed = terms - shared - shared[:, None] + response**2 * drift_variance
        before.append(terms.ravel() / np.trace(terms))
        after.append(removed.ravel() / np.trace(terms))
    old, new = np.array(before), np.array(after)
    return new[:, :: len(starts) + 1].sum(axis=1) - 1, new @ new.T - old @ old.T


def after_drift_removal(
    quality: Quality,
    estimator: Estimator,
    factor: int,
    levels: Floats,
    intervals: int,
    from_phase: bool,
) -> Quality:
    """Allow for a fitted drift having been taken out, which also takes some long-term noise.

    The effect depends on tau over the window's length, so it is computed for a scaled-down window.
    """
    if estimator.filter.order > 1 or factor < _NEGLIGIBLE_TAU * intervals:
        return quality
    small_factor, small_intervals = factor, intervals
    if intervals > _SMALL_WINDOW:
        small_factor = max(int(_SMALL_WINDOW * factor / intervals), 2)
        small_intervals = max(
            round(small_factor * intervals / factor), estimator.span(small_factor)
        )
    mean_change, spread_change = _drift_removal(
        estimator, small_factor, small_intervals, from_phase, factor / small_factor
    )
    if estimator.method == "parabolic":
        units = _parabolic_table(factor).covariances[:, 0]
    else:
        units = unit_variances(estimator.filter, factor)
    shares = (convergent_levels(levels, ALLAN, factor) * units)[: RANDOM_WALK + 1]
    shares /= shares.sum()
    bias = max(1 + float(shares @ mean_change), 1e-9)
    spread = max(1 / quality.edf + float(shares @ spread_change @ shares), 1e-18)
    return Quality(max(bias**2 / spread, 1.0), bias)
