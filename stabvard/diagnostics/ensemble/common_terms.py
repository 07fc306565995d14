"""Sums over the terms that an ensemble's channels have in common.

A clock's variance is a small difference between the variances of pairs. The other clocks cancel in
it only if every pair is taken over the very same terms. So the terms are summed in pieces, and
each piece for the channels that were there.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stabvard.running.block_sums import Family
from stabvard.series.alignment import Aligned
from stabvard.series.arrays import Bools, Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind
from stabvard.stats.estimators.terms import terms_of

LIKE_TERMS = 0.9
"""A channel with less than this share of the others' terms does not help to resolve them, since it
would cost them as many. Ordinary losses stay above it."""

_BLOCKS_IN_A_WINDOW, _BLOCKS_IN_A_TAU = 64, 8  # round numbers: more cost memory, and fewer time
_SHORTEST_BLOCK = 256  # slots
_FEWEST_BLOCKS = 4  # whole ones, from which a long tau may do without the terms beside them


class Company(NamedTuple):
    """The channels whose common terms were summed."""

    witnesses: tuple[bool, ...]
    """For each channel, whether it helps to resolve the others."""
    guest: int | None = None
    """One more, which has too few terms for that. The sums then serve only to resolve it."""


class Products(NamedTuple):
    """How many common terms there are, their sum for each channel, and of each two channels'."""

    terms: int
    totals: Floats
    products: Floats

    @classmethod
    def of(cls, terms: Floats) -> "Products":
        return cls(terms.shape[1], terms.sum(axis=1), terms @ terms.T)

    def mean_products(self, shifts: Floats | None = None) -> Floats:
        """The mean product of each two channels' terms, after taking `shifts` off them."""
        products = self.products / self.terms
        if shifts is None:
            return products
        mixed = np.outer(shifts, self.totals / self.terms)
        return np.asarray(products - mixed - mixed.T + np.outer(shifts, shifts))


CommonSums = dict[Company, Products]


def witnesses_among(present: Bools) -> Bools:
    """Which channels have about as many terms as the second best, for it takes two."""
    counts = present.sum(axis=1)
    return np.asarray(counts >= max(LIKE_TERMS * np.sort(counts)[-2], 1))


def common_sums(terms: Floats, *, needs_all: bool) -> CommonSums:
    """Sum terms that have a row for each channel, and NaN where one does not exist."""
    absent = np.isnan(terms)
    if not absent.any():
        return {Company((True,) * len(terms)): Products.of(terms)} if terms.size else {}
    present, terms, sums = ~absent, np.where(absent, 0, terms), {}
    witnesses = np.ones(len(terms), dtype=bool) if needs_all else witnesses_among(present)
    common = present[witnesses].all(axis=0)
    if np.count_nonzero(witnesses) < 2:
        return {}
    for guest in (None, *np.flatnonzero(~witnesses).tolist()):
        if (shared := common if guest is None else common & present[guest]).any():
            sums[Company(tuple(witnesses.tolist()), guest)] = Products.of(terms[:, shared])
    return sums


def _added(pieces: Iterable[CommonSums]) -> CommonSums:
    by_company: dict[Company, list[Products]] = {}
    for piece in pieces:
        for company, products in piece.items():
            by_company.setdefault(company, []).append(products)
    return {
        company: Products(sum(counts), np.sum(totals, axis=0), np.sum(products, axis=0))
        for company, parts in by_company.items()
        for counts, totals, products in [zip(*parts, strict=True)]
    }


class _Piece(NamedTuple):
    """The terms of one family and factor that end at a run of phase slots."""

    family: Family
    factor: int
    ends: range

    @property
    def start(self) -> int:
        return self.ends.start - self.family.filter.span(self.factor)


class RunningCommonSums:
    """One window's sums. Each block of terms is summed once, when a report first needs it."""

    def __init__(self, length: int, kind: Kind, *, needs_all: bool, whole_blocks: bool) -> None:
        """With `whole_blocks`, a long tau leaves out the part blocks at the window's two ends.

        Those have to be summed again for each report, from most of the window's samples.
        """
        self._kind, self._needs_all, self._whole_blocks = kind, needs_all, whole_blocks
        self._block = max(1 << (length // _BLOCKS_IN_A_WINDOW).bit_length(), _SHORTEST_BLOCK)
        self._kept: dict[_Piece, CommonSums] = {}

    def forget_from(self, slot: int) -> None:
        """The samples from this slot on have changed."""
        self._kept = {piece: sums for piece, sums in self._kept.items() if piece.ends.stop <= slot}

    def _pieces(self, family: Family, factor: int, slots: range) -> Iterator[_Piece]:
        block = max(self._block, 1 << (factor // _BLOCKS_IN_A_TAU).bit_length())
        # Frequency samples have one more phase slot than there are samples.
        start, stop = slots.start + family.filter.span(factor), slots.stop + (self._kind != "phase")
        edges = list(range(-(-start // block) * block, stop + 1, block))
        if not (self._whole_blocks and factor >= self._block and len(edges) > _FEWEST_BLOCKS):
            edges = [start, *edges, stop]
        return (_Piece(family, factor, range(a, b)) for a, b in pairwise(edges) if a < b)

    def window(
        self,
        samples: Callable[[range], Aligned],
        slots: range,
        wanted: Sequence[tuple[Family, int]],
    ) -> dict[tuple[Family, int], CommonSums]:
        """For each family and factor, the sums of the terms that lie in these slots."""
        pieces = {key: list(self._pieces(*key, slots)) for key in wanted}
        kept, missing = {}, dict[int, list[_Piece]]()
        for piece in (piece for of_a_tau in pieces.values() for piece in of_a_tau):
            if piece in self._kept:
                kept[piece] = self._kept[piece]
            else:
                missing.setdefault(piece.ends.stop, []).append(piece)
        for stop, ending_here in missing.items():
            start = min(piece.start for piece in ending_here)
            aligned = samples(range(start, stop - (self._kind != "phase")))
            record = PhaseRecord.of_samples(*aligned, self._kind)
            for piece in ending_here:
                kept[piece] = self._summed(record.part(piece.start - start, len(record)), piece)
        self._kept = kept
        return {key: _added(kept[piece] for piece in pieces[key]) for key in wanted}

    def _summed(self, record: PhaseRecord, piece: _Piece) -> CommonSums:
        terms = terms_of(record, piece.family.filter, piece.factor)
        if piece.family.decimated:
            terms = terms[:, -piece.start % piece.factor :: piece.factor]
        return common_sums(terms, needs_all=self._needs_all)
