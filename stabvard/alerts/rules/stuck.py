"""Fires when the reading has frozen, which would give a deviation of 0 and pass every mask."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from stabvard.alerts.rule import Ahead, Progress, Rule, Subject, Verdict, slots_for
from stabvard.analysis.options import AnalysisOptions
from stabvard.series.arrays import Ints
from stabvard.stats.events.frozen import (
    CONTEXT,
    NEAR,
    SHORTEST_FREEZE,
    Runs,
    are_the_same,
    limit_after,
    limit_if_lively,
    runs_of,
)
from stabvard.units import readable

STUCK_ALERT = "stuck"
NEVER_CHANGED = "the reading has never changed, or only at first: it is frozen, or very coarse"
_LOOK_EVERY = 30.0  # seconds, which is as long as the shortest freeze at 1 Hz
_PATIENCE, _FEWEST_PATIENT_SLOTS = 600.0, 100  # seconds and slots; round numbers
_KEPT_FREEZES = 16


class LongRun(NamedTuple):
    """Readings in a row that are the same, and are at least as many as the shortest freeze."""

    first: int
    """The slot of the first."""
    value: float
    readings: int
    limit: float
    """How many make it a freeze."""

    @property
    def is_a_freeze(self) -> bool:
        return self.readings >= self.limit


class Freeze(NamedTuple):
    """The slots of a freeze: its first, the head when it was seen, and the head at its end."""

    first: int
    seen: int
    end: int | None = None


@dataclass(frozen=True)
class StuckMemory(Progress):
    has_changed: bool = False
    run: LongRun | None = None
    """The run that the newest reading belongs to, if it is long."""
    longest: int = 0
    """The longest run so far that was no freeze."""
    lively_limit: float = inf
    """The limit while the readings last changed freely, for a freeze that follows an outage."""
    freezes: tuple[Freeze, ...] = ()

    def frozen_since(self, head: int) -> int | None:
        """The first slot of the freeze that was known of at this head, if there was one."""
        known = (each for each in self.freezes if each.seen <= head < (each.end or head + 1))
        return next((freeze.first for freeze in known), None)


@dataclass(frozen=True, kw_only=True)
class StuckRule(Rule):
    kind = "stuck"
    remembers = StuckMemory
    needs_changing_readings = False

    def holds(self, options: AnalysisOptions) -> tuple[int, int]:
        return (0, 0) if self.hold is None else (self.hold, self.hold)

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        return min(slots_for(_LOOK_EVERY, options), Progress.LONGEST_LOOK)

    def patience(self, options: AnalysisOptions) -> int:
        return max(slots_for(_PATIENCE, options), _FEWEST_PATIENT_SLOTS)

    def quiet_to(self, ahead: Ahead, due: int, memory: StuckMemory) -> int:
        start = (memory.checked_to or due) - SHORTEST_FREEZE
        strip = ahead.samples.part(start, due + Progress.LONGEST_LOOK)
        if memory.run is not None or strip.first > start:
            return due
        runs = runs_of(strip.values)
        long_runs = runs.starts[runs.lengths >= SHORTEST_FREEZE]
        return strip.first + int(long_runs[0]) if len(long_runs) else strip.end

    def look(
        self, subject: Subject, memory: StuckMemory, *, firing: bool
    ) -> tuple[Verdict, StuckMemory]:
        start, head = memory.start(subject, self.look_interval(subject.options, 0)), subject.head
        strip = subject.recent(start - CONTEXT - SHORTEST_FREEZE, head)
        places = np.flatnonzero(~np.isnan(strip.values))
        slots, runs = strip.first + places, runs_of(strip.values[places])
        frozen = None
        if len(slots) and slots[-1] >= start:
            frozen, memory = _with_new_runs(memory, runs, slots, start)
        if memory.run and memory.run.first <= subject.first + NEAR and not frozen:
            memory = replace(memory, has_changed=False)  # too few runs came first to judge it by
        memory = replace(
            memory, checked_to=head, freezes=_updated_freezes(memory.freezes, frozen, head)
        )
        return _verdict(subject, frozen, memory), memory


def _freeze_length(runs: Runs, index: int, slots: Ints, memory: StuckMemory) -> float:
    """How many readings make one of the runs a freeze."""
    before = runs.before(index)
    if _is_after_an_outage(before, slots):
        return memory.lively_limit
    return limit_after(before, memory.longest)


def _is_after_an_outage(before: Runs, slots: Ints) -> bool:
    """Whether a run has too few runs before it because readings are missing, and not at rest."""
    return len(before.starts) < NEAR and len(slots) < CONTEXT


def _long_runs(memory: StuckMemory, runs: Runs, slots: Ints, start: int) -> dict[int, LongRun]:
    """By index, the long runs that have readings from slot `start` on."""
    known = int(np.searchsorted(slots, start))
    first_new = int(np.searchsorted(runs.starts, known, "right")) - 1
    long_runs = {}
    if memory.run and are_the_same(runs.values[first_new], memory.run.value):
        more = int(runs.starts[first_new] + runs.lengths[first_new]) - known
        long_runs[first_new] = memory.run._replace(readings=memory.run.readings + more)
    for index in (first_new + np.flatnonzero(runs.lengths[first_new:] >= SHORTEST_FREEZE)).tolist():
        if index not in long_runs:
            first, value = int(slots[runs.starts[index]]), float(runs.values[index])
            limit = _freeze_length(runs, index, slots, memory)
            long_runs[index] = LongRun(first, value, int(runs.lengths[index]), limit)
    return long_runs


def _with_new_runs(
    memory: StuckMemory, runs: Runs, slots: Ints, start: int
) -> tuple[LongRun | None, StuckMemory]:
    """Follow the runs from slot `start` on. Returns a freeze among them, and the new memory."""
    long_runs, newest = _long_runs(memory, runs, slots, start), len(runs.starts) - 1
    ongoing = long_runs.get(newest)
    ended = [run for run in long_runs.values() if run is not ongoing]
    if memory.run and all(run.first != memory.run.first for run in long_runs.values()):
        ended.append(memory.run)
    before, lively_limit = runs.before(newest), memory.lively_limit
    if not _is_after_an_outage(before, slots):
        lively_limit = limit_if_lively(before)
    memory = replace(
        memory,
        has_changed=memory.has_changed or newest > 0 or bool(ended),
        run=ongoing,
        longest=max([memory.longest, *(run.readings for run in ended if not run.is_a_freeze)]),
        lively_limit=lively_limit,
    )
    return next((run for run in reversed(long_runs.values()) if run.is_a_freeze), None), memory


def _updated_freezes(
    known: tuple[Freeze, ...], frozen: LongRun | None, head: int
) -> tuple[Freeze, ...]:
    """The known freezes, after a look that found this one or none."""
    is_open = bool(known) and known[-1].end is None
    if frozen and not is_open:
        return (*known, Freeze(frozen.first, head))[-_KEPT_FREEZES:]
    if is_open and not frozen:
        return *known[:-1], known[-1]._replace(end=head)
    return known


def _verdict(subject: Subject, frozen: LongRun | None, memory: StuckMemory) -> Verdict:
    if frozen is None:
        if not memory.has_changed:
            return Verdict(NEVER_CHANGED)
        return Verdict("the reading is changing as it usually does", clear=True, informed=True)
    options = subject.options
    value = readable(frozen.value) if options.kind == "phase" else f"{frozen.value:z.6g}"
    return Verdict(
        f"the reading has been {value} for {frozen.readings:,} samples "
        f"({readable(options.tau(frozen.readings))}), and this clock's own past allows "
        f"{frozen.limit - 1:,.0f}",
        bad=True,
        informed=True,
        details={"value": frozen.value, "samples": frozen.readings, "slot": frozen.first},
    )
