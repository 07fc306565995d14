"""Decides where imported phase joins the stored phase, and where it has an origin of its own."""

from enum import Enum, auto

from stabvard.stats.events.step_in_gap import joining_reach, phase_continues
from stabvard.store.reader import Reader


class Seam(Enum):
    """What is known of the phase at a slot where imported and stored samples meet."""

    APART = auto()
    """The log disagrees with what is stored, or has no dates."""
    UNKNOWN = auto()
    """Only the phase itself can tell."""
    BROKEN = auto()
    """The store has a break here, and a log that agrees with it has none."""


def ran_on(reader: Reader, number: int, slot: int) -> bool:
    """Whether the phase from this slot on is where the samples before it lead."""
    if (before := reader.sample_before(number, slot)) is None:
        return False
    reach = joining_reach(slot - before - 1)
    return phase_continues(
        reader.strip(number, before + 1 - reach, before + 1),
        reader.strip(number, slot, slot + reach),
    )
