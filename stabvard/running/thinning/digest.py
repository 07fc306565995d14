"""What is kept of a long window in place of its samples.

A cell is a run of `stride` slots, of which a few numbers are kept. An era is 512 cells, and its
digest has those cells and the totals of the taus that are too short for them.
"""

from typing import NamedTuple

import numpy as np

from stabvard.running.block_sums import Family
from stabvard.running.thinning import cells as cell
from stabvard.running.time_error import PhaseSums
from stabvard.series.arrays import Floats
from stabvard.series.strip import Strip

CELLS_IN_AN_ERA = 512  # a window's far end moves an era at a time, which is under 0.4 % of it
CELLS_IN_A_LONG_TAU = 16  # from here on, cells give the variance to 0.1 %
_LONGEST_STRIDE = 1 << 14  # the terms of its short taus still fit into the newest samples
_STRIDE_FOR_THE_STORE = 256  # where no window calls for one: 50 MB for ten years at 1 Hz
TotalsKey = tuple[Family | str, int]
"""A family of running sums or the name of a piecewise estimator, and an averaging factor."""


class ThinningLimits(NamedTuple):
    """When a window is thinned, and how far. They keep a channel within some 100 MB."""

    most_exact: int = 1 << 22
    """A window of more slots is thinned."""
    newest: int = 1 << 20
    """How many samples a thinned window keeps at the full rate."""
    most_cells: int = 1 << 18


DEFAULT_LIMITS = ThinningLimits()
MOST_EXACT_SLOTS = DEFAULT_LIMITS.most_exact


class Digest(NamedTuple):
    """One era so far: its cells, and the sums of the terms of the short taus that end in it."""

    stride: int
    era: int
    first: int
    """The era's first slot, or the series' own if that is later."""
    cells: Floats
    keys: tuple[TotalsKey, ...]
    totals: Floats
    """A row of `terms.FIELDS` for each family and factor in `keys`."""
    outlier_sigma: float | None = None
    """The limit at which its outliers were dropped: infinite if they were kept, None if unknown."""
    time_error: PhaseSums | None = None
    """None for frequency samples, and in a digest of store format 2."""
    excluded: tuple[tuple[int, int], ...] = ()
    """The first slot and the end of each run that was left out, as far as it bears on this era."""
    whole: "Digest | None" = None
    """The era with nothing left out, if anything was, so that an exclusion can be undone."""
    is_widened: bool = False
    """Whether all of the era is left out for an exclusion, since its samples had gone."""

    @property
    def end(self) -> int:
        return (self.era * CELLS_IN_AN_ERA + len(self.cells[0])) * self.stride

    def values(self) -> Strip:
        """The cells' values and breaks, as a strip whose slots are cells."""
        first = self.era * CELLS_IN_AN_ERA
        breaks = first + np.flatnonzero(self.cells[cell.BREAK])
        return Strip(first, self.cells[cell.VALUE], tuple(breaks.tolist()))


class Thinning(NamedTuple):
    """The sizes of a thinned record, in slots."""

    stride: int
    exact: int
    """The longest window that is kept at the full rate."""
    longest: int
    """The longest window that is thinned; 0 if the digests are only for the store."""

    @property
    def era(self) -> int:
        return CELLS_IN_AN_ERA * self.stride

    @property
    def first_long_factor(self) -> int:
        return CELLS_IN_A_LONG_TAU * self.stride

    @property
    def lookback(self) -> int:
        """How far before a slot the samples bear on its digest."""
        return 3 * self.first_long_factor + 2048

    @property
    def context(self) -> int:
        """The samples that it takes to make a digest: the lookback, and those not yet final."""
        return self.lookback + 4 * self.stride + 16384


def thinning_for(lengths: list[int], limits: ThinningLimits, stride: int | None = None) -> Thinning:
    """The thinning for these windows. `stride` is that of the digests that there are already."""
    longest = max((length for length in lengths if length > limits.most_exact), default=0)
    exact = [length for length in lengths if length <= limits.most_exact]
    if longest:
        exact.append(limits.newest)
        stride = stride or min(
            1 << ((longest - 1) // limits.most_cells).bit_length(), _LONGEST_STRIDE
        )
    stride = stride or _STRIDE_FOR_THE_STORE
    return Thinning(stride, max([*exact, Thinning(stride, 0, 0).context]), longest)
