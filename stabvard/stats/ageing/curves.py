"""The curves that an ageing frequency may follow, and how well each fits.

The rate of a logarithmic curve falls as (t + age)^-exponent. With an exponent of 1 that is the
A ln(B t + 1) of MIL-PRF-55310, and long records of crystals show a half to 1. The tail of an
oven's warm-up is steeper.
"""

from math import sqrt
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import boxcox

from stabvard.series.arrays import Floats
from stabvard.stats.ageing.bins import Bins
from stabvard.stats.ageing.mixtures import Regression, ShapeFits

_EXPONENTS = np.linspace(0.375, 1.5, 10)
_LOG_AGES = np.log([3e-4, 30.0])  # in record lengths, from power-on to as good as straight
_AGES_TRIED, _MOST_ZOOMS, _RESOLVED = 9, 6, 4  # round numbers; the last counts ages that fit
_NEGLIGIBLE = 7.0  # of log evidence, which is a share of a thousandth
_PRIOR_OF_A_BEND = 0.5


def log_sum(logarithms: Floats, axis: Literal[0] | None = None) -> Floats:
    """The logarithm of the sum, for numbers that are given as logarithms."""
    peak = logarithms.max(axis)
    return np.asarray(peak + np.log(np.exp(logarithms - peak).sum(axis)))


class Curves(NamedTuple):
    """Curves as rows, each of which rises by 1 over the record. Times are in record lengths."""

    ages: Floats
    exponents: Floats
    """0 for a straight line."""

    def _unscaled(self, times: Floats | float) -> Floats:
        return np.asarray(boxcox(1 + times / self.ages, 1 - self.exponents))

    def frequency_at(self, times: Floats | float) -> Floats:
        return self._unscaled(times) / self._unscaled(1.0)

    def phase_at(self, times: Floats) -> Floats:
        integral = ((times + self.ages) * self._unscaled(times) - times) / (2 - self.exponents)
        return np.asarray(integral / self._unscaled(1.0))

    def final_rates(self) -> Floats:
        rates = (1 + 1 / self.ages) ** -self.exponents / self.ages
        return np.asarray(rates / self._unscaled(1.0))[:, 0]

    def in_bins(self, bins: Bins) -> Floats:
        return bins.of_shape(lambda slots: self.phase_at(slots / bins.length) * bins.length)


LINE = Curves(np.ones((1, 1)), np.zeros((1, 1)))


class FittedCurves(NamedTuple):
    """Some curves, their bins, and their fits. The evidences include the curves' priors."""

    curves: Curves
    shapes: Floats
    trials: ShapeFits

    @property
    def log_evidence(self) -> float:
        return float(log_sum(self.trials.log_evidences))

    @property
    def _best(self) -> tuple[int, int]:
        mixture, curve = divmod(int(self.trials.log_evidences.argmax()), len(self.shapes))
        return mixture, curve

    @property
    def best_shape(self) -> Floats:
        return np.asarray(self.shapes[self._best[1]])

    @property
    def best_size(self) -> float:
        """By how much the frequency changes over the record."""
        return float(self.trials.sizes[self._best])

    @property
    def best_age(self) -> float:
        return float(self.curves.ages[self._best[1], 0])

    @property
    def significance(self) -> float:
        """The best size over its uncertainty."""
        return abs(self.best_size) / sqrt(self.trials.variances[self._best])


def _fitted(regression: Regression, bins: Bins, curves: Curves, priors: Floats) -> FittedCurves:
    shapes = curves.in_bins(bins)
    trials = regression.with_each(shapes)
    evidences = trials.log_evidences + np.log(priors)
    return FittedCurves(curves, shapes, trials._replace(log_evidences=evidences))


def fitted_line(regression: Regression, bins: Bins) -> FittedCurves:
    return _fitted(regression, bins, LINE, np.array([1 - _PRIOR_OF_A_BEND]))


def fitted_bends(regression: Regression, bins: Bins) -> FittedCurves:
    """The logarithmic curves. For each exponent, the ages that are tried close in on the best."""
    exponents = np.repeat(_EXPONENTS, _AGES_TRIED)[:, None]
    low, high = (np.full(len(_EXPONENTS), end) for end in _LOG_AGES)
    for _ in range(_MOST_ZOOMS):
        steps = (high - low) / _AGES_TRIED
        log_ages = low[:, None] + steps[:, None] * (np.arange(_AGES_TRIED) + 0.5)
        shares = np.repeat(steps / np.ptp(_LOG_AGES) / len(_EXPONENTS), _AGES_TRIED)
        curves = Curves(np.exp(log_ages).reshape(-1, 1), exponents)
        found = _fitted(regression, bins, curves, _PRIOR_OF_A_BEND * shares)
        evidences = log_sum(found.trials.log_evidences, axis=0).reshape(log_ages.shape)
        best = evidences.max(axis=1)
        matters = evidences > best[:, None] - _NEGLIGIBLE
        if matters[best.argmax()].sum() >= _RESOLVED:
            break
        low = np.maximum(np.where(matters, log_ages, np.inf).min(axis=1) - steps, low)
        high = np.minimum(np.where(matters, log_ages, -np.inf).max(axis=1) + steps, high)
    return found
