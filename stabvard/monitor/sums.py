"""Running sums of the Allan, Hadamard and modified Allan terms, for every tau and window at once.

Each new slot ends one term for each tau. Their squares are added up in blocks of slots, and a
window's total is its whole blocks plus the two part blocks at its ends, which are redone from the
ring. Nothing is ever subtracted from a total, so a glitch leaves no trace once it has left.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stabvard.monitor.ring import Ring
from stabvard.stats.arrays import Bools, Floats, Ints
from stabvard.stats.edf_time import TermLayout
from stabvard.stats.estimators import ALLAN, HADAMARD, MODIFIED, MODIFIED_MIN_SHARE, Filter

_SQUARES, _TOTAL, _COUNT, _INTERRUPTIONS = _FIELDS = range(4)
_LAGS = np.arange(4)[:, None]
# The recursion restarts from the ring before its rounding can reach 1e-12 of the newest term.
_ROUNDING_BUDGET = 1e8
_CACHED_TERMS = 16384


class Family(NamedTuple):
    filter: Filter
    decimated: bool = False


class TermSums(NamedTuple):
    """Mean square and mean of one tau's terms in a window, in the ring's unit."""

    mean_square: float
    mean: float
    layout: TermLayout


class _Differences(NamedTuple):
    """For rows of consecutive last slots; NaN where a term does not exist."""

    second: Floats
    second_before: Floats
    """The second differences that ended one tau earlier."""
    spans_break: Bools | None
    """For the modified terms."""
    holes: bool


class _Recursion(NamedTuple):
    """The state of the MAVAR recursion after some slot, for each tau."""

    total: Floats
    """A, the sum of the last m second differences that exist."""
    present: Floats
    rounding: Floats
    """Sum of the squares of all that has been added since A was computed afresh."""


class RunningSums:
    def __init__(
        self, ring: Ring, factors: Iterable[int], families: Iterable[Family], block: int
    ) -> None:
        self._ring = ring
        self._block = block
        self.factors = np.array(sorted(set(factors)), dtype=np.int64)
        self._families = list(dict.fromkeys(families))
        self._modified = Family(MODIFIED) in self._families
        self._spans = np.array(
            [[row.span(factor) for factor in self.factors.tolist()] for row, _ in self._families],
            dtype=np.int64,
        ).reshape(len(self._families), len(self.factors))
        self._places = ring.capacity // block + 2
        rows = len(self.factors)
        self._sums = np.zeros((len(self._families), len(_FIELDS), rows, self._places))
        self._anchors = np.zeros((2, rows, self._places))
        self._state = _Recursion(np.zeros(rows), np.zeros(rows), np.full(rows, np.inf))
        self._next = ring.end // block

    @staticmethod
    def bytes_per_block(factors: int, families: int) -> int:
        return 8 * factors * (len(_FIELDS) * families + 2)

    def fold(self) -> None:
        """Sum the blocks that the ring has completed since the last call."""
        blocks = self._ring.end // self._block - self._next
        if blocks <= 0:
            return
        start, length = self._next * self._block, blocks * self._block
        places = (self._next + np.arange(blocks)) % self._places
        self._next += blocks
        # A tau with no term yet has nothing to sum, and its blocks will never be asked for.
        active = int(np.searchsorted(2 * self.factors, start + length - self._ring.first))
        together = max(_CACHED_TERMS // length, 1)
        for first in range(0, active, together):
            rows = np.arange(first, min(first + together, active))
            differences = self._differences(rows, np.full(len(rows), start), length)
            ends = None
            if self._modified:
                state = self._advanced(rows, differences, start + length)
                for kept, new in zip(self._state, state, strict=True):
                    kept[rows] = new
                ends = np.array(state[:2])
            terms, anchors = self._terms(rows, differences, ends)
            at = np.s_[..., first : first + len(rows), places]
            if anchors is not None:
                self._anchors[at] = anchors[..., self._block - 1 :: self._block]
            for index, family in enumerate(self._families):
                values = terms[family.filter]
                if family.decimated:
                    sums = self._decimated(values, rows, np.full(len(rows), start))
                else:
                    sums = _block_sums(values.reshape(len(rows), blocks, -1), differences.holes)
                self._sums[index][at] = sums

    def restart_at(self, slot: int) -> None:
        """Sum again from here on, because the ring has been rewritten."""
        if slot // self._block < self._next:
            self._next = slot // self._block
            self._state.rounding[:] = np.inf

    def forget(self) -> None:
        """The ring holds only a gap."""
        self._sums[:] = 0
        self._anchors[:] = 0
        self._next = self._ring.end // self._block
        self._state.rounding[:] = np.inf

    def window(self, start: int) -> dict[Family, dict[int, TermSums]]:
        """Totals, by factor, of the terms that begin at slot `start` or later."""
        block, end = self._block, self._ring.end
        rows = np.flatnonzero(start + 2 * self.factors < end)
        tail = self._next * block
        firsts = start + self._spans[:, rows]
        # Hadamard terms start one slot after the modified ones, so the two share their part block.
        widths = sorted({2 if family.filter == ALLAN else 3 for family in self._families})
        heads = {
            width: np.minimum((start + width * self.factors[rows] - 1) // block, self._next)
            for width in widths
        }
        starts = np.concatenate([np.full(len(rows), self._next), *heads.values()]) * block
        stacked = np.tile(rows, 1 + len(heads))
        terms = self._part_blocks(stacked, starts)
        slots = starts[:, None] + np.arange(block)
        age = (self._next - 1 - np.arange(self._places)) % self._places
        result = {}
        for index, family in enumerate(self._families):
            width = 2 if family.filter == ALLAN else 3
            chosen = np.concatenate((rows, rows + len(rows) * (1 + widths.index(width))))
            stops = np.repeat([end, tail], len(rows))[:, None]
            inside = (slots[chosen] >= np.tile(firsts[index], 2)[:, None]) & (slots[chosen] < stops)
            values = np.where(inside, terms[family.filter][chosen], np.nan)
            if family.decimated:
                parts = self._decimated(values, stacked[chosen], starts[chosen])
            else:
                parts = _block_sums(values[:, None], holes=True, inside=inside[:, None])
            parts = parts.reshape(len(_FIELDS), 2, len(rows))
            whole = (age < (self._next - 1 - heads[width])[:, None]).astype(float)
            stored = self._sums[index, :, : len(rows)]
            totals = np.einsum("frb,rb->fr", stored, whole) + parts.sum(axis=1)
            crowding = np.einsum("rb,rb,rb->r", stored[_COUNT], stored[_COUNT], whole) / block
            room = np.maximum(inside.sum(axis=1), 1).reshape(2, len(rows))
            crowding += (parts[_COUNT] ** 2 / room).sum(axis=0)
            result[family] = _by_factor(self.factors[rows], totals, crowding, family.decimated)
        return result

    def _part_blocks(self, rows: Ints, starts: Ints) -> dict[Filter, Floats]:
        """Terms of the open block, for the first set of rows, and of stored blocks for the rest."""
        differences = self._differences(rows, starts, self._block)
        if not self._modified or not len(rows):
            return self._terms(rows, differences, np.zeros((2, len(rows))))[0]
        tail = self._next * self._block
        is_open = starts == tail
        unwritten = np.s_[is_open, self._ring.end - tail :]
        differences.second[unwritten] = differences.second_before[unwritten] = 0
        count = int(rows[-1]) + 1
        newest = _Differences(
            differences.second[:count, : self._ring.end - tail],
            differences.second_before[:count, : self._ring.end - tail],
            None,
            differences.holes,
        )
        state = np.array(self._advanced(rows[:count], newest, self._ring.end)[:2])
        stored = self._anchors[:, rows, starts // self._block % self._places]
        return self._terms(rows, differences, np.where(is_open, state[:, rows], stored))[0]

    def _differences(self, rows: Ints, starts: Ints, length: int) -> _Differences:
        ring, factors = self._ring, self.factors[rows]
        lagged = starts - _LAGS * factors
        phase = ring.rows(lagged, length)
        steps = phase[:, :-1] - phase[:, 1:]
        seconds = steps[:, :-1] - steps[:, 1:]
        second = seconds[0] + seconds[1] if ring.summed else seconds[0]
        oldest = int(lagged.min(initial=ring.end))
        spans_break = None
        if ring.broken_since(oldest):
            segments = ring.segment_rows(lagged, length)
            second[segments[:2] != segments[2:]] = np.nan
            spans_break = segments[0] != ring.segment_rows(lagged[3] + 1, length)
        holes = ring.last_hole is not None and ring.last_hole >= oldest
        return _Differences(second[0], second[1], spans_break, holes)

    def _advanced(self, rows: Ints, differences: _Differences, end: int) -> _Recursion:
        """The recursion A(k+1) = A(k) + d(k+m) - d(k), carried on to the slot before `end`."""
        total, count, rounding = (values[rows] for values in self._state)
        steps, count_steps = _increments(differences)
        total += steps.sum(axis=1)
        if count_steps is not None:
            count += count_steps.sum(axis=1)
        rounding += np.einsum("ij,ij->i", steps, steps) + total**2
        newest = np.nansum(differences.second[:, -1:] ** 2, axis=1)
        factors = self.factors[rows]
        started = 3 * factors <= min(end - self._ring.first, self._ring.capacity)
        rounding[~started] = np.inf
        for index in np.flatnonzero(started & (rounding > _ROUNDING_BUDGET * (total**2 + newest))):
            total[index], count[index] = self._fresh_sum(int(factors[index]), end)
            rounding[index] = 0
        return _Recursion(total, count, rounding)

    def _fresh_sum(self, factor: int, end: int) -> tuple[float, int]:
        record = self._ring.record(end - 3 * factor, end)
        thirds = record.parts.reshape(-1, 3, factor)
        second = np.diff(thirds, 2, axis=1).sum(axis=(0, 1))
        if record.segments is not None:
            second[record.segments[:factor] != record.segments[-factor:]] = np.nan
        present = second[~np.isnan(second)]
        return float(present.sum()), len(present)

    def _terms(
        self, rows: Ints, differences: _Differences, ends: Floats | None
    ) -> tuple[dict[Filter, Floats], Floats | None]:
        """Each filter's terms, and the recursion's (A, count) at every slot.

        The recursion runs backwards from `ends`, its state at the last slot. Rounding then only
        moves towards older terms, which leave the window before its cause does.
        """
        third = differences.second - differences.second_before
        terms = {ALLAN: differences.second, HADAMARD: third}
        if ends is None:
            return terms, None
        steps, count_steps = _increments(differences) if differences.holes else (third, None)
        states = np.empty((2, *steps.shape))
        _run_backwards(ends[0], steps, states[0])
        factors = self.factors[rows, None]
        if count_steps is None:
            states[1] = factors
            terms[MODIFIED] = states[0] * (1 / factors)
        else:
            _run_backwards(ends[1], count_steps, states[1])
            kept = states[1] >= MODIFIED_MIN_SHARE * factors - 1e-6
            if differences.spans_break is not None:
                kept &= ~differences.spans_break
            terms[MODIFIED] = states[0] / np.where(kept, states[1], np.nan)
        return terms, states

    def _decimated(self, terms: Floats, rows: Ints, starts: Ints) -> Floats:
        """Block sums of the terms that end, and so begin, at a multiple of their factor."""
        factors = self.factors[rows]
        length = terms.shape[1]
        offsets = -starts % factors
        counts = (length - offsets + factors - 1) // factors
        row = np.repeat(np.arange(len(rows)), counts)
        rank = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
        column = offsets[row] + rank * factors[row]
        values = terms[row, column]
        present = ~np.isnan(values)
        values = values[present]
        blocks = length // self._block
        place = (row * blocks + column // self._block)[present]
        weights = (values * values, values, np.ones(len(values)), np.zeros(len(values)))
        sums = [np.bincount(place, weight, len(rows) * blocks) for weight in weights]
        return np.reshape(sums, (len(_FIELDS), len(rows), blocks))


def _increments(differences: _Differences) -> tuple[Floats, Floats | None]:
    """What each slot adds to A, and to its count when some differences may be missing."""
    entering, leaving = differences.second, differences.second_before
    if not differences.holes:
        return entering - leaving, None
    absent_in, absent_out = np.isnan(entering), np.isnan(leaving)
    steps = np.where(absent_in, 0, entering) - np.where(absent_out, 0, leaving)
    return steps, np.subtract(absent_out, absent_in, dtype=float)


def _run_backwards(last: Floats, steps: Floats, out: Floats) -> None:
    out[:, -1] = last
    np.negative(steps[:, 1:], out=out[:, :-1])
    np.cumsum(out[:, ::-1], axis=1, out=out[:, ::-1])


def _block_sums(terms: Floats, holes: bool, inside: Bools | None = None) -> Floats:
    """The fields, for terms arranged as (tau, block, slot)."""
    sums = np.zeros((len(_FIELDS), *terms.shape[:2]))
    sums[_COUNT] = terms.shape[2]
    if holes:
        absent = np.isnan(terms)
        terms = np.where(absent, 0, terms)
        sums[_COUNT] -= np.count_nonzero(absent, axis=2)
        lost = absent if inside is None else absent & inside
        sums[_INTERRUPTIONS] = np.count_nonzero(lost[..., :-1] > absent[..., 1:], axis=2)
    sums[_SQUARES] = np.einsum("rbs,rbs->rb", terms, terms)
    sums[_TOTAL] = np.einsum("rbs->rb", terms)
    return sums


def _by_factor(
    factors: Sequence[int] | Ints, totals: Floats, crowding: Floats, decimated: bool
) -> dict[int, TermSums]:
    result = {}
    for factor, (squares, total, count, interruptions), crowd in zip(
        factors, totals.T.tolist(), crowding.tolist(), strict=True
    ):
        if count:
            density = 1.0 if decimated else min(crowd / count, 1.0)
            layout = TermLayout(int(count), density, int(interruptions))
            result[int(factor)] = TermSums(squares / count, total / count, layout)
    return result
