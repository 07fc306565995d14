"""Fires when a short window is noisier than the channel's own past, by an F-test."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy.special import fdtri

from stabvard.alerts.rule import Judge, Rule, Subject, Verdict, at_tau
from stabvard.units import SECONDS_PER_DAY

DEFAULT_FACTOR = 1.5
DEFAULT_DEGRADATION_HYSTERESIS = 0.15
_FALSE_ALERTS_PER_DAY = 1e-4
_FEWEST_EDF = 5.0
# Overlapping terms give a variance a heavier far tail than chi-square with the same edf has.
_TAIL_EDF_SHARE = 0.6
_BASELINE_WINDOWS = 3


@dataclass(frozen=True, kw_only=True)
class DegradationRule(Rule):
    kind = "degradation"
    window: int
    baseline: int
    estimator: str = "oadev"
    factor: float = DEFAULT_FACTOR
    hysteresis: float = DEFAULT_DEGRADATION_HYSTERESIS

    @property
    def lengths(self) -> tuple[int, ...]:
        return self.window, self.baseline

    def judge(self) -> Judge:
        return _DegradationJudge(self)


class _Baseline(NamedTuple):
    taken: int
    curve: list[tuple[float, float, float, int]]
    """Each point's tau, value, edf and terms."""


class _Comparison(NamedTuple):
    excess: float
    """The ratio over the largest that would pass."""
    tau: float
    value: float
    usual: float


class _DegradationJudge(Judge):
    """The baseline in use ended before the short window began, so the two are independent."""

    def __init__(self, rule: DegradationRule) -> None:
        self._rule = rule
        self._baselines: list[_Baseline] = []
        self._frozen_until = 0

    def state(self) -> Any:
        return [self._rule.estimator, self._frozen_until, list(self._baselines)]

    def restore(self, state: Any) -> None:
        if state[0] == self._rule.estimator:
            self._frozen_until = state[1]
            self._baselines = [_Baseline(*baseline) for baseline in state[2]]

    def look(self, subject: Subject, *, firing: bool) -> Verdict:
        rule, now = self._rule, subject.head
        while len(self._baselines) > 1 and self._baselines[1].taken <= now - rule.window:
            del self._baselines[0]
        verdict = Verdict("the baseline is still too short")
        if self._baselines and self._baselines[0].taken <= now - rule.window:
            verdict = self._verdict(subject, self._baselines[0])
        if firing:  # until the fault has left the baseline's window
            self._frozen_until = now + rule.baseline
        if firing or verdict.bad:
            del self._baselines[1:]
        elif now >= self._frozen_until:
            self._take_baseline(subject)
        return verdict

    def _take_baseline(self, subject: Subject) -> None:
        rule = self._rule
        if self._baselines and subject.head - self._baselines[-1].taken < rule.window:
            return
        needed = min(_BASELINE_WINDOWS * rule.window, 0.75 * rule.baseline)
        if subject.head - subject.first < needed:
            return
        report = subject.report(rule.baseline)
        curve = [
            (point.tau, point.value, point.edf, point.terms)
            for point in report.curve(rule.estimator)
            if point.reliable and point.value and point.edf
        ]
        if report.samples >= needed and curve:
            self._baselines.append(_Baseline(subject.head, curve))

    def _verdict(self, subject: Subject, baseline: _Baseline) -> Verdict:
        rule = self._rule
        report = subject.report(rule.window, bounds=False)
        recent = {point.tau: point for point in report.curve(rule.estimator) if point.reliable}
        # If nothing has changed the noise is the baseline's, and so is the edf of each term.
        pairs = [
            (point, usual, edf * point.terms / terms, edf)
            for tau, usual, edf, terms in baseline.curve
            if (point := recent.get(tau)) and edf * point.terms / terms >= _FEWEST_EDF
        ]
        if not pairs:
            return Verdict("the window has too few samples to compare")
        days = rule.look_interval(subject) * report.tau0 / SECONDS_PER_DAY
        chance = max(min(_FALSE_ALERTS_PER_DAY * days, 1e-4) / len(pairs), 1e-14)
        comparisons = []
        for point, usual, own_edf, edf in pairs:
            by_chance = fdtri(own_edf * _TAIL_EDF_SHARE, edf * _TAIL_EDF_SHARE, 1 - chance) ** 0.5
            value = point.value or 0.0
            excess = value / usual / max(rule.factor, float(by_chance))
            comparisons.append(_Comparison(excess, point.tau, value, usual))
        excess, tau, value, usual = max(comparisons)
        return Verdict(
            f"{at_tau(rule.estimator, tau)} is {value:.3g}, "
            f"{value / usual:.2f} times the baseline's {usual:.3g}",
            bad=excess > 1,
            clear=excess <= max(1 - rule.hysteresis, rule.factor**-0.5),
            informed=True,
            details={"tau": tau, "value": value, "baseline": usual},
        )
