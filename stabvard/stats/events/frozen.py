"""Tells a reading that has frozen from a coarse counter's, which repeats itself too.

A run is some readings in a row that are all the same. Whether one is too long to be chance is
judged by the runs before it. The `quiet` study checks the numbers here, on other seeds than those
that set them.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Bools, Floats, Ints

SHORTEST_FREEZE = 30
"""Readings. Noise of one last digit makes such a run less than once in 1000 days at 1 Hz."""
CONTEXT = 2048
"""Readings before a run, by which it is judged."""
_SHORTEST_COARSE_FREEZE = 150  # readings; a sawtooth hangs for some tens of seconds
NEAR, _FAR = 16, 64  # the runs that show how the readings move, and how long a run usually is
# Where a parabola turns round, it stays in one digit up to 8 times as long as in the one before.
_TIMES_THE_USUAL = 10
_TIMES_THE_LONGEST = 3
_SWINGS = 4  # across the middle value, which a drift makes once and a turn twice
_TURNS = 0.25  # of the changes; white noise turns round at 2 in 3, and a drift at none
_PIECE = 8192  # readings, whose scratch arrays stay in the CPU's cache
_SAME_WITHIN = 1e-14  # of a value; frequencies come back from their running sum with such an error


class Runs(NamedTuple):
    """Each run's first place among the readings, its length and its value."""

    starts: Ints
    lengths: Ints
    values: Floats

    def before(self, index: int) -> "Runs":
        """The runs that have any of the CONTEXT readings before this run."""
        first = int(np.searchsorted(self.starts, self.starts[index] - CONTEXT, "right"))
        part = slice(max(first - 1, 0), index)
        return Runs(self.starts[part], self.lengths[part], self.values[part])


def are_the_same(readings: Floats, others: Floats | float) -> Bools:
    return np.asarray(np.abs(readings - others) <= _SAME_WITHIN * np.abs(readings))


def count_repeats(readings: Floats) -> int:
    """How many readings are the same as the one before. A long record is taken in pieces."""
    pieces = (readings[start : start + _PIECE + 1] for start in range(0, len(readings), _PIECE))
    return sum(int(np.count_nonzero(are_the_same(piece[1:], piece[:-1]))) for piece in pieces)


def runs_of(readings: Floats) -> Runs:
    """The runs in these readings, from which the gaps have been taken out."""
    changes = np.flatnonzero(~are_the_same(readings[1:], readings[:-1])) + 1
    starts = np.append(0, changes)[: len(readings)]
    return Runs(starts, np.diff(starts, append=len(readings)), readings[starts])


def _turns_often(values: Floats) -> bool:
    directions = np.sign(np.diff(values))
    return bool(np.mean(directions[1:] != directions[:-1]) >= _TURNS)


def _swings(values: Floats) -> bool:
    """Whether the values swing to both sides of their middle one, as no flicker of two does."""
    middle = np.sort(values)[len(values) // 2]
    is_above = (values > middle)[~are_the_same(values, middle)]
    return bool(np.count_nonzero(is_above[1:] != is_above[:-1]) >= _SWINGS)


def _usual_limit(lengths: Ints) -> int:
    usual = int(np.sort(lengths)[-2])  # the longest may be an earlier freeze
    return max(_TIMES_THE_USUAL * usual, SHORTEST_FREEZE)


def limit_if_lively(before: Runs) -> float:
    """The length of a freeze after readings which change freely; infinite if these did not.

    Such readings have noise of over their last digit, or move on at an even pace. An instrument
    that is read ten times for each of its updates has runs of ten.
    """
    if len(before.lengths) < NEAR:
        return inf
    values, lengths = before.values[-NEAR:], before.lengths[-NEAR:]
    is_even = np.ptp(lengths) <= lengths.min() // 2 and len(np.unique(values)) > NEAR // 2
    if not (is_even or _swings(values)):
        return inf
    limit = _usual_limit(before.lengths[-_FAR:])
    if len(np.unique(values)) > NEAR // 2:
        return limit
    # Among few values, a long run may be a GNSS sawtooth that is slowing down to hang.
    return max(limit, _TIMES_THE_USUAL * int(lengths.max()), _SHORTEST_COARSE_FREEZE)


def limit_after(before: Runs, longest: int) -> float:
    """The length from which a run after these is a freeze.

    `longest` is the clock's longest run so far that was none.
    """
    limit = limit_if_lively(before)
    # A burst of noise makes a coarse counter look lively, just before it comes to rest again.
    has_just_rested = SHORTEST_FREEZE <= before.lengths.max(initial=0) <= longest
    if has_just_rested and longest >= CONTEXT:
        return inf
    if limit < inf and not (has_just_rested and limit <= longest):
        return limit
    if len(before.lengths) < _FAR or not _turns_often(before.values):
        return inf  # a last digit that only ticks now and then may rest for any time
    if _swings(before.values[-_FAR:]) or _swings(before.values):
        return max(
            _usual_limit(before.lengths), _TIMES_THE_LONGEST * longest, _SHORTEST_COARSE_FREEZE
        )
    # A flicker between two values dies away as the phase leaves their border. The more slowly it
    # does so, the longer are the runs before the end, and the longer still is the rest after it.
    # The square is a rule of thumb: a random walk's time to return grows so with its distance.
    return max(4 * max(int(before.lengths.max()), longest) ** 2, _SHORTEST_COARSE_FREEZE)


def frozen_runs(runs: Runs) -> Iterator[int]:
    """The index of each run that is too long to be chance."""
    longest = 0
    for index in np.flatnonzero(runs.lengths >= SHORTEST_FREEZE).tolist():
        length = int(runs.lengths[index])
        # Every limit is over twice the runs just before, so this spares most of the work.
        may_be_frozen = index > 1 and length >= 2 * runs.lengths[index - 2 : index].min()
        if may_be_frozen and length >= limit_after(runs.before(index), longest):
            yield index
        else:
            longest = max(longest, length)
