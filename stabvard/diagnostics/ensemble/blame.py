"""Which clock of an ensemble an event belongs to. Units are slots."""

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.stats.estimators.time_domain import moving_mean, repeated_differences

_WIDTHS = 1, 4, 16
_LOUDEST_SHARE = 0.02  # of the slots, which hold the events and are left out of the weights


def quiet_terms(terms: Floats) -> Floats:
    """Without the moments at which any row is loudest. No row may have a gap."""
    steps = terms - np.median(terms, axis=1, keepdims=True)
    steps = np.vstack((steps, steps - np.median(steps, axis=0)))
    scales = np.maximum(np.quantile(np.abs(steps), 0.9, axis=1, keepdims=True), 1e-300)
    loudness = (np.abs(steps) / scales).max(axis=0)
    return terms[:, loudness <= np.quantile(loudness, 1 - _LOUDEST_SHARE)]


def culprit(phases: Floats, at: int) -> int | None:
    """The row that stands out most about this slot, each being a clock less the others' mean.

    An event shows in every row, but against a row's own noise it is largest in its own.
    """
    scores = np.zeros(len(phases))
    for width in _WIDTHS:
        terms = moving_mean(repeated_differences(phases, width, 1), width)
        sizes = np.abs(terms - _median(terms))
        near = sizes[:, max(at - 3 * width - 1, 0) : at + 3]
        usual = np.fmax(_median(sizes)[:, 0], 1e-300)
        scores = np.fmax(scores, np.fmax.reduce(near, axis=1, initial=0) / usual)
    return int(scores.argmax()) if scores.any() else None


def _median(rows: Floats) -> Floats:
    counts = np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True)
    return np.take_along_axis(np.sort(rows, axis=1), counts // 2, axis=1)
