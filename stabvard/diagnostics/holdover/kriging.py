"""The best linear forecast of a phase under power-law noise, and its variance. Units are slots.

This is kriging with a generalised covariance (Matheron, 1973; for clocks, Greenhall, "Optimal
prediction of clocks from finite data", 2005). It is exact for any offset, drift and known lines.
"""

from collections.abc import Sequence
from math import pi
from typing import NamedTuple

import numpy as np

from stabvard.diagnostics.holdover.past import Past
from stabvard.series.arrays import Floats, Ints
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.noise.lines import Sinusoid
from stabvard.stats.noise.power_law import ALPHAS, convergent_levels, covariance

_NEAR_SHARE = 0.69  # of the samples that are used, are ever sparser with age. The rest are even
_LONGEST_PAST = 2000  # horizons; beyond, rounding would swamp the forecast's variance
_MOST_LINES, _MOST_ORIGINS = 3, 8  # round numbers; each takes samples away from the noise
_FEWEST_SAMPLES = 8


class Predictor(NamedTuple):
    """A forecast of the phase's change, as weights of earlier samples less the last."""

    ages: Ints
    weights: Floats
    variance: float


def _chosen(known: Ints, horizon: float, samples: int) -> Ints:
    """The few of the known samples that the forecast uses."""
    near = round(_NEAR_SHARE * samples)
    known = known[np.searchsorted(known, known[-1] - max(_LONGEST_PAST * horizon, near)) :]
    ages = np.append(np.geomspace(1, len(known), near), np.linspace(1, len(known), samples - near))
    return np.asarray(known[np.unique(len(known) - np.round(ages).astype(int))])


def _shapes(times: Floats, origins: Ints, lines: Sequence[Sinusoid]) -> Floats:
    """What the forecast must follow exactly, whatever its size."""
    ages = times / -times[0]
    shapes = [(origins == origin).astype(float) for origin in np.unique(origins)] + [ages, ages**2]
    for line in lines[:_MOST_LINES]:
        angles = 2 * pi * line.frequency * times
        if 2 * pi < -angles[0] and len(times) > 4 * len(shapes):  # with an error in its period too
            shapes += [wave(angles) * size for wave in (np.sin, np.cos) for size in (1, ages)]
    return np.array(shapes).T


def predictor(
    past: Past, horizon: float, levels: Floats, lines: Sequence[Sinusoid], samples: int
) -> Predictor | None:
    """The best forecast from about so many of the past's samples; None if it has too few."""
    origins, filling_variance, known = past.segments, past.filling_variance, past.known
    if len(known) < _FEWEST_SAMPLES:
        return None
    oldest = np.searchsorted(origins, origins[-1] - _MOST_ORIGINS, "right")
    used = _chosen(known[np.searchsorted(known, oldest) :], horizon, samples)
    times = np.append(used - used[-1], horizon).astype(float)
    if len(used) < _FEWEST_SAMPLES:
        return None
    shapes = _shapes(times, origins[np.append(used, used[-1])], lines)
    levels = convergent_levels(levels, ALLAN, max(round(horizon), 1))
    lags = times[:, None] - times
    noises = ((alpha, level) for alpha, level in zip(ALPHAS, levels, strict=True) if level)
    covariances = np.sum([level * covariance(alpha, lags) for alpha, level in noises], axis=0)
    added_since = filling_variance[used[-1]] - filling_variance[used]
    covariances[:-1, :-1] += np.minimum(added_since[:, None], added_since)
    # Any weights that follow the shapes, plus the best of those that do not see them.
    exact, _, rank, _ = np.linalg.lstsq(shapes[:-1].T, shapes[-1])
    if rank < shapes.shape[1]:
        return None
    blind = np.linalg.qr(shapes[:-1], mode="complete")[0][:, rank:]
    among, with_target = covariances[:-1, :-1], covariances[:-1, -1]
    best = np.linalg.lstsq(blind.T @ among @ blind, blind.T @ (with_target - among @ exact), 1e-14)
    weights = np.append(exact + blind @ best[0], -1)
    variance = abs(float(weights @ covariances @ weights))
    wandering = (line for line in lines if line.wanders or line not in lines[:_MOST_LINES])
    variance += sum(
        line.phase_amplitude**2 * min(line.frequency * horizon, 1) for line in wandering
    )
    return Predictor(used[-1] - used, weights[:-1], variance)
