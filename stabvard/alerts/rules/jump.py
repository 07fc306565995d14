"""Fires on a step in phase or in frequency, or a glitch. An outlier is noted and wakes nobody."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from stabvard.alerts.rule import Ahead, Rule, Step, Subject, Verdict, is_in_a_run, slots_for
from stabvard.alerts.rules.jump_habits import LIKELY_CAUSES, as_a_habit, habit_text, size_text
from stabvard.alerts.rules.jump_learning import HISTORY, Finding, Search
from stabvard.alerts.rules.jump_search import (
    LONGEST_LOOK,
    first_alarm,
    nothing_to_find_before,
    searched,
    stands_out,
)
from stabvard.analysis.options import AnalysisOptions
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip
from stabvard.units import SECONDS_PER_DAY, readable

DEFAULT_JUMP_SIGMA = 6.5  # Gaussian noise passes it in one of three shapes once a century at 1 Hz
_LOOK_EVERY = 10.0  # seconds; a round number, which trades delay against work
_STAYS_FIRING = 300.0  # seconds: long enough for any scrape to see
_KEPT_FINDINGS, _KEPT_STEPS, _KEPT_FREEZES = 50, 48, 16
_SPELL_FROM = {"glitch": 2, "phase_step": 5, "frequency_step": 5}
"""A glitch passes, but each step leaves the clock somewhere else, so more are told one by one."""


@dataclass(frozen=True)
class JumpMemory:
    findings: tuple[Finding, ...] = ()
    search: Search = field(default_factory=Search)
    steps: tuple[Finding, ...] = ()
    """The steps of the last day, however small."""
    habits: tuple[Finding, ...] = ()
    """The latest step of each kind that recurs, and has been noted as this clock's noise."""
    freezes: tuple[tuple[int, int], ...] = ()
    """The first slot and the end of the latest times for which the reading was stuck."""


def _is_a_freeze(subject: Subject, step: Finding) -> bool:
    """Whether a step of the frequency is only the phase reading coming to a dead stop."""
    if step.kind != "frequency_step" or subject.options.kind != "phase":
        return False
    after = subject.recent(step.slot + 1, subject.head).values
    return bool(np.fmax.reduce(after, initial=-np.inf) == np.fmin.reduce(after, initial=np.inf))


class _TrueReadings:
    """A subject in which a freeze is a gap. In all else it is the subject that it wraps.

    With a true zero, its unlocked readings count as samples too, and it has no breaks.
    """

    def __init__(
        self, subject: Subject, freezes: Sequence[tuple[int, int]], has_a_true_zero: bool
    ) -> None:
        self._subject, self._freezes, self._has_a_true_zero = subject, freezes, has_a_true_zero

    def __getattr__(self, name: str) -> Any:
        return getattr(self._subject, name)

    def recent(self, start: int, stop: int) -> Strip:
        return self._true(self._subject.recent(start, stop))

    def stretch(self, start: int, stop: int) -> Strip:
        read = self._subject.as_read if self._has_a_true_zero else self._subject.stretch
        return self._true(read(start, stop))

    def _true(self, strip: Strip) -> Strip:
        if self._has_a_true_zero:
            strip = Strip(strip.first, strip.readings)
        for first, end in self._freezes:
            if strip.first < end and first < strip.end:
                strip = strip._replace(values=strip.values.copy())
                strip.values[max(first - strip.first, 0) : end - strip.first] = np.nan
        return strip


@dataclass(frozen=True, kw_only=True)
class JumpRule(Rule):
    kind = "jump"
    remembers = JumpMemory
    has_an_alarm = True
    can_accept = True
    repeats = True

    sigma: float = DEFAULT_JUMP_SIGMA
    min_phase: float = 0.0
    min_frequency: float = 0.0
    has_a_true_zero: bool = False

    @property
    def counts_unlocked_readings(self) -> bool:
        return self.has_a_true_zero

    def holds(self, options: AnalysisOptions) -> tuple[int, int]:
        return 0, slots_for(_STAYS_FIRING, options) if self.hold is None else self.hold

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        return min(slots_for(_LOOK_EVERY, options), LONGEST_LOOK)

    def alarm(
        self, upcoming: Ahead, head: int, memory: JumpMemory, *, at_fault: bool
    ) -> int | None:
        return first_alarm(upcoming, head, memory.search)

    def look_while_stuck(
        self, subject: Subject, memory: JumpMemory, frozen_from: int, *, firing: bool
    ) -> tuple[Verdict, JumpMemory]:
        """The freeze counts as a gap, so a step across it is found when it ends."""
        search = memory.search
        if search.last_step is not None and search.last_step >= frozen_from:
            search = replace(search, last_step=None)  # that was only the freeze beginning
        earlier = (freeze for freeze in memory.freezes if freeze[0] < frozen_from)
        end = subject.head + self.look_interval(subject.options, 0)
        freezes = (*earlier, (frozen_from, end))[-_KEPT_FREEZES:]
        return self.look(subject, replace(memory, freezes=freezes, search=search), firing=firing)

    def without(
        self, memory: JumpMemory, runs: Sequence[ExcludedRun], head: int, options: AnalysisOptions
    ) -> JumpMemory:
        def others(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
            return tuple(each for each in findings if not is_in_a_run(each.slot, runs))

        search = memory.search
        if any(run.overlaps(head - HISTORY, head) for run in runs):  # learn the noise again
            search = Search(search.scanned_to, large_to=search.large_to, large=search.large)
        findings, steps, habits = map(others, (memory.findings, memory.steps, memory.habits))
        return replace(memory, findings=findings, steps=steps, habits=habits, search=search)

    def remembers_a_fault(self, memory: JumpMemory, since: int) -> bool:
        return any(each.kind != "outlier" and each.slot >= since for each in memory.findings)

    def quiet_to(self, ahead: Ahead, due: int, memory: JumpMemory) -> int:
        if memory.freezes and due < memory.freezes[-1][1] + HISTORY:
            return due
        interval = self.look_interval(ahead.options, due - ahead.first)
        return nothing_to_find_before(ahead, memory.search, interval)

    def look(
        self, subject: Subject, memory: JumpMemory, *, firing: bool
    ) -> tuple[Verdict, JumpMemory]:
        options = subject.options
        if self.has_a_true_zero or memory.freezes:
            subject = cast(Subject, _TrueReadings(subject, memory.freezes, self.has_a_true_zero))
        found, search = searched(subject, memory.search, self.sigma)
        new_findings = [
            finding
            for finding in found
            if not _is_a_freeze(subject, finding) and subject.is_to_blame(finding.slot)
        ]
        memory = _with_findings(subject, replace(memory, search=search), new_findings)
        events, remark = [], None
        for step in (finding for finding in new_findings if finding.kind != "outlier"):
            least = self._least(options, step)
            habit = None if least else as_a_habit(options, step, memory.steps, search.usual or 0.0)
            if habit and all(known.kind != habit.kind for known in memory.habits):
                remark = f"{habit_text(options, habit)}; {LIKELY_CAUSES[habit.kind]}"
            memory = _with_a_step(memory, step, habit)
            if habit or abs(step.size) < least:
                continue
            if not search.noise or stands_out(subject, search.noise, step):
                events.append(step)
        return _verdict(subject, events, memory)._replace(remark=remark), memory

    def _least(self, options: AnalysisOptions, step: Finding) -> float:
        """The configured size from which this kind of step fires; 0 if none is set."""
        of_frequency = step.kind == "frequency_step" or options.kind == "frequency"
        return self.min_frequency if of_frequency else self.min_phase


def _with_findings(subject: Subject, memory: JumpMemory, new: list[Finding]) -> JumpMemory:
    """The memory with new findings, and without the steps and habits of over a day ago."""
    forgotten = subject.head - max(SECONDS_PER_DAY / float(subject.options.tau0), HISTORY)
    return replace(
        memory,
        findings=(*memory.findings, *new)[-_KEPT_FINDINGS:],
        steps=tuple(step for step in memory.steps if step.slot > forgotten),
        habits=tuple(habit for habit in memory.habits if habit.slot > forgotten),
    )


def _with_a_step(memory: JumpMemory, step: Finding, habit: Finding | None) -> JumpMemory:
    """The memory with one more step, and with the habit that the step shows, if it shows one."""
    if step.kind != "glitch":
        memory = replace(memory, steps=(*memory.steps, step)[-_KEPT_STEPS:])
    if habit:
        by_kind = {each.kind: each for each in (*memory.habits, habit)}
        memory = replace(memory, habits=tuple(by_kind.values()))
    return memory


def _verdict(subject: Subject, events: list[Finding], memory: JumpMemory) -> Verdict:
    options = subject.options
    if not events and memory.search.noise is None:
        return Verdict(
            "the noise is still being learned, which takes 300 changing samples", clear=True
        )
    if not events:
        text = "; ".join(habit_text(options, step) for step in memory.habits)
        return Verdict(text or "no step has been seen lately", clear=True, informed=True)
    names = [f"a {step.kind.replace('_', ' ')} of {size_text(options, step)}" for step in events]
    text = "; ".join(
        f"{name}, {readable(options.tau(subject.head - 1 - step.slot))} before this alert"
        for name, step in zip(names[:3], events, strict=False)
    )
    details = {"event": events[0].kind, "size": events[0].size, "slot": events[0].slot}
    steps = tuple(Step(*step, name) for step, name in zip(events, names, strict=True))
    count, spell_from = len({step.slot for step in events}), _SPELL_FROM[events[0].kind]
    return Verdict(
        text,
        bad=True,
        informed=True,
        details=details,
        occurrences=count,
        spell_from=spell_from,
        steps=steps,
    )
