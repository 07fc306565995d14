"""The base of every alert rule: what a rule may see, when it looks, and the verdict it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

from stabvard.alerts.spell import USUAL_SPELL_FROM
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Ageing, Compliance, Report
from stabvard.analysis.short_window import WindowVariance
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import ESTIMATORS, Estimator
from stabvard.stats.standards.limits import Standard
from stabvard.units import SECONDS_PER_DAY, plain, readable

DEFAULT_HYSTERESIS = 0.05
_USUAL_LOOK = 60.0  # seconds; Prometheus would not pass on a verdict much sooner
# A short window is looked at more often than that, so that a fault cannot slip through it. A long
# one is looked at less often (each five minutes for a day), for each look costs a report.
# These are round numbers.
_FEWEST_LOOKS, _MOST_LOOKS = 10, 288
_SHORTEST_INTERVAL = 10  # slots
_AFTER_A_RUN = 8  # slots by which a step across a gap may be placed late. A round number


class WantedPass(NamedTuple):
    """A pass over a window that a rule needs: for an estimator, a standard or the ageing."""

    length: int
    estimator: Estimator | None = None
    standard: Standard | None = None
    ageing: bool = False


class Subject(Protocol):
    """A channel as an alert sees it. Nothing here changes the channel."""

    @property
    def options(self) -> AnalysisOptions: ...

    @property
    def head(self) -> int: ...

    @property
    def first(self) -> int: ...

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        """A window's report. With `passed` it has what the rule's `wanted_pass` adds."""

    def ageing(self, length: int) -> Ageing | None:
        """A window's ageing, from a rule's pass for it. None if the samples are too few."""

    def compliance(self, wanted: WantedPass) -> Compliance:
        """The result of a rule's pass for a standard."""

    def window_variances(
        self, estimator: Estimator, length: int, ago: int = 0
    ) -> list[WindowVariance]:
        """The variances of the window that ended `ago` slots before the head."""

    def recent(self, start: int, stop: int) -> Strip:
        """The newest samples, as they were read."""

    def as_read(self, start: int, stop: int) -> Strip:
        """Any readings that a window still holds, outliers and unlocked ones included."""

    def stretch(self, start: int, stop: int) -> Strip:
        """Any samples that a window still holds, less the outliers if they are dropped."""

    def is_to_blame(self, slot: int) -> bool:
        """Whether the event at a slot is this clock's. It may be excluded, or another's."""


class Ahead(NamedTuple):
    """A channel's newest samples and those that wait behind them."""

    options: AnalysisOptions
    first: int
    samples: Strip


class Step(NamedTuple):
    """A step or a glitch that an alert tells of."""

    slot: int
    kind: str
    size: float
    text: str


def is_in_a_run(slot: int, runs: Sequence[ExcludedRun]) -> bool:
    """Whether an event at this slot happened in an excluded run, and only shows after it."""
    return any(run.start <= slot < run.stop + _AFTER_A_RUN for run in runs)


class Verdict(NamedTuple):
    """What one look found. Between `bad` and `clear` lies the hysteresis."""

    text: str
    bad: bool = False
    clear: bool = False
    informed: bool = False
    """Whether the data could have shown a fault."""
    details: Mapping[str, Any] | None = None
    remark: str | None = None
    """Something worth telling once, and no reason to wake anybody."""
    occurrences: int = 1
    """How many events a bad verdict stands for."""
    spell_from: int = USUAL_SPELL_FROM
    steps: tuple[Step, ...] = ()


@dataclass(frozen=True)
class NoMemory:
    """The memory of a rule that needs none."""


@dataclass(frozen=True)
class Progress:
    """The memory of a rule that goes through every reading: how far it has come."""

    LONGEST_LOOK: ClassVar[int] = 1024
    """Slots between two looks of such a rule. A look that is put off may come twice as late."""
    checked_to: int | None = None

    def start(self, subject: Subject, interval: int) -> int:
        """The first slot that a look must check. A new alert begins with the last `interval`."""
        start = subject.head - interval if self.checked_to is None else self.checked_to
        return min(max(start, subject.head - 3 * self.LONGEST_LOOK), subject.head - 1)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """An alert's settings, and the judgement that it makes. Lengths are in slots.

    A rule holds no state. What it must remember is an immutable value that each look is given and
    returns anew, so nothing can be left out of a saved state or be spoilt by a look that fails.
    """

    kind: ClassVar[str]
    remembers: ClassVar[type] = NoMemory
    """The type of the rule's memory, whose defaults are those of an alert that has seen nothing."""
    repeats: ClassVar[bool] = False
    """Whether each bad verdict is a new event, to be told even while the alert fires."""
    needs_changing_readings: ClassVar[bool] = True
    """Whether frozen readings keep it from passing."""
    has_an_alarm: ClassVar[bool] = False
    """Whether `alarm` is to be asked."""
    can_accept: ClassVar[bool] = False
    """Whether it judges by the clock's own past, so that a change can become the new normal."""
    stays_firing: ClassVar[float] = 0.0
    """If set, and there is no `hold`, it fires at once and resolves so many seconds late."""
    hold: int | None = None
    """How long a verdict must stand before the alert changes; by default, until the next look."""

    @property
    def lengths(self) -> tuple[int, ...]:
        """The windows that the rule reads. The first sets the pace of its looks."""
        return ()

    @property
    def counts_unlocked_readings(self) -> bool:
        """Whether the rule can judge by unlocked readings. To any other rule they are gaps."""
        return False

    @property
    def wanted_pass(self) -> WantedPass | None:
        """The pass that a look may need. It is run beforehand, and in a thread if there is one."""
        return None

    def measures(self, options: AnalysisOptions) -> dict[str, str]:
        """The settings that the rule's memory rests on. If one changes, the alert starts afresh."""
        return {"kind": self.kind}

    def holds(self, options: AnalysisOptions) -> tuple[int, int]:
        """The slots for which a verdict must stand before the alert fires, and resolves."""
        if self.hold is None and self.stays_firing:
            return 0, slots_for(self.stays_firing, options)
        hold = 1 if self.hold is None else self.hold
        return hold, hold

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        """The slots between two looks, for a channel that has `slots` of history."""
        window = self.lengths[0]
        filled, usual = min(window, slots), _USUAL_LOOK / float(options.tau0)
        interval = round(min(filled / _FEWEST_LOOKS, max(usual, filled / _MOST_LOOKS)))
        return max(interval, min(_SHORTEST_INTERVAL, window // _FEWEST_LOOKS), 1)

    def patience(self, options: AnalysisOptions) -> int:
        """The slots of data after which an alert that still cannot judge is blind."""
        return self.lengths[0] if self.lengths else Progress.LONGEST_LOOK

    def alarm(self, upcoming: Ahead, head: int, memory: Any, *, at_fault: bool) -> int | None:
        """The head at which to look sooner than planned, for what the slots from `head` on hold.

        `upcoming` has the two slots before those too. The answer must not depend on where it ends.
        """
        return None

    def next_look(self, options: AnalysisOptions, first: int, head: int) -> int:
        """The head at which the next look is due: the next multiple of the look interval."""
        interval = self.look_interval(options, head - first)
        return (head // interval + 1) * interval

    def quiet_to(self, ahead: Ahead, due: int, memory: Any) -> int:
        """The head up to which looks, from `due` on, would find nothing and could be made as one.

        That changes no verdict, and lets a long backlog be watched quickly. `ahead` has no gap and
        no break.
        """
        return due

    def look(self, subject: Subject, memory: Any, *, firing: bool) -> tuple[Verdict, Any]:
        """Judge the channel as it is now. Returns the verdict and the new memory."""
        raise NotImplementedError

    def without(
        self, memory: Any, runs: Sequence[ExcludedRun], head: int, options: AnalysisOptions
    ) -> Any:
        """The memory after a change of the exclusions, of which `runs` are new.

        None if nothing of use is left. A rule that goes through every reading goes again through
        those that would keep it firing.
        """
        if isinstance(memory, Progress) and memory.checked_to is not None:
            since = head - self.holds(options)[1]
            return replace(memory, checked_to=min(memory.checked_to, since))
        return memory

    def remembers_a_fault(self, memory: Any, since: int) -> bool:
        """Whether the memory has a fault from this slot on, which no look will find again."""
        return False

    def accepting(self, memory: Any, head: int) -> Any:
        """The memory with which the present is normal."""
        return memory

    def look_while_stuck(
        self, subject: Subject, memory: Any, frozen_from: int, *, firing: bool
    ) -> tuple[Verdict, Any]:
        """A look while the readings from a slot on are frozen. Nothing may be learned from them."""
        return self.look(subject, memory, firing=firing)


@dataclass(frozen=True, kw_only=True)
class WindowRule(Rule):
    """A rule that compares one window with a limit."""

    window: int
    hysteresis: float = DEFAULT_HYSTERESIS

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.window,)


def slots_for(seconds: float, options: AnalysisOptions) -> int:
    """About so many seconds as slots, and one at least."""
    return max(round(seconds / options.tau0), 1)


def too_few(report: Report, needed: int) -> Verdict | None:
    """The verdict for a window with too few samples, or None if it can be judged.

    A window too short to hold `needed` samples is judged when it is nearly full.
    """
    if report.samples >= needed or report.fill_ratio > 0.75:
        return None
    return Verdict(f"the window has {report.samples} samples, too few to judge")


def at_tau(estimator: str, tau: float) -> str:
    """How a message names one point of a curve, as in `oadev at 10 s`."""
    return f"{estimator} at {readable(tau) if tau >= SECONDS_PER_DAY else f'{plain(tau)} s'}"


def deviation_text(estimator: str, value: float) -> str:
    """A point's value as a message gives it: `274 ns` for a time, and otherwise `2.74e-11`."""
    return readable(value) if ESTIMATORS[estimator].in_seconds else f"{value:.3g}"
