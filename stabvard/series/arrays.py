"""Array types, and the small operations on arrays that all the numerical code shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Origins = NDArray[np.integer]
"""For each phase slot, how many breaks came before it. Slots compare only within one number."""
_PIECE = 8192


def sum_of_products(a: Floats, b: Floats) -> float:
    """A dot product in pieces: for a long one BLAS would wake a thread pool that then spins."""
    whole = len(a) - len(a) % _PIECE
    pieces = (
        np.vecdot(a[:whole].reshape(-1, _PIECE), b[:whole].reshape(-1, _PIECE)).sum()
        if whole
        else 0
    )
    return float(pieces + a[whole:] @ b[whole:])


def mean_square(values: Floats) -> float:
    return sum_of_products(values, values) / len(values)


def moving_sum(values: Floats, length: int) -> Floats:
    """The sum of each run of `length` values, along the last axis."""
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running[..., length:] - running[..., :-length]


def count_present(values: Floats) -> int:
    return len(values) - int(np.count_nonzero(np.isnan(values)))


def true_runs(mask: Bools) -> tuple[NDArray[Any], NDArray[Any]]:
    """Start and stop indices of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def means_of_runs(values: Floats, size: int) -> Floats:
    """The mean of each whole run of `size` values; NaN where under half of them exist."""
    rows = values[: len(values) // size * size].reshape(-1, size)
    if not np.isnan(sums := np.einsum("rs->r", rows)).any():
        return np.asarray(sums / size)
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.asarray(np.nansum(rows, axis=1) / np.where(2 * counts < size, np.nan, counts))


def leading_count(flags: Bools) -> int:
    """How many flags are true before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())
