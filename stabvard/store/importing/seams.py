"""Decides where imported phase joins the stored phase, and where it has an origin of its own."""

from enum import Enum, auto

import numpy as np

from stabvard.intake.untagged import JOINING_SIGMA
from stabvard.series.arrays import Floats
from stabvard.series.strip import Strip
from stabvard.stats.events.step_in_gap import PRESUME_A_STEP, step_in_gap
from stabvard.store.reader import Reader

_LEAST_PAST, _MOST_PAST = 8192, 1 << 21  # slots on each side of a seam; round numbers
_PAST_IN_GAPS = 16  # so that the forecast can be tried over the gap's whole length


class Seam(Enum):
    """What is known of the phase at a slot where imported and stored samples meet."""

    APART = auto()
    """The log disagrees with what is stored, or has no dates."""
    UNKNOWN = auto()
    """Only the phase itself can tell."""
    BROKEN = auto()
    """The store has a break here, and a log that agrees with it has none."""


def _unbroken(reader: Reader, number: int, start: int, stop: int, *, at_the_end: bool) -> Floats:
    """The samples from the last break in these slots on, or else those up to the first."""
    strip = Strip.of_strips(reader.strips(number, start, stop), start, stop)
    breaks = [slot for slot in strip.breaks if slot > start]
    if at_the_end:
        return strip.part(max(breaks, default=start), stop).values
    return strip.part(start, min(breaks, default=stop)).values


def ran_on(reader: Reader, number: int, slot: int) -> bool:
    """Whether the phase from this slot on is where the samples before it lead."""
    if (before := reader.sample_before(number, slot)) is None:
        return False
    gap = slot - before - 1
    reach = min(max(_PAST_IN_GAPS * gap, _LEAST_PAST), _MOST_PAST)
    past = _unbroken(reader, number, before + 1 - reach, before + 1, at_the_end=True)
    new = _unbroken(reader, number, slot, slot + reach, at_the_end=False)
    # The side with more samples makes the better forecast, and time may as well run backwards.
    if np.count_nonzero(~np.isnan(new)) > 2 * np.count_nonzero(~np.isnan(past)):
        past, new = new[::-1], past[::-1]
    step = step_in_gap(past, new, gap, JOINING_SIGMA, PRESUME_A_STEP)
    return step is not None and not step.is_significant
