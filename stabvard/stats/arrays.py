"""Array types shared by the numerical code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Segments = NDArray[np.uint32]
"""For each phase slot, how many breaks came before it. Slots compare only within one number."""


def sum_of_products(a: Floats, b: Floats) -> float:
    """A dot product that stays on this thread: BLAS would wake a pool that then spins."""
    return float(np.einsum("i,i->", a, b))


def mean_square(values: Floats) -> float:
    return sum_of_products(values, values) / len(values)


def true_runs(mask: Bools) -> tuple[NDArray[Any], NDArray[Any]]:
    """Start and stop indices of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]
