"""How much more a variance scatters between the parts of a record than its noise model allows."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from stabvard.series.arrays import Floats

_PARTS = 4, 8, 24  # few parts show slow changes, and many show short bursts. Round numbers
_FEWEST_EDF = 12  # in a part; with fewer, its variance is too skewed for the test below
_TAIL_SHARE = 0.75  # overlapping terms give heavier tails than chi-square has at the same edf


class Scatter(NamedTuple):
    """The result of the test, with one value for each row of the input."""

    ratio: Floats
    """The largest variance between parts, over what the model expects."""
    chance: Floats
    """The probability that the model's own noise would scatter as much."""


def scatter_of(squares: Floats, counts: Floats, edf: Floats) -> Scatter:
    """Bartlett's test of whether the parts of a record have one variance, for each row.

    A row has the sum of the squared terms and their number in each block, and the model's edf.
    """
    rows = len(squares)
    totals = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    middles = (counts.cumsum(axis=1) - counts / 2) / totals
    means = np.maximum(squares.sum(axis=1, keepdims=True) / totals, 1e-300)
    ratio, chance = np.zeros(rows), np.ones(rows)
    for parts in _PARTS:
        index = (
            np.minimum((middles * parts).astype(int), parts - 1) + parts * np.arange(rows)[:, None]
        )
        sums, sizes = (
            np.bincount(index.ravel(), by_block.ravel(), rows * parts).reshape(rows, parts)
            for by_block in (squares, counts)
        )
        variances = np.where(sizes > 0, sums / np.maximum(sizes, 1) / means, 1)
        freedom = np.maximum(np.count_nonzero(sizes, axis=1) - 1, 1)
        shares, usable = sizes / totals, edf >= _FEWEST_EDF * parts
        spread = np.vecdot(shares, (variances - 1) ** 2)
        ratio = np.maximum(ratio, usable * spread * edf / (2 * freedom))
        statistic = -_TAIL_SHARE * edf * np.vecdot(shares, np.log(np.maximum(variances, 1e-300)))
        chance = np.minimum(chance, np.where(usable, chdtrc(freedom, np.abs(statistic)), 1))
    return Scatter(ratio, chance)
