"""Sums for windows of any length, in bounded memory."""

from collections.abc import Sequence
from dataclasses import replace
from math import comb, inf, log
from typing import NamedTuple

import numpy as np

from stabvard.errors import OptionError
from stabvard.running.accumulator import Accumulator, Layout, WindowSums
from stabvard.running.block_sums import BlockSums, Family, TermSums, by_factor
from stabvard.running.block_terms import COUNT, FIELDS, SQUARES
from stabvard.running.thinning import cells as cell
from stabvard.running.thinning.cells import cells_of, empty_cells, time_error_of
from stabvard.running.thinning.digest import CELLS_IN_AN_ERA, Digest, Thinning, TotalsKey
from stabvard.running.time_error import PhaseSums, joined
from stabvard.series.arrays import Floats, count_present
from stabvard.series.strip import FINAL_AFTER, Strip
from stabvard.stats.estimators import piecewise
from stabvard.stats.estimators.definitions import ALLAN, Filter
from stabvard.stats.estimators.least_squares import Trend
from stabvard.stats.noise.averaged_record import AveragedRecord
from stabvard.stats.uncertainty.edf_time import TermLayout

_BLOCK = 1024  # slots
_MOST_FROM_HOLES = 2  # times the variance that is left; with more, the holes dominate it
_ALIKE = 1.2  # between two variances, which is a tenth in deviation: a round number
_LOUD_ERA = 4  # times the median era's variance; steady noise varies by a few per cent
_SHORTEST_ALLAN = Family(ALLAN), 1


def are_alike(variance: float, other: float) -> bool:
    """Whether a part of a window that has one of these variances may stand for the whole."""
    return max(variance, other) <= _ALIKE * min(variance, other)


class Leftover(NamedTuple):
    """What a window's cells leave out of a long term's square, in the ring's unit."""

    spread: float
    hole_variance: float
    """What the missing frequency readings add to the phase in each slot."""

    def added(self, filter: Filter, factor: int) -> float:
        """What to add to the mean square of the cells' terms, to get that of the samples'."""
        weight = 0 if filter.modified else comb(2 * filter.order + 2, filter.order + 1)
        return weight * self.spread - self.of_holes(filter, factor)

    def of_holes(self, filter: Filter, factor: int) -> float:
        return filter.norm * factor * self.hole_variance / (1 + filter.modified)


def neighbours(factor: int, stride: int) -> tuple[int, int, float]:
    """The whole numbers of cells about a factor, and how far it lies between them, in log."""
    low, high = factor // stride, -(-factor // stride)
    return low, high, log(factor / stride / low) / log(high / low) if high > low else 0.0


def layouts_of(layout: Layout, thinning: Thinning) -> tuple[Layout, Layout]:
    """Split the layout of a whole window into those of its newest samples and of its cells."""
    stride, first_long = thinning.stride, thinning.first_long_factor
    short = frozenset(m for m in layout.factors if m < max(first_long, thinning.exact))
    long = (m for m in layout.factors if first_long <= m <= thinning.longest)
    coarse = frozenset(cells for m in long for cells in neighbours(m, stride)[:2])
    return (
        layout._replace(longest=thinning.exact, factors=short, fixed_block=_BLOCK),
        layout._replace(
            longest=thinning.longest // stride + 1, factors=coarse, fixed_block=CELLS_IN_AN_ERA
        ),
    )


def totals_keys(layout: Layout, thinning: Thinning) -> tuple[TotalsKey, ...]:
    """What a digest has totals of: each family at each short factor, and the piecewise ones."""
    short = sorted(m for m in layout.factors if m < thinning.first_long_factor)
    return *((family, m) for family in layout.families for m in short), *layout.piecewise


class ThinnedAccumulator(Accumulator):
    """Beyond the newest samples, short taus have only each era's totals, and long taus the cells.

    It gives the sums of a long window in the form and the units that the samples would have given.
    """

    def __init__(
        self,
        layout: Layout,
        thinning: Thinning,
        first_slot: int,
        digests: Sequence[Digest] = (),
        outlier_sigma: float = inf,
    ) -> None:
        newest, coarse = layouts_of(layout, thinning)
        super().__init__(newest, first_slot)
        self.thinning, self._outlier_sigma = thinning, outlier_sigma
        self._long = sorted(m for m in layout.factors if m >= thinning.first_long_factor)
        self._short = np.array(sorted(layout.factors - set(self._long)), dtype=np.int64)
        self._keys = totals_keys(layout, thinning)
        self._unit = max(thinning.stride, _BLOCK)
        """Slots that are digested together."""
        self.earliest = min([first_slot, *(digest.first for digest in digests)])
        self.coarse = Accumulator(coarse, self.earliest // thinning.stride)
        """The running sums of the cells."""
        self._digests: dict[int, Digest] = {}
        self._lacking: dict[int, set[TotalsKey]] = {}
        """By era, the totals that were not wanted when it was thinned."""
        self.unsaved: dict[int, Digest] | None = None
        """If it is a dict, each digest that changes is put into it."""
        self._digested_to = first_slot // self._unit * self._unit
        for digest in sorted(digests, key=lambda digest: digest.era):
            known = dict(zip(digest.keys, digest.totals, strict=True))
            totals = np.array([known.get(key, np.zeros(len(FIELDS))) for key in self._keys])
            if lacking := set(self._keys) - set(known):
                self._lacking[digest.era] = lacking
            self._keep(digest._replace(keys=self._keys, totals=totals.reshape(-1, len(FIELDS))))
            self._digested_to = max(self._digested_to, digest.end)

    # Samples in

    def add(self, samples: Floats) -> None:
        most = self.thinning.exact // 8  # so that the ring still holds what is to be digested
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
        """The slot before which the samples can no longer change."""
        return (self.next_slot - FINAL_AFTER) // self._unit * self._unit

    def _digest(self) -> None:
        """Add the samples that have become final to the digests of their eras."""
        stride, era_slots, final = self.thinning.stride, self.thinning.era, self._final()
        while (start := self._digested_to) < final:
            era = start // era_slots
            stop = self._digested_to = min(final, (era + 1) * era_slots)
            earlier = start - cell.CELLS_OF_CONTEXT * stride
            strip = Strip.of_strips([self.strip(earlier, stop)], earlier, stop)
            cells = cells_of(strip, stride, summed=self._ring.summed)
            totals = self._sums.totals(start, stop, len(self._short)).reshape(-1, len(FIELDS))
            totals = np.vstack((totals, self._piecewise_totals(start, stop)))
            last = next(reversed(self._digests.values()), None)
            if last is not None and last.era < era and last.cells.shape[1] < CELLS_IN_AN_ERA:
                self._keep(_extended(last, CELLS_IN_AN_ERA, empty_cells(0), 0.0))
            if last is None or last.era < era:
                first, no_cells = max(era * era_slots, self.earliest), empty_cells(0)
                last = Digest(stride, era, first, no_cells, self._keys, 0 * totals)
                last = last._replace(
                    outlier_sigma=self._outlier_sigma,
                    time_error=None if self._ring.summed else PhaseSums(),
                )
            if last.time_error is not None:
                both = np.array([last.time_error, self._time_error.between(start, stop)])
                last = last._replace(time_error=joined(both))
            self._keep(_extended(last, start // stride % CELLS_IN_AN_ERA, cells, totals))

    def _piecewise_totals(self, start: int, stop: int) -> Floats:
        """A row of FIELDS for each piecewise estimator, of the terms that end in these slots."""
        totals = np.zeros((len(self._layout.piecewise), len(FIELDS)))
        oldest = self._window_start(self.exact)
        for row, (name, factor) in zip(totals, self._layout.piecewise, strict=True):
            first = max(start - piecewise.span_of(name, factor) - piecewise.MARGIN, oldest)
            if first < stop:
                record = self._ring.record(first, stop + piecewise.MARGIN)
                ends = range(start - first, stop - first)
                row[[SQUARES, COUNT]] = piecewise.totals_of(record, name, factor, ends)
        return totals

    def _keep(self, digest: Digest) -> None:
        self._digests[digest.era] = digest
        if self.unsaved is not None:
            self.unsaved[digest.era] = self._as_stored(digest)
        oldest = (digest.end - self.thinning.longest) // self.thinning.era - 1
        while (era := next(iter(self._digests))) < oldest:
            del self._digests[era]
            self._lacking.pop(era, None)
        if self.thinning.longest:
            coarse, strip = self.coarse, digest.values()
            coarse.add_gap(max(strip.first - coarse.next_slot, 0))
            coarse.write(strip.part(coarse.next_slot, strip.end))

    def _as_stored(self, digest: Digest) -> Digest:
        """The digest without the totals that miss a part of its era."""
        if not (lacking := self._lacking.get(digest.era)):
            return digest
        rows = [row for row, key in enumerate(self._keys) if key not in lacking]
        return digest._replace(
            keys=tuple(self._keys[row] for row in rows), totals=digest.totals[rows]
        )

    # Windows

    def is_thinned(self, length: int) -> bool:
        return self._start(length) < self._start(self.thinning.exact)

    def _start(self, length: int) -> int:
        """The first sample of a window."""
        return max(self.next_slot - length - (not self._ring.summed), self.earliest)

    def coarse_length(self, length: int) -> int:
        """A window's length in intervals between cells."""
        cells = self.coarse.next_slot + self._start(length) // -self.thinning.stride
        return max(cells - (not self._ring.summed), 0)

    def _cells(self, start: int) -> Floats:
        """The cells from the one that holds this slot on, but for the eras that have no sample."""
        first = start // self.thinning.stride
        parts = [
            digest.cells[:, max(first - digest.era * CELLS_IN_AN_ERA, 0) :]
            for digest in self._digests.values()
        ]
        return np.concatenate([empty_cells(0), *parts], axis=1)

    def leftover(self, length: int) -> Leftover:
        return self._leftover_of(self._cells(self._start(length)))

    def _leftover_of(self, cells: Floats) -> Leftover:
        usable = max(count_present(cells[cell.VALUE]), 1)
        spread, of_holes = (cells[[cell.SPREAD, cell.HOLE_VARIANCE]].sum(axis=1) / usable).tolist()
        return Leftover(spread, of_holes / self.thinning.stride)

    def _samples(self, start: int, cells: Floats) -> int:
        """How many samples there are from this slot on."""
        stride, digested = self.thinning.stride, min(self._digested_to, self.next_slot)
        undigested = self.strip(digested, self.next_slot).values
        counted = cells[cell.COUNT].sum() + count_present(undigested)
        if start > self.earliest and start // self.thinning.era in self._digests and cells.size:
            counted -= cells[cell.COUNT, 0] * (start % stride) / stride
        return round(float(counted))

    def window(self, length: int) -> WindowSums:
        if not self.is_thinned(length):
            return self.newest(length)
        start, stride = self._start(length), self.thinning.stride
        cells, coarse = self._cells(start), self.coarse.window(self.coarse_length(length))
        digests = self._digests_from(start)
        leftover, terms = self._leftover_of(cells), self._short_terms(digests)
        for factor in self._long:
            for family, sums in coarse.terms.items():
                if long_terms := self._long_terms(family, factor, sums, leftover):
                    terms[family][factor] = long_terms
        centres, counts, *_ = occupancy = coarse.occupancy
        occupancy = occupancy._replace(
            centres=centres * stride, counts=counts * stride, block=occupancy.block * stride
        )
        slots = self.next_slot - start
        return WindowSums(
            slots - (not self._ring.summed),
            slots,
            self._samples(start, cells),
            terms,
            self._in_slots(coarse.trend),
            occupancy,
            self._most_edf(terms[Family(ALLAN)], leftover),
            self._piecewise_terms(digests),
            self._unrepresentative(digests),
            self._screened_otherwise(digests),
            sum(each.end - each.first for each in digests if each.time_error is None),
            sum(each.end - each.first for each in digests if each.is_widened),
        )

    def _digests_from(self, start: int) -> list[Digest]:
        """The digests that lie mostly from this slot on."""
        return [each for each in self._digests.values() if each.first + each.end >= 2 * start]

    def time_error(self, length: int) -> PhaseSums:
        if not self.is_thinned(length):
            return super().time_error(min(length, self.thinning.exact))
        digests = self._digests_from(self._start(length))
        rows = [digest.time_error or time_error_of(digest.cells) for digest in digests]
        newest = self._time_error.between(min(self._digested_to, self.next_slot), self.next_slot)
        return joined(np.array([*rows, newest]))

    def slots_before_lock(self, length: int) -> int:
        return 0 if self.is_thinned(length) else super().slots_before_lock(length)

    def newest(self, length: int) -> WindowSums:
        """The sums of as much of a window as is kept at the full rate."""
        return super().window(min(length, self.thinning.exact))

    def _most_edf(self, allan: dict[int, TermSums], leftover: Leftover) -> dict[int, float]:
        """For each long factor, the most degrees of freedom that the cells can give.

        Under phase noise that is one for every two cells. The variance that holes have added is
        taken off, but its scatter stays.
        """
        most_edf = {}
        for factor in (m for m in self._long if m in allan):
            from_holes = leftover.of_holes(ALLAN, factor) / max(allan[factor].mean_square, 1e-300)
            slots_per_degree = max(2 * self.thinning.stride, factor * from_holes * (2 + from_holes))
            most_edf[factor] = max(allan[factor].layout.size / slots_per_degree, 1.0)
        return most_edf

    def _in_slots(self, trend: Trend) -> Trend:
        """The cells' offset and drift, with a slot as the unit of time."""
        stride, (offset, drift, white) = self.thinning.stride, trend
        per_slot = 1.0 if self._ring.summed else 1 / stride
        return Trend(
            offset and offset * per_slot,
            drift and drift * per_slot / stride,
            (white[0] * per_slot**2 / stride, white[1] * per_slot**2 / stride**3),
        )

    def _totals(self, eras: Sequence[int]) -> Floats:
        """The totals of the running sums' short taus, by era, family, factor and field."""
        shape = len(self._layout.families), len(self._short), len(FIELDS)
        totals = np.zeros((len(eras), *shape))
        for of_the_era, era in zip(totals, eras, strict=True):
            if era in self._digests:
                of_the_era[:] = self._digests[era].totals[: shape[0] * shape[1]].reshape(shape)
        return totals

    def _short_terms(self, digests: list[Digest]) -> dict[Family, dict[int, TermSums]]:
        totals = self._totals([digest.era for digest in digests])
        sizes = np.array([max(digest.end - digest.first, 1) for digest in digests])
        crowding = (totals[..., COUNT] ** 2 / sizes[:, None, None]).sum(axis=0)
        return {
            family: by_factor(self._short, sums.T, crowded, family.decimated)
            for family, sums, crowded in zip(
                self._layout.families, totals.sum(axis=0), crowding, strict=True
            )
        }

    def _piecewise_terms(self, digests: list[Digest]) -> dict[tuple[str, int], TermSums]:
        if not (keys := self._layout.piecewise) or not digests:
            return {}
        totals = np.sum([digest.totals[-len(keys) :] for digest in digests], axis=0)
        return {
            key: TermSums(row[SQUARES] / row[COUNT], 0.0, TermLayout(int(row[COUNT])))
            for key, row in zip(keys, totals.tolist(), strict=True)
            if row[COUNT]
        }

    def _shortest_variance(self, digests: Sequence[Digest]) -> float:
        """The mean square of these eras' Allan terms at tau0."""
        row = self._keys.index(_SHORTEST_ALLAN)
        count = sum(digest.totals[row, COUNT] for digest in digests)
        return float(sum(digest.totals[row, SQUARES] for digest in digests) / max(count, 1))

    def _unrepresentative(self, digests: list[Digest]) -> frozenset[TotalsKey]:
        """The totals that some eras lack, where those eras would have changed them."""
        lacking = [self._lacking.get(digest.era, set()) for digest in digests]
        whole, keys = self._shortest_variance(digests), set()
        for key in set().union(*lacking):
            having = [
                each for each, lacks in zip(digests, lacking, strict=True) if key not in lacks
            ]
            if not are_alike(self._shortest_variance(having), whole):
                keys.add(key)
        return frozenset(keys)

    def _screened_otherwise(self, digests: list[Digest]) -> int:
        """How many slots were thinned under another limit for outliers.

        A digest of store format 2 does not say, and counts if it looks as if it kept an outlier.
        """
        others = [each for each in digests if each.outlier_sigma not in (None, self._outlier_sigma)]
        unknown = [digest for digest in digests if digest.outlier_sigma is None]
        if unknown and self._outlier_sigma < inf:
            usual = float(np.median([self._shortest_variance([digest]) for digest in digests]))
            others += (
                each for each in unknown if self._shortest_variance([each]) > _LOUD_ERA * usual
            )
        return sum(digest.end - digest.first for digest in others)

    @property
    def _coarse_unit(self) -> int:
        """The unit of the cells' ring, in that of the samples' ring."""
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
        if _MOST_FROM_HOLES * square < leftover.of_holes(family.filter, factor):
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
        finer = [record for record in newest if record.stride < stride]
        return finer + [replace(record, stride=record.stride * stride) for record in coarse]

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
        cells = (
            self._digests[era].cells if era in self._digests else empty_cells(0) for era in eras
        )
        leftovers = (self._leftover_of(of_an_era)._replace(hole_variance=0) for of_an_era in cells)
        spreads = np.array([leftover.added(family.filter, 1) for leftover in leftovers])
        squares = coarse.squares * self._coarse_unit**2 + coarse.counts * spreads
        terms_per_cell = 1 if family.decimated else stride
        return BlockSums(
            np.append(self._short, coarse.factors * stride),
            np.vstack((short[SQUARES], squares * terms_per_cell)),
            np.vstack((short[COUNT], coarse.counts * terms_per_cell)),
            self.thinning.era,
        )


def _extended(digest: Digest, place: int, cells: Floats, totals: Floats | float) -> Digest:
    """The digest with more cells from this place in its era on, and their totals."""
    parts = digest.cells, empty_cells(place - digest.cells.shape[1]), cells
    return digest._replace(cells=np.concatenate(parts, axis=1), totals=digest.totals + totals)
