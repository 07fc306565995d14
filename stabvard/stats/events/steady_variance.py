"""A variance that a few isolated events do not move: steps, outliers, or a servo that settles."""

import numpy as np

from stabvard.series.arrays import Floats, Ints

_EVENTS = 2  # that are left out; more would also hide a louder noise. A round number
_MOST_LEFT_OUT = 0.7  # of the terms; a tau that would lose more to one event has no such variance
_TRIMMED = 0.02  # of the rest; the far tail of PTP offsets, and too little to hide a louder noise


def without_events(squares: Floats, counts: Floats, widths: Ints) -> tuple[Floats, Floats]:
    """For each row, the mean square without its loudest stretches, and how many terms remain.

    A row has the sum of squares and the number of terms for consecutive blocks, and an event
    reaches `widths` of them. The loudest such runs are left out whether or not anything happened in
    them, so the result is low, and may only be compared with its own kind.
    """
    rows, blocks = squares.shape
    places, row = np.arange(blocks), np.arange(rows)[:, None]
    runs = np.minimum(_MOST_LEFT_OUT * np.count_nonzero(counts, axis=1) // widths, _EVENTS)
    ends, running = np.minimum(places + widths[:, None], blocks), np.zeros((rows, blocks + 1))
    kept = (counts > 0) & (runs > 0)[:, None]
    for run in range(_EVENTS):
        np.cumsum(squares * kept, axis=1, out=running[:, 1:])
        starts = (running[row, ends] - running[:, :-1]).argmax(axis=1)
        starts = np.minimum(starts, blocks - widths)[:, None]
        kept &= (places < starts) | (places >= starts + widths[:, None]) | (runs <= run)[:, None]
    means = np.where(kept, squares / np.maximum(counts, 1), 0)
    trimmed = (_TRIMMED * np.count_nonzero(kept, axis=1)).astype(int)
    kept &= means <= np.sort(means, axis=1)[row, blocks - 1 - trimmed[:, None]]
    terms = np.vecdot(counts, kept)
    return np.vecdot(squares, kept) / np.maximum(terms, 1), terms


def last_digit(samples: Floats, differences: Floats) -> float:
    """The smallest of `differences` that is more than the rounding of `samples`; 0 if none is."""
    sizes = np.abs(differences)
    rounding = 16 * np.spacing(np.fmax.reduce(np.abs(samples), initial=0))
    real = sizes[sizes > rounding]
    return float(real.min()) if len(real) else 0.0
