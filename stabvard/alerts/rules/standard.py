"""Fires when a window fails any limit of an ITU-T recommendation."""

from dataclasses import dataclass

import numpy as np

from stabvard.alerts.rule import Ahead, Rule, Subject, Verdict, WantedPass
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Check, Compliance
from stabvard.diagnostics.compliance import described
from stabvard.stats.standards.limits import Standard


@dataclass(frozen=True)
class StandardMemory:
    compliance: Compliance | None = None
    """The result of the last look."""
    failed: tuple[Check, ...] = ()
    """The checks that have failed, and have not been seen to be good since."""


def _is_good_again(failed: Check, compliance: Compliance) -> bool:
    """Whether a check that failed has been made again, as far as the tau at which it did."""
    check = next(each for each in compliance.checks if each.name == failed.name)
    reaches = check.taus is None or check.taus[1] >= (failed.tau or 0.0)
    return check.margin is not None and check.margin >= 0 and reaches


def _tightest(check: Check) -> float:
    return (check.value or 0.0) / (check.limit or 1.0)


@dataclass(frozen=True, kw_only=True)
class StandardRule(Rule):
    kind = "standard"
    remembers = StandardMemory
    has_an_alarm = True

    standard: Standard
    window: int

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.window,)

    @property
    def wanted_pass(self) -> WantedPass:
        return WantedPass(self.window, standard=self.standard)

    def measures(self, options: AnalysisOptions) -> dict[str, str]:
        name, interface = self.standard
        return super().measures(options) | {"standard": name, "interface": interface}

    @property
    def counts_unlocked_readings(self) -> bool:
        return True

    def holds(self, options: AnalysisOptions) -> tuple[int, int]:
        """The limits are compared directly, so a fail needs no second look."""
        return (0, 1) if self.hold is None else (self.hold, self.hold)

    def alarm(
        self, upcoming: Ahead, head: int, memory: StandardMemory, *, at_fault: bool
    ) -> int | None:
        """A reading beyond a limit that has no filter is a fail as soon as it comes."""
        first = self.standard.requirements[0]
        if at_fault or (first.quantity, first.filter) != ("max_abs", "none"):
            return None
        readings = upcoming.samples.part(head, upcoming.samples.end).readings
        is_beyond = np.abs(readings - upcoming.options.delay) > first.limit.at(0)
        return head + int(is_beyond.argmax()) + 1 if is_beyond.any() else None

    def look(
        self, subject: Subject, memory: StandardMemory, *, firing: bool
    ) -> tuple[Verdict, StandardMemory]:
        compliance = subject.compliance(self.wanted_pass)
        failing = [check for check in compliance.checks if check.verdict == "fail"]
        unsettled = [
            check
            for check in (memory.failed if firing else ())
            if check.name not in {each.name for each in failing}
            and not _is_good_again(check, compliance)
        ]
        memory = StandardMemory(compliance, (*failing, *unsettled))
        name, worst = self.standard.name, max(compliance.checks, key=_tightest)
        details = {"check": worst.name, "value": worst.value, "limit": worst.limit}
        if failing:
            text = f"it fails {name}: {'; '.join(map(described, failing))}"
            return Verdict(text, bad=True, informed=True, details=details), memory
        if unsettled:
            text = f"it failed {name} on {unsettled[0].name}, and has too few readings now to tell"
            return Verdict(text), memory
        if compliance.verdict == "incomplete":
            check = next(each for each in compliance.checks if each.verdict == "incomplete")
            text = f"it fails no limit of {name}, but {check.name} is incomplete: {check.why}"
            return Verdict(text, clear=True), memory
        text = f"it passes {name}; at the tightest, {described(worst)}"
        return Verdict(text, clear=True, informed=True, details=details), memory
