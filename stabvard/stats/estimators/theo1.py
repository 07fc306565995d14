"""Theo1, and its ratio to the Allan variance for TheoH (NIST SP 1065, eqs. 30 to 35)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stabvard.series.arrays import Floats, Ints

TAU_RATIO = 0.75
"""Theo1's tau over m tau0."""
EXACT_POINTS = 10_000  # up to which every lag is summed, at a cost of N^2. A round number
_EXACT_LAGS, _LAG_GROWTH = 48, 1.06
"""In a longer record, the lags beyond _EXACT_LAGS are taken in bands that widen by _LAG_GROWTH, and
one lag stands for each. That moves a value by a few hundredths of its error bar.
"""
_MOST_RATIOS = 24  # that TheoH averages for its bias, in a longer record. A round number
_AT_ONCE = 1 << 15  # terms, so that the scratch stays in the cache


def theo_lags(factor: int, *, exact: bool) -> tuple[Ints, Floats]:
    """Each k = m/2 - d that is summed over, and its weight."""
    edges = np.arange(factor // 2 + 1)
    if not exact and len(edges) > _EXACT_LAGS:
        count = int(np.log(edges[-1] / _EXACT_LAGS) / np.log(_LAG_GROWTH)) + 2
        bands = np.round(np.geomspace(_EXACT_LAGS, edges[-1], count)).astype(int)
        edges = np.unique(np.append(edges[:_EXACT_LAGS], bands))
    harmonic = np.append(0, (1 / np.arange(1, edges[-1] + 1)).cumsum())
    weights = np.diff(harmonic[edges])
    return np.round(np.diff(edges) / weights).astype(int), weights


def theo1_variance(phase: Floats, factor: int, *, exact: bool = True) -> float:
    """Theo1's variance at an even averaging factor, of phase in units of tau0.

    Without `exact`, one lag stands for each band of lags even in a short record.
    """
    count = len(phase) - factor
    lags, weights = theo_lags(factor, exact=exact and len(phase) <= EXACT_POINTS)
    shifted, rows, total = sliding_window_view(phase, count), max(_AT_ONCE // count, 1), 0.0
    ends = shifted[0] + shifted[factor]
    for start in range(0, len(lags), rows):
        at = lags[start : start + rows]
        inner, outer = (
            shifted[offsets if rows > 1 else offsets[0]] for offsets in (at, factor - at)
        )
        terms = ends - inner
        terms -= outer
        total += float((np.vecdot(terms, terms) * weights[start : start + rows]).sum())
    return total / (TAU_RATIO * count * factor**2)


def ratio_factors(points: int) -> list[int]:
    """Theo1's factors at which TheoH compares it with the Allan variance."""
    last = max(points // 30 - 3, 0)
    steps = np.arange(last + 1)
    if points > EXACT_POINTS:
        steps = ((np.arange(_MOST_RATIOS) + 0.5) * (last + 1) / _MOST_RATIOS).astype(int)
    return [12 + 4 * step for step in steps.tolist()]
