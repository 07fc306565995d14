"""Confidence bounds of a deviation whose variance is chi-square distributed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from stabvard.stats.arrays import Floats

MAX_BIAS_RATIO = 3.0
"""An estimate that needs a larger correction than this, either way, is not reliable."""


class Quality(NamedTuple):
    """How a variance estimate scatters: edf = 2 mean^2 / variance, and mean / true variance."""

    edf: float
    bias_ratio: float | None = None


def bound_ratios(edf: ArrayLike, confidence: float) -> tuple[Floats, Floats]:
    """Lower and upper bound over the deviation: sqrt(edf / chi-square quantile), two-sided."""
    degrees = np.asarray(edf, dtype=float)
    tail = (1 - confidence) / 2
    return np.sqrt(degrees / chdtri(degrees, tail)), np.sqrt(degrees / chdtri(degrees, 1 - tail))
