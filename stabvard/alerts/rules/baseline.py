"""A clock's baseline: the usual variances of a short window, learned from the clock's past."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from stabvard.analysis.short_window import WindowVariance
from stabvard.series.exclusions import ExcludedRun

_PERIODS = 24  # forgotten one at a time; more would be smoother, and more to save. A round number
# Times the steady variance, so that a glitch does not become the usual value: at the shortest taus,
# and the more for each tau / window, since the steady part is then a smaller one. Round numbers.
_MOST_IN_EVENTS, _MORE_AT_LONG_TAUS = 2.0, 30.0
# Times the median, from which a variance is wild: at the shortest taus, and the more for each
# tau / window. The `real_alerts` and `bad_pasts` studies check it from both sides.
_WILD, _WILD_AT_LONG_TAUS = 4.0, 60.0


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
    learned_from: tuple[int, int] | None = None
    """The first slot and the end of its windows. Store format 2 did not keep them."""


def _median(at_one_tau: list[Usual]) -> float:
    """The weighted median of the steady variances that are above zero; infinite if none is."""
    ordered = sorted((usual.steady, usual.windows) for usual in at_one_tau if usual.steady > 0)
    half = sum(windows for _, windows in ordered) / 2
    for steady, windows in ordered:
        if (half := half - windows) <= 1e-9:
            return steady
    return inf


def _wild_levels(periods: Iterable[Period], window: float) -> dict[float, float]:
    """By tau, the steady variance above which a window is wild. `window` is in seconds."""
    by_tau: dict[float, list[Usual]] = {}
    for usual in (usual for period in periods for usual in period.curve):
        by_tau.setdefault(usual.tau, []).append(usual)
    return {
        tau: _median(at_this_tau) * (_WILD + _WILD_AT_LONG_TAUS * tau / window)
        for tau, at_this_tau in by_tau.items()
    }


def _tame(period: Period, wild_levels: dict[float, float]) -> list[Usual]:
    """A period's curve, without the taus at which it has a wild window."""
    return [usual for usual in period.curve if usual.loudest <= wild_levels[usual.tau]]


def _with_two_merged(periods: list[Period], window: float) -> list[Period]:
    """The periods, with the shortest two neighbours made one. What is wild in them is dropped."""
    index = min(range(len(periods) - 1), key=lambda k: periods[k].slots + periods[k + 1].slots)
    pair, wild_levels = periods[index : index + 2], _wild_levels(periods, window)
    curve = _pooled(_tame(period, wild_levels) for period in pair)
    older, newer = (period.learned_from for period in pair)
    learned_from = (older[0], newer[1]) if older and newer else newer
    merged = Period(pair[0].slots + pair[1].slots, curve, learned_from)
    return [*periods[:index], merged, *periods[index + 2 :]]


@dataclass(frozen=True)
class Baseline:
    """The usual variance at each tau, kept in periods so that the oldest can be forgotten.

    A baseline ages only as it learns, so it outlasts a fault or an outage of any length. Each
    window begins as a period of its own, so that a warm-up or a burst can be left out once the
    median of the others shows it to be wild.
    """

    periods: tuple[Period, ...] = ()
    curve: tuple[Usual, ...] = ()
    """The curves of all the periods, pooled without their wild windows."""

    def learned(
        self,
        windows: Mapping[int, list[WindowVariance]],
        step: int,
        window: int,
        length: int,
        tau0: float,
    ) -> "Baseline":
        """The baseline with these windows added, and cut to about `length` slots.

        The windows are by their ends, and are `window` slots long and `step` slots apart.
        """
        periods = list(self.periods)
        for end, variances in windows.items():
            if not variances:
                continue
            curve = tuple(
                _as_usual(variance, step / window, window * tau0) for variance in variances
            )
            periods.append(Period(step, curve, (end - window - 1, end)))
            while sum(period.slots for period in periods[1:]) >= length:
                del periods[0]
            if len(periods) > _PERIODS:
                periods = _with_two_merged(periods, window * tau0)
        return _of_periods(periods, window * tau0)

    def without(self, runs: Sequence[ExcludedRun], window: float) -> "Baseline":
        """The baseline less the periods that have any of these slots. `window` is in seconds."""
        kept = [
            period
            for period in self.periods
            if not (period.learned_from and any(run.overlaps(*period.learned_from) for run in runs))
        ]
        return _of_periods(kept, window)

    def room(self, length: int) -> int:
        """The slots that a baseline of this length can still learn before it forgets any."""
        return length - sum(period.slots for period in self.periods[1:])


def _of_periods(periods: Sequence[Period], window: float) -> Baseline:
    wild_levels = _wild_levels(periods, window)
    return Baseline(tuple(periods), _pooled(_tame(period, wild_levels) for period in periods))


def _as_usual(measured: WindowVariance, windows: float, seconds: float) -> Usual:
    """One tau of a window of so many seconds, which counts as `windows` of them."""
    tau, variance, steady, terms, _ = measured
    most = (_MOST_IN_EVENTS + _MORE_AT_LONG_TAUS * tau / seconds) * abs(steady)
    variance = min(max(variance, steady), most)
    return Usual(tau, windows, steady, steady**2, steady, variance, terms)
