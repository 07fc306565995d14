"""Frequency offset and drift by least squares, and their uncertainty under power-law noise.

Phase is fitted with a line for the offset and a parabola for the drift, each unbroken stretch
having its own intercept. Frequency is fitted with a mean and a line. Units are slots.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.noise.power_law import ALPHAS, RANDOM_WALK, convergent_levels, covariance
from stabvard.stats.noise.power_law import unit_variances as allan_units

_BINS = 64  # of the window, for the uncertainties; more are finer and slower. A round number


class Moments(NamedTuple):
    """Sums over the samples present in one stretch, u being the slot less `centre`."""

    centre: float
    powers: Floats
    """Sum of u^p, p = 0 to 4."""
    products: Floats
    """Sum of (value - reference) u^p, p = 0 to 2."""
    reference: float


class Trend(NamedTuple):
    """A fitted fractional frequency, `offset`, and its change per slot, `drift`."""

    offset: float | None
    drift: float | None
    white_variances: tuple[float, float] = (0.0, 0.0)
    """The variances of offset and drift, if the samples' errors were white and of variance one."""


def fit_frequency(stretch: Moments) -> Trend:
    """The mean and the slope of frequency samples."""
    count, first, second = stretch.powers[:3].tolist()
    if count < 1:
        return Trend(None, None)
    total, weighted = stretch.products[:2].tolist()
    offset = stretch.reference + total / count
    if count < 2:
        return Trend(offset, None)
    spread = second - first**2 / count
    return Trend(offset, (weighted - total * first / count) / spread, (1 / count, 1 / spread))


def fit_phase(stretches: Sequence[Moments]) -> Trend:
    """The offset from a line through the phase, and the drift from a parabola."""
    usable = [stretch for stretch in stretches if stretch.powers[0] >= 2]
    if not usable:
        return Trend(None, None)
    middle = max(usable, key=lambda stretch: stretch.powers[0]).centre
    normal, right = np.zeros((2, 2)), np.zeros(2)
    for centre, powers, products, _ in usable:
        means = powers[1:3] / powers[0]
        centred = np.array([powers[2:4], powers[3:5]]) - np.outer(powers[1:3], means)
        shift = np.array([[1, 0], [centre - middle, 0.5]])
        normal += shift @ centred @ shift.T
        right += shift @ (products[1:] - products[0] * means)
    offset = float(right[0] / normal[0, 0])
    if sum(stretch.powers[0] - 1 for stretch in usable) < 2:
        return Trend(offset, None)
    curvature = float(normal[1, 1] - normal[0, 1] ** 2 / normal[0, 0])
    if curvature <= 0:
        return Trend(offset, None)
    drift = float(right[1] - normal[0, 1] * offset) / curvature
    return Trend(offset, drift, (float(1 / normal[0, 0]), 1 / curvature))


class Occupancy(NamedTuple):
    """A coarse map of the window: pieces of it, each with the samples it holds."""

    centres: Floats
    counts: Floats
    stretches: Floats
    """Which unbroken stretch each piece is in."""
    interruptions: int
    """The number of holes in frequency data. Phase noise does not cancel across one."""
    block: int = 1
    block_means: Floats = np.empty(0)
    """The mean of the samples in each `block` slots; NaN where most are missing."""
    inner_trend: Callable[[], Trend] | None = None
    """Fits the trend again, without the window's two ends."""


@lru_cache(maxsize=32)
def _bin_covariance(alpha: int, bins: int) -> Floats:
    return covariance(alpha, np.arange(bins)[:, None] - np.arange(bins))


def _weights(occupancy: Occupancy, from_phase: bool, intervals: int) -> Floats:
    """What each of a few equal bins of the window adds to the offset (row 0) and drift (row 1)."""
    centres, counts, stretches, *_ = occupancy
    position = (centres - centres.mean()) / intervals
    group = stretches.astype(int)
    sizes = np.maximum(np.bincount(group, counts), 1e-30)

    def centred(shape: Floats) -> Floats:
        return np.asarray(shape - (np.bincount(group, counts * shape) / sizes)[group])

    def normalised(shape: Floats) -> Floats:
        return counts * shape / max(float(counts @ shape**2), 1e-300)

    line = centred(position)
    if from_phase:
        bend = centred(position**2 / 2)
        bend -= line * (normalised(line) @ bend)
        weights = [normalised(line) / intervals, normalised(bend) / intervals**2]
    else:
        weights = [counts / counts.sum(), normalised(line) / intervals]
    # Sharing a piece between two bins keeps its centre, so that a line still cancels exactly.
    bins = min(_BINS, intervals)
    place = np.clip(centres / intervals * bins, 0, bins)
    lower = np.minimum(place.astype(int), bins - 1)
    share = place - lower
    return np.array(
        [
            np.bincount(lower, row * (1 - share), bins + 1)
            + np.bincount(lower + 1, row * share, bins + 1)
            for row in weights
        ]
    )


def trend_variances(
    trend: Trend, occupancy: Occupancy, levels: Floats, intervals: int, from_phase: bool
) -> tuple[float, float]:
    """Variances of the offset and the drift. `levels` has a row for each.

    Flicker and random-walk FM have no long-term mean for an offset to be in error against. They
    count with their Allan variance at the window's length: how far the next window will differ.
    """
    weights = _weights(occupancy, from_phase, intervals)
    bins = weights.shape[1]
    width = intervals / (bins - 1)
    levels = np.array(
        [convergent_levels(mixture, ALLAN, max(intervals // 3, 1)) for mixture in levels]
    )
    white = np.array(trend.white_variances)
    total = np.zeros(2)
    for index, alpha in enumerate(ALPHAS[: RANDOM_WALK + 1]):
        seen_as = alpha if from_phase else alpha + 2
        if seen_as == 2:
            unit = white
        elif seen_as > 2:
            unit = _edge_variances(alpha, occupancy, white, intervals)
        else:
            spread = np.einsum("ai,ij,aj->a", weights, _bin_covariance(seen_as, bins), weights)
            unit = np.abs(spread) * width ** (1 - seen_as)
        if alpha < 0:
            unit = np.array([allan_units(ALLAN, intervals)[index], unit[1]])
        total += levels[:, index] * unit
    return float(total[0]), float(total[1])


def _edge_variances(alpha: int, occupancy: Occupancy, white: Floats, intervals: int) -> Floats:
    """The variances of offset and drift that a level of one of a phase noise gives.

    In a fit to frequency, phase noise enters only at the ends of each run of samples.
    """
    runs = occupancy.interruptions + 1
    count = float(occupancy.counts.sum())
    across = np.diff(-2 * covariance(alpha, [0, round(count / runs)]))[0]
    # A hole of one slot leaves the difference of two neighbouring phases.
    hole = np.diff(-2 * covariance(alpha, [0, max(round((intervals - count) / runs), 1)]))[0]
    ends = across + (runs - 1) * hole
    return np.array([ends / count**2, (3 * across + (runs - 1) * hole) * white[1] / count])
