"""Finds the steps and spikes of a frequency that stand far above its noise, however many.

The fit of the ageing has only 64 bins, in which the steps of a clock that is retuned each day would
hide each other. Units are slots.
"""

from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, means_of_runs
from stabvard.stats.events.steady_variance import last_digit

_MOST_MEANS, _FEWEST_MEANS = 2048, 64  # round numbers; the first bounds the work
_FAR_ABOVE = 8.0  # times the 75 % quantile of the changes, which is nine sigmas of a normal one
_SPIKE = 30.0  # times that quantile: beyond the heavy tails of any healthy clock
_DIGITS = 3.0  # a smaller step may only be the drift, as a coarse counter shows it
_SETTLED = 0.2  # of a step, by which the frequency may still move on each side. A round number


class ClearStep(NamedTuple):
    slots: range
    """It lies somewhere in these."""
    size: float
    uncertainty: float


def clear_steps(frequency: Floats) -> list[ClearStep]:
    """The lasting steps, in order. A glitch is none, nor is a warm-up. NaN is a gap."""
    size = -(-len(frequency) // _MOST_MEANS)
    if len(frequency) < _FEWEST_MEANS:
        return []
    means = means_of_runs(frequency, size)
    # A step inside a run shows in that run's mean too, so each change reaches across one.
    changes = means[2:] - means[:-2]
    if len(known := changes[~np.isnan(changes)]) < _FEWEST_MEANS // 2:
        return []
    changes -= np.median(known)
    newest = frequency[-_MOST_MEANS:]
    digit = last_digit(newest, np.diff(newest))
    usual = float(np.nanquantile(np.abs(changes), 0.75))
    least = max(_FAR_ABOVE * usual, _DIGITS * digit)
    if not (is_large := np.abs(changes) > least).any():
        return []
    changes -= np.nanmean(changes[~is_large])  # many steps one way have moved the median
    steps: list[ClearStep] = []
    for index in np.flatnonzero(np.abs(changes[2:-2]) > least) + 2:
        change, beside = changes[index], changes[[index - 2, index + 2]]
        slots = range((index + 1) * size, (index + 2) * size)
        is_the_whole_step = abs(change) >= np.abs(changes[index - 1 : index + 2]).max()
        is_new = not steps or slots.start > steps[-1].slots.stop
        if is_the_whole_step and is_new and (np.abs(beside) < _SETTLED * abs(change)).all():
            steps.append(ClearStep(slots, float(change), usual))
    return steps


def without_steps(frequency: Floats, steps: list[ClearStep]) -> Floats:
    """The frequency as if it had always had its last tuning, with a gap where each step lies."""
    frequency = frequency.copy()
    for slots, size, _ in steps:
        frequency[: slots.start] += size
        frequency[slots.start : slots.stop] = np.nan
    return frequency


def without_spikes(frequency: Floats) -> Floats:
    """The frequency with a gap for each lone reading that is far from both its neighbours."""
    changes = np.diff(frequency)
    some = np.abs(changes[:: len(changes) // _MOST_MEANS + 1])
    if len(some := some[some > 0]) < _FEWEST_MEANS:
        return frequency
    places = np.flatnonzero(np.abs(changes[:-1]) > (least := _SPIKE * np.quantile(some, 0.75)))
    places = places[changes[places + 1] * np.sign(changes[places]) < -least]
    if len(places):
        frequency = frequency.copy()
        frequency[places + 1] = np.nan
    return frequency
