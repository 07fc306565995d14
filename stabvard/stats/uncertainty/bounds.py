"""Confidence bounds of a deviation, from the distribution of its variance."""

from functools import lru_cache
from math import log, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtri, ndtri

from stabvard.series.arrays import Floats

MAX_BIAS_RATIO = 3.0
"""An estimate that needs a larger correction than this, either way, is not reliable."""
_SKEW_THAT_MATTERS = 0.08  # less moves the coverage by under half a point


class HoleNoise(NamedTuple):
    """What holes in frequency data add to an estimate.

    Holes turn phase noise into white frequency noise, which can pass for the clock's own.
    """

    added: float
    """The variance that the holes add to the estimate."""
    other_bias: float
    """The estimate's bias ratio without that variance."""
    phase_noise: float
    """The true variance of the phase noise alone."""

    def widened(self, value: float, bias: float, low: float, high: float) -> tuple[float, float]:
        """The ratios of the bounds to the deviation `value`, widened to allow for the holes.

        They then hold whether `added` is divided out as a bias or subtracted.
        """
        below, above = (
            (bias * ratio**2 - self.added / value**2) / self.other_bias for ratio in (low, high)
        )
        least = max(below, low**2 * self.phase_noise / value**2)
        return min(low, sqrt(least)), max(high, sqrt(max(above, 0)))

    def may_dominate(self, measured: float, edf: float) -> bool:
        """Whether the holes may account for so much of `measured` that it is not reliable."""
        least = measured * float(bound_ratios(edf, 0.99)[0]) ** 2
        return self.added > least * (1 - 1 / MAX_BIAS_RATIO)


class Quality(NamedTuple):
    """How a variance estimate scatters: edf = 2 mean^2 / variance, and mean / true variance."""

    edf: float
    bias_ratio: float | None = None
    cubes: float = 0.0
    """The estimate is a sum of chi-squares of one degree. This is the sum of the cubes of their
    shares, which is 1 / edf^2 if they are equal. It is 0 if it is not known."""
    from_scatter: bool = False
    """Whether the record's own scatter has lowered the edf."""
    headroom: float = 0.0
    """The share of the estimate from a noise that the record barely shows. Its level has only
    `headroom_edf` degrees of freedom, which raises the upper bound.
    """
    headroom_edf: float = 1.0
    calibration: float = 1.0
    """A further bias that is divided out and, however large, leaves the point reliable."""
    holes: HoleNoise | None = None


def bound_ratios(edf: ArrayLike, confidence: float) -> tuple[Floats, Floats]:
    """Lower and upper bound over the deviation: sqrt(edf / chi-square quantile), two-sided."""
    degrees = np.asarray(edf, dtype=float)
    tail = (1 - confidence) / 2
    return np.sqrt(degrees / chdtri(degrees, tail)), np.sqrt(degrees / chdtri(degrees, 1 - tail))


def refined(quality: Quality, confidence: float, low: float, high: float) -> tuple[float, float]:
    """The ratios of the bounds to the deviation, adjusted for skew and for headroom.

    `low` and `high` are chi-square's ratios, which hold unless a few terms outweigh the rest.
    """
    if (quality.cubes - quality.edf**-2) * quality.edf**1.5 > _SKEW_THAT_MATTERS:
        low, high = _skewed_bound_ratios(quality, confidence)
    if quality.headroom:
        degrees = quality.headroom_edf
        most = degrees / float(chdtri(degrees, (1 + confidence) / 2))
        high = max(high, sqrt(1 + quality.headroom * (most - 1)))
    return low, high


@lru_cache(maxsize=16384)
def _skewed_bound_ratios(quality: Quality, confidence: float) -> tuple[float, float]:
    """Bound ratios from one large chi-square and many equal ones that match three moments.

    The quantiles are by the saddlepoint formula r* of Barndorff-Nielsen (1986).
    """
    squares = 1 / quality.edf

    def excess_cubes(share: float) -> float:
        return share**3 + (squares - share**2) ** 2 / (1 - share) - quality.cubes

    large = 0.999 * sqrt(squares)
    if excess_cubes(large) > 0:
        large = brentq(excess_cubes, squares, large, rtol=1e-6)
    small = (squares - large**2) / (1 - large)
    many = (1 - large) / small

    def value_and_score(tilt: float) -> tuple[float, float]:
        one, rest = 1 / (1 - 2 * large * tilt), 1 / (1 - 2 * small * tilt)
        value = large * one + many * small * rest
        signed = sqrt(2 * tilt * value - log(one) - many * log(rest)) * (1 if tilt > 0 else -1)
        curvature = 2 * ((large * one) ** 2 + many * (small * rest) ** 2)
        return value, signed + log(tilt * sqrt(curvature) / signed) / signed

    def quantile(score: float, near: float, far: float) -> float:
        def miss(tilt: float) -> float:
            return value_and_score(tilt)[1] - score

        if miss(near) * miss(far) > 0:  # at a confidence so low that the bound is the mean
            return 1.0
        return value_and_score(brentq(miss, near, far, rtol=1e-8))[0]

    score, near = float(ndtri((1 + confidence) / 2)), 1e-2 / sqrt(squares)
    high, low = quantile(score, near, 0.4999 / large), quantile(-score, -near, -1e12)
    return 1 / sqrt(high), 1 / sqrt(low)
