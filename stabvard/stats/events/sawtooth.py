"""Recognises the sawtooth of a GNSS receiver's pulse, and finds its height.

The pulse lies on an edge of the receiver's own clock, so each second difference of its phase is
about 0 or about one tick. When the sawtooth slows down it hides for hours, and then makes steps or
gets louder again. Knowing the tick, the alerts take none of that for a fault.
"""

from math import ceil

import numpy as np

from stabvard.series.arrays import Floats

# Round numbers, which the `quiet` study checks.
_STRETCH = 256  # second differences; the sawtooth may be quick in only one such stretch
_AT_THE_TOP = 0.06  # their least share that is one tick. Steps that only recur are far fewer
_WITHIN = 0.2  # of a tick
_CLUSTERED = 0.95  # their least share that is about 0 or about one tick
_MOST_OVER_THE_NOISE = 300  # times the scatter within the two clusters; more is a fault of its own


def sawtooth_height(phase: Floats, least_share: float = _AT_THE_TOP) -> float:
    """The tick of a sawtooth that shows anywhere in these samples; 0 if none does.

    At least `least_share` of the second differences must be one tick.
    """
    sizes = np.abs(np.diff(phase, 2))
    sizes = sizes[~np.isnan(sizes)]
    rows = np.sort(sizes[len(sizes) % _STRETCH :].reshape(-1, _STRETCH), axis=1)
    ticks = rows[:, [-ceil(least_share / 2 * _STRETCH)]]
    from_the_top = np.abs(rows - ticks)
    scatter = np.minimum(rows, from_the_top)
    shows = (from_the_top < _WITHIN * ticks).mean(axis=1) >= least_share
    shows &= (scatter < _WITHIN * ticks).mean(axis=1) >= _CLUSTERED
    shows &= _MOST_OVER_THE_NOISE * scatter.mean(axis=1) > ticks[:, 0]
    return float(np.median(ticks[shows])) if shows.any() else 0.0
