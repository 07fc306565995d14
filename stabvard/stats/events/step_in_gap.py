"""Whether a record has stepped during a gap, judged by how well it predicts itself elsewhere."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr, stdtrit

from stabvard.series.arrays import Floats

ANCHOR = 7
"""Samples whose median stands for each side, so that an outlier there is no step."""
HISTORY_IN_GAPS = 32
"""With a shorter history, the error over a shorter span is taken to grow as a drift's."""
_FEWEST_TRIALS = 8
_MOST_ANCHORS = 2048
_ERROR_PER_QUANTILE = 1 / 1.645  # the 90 % quantile; an earlier step moves it less than the rms


def _medians(samples: Floats, stride: int) -> Floats:
    """Of each `stride`-th run of samples, counted from the last."""
    runs = np.sort(sliding_window_view(samples, ANCHOR)[::-stride][::-1], axis=1)
    counts = np.count_nonzero(~np.isnan(runs), axis=1)
    return np.where(2 * counts > ANCHOR, runs[np.arange(len(runs)), (counts - 1) // 2], np.nan)


def _forecasts(medians: Floats, ahead: float, lag: int) -> Iterator[tuple[float, float, float]]:
    """For a slope over each of a few bases: the forecast, its error, and that one's freedom."""
    span = max(min(round(ahead), len(medians) // HISTORY_IN_GAPS), 1)
    growth = max(ahead / span, 1) ** 2
    for base in (own * span for own in (1, 4, 16)):
        if (first := base + lag) + span >= len(medians):
            return
        slopes = ((medians[base:] - medians[:-base]) / base)[: len(medians) - first]
        errors = medians[first + span :] - medians[first:-span] - span * slopes[:-span]
        errors = np.sort(np.abs(errors[~np.isnan(errors)]))
        newest = slopes[-span - ANCHOR :]
        if len(newest := newest[~np.isnan(newest)]) and len(errors) >= _FEWEST_TRIALS * span:
            error = _ERROR_PER_QUANTILE * errors[len(errors) * 9 // 10] * growth
            yield medians[-1] + newest[-1] * ahead, error, len(errors) / span / 2


def step_across(
    samples: Floats, before: int, after: int, doubted: int, sigma: float
) -> float | None:
    """From the samples before index `before` to those from `after` on, if it is significant.

    The last `doubted` samples before may hold a step themselves, and so give no slope.
    """
    present = np.flatnonzero(~np.isnan(samples))
    earlier, later = present[present < before], present[present >= after][:ANCHOR]
    if len(earlier) < ANCHOR * _FEWEST_TRIALS or len(later) < ANCHOR:
        return None
    slope = np.median(np.diff(samples[earlier[-256:]]) / np.diff(earlier[-256:]))
    level = samples - samples[earlier[-1]] - slope * (np.arange(len(samples)) - earlier[-1])
    history = level[earlier[0] : earlier[-1] + 1]
    stride = len(history) // _MOST_ANCHORS + 1
    medians = _medians(history, stride)
    medians[-1] = np.median(level[earlier[-ANCHOR:]])
    ahead = float(later[ANCHOR // 2] - earlier[-1 - ANCHOR // 2]) / stride
    limits = [
        (-float(stdtrit(freedom, float(ndtr(-sigma)))) * error, forecast)
        for forecast, error, freedom in _forecasts(medians, ahead, -(-doubted // stride))
    ]
    if not limits:
        return None
    limit, forecast = min(limits)
    step = float(np.median(level[later]) - forecast)
    return step if abs(step) > limit else None
