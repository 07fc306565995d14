"""Exclusions in a thinned record.

An era that an exclusion bears on is thinned twice, with the excluded slots and without them. If its
samples have gone before the exclusion is made, the whole era is left out.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from stabvard.running.thinning import cells as cell
from stabvard.running.thinning.cells import empty_cells
from stabvard.running.thinning.digest import CELLS_IN_AN_ERA, Digest, Thinning
from stabvard.running.time_error import PhaseSums
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip
from stabvard.stats.events.step_in_gap import joining_reach, phase_continues


def excluded_slots_of(
    digest: Digest, runs: Sequence[ExcludedRun], thinning: Thinning
) -> tuple[tuple[int, int], ...]:
    """The parts of these runs that an era's terms reach, as `Digest.excluded` has them."""
    start = digest.first - thinning.lookback
    return tuple(
        (max(run.start, start), min(run.stop, digest.end))
        for run in runs
        if run.overlaps(start, digest.end)
    )


def as_stored(
    digest: Digest, whole: Digest | None, runs: Sequence[ExcludedRun], thinning: Thinning
) -> Digest:
    """A digest from which these runs were left out, with `whole`, from which nothing was."""
    excluded = excluded_slots_of(digest, runs, thinning)
    return digest._replace(excluded=excluded, whole=whole if excluded else None)


def as_excluded(
    digests: Sequence[Digest], runs: Sequence[ExcludedRun], thinning: Thinning
) -> list[Digest]:
    """The digests in order, with just these runs left out, for eras whose samples have gone.

    An era that needs another exclusion than it has is left out altogether.
    """
    fitted = []
    for digest in sorted({each.era: each for each in digests}.values(), key=lambda each: each.era):
        wanted, whole = excluded_slots_of(digest, runs, thinning), digest.whole or digest
        if digest.excluded == wanted:
            fitted.append(digest)
        else:
            fitted.append(_left_out(whole) if wanted else whole)
    for is_widened, group in groupby(range(len(fitted)), lambda index: fitted[index].is_widened):
        first, *others = group
        last = max([first, *others])
        if is_widened and not _ran_on(fitted[:first], fitted[last + 1 :]):
            fitted[last].cells[cell.BREAK, -1] = 1
    return fitted


def _left_out(whole: Digest) -> Digest:
    return whole._replace(
        cells=empty_cells(whole.cells.shape[1]),
        totals=np.zeros_like(whole.totals),
        time_error=whole.time_error and PhaseSums(),
        whole=whole,
        is_widened=True,
    )


def _ran_on(before: Sequence[Digest], after: Sequence[Digest]) -> bool:
    """Whether the cells after some eras that are left out lie where those before them lead."""
    if not (before and after):
        return False
    end, start = before[-1].end // before[-1].stride, after[0].era * CELLS_IN_AN_ERA
    reach = joining_reach(start - end)
    return phase_continues(_cells(before, end - reach, end), _cells(after, start, start + reach))


def _cells(digests: Sequence[Digest], start: int, stop: int) -> Strip:
    return Strip.of_strips(map(Digest.values, digests), start, stop)
