"""The Allan, Hadamard and modified Allan terms that end at a run of slots, and their sums."""

from math import gcd
from typing import Any, NamedTuple

import numpy as np

from stabvard.running.ring import Ring
from stabvard.series.arrays import Bools, Floats, Ints
from stabvard.stats.estimators.terms import has_enough_differences

SQUARES, TOTAL, COUNT, INTERRUPTIONS = FIELDS = range(4)
"""A block's sums: of its squared terms, its terms, their number, and the holes that end in it."""
_LAGS = np.arange(4)[:, None]
_ONES = np.ones(1024)
GROUP = 16  # slots, which divide every block
_GROUPS_IN_A_PRODUCT = 256  # for a larger product BLAS would wake a thread pool that then spins
_LESS_THE_LATER = np.vstack([np.ones(GROUP), -np.tri(GROUP, k=-1)[1:]])


class Differences(NamedTuple):
    """The phase differences that end at a run of slots: a row for each tau, NaN where absent."""

    second: Floats
    third: Floats
    steps: Floats
    """What each slot adds to A, the sum of the last m second differences that exist."""
    count_steps: Floats | None = None
    """What each slot adds to the number of differences in A. None if none is missing."""
    spans_break: Bools | None = None
    """Whether each modified term spans a break."""

    @property
    def holes(self) -> bool:
        return self.count_steps is not None

    def rows(self, start: int, stop: int) -> "Differences":
        """Views of some of the rows."""
        views: list[Any] = [None if each is None else each[start:stop] for each in self]
        return Differences(*views)


def differences(ring: Ring, factors: Ints, starts: Ints, length: int) -> Differences:
    """The differences that end at `length` slots from each factor's start.

    The ring's two parts are differenced first and added last, so a large phase costs no precision.
    """
    if len(factors) == 1:
        start, factor = int(starts[0]), int(factors[0])
        oldest = start - 3 * factor
        second, before = _of_one_factor(ring, factor, start, length)
    else:
        lagged = starts - _LAGS * factors
        oldest = int(lagged.min(initial=ring.end))
        phase = ring.rows(lagged, length)
        steps = phase[:, :-1] - phase[:, 1:]
        seconds = steps[:, :-1] - steps[:, 1:]
        second, before = seconds[0] + seconds[1] if ring.summed else seconds[0]
    if ring.last_hole is None or ring.last_hole < oldest:
        third = second - before
        return Differences(second, third, third)
    spans_break = None
    if ring.broken_since(oldest):
        lagged = starts - _LAGS * factors
        segments = ring.segment_rows(lagged, length)
        second = np.where(segments[0] == segments[2], second, np.nan)
        before = np.where(segments[1] == segments[3], before, np.nan)
        spans_break = segments[0] != ring.segment_rows(lagged[3] + 1, length)
    absent_in, absent_out = np.isnan(second), np.isnan(before)
    steps = np.where(absent_in, 0, second) - np.where(absent_out, 0, before)
    count_steps = np.subtract(absent_out, absent_in, dtype=float)
    return Differences(second, second - before, steps, count_steps, spans_break)


def _of_one_factor(ring: Ring, factor: int, start: int, length: int) -> tuple[Floats, Floats]:
    """The second differences, and those one tau earlier, from views of the ring and no copy."""
    phase = ring.view(start - 3 * factor, length + 3 * factor) if factor < length // 2 else None
    if phase is not None:
        steps = phase[:, factor:] - phase[:, :-factor]
        both = steps[:, factor:] - steps[:, :-factor]
        both = both[:1] + both[1:] if ring.summed else both
        return both[:, factor:], both[:, :length]
    newest, newer, older, oldest = (ring.row(start - lag * factor, length) for lag in range(4))
    second, middle, before = newest - newer, newer - older, oldest - older
    second -= middle
    before += middle
    return (second[:1] + second[1:], before[:1] + before[1:]) if ring.summed else (second, before)


def run_backwards(last: Floats, steps: Floats) -> Floats:
    """For each row and slot: `last`, less the steps of the slots that come after it.

    A cumulative sum waits for each addition to finish. So it runs only over groups of slots, and a
    product with a triangular matrix does the rest.
    """
    groups = steps.reshape(-1, gcd(steps.size // GROUP, _GROUPS_IN_A_PRODUCT), GROUP)
    totals = (groups @ _ONES[:GROUP]).reshape(len(steps), -1)
    at_the_ends = np.empty(totals.shape)
    at_the_ends[:, -1] = last
    np.negative(totals[:, 1:], out=at_the_ends[:, :-1])
    np.cumsum(at_the_ends[:, ::-1], axis=1, out=at_the_ends[:, ::-1])
    # A group's first step bears on none of its slots, so its place can carry the sum at its end.
    first_steps = groups[..., 0].copy()
    groups[..., 0] = at_the_ends.reshape(first_steps.shape)
    sums = groups @ _LESS_THE_LATER
    groups[..., 0] = first_steps
    return np.asarray(sums.reshape(steps.shape))


def modified_terms(
    diffs: Differences, factors: Ints, totals: Floats, counts: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """The modified terms times m, then the sum A at every slot, and its count if there are holes.

    A is the sum of the last m second differences that exist. The recursion runs backwards from
    `totals` and `counts`, its state at the last slot. Rounding then only moves towards older terms,
    which leave the window before its cause does.
    """
    sums = run_backwards(totals, diffs.steps)
    if diffs.count_steps is None:
        return sums, sums, None
    present, full = run_backwards(counts, diffs.count_steps), factors[:, None]
    kept = has_enough_differences(present, full)
    if diffs.spans_break is not None:
        kept &= ~diffs.spans_break
    return sums * full / np.where(kept, present, np.nan), sums, present


def block_sums(
    terms: Floats, out: Floats, *, holes: bool, total: bool, inside: Bools | None = None
) -> None:
    """Sum terms of shape (tau, block, slot) by block, into `out`.

    `out` comes as zeros, with COUNT the size of a block.
    """
    present = inside
    if holes:
        absent = np.isnan(terms)
        present, lost = (~absent, absent) if inside is None else (inside > absent, inside & absent)
        out[INTERRUPTIONS] = (lost[..., :-1] & present[..., 1:]).sum(axis=2, dtype=np.uint16)
    if present is not None:
        out[COUNT] = present.sum(axis=2, dtype=np.uint16)
        terms = np.where(present, terms, 0)
    np.vecdot(terms, terms, out=out[SQUARES])
    if total:
        np.vecdot(terms, _ONES[: terms.shape[2]], out=out[TOTAL])


def decimated_sums(
    picked: list[Floats], factors: Ints, starts: Ints, block: int, blocks: int
) -> Floats:
    """The sums in `FIELDS`, by tau and block, of the terms that `every_mth` picked for each tau."""
    values = np.concatenate([*picked, [0.0]])
    edges = starts[:, None] + block * np.arange(blocks + 1)
    sizes = np.diff(-(-edges // factors[:, None]), axis=1).ravel()
    firsts = np.cumsum(sizes) - sizes
    sums = np.zeros((len(FIELDS), len(sizes)))
    sums[COUNT] = sizes
    if (absent := np.isnan(values)).any():
        values[absent] = 0
        sums[COUNT] -= np.add.reduceat(absent, firsts, dtype=float)
    sums[TOTAL] = np.add.reduceat(values, firsts)
    sums[SQUARES] = np.add.reduceat(np.square(values, out=values), firsts)
    sums[:, sizes == 0] = 0
    return sums.reshape(len(FIELDS), len(factors), blocks)


def every_mth(terms: Floats, factors: Ints, starts: Ints) -> list[Floats]:
    """The terms that end, and so begin, at a multiple of their factor."""
    rows = zip(terms, factors.tolist(), starts.tolist(), strict=True)
    return [row[-start % factor :: factor].copy() for row, factor, start in rows]
