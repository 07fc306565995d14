"""Finds a drift in a record's newest samples that its past has not had. Units are slots.

That is a warm-up which has just begun, or a change of the ageing that is too recent to be fitted.
"""

import numpy as np

from stabvard.series.arrays import Floats, means_of_runs

_MOST_MEANS, _FEWEST_MEANS = 256, 48  # that the newest are held against. Round numbers
_IN_A_ROW = 3  # changes between means; a step or a glitch makes at most two
_BEYOND_THE_USUAL = 2.5  # times the 90 % quantile, which is four sigmas of a normal one


def _lie_outside(newest: Floats, earlier: Floats) -> bool:
    """A quick test that any new drift passes: it is above or below most of the earlier changes."""
    passed = max(np.count_nonzero(earlier < newest.min()), np.count_nonzero(earlier > newest.max()))
    return bool(passed > 0.8 * len(earlier))


def new_drift(frequency: Floats) -> float | None:
    """The change of the frequency in a slot at the record's end, if it is such. NaN is a gap."""
    size = 1
    while len(frequency) >= _FEWEST_MEANS * size:
        count = min(len(frequency) // size, _MOST_MEANS)
        changes = np.diff(means_of_runs(frequency[-count * size :], size))
        earlier = changes[:-_IN_A_ROW]
        earlier = earlier[~np.isnan(earlier)]
        if len(earlier) >= _FEWEST_MEANS // 2 and _lie_outside(changes[-_IN_A_ROW:], earlier):
            usual = np.median(earlier)
            least = _BEYOND_THE_USUAL * np.quantile(np.abs(earlier - usual), 0.9)
            newest = changes[-_IN_A_ROW:] - usual
            if least and ((newest > least).all() or (newest < -least).all()):
                return float(usual + newest[np.abs(newest).argmin()]) / size
        size *= 2
    return None
