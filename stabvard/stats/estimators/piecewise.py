"""The estimators that have no running sums, but whose terms can be added up piece by piece.

A thinned window keeps these totals for its short taus, so that they too cover all of it. Units are
slots, and each term is scaled so that the variance is the mean of their squares.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, mean_square, true_runs
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import (
    HADAMARD,
    MAX_BRIDGED_GAP,
    MODIFIED,
    MODIFIED_HADAMARD,
    Estimator,
)
from stabvard.stats.estimators.terms import terms_of
from stabvard.stats.estimators.theo1 import theo1_variance
from stabvard.stats.estimators.time_domain import parabolic_terms
from stabvard.stats.estimators.total import total_variance_over_runs

_SHORTEST_STRETCH = 256  # slots; a record of many shorter ones would take a call for each

MARGIN = _SHORTEST_STRETCH + MAX_BRIDGED_GAP + 1
"""Slots on each side of a piece's terms that bear on which of them count."""


class _Formula(NamedTuple):
    span: Callable[[int], int]
    """Intervals in a term, at an averaging factor."""
    variance: Callable[[Floats, int], float]
    """Of an unbroken phase."""


_OF_UNBROKEN_PHASE = {
    "pdev": _Formula(lambda m: 2 * m, lambda phase, m: mean_square(parabolic_terms(phase, m))),
    "mtotdev": _Formula(MODIFIED.span, lambda x, m: total_variance_over_runs(x, MODIFIED, m)),
    "htotdev": _Formula(HADAMARD.span, lambda x, m: total_variance_over_runs(x, HADAMARD, m)),
    "theo1": _Formula(lambda m: m, lambda phase, m: theo1_variance(phase, m, exact=False)),
}


def piecewise_name(estimator: Estimator) -> str | None:
    """The name under which an estimator's totals are kept, if it has any."""
    name = "mtotdev" if estimator.name == "ttotdev" else estimator.name
    return name if name == "mhdev" or name in _OF_UNBROKEN_PHASE else None


def span_of(name: str, factor: int) -> int:
    """Intervals in one term."""
    if name == "mhdev":
        return MODIFIED_HADAMARD.span(factor)
    return _OF_UNBROKEN_PHASE[name].span(factor)


def totals_of(record: PhaseRecord, name: str, factor: int, ends: range) -> tuple[float, int]:
    """The sum of the squares of the terms that end at these indices, and their number."""
    span = span_of(name, factor)
    start = max(ends.start - span, 0)
    if name == "mhdev":
        terms = terms_of(record.part(start, ends.stop), MODIFIED_HADAMARD, factor)
        terms = terms[~np.isnan(terms)]
        return float(np.square(terms).sum()) / (MODIFIED_HADAMARD.norm * factor**2), len(terms)
    if name == "theo1" and factor % 2:
        return 0.0, 0
    steps, squares, count = record.bridged_steps(MAX_BRIDGED_GAP).values, 0.0, 0
    firsts, stops = true_runs(~np.isnan(steps))
    is_long = stops - firsts >= _SHORTEST_STRETCH
    for first, stop in zip(firsts[is_long].tolist(), stops[is_long].tolist(), strict=True):
        stretch = steps[max(first, start) : min(stop, ends.stop - 1)]
        if (terms_here := len(stretch) - span + 1) > 0:
            phase = np.append(0, np.cumsum(stretch - stretch[0]))
            squares += terms_here * _OF_UNBROKEN_PHASE[name].variance(phase, factor)
            count += terms_here
    return squares, count


@lru_cache(maxsize=1024)
def variance_of_unit_drift(name: str, factor: int) -> float:
    """The variance of a phase whose frequency rises by 1 in each slot."""
    if name == "mhdev":
        return 0.0
    slots = np.arange(span_of(name, factor) + 1.0)
    return _OF_UNBROKEN_PHASE[name].variance(slots**2 / 2, factor)
