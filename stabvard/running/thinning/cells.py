"""A thinned record: a few numbers for each cell of `stride` slots.

A term whose tau is a whole number of cells is its cells' mean phase plus what is left within them.
The two parts are orthogonal, so its mean square is that of the means plus a multiple of the spread.
"""

import numpy as np

from stabvard.running.time_error import PhaseSums, joined
from stabvard.series.arrays import Bools, Floats
from stabvard.series.strip import Strip
from stabvard.stats.estimators.spectral import centred_index

COUNT, VALUE, SPREAD, HOLE_VARIANCE, BREAK = CELL_FIELDS = range(5)
"""The rows of an array of cells.

COUNT: how many samples the cell has.
VALUE: its mean phase, or for frequency the change of that from the cell before, over the stride.
SPREAD: the variance of its phase about the means' own course.
HOLE_VARIANCE: the variance that filling its missing frequency readings adds to the phase.
BREAK: 1 if its phase has a new origin.
"""
_LEAST_SHARE = 1 / 8  # of a cell's samples; a line through fewer would stray. A round number
CELLS_OF_CONTEXT = 4
"""A slope's noise shows against the slope this many cells before it. Under flicker PM, nearer ones
lean the other way, which would make the long taus 0.8 % too high."""


def empty_cells(count: int) -> Floats:
    """An array of `count` cells that have no samples."""
    cells = np.zeros((len(CELL_FIELDS), count))
    cells[VALUE] = np.nan
    return cells


def time_error_of(cells: Floats) -> PhaseSums:
    """What cells of phase tell of the time error. The extremes are only those of their means."""
    counts, means = np.where(np.isnan(cells[VALUE]), 0, cells[COUNT]), cells[VALUE]
    return joined(np.column_stack((counts, means, counts * cells[SPREAD], means, means, means)))


def _lines(rows: Floats, present: Bools) -> tuple[Floats, Floats, Floats]:
    """For each row, its least-squares line's middle and slope, and the variance about it."""
    stride, weights = rows.shape[1], present.astype(float)
    slots, counts = centred_index(stride), np.maximum(weights.sum(axis=1), 3)
    reference = rows[np.arange(len(rows)), present.argmax(axis=1)]
    rest = np.where(present, rows - reference[:, None], 0)
    centres, means = weights @ slots / counts, rest.sum(axis=1) / counts
    arms = (slots - centres[:, None]) * weights
    slopes = np.vecdot(arms, rest) / np.maximum(np.vecdot(arms, arms), 1)
    rest -= means[:, None] * weights + slopes[:, None] * arms
    variances = np.vecdot(rest, rest) / (counts - 2) * (1 - 2 / stride)
    return reference + means - slopes * centres, slopes, variances


def _hole_variances(rest: Floats, present: Bools) -> Floats:
    """For each cell, the variance that its missing frequency readings leave in the phase.

    It is that of a sample without replacement. Phase noise adds as much in any length of hole.
    """
    stride, counts = rest.shape[1], np.maximum(present.sum(axis=1), 2)
    variances = np.vecdot(rest, rest) / (counts - 1)
    pairs = np.maximum((present[:, 1:] & present[:, :-1]).sum(axis=1), 1)
    whiteness = 1 + 2 * np.vecdot(rest[:, 1:], rest[:, :-1]) / pairs / np.maximum(variances, 1e-300)
    holes = (present[:, :-1] & ~present[:, 1:]).sum(axis=1) + ~present[:, 0]
    effective = holes + np.maximum(stride - counts - holes, 0) * np.maximum(whiteness, 0)
    return np.asarray(variances * effective * stride / counts)


def cells_of(strip: Strip, stride: int, *, summed: bool) -> Floats:
    """The cells of a strip, less the first `CELLS_OF_CONTEXT`. `summed` is for frequency input."""
    rows = strip.values.reshape(-1, stride)
    present, cells = ~np.isnan(rows), empty_cells(len(rows))
    cells[COUNT] = present.sum(axis=1)
    usable = cells[COUNT] >= max(_LEAST_SHARE * stride, 3)
    if summed:
        reference = rows[np.arange(len(rows)), present.argmax(axis=1)]
        rest = np.where(present, rows - reference[:, None], 0)
        offsets = rest.sum(axis=1) / np.maximum(cells[COUNT], 1)
        rest -= offsets[:, None] * present
        means = np.where(usable, reference + offsets, np.nan)
        leads, slopes, variances = _lines(rest.cumsum(axis=1), np.ones_like(present))
        slopes, cells[HOLE_VARIANCE] = slopes + means, _hole_variances(rest, present) * usable
        cells[VALUE, 1:] = means[1:] + (np.diff(leads) - np.diff(means) * (stride - 1) / 2) / stride
    else:
        for slot in strip.breaks:
            number, within = divmod(slot - strip.first, stride)
            usable[number] &= not within
            cells[BREAK, number + bool(within) :][:1] = 1
        middles, slopes, variances = _lines(rows, present)
        cells[VALUE], slopes = np.where(usable, (middles, slopes), np.nan)
    turns = np.nan_to_num(slopes[CELLS_OF_CONTEXT:] - slopes[:-CELLS_OF_CONTEXT]) ** 2 / 2
    spreads = variances[CELLS_OF_CONTEXT:] + turns * (stride**2 - 1) / 12
    cells = cells[:, CELLS_OF_CONTEXT:]
    cells[SPREAD] = np.where(np.isnan(cells[VALUE]), 0, spreads)
    return cells
