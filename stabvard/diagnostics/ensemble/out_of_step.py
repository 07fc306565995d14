"""Asks a group's samples whether they were paired rightly, where their times could not tell."""

from math import sqrt

import numpy as np

from stabvard.series.arrays import Floats

_LAGS = -3, -2, -1, 1, 2, 3
_FEWEST_TERMS = 64
_SIGMAS = 6.0  # by chance, the misfits of two lags differ by about 1 / sqrt(terms)


def out_of_step(terms: Floats) -> dict[int, int]:
    """The channels that match the others better when they are moved, and by how many slots.

    `terms` has a row of second differences for each channel. They share the reference's noise,
    which cancels only between samples of the same moment.
    """
    present, reach, found = ~np.isnan(terms), max(_LAGS), {}
    known = np.where(present, terms, 0)
    others = present.sum(axis=0) - present
    means = (known.sum(axis=0) - known) / np.where(others, others, np.nan)
    width = terms.shape[1] - 2 * reach
    if width < _FEWEST_TERMS:
        return {}
    moved = np.array([terms[:, reach + lag :][:, :width] for lag in (0, *_LAGS)])
    squares = (moved - means[:, reach:-reach]) ** 2
    is_comparable = ~np.isnan(squares).any(axis=0)
    misfits = np.where(is_comparable, squares, 0).sum(axis=2)
    for channel, count in enumerate(is_comparable.sum(axis=1).tolist()):
        best = int(misfits[1:, channel].argmin())
        margin = 1 + _SIGMAS / sqrt(max(count, 1))
        if count >= _FEWEST_TERMS and misfits[1 + best, channel] * margin**2 < misfits[0, channel]:
            found[channel] = _LAGS[best]
    return found
