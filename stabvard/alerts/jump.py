"""Fires on a step in phase or in frequency. A single outlier is noted and wakes nobody."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from stabvard.alerts.rule import Rule, Subject, Verdict
from stabvard.analysis.options import AnalysisOptions
from stabvard.stats.arrays import Floats
from stabvard.stats.jumps import (
    FREQUENCY_STEP,
    LOOK_AHEAD,
    LOOK_BACK,
    PHASE_STEP,
    SHAPES,
    SPAN,
    JumpModel,
    LearnedNoise,
    Part,
    learn_noise,
    second_differences,
)

DEFAULT_JUMP_SIGMA = 6.5  # Gaussian noise passes it in one of three shapes once a century at 1 Hz
_HISTORY = 4096  # slots; the thresholds are then known to a per cent or two
_RELEARN_AFTER = 512  # slots
_LOOK_EVERY = 10.0  # seconds
_LONGEST_LOOK = 1024  # slots
_STAYS_FIRING = 300.0  # seconds: long enough for any scrape to see
_KEPT_FINDINGS, _KEPT_PARTS = 50, 256


class Finding(NamedTuple):
    slot: int
    kind: str
    size: float
    """Seconds of phase, or fractional frequency."""


@dataclass(frozen=True)
class JumpMemory:
    findings: tuple[Finding, ...] = ()
    scanned_to: int | None = None
    noise: LearnedNoise | None = None
    learned_at: int = -_RELEARN_AFTER
    explained: tuple[Part, ...] = ()
    """What has been found, to be taken out of the samples so that it is found only once."""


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
        return min(max(round(_LOOK_EVERY / options.tau0), 1), _LONGEST_LOOK)

    def look(
        self, subject: Subject, memory: JumpMemory, *, firing: bool
    ) -> tuple[Verdict, JumpMemory]:
        stop = subject.head - LOOK_AHEAD
        start = stop - SPAN if memory.scanned_to is None else memory.scanned_to
        start = max(start, stop - 2 * _LONGEST_LOOK)
        memory = self._relearned(subject, replace(memory, scanned_to=stop), start)
        if memory.noise is None:
            return Verdict("the noise is still being learned", clear=True), memory
        found, explained = _scan(subject, JumpModel(memory.noise), memory.explained, start, stop)
        findings = (*memory.findings, *found)[-_KEPT_FINDINGS:]
        memory = replace(memory, findings=findings, explained=explained)
        steps = [finding for finding in found if self._counts(finding)]
        if not steps:
            return Verdict("no step has been seen lately", clear=True, informed=True), memory
        tau0 = float(subject.options.tau0)
        text = "; ".join(
            f"a {kind.replace('_', ' ')} of {size:+.3g}{' s' * (kind == 'phase_step')}, "
            f"{(subject.head - 1 - slot) * tau0:g} s before this alert"
            for slot, kind, size in steps[:3]
        )
        details = {"event": steps[0].kind, "size": steps[0].size, "slot": steps[0].slot}
        return Verdict(text, bad=True, informed=True, details=details), memory

    def _relearned(self, subject: Subject, memory: JumpMemory, slot: int) -> JumpMemory:
        """More often while the history is short, and each new stretch adds much to it."""
        patience = min(_RELEARN_AFTER, max((slot - subject.first) // 8, 32))
        if slot - memory.learned_at < patience:
            return memory
        explained = tuple(part for part in memory.explained if part.position >= slot - _HISTORY)
        history = _differences(subject, explained, slot - _HISTORY, slot)
        noise = learn_noise(history, self.sigma)
        return replace(memory, noise=noise, learned_at=slot, explained=explained)

    def _counts(self, found: Finding) -> bool:
        least = {"phase_step": self.min_phase, "frequency_step": self.min_frequency}
        return found.kind in least and abs(found.size) >= least[found.kind]


def _differences(subject: Subject, explained: Iterable[Part], start: int, stop: int) -> Floats:
    """Second differences, less the events that have been found in them."""
    strip = subject.recent(start, stop)
    breaks = [slot - start for slot in strip.breaks]
    result = second_differences(strip.values, breaks, phase=subject.options.kind == "phase")
    for slot, shape, size in explained:
        if start <= slot < stop:
            affected = result[slot - start : slot - start + 3]
            affected -= size * SHAPES[shape][: len(affected)]
    return result


def _scan(
    subject: Subject, model: JumpModel, explained: tuple[Part, ...], start: int, stop: int
) -> tuple[list[Finding], tuple[Part, ...]]:
    origin, found = start - LOOK_BACK, []
    while start < stop:
        differences = _differences(subject, explained, origin, subject.head)
        suspect = model.first_suspect(differences, start - origin, stop - origin)
        if suspect is None:
            break
        for parts, net in model.explain(differences, suspect):
            placed = (part._replace(position=origin + part.position) for part in parts)
            explained = (*explained, *placed)[-_KEPT_PARTS:]
            if net is not None:
                found.append(_finding(subject.options, origin, net))
        start = origin + suspect + 1
    return found, explained


def _finding(options: AnalysisOptions, origin: int, net: Part) -> Finding:
    slot, phase = origin + net.position, options.kind == "phase"
    if net.shape == FREQUENCY_STEP:
        return Finding(slot, "frequency_step", net.size / (float(options.tau0) if phase else 1.0))
    # In frequency data a phase step is one wild reading, and nothing tells the two apart.
    return Finding(slot, "phase_step" if phase and net.shape == PHASE_STEP else "outlier", net.size)
