"""Robust outlier search in frequency data, which gives the same answer however the data came.

A frequency is an outlier when it is more than `sigma` scales from the median of the seven around
it. The scale comes from the upper quartile of the differences in its block of slots and the one
before, so that neither drift nor other outliers inflate it.
"""

from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, Ints

SCALE_BLOCK = 128
"""Slots that share one scale: enough for a steady quartile, and few enough to follow a change."""
REACH = 3
"""Samples on each side of a frequency that go into its median."""
LEAD = SCALE_BLOCK + 2
"""Slots of context that come before the first block to be judged."""
_MARGIN = np.full(REACH + 1, np.nan)
_FEWEST_DIFFERENCES = 12  # in a block, for its quartile to count. A round number
_SUSPECT = 0.75  # of the limit: only beside a difference this large is the median worth taking
# The upper quartile of the size of a difference of two Gaussian samples, in standard deviations of
# one.
_QUARTILE_PER_SIGMA = 1.1503 * 2**0.5


class Outliers(NamedTuple):
    samples: Ints
    """Samples that are wrong in themselves."""
    steps: Ints
    """Phase samples that a wild frequency leads to, and that the phase then stays with."""


def _steps(values: Floats) -> Floats:
    steps = np.empty(len(values))
    steps[0] = np.nan
    np.subtract(values[1:], values[:-1], out=steps[1:])
    return steps


def _limits(differences: Floats, sigma: float) -> Floats:
    """For each slot, how far from the median a frequency may be."""
    judged = differences[LEAD - SCALE_BLOCK :]
    rows = np.full((-(-len(judged) // SCALE_BLOCK), SCALE_BLOCK), np.nan)
    rows.reshape(-1)[: len(judged)] = judged
    counts = SCALE_BLOCK - np.isnan(rows).sum(axis=1)
    rows.sort(axis=1)
    quartile = np.where(counts >= _FEWEST_DIFFERENCES, rows[range(len(rows)), counts * 3 // 4], 0)
    quartile[1:] = np.maximum(quartile[1:], quartile[:-1])
    # Readings that hardly ever change, as a coarse counter's, give no scale to judge by.
    quartile[quartile == 0] = np.inf
    limits = np.full(len(differences), np.inf)
    limits[LEAD - SCALE_BLOCK :] = (quartile * (sigma / _QUARTILE_PER_SIGMA)).repeat(SCALE_BLOCK)[
        : len(judged)
    ]
    return limits


def _residuals(frequency: Floats, at: Ints) -> Floats:
    """The frequencies `at` these indices, each less the median of those around it."""
    padded = np.concatenate((_MARGIN, frequency, _MARGIN))
    around = np.sort(padded[at[:, None] + np.arange(1, 2 * REACH + 2)], axis=1)
    counts = np.count_nonzero(~np.isnan(around), axis=1)
    rows = np.arange(len(at))
    median = (around[rows, (counts - 1) // 2] + around[rows, counts // 2]) / 2
    return np.where(counts > 2, padded[at + REACH + 1] - median, np.nan)


def find_outliers(samples: Floats, breaks: Ints, *, phase: bool, sigma: float) -> Outliers:
    """The outliers among the samples from index LEAD on, which must be the start of a block."""
    frequency = samples
    if phase:
        frequency = _steps(samples)
        frequency[breaks] = np.nan
    differences = np.abs(_steps(frequency))
    limits = _limits(differences, sigma)
    jumps = np.flatnonzero(differences > _SUSPECT * limits)
    if not len(jumps) or jumps[-1] < LEAD - REACH:
        return Outliers(jumps[:0], jumps[:0])
    near = np.unique(np.clip(jumps[:, None] + np.arange(-2, 2), 0, len(samples) - 1))
    residuals = _residuals(frequency, near)
    wild = np.abs(residuals) > np.maximum(limits[near], 8 * np.spacing(np.abs(samples[near])))
    at, size = near[wild], residuals[wild]
    if not phase or not len(at):
        return Outliers(at[at >= LEAD], at[:0])
    # One bad phase sample makes two wild frequencies of opposite sign, or one beside a gap.
    before, after = (_residuals(frequency, at + side) / size for side in (-1, 1))
    leads_to_spike = (after < -0.5) | (np.isnan(after) & ~(before < -0.5))
    leaves_spike = ~leads_to_spike & ((before < -0.5) | np.isnan(before))
    spikes = np.union1d(at[leads_to_spike], at[leaves_spike] - 1)
    steps = at[~leads_to_spike & ~leaves_spike]
    return Outliers(spikes[spikes >= LEAD], steps[steps >= LEAD])
