"""Whether a phase stepped during a gap, judged by how well it forecasts itself elsewhere.

The phase is carried across the gap along a straight line. The same forecast is made all along the
past, and its errors there say how large a miss is ordinary. Units are slots.
"""

from collections.abc import Iterator
from math import ceil, floor, sqrt
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr, stdtrit

from stabvard.series.arrays import Floats, count_present
from stabvard.series.strip import Strip
from stabvard.stats.events.steady_variance import last_digit

SIDE = 7
"""Samples whose median stands for each side of the gap, so that an outlier there is no step."""

JOINING_SIGMA = 6.0
"""A smaller miss of the forecast passes. Were it a step, it would be of the clock's own size."""

FEWEST_SAMPLES = 32
_LEAST_REACH, _MOST_REACH = 8192, 1 << 21  # slots on each side of a gap; round numbers
_REACH_IN_GAPS = 16  # so that the forecast can be tried over the gap's whole length
_MOST_MEDIANS = 2048  # bounds the work; a longer past is taken at a stride
_SLOPE_FROM = 256  # samples; a round number, since the forecast corrects this rough slope
_BASES = 1, 4, 16  # spans over which a slope is tried: short for red noise, and long for white
_ERROR_PER_QUANTILE = 1 / 1.645  # the 90 % quantile; an earlier step moves it less than the rms
_LONGEST_GAP = 2  # times the past, where a step is presumed


class Presumption(NamedTuple):
    """What to believe as far as the past is too short to tell."""

    of_a_step: bool
    spans_in_the_past: int
    """A forecast is tried over the gap's length, or else over a span that fits this often."""
    growth: float
    """The power of the length by which its error is taken to grow from that span to the gap."""


PRESUME_A_STEP = Presumption(True, 10, 0.5)
"""For joining two stretches, where a step that is missed would spoil every tau. The error grows
as slowly as under white frequency noise."""

PRESUME_NO_STEP = Presumption(False, 32, 2.0)
"""For an alert, which must not cry wolf. The error grows as fast as under a drift."""


class Step(NamedTuple):
    """How far the phase after a gap lies from its forecast, and how far it may."""

    size: float
    limit: float
    gap: int
    """The number of lost slots that fits best."""

    @property
    def is_significant(self) -> bool:
        return abs(self.size) > self.limit


class _Forecast(NamedTuple):
    limit: float
    value: float
    slope: float


def _medians(samples: Floats, stride: int) -> Floats:
    """The median of every `stride`-th run of SIDE samples, counted from the last."""
    runs = np.sort(sliding_window_view(samples, SIDE)[::-stride][::-1], axis=1)
    counts = np.count_nonzero(~np.isnan(runs), axis=1)
    return np.where(2 * counts > SIDE, runs[np.arange(len(runs)), (counts - 1) // 2], np.nan)


def _forecasts(
    medians: Floats, ahead: float, span: int, lag: int, sigma: float, presumption: Presumption
) -> Iterator[_Forecast]:
    """A forecast for each base of the slope. The base ends `lag` medians before the last one."""
    fewest_errors = span * presumption.spans_in_the_past // (10 if presumption.of_a_step else 4)
    for base in (span * spans for spans in _BASES):
        if (first := base + lag) + span >= len(medians):
            return
        slopes = ((medians[base:] - medians[:-base]) / base)[: len(medians) - first]
        errors = medians[first + span :] - medians[first:-span] - span * slopes[:-span]
        errors, newest = errors[~np.isnan(errors)], slopes[-span - SIDE :]
        newest = newest[~np.isnan(newest)]
        if not len(newest) or len(errors) < fewest_errors:
            continue
        if presumption.of_a_step:
            by_drift, sigmas = float(np.median(errors)), sigma  # a drift makes all miss alike
        else:  # few trials know the error only roughly, which Student's t allows for
            by_drift, sigmas = 0.0, -float(stdtrit(len(errors) / span / 2, float(ndtr(-sigma))))
        error = _ERROR_PER_QUANTILE * np.sort(np.abs(errors - by_drift))[len(errors) * 9 // 10]
        # The error of the phase at the far end, and that of the slope, which grows with the gap.
        widening = ahead * (ahead + base) / (span * (span + base))
        error *= max(widening if presumption.of_a_step else ahead / span, 1) ** presumption.growth
        by_drift *= widening if abs(by_drift) > error else 1
        yield _Forecast(sigmas * error, medians[-1] + newest[-1] * ahead + by_drift, newest[-1])


def slope_reach(gap: int, unsettled: int) -> int:
    """How far back before a gap the samples may lie that give the forecast its slope."""
    return (max(_BASES) + 1) * (gap + 2 * SIDE) + unsettled


def step_in_gap(
    past: Floats,
    new: Floats,
    gap: float,
    sigma: float,
    presumption: Presumption,
    *,
    gap_uncertainty: float = 0.5,
    unsettled: int = 0,
) -> Step | None:
    """The step from `past` to `new`, between which about `gap` slots were lost.

    None if there are too few samples to tell. The last `unsettled` samples of the past may hold a
    step themselves, and so give no slope.
    """
    known, fresh = np.flatnonzero(~np.isnan(past)), np.flatnonzero(~np.isnan(new))[:SIDE]
    if len(known) < FEWEST_SAMPLES or len(fresh) < (1 if presumption.of_a_step else SIDE):
        return None
    last, recent = known[-1], known[-_SLOPE_FROM:]
    slope = float(np.median(np.diff(past[recent]) / np.diff(recent)))
    residual = past - past[last] - slope * (np.arange(len(past)) - last)
    history = residual[known[0] : last + 1]
    ahead = len(past) + max(gap, 0) + float(np.median(fresh)) - known[-1 - SIDE // 2]
    if presumption.of_a_step and ahead > _LONGEST_GAP * len(history):
        return None
    # A stride must leave a short gap at least one median long.
    stride = min(len(history) // _MOST_MEDIANS + 1, max(int(ahead) // SIDE, 1))
    medians = _medians(history, stride)
    medians[-1] = np.median(residual[known[-SIDE:]])
    span = min(round(ahead / stride), len(medians) // presumption.spans_in_the_past)
    span = max(span, SIDE // stride if presumption.of_a_step else 1, 1)
    lag = ceil(unsettled / stride)
    best = min(_forecasts(medians, ahead / stride, span, lag, sigma, presumption), default=None)
    if best is None:
        return None
    limit = max(
        best.limit * sqrt((1 + SIDE / len(fresh)) / 2),
        last_digit(past, np.diff(past, 2)),
        8 * float(np.spacing(abs(past[last]))),
    )
    carried = past[last] + slope * (len(past) - last + max(gap, 0) + fresh)
    size = float(np.median(new[fresh] - carried)) - best.value
    lengths = np.arange(
        max(ceil(gap - gap_uncertainty), 0), max(floor(gap + gap_uncertainty), 0) + 1
    )
    sizes = size - (slope + best.slope / stride) * (lengths - max(gap, 0))
    likeliest = np.argmin((sizes / limit) ** 2 + ((lengths - gap) / gap_uncertainty / 2) ** 2)
    return Step(float(sizes[likeliest]), float(limit), int(lengths[likeliest]))


def joining_reach(gap: int) -> int:
    """How many slots on each side of a gap `phase_continues` has a use for."""
    return min(max(_REACH_IN_GAPS * gap, _LEAST_REACH), _MOST_REACH)


def phase_continues(before: Strip, after: Strip) -> bool:
    """Whether the phase after a gap is where the phase before it leads. In doubt, it is not."""
    past = before.part(max(before.breaks, default=before.first), before.end).values
    later_breaks = (slot for slot in after.breaks if slot > after.first)
    new = after.part(after.first, min(later_breaks, default=after.end)).values
    # The side with more samples makes the better forecast, and time may as well run backwards.
    if count_present(new) > 2 * count_present(past):
        past, new = new[::-1], past[::-1]
    step = step_in_gap(past, new, after.first - before.end, JOINING_SIGMA, PRESUME_A_STEP)
    return step is not None and not step.is_significant
