"""Fires on a step in phase or in frequency. A single outlier is noted and wakes nobody."""

from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

from stabvard.alerts.rule import Judge, Rule, Subject, Verdict
from stabvard.monitor.analysis import Analysis
from stabvard.stats.arrays import Floats
from stabvard.stats.jumps import (
    FREQUENCY_STEP,
    LOOK_AHEAD,
    LOOK_BACK,
    PHASE_STEP,
    SHAPES,
    SPAN,
    JumpModel,
    Part,
    second_differences,
)

DEFAULT_JUMP_SIGMA = 6.5
_HISTORY = 4096
_RELEARN_AFTER = 512
_LOOK_EVERY = 10.0  # seconds
_LONGEST_LOOK = 1024
_STAYS_FIRING = 300.0  # seconds: long enough for any scrape to see


class Finding(NamedTuple):
    slot: int
    kind: str
    size: float
    """Seconds of phase, or fractional frequency."""


@dataclass(frozen=True, kw_only=True)
class JumpRule(Rule):
    kind = "jump"
    repeats = True
    sigma: float = DEFAULT_JUMP_SIGMA
    min_phase: float = 0.0
    min_frequency: float = 0.0

    def holds(self, subject: Subject) -> tuple[int, int]:
        stays = max(round(_STAYS_FIRING / subject.options.tau0), 1)
        return 0, stays if self.hold is None else self.hold

    def look_interval(self, subject: Subject) -> int:
        return min(max(round(_LOOK_EVERY / subject.options.tau0), 1), _LONGEST_LOOK)

    def judge(self) -> Judge:
        return JumpJudge(self)


class JumpJudge(Judge):
    def __init__(self, rule: JumpRule) -> None:
        self._rule = rule
        self.findings: deque[Finding] = deque(maxlen=50)
        self._model: JumpModel | None = None
        self._learned_at = -_RELEARN_AFTER
        self._next: int | None = None
        self._explained: deque[Part] = deque(maxlen=256)

    def state(self) -> Any:
        return list(self.findings)

    def restore(self, state: Any) -> None:
        self.findings.extend(Finding(*finding) for finding in state)

    def look(self, subject: Subject, *, firing: bool) -> Verdict:
        assert isinstance(subject, Analysis)
        stop = subject.head - LOOK_AHEAD
        start = stop - SPAN if self._next is None else max(self._next, stop - 2 * _LONGEST_LOOK)
        self._next = stop
        patience = min(_RELEARN_AFTER, max((start - subject.first) // 8, 32))
        if start - self._learned_at >= patience:
            history = self._differences(subject, start - _HISTORY, start)
            self._model, self._learned_at = JumpModel.learn(history, self._rule.sigma), start
        if self._model is None:
            return Verdict("the noise is still being learned", clear=True)
        steps = [
            found for found in self._scan(subject, self._model, start, stop) if self._counts(found)
        ]
        if not steps:
            return Verdict("no step has been seen lately", clear=True, informed=True)
        tau0 = float(subject.options.tau0)
        text = "; ".join(
            f"a {kind.replace('_', ' ')} of {size:+.3g}{' s' * (kind == 'phase_step')}, "
            f"{(subject.head - 1 - slot) * tau0:g} s before this alert"
            for slot, kind, size in steps[:3]
        )
        details = {"event": steps[0].kind, "size": steps[0].size, "slot": steps[0].slot}
        return Verdict(text, bad=True, informed=True, details=details)

    def _counts(self, found: Finding) -> bool:
        least = {"phase_step": self._rule.min_phase, "frequency_step": self._rule.min_frequency}
        return found.kind in least and abs(found.size) >= least[found.kind]

    def _differences(self, subject: Analysis, start: int, stop: int) -> Floats:
        """Second differences, less the events that have been found in them."""
        block = subject.recent(start, stop)
        breaks = [slot - start for slot in block.breaks]
        result = second_differences(block.values, breaks, phase=subject.options.kind == "phase")
        for slot, shape, size in self._explained:
            if start <= slot < stop:
                affected = result[slot - start : slot - start + 3]
                affected -= size * SHAPES[shape][: len(affected)]
        return result

    def _scan(self, subject: Analysis, model: JumpModel, start: int, stop: int) -> list[Finding]:
        origin, found = start - LOOK_BACK, []
        while start < stop:
            differences = self._differences(subject, origin, subject.head)
            suspect = model.first_suspect(differences, start - origin, stop - origin)
            if suspect is None:
                break
            for parts, net in model.explain(differences, suspect):
                self._explained.extend(p._replace(position=origin + p.position) for p in parts)
                if net is not None:
                    found.append(_finding(subject, origin, net))
            start = origin + suspect + 1
        self.findings.extend(found)
        return found


def _finding(subject: Analysis, origin: int, net: Part) -> Finding:
    slot, phase = origin + net.position, subject.options.kind == "phase"
    if net.shape == FREQUENCY_STEP:
        per_slot = float(subject.options.tau0) if phase else 1.0
        return Finding(slot, "frequency_step", net.size / per_slot)
    # In frequency data a phase step is one wild reading, and nothing tells the two apart.
    return Finding(slot, "phase_step" if phase and net.shape == PHASE_STEP else "outlier", net.size)
