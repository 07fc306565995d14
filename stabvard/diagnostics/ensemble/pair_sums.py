"""Running sums of the terms of every pair among several channels and their reference."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from stabvard.running.block_sums import Family
from stabvard.series.arrays import Bools, Floats
from stabvard.stats.estimators.time_domain import moving_mean, repeated_differences

_BLOCKS_IN_A_WINDOW, _BLOCKS_IN_A_TAU = 64, 8
_SHORTEST_BLOCK = 256  # slots
_FEWEST_BLOCKS = 4  # whole ones, from which a long tau does without the terms beside them


class Aligned(NamedTuple):
    """A row for each channel over the same slots, and a last row of zeros for the reference."""

    first: int
    values: Floats
    breaks: Bools


class Samples(Protocol):
    def aligned(self, start: int, stop: int) -> Aligned: ...

    def version(self, stop: int) -> Hashable:
        """It changes whenever the samples before this slot may have."""


class Phases:
    """Aligned samples as phase, from which the terms of any tau follow."""

    def __init__(self, aligned: Aligned, *, summed: bool) -> None:
        self._first, self._phase, breaks = aligned
        if summed:
            missing = np.isnan(self._phase)
            rows = np.arange(len(missing))
            reference = self._phase[rows, missing.argmin(axis=1), None]
            steps = np.where(missing, 0, self._phase - reference)
            self._phase, breaks = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))), missing
            self._first, breaks = self._first - 1, np.pad(breaks, ((0, 0), (1, 0)))
        self._origins = breaks.cumsum(axis=1, dtype=np.int32) if breaks.any() else None

    def terms(self, family: Family, factor: int, start: int | None = None) -> Floats:
        """Those that end at slot `start` or later; NaN where one does not exist."""
        row, span = family.filter, family.filter.span(factor)
        oldest = 0 if start is None else max(start - span - self._first, 0)
        terms = repeated_differences(self._phase[:, oldest:], factor, row.order)
        origins = None if self._origins is None else self._origins[:, oldest:]
        if origins is not None:
            reach = (row.order + 1) * factor
            terms = np.where(origins[:, reach:] == origins[:, :-reach], terms, np.nan)
        if row.modified:
            terms = moving_mean(terms, factor)
            if origins is not None:
                terms[origins[:, span:] != origins[:, :-span]] = np.nan
        if family.decimated:
            return terms[:, -(self._first + oldest + span) % factor :: factor]
        return terms


class PairSums(NamedTuple):
    """For each two rows, the sum of the squared differences of their terms, and how many."""

    squares: Floats
    counts: Floats | int


def pair_sums(terms: Floats) -> PairSums:
    absent = np.isnan(terms)
    if not absent.any():
        products = terms @ terms.T
        own = products.diagonal()
        return PairSums(np.maximum(own + own[:, None] - 2 * products, 0), terms.shape[1])
    present, terms = 1.0 - absent, np.where(absent, 0, terms)
    own = terms**2 @ present.T
    return PairSums(np.maximum(own + own.T - 2 * terms @ terms.T, 0), present @ present.T)


def _total(parts: Sequence[PairSums]) -> PairSums:
    return PairSums(np.sum([part.squares for part in parts], 0), sum(part.counts for part in parts))


class RunningPairs:
    """One window's sums. Each block of terms is summed once, when a report first needs it."""

    def __init__(self, samples: Samples, length: int, *, summed: bool) -> None:
        self._samples, self._summed = samples, summed
        self._block = max(1 << (length // _BLOCKS_IN_A_WINDOW).bit_length(), _SHORTEST_BLOCK)
        self._kept: dict[tuple[Family, int, range], tuple[Hashable, PairSums]] = {}

    def _pieces(self, family: Family, factor: int, slots: range) -> list[range]:
        """The slots at which the window's terms end, cut at the blocks' edges."""
        block = max(self._block, 1 << (factor // _BLOCKS_IN_A_TAU).bit_length())
        start = slots.start + family.filter.span(factor) - self._summed
        edges = range(-(-start // block) * block, slots.stop + 1, block)
        if factor < self._block or len(edges) <= _FEWEST_BLOCKS:
            return [range(a, b) for a, b in pairwise([start, *edges, slots.stop]) if a < b]
        return [range(*pair) for pair in pairwise(edges)]

    def window(
        self, slots: range, wanted: Sequence[tuple[Family, int]]
    ) -> dict[tuple[Family, int], PairSums]:
        pieces = {key: self._pieces(*key, slots) for key in wanted}
        stops = {piece.stop for own in pieces.values() for piece in own}
        versions, kept = {stop: self._samples.version(stop) for stop in stops}, {}
        missing: dict[int, list[tuple[Family, int, range]]] = {}
        for key in ((*own, piece) for own in wanted for piece in pieces[own]):
            if (old := self._kept.get(key)) and old[0] == versions[key[2].stop]:
                kept[key] = old
            else:
                missing.setdefault(key[2].stop, []).append(key)
        for stop, keys in missing.items():
            start = min(piece.start - family.filter.span(m) for family, m, piece in keys)
            phases = Phases(self._samples.aligned(start + self._summed, stop), summed=self._summed)
            for family, factor, piece in keys:
                sums = pair_sums(phases.terms(family, factor, piece.start))
                kept[family, factor, piece] = versions[stop], sums
        self._kept = kept
        return {
            key: _total([kept[*key, own][1] for own in pieces[key]])
            for key in wanted
            if pieces[key]
        }
