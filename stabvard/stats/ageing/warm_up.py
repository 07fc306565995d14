"""Finds where a warm-up ends. Units are slots."""

from collections.abc import Callable

import numpy as np

from stabvard.stats.ageing.present import AgeingFit

# Round numbers. The `ageing` study checks them on warm-ups, and on steady clocks.
_FIRST_BINS, _ZOOMED_BINS = 3, 8
_SHORT_TIME_CONSTANT = 3.0  # bins; a quicker decay looks like a glitch, and needs finer bins
_STEEP_AGE = 0.1  # record lengths: the age of a curve whose first bin may hide a warm-up
_FAR_OUT = 4.0  # times the range of the later bins; ageing as ln(t) gives at most 2.5


def end_of_the_warm_up(fit: AgeingFit, fit_up_to: Callable[[int], AgeingFit | None]) -> int | None:
    """The slot from which a warm-up no longer shows, if the fit's samples have one.

    One that is over within a few bins can be told from a glitch or a step only in finer ones.
    `fit_up_to` fits the samples before a slot.
    """
    changes = fit.found.changes
    decay = next((change for change in changes if change.kind == "warm_up"), None)
    if decay and (decay.bin >= _FIRST_BINS or decay.time_constant > _SHORT_TIME_CONSTANT):
        return fit.end_of(decay)
    finer, is_steep = None, fit.is_logarithmic and fit.chosen.best_age < _STEEP_AGE
    if is_steep or any(change.bin < _FIRST_BINS for change in changes):
        finer = fit_up_to(fit.first + int(fit.bins.edges[_ZOOMED_BINS]))
    if finer and (end := end_of_the_warm_up(finer, fit_up_to)):
        return end
    if decay and finer and any(change.kind == "step" for change in finer.found.changes):
        return None  # the finer bins show that the decay is only a step
    return _end_of_an_outlying_start(fit) or (fit.end_of(decay) if decay else None)


def _end_of_an_outlying_start(fit: AgeingFit) -> int | None:
    """The end of a start of any shape that lies far outside the range of all that follows."""
    frequency = fit.without_changes()
    start, rest = frequency[:_ZOOMED_BINS], frequency[_ZOOMED_BINS:]
    distances = np.abs(start - np.nanmedian(rest)) / (np.nanmax(rest) - np.nanmin(rest) + 1e-300)
    if np.count_nonzero(distances > _FAR_OUT) < 2:
        return None
    return fit.first + fit.bins.slots_of(range(np.flatnonzero(distances > 1)[-1] + 1)).stop
