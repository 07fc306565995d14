"""Whether a phase ran on through a gap, and how many slots that was. Units are slots."""

from math import ceil, floor, sqrt
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.stats.estimators.time_domain import moving_sum
from stabvard.stats.events.steady_variance import last_digit

AVERAGED = 4  # samples on each side
FEWEST_SAMPLES = 32
_LONGEST_GAP = 2  # times the past
_GAPS_IN_THE_PAST = 10  # its own forecasts are tried over a gap that fits this often
_SIGMAS = 6
"""A smaller miss passes. Were it a step after all, it would be one of the clock's own size."""
_DECILE_PER_SIGMA = 1.645


class Forecast(NamedTuple):
    gap: int
    """The number of lost slots that fits best."""
    miss: float
    tolerance: float

    @property
    def ran_on(self) -> bool:
        return abs(self.miss) <= self.tolerance


def across(past: Floats, new: Floats, gap: float, doubt: float) -> Forecast | None:
    """`gap` slots, give or take `doubt`, lie between the two. None if the past is too short.

    The tolerance comes from making the same forecast all along the past.
    """
    known, fresh = np.flatnonzero(~np.isnan(past)), np.flatnonzero(~np.isnan(new))[:AVERAGED]
    if len(known) < FEWEST_SAMPLES or not len(fresh):
        return None
    slots, reference = np.arange(known[0], known[-1] + 1), past[known[-1]]
    means = moving_sum(np.interp(slots, known, past[known] - reference), AVERAGED) / AVERAGED
    are_real = moving_sum(np.isnan(past[slots]).astype(float), AVERAGED) < AVERAGED / 2
    lead = (AVERAGED - 1) / 2 + len(past) - known[-1] + float(fresh.mean())
    reach = lead + max(gap, 0)
    tried = max(min(round(reach), len(means) // _GAPS_IN_THE_PAST), AVERAGED)
    base, tried_base = (
        min(max(round(4 * reach), 32), len(means) - 1),
        min(4 * tried, len(means) // 2),
    )
    then, now, later = (
        means[: -tried_base - tried],
        means[tried_base:-tried],
        means[tried_base + tried :],
    )
    errors = later - now - (now - then) * (tried / tried_base)
    errors = errors[are_real[tried_base:-tried] & are_real[tried_base + tried :]]
    if reach > _LONGEST_GAP * len(slots) or len(errors) < tried:
        return None
    bend = float(np.median(errors))  # a drift makes every forecast miss alike
    scale = float(np.quantile(np.abs(errors - bend), 0.9)) / _DECILE_PER_SIGMA
    # From the gap that was tried to the real one, as white frequency noise grows.
    growth = reach * (1 + reach / base) / (tried * (1 + tried / tried_base))
    scale *= sqrt(max(growth, 1) * (1 + AVERAGED / len(fresh)) / 2)
    if abs(bend) > scale:
        bend *= reach * (reach + base) / (tried * (tried + tried_base))
    digit = last_digit(past, np.diff(past))
    tolerance = max(_SIGMAS * scale, digit, 8 * float(np.spacing(abs(reference))))
    rate = (means[-1] - means[-1 - base]) / base
    gaps = np.arange(max(ceil(gap - doubt), 0), max(floor(gap + doubt), 0) + 1)
    misses = (new[fresh] - reference).mean() - means[-1] - bend - rate * (lead + gaps)
    best = np.argmin((misses / tolerance) ** 2 + ((gaps - gap) / doubt / 2) ** 2)
    return Forecast(int(gaps[best]), float(misses[best]), tolerance)
