"""Least squares on bins of frequency, under each of many mixtures of noise at once.

A record shows too little of its own long-term noise to settle on one model. So each mixture is
weighted by its restricted likelihood (Patterson and Thompson, 1971), with its level left free.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Bools, Floats
from stabvard.stats.ageing.bins import Bins
from stabvard.stats.noise.power_law import covariance

_ALPHAS = 2, 0, -1, -2, -4
"""White PM; white, flicker and random-walk FM; and random-run FM, which is a wandering drift."""
_CROSSOVERS = 1, 3, 9, 27  # bins, at which the steeper of two noises has the other's variance
_PRIOR_OF_A_WANDERING_DRIFT = 0.1  # against 1 for the others, or no drift would be known well
_SUBDIVISIONS = 4  # of a bin of phase; its noises then correlate as with any more
_ROUNDING = 1e-12  # of a sum of squares: what is left below that is not the clock's


class Mixtures(NamedTuple):
    """The mixtures of noise, as the first axis of each array."""

    levels: Floats
    """Of each noise in `_ALPHAS`, for a frequency whose Hadamard variance is 1 at one bin."""
    whiteners: Floats
    """Each takes the known bins' mean out, and turns their noise into white noise."""
    log_weights: Floats

    def whitened(self, bins: Floats) -> Floats:
        flat = self.whiteners.reshape(-1, len(bins)) @ bins
        return np.asarray(flat.reshape(len(self.whiteners), -1))


def _covariances(count: int, averages_phase: bool) -> Floats:
    """For each noise, the generalised covariance of the bins.

    The wandering drift counts from the record's end, so that a fitted drift is the present one.
    """
    step = _SUBDIVISIONS if averages_phase else 1
    slots = np.arange((count + 1) * step)
    slopes = np.diff(np.repeat(np.eye(count + 1), step, axis=1), axis=0)
    of_phase = (covariance(alpha, slots[:, None] - slots) for alpha in _ALPHAS[:-1])
    ages = count - np.arange(count) - 0.5 * (not averages_phase)
    near, far = np.minimum.outer(ages, ages), np.maximum.outer(ages, ages)
    wandering = near**2 * (3 * far - near) / 6  # of an integrated random walk
    return np.array([*(slopes @ each @ slopes.T for each in of_phase), wandering])


def _hadamard(covariances: Floats, factor: int) -> Floats:
    weights = np.repeat([1, -2, 1], factor) / factor
    size = len(weights)
    return np.asarray(weights @ covariances[:, :size, :size] @ weights / 6)


@lru_cache(maxsize=2)
def _levels(averages_phase: bool) -> Floats:
    """Each noise alone, and each pair of noises with each crossover."""
    covariances = _covariances(3 * max(_CROSSOVERS), averages_phase)
    alone = np.eye(len(_ALPHAS))
    levels = list(alone)
    for crossover in _CROSSOVERS:
        variances = _hadamard(covariances, crossover) / _hadamard(covariances, 1)
        levels += (first + second for first, second in combinations(alone / variances, 2))
    return np.asarray(np.array(levels) / np.sum(levels, axis=1, keepdims=True))


@lru_cache(maxsize=8)
def _mixtures(known: bytes, averages_phase: bool) -> Mixtures:
    is_known, levels = np.frombuffer(known, dtype=bool), _levels(averages_phase)
    covariances = _covariances(len(is_known), averages_phase)
    covariances /= _hadamard(covariances, 1)[:, None, None]
    differences = np.diff(np.eye(len(is_known))[is_known], axis=0)
    roots = np.linalg.cholesky(np.tensordot(levels, differences @ covariances @ differences.T, 1))
    wanders = levels[:, -1] > 0
    priors = np.where(wanders, _PRIOR_OF_A_WANDERING_DRIFT, 1.0)
    log_weights = np.log(priors) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return Mixtures(levels, np.linalg.inv(roots) @ differences, log_weights)


@lru_cache(maxsize=8)
def _whitened_squares(known: bytes, averages_phase: bool, shapes: bytes) -> Floats:
    """For each mixture and shape, its sum of squares once whitened.

    This is most of a fit's work, and the same for all records whose bins are alike.
    """
    whiteners = _mixtures(known, averages_phase).whiteners
    whitened = whiteners @ np.frombuffer(shapes).reshape(-1, len(known)).T
    return np.asarray(np.einsum("mbs,mbs->ms", whitened, whitened))


def _less(vectors: Floats, rows: Floats) -> Floats:
    """Each mixture's vector without its part along that mixture's orthonormal rows."""
    return np.asarray(vectors - (np.vecdot(rows, vectors[:, None])[:, None] @ rows)[:, 0])


class ShapeFits(NamedTuple):
    """Fits of one more shape each. The axes are the mixtures and the shapes."""

    sizes: Floats
    variances: Floats
    noise_scales: Floats
    """What the mixture's levels are to be multiplied by."""
    log_likelihoods: Floats
    """At the best size."""
    log_evidences: Floats
    """Over all sizes."""


@dataclass(frozen=True)
class Regression:
    """Bins of frequency with their mean, and perhaps some other shapes, fitted and taken out."""

    bins_key: tuple[bytes, bool]
    """Which bins are known, and whether they average phase."""
    mixtures: Mixtures
    """Their weights allow for the shapes that are fitted."""
    residuals: Floats
    """For each mixture, the whitened bins less all that is fitted."""
    fitted: Floats
    """For each mixture, orthonormal rows that span the whitened shapes that are fitted."""
    freedom: int
    """The degrees of freedom that are left."""
    rounding_floor: Floats
    """For each mixture, the sum of squares that rounding alone may leave."""

    @classmethod
    def of(cls, bins: Bins) -> "Regression":
        key = bins.known.tobytes(), bool(bins.averages_phase)
        mixtures, known = _mixtures(*key), bins.frequency[bins.known]
        frequency = np.where(bins.known, bins.frequency - np.sort(known)[len(known) // 2], 0)
        residuals = mixtures.whitened(frequency)
        floor = _ROUNDING * np.vecdot(residuals, residuals) + 1e-280
        return cls(key, mixtures, residuals, residuals[:, None][:, :0], len(known) - 1, floor)

    @property
    def wanders(self) -> Bools:
        """Which mixtures have a wandering drift."""
        return np.asarray(self.mixtures.levels[:, -1] > 0)

    def also_fitting(self, *shapes: Floats) -> "Regression":
        """The regression with these shapes fitted too. One that it has already changes nothing."""
        regression = self
        for shape in shapes:
            whitened = self.mixtures.whitened(shape / max(np.abs(shape).max(), 1e-300))
            # Twice, since Gram-Schmidt's rounding leaves a little of what it takes out.
            whitened = _less(_less(whitened, regression.fitted), regression.fitted)
            norms = np.sqrt(np.vecdot(whitened, whitened))
            if norms.min() > 1e-7:
                unit = (whitened / norms[:, None])[:, None]
                log_weights = regression.mixtures.log_weights - np.log(norms)
                regression = replace(
                    regression,
                    mixtures=self.mixtures._replace(log_weights=log_weights),
                    residuals=_less(regression.residuals, unit),
                    fitted=np.concatenate([regression.fitted, unit], axis=1),
                    freedom=regression.freedom - 1,
                )
        return regression

    def log_likelihoods(self) -> Floats:
        squares = np.vecdot(self.residuals, self.residuals)
        squares = np.maximum(squares, self.rounding_floor)
        return np.asarray(self.mixtures.log_weights - self.freedom / 2 * np.log(squares))

    def with_each(self, shapes: Floats) -> ShapeFits:
        """Fit each row of `shapes` in turn.

        Their evidences compare if the rows are of like size.
        """
        _, whiteners, log_weights = self.mixtures
        rows = np.concatenate([self.residuals[:, None], self.fitted], axis=1) @ whiteners
        products = (rows.reshape(-1, shapes.shape[1]) @ shapes.T).reshape(*rows.shape[:2], -1)
        whole = _whitened_squares(*self.bins_key, shapes.tobytes())
        norms = whole - np.square(products[:, 1:]).sum(axis=1)
        norms = np.maximum(norms, _ROUNDING * np.maximum(whole, 1))
        sizes = products[:, 0] / norms
        squares = np.vecdot(self.residuals, self.residuals)[:, None] - sizes * products[:, 0]
        squares = np.maximum(squares, self.rounding_floor[:, None])
        likelihoods = log_weights[:, None] - self.freedom / 2 * np.log(squares)
        scales = squares / (self.freedom - 3)  # Student's t has this variance
        evidences = likelihoods + np.log(scales / norms) / 2
        return ShapeFits(sizes, scales / norms, scales, likelihoods, evidences)

    def future_variances(self, bins_ahead: float) -> Floats:
        """For each mixture at a scale of one, the variance of the frequency's change to come.

        These are the structure functions of flicker, random-walk and random-run FM, at a Hadamard
        variance of 1 at one bin. Each factor is the level at which that noise has that variance.
        """
        flicker = 2 * np.log1p(bins_ahead) / 1.125
        return np.asarray(
            self.mixtures.levels[:, 2:] @ [flicker, 4 * bins_ahead, 3 * bins_ahead**3]
        )
