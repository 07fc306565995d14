"""Running sums of the Allan, Hadamard and modified Allan terms, for every tau and window at once.

Each new slot ends one term for each tau. Their squares are added up in blocks of slots, and a
window's total is its whole blocks plus the two part blocks at its ends, which are redone from the
ring. Nothing is ever subtracted from a total, so a glitch leaves no trace once it has left.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stabvard.running.block_terms import (
    COUNT,
    FIELDS,
    INTERRUPTIONS,
    SQUARES,
    TOTAL,
    block_sums,
    decimated_sums,
    differences,
    every_mth,
    modified_terms,
)
from stabvard.running.recursion import Recursion
from stabvard.running.ring import Ring
from stabvard.series.arrays import Floats, Ints
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Filter
from stabvard.stats.uncertainty.edf_time import TermLayout

_CACHED_TERMS = 6144
"""Terms that are worked on at once, so that their scratch arrays stay in the CPU's cache."""
_TAUS_IN_A_TERM = np.array([[2], [3]])
"""How many taus an Allan term spans, and a Hadamard or modified one."""


class Family(NamedTuple):
    """A kind of term: its filter, and whether only every m-th one counts."""

    filter: Filter
    decimated: bool = False


class TermSums(NamedTuple):
    """Mean square and mean of one tau's terms in a window, in the ring's unit."""

    mean_square: float
    mean: float
    layout: TermLayout


class BlockSums(NamedTuple):
    """For each factor (rows) and whole block, its terms' sum of squares and their number."""

    factors: Ints
    squares: Floats
    counts: Floats
    block: int = 1
    """The number of slots in a block."""


class RunningSums:
    """For each family, averaging factor and block of slots, the sums of the terms that end in it.

    The sums of modified terms are kept m times too large, which saves a pass over them.
    """

    def __init__(
        self,
        ring: Ring,
        factors: Iterable[int],
        families: Iterable[Family],
        block: int,
        means: Iterable[Filter],
    ) -> None:
        self._ring = ring
        self._block = block
        self._means = set(means)
        """The filters whose terms' mean is wanted, beside their mean square."""
        self.factors = np.array(sorted(set(factors)), dtype=np.int64)
        self._families = list(dict.fromkeys(families))
        self._modified = Family(MODIFIED) in self._families
        self._spans = np.array(
            [
                [filter.span(factor) for factor in self.factors.tolist()]
                for filter, _ in self._families
            ],
            dtype=np.int64,
        ).reshape(len(self._families), len(self.factors))
        self._span_row = [int(family.filter != ALLAN) for family in self._families]
        """Each family's row of `_TAUS_IN_A_TERM`."""
        self._places = ring.capacity // block + 2
        rows = len(self.factors)
        self._sums = np.zeros((len(self._families), 2, rows, self._places))
        """The terms' squares and the terms themselves, added up."""
        self._counts = np.zeros(self._sums.shape, dtype=np.uint16)
        """How many terms each block has, and how often they resume after a hole."""
        self._block_ends = np.zeros((2, rows, self._places))
        """The recursion's state at the end of each block."""
        self._recursion = Recursion(ring, self.factors)
        self._next = ring.end // block

    @staticmethod
    def bytes_per_block(factors: int, families: int) -> int:
        sums, counts, block_ends = 2 * 8, 2 * 2, 2 * 8
        return factors * ((sums + counts) * families + block_ends)

    def fold(self) -> None:
        """Sum the blocks that the ring has completed since the last call."""
        block = self._block
        blocks = self._ring.end // block - self._next
        if blocks <= 0:
            return
        start, length = self._next * block, blocks * block
        places = (self._next + np.arange(blocks)) % self._places
        self._next += blocks
        # A tau with no term yet has nothing to sum, and its blocks will never be asked for.
        active = int(np.searchsorted(2 * self.factors, start + length - self._ring.first))
        factors, starts = self.factors[:active], np.full(active, start)
        sums = np.zeros((len(self._families), len(FIELDS), active, blocks))
        sums[:, COUNT] = block
        block_ends = np.empty((2, active, blocks))
        block_ends[1] = factors[:, None]
        picked: list[list[Floats]] = [[] for _ in self._families]
        together = max(_CACHED_TERMS // length, 1) if length <= self._ring.reach else 1
        # Where a factor divides the block, every m-th term can be summed with no copy.
        in_place = int(np.cumprod(block % factors == 0).sum()) if together == 1 else 0
        for first in range(0, active, together):
            rows = range(first, min(first + together, active))
            at = slice(rows.start, rows.stop)
            diffs = differences(self._ring, factors[at], starts[at], length)
            modified = diffs.third
            if self._modified:
                ends = self._recursion.advanced(rows, diffs, length, start + length, keep=True)
                modified, totals, counts = modified_terms(diffs, factors[at], *ends)
                block_ends[0, at] = totals[:, block - 1 :: block]
                if counts is not None:
                    block_ends[1, at] = counts[:, block - 1 :: block]
            for index, (filter, decimated) in enumerate(self._families):
                terms = (
                    modified if filter.modified else (diffs.second, diffs.third)[filter.order - 1]
                )
                by_block, out = terms.reshape(len(rows), blocks, -1), sums[index, :, at]
                if decimated and rows.stop > in_place:
                    picked[index] += every_mth(terms, factors[at], starts[at])
                    continue
                if decimated:
                    by_block = by_block[..., :: factors[first]]
                    out[COUNT] = by_block.shape[2]
                block_sums(by_block, out, holes=diffs.holes, total=filter in self._means)
        rest = slice(in_place, active)
        for index, family in enumerate(self._families):
            if family.decimated:
                sums[index, INTERRUPTIONS] = 0
            if picked[index]:
                sums[index, :, rest] = decimated_sums(
                    picked[index], factors[rest], starts[rest], block, blocks
                )
        self._sums[..., :active, places] = sums[:, :COUNT]
        self._counts[..., :active, places] = sums[:, COUNT:]
        self._block_ends[:, :active, places] = block_ends

    def restart_at(self, slot: int) -> None:
        """Sum again from `slot` on, because the ring has been rewritten."""
        if slot // self._block < self._next:
            self._next = slot // self._block
            self._recursion.reset()

    def forget(self) -> None:
        """Drop all sums, because the ring holds only a gap."""
        for blocks in (self._sums, self._counts, self._block_ends):
            blocks[:] = 0
        self._next = self._ring.end // self._block
        self._recursion.reset()

    def window(self, start: int) -> dict[Family, dict[int, TermSums]]:
        """Totals, by factor, of the terms that begin at slot `start` or later."""
        block, end = self._block, self._ring.end
        count = int(np.searchsorted(2 * self.factors, end - start))
        if not count:
            return {family: {} for family in self._families}
        factors = self.factors[:count]
        # The block in which each tau's first term ends. Hadamard terms start one slot after the
        # modified ones, so the two share theirs.
        oldest = np.minimum((start + _TAUS_IN_A_TERM * factors - 1) // block, self._next)
        totals, crowding = self._of_whole_blocks(oldest[self._span_row])
        parts, sizes = self._of_part_blocks(start, oldest)
        totals += parts.sum(axis=2)
        crowding += (parts[:, COUNT] ** 2 / np.maximum(sizes, 1)).sum(axis=1)
        result = {}
        for family, its_totals, its_crowding in zip(self._families, totals, crowding, strict=True):
            _per_term(its_totals, family, factors)
            result[family] = by_factor(factors, its_totals, its_crowding, family.decimated)
        return result

    def _of_whole_blocks(self, oldest: Ints) -> tuple[Floats, Floats]:
        """The totals of the stored blocks after `oldest`, and their `crowding` for `by_factor`.

        `oldest` is by family and factor, and the totals are by family, field and factor.
        """
        numbers = np.arange(oldest.min() + 1, self._next)
        stored = self._stored(oldest.shape[1], numbers)
        whole = (numbers > oldest[..., None]).astype(float)
        crowding = np.vecdot(stored[:, COUNT] ** 2, whole) / self._block
        return np.vecdot(stored, whole[:, None]), crowding

    def _of_part_blocks(self, start: int, oldest: Ints) -> tuple[Floats, Ints]:
        """The sums of the terms in a window's oldest block and in the open one, and their slots.

        The axes are family, field, block and factor; the numbers of slots have no field.
        """
        block, count = self._block, oldest.shape[1]
        factors = self.factors[:count]
        terms, holes = self._terms_of_part_blocks(factors, oldest)
        starts = np.full((len(self._families), 2, count), self._next * block)
        starts[:, 0] = oldest[self._span_row] * block
        stops = np.array([[self._next * block], [self._ring.end]])
        low, high = (
            np.minimum(np.maximum(edge - starts, 0), block).astype(np.int16)
            for edge in (start + self._spans[:, None, :count], stops)
        )
        slots = np.arange(block, dtype=np.int16)
        inside = (slots >= low[..., None]) & (slots < high[..., None])
        parts = np.zeros((len(self._families), len(FIELDS), 2, count))
        for index, (filter, decimated) in enumerate(self._families):
            if not decimated:
                total = filter in self._means
                block_sums(
                    terms[filter], parts[index], holes=holes, total=total, inside=inside[index]
                )
                continue
            rows = np.where(inside[index], terms[filter], np.nan).reshape(2 * count, block)
            twice, firsts = np.tile(factors, 2), starts[index].ravel()
            sums = decimated_sums(every_mth(rows, twice, firsts), twice, firsts, block, 1)
            parts[index] = sums.reshape(len(FIELDS), 2, count)
        return parts, high - low

    def _terms_of_part_blocks(
        self, factors: Ints, oldest: Ints
    ) -> tuple[dict[Filter, Floats], bool]:
        """Each filter's terms by block, factor and slot, and whether some may be missing.

        The blocks are the filter's oldest and the open one. All are differenced in one go, since
        NumPy's calls cost more than its arithmetic here.
        """
        block, count, end = self._block, len(factors), self._ring.end
        numbers = np.concatenate((oldest[1], np.full(count, self._next), oldest[0]))
        diffs = differences(self._ring, np.tile(factors, 3), numbers * block, block)
        terms = {
            ALLAN: diffs.second[count:].reshape(2, count, block)[::-1],
            HADAMARD: diffs.third[: 2 * count].reshape(2, count, block),
        }
        if self._modified:
            of_the_open, written = diffs.rows(count, 2 * count), end - self._next * block
            for steps in (of_the_open.steps, of_the_open.count_steps):
                if steps is not None:
                    steps[:, written:] = 0
            block_ends = self._block_ends[:, np.arange(count), oldest[1] % self._places]
            newest = self._recursion.advanced(range(count), of_the_open, written, end, keep=False)
            ends = np.concatenate((block_ends, newest), axis=1)
            modified = modified_terms(diffs.rows(0, 2 * count), np.tile(factors, 2), *ends)[0]
            terms[MODIFIED] = modified.reshape(2, count, block)
        return terms, diffs.holes

    def blocks(self, family: Family, start: int, stop: int) -> BlockSums:
        """One family's sums in each block whose terms all lie from `start` to before `stop`."""
        index, block = self._families.index(family), self._block
        rows = slice(int(np.searchsorted(self._spans[index], stop - start - block)))
        numbers = np.arange(start // block, min(stop // block, self._next))
        inside = numbers * block >= start + self._spans[index, rows, None]
        squares = self._sums[index, 0, rows].take(numbers, 1, mode="wrap") * inside
        counts = self._counts[index, 0, rows].take(numbers, 1, mode="wrap") * inside
        if family.filter.modified:
            squares /= self.factors[rows, None].astype(float) ** 2
        return BlockSums(self.factors[rows], squares, counts.astype(float), block)

    def totals(self, start: int, stop: int, rows: int) -> Floats:
        """Sums of the terms that end in the whole blocks from slot `start` to `stop`.

        The axes are family, factor and field, for the first `rows` factors.
        """
        numbers = np.arange(start // self._block, stop // self._block)
        inside = numbers * self._block >= self._ring.first + self._spans[:, :rows, None]
        totals = np.vecdot(self._stored(rows, numbers), inside[:, None])
        for family_totals, family in zip(totals, self._families, strict=True):
            _per_term(family_totals, family, self.factors[:rows])
        return np.asarray(totals.swapaxes(1, 2))

    def _stored(self, rows: int, numbers: Ints) -> Floats:
        """The stored sums of the blocks `numbers`, by family, field, factor and block."""
        tables = self._sums, self._counts
        return np.concatenate(
            [table[:, :, :rows].take(numbers, 3, mode="wrap") for table in tables], 1
        )


def _per_term(totals: Floats, family: Family, factors: Ints) -> None:
    """Undo, in place, the factor of m by which modified terms are kept too large."""
    if family.filter.modified:
        totals[SQUARES] /= factors.astype(float) ** 2
        totals[TOTAL] /= factors


def by_factor(
    factors: Ints, totals: Floats, crowding: Floats, decimated: bool
) -> dict[int, TermSums]:
    """The TermSums of each factor that has terms, from `totals` by field and factor.

    `crowding` is the sum over the blocks of count^2 / slots, which gives the terms' density.
    """
    result = {}
    for factor, (squares, total, count, interruptions), crowd in zip(
        factors.tolist(), totals.T.tolist(), crowding.tolist(), strict=True
    ):
        if count:
            density = 1.0 if decimated else min(crowd / count, 1.0)
            layout = TermLayout(int(count), density, int(interruptions))
            result[factor] = TermSums(squares / count, total / count, layout)
    return result
