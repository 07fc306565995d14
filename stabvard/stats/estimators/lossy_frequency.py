"""Terms of a frequency record with holes, from the mean of the readings that each interval has.

Such a term is still a weighted sum of the readings, so its variance under any noise follows from
its weights (Galleani and Sesia, "The Corrected Allan Variance", 2019). Units are slots.
"""

from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from stabvard.series.arrays import Floats, Ints, moving_sum
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.terms import repeated_differences
from stabvard.stats.noise.power_law import ALPHAS, RANDOM_WALK, covariance, unit_variances

# Of the readings that an interval usually has; fewer would only add noise. A round number.
_LEAST_SHARE = 0.5
_FEWEST_WEIGHED, _MOST_WEIGHED = 8, 2048
"""Limits on the number of terms whose weights stand for all; between them, one is weighed for each
tau of the record. Round numbers, which trade accuracy against time."""
_AT_ONCE = 1 << 18  # weights; this bounds the scratch
_LONGEST_CACHED = 1 << 14


class Gains(NamedTuple):
    """How much the holes raise the variance of an estimate's terms."""

    ratios: Floats
    """A row for each term that was weighed: for each noise, its variance over a whole term's."""
    share_unweighed: float


class LossyFrequency:
    """Frequency samples with no large offset or drift, and NaN where one is missing."""

    def __init__(self, frequency: Floats) -> None:
        self._present = ~np.isnan(frequency)
        self._totals = np.append(0, np.where(self._present, frequency, 0).cumsum())
        self._counts = np.append(0, self._present.cumsum())
        self._least_share = _LEAST_SHARE * min(float(self._present.mean()), 0.5)

    def _reading_weights(self, factor: int) -> Floats:
        """A reading's weight in the mean of the interval from each slot on; NaN with too few."""
        counts = self._counts[factor:] - self._counts[:-factor]
        return 1 / np.where(counts > self._least_share * factor, counts, np.nan)

    def terms(self, filter: Filter, factor: int) -> Floats:
        """The terms in fractional frequency, one for each first slot."""
        means = (self._totals[factor:] - self._totals[:-factor]) * self._reading_weights(factor)
        terms = repeated_differences(means, factor, filter.order - 1)
        if not filter.modified:
            return terms
        exists = ~np.isnan(terms)
        counts = moving_sum(exists.astype(float), factor)
        enough = counts > _LEAST_SHARE * factor * exists.mean()
        return moving_sum(np.where(exists, terms, 0), factor) / np.where(enough, counts, np.nan)

    def gains(self, filter: Filter, factor: int, starts: Ints) -> Gains:
        """How much the holes raise the variance of the terms that begin at `starts`."""
        count = min(max(len(self._present) // factor, _FEWEST_WEIGHED), _MOST_WEIGHED, len(starts))
        chosen = starts[((np.arange(count) + 0.5) * len(starts) / count).astype(int)]
        span, readings = filter.span(factor), self._reading_weights(factor)
        size = next_fast_len(2 * span, real=True)
        densities = (_cached_densities if size <= _LONGEST_CACHED else _densities)(size)
        variances = []
        for batch in np.array_split(chosen, min(count * size // _AT_ONCE + 1, count)):
            transform = np.fft.rfft(self._weights(filter, factor, batch, readings), size)
            variances.append((transform.real**2 + transform.imag**2) @ densities.T)
        whole = filter.norm * unit_variances(filter, factor)[: RANDOM_WALK + 1]
        ratios = np.maximum(np.concatenate(variances) / whole, 0)
        steeper = np.repeat(ratios[:, -1:], len(ALPHAS) - RANDOM_WALK - 1, axis=1)
        return Gains(np.hstack((ratios, steeper)), 1 - count / len(starts))

    def _weights(self, filter: Filter, factor: int, starts: Ints, readings: Floats) -> Floats:
        """For each term, the weight of each slot that it spans."""
        averaged, span = factor if filter.modified else 1, filter.span(factor)
        firsts = starts[:, None] + np.arange(averaged)
        intervals = [readings[firsts + index * factor] for index in range(filter.order + 1)]
        exists = ~np.isnan(sum(intervals))
        changes = np.zeros((len(starts), span + 1))
        for index, reading_weights in enumerate(intervals):
            signed = np.where(exists, reading_weights, 0) * (
                (-1) ** index * comb(filter.order, index)
            )
            changes[:, index * factor :][:, :averaged] += signed
            changes[:, (index + 1) * factor :][:, :averaged] -= signed
        weights = changes[:, :-1].cumsum(axis=1) / exists.sum(axis=1, keepdims=True)
        return np.asarray(weights * self._present[starts[:, None] + np.arange(span)])


def _densities(size: int) -> Floats:
    """For each noise, what turns the power spectrum of zero-padded weights into their variance."""
    lags, densities = np.arange(size // 2 + 1), np.empty((RANDOM_WALK + 1, size // 2 + 1))
    for density, alpha in zip(densities, ALPHAS, strict=False):
        density[:] = np.fft.irfft(covariance(alpha + 2, lags), size)[: len(lags)]
    densities[:, 0] = 0  # the weights add up to zero
    densities[:, 1 : (size + 1) // 2] *= 2
    return densities


_cached_densities = lru_cache(maxsize=64)(_densities)
