"""Fires when a short window is noisier than the channel's own past, by an F-test."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy.special import fdtri

from stabvard.alerts.offence import Offence, with_offenders
from stabvard.alerts.rule import Rule, Subject, Verdict, at_tau
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Point
from stabvard.stats.estimators import ESTIMATORS
from stabvard.units import SECONDS_PER_DAY

DEFAULT_FACTOR = 1.5  # well short of doubled noise, which must be seen
DEFAULT_DEGRADATION_HYSTERESIS = 0.15
_FALSE_ALERTS_PER_DAY = 1e-4  # one in three months for a hundred channels
_FEWEST_EDF = 5.0  # with fewer, only a tenfold rise would count
# Overlapping terms give a variance a heavier far tail than chi-square with the same edf has.
_TAIL_EDF_SHARE = 0.6
_BASELINE_WINDOWS = 3  # the shortest baseline that scatters clearly less than a window


class Usual(NamedTuple):
    """One point of a baseline."""

    tau: float
    value: float
    edf: float
    terms: int


@dataclass(frozen=True)
class Baseline:
    taken: int
    curve: tuple[Usual, ...]


@dataclass(frozen=True)
class DegradationMemory:
    baselines: tuple[Baseline, ...] = ()
    """The first is in use. It ended before the short window began, so the two are independent."""
    frozen_until: int = 0
    offences: tuple[Offence, ...] = ()


class _Comparison(NamedTuple):
    point: Point
    usual: float
    excess: float
    """The ratio of the two, over the largest that would pass."""
    strict_excess: float
    """The same, if the point had as many terms as when it was at fault."""


@dataclass(frozen=True, kw_only=True)
class DegradationRule(Rule):
    kind = "degradation"
    remembers = DegradationMemory
    window: int
    baseline: int
    estimator: str = "oadev"
    factor: float = DEFAULT_FACTOR
    hysteresis: float = DEFAULT_DEGRADATION_HYSTERESIS

    @property
    def lengths(self) -> tuple[int, ...]:
        return self.window, self.baseline

    def measures(self, options: AnalysisOptions) -> dict[str, str]:
        return super().measures(options) | {
            "estimator": self.estimator,
            "window": str(self.window),
            "taus": str(options.factors(ESTIMATORS[self.estimator], self.window)),
            "remove_drift": str(options.remove_drift),
        }

    def look(
        self, subject: Subject, memory: DegradationMemory, *, firing: bool
    ) -> tuple[Verdict, DegradationMemory]:
        now, baselines = subject.head, memory.baselines
        while len(baselines) > 1 and baselines[1].taken <= now - self.window:
            baselines = baselines[1:]
        verdict = Verdict("the baseline is still too short")
        offences = memory.offences if firing else ()
        if baselines and baselines[0].taken <= now - self.window:
            comparisons = self._compared(subject, baselines[0], dict(offences))
            verdict = self._verdict(comparisons, offences, float(subject.options.tau0))
            offences = with_offenders(offences, (c.point for c in comparisons if c.excess > 1))
        if firing:  # until the fault has left the baseline's window
            memory = replace(memory, frozen_until=now + self.baseline)
        if firing or verdict.bad:
            baselines = baselines[:1]
        elif now >= memory.frozen_until and (
            not baselines or now - baselines[-1].taken >= self.window
        ):
            baselines += self._new_baseline(subject)
        return verdict, replace(memory, baselines=baselines, offences=offences)

    def _new_baseline(self, subject: Subject) -> tuple[Baseline, ...]:
        needed = min(_BASELINE_WINDOWS * self.window, 0.75 * self.baseline)
        if subject.head - subject.first < needed:
            return ()
        report = subject.report(self.baseline)
        curve = tuple(
            Usual(point.tau, point.value, point.edf, point.terms)
            for point in report.curve(self.estimator)
            if point.reliable and point.value and point.edf
        )
        return (Baseline(subject.head, curve),) if report.samples >= needed and curve else ()

    def _compared(
        self, subject: Subject, baseline: Baseline, terms_at_fault: dict[float, int]
    ) -> list[_Comparison]:
        report = subject.report(self.window, bounds=False)
        recent = {point.tau: point for point in report.curve(self.estimator) if point.reliable}
        # If nothing has changed the noise is the baseline's, and so is the edf of each term.
        pairs = [
            (point, usual)
            for usual in baseline.curve
            if (point := recent.get(usual.tau))
            and usual.edf * point.terms / usual.terms >= _FEWEST_EDF
        ]
        interval = self.look_interval(subject.options, subject.head - subject.first)
        per_look = min(_FALSE_ALERTS_PER_DAY * interval * report.tau0 / SECONDS_PER_DAY, 1e-4)
        chance = max(per_look / max(len(pairs), 1), 1e-14)

        def excess(point: Point, usual: Usual, terms: int) -> float:
            edf = usual.edf * _TAIL_EDF_SHARE
            by_chance = float(fdtri(edf * terms / usual.terms, edf, 1 - chance)) ** 0.5
            return float((point.value or 0.0) / usual.value / max(self.factor, by_chance))

        comparisons = []
        for point, usual in pairs:
            plain, most = excess(point, usual, point.terms), terms_at_fault.get(point.tau, 0)
            strict = excess(point, usual, most) if most > point.terms else plain
            comparisons.append(_Comparison(point, usual.value, plain, strict))
        return comparisons

    def _verdict(
        self, comparisons: list[_Comparison], offences: tuple[Offence, ...], tau0: float
    ) -> Verdict:
        if not comparisons:
            return Verdict("the window has too few samples to compare")
        point, usual, _, strict_excess = max(comparisons, key=lambda own: own.strict_excess)
        clear = strict_excess <= max(1 - self.hysteresis, self.factor**-0.5)
        points = {comparison.point.tau: comparison.point for comparison in comparisons}
        for offence in offences if clear else ():
            if offence.tau not in points or not offence.is_measured_again(
                points[offence.tau], tau0
            ):
                where = at_tau(self.estimator, offence.tau)
                return Verdict(f"{where} was worse, and has too few terms now to tell")
        value = point.value or 0.0
        return Verdict(
            f"{at_tau(self.estimator, point.tau)} is {value:.3g}, "
            f"{value / usual:.2f} times the baseline's {usual:.3g}",
            bad=any(comparison.excess > 1 for comparison in comparisons),
            clear=clear,
            informed=True,
            details={"tau": point.tau, "value": value, "baseline": usual},
        )
