"""What is normal for one clock: how the short windows of its own past have varied."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stabvard.analysis.short_window import WindowVariance

_PERIODS = 24  # a baseline forgets this share of itself at a time
_MOST_IN_EVENTS = 10  # times the steady variance; a glitch must not become the usual value


class Usual(NamedTuple):
    """One tau over many windows. All but `loudest` are means, weighted by `windows`."""

    tau: float
    windows: float
    """How many would fit side by side."""
    steady: float
    steady_squared: float
    loudest: float
    variance: float
    terms: float
    """0 in a baseline from store format 1, which did not say."""


def _pooled(curves: Iterable[Iterable[Usual]]) -> tuple[Usual, ...]:
    by_tau: dict[float, list[Usual]] = {}
    for curve in curves:
        for usual in curve:
            by_tau.setdefault(usual.tau, []).append(usual)
    pooled = []
    for tau, own in sorted(by_tau.items()):
        windows = sum(usual.windows for usual in own)
        steady = squared = variance = terms = 0.0
        for usual in own:
            share = usual.windows / windows
            steady += share * usual.steady
            squared += share * usual.steady_squared
            variance += share * usual.variance
            terms += share * usual.terms
        loudest = max(usual.loudest for usual in own)
        pooled.append(Usual(tau, windows, steady, squared, loudest, variance, terms))
    return tuple(pooled)


class Period(NamedTuple):
    slots: int
    curve: tuple[Usual, ...]


@dataclass(frozen=True)
class Baseline:
    """It ages only as it learns, so it outlasts a fault or an outage of any length."""

    periods: tuple[Period, ...] = ()
    curve: tuple[Usual, ...] = ()
    """Of all the eras together."""

    def learned(
        self, windows: Sequence[list[WindowVariance]], step: int, window: int, length: int
    ) -> "Baseline":
        """`windows` are `step` slots apart, and it keeps `length` slots of them."""
        periods = list(self.periods)
        for levels in filter(None, windows):
            curve = tuple(_as_usual(level, step / window) for level in levels)
            if periods and periods[-1].slots < length / _PERIODS:
                periods[-1] = Period(periods[-1].slots + step, _pooled([periods[-1].curve, curve]))
            else:
                periods.append(Period(step, curve))
        while sum(period.slots for period in periods[1:]) >= length:
            del periods[0]
        return Baseline(tuple(periods), _pooled(period.curve for period in periods))

    def room(self, length: int) -> int:
        """The slots that it can learn before it forgets any."""
        return length - sum(period.slots for period in self.periods[1:])


def _as_usual(level: WindowVariance, windows: float) -> Usual:
    tau, variance, steady, terms, _ = level
    variance = min(max(variance, steady), _MOST_IN_EVENTS * abs(steady))
    return Usual(tau, windows, steady, steady**2, steady, variance, terms)
