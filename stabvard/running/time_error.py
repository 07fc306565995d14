"""The time error over any window: its newest value, its mean and its extremes.

It is of the readings as they came. So it has the two kinds that the ring leaves out: unlocked
readings, and outliers that were dropped.
"""

from collections.abc import Callable
from math import nan
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, true_runs
from stabvard.series.strip import Strip

_SUMMED_AT_ONCE = 1 << 16  # slots; bounds the scratch memory
_NO_BLOCK = 2**63 - 1
_PAGE = 256  # slots of left-out readings that are kept together; a round number


class PhaseSums(NamedTuple):
    """What some consecutive phase readings add up to. With none, all but `readings` are NaN."""

    readings: float = 0
    mean: float = nan
    squares: float = nan
    """Of the readings less their mean."""
    lowest: float = nan
    highest: float = nan
    last: float = nan


def sums_of_rows(readings: Floats) -> Floats:
    """A row of `PhaseSums` for each row of readings, in which NaN is a gap."""
    lowest, highest = readings.min(axis=1), readings.max(axis=1)
    if not np.isnan(lowest).any():
        last, count = readings[:, -1], readings.shape[1]
        deviations = readings - last[:, None]
        offsets = np.einsum("rs->r", deviations) / count
        deviations -= offsets[:, None]
        squares, counts = np.vecdot(deviations, deviations), np.full(len(last), count)
        return np.array((counts, last + offsets, squares, lowest, highest, last)).T
    present, rows = ~np.isnan(readings), np.arange(len(readings))
    counts = present.sum(axis=1)
    last = readings[rows, readings.shape[1] - 1 - present[:, ::-1].argmax(axis=1)]
    from_the_last = np.where(present, readings - last[:, None], 0)
    offsets = from_the_last.sum(axis=1) / np.maximum(counts, 1)
    from_the_mean = np.where(present, from_the_last - offsets[:, None], 0)
    extremes = np.fmin.reduce(readings, axis=1), np.fmax.reduce(readings, axis=1)
    squares = np.vecdot(from_the_mean, from_the_mean)
    return np.column_stack((counts, last + offsets, squares, *extremes, last))


def joined(rows: Floats) -> PhaseSums:
    """The sums of consecutive pieces, from a row of `PhaseSums` for each.

    The squares are pooled as in Chan, Golub and LeVeque (1979), so a large mean costs no digits.
    """
    rows = rows[rows[:, 0] > 0]
    if not len(rows):
        return PhaseSums()
    counts, means, squares, lowest, highest, last = rows.T
    mean = means[0] + counts @ (means - means[0]) / counts.sum()
    pooled = squares.sum() + counts @ (means - mean) ** 2
    return PhaseSums(
        *map(float, (counts.sum(), mean, pooled, lowest.min(), highest.max(), last[-1]))
    )


class LeftOut:
    """The readings that are gaps in a ring. It takes memory only where there are any."""

    def __init__(self, reach: int) -> None:
        """Readings are kept for `reach` slots."""
        self._reach = reach
        self._pages: dict[int, Floats] = {}

    def add(self, first: int, readings: Floats) -> None:
        """Keep the readings from slot `first` on that are not NaN."""
        places = np.flatnonzero(~np.isnan(readings))
        numbers, within = np.divmod(first + places, _PAGE)
        for number in np.unique(numbers).tolist():
            page = self._pages.setdefault(number, np.full(_PAGE, np.nan))
            page[within[numbers == number]] = readings[places[numbers == number]]
        oldest = (first - self._reach) // _PAGE
        while self._pages and (number := next(iter(self._pages))) < oldest:
            del self._pages[number]

    def forget_from(self, slot: int) -> None:
        number, within = divmod(slot, _PAGE)
        for later in [each for each in self._pages if each > number]:
            del self._pages[later]
        if number in self._pages:
            self._pages[number][within:] = np.nan

    def between(self, start: int, stop: int) -> Floats | None:
        """The readings of these slots, with NaN for the others. None if there are none."""
        if not self._pages:
            return None
        numbers = range(start // _PAGE, -(-stop // _PAGE))
        pages = [Strip(k * _PAGE, self._pages[k]) for k in numbers if k in self._pages]
        return Strip.of_strips(pages, start, stop).values if pages else None


class RunningTimeError:
    """The sums of each block of slots. A block is summed when a window first needs it."""

    def __init__(self, as_read: Callable[[int, int], Strip], capacity: int, block: int) -> None:
        """`as_read` gives the readings from one slot up to another, of the newest `capacity`."""
        self._as_read, self._block = as_read, block
        self._rows = np.zeros((capacity // block + 2, len(PhaseSums._fields)))
        self._numbers = np.full(len(self._rows), _NO_BLOCK)
        """The block whose sums each row has."""

    def forget_from(self, slot: int) -> None:
        self._numbers[self._numbers >= slot // self._block] = _NO_BLOCK

    def between(self, start: int, stop: int) -> PhaseSums:
        block = self._block
        first, end = -(-start // block), stop // block
        if first >= end:
            return joined(self._of_a_part(start, stop))
        before, after = self._of_a_part(start, first * block), self._of_a_part(end * block, stop)
        return joined(np.vstack((before, self._of_blocks(first, end), after)))

    def _of_a_part(self, start: int, stop: int) -> Floats:
        if start >= stop:
            return self._rows[:0]
        return sums_of_rows(self._as_read(start, stop).readings[None])

    def _of_blocks(self, first: int, end: int) -> Floats:
        block, numbers = self._block, np.arange(first, end)
        places = numbers % len(self._rows)
        for low, high in zip(*true_runs(self._numbers[places] != numbers), strict=True):
            for begin in range(low, high, most := max(_SUMMED_AT_ONCE // block, 1)):
                finish = min(begin + most, high)
                readings = self._as_read((first + begin) * block, (first + finish) * block).readings
                self._rows[places[begin:finish]] = sums_of_rows(readings.reshape(-1, block))
        self._numbers[places] = numbers
        return self._rows[places]
