"""The MAVAR recursion A(k+1) = A(k) + d(k+m) - d(k) (the paper, eq. 71), for every tau.

A is the sum of the last m second differences d. Left alone it would keep its rounding errors for
ever, so it is computed afresh from the ring before they can reach 1e-12 of the newest term.
"""

from math import isnan

import numpy as np

from stabvard.running.block_terms import Differences
from stabvard.running.ring import Ring
from stabvard.series.arrays import Floats, Ints

_REDONE_AT_ONCE = 1 << 14  # slots, whose scratch arrays fit the CPU's cache
_ROUNDING_BUDGET = 1e8
"""Errors add in quadrature, each 1e-16 of its operand, so this many squares make 1e-12."""


class Recursion:
    """Keeps the newest A, the sum of the last m second differences, for each averaging factor m."""

    def __init__(self, ring: Ring, factors: Ints) -> None:
        self._ring = ring
        self._factors: list[int] = factors.tolist()
        self._states: list[tuple[float, float, float]] = []
        """For each factor: A, its number of differences, and the sum of its operands' squares."""
        self.reset()

    def reset(self) -> None:
        self._states = [(0.0, 0.0, np.inf)] * len(self._factors)

    def advanced(
        self, rows: range, found: Differences, length: int, end: int, *, keep: bool
    ) -> Floats:
        """A and its number of differences after `length` more slots, which end at `end - 1`.

        `rows` picks the factors. With `keep`, the result becomes the recursion's state.
        """
        steps = found.steps[: len(rows), :length]
        counted = [0.0] * len(rows)
        if found.count_steps is not None:
            counted = found.count_steps[: len(rows), :length].sum(axis=1).tolist()
        newest = found.second[: len(rows), max(length - 1, 0)].tolist()
        changes = zip(
            steps.sum(axis=1).tolist(), counted, np.vecdot(steps, steps).tolist(), strict=True
        )
        reach, result = min(end - self._ring.first, self._ring.capacity), []
        for row, (added, more, squares), last in zip(rows, changes, newest, strict=True):
            (total, count, rounding), factor = self._states[row], self._factors[row]
            total, count = total + added, count + more
            rounding += squares + total * total
            if 3 * factor > reach:
                rounding = np.inf
            elif rounding > _ROUNDING_BUDGET * (
                total * total + (last * last if length and not isnan(last) else 0)
            ):
                (total, count), rounding = self._afresh(factor, end), 0.0
            result.append((total, count))
            if keep:
                self._states[row] = total, count, rounding
        return np.array(result).reshape(-1, 2).T

    def _afresh(self, factor: int, end: int) -> tuple[float, int]:
        """A and its number of differences at slot `end - 1`, computed from the ring."""
        ring, total, count = self._ring, 0.0, 0
        for start in range(end - factor, end, _REDONE_AT_ONCE):
            length = min(_REDONE_AT_ONCE, end - start)
            newest, middle, oldest = (ring.row(start - lag * factor, length) for lag in range(3))
            parts = newest - middle
            parts -= middle - oldest
            second = parts[0] + parts[1] if ring.summed else parts[0]
            if ring.broken_since(start - 2 * factor):
                first, last = (ring.segments(at, at + length) for at in (start - 2 * factor, start))
                second[first != last] = np.nan
            absent = np.isnan(second)
            second[absent] = 0
            total += float(second.sum())
            count += length - int(np.count_nonzero(absent))
        return total, count
