"""Finds the tau at which MTIE or TDEV comes closest to its mask, without computing every tau.

The search is closer only where the verdict may depend on it, so a wide margin may be 3 % too good.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, mean_square
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip, without_leading_gap
from stabvard.stats.estimators.definitions import MODIFIED
from stabvard.stats.estimators.terms import terms_of
from stabvard.stats.estimators.time_domain import excursions
from stabvard.stats.standards.limits import Mask

_TAUS_IN_A_DECADE = 10  # at first; between two of them a periodic TDEV may be 3 % higher
_CLOSE_TO_THE_LIMIT = 0.9  # from this share of it, TDEV is also tried in between
_TDEV_ROUNDS, _MTIE_ROUNDS = 3, 12  # of halving; they bound the work on a record at its limit
_MOST_AT_ONCE = 64  # taus in one round
_ROUNDING = 1e-9

Curve = dict[int, float]
"""Values by averaging factor."""


class Closest(NamedTuple):
    """The point of a curve that is highest against its mask, and the taus that were searched."""

    tau: float
    value: float
    taus: tuple[float, float]


def _coarse_factors(mask: Mask, tau0: float, longest_tau: float) -> list[int]:
    """Factors that are evenly spaced in their logarithm, and those beside the mask's corners."""
    first = floor(mask.first_tau / tau0 + _ROUNDING) + 1
    last = floor(min(mask.last_tau, longest_tau) / tau0 + _ROUNDING)
    if last < first:
        return []
    spaced = np.geomspace(first, last, ceil(_TAUS_IN_A_DECADE * log10(last / first)) + 1)
    corners = (min(piece.last_tau / tau0 + _ROUNDING, last) for piece in mask.pieces)
    beside = (floor(corner) + side for corner in corners for side in (0, 1))
    return sorted(m for m in {*map(round, spaced.tolist()), *beside} if first <= m <= last)


def _refined(
    measure: Callable[[list[int]], Curve],
    factors: list[int],
    rounds: int,
    may_hide_a_failure: Callable[[Curve, int, int], bool],
) -> Curve:
    """The curve at these factors, and halfway between any two that may have a failure between."""
    curve = measure(factors)
    for _ in range(rounds):
        neighbours = ((low, high) for low, high in pairwise(sorted(curve)) if high > low + 1)
        middles = [(a + b) // 2 for a, b in neighbours if may_hide_a_failure(curve, a, b)]
        if not middles:
            break
        curve |= measure(middles[:_MOST_AT_ONCE])
    return curve


def _closest(curve: Curve, mask: Mask, tau0: float) -> Closest | None:
    if not curve:
        return None
    factor = max(sorted(curve), key=lambda m: curve[m] / mask.at(m * tau0))
    return Closest(factor * tau0, curve[factor], (min(curve) * tau0, max(curve) * tau0))


def _unbroken(strip: Strip) -> Iterable[Floats]:
    """The samples from each break to the next, without the gaps at their ends."""
    for values in np.split(strip.values, [slot - strip.first for slot in strip.breaks]):
        if len(present := np.flatnonzero(~np.isnan(values))) > 1:
            yield values[present[0] : present[-1] + 1]


def closest_mtie(strip: Strip, mask: Mask, tau0: float) -> Closest | None:
    """MTIE never falls with tau, so a value bounds those at all shorter taus (ITU-T G.810)."""
    stretches = list(_unbroken(strip))
    longest = max((len(values) - 1 for values in stretches), default=0)

    def measure(factors: list[int]) -> Curve:
        curve = dict.fromkeys(factors, 0.0)
        for values in stretches:
            fitting = [m for m in factors if m < len(values)]
            spreads = (np.fmax.reduce(each, initial=0) for each in excursions(values, fitting))
            found = dict(zip(fitting, spreads, strict=True))
            whole = np.ptp(values[~np.isnan(values)])
            curve = {m: max(value, float(found.get(m, whole))) for m, value in curve.items()}
        return curve

    def may_hide_a_failure(curve: Curve, low: int, high: int) -> bool:
        has_failed = curve[low] > mask.at(low * tau0) or curve[high] > mask.at(high * tau0)
        return not has_failed and curve[high] > mask.at((low + 1) * tau0)

    factors = _coarse_factors(mask, tau0, longest * tau0)
    return _closest(_refined(measure, factors, _MTIE_ROUNDS, may_hide_a_failure), mask, tau0)


def closest_tdev(strip: Strip, mask: Mask, tau0: float, longest_tau: float) -> Closest | None:
    """TDEV^2 is a sixth of the mean square of the modified Allan terms (ITU-T G.810)."""
    record = PhaseRecord.of_strip(next(without_leading_gap([strip]), strip), "phase")

    def measure(factors: list[int]) -> Curve:
        curve = {}
        for factor in (m for m in factors if MODIFIED.span(m) < len(record)):
            terms = terms_of(record, MODIFIED, factor)
            if len(terms := terms[~np.isnan(terms)]):
                curve[factor] = (mean_square(terms) / 6) ** 0.5
        return curve

    def may_hide_a_failure(curve: Curve, low: int, high: int) -> bool:
        return _CLOSE_TO_THE_LIMIT < max(curve[m] / mask.at(m * tau0) for m in (low, high)) <= 1

    factors = _coarse_factors(mask, tau0, longest_tau)
    return _closest(_refined(measure, factors, _TDEV_ROUNDS, may_hide_a_failure), mask, tau0)
