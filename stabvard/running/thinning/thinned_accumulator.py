"""Sums for windows of any length, in bounded memory."""

from collections.abc import Sequence
from dataclasses import replace
from math import comb, log
from typing import NamedTuple

import numpy as np

from stabvard.errors import OptionError
from stabvard.running.accumulator import Accumulator, Layout, WindowSums
from stabvard.running.block_sums import BlockSums, Family, TermSums, by_factor
from stabvard.running.block_terms import COUNT, FIELDS, SQUARES
from stabvard.running.thinning import cells as cell
from stabvard.running.thinning.cells import cells_of, empty_cells
from stabvard.running.thinning.digest import CELLS_IN_AN_ERA, Digest, Thinning
from stabvard.series.arrays import Floats, count_present
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import ALLAN, Filter
from stabvard.stats.estimators.least_squares import Trend
from stabvard.stats.noise.averaged_record import AveragedRecord

_BLOCK = 1024  # slots
_FINAL_AFTER = 2048  # slots; neither a late reading nor an outlier's verdict reaches further back
_MOST_DOUBT = 2  # times the variance that is left; with more, the holes dominate it


class Leftover(NamedTuple):
    """What a window's cells leave out of a long term's square, in the ring's unit."""

    spread: float
    doubt: float
    """For each slot."""

    def added(self, row: Filter, factor: int) -> float:
        spread = 0 if row.modified else comb(2 * row.order + 2, row.order + 1) * self.spread
        return spread - self.of_holes(row, factor)

    def of_holes(self, row: Filter, factor: int) -> float:
        return row.norm * factor * self.doubt / (1 + row.modified)


def neighbours(factor: int, stride: int) -> tuple[int, int, float]:
    """The whole numbers of cells about a factor, and how far it lies between them, in log."""
    low, high = factor // stride, -(-factor // stride)
    return low, high, log(factor / stride / low) / log(high / low) if high > low else 0.0


def layouts_of(layout: Layout, thinning: Thinning) -> tuple[Layout, Layout]:
    """For the newest samples, and for the cells. `layout` is that of the longest tau of all."""
    stride, first_long = thinning.stride, thinning.first_long_factor
    short = frozenset(m for m in layout.factors if m < max(first_long, thinning.exact))
    long = (m for m in layout.factors if first_long <= m <= thinning.longest)
    coarse = frozenset(own for m in long for own in neighbours(m, stride)[:2])
    return (
        layout._replace(longest=thinning.exact, factors=short, fixed_block=_BLOCK),
        layout._replace(
            longest=thinning.longest // stride + 1, factors=coarse, fixed_block=CELLS_IN_AN_ERA
        ),
    )


class ThinnedAccumulator(Accumulator):
    """Beyond the newest samples, short taus have only each era's totals, and long taus the cells.

    It gives the sums of a long window in the form and the units that the samples would have given.
    """

    def __init__(
        self, layout: Layout, thinning: Thinning, first_slot: int, digests: Sequence[Digest] = ()
    ) -> None:
        newest, coarse = layouts_of(layout, thinning)
        super().__init__(newest, first_slot)
        self.thinning, stride = thinning, thinning.stride
        self._long = sorted(m for m in layout.factors if m >= thinning.first_long_factor)
        self._short = np.array(sorted(layout.factors - set(self._long)), dtype=np.int64)
        self.keys = tuple((own, m) for own in layout.families for m in self._short.tolist())
        self._unit = max(stride, _BLOCK)
        self.earliest = min([first_slot, *(digest.first for digest in digests)])
        self.coarse = Accumulator(coarse, self.earliest // stride)
        self._digests: dict[int, Digest] = {}
        self.unsaved: dict[int, Digest] | None = None
        """If it is a dict, each digest that changes is put into it."""
        self._digested_to = first_slot // self._unit * self._unit
        for digest in sorted(digests, key=lambda own: own.era):
            known = dict(zip(digest.keys, digest.totals, strict=True))
            totals = np.array([known.get(key, np.zeros(len(FIELDS))) for key in self.keys])
            self._keep(digest._replace(keys=self.keys, totals=totals.reshape(-1, len(FIELDS))))
            self._digested_to = max(self._digested_to, digest.end)

    def add(self, samples: Floats) -> None:
        most = self.thinning.exact // 8
        for start in range(0, len(samples), most):
            super().add(samples[start : start + most])
            self._digest()

    def add_gap(self, count: int) -> None:
        near = min(count, self._ring.capacity - 1)
        self.add(np.broadcast_to(np.nan, near))
        if count - near < self._ring.capacity:
            self.add(np.broadcast_to(np.nan, count - near))
        else:
            super().add_gap(count - near)
            self._digested_to = max(self._digested_to, self._final())

    def rewind(self, slot: int) -> None:
        if slot < self._digested_to <= self.next_slot:
            raise OptionError("slot", f"the slots before {self._digested_to} are thinned already")
        super().rewind(slot)

    def _final(self) -> int:
        return (self.next_slot - _FINAL_AFTER) // self._unit * self._unit

    def _digest(self) -> None:
        stride, era_slots, final = self.thinning.stride, self.thinning.era, self._final()
        while (start := self._digested_to) < final:
            era = start // era_slots
            stop = self._digested_to = min(final, (era + 1) * era_slots)
            earlier = start - cell.CELLS_OF_CONTEXT * stride
            strip = Strip(earlier, np.full(stop - earlier, np.nan))
            if len((held := self.strip(strip.first, stop)).values):
                strip = strip.overlaid(held)
            cells = cells_of(strip, stride, summed=self._ring.summed)
            totals = self._sums.totals(start, stop, len(self._short)).reshape(-1, len(FIELDS))
            last = next(reversed(self._digests.values()), None)
            if last is not None and last.era < era and last.cells.shape[1] < CELLS_IN_AN_ERA:
                self._keep(_extended(last, CELLS_IN_AN_ERA, empty_cells(0), 0.0))
            if last is None or last.era < era:
                first = max(era * era_slots, self.earliest)
                last = Digest(stride, era, first, empty_cells(0), self.keys, 0 * totals)
            self._keep(_extended(last, start // stride % CELLS_IN_AN_ERA, cells, totals))

    def _keep(self, digest: Digest) -> None:
        self._digests[digest.era] = digest
        if self.unsaved is not None:
            self.unsaved[digest.era] = digest
        oldest = (digest.end - self.thinning.longest) // self.thinning.era - 1
        while (era := next(iter(self._digests))) < oldest:
            del self._digests[era]
        if self.thinning.longest:
            coarse, first = self.coarse, digest.era * CELLS_IN_AN_ERA
            coarse.add_gap(max(first - coarse.next_slot, 0))
            breaks = first + np.flatnonzero(digest.cells[cell.BREAK])
            strip = Strip(first, digest.cells[cell.VALUE], tuple(breaks.tolist()))
            coarse.write(strip.part(coarse.next_slot, strip.end))

    def is_thinned(self, length: int) -> bool:
        return self._start(length) < self._start(self.thinning.exact)

    def _start(self, length: int) -> int:
        """The first sample of a window."""
        return max(self.next_slot - length - (not self._ring.summed), self.earliest)

    def coarse_length(self, length: int) -> int:
        cells = self.coarse.next_slot + self._start(length) // -self.thinning.stride
        return max(cells - (not self._ring.summed), 0)

    def _cells(self, start: int) -> Floats:
        """From the one that holds this slot on, but for the eras that have no sample."""
        first = start // self.thinning.stride
        digests = self._digests.values()
        parts = [own.cells[:, max(first - own.era * CELLS_IN_AN_ERA, 0) :] for own in digests]
        return np.concatenate([empty_cells(0), *parts], axis=1)

    def leftover(self, length: int) -> Leftover:
        return self._leftover_of(self._cells(self._start(length)))

    def _leftover_of(self, cells: Floats) -> Leftover:
        usable = max(count_present(cells[cell.VALUE]), 1)
        spread, doubt = (cells[[cell.SPREAD, cell.DOUBT]].sum(axis=1) / usable).tolist()
        return Leftover(spread, doubt / self.thinning.stride)

    def _samples(self, start: int, cells: Floats) -> int:
        stride, digested = self.thinning.stride, min(self._digested_to, self.next_slot)
        counted = cells[cell.COUNT].sum() + count_present(self.strip(digested, self.next_slot)[1])
        if start > self.earliest and start // self.thinning.era in self._digests and cells.size:
            counted -= cells[cell.COUNT, 0] * (start % stride) / stride
        return round(float(counted))

    def window(self, length: int) -> WindowSums:
        if not self.is_thinned(length):
            return self.newest(length)
        start, stride = self._start(length), self.thinning.stride
        cells, coarse = self._cells(start), self.coarse.window(self.coarse_length(length))
        leftover, terms = self._leftover_of(cells), self._short_terms(start)
        slots, most_edf = self.next_slot - start, {}
        for factor in self._long:
            for family, sums in coarse.terms.items():
                if found := self._long_terms(family, factor, sums, leftover):
                    terms[family][factor] = found
            if allan := terms.get(Family(ALLAN), {}).get(factor):
                # Phase noise leaves each cell half a degree, and the holes' share only scatter.
                doubt = leftover.of_holes(ALLAN, factor) / max(allan.mean_square, 1e-300)
                most = allan.layout.size / max(2 * stride, factor * doubt * (2 + doubt))
                most_edf[factor] = max(most, 1.0)
        centres, counts, *_ = occupancy = coarse.occupancy
        occupancy = occupancy._replace(
            centres=centres * stride, counts=counts * stride, block=occupancy.block * stride
        )
        intervals, trend = slots - (not self._ring.summed), self._in_slots(coarse.trend)
        samples = self._samples(start, cells)
        return WindowSums(intervals, slots, samples, terms, trend, occupancy, most_edf)

    def newest(self, length: int) -> WindowSums:
        """Of as much of a window as is kept at the full rate."""
        return super().window(min(length, self.thinning.exact))

    def _in_slots(self, trend: Trend) -> Trend:
        stride, (offset, drift, white) = self.thinning.stride, trend
        per_slot = 1.0 if self._ring.summed else 1 / stride
        return Trend(
            offset and offset * per_slot,
            drift and drift * per_slot / stride,
            (white[0] * per_slot**2 / stride, white[1] * per_slot**2 / stride**3),
        )

    def _totals(self, eras: Sequence[int]) -> Floats:
        """By era, family, factor and field."""
        nothing = np.zeros((len(self.keys), len(FIELDS)))
        totals = [self._digests[era].totals if era in self._digests else nothing for era in eras]
        return np.array(totals).reshape(len(eras), len(self._layout.families), -1, len(FIELDS))

    def _short_terms(self, start: int) -> dict[Family, dict[int, TermSums]]:
        kept = [own for own in self._digests.values() if own.first + own.end >= 2 * start]
        if not kept:
            return {family: {} for family in self._layout.families}
        totals = self._totals([own.era for own in kept])
        sizes = np.array([max(own.end - own.first, 1) for own in kept])
        crowding = (totals[..., COUNT] ** 2 / sizes[:, None, None]).sum(axis=0)
        return {
            family: by_factor(self._short, own.T, crowded, family.decimated)
            for family, own, crowded in zip(
                self._layout.families, totals.sum(axis=0), crowding, strict=True
            )
        }

    @property
    def _coarse_unit(self) -> int:
        """Of the cells' ring, in that of the samples'."""
        return self.thinning.stride if self._ring.summed else 1

    def _long_terms(
        self, family: Family, factor: int, coarse: dict[int, TermSums], leftover: Leftover
    ) -> TermSums | None:
        low, high, share = neighbours(factor, self.thinning.stride)
        if low not in coarse or high not in coarse:
            return None
        below, above, unit = coarse[low], coarse[high], self._coarse_unit
        square = below.mean_square ** (1 - share) * above.mean_square**share * unit**2
        square += leftover.added(family.filter, factor)
        if _MOST_DOUBT * square < leftover.of_holes(family.filter, factor):
            return None
        size = below.layout.size * (1 if family.decimated else self.thinning.stride)
        mean = (below.mean * (1 - share) + above.mean * share) * unit
        return TermSums(square, mean, below.layout._replace(size=size))

    def averaged_records(self, length: int, offset: float, scale: float) -> list[AveragedRecord]:
        newest = super().averaged_records(min(length, self.thinning.exact), offset, scale)
        if not self.is_thinned(length):
            return newest
        stride = self.thinning.stride
        offset *= stride / self._coarse_unit
        coarse = self.coarse.averaged_records(self.coarse_length(length), offset, scale)
        finer = [own for own in newest if own.stride < stride]
        return finer + [replace(own, stride=own.stride * stride) for own in coarse]

    def blocks(self, family: Family, length: int, ago: int = 0) -> BlockSums:
        if not self.is_thinned(length):
            return super().blocks(family, min(length, self.thinning.exact), ago)
        stride, cells_ago = self.thinning.stride, ago // self.thinning.stride
        coarse = self.coarse.blocks(family, self.coarse_length(length + ago) - cells_ago, cells_ago)
        end = (self.coarse.next_slot + self._ring.summed - cells_ago) // CELLS_IN_AN_ERA
        eras = range(end - coarse.counts.shape[1], end)
        if not eras:
            return coarse._replace(factors=coarse.factors * stride, block=self.thinning.era)
        short = self._totals(eras)[:, self._layout.families.index(family)].T
        cells = (self._digests[era].cells if era in self._digests else None for era in eras)
        leftovers = (self._leftover_of(empty_cells(0) if own is None else own) for own in cells)
        spreads = np.array([own._replace(doubt=0).added(family.filter, 1) for own in leftovers])
        squares = coarse.squares * self._coarse_unit**2 + coarse.counts * spreads
        many = 1 if family.decimated else stride
        return BlockSums(
            np.append(self._short, coarse.factors * stride),
            np.vstack((short[SQUARES], squares * many)),
            np.vstack((short[COUNT], coarse.counts * many)),
            self.thinning.era,
        )


def _extended(digest: Digest, place: int, cells: Floats, totals: Floats | float) -> Digest:
    """With more cells from this place in its era on."""
    parts = digest.cells, empty_cells(place - digest.cells.shape[1]), cells
    return digest._replace(cells=np.concatenate(parts, axis=1), totals=digest.totals + totals)
