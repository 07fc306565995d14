"""A clock's baseline: the usual variances of a short window, learned from the clock's past."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stabvard.analysis.short_window import WindowVariance

_PERIODS = 24  # forgotten one at a time; more would be smoother, and more to save. A round number
# Times the steady variance, so that a glitch does not become the usual value. A round number.
_MOST_IN_EVENTS = 10


class Usual(NamedTuple):
    """One tau's variances over many windows. All but `loudest` are means, weighted by `windows`."""

    tau: float
    windows: float
    """How many windows were learned, counted as if they did not overlap."""
    steady: float
    steady_squared: float
    loudest: float
    """The largest steady variance of any of the windows."""
    variance: float
    terms: float
    """The terms in a window; 0 in a baseline from store format 1, which did not keep them."""


def _pooled(curves: Iterable[Iterable[Usual]]) -> tuple[Usual, ...]:
    """One curve from several, with each tau's values weighted by their number of windows."""
    by_tau: dict[float, list[Usual]] = {}
    for curve in curves:
        for usual in curve:
            by_tau.setdefault(usual.tau, []).append(usual)
    pooled = []
    for tau, at_this_tau in sorted(by_tau.items()):
        windows = sum(usual.windows for usual in at_this_tau)
        steady = squared = variance = terms = 0.0
        for usual in at_this_tau:
            share = usual.windows / windows
            steady += share * usual.steady
            squared += share * usual.steady_squared
            variance += share * usual.variance
            terms += share * usual.terms
        loudest = max(usual.loudest for usual in at_this_tau)
        pooled.append(Usual(tau, windows, steady, squared, loudest, variance, terms))
    return tuple(pooled)


class Period(NamedTuple):
    """A stretch of the baseline that is forgotten as a whole."""

    slots: int
    curve: tuple[Usual, ...]


@dataclass(frozen=True)
class Baseline:
    """The usual variance at each tau, kept in periods so that the oldest can be forgotten.

    A baseline ages only as it learns, so it outlasts a fault or an outage of any length.
    """

    periods: tuple[Period, ...] = ()
    curve: tuple[Usual, ...] = ()
    """The curves of all the periods, pooled."""

    def learned(
        self, windows: Sequence[list[WindowVariance]], step: int, window: int, length: int
    ) -> "Baseline":
        """The baseline with these windows added, and cut to about `length` slots.

        The windows are `window` slots long and `step` slots apart.
        """
        periods = list(self.periods)
        for variances in filter(None, windows):
            curve = tuple(_as_usual(variance, step / window) for variance in variances)
            if periods and periods[-1].slots < length / _PERIODS:
                periods[-1] = Period(periods[-1].slots + step, _pooled([periods[-1].curve, curve]))
            else:
                periods.append(Period(step, curve))
        while sum(period.slots for period in periods[1:]) >= length:
            del periods[0]
        return Baseline(tuple(periods), _pooled(period.curve for period in periods))

    def room(self, length: int) -> int:
        """The slots that a baseline of this length can still learn before it forgets any."""
        return length - sum(period.slots for period in self.periods[1:])


def _as_usual(measured: WindowVariance, windows: float) -> Usual:
    tau, variance, steady, terms, _ = measured
    variance = min(max(variance, steady), _MOST_IN_EVENTS * abs(steady))
    return Usual(tau, windows, steady, steady**2, steady, variance, terms)
