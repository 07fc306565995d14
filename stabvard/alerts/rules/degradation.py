"""Fires when a short window is noisier than the clock's own past gives reason to expect."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import inf, sqrt
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from stabvard.alerts.rule import Ahead, Rule, Subject, Verdict, at_tau, deviation_text
from stabvard.alerts.rules.baseline import Baseline, Usual
from stabvard.alerts.rules.failing_taus import FailingTau, with_failing
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.short_window import WindowVariance, flicker_floor, sliding_variances
from stabvard.series.arrays import Floats
from stabvard.series.exclusions import ExcludedRun
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.stats.events.sawtooth import sawtooth_height
from stabvard.units import SECONDS_PER_DAY, plain

DEFAULT_FACTOR = 1.5  # well short of doubled noise, which must be seen
DEFAULT_DEGRADATION_HYSTERESIS = 0.15
# The `real_alerts` study checks the numbers below, on other seeds than those that set them.
_FALSE_ALERTS_PER_DAY = 1e-4  # one in three months for a hundred channels
_FEWEST_EDF = 5.0  # of a window that has lost half its terms; with fewer, a rise means little
_LEAST_USUAL_EDF = 2.0  # however much the past has scattered, so that no tau goes blind
_FEWEST_WINDOWS = 1.0  # in the baseline, so that judging starts when the channel has three
_BREATHING, _WORTH_OF_THE_GUESS = 0.1, 2.0
"""While a baseline is short, the variance is taken to vary between windows by the root of the first
number, as a GNSS receiver's does. That guess weighs as much as the second number of windows."""
_BEYOND_THE_LOUDEST = 1.3  # a fault must pass (loudest / usual variance) to this power
_LOUDEST_SAWTOOTH = 0.6  # of (tick / tau)^2. Its Allan variance reaches a half, and noise adds some
_SAWTOOTH_HIDES = 6  # windows; one that sets in after more is a fault, such as a lost correction
_ONE_TOOTH = 0.007  # of the second differences: until then, one tooth in 256 shows a sawtooth
_SAWTOOTH_SLOTS = 300, 4096  # the fewest and the most in which one is looked for
_BASELINE_STEPS_IN_A_WINDOW = 3
_ACCEPTED_WINDOWS = 3  # enough to judge by at once, and too few to hold an earlier stage of a fault
_MOST_BASELINE_WINDOWS = 144  # learned at one look, when a new alert's channel has a past
_WINDOWS_PASSED_OVER, _WELL_KNOWN, _QUIET = 3, 30, 0.9
"""Learning three more windows leaves the limits of a baseline of thirty above this share."""


@dataclass(frozen=True)
class DegradationMemory:
    """The baseline that a degradation alert has learned, and what it knows of a present fault."""

    baseline: Baseline = field(default_factory=Baseline)
    learned_to: int | None = None
    """The end of the last window that was learned, or passed over as part of a fault."""
    firing_since: int | None = None
    failing_taus: tuple[FailingTau, ...] = ()
    present: tuple[tuple[float, float], ...] = ()
    """Each tau and its variance in the newest window, while there is a fault."""
    sawtooth: float = 0.0
    """The height of a sawtooth that the baseline's windows have shown."""

    def curves(self) -> dict[str, list[dict[str, float]]]:
        """The deviation by tau of the baseline and of the present window, for display."""
        baseline = [(usual.tau, usual.variance) for usual in self.baseline.curve]
        return {
            name: [{"tau": tau, "value": sqrt(variance)} for tau, variance in curve if variance > 0]
            for name, curve in (("baseline", baseline), ("present", self.present))
        }


class _Comparison(NamedTuple):
    """One tau of the present window, against the baseline."""

    measured: WindowVariance
    usual: Usual
    excess: float
    """The deviation over the largest that would pass."""
    strict_excess: float
    """The deviation over the largest that would pass if the window had its usual terms."""


@dataclass(frozen=True, kw_only=True)
class DegradationRule(Rule):
    kind = "degradation"
    remembers = DegradationMemory
    can_accept = True

    window: int
    baseline: int
    estimator: str = "oadev"
    factor: float = DEFAULT_FACTOR
    hysteresis: float = DEFAULT_DEGRADATION_HYSTERESIS
    accept_after: int | None = None

    @property
    def lengths(self) -> tuple[int, ...]:
        return self.window, self.baseline

    def measures(self, options: AnalysisOptions) -> dict[str, str]:
        return super().measures(options) | {
            "estimator": self.estimator,
            "window": str(self.window),
            "taus": str(options.factors(ESTIMATORS[self.estimator], self.window)),
        }

    def look(
        self, subject: Subject, memory: DegradationMemory, *, firing: bool
    ) -> tuple[Verdict, DegradationMemory]:
        now = subject.head
        since = (memory.firing_since or now) if firing else None
        is_accepted = since is not None and now - since >= (self.accept_after or inf)
        if is_accepted and memory.learned_to is not None and memory.learned_to > now:
            memory = DegradationMemory(learned_to=since)
        if not firing or is_accepted:
            memory = replace(memory, failing_taus=(), present=())
        memory = self._learned(subject, memory)
        if is_accepted:
            verdict = Verdict("the change has lasted, and is the new normal", clear=True)
            return verdict, replace(memory, firing_since=since)
        comparisons = self._compared(subject, memory)
        verdict = self._verdict(comparisons, memory, float(subject.options.tau0))
        too_loud = (comparison.measured for comparison in comparisons if comparison.excess > 1)
        failing_taus = with_failing(memory.failing_taus, too_loud)
        if verdict.bad or (firing and not verdict.clear):
            # No window that holds any of the fault is learned.
            present = tuple((measured.tau, measured.variance) for measured, *_ in comparisons)
            memory = replace(memory, learned_to=now + self.window, present=present)
        return verdict, replace(memory, firing_since=since, failing_taus=failing_taus)

    def look_while_stuck(
        self, subject: Subject, memory: DegradationMemory, frozen_from: int, *, firing: bool
    ) -> tuple[Verdict, DegradationMemory]:
        memory = replace(memory, learned_to=subject.head + self.window)
        return Verdict("the reading is stuck"), memory

    def without(
        self,
        memory: DegradationMemory,
        runs: Sequence[ExcludedRun],
        head: int,
        options: AnalysisOptions,
    ) -> DegradationMemory | None:
        if not runs:
            return memory
        baseline = memory.baseline.without(runs, options.tau(self.window))
        return (
            replace(memory, baseline=baseline, failing_taus=()) if _known_taus(baseline) else None
        )

    def accepting(self, memory: DegradationMemory, head: int) -> DegradationMemory:
        """The new baseline begins with the last few windows of the fault."""
        since = memory.firing_since or head
        return DegradationMemory(learned_to=max(since, head - _ACCEPTED_WINDOWS * self.window))

    def patience(self, options: AnalysisOptions) -> int:
        return 4 * self.window  # it takes three to begin

    def quiet_to(self, ahead: Ahead, due: int, memory: DegradationMemory) -> int:
        """The head of the first look, from `due` on, at which a variance may be near its limit.

        Whole variances are tested: one is no less than its steady part, and much quicker to find.
        """
        options, baseline, samples = ahead.options, memory.baseline, ahead.samples
        reach = min(_WINDOWS_PASSED_OVER * self.window, baseline.room(self.baseline) - self.window)
        interval = self.look_interval(options, due - ahead.first)
        heads = np.arange(due, min(due + reach, samples.end) + 1, interval)
        is_well_known = all(usual.windows >= _WELL_KNOWN for usual in baseline.curve)
        if not is_well_known or len(heads) < 2 or due - 2 * self.window < samples.first:
            return due
        strip = samples.part(due - self.window - 1, int(heads[-1]))
        variances = sliding_variances(
            options, ESTIMATORS[self.estimator], self.window, strip, heads
        )
        chance = self._chance(options, interval, len(baseline.curve))
        is_loud = np.zeros(len(heads), dtype=bool)
        for usual in baseline.curve:
            if usual.tau not in variances:
                continue
            if usual.steady <= 0 or not usual.terms:
                return due
            edf = _edf(usual, float(options.tau0))
            is_loud |= variances[usual.tau] > _QUIET * self._limit(usual, edf, edf, chance)
        return int(heads[is_loud.argmax() if is_loud.any() else -1])

    @staticmethod
    def _chance(options: AnalysisOptions, interval: int, taus: int) -> float:
        """The chance of a false alert that is allowed at one look and one tau."""
        per_look = _FALSE_ALERTS_PER_DAY * interval * float(options.tau0) / SECONDS_PER_DAY
        return max(min(per_look, 1e-4) / taus, 1e-14)

    def _learned(self, subject: Subject, memory: DegradationMemory) -> DegradationMemory:
        """The memory with the windows that have passed since the last look added to its baseline.

        Only windows that ended before the present one began count, so the two are independent.
        """
        step = max(self.window // _BASELINE_STEPS_IN_A_WINDOW, 1)
        newest = subject.head - self.window
        start = (
            subject.first + self.window - step if memory.learned_to is None else memory.learned_to
        )
        start = max(start, subject.head - self.baseline - step)
        if newest - start > _MOST_BASELINE_WINDOWS * step:
            step, start = self.window, max(start, newest - _MOST_BASELINE_WINDOWS * self.window)
        if not (ends := range(start + step, newest + 1, step)):
            return memory
        estimator = ESTIMATORS[self.estimator]
        windows = {
            end: subject.window_variances(estimator, self.window, subject.head - end)
            for end in ends
        }
        baseline = memory.baseline.learned(
            windows, step, self.window, self.baseline, float(subject.options.tau0)
        )
        heights = (sawtooth_height(self._phase(subject, end)) for end in ends)
        sawtooth = memory.sawtooth or next(filter(None, heights), 0.0)
        return replace(memory, baseline=baseline, learned_to=ends[-1], sawtooth=sawtooth)

    def _phase(self, subject: Subject, end: int) -> Floats:
        """The samples in which a sawtooth is looked for, of the window that ends at this slot."""
        if subject.options.kind != "phase":
            return np.empty(0)
        length = min(max(self.window, _SAWTOOTH_SLOTS[0]), _SAWTOOTH_SLOTS[1])
        return subject.stretch(end - length, end).values

    def _compared(self, subject: Subject, memory: DegradationMemory) -> list[_Comparison]:
        """The present window against the baseline, at each tau where both have enough data."""
        baseline, estimator, sawtooth = memory.baseline, ESTIMATORS[self.estimator], memory.sawtooth
        if not (known := _known_taus(baseline)):
            return []
        tau0 = float(subject.options.tau0)
        slots_learned = self.baseline - baseline.room(self.baseline)
        if not sawtooth and slots_learned < _SAWTOOTH_HIDES * self.window:
            sawtooth = sawtooth_height(self._phase(subject, subject.head), _ONE_TOOTH)
        variances = subject.window_variances(estimator, self.window)
        interval = self.look_interval(subject.options, subject.head - subject.first)
        chance, comparisons = self._chance(subject.options, interval, len(known)), []
        for measured in variances:
            usual = known.get(measured.tau)
            if usual is None or max(usual.steady, measured.floor) <= 0:
                continue
            usual = usual if usual.terms else usual._replace(terms=measured.terms)
            usual_edf = _edf(usual, tau0) if usual.steady > 0 else _FEWEST_EDF
            present_edf = usual_edf * min(measured.terms / usual.terms, 1)
            if present_edf < min(_FEWEST_EDF, usual_edf / 2) and not measured.floor:
                continue
            of_a_sawtooth = flicker_floor(subject.options, estimator, sawtooth, measured.tau)
            floor = max(measured.floor, _LOUDEST_SAWTOOTH * of_a_sawtooth)
            limits = (
                max(self._limit(usual, edf, usual_edf, chance), floor)
                for edf in (present_edf, usual_edf)
            )
            excesses = (sqrt(max(measured.steady, 0) / limit) for limit in limits)
            comparisons.append(_Comparison(measured, usual, *excesses))
        return comparisons

    def _limit(self, usual: Usual, edf: float, usual_edf: float, chance: float) -> float:
        """The largest steady variance that passes: by `factor`, an F-test, and the loudest seen."""
        if usual.steady <= 0:
            return 0.0
        by_chance = float(fdtri(edf, usual_edf * (usual.windows + 1), 1 - chance))
        seen = (usual.loudest / usual.steady) ** _BEYOND_THE_LOUDEST
        return float(usual.steady * max(self.factor**2, by_chance, seen))

    def _verdict(
        self, comparisons: list[_Comparison], memory: DegradationMemory, tau0: float
    ) -> Verdict:
        known = _known_taus(memory.baseline)
        if not comparisons:
            if not known:
                return Verdict("the baseline is still too short")
            return Verdict("the window has too few samples to compare")
        worst, usual, _, strict_excess = max(comparisons, key=attrgetter("strict_excess"))
        clear = strict_excess <= max(1 - self.hysteresis, self.factor**-0.5)
        by_tau = {comparison.measured.tau: comparison.measured for comparison in comparisons}
        for failing in memory.failing_taus if clear else ():
            measured = by_tau.get(failing.tau)
            if failing.tau not in known:  # its windows proved wild, and none is learned till clear
                continue
            if measured is None or not failing.is_measured_again(measured, tau0):
                where = at_tau(self.estimator, failing.tau)
                return Verdict(f"{where} was worse, and has too few terms now to tell")
        # The verdict rests on the steady variances. The baseline knows how low they read.
        to_plain = usual.variance / usual.steady if usual.steady > worst.floor else 1.0
        value, before = (sqrt(max(each.steady, 0) * to_plain) for each in (worst, usual))
        limit = value / strict_excess if strict_excess else 0.0
        shown = [deviation_text(self.estimator, each) for each in (value, before, limit)]
        times = f"{plain(float(f'{value / before:.3g}'))} times" if before else "against"
        text = (
            f"{at_tau(self.estimator, worst.tau)} is {shown[0]}, {times} the baseline's {shown[1]}"
        )
        return Verdict(
            f"{text}, and the limit is {shown[2]}" if limit else text,
            bad=any(comparison.excess > 1 for comparison in comparisons),
            clear=clear,
            informed=True,
            details={"tau": worst.tau, "value": value, "baseline": before, "limit": limit},
        )


def _known_taus(baseline: Baseline) -> dict[float, Usual]:
    """The usual variances, at the taus of which the baseline has enough windows."""
    return {usual.tau: usual for usual in baseline.curve if usual.windows >= _FEWEST_WINDOWS - 1e-9}


def _edf(usual: Usual, tau0: float) -> float:
    """The edf of one window's variance, from the baseline's scatter and a guess that fades."""
    guess = _BREATHING + 2 * usual.tau / tau0 / usual.terms
    seen = max(usual.steady_squared / usual.steady**2 - 1, 0) * (usual.windows + 1)
    edf = 2 * (usual.windows + _WORTH_OF_THE_GUESS) / (seen + _WORTH_OF_THE_GUESS * guess)
    return max(edf, _LEAST_USUAL_EDF)
