"""Running least-squares sums, in blocks, for the frequency offset and drift of any window."""

from functools import cache, partial
from itertools import pairwise
from math import comb

import numpy as np

from stabvard.running.ring import Ring
from stabvard.series.arrays import Floats, Ints
from stabvard.stats.estimators.least_squares import (
    Moments,
    Occupancy,
    Trend,
    fit_frequency,
    fit_phase,
)

_POWERS, _PRODUCTS, _REFERENCE, _INTERRUPTIONS = slice(0, 5), slice(5, 8), 8, 9
_COLUMNS = 10
_EXPONENTS = np.arange(5)
_BINOMIALS = np.array([[comb(p, j) for j in range(5)] for p in range(5)], dtype=float)
_SHIFT_EXPONENTS = np.maximum(_EXPONENTS[:, None] - _EXPONENTS, 0)
_MAX_STRETCHES = 32  # unbroken stretches in a fit, each of which costs time. A round number
_MAP_PIECES = 128  # of a stretch, in the map from which uncertainties come. A round number

_PARTS_FOR_AN_END = 64  # of a stretch; the ageing fit sees a fault that is longer than one
_FEWEST_TO_TRIM = 32  # blocks; of fewer, the ends are too large a share. A round number


@cache
def _powers_of_time(block: int) -> Floats:
    return np.ascontiguousarray((np.arange(block) - (block - 1) / 2) ** _EXPONENTS[:, None])


class RunningMoments:
    """For each block of slots, the sums that a least-squares line or parabola needs.

    A sample is a slot's phase, or for summed frequency the step that leads to the slot.
    """

    def __init__(self, ring: Ring, block: int) -> None:
        self._ring = ring
        self._block = block
        self._places = ring.capacity // block + 2
        self._rows = np.zeros((self._places, _COLUMNS))
        self._basis = _powers_of_time(block)
        self._next = ring.end // block

    def fold(self) -> None:
        """Sum the blocks that the ring has completed since the last call."""
        stop = self._ring.end // self._block
        if stop > self._next:
            samples = self._samples(self._next * self._block, stop * self._block)
            places = np.arange(self._next, stop) % self._places
            self._rows[places] = self._summarised(samples.reshape(-1, self._block))
            self._next = stop

    def restart_at(self, slot: int) -> None:
        """Sum again from `slot` on, because the ring has been rewritten."""
        self._next = min(self._next, slot // self._block)

    def forget(self) -> None:
        """Drop all sums, because the ring holds only a gap."""
        self._rows[:] = 0
        self._next = self._ring.end // self._block

    def window(self, start: int, breaks: list[int]) -> tuple[int, Trend, Occupancy]:
        """The number of samples from phase slot `start` on, their trend, and where they lie."""
        ring = self._ring
        edges = [start + ring.summed, *(slot for slot in breaks if slot > start), ring.end]
        spans = [(a, b) for a, b in pairwise(edges) if b > a]
        if not spans:
            return 0, Trend(None, None), Occupancy(np.zeros(0), np.zeros(0), np.zeros(0), 0)
        # Short stretches weigh as their length cubed, so the longest few decide the fit.
        longest = sorted(spans, key=lambda span: span[0] - span[1])[:_MAX_STRETCHES]
        tables = [self._table(*span) for span in longest]
        starts = [first for first, _ in longest]
        trend = self._fitted(starts, tables)
        everything = tables[0] if len(spans) == 1 else self._table(edges[0], edges[-1])
        pieces = [self._map(*span, table) for span, table in zip(longest, tables, strict=True)]
        filled = np.where(everything[:, 0] > self._block / 2, everything[:, 0], np.nan)
        occupancy = Occupancy(
            np.concatenate([centres for centres, _ in pieces]) - start - ring.summed / 2,
            np.concatenate([counts for _, counts in pieces]),
            np.repeat(np.arange(len(pieces), dtype=float), [len(counts) for _, counts in pieces]),
            int(everything[:, _INTERRUPTIONS].sum()),
            self._block,
            everything[:, _REFERENCE] + everything[:, _PRODUCTS][:, 0] / filled,
            partial(self._inner_trend, starts, tables)
            if len(tables[0]) >= _FEWEST_TO_TRIM
            else None,
        )
        return int(everything[:, 0].sum()), trend, occupancy

    def _fitted(self, starts: list[int], tables: list[Floats]) -> Trend:
        """The trend of the stretches that begin at these slots and have these blocks."""
        stretches = list(map(self._combined, starts, tables))
        return fit_frequency(stretches[0]) if self._ring.summed else fit_phase(stretches)

    def _inner_trend(self, starts: list[int], tables: list[Floats]) -> Trend:
        """The trend without each stretch's ends: a part block, a whole one, and a little more."""
        cuts = [2 + len(table) // _PARTS_FOR_AN_END for table in tables]
        return self._fitted(
            [start + cut * self._block for start, cut in zip(starts, cuts, strict=True)],
            [table[cut:-cut] for table, cut in zip(tables, cuts, strict=True)],
        )

    def block_means(self, start: int, offset: float) -> tuple[int, Floats, Ints | None]:
        """The block size, each whole block's mean with the frequency `offset` out, and origins.

        The origins are None for frequency. For phase they are numbers that change at a break.
        """
        ring, block = self._ring, self._block
        numbers = np.arange(-(-(start + ring.summed) // block), self._next)
        rows = self._rows[numbers % self._places]
        counts = np.where(2 * rows[:, 0] < block, np.nan, rows[:, 0])
        means = rows[:, _REFERENCE] + rows[:, _PRODUCTS][:, 0] / counts
        if ring.summed:
            return block, means - offset, None
        means -= offset * ((numbers - numbers[0]) * block + rows[:, 1] / counts)
        first, last = (ring.segment_rows(numbers * block + at, 1)[:, 0] for at in (0, block - 1))
        return block, np.where(first == last, means, np.nan), last.astype(np.int64)

    def _samples(self, start: int, stop: int) -> Floats:
        if self._ring.summed:
            return self._ring.record(start - 1, stop).steps()
        return self._ring.record(start, stop).phase()

    def _summarised(self, samples: Floats) -> Floats:
        """Each row's sums, relative to one of its samples so that a constant gives exact zeros."""
        present = ~np.isnan(samples)
        rows = np.empty((len(samples), _COLUMNS))
        if present.all():
            reference = samples[:, 0]
            residuals = samples - reference[:, None]
            rows[:, _POWERS] = self._basis.sum(axis=1)
            rows[:, _INTERRUPTIONS] = 0
        else:
            reference = np.nan_to_num(samples[np.arange(len(samples)), present.argmax(axis=1)])
            residuals = np.where(present, samples - reference[:, None], 0)
            rows[:, _POWERS] = np.einsum("bs,ps->bp", present.astype(float), self._basis)
            # A run that starts at a block's edge or the window's is not told from one that goes on.
            inner = np.logical_or.accumulate(present, axis=1)[:, :-1]
            rows[:, _INTERRUPTIONS] = (inner & (present[:, 1:] > present[:, :-1])).sum(axis=1)
        rows[:, _PRODUCTS] = np.vecdot(residuals[:, None], self._basis[:3])
        rows[:, _REFERENCE] = reference
        return rows

    def _table(self, start: int, stop: int) -> Floats:
        """One row for each block that slots `start` to `stop - 1` touch."""
        block = self._block
        first, last = start // block, (stop - 1) // block
        table = self._rows[np.arange(first, last + 1) % self._places]
        ends = np.full((2, block), np.nan)
        for row, index in enumerate((first, last)):
            low, high = max(start, index * block), min(stop, (index + 1) * block)
            ends[row, low - index * block : high - index * block] = self._samples(low, high)
        table[[0, -1]] = self._summarised(ends)
        return table

    def _combined(self, start: int, table: Floats) -> Moments:
        """The moments of one stretch: its blocks' sums, moved to a common centre and added."""
        block = self._block
        used = np.flatnonzero(table[:, 0])
        if not len(used):
            return Moments(0.0, np.zeros(5), np.zeros(3), 0.0)
        table = table[used]
        middles = used * block + (block - 1) / 2
        centre = round(float(table[:, 0] @ middles + table[:, 1].sum()) / table[:, 0].sum())
        shifts = np.vander(middles - centre, 5, increasing=True)
        reference = float(table[-1, _REFERENCE])
        products = table[:, _PRODUCTS] + (table[:, [_REFERENCE]] - reference) * table[:, :3]

        def shifted(sums: Floats) -> Floats:
            size = sums.shape[1]
            mixed = np.einsum("bj,bk->jk", sums, shifts)
            picked = mixed[np.arange(size), _SHIFT_EXPONENTS[:size, :size]]
            return np.asarray((_BINOMIALS[:size, :size] * picked).sum(axis=1))

        origin = start // block * block
        return Moments(origin + centre, shifted(table[:, _POWERS]), shifted(products), reference)

    def _map(self, start: int, stop: int, table: Floats) -> tuple[Floats, Floats]:
        """Centres and sample counts of equal pieces, taking samples as even within a block."""
        blocks = (start // self._block + np.arange(len(table) + 1)) * self._block
        edges = np.linspace(start, stop, min(_MAP_PIECES, stop - start) + 1)
        running = np.interp(edges, np.clip(blocks, start, stop), np.append(0, table[:, 0].cumsum()))
        return (edges[:-1] + edges[1:] - 1) / 2, np.diff(running)
