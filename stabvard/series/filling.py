"""The one place where gaps are filled, for the methods that cannot do without an unbroken record.

A filled sample is invented. Whatever is fitted to such a record must either leave those samples
out, or put its model through the same filling.
"""

from math import inf
from typing import Literal, NamedTuple

import numpy as np

from stabvard.series.arrays import Bools, Floats, Origins, true_runs

FillRule = Literal["line", "mean"]


class Filled(NamedTuple):
    """Samples with their gaps filled, and which of them were invented."""

    values: Floats
    invented: Bools


def filled(
    samples: Floats, rule: FillRule, *, longest: float = inf, origins: Origins | None = None
) -> Filled:
    """Fill the gaps of up to `longest` slots. The others stay NaN.

    "line" joins the two ends of a gap, which suits a phase or any smooth series. It leaves the gaps
    at the record's ends, and those across which `origins` changes.

    "mean" suits a frequency: a gap gets the mean of as many slots on each side as it is long. Its
    nearest neighbours alone would turn white noise into red, and the overall mean would turn red
    noise into spikes.
    """
    missing = np.isnan(samples)
    if not missing.any() or missing.all():
        return Filled(samples, np.zeros(len(samples), dtype=bool))
    starts, stops = true_runs(missing)
    is_fillable = stops - starts <= longest
    if rule == "line":
        is_fillable &= (starts > 0) & (stops < len(samples))
        if origins is not None:
            is_fillable &= origins[starts - 1] == origins[np.minimum(stops, len(samples) - 1)]
    invented = missing.copy()
    invented[missing] = np.repeat(is_fillable, stops - starts)
    starts, stops = starts[is_fillable], stops[is_fillable]
    lengths, values = stops - starts, samples.copy()
    if rule == "line":
        before, slopes = samples[starts - 1], (samples[stops] - samples[starts - 1]) / (lengths + 1)
        steps_in = np.flatnonzero(invented) - np.repeat(starts - 1, lengths)
        values[invented] = np.repeat(before, lengths) + steps_in * np.repeat(slopes, lengths)
    else:
        totals = np.append(0, np.where(missing, 0, samples).cumsum())
        counts = np.append(0, (~missing).cumsum())
        low, high = np.maximum(starts - lengths, 0), np.minimum(stops + lengths, len(samples))
        means = (totals[high] - totals[low]) / (counts[high] - counts[low])
        values[invented] = np.repeat(means, lengths)
    return Filled(values, invented)
