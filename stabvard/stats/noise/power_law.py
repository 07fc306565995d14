"""Power-law noise as the model sees it: phase x = (1 - B)^(-d) w, with d = (2 - alpha) / 2.

w is white, B the one-slot delay (Kasdin and Walter's discrete noise). A "level" is the variance of
w / tau0, so that everything here is in slots and fractional frequency.
"""

from functools import lru_cache
from math import comb, factorial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma

from stabvard.errors import OptionError
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import HADAMARD, Filter

NOISE_TYPES = {
    "white_pm": 2,
    "flicker_pm": 1,
    "white_fm": 0,
    "flicker_fm": -1,
    "random_walk_fm": -2,
    "flicker_walk_fm": -3,
    "random_run_fm": -4,
}
ALPHAS = tuple(NOISE_TYPES.values())
RANDOM_WALK = ALPHAS.index(-2)
FREQUENCY_NOISES = np.array(ALPHAS) <= 0


def alpha_of(noise: object, key: str = "noise") -> int:
    """The exponent of a noise type given by name or number."""
    for name, alpha in NOISE_TYPES.items():
        if str(noise) in (name, str(alpha)):
            return alpha
    raise OptionError(
        key, f"{noise!r} is not a noise type; use -4 to 2, or one of {', '.join(NOISE_TYPES)}"
    )


def h_per_level(alpha: int, tau0: float) -> float:
    """h_alpha of S_y(f) = h_alpha f^alpha, one-sided, for a level of one."""
    return float(2 * (2 * np.pi) ** alpha * tau0 ** (alpha + 1))


def covariance(alpha: int, lags: ArrayLike) -> Floats:
    """Generalised autocovariance of the phase: exact for weights that cancel the noise's trend.

    The frequency of noise alpha has the covariance of the phase of alpha + 2, and the running sum
    of its phase that of alpha - 2. It is Gamma(k + d) / (Gamma(k + 1 - d) 2 cos(pi d) Gamma(2d)),
    or for the flicker noises the limit of that less a polynomial.
    """
    k = np.abs(np.asarray(lags, dtype=float))
    if alpha > 2:
        return 2 * covariance(alpha - 2, k) - sum(covariance(alpha - 2, k + s) for s in (-1, 1))
    if alpha == 2:
        return np.asarray(k == 0, dtype=float)
    whole, flicker = divmod(2 - alpha, 2)
    if flicker:
        shape = digamma(k + 0.5) * (-1) ** (whole + 1) / (np.pi * factorial(2 * whole))
        roots = [index + 0.5 for index in range(whole)]
    else:
        shape = k * (-1) ** whole / (2 * factorial(2 * whole - 1))
        roots = [float(index) for index in range(1, whole)]
    for root in roots:
        shape = shape * (k * k - root * root)
    return np.asarray(shape)


def converges(alpha: int, order: int) -> bool:
    """Whether the variance of this difference order is finite for the noise alpha."""
    return alpha > -2 * order - 1


def term_covariance(alpha: int, filter: Filter, factor: float, lags: ArrayLike) -> Floats:
    """Covariance of an estimator's terms `lags` slots apart; at lag 0, the true variance."""
    # A moving average is one more difference, taken of the running sum.
    depth = filter.order + 1 + filter.modified
    steps = np.arange(-depth, depth + 1)
    taps = np.array([(-1.0) ** step * comb(2 * depth, depth + step) for step in steps])
    shifted = np.asarray(lags, dtype=float)[..., None] + steps * factor
    total = (covariance(alpha - 2 * filter.modified, shifted) * taps).sum(axis=-1)
    return np.asarray(total / (filter.norm * float(factor) ** (4 if filter.modified else 2)))


@lru_cache(maxsize=16384)
def unit_variances(filter: Filter, factor: int) -> Floats:
    """True variance for a level of one of each noise in ALPHAS; 0 where it diverges."""
    return np.array(
        [
            term_covariance(a, filter, factor, 0) if converges(a, filter.order) else 0.0
            for a in ALPHAS
        ]
    )


def convergent_levels(levels: Floats, filter: Filter, factor: int) -> Floats:
    """`levels` with the noises on which this filter diverges recast as random-walk FM.

    The stand-in has the same Hadamard variance at this factor.
    """
    if filter.order > 1 or not levels[RANDOM_WALK + 1 :].any():
        return levels
    hadamard = unit_variances(HADAMARD, factor)
    recast = levels.copy()
    recast[RANDOM_WALK] = (levels * hadamard)[RANDOM_WALK:].sum() / hadamard[RANDOM_WALK]
    recast[RANDOM_WALK + 1 :] = 0
    return recast


def true_variance(levels: Floats, filter: Filter, factor: int) -> float:
    """The variance that a mixture of noises gives through this filter at this factor."""
    return float(convergent_levels(levels, filter, factor) @ unit_variances(filter, factor))


def pure(alpha: int, level: float = 1.0) -> Floats:
    """Levels of a single noise."""
    return np.array([level if candidate == alpha else 0.0 for candidate in ALPHAS])
