"""Finds steps that are so far beyond the noise that a few samples confirm them.

A rate is a frequency sample, or the phase's change for each slot. A phase step is a few wild rates,
after which the rate is as before and the phase has not come back. A frequency step is a new rate
that holds. Sizes are in units of `usual`, the largest second difference of the ordinary noise.
"""

from typing import Literal, NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, Ints
from stabvard.series.strip import Kind, Strip

# Round numbers. The `bad_pasts` and `real_alerts` studies check the delays and the false alerts.
WILD = 4.0
"""A second difference of so many times the usual one may begin a large step."""
_LARGE = 8.0  # the least size of a step
_STEADY = 2.0  # two rates that differ by less are the same
_LONGEST_MOVE = 4  # rates, over which a phase step may be spread
_HELD = 4  # rates at a new frequency; fewer may be a phase step that is spread out
_SLEW, _SLEW_CHANGE = 0.1, 0.02  # of a phase step: a servo's rate after it, and that rate's change
_SETTLING = 0.05  # of a frequency step, by which the rates after it may differ
_CALM_RATES, _CALM_SHARE = 16, 0.7  # before a step, or else it is only a louder noise
CONTEXT = _CALM_RATES + 2
"""The samples before a step that it takes to find it."""


class LargeStep(NamedTuple):
    """`size` is in seconds, or for a frequency step in the unit of a rate."""

    slot: int
    kind: Literal["phase_step", "frequency_step"]
    size: float


class _Rates(NamedTuple):
    slots: Ints
    """Of the sample that each rate ends at."""
    values: Floats
    spans: Floats
    """The slots since the sample before, which are more than one across a gap."""


class _Undecided(Exception):
    """It takes more samples to tell."""


def _rates_of(strip: Strip, kind: Kind) -> _Rates:
    """The rates between neighbouring samples. One that spans a break is NaN."""
    places = np.flatnonzero(~np.isnan(strip.values))
    slots, samples = strip.first + places, strip.values[places]
    spans = np.diff(places).astype(float)
    if kind == "frequency":
        return _Rates(slots[1:], samples[1:], spans)
    values = np.diff(samples) / spans
    values[np.diff(np.searchsorted(strip.breaks, slots, "right")) > 0] = np.nan
    return _Rates(slots[1:], values, spans)


def _rate_before(rates: Floats, usual: float) -> float | None:
    """The rate that the last of these have settled at; None if they are not calm."""
    is_steady = np.abs(np.diff(rates)) <= _STEADY * usual
    if len(is_steady) < _CALM_RATES // 2 or not is_steady[-1] or is_steady.mean() < _CALM_SHARE:
        return None
    newest = rates[-_CALM_RATES // 2 :]
    return float(np.median(newest[np.abs(newest - rates[-1]) <= _STEADY * usual]))


def _phase_step(excess: Floats, spans: Floats, usual: float) -> tuple[float, int] | None:
    """The phase that wild rates leave behind and their number, once two ordinary ones follow.

    An outlier leaves none.
    """
    gained = np.cumsum(excess * spans)
    for count in range(1, _LONGEST_MOVE + 1):
        if len(excess) < count + 2:
            raise _Undecided
        size, after = float(gained[count - 1]), excess[count : count + 2]
        # A servo may begin to slew, so the larger the step the less exact the rates need be.
        is_back = np.abs(after).max() <= max(_STEADY * usual, _SLEW * abs(size))
        if is_back and abs(after[1] - after[0]) <= max(_STEADY * usual, _SLEW_CHANGE * abs(size)):
            has_stayed = abs(size) >= np.abs(gained[:count]).max() / 2
            return (size if has_stayed else 0.0), count
    return None


def _frequency_step(excess: Floats, usual: float) -> float | None:
    """The change of rate, if those after the first have held. The first may have only a part."""
    if len(held := excess[1 : 1 + _HELD]) < _HELD:
        raise _Undecided
    size = float(np.median(held))
    return size if np.ptp(held) <= _STEADY * usual + _SETTLING * abs(size) else None


def _steps_at(
    slot: int, excess: Floats, spans: Floats, usual: float, kind: Kind
) -> tuple[list[LargeStep], int]:
    """The steps that begin with a wild rate, and how many more rates belong to them."""
    least_rate = _LARGE * usual * spans[0]  # across a gap, the error grows as under a drift
    least_phase = least_rate * spans[0]
    if kind == "phase" and (found := _phase_step(excess, spans, usual)):
        size, count = found
        return [LargeStep(slot, "phase_step", size)] if abs(size) >= least_phase else [], count
    change = _frequency_step(excess, usual)
    if change is None or abs(change) < least_rate:
        return [], 0
    steps = [LargeStep(slot, "frequency_step", change)]
    phase = float((excess[0] - change) * spans[0])
    if kind == "phase" and abs(phase) > max(2 * abs(change) * spans[0], least_phase):
        steps.insert(0, LargeStep(slot, "phase_step", phase))
    return steps, _HELD


def large_steps(strip: Strip, kind: Kind, usual: float, start: int) -> tuple[list[LargeStep], int]:
    """The large steps from slot `start` on, and the slot from which to search the next time."""
    slots, rates, spans = _rates_of(strip, kind)
    is_wild = np.abs(np.diff(rates)) > WILD * usual * spans[1:]
    steps: list[LargeStep] = []
    for index in (np.flatnonzero(is_wild) + 1).tolist():
        slot = int(slots[index])
        if slot < start:
            continue
        if (before := _rate_before(rates[max(index - _CALM_RATES, 0) : index], usual)) is None:
            continue
        following = slice(index, index + _LONGEST_MOVE + 2)
        try:
            found, count = _steps_at(slot, rates[following] - before, spans[following], usual, kind)
        except _Undecided:
            return steps, slot
        steps += found
        start = int(slots[index + count]) + 1
    return steps, strip.end
