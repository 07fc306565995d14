"""Fires while a clock says that it is not locked."""

from dataclasses import dataclass

import numpy as np

from stabvard.alerts.rule import Ahead, Progress, Rule, Subject, Verdict, slots_for
from stabvard.analysis.options import AnalysisOptions
from stabvard.units import readable

_LOOK_EVERY = 10.0  # seconds; a loss of lock brings a look at once
_STAYS_FIRING = 120.0  # seconds: long enough for a scrape each minute to see a short loss


@dataclass(frozen=True)
class LockMemory(Progress):
    unlocked_since: int | None = None
    """The slot of the first unlocked reading, while the newest is unlocked too."""


@dataclass(frozen=True, kw_only=True)
class LockRule(Rule):
    kind = "lock"
    remembers = LockMemory
    has_an_alarm = True
    stays_firing = _STAYS_FIRING
    needs_changing_readings = False

    @property
    def counts_unlocked_readings(self) -> bool:
        return True

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        return min(slots_for(_LOOK_EVERY, options), Progress.LONGEST_LOOK)

    def alarm(
        self, upcoming: Ahead, head: int, memory: LockMemory, *, at_fault: bool
    ) -> int | None:
        strip = upcoming.samples.part(head, upcoming.samples.end)
        if at_fault or strip.unlocked is None:
            return None
        return head + int(strip.unlocked_flags().argmax()) + 1

    def quiet_to(self, ahead: Ahead, due: int, memory: LockMemory) -> int:
        return due + Progress.LONGEST_LOOK

    def look(
        self, subject: Subject, memory: LockMemory, *, firing: bool
    ) -> tuple[Verdict, LockMemory]:
        head, tau0 = subject.head, float(subject.options.tau0)
        strip = subject.recent(memory.start(subject, self.look_interval(subject.options, 0)), head)
        is_unlocked, locked = strip.unlocked_flags(), np.flatnonzero(~np.isnan(strip.values))
        if is_unlocked[-1]:
            after = int(locked[-1]) if len(locked) else 0
            since = strip.first + after + int(is_unlocked[after:].argmax())
            if memory.unlocked_since is not None and not len(locked):
                since = memory.unlocked_since
            text = f"the clock has not been locked for {readable((head - since) * tau0)}"
            verdict = Verdict(text, bad=True, informed=True, details={"slot": since})
            return verdict, LockMemory(head, since)
        # With a hold, a fault must be there at each look, and not only have been between two.
        if is_unlocked.any() and (firing or not self.hold):
            text = "the clock lost its lock, and has locked again"
            return Verdict(text, bad=True, informed=True), LockMemory(head)
        return Verdict("the clock is locked", clear=True, informed=True), LockMemory(head)
