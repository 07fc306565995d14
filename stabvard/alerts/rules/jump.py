"""Fires on a step in phase or in frequency, or a glitch. An outlier is noted and wakes nobody."""

from dataclasses import dataclass, field

from stabvard.alerts.rule import Ahead, Rule, Subject, Verdict
from stabvard.alerts.rules.jump_search import (
    HISTORY,
    LONGEST_LOOK,
    Finding,
    Search,
    nothing_to_find_before,
    searched,
    stands_out,
)
from stabvard.analysis.options import AnalysisOptions
from stabvard.units import SECONDS_PER_DAY

DEFAULT_JUMP_SIGMA = 6.5  # Gaussian noise passes it in one of three shapes once a century at 1 Hz
_LOOK_EVERY = 10.0  # seconds; a round number, which trades delay against work
_STAYS_FIRING = 300.0  # seconds: long enough for any scrape to see
_KEPT_FINDINGS, _KEPT_STEPS = 50, 48
_HABIT_AFTER = 2  # earlier steps of like size within a day. A round number
_LIKE_SIZES = 0.5, 1.6  # of an earlier step; so one of twice the size always fires
_CAUSES = {
    "phase_step": "a GNSS pulse's sawtooth does this, and so does a counter's interpolator. Take "
    "the receiver's quantisation error off the readings, or set min_phase to hear of each step",
    "frequency_step": "a steering loop with a coarse control does this, and so does a thermostat. "
    "Set min_frequency to hear of each step",
}


@dataclass(frozen=True)
class JumpMemory:
    findings: tuple[Finding, ...] = ()
    search: Search = field(default_factory=Search)
    steps: tuple[Finding, ...] = ()
    """The steps of the last day, however small."""
    habits: tuple[Finding, ...] = ()
    """The latest step of each kind that recurs, and has been noted as this clock's noise."""


def _is_like(step: Finding, earlier: Finding) -> bool:
    low, high = (share * abs(earlier.size) for share in _LIKE_SIZES)
    return step.kind == earlier.kind and low <= abs(step.size) <= high


def _sized(options: AnalysisOptions, step: Finding, *, signed: bool = True) -> str:
    """A step's size and unit, as text."""
    in_seconds = step.kind != "frequency_step" and options.kind == "phase"
    size = f"{step.size:+.3g}" if signed else f"{abs(step.size):.3g}"
    return f"{size} s" if in_seconds else size


@dataclass(frozen=True, kw_only=True)
class JumpRule(Rule):
    kind = "jump"
    remembers = JumpMemory
    repeats = True

    sigma: float = DEFAULT_JUMP_SIGMA
    min_phase: float = 0.0
    min_frequency: float = 0.0

    def holds(self, options: AnalysisOptions) -> tuple[int, int]:
        stays = max(round(_STAYS_FIRING / options.tau0), 1)
        return 0, stays if self.hold is None else self.hold

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        return min(max(round(_LOOK_EVERY / options.tau0), 1), LONGEST_LOOK)

    def quiet_to(self, ahead: Ahead, due: int, memory: JumpMemory) -> int:
        interval = self.look_interval(ahead.options, due - ahead.first)
        return nothing_to_find_before(ahead, memory.search, interval)

    def look(
        self, subject: Subject, memory: JumpMemory, *, firing: bool
    ) -> tuple[Verdict, JumpMemory]:
        options = subject.options
        new_findings, search = searched(subject, memory.search, self.sigma)
        new_findings = [finding for finding in new_findings if subject.is_to_blame(finding.slot)]
        if search.noise is None:
            memory = JumpMemory(memory.findings, search)
            return Verdict("the noise is still being learned", clear=True), memory
        forgotten = subject.head - max(SECONDS_PER_DAY / float(options.tau0), HISTORY)
        steps = [step for step in memory.steps if step.slot > forgotten]
        habits = {step.kind: step for step in memory.habits if step.slot > forgotten}
        events, remark = [], None
        for step in (finding for finding in new_findings if finding.kind != "outlier"):
            least = self._least(options, step)
            recurs = sum(_is_like(step, earlier) for earlier in steps) >= _HABIT_AFTER
            if step.kind != "glitch":
                steps.append(step)
            if recurs and not least:
                if step.kind not in habits:
                    remark = f"{_habit(options, step)}; {_CAUSES[step.kind]}"
                habits[step.kind] = step
            elif abs(step.size) >= least and stands_out(subject, search.noise, step):
                events.append(step)
        findings = (*memory.findings, *new_findings)[-_KEPT_FINDINGS:]
        memory = JumpMemory(findings, search, tuple(steps[-_KEPT_STEPS:]), tuple(habits.values()))
        return _verdict(subject, events, memory)._replace(remark=remark), memory

    def _least(self, options: AnalysisOptions, step: Finding) -> float:
        """The configured size from which this kind of step fires; 0 if none is set."""
        of_frequency = step.kind == "frequency_step" or options.kind == "frequency"
        return self.min_frequency if of_frequency else self.min_phase


def _habit(options: AnalysisOptions, step: Finding) -> str:
    """The text that says that steps like this one recur."""
    what = f"{step.kind.replace('_', ' ')}s of about {_sized(options, step, signed=False)}"
    return f"{what} keep recurring, and count as this clock's noise"


def _verdict(subject: Subject, events: list[Finding], memory: JumpMemory) -> Verdict:
    options = subject.options
    if not events:
        text = "; ".join(_habit(options, step) for step in memory.habits)
        return Verdict(text or "no step has been seen lately", clear=True, informed=True)
    text = "; ".join(
        f"a {step.kind.replace('_', ' ')} of {_sized(options, step)}, "
        f"{(subject.head - 1 - step.slot) * float(options.tau0):g} s before this alert"
        for step in events[:3]
    )
    details = {"event": events[0].kind, "size": events[0].size, "slot": events[0].slot}
    return Verdict(text, bad=True, informed=True, details=details)
