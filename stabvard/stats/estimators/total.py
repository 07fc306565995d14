"""The sums of the modified and the Hadamard total variance (NIST SP 1065, eqs. 27 and 29).

Each run of 3m values loses the slope between its halves, is reflected evenly at both ends, and
gives 6m terms. With X the running sum of the values, a term is a third difference of X, reflected
oddly. For the run at n, the term that ends r slots into an interval is F(n + r) + G(n - r) and a
polynomial in r. So all the squares add up from a few moving sums, exactly, in O(N log N).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len

from stabvard.series.arrays import Floats, Ints, moving_sum
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.time_domain import variance

_TAPS = np.array([1.0, -3.0, 3.0, -1.0])
_RUNS_IN_A_PIECE, _FEWEST_RUNS = 8, 32
"""The record is summed in pieces of 8 m runs, and at least 32. Longer ones are quicker, but the
parts of a term must cancel, which a long piece's wander would spoil. Both are round numbers."""
_AT_ONCE = 1 << 15  # values, so that the scratch stays in the cache


def _slope_taps(factor: int) -> tuple[Ints, Floats]:
    """The places in X and their weights that give a run's slope."""
    half, other = 3 * factor // 2, (3 * factor + 1) // 2
    return np.array([0, half, other, 3 * factor]), np.array([1, -1, -1, 1]) / (half * other)


def reflected_terms(factor: int, ends: Ints) -> tuple[Ints, Floats]:
    """The places in X and their weights, for the terms that end at `ends` in a run's first half."""
    places = ends[:, None] - factor * np.arange(4)
    weights = _TAPS * np.where(places < 0, -1, 1)
    bend = np.vecdot(weights, places**2 / 2)[:, None]
    at, slope = _slope_taps(factor)
    of_the_run = -bend * slope
    of_the_run[:, 0] -= weights.sum(axis=1)
    return np.hstack((np.abs(places), np.tile(at, (len(ends), 1)))), np.hstack(
        (weights, of_the_run)
    )


def _one_interval(sums: Floats, slopes: Floats, factor: int, interval: int) -> float:
    """The sum of the squared terms that end in this interval of each run. Pieces are rows."""
    runs, within = slopes.shape[1], np.arange(factor)
    width, signs = runs + factor - 1, np.where(np.arange(4) <= interval, 1, -1) * _TAPS
    ahead, behind = np.zeros((2, len(sums), width))
    for index, weight in enumerate(signs):
        if index <= interval:
            ahead += weight * sums[:, (interval - index) * factor :][:, :width]
        else:
            behind += weight * sums[:, (index - interval - 1) * factor + 1 :][:, :width]
    # Term (n, r) is ahead[n + r] + behind[n + m - 1 - r] + level[n] - slopes[n] * bend[r].
    level = -signs.sum() * sums[:, :runs]
    bend = ((interval - np.arange(4)) * factor + within[:, None]) ** 2 / 2 @ signs
    places = np.arange(width)
    low, high = np.maximum(places - runs + 1, 0), np.minimum(places, factor - 1)
    alternate = np.zeros((len(sums), width + 2))
    for parity in (0, 1):
        np.cumsum(behind[:, parity::2], axis=1, out=alternate[:, 2 + parity :: 2])
    met = alternate[:, places + factor + 1 - 2 * low] - alternate[:, places + factor - 1 - 2 * high]
    size = next_fast_len(width, real=True)
    mixed = np.fft.rfft(ahead, size) * np.fft.rfft(bend, size).conj()
    mixed += np.fft.rfft(behind, size) * np.fft.rfft(bend[::-1], size).conj()
    total = ((ahead**2 + behind**2) @ (high - low + 1.0)).sum() + 2 * np.vdot(ahead, met)
    total += np.vdot(level, factor * level + 2 * moving_sum(ahead + behind, factor))
    bent = np.fft.irfft(mixed, size)[:, :runs] + level * bend.sum()
    return float(total + np.vdot(slopes, slopes * (bend @ bend) - 2 * bent))


def _of_pieces(pieces: Floats, factor: int) -> float:
    """The sum of the squared terms of every run in these pieces of the record, which are rows."""
    slots = np.arange(pieces.shape[1]) - (pieces.shape[1] - 1) / 2
    rest = pieces - pieces[:, :1]
    rest -= rest.mean(axis=1, keepdims=True) + np.outer(rest @ slots / (slots @ slots), slots)
    runs, total = pieces.shape[1] - 3 * factor + 1, 0.0
    for values in (rest, rest[:, ::-1]):  # the reflection at each end
        sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))

        def taken(places: Ints, weights: Floats, sums: Floats = sums) -> Floats:
            taps = zip(places, weights, strict=True)
            return np.asarray(sum(weight * sums[:, at : at + runs] for at, weight in taps))

        slopes = taken(*_slope_taps(factor))
        # The last interval mirrors the first, but for the term at its start.
        first, second = map(taken, *reflected_terms(factor, np.array([0, factor])))
        total += 2 * _one_interval(sums, slopes, factor, 0) + _one_interval(sums, slopes, factor, 1)
        total += float(np.vdot(second, second) - np.vdot(first, first))
    return total


def total_mean_square(values: Floats, factor: int) -> float:
    """The mean square, over all reflected runs, of the second differences of m-sample means."""
    runs, span = len(values) - 3 * factor + 1, 3 * factor - 1
    size = min(max(_RUNS_IN_A_PIECE * factor, _FEWEST_RUNS), runs)
    pieces = sliding_window_view(values, size + span)[::size]
    rows = max(_AT_ONCE // size, 1)
    total = sum(_of_pieces(pieces[at : at + rows], factor) for at in range(0, len(pieces), rows))
    if runs % size:
        total += _of_pieces(values[None, runs - runs % size :], factor)
    return max(total, 0.0) / (runs * 6 * factor**3)


def total_variance_over_runs(phase: Floats, filter: Filter, factor: int) -> float:
    """MTOTVAR for the modified filter and HTOTVAR for Hadamard's, of phase in units of tau0."""
    if filter.modified:
        return total_mean_square(phase, factor) / (filter.norm * factor**2)
    if factor == 1:  # by definition the plain Hadamard variance
        return variance(phase, 1, order=2)
    return total_mean_square(np.diff(phase), factor) / filter.norm
