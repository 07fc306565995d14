"""The taus at which an alert saw its fault. It fires until each of them is seen to be good.

Losses and outages take the long taus away, and bring them back with few terms and wide bounds.
Neither is evidence that the fault has gone.
"""

from collections.abc import Iterable
from typing import NamedTuple

from stabvard.analysis.report import Point
from stabvard.analysis.short_window import WindowVariance

_SHARE_OF_TERMS = 0.5  # bounds are then 1.4 times as wide, which the hysteresis covers
# Enough to judge by, so that lasting losses do not fire an alert for ever. A round number.
_AMPLE_AVERAGES = 30


class FailingTau(NamedTuple):
    """A tau at which an alert has seen its fault."""

    tau: float
    terms: int
    """The most that the point has had while it was at fault."""

    def is_measured_again(self, point: Point | WindowVariance, tau0: float) -> bool:
        """Whether the point has enough terms to show that the fault has gone."""
        return point.terms >= min(_SHARE_OF_TERMS * self.terms, _AMPLE_AVERAGES * self.tau / tau0)


def with_failing(
    known: Iterable[FailingTau], points: Iterable[Point | WindowVariance]
) -> tuple[FailingTau, ...]:
    """The known failing taus and those of these points, each with the most terms it has had."""
    terms = dict(known)
    for point in points:
        terms[point.tau] = max(terms.get(point.tau, 0), point.terms)
    return tuple(FailingTau(*pair) for pair in sorted(terms.items()))
