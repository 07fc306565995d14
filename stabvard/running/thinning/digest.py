"""What is kept of a long window in place of its samples, era by era."""

from typing import NamedTuple

from stabvard.running.block_sums import Family
from stabvard.series.arrays import Floats

MOST_EXACT_SLOTS = 1 << 22
"""A longer window is thinned."""
CELLS_IN_AN_ERA = 512  # a window's far end moves an era at a time, which is under 0.4 % of it
CELLS_IN_A_LONG_TAU = 16  # from here on, cells give the variance to 0.1 %
_MOST_CELLS = 1 << 18
_LONGEST_STRIDE = 1 << 14  # the terms of its short taus still fit into the newest samples
_STRIDE_FOR_THE_STORE = 256  # where no window calls for one: 50 MB for ten years at 1 Hz
NEWEST_SLOTS = 1 << 20
"""How many samples a thinned window keeps at the full rate."""

TotalsKey = tuple[Family, int]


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

    @property
    def end(self) -> int:
        return (self.era * CELLS_IN_AN_ERA + len(self.cells[0])) * self.stride


class Thinning(NamedTuple):
    """The sizes of a thinned record, in slots."""

    stride: int
    exact: int
    """The longest window that is kept at the full rate."""
    longest: int
    """The longest that is thinned; 0 if the digests are only for the store."""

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
        """That, and the newest samples, which are not final yet."""
        return self.lookback + 4 * self.stride + 16384


def thinning_for(lengths: list[int], stride: int | None = None) -> Thinning:
    """`stride` is that of the digests that there are already."""
    longest = max((own for own in lengths if own > MOST_EXACT_SLOTS), default=0)
    if stride is None:
        needed = 1 << ((longest - 1) // _MOST_CELLS).bit_length()
        stride = min(needed, _LONGEST_STRIDE) if longest else _STRIDE_FOR_THE_STORE
    exact = [own for own in lengths if own <= MOST_EXACT_SLOTS] + [NEWEST_SLOTS] * bool(longest)
    return Thinning(stride, max([*exact, Thinning(stride, 0, 0).context]), longest)
