"""The filters that the recommendations measure time error through.

Each runs once, forwards, over the readings that there are, and starts afresh at a break.
"""

from itertools import pairwise
from math import exp, pi

import numpy as np

from stabvard.series.arrays import Floats, moving_sum
from stabvard.series.strip import Strip
from stabvard.stats.standards.limits import MeasurementFilter

BANDWIDTH = 0.1  # Hz, of the first-order low-pass of G.8273.2 and G.8271.1
MOVING_MEAN = 100  # readings; the fewest that G.8272 allows for a PTP interface
_TIME_CONSTANT = 1 / (2 * pi * BANDWIDTH)
_FORGOTTEN_AFTER = (
    10 * _TIME_CONSTANT
)  # seconds of a gap; the low-pass would hold e^-10 of its past
_NEGLIGIBLE = 1e-20  # of a reading; one that is 1e9 s off then leaves 0.01 ns


def low_passed(readings: Floats, tau0: float) -> Floats:
    """y[k] = y[k-1] + a (x[k] - y[k-1]), with a = 1 - exp(-tau0 / time constant).

    It starts from the mean of one time constant of readings, or else the first one's jitter would
    pass unfiltered. The recursion is unrolled by doubling, which NumPy does quickly.
    """
    pole = exp(-tau0 / _TIME_CONSTANT)
    result = (1 - pole) * readings
    result[0] += pole * readings[: max(int(_TIME_CONSTANT / tau0), 1)].mean()
    lag = 1
    while lag < len(result) and pole**lag > _NEGLIGIBLE:
        result[lag:] += pole**lag * result[:-lag]
        lag *= 2
    return result


def moving_mean(readings: Floats) -> Floats:
    """The mean of each reading and those before it; NaN until there are enough."""
    means = np.full(len(readings), np.nan)
    if len(readings) >= MOVING_MEAN:
        middle = np.median(readings)  # so that a large offset costs the running sum no digits
        means[MOVING_MEAN - 1 :] = middle + moving_sum(readings - middle, MOVING_MEAN) / MOVING_MEAN
    return means


def filtered(strip: Strip, filter: MeasurementFilter, tau0: float) -> Strip:
    """The strip's samples through a filter. A gap stays a gap."""
    if filter == "none":
        return strip
    places = np.flatnonzero(~np.isnan(strip.values))
    starts = {0, len(places), *np.searchsorted(strip.first + places, strip.breaks).tolist()}
    if filter != "moving_mean":
        starts.update((np.flatnonzero(np.diff(places) * tau0 > _FORGOTTEN_AFTER) + 1).tolist())
    result = np.full(len(strip.values), np.nan)
    for start, stop in pairwise(sorted(starts)):
        readings = strip.values[places[start:stop]]
        output = moving_mean(readings) if filter == "moving_mean" else low_passed(readings, tau0)
        result[places[start:stop]] = readings - output if filter == "high_pass" else output
    return strip._replace(values=result)
