"""The base of every alert rule: what a rule may see, when it looks, and the verdict it gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Report
from stabvard.analysis.short_window import WindowVariance
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Estimator
from stabvard.units import plain

DEFAULT_HYSTERESIS = 0.05
_USUAL_LOOK = 60.0  # seconds; Prometheus would not pass on a verdict much sooner
# A short window is looked at more often than that, so that a fault cannot slip through it. A long
# one is looked at less often (each five minutes for a day), for each look costs a report.
# These are round numbers.
_FEWEST_LOOKS, _MOST_LOOKS = 10, 288
_SHORTEST_INTERVAL = 10  # slots


class Subject(Protocol):
    """A channel as an alert sees it. Nothing here changes the channel."""

    @property
    def options(self) -> AnalysisOptions: ...

    @property
    def head(self) -> int: ...

    @property
    def first(self) -> int: ...

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        """A window's report. With `passed` it has what a pass adds; see `reads_points_of`."""

    def window_variances(
        self, estimator: Estimator, length: int, ago: int = 0
    ) -> list[WindowVariance]:
        """The variances of the window that ended `ago` slots before the head."""

    def recent(self, start: int, stop: int) -> Strip:
        """The newest samples, as they were read."""

    def stretch(self, start: int, stop: int) -> Strip:
        """Any samples that a window still holds, less the outliers if they are dropped."""

    def is_to_blame(self, slot: int) -> bool:
        """Whether the event at a slot is this clock's. In a group, it may be another's."""


class Ahead(NamedTuple):
    """A channel's newest samples and those that wait behind them, with no gap or break."""

    options: AnalysisOptions
    first: int
    samples: Strip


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


@dataclass(frozen=True)
class NoMemory:
    """The memory of a rule that needs none."""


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
    hold: int | None = None
    """How long a verdict must stand before the alert changes; by default, until the next look."""

    @property
    def lengths(self) -> tuple[int, ...]:
        """The windows that the rule reads. The first sets the pace of its looks."""
        return ()

    @property
    def reads_points_of(self) -> Estimator | None:
        """The estimator whose points the rule judges. If they need a pass, one is run for it."""
        return None

    def measures(self, options: AnalysisOptions) -> dict[str, str]:
        """The settings that the rule's memory rests on. If one changes, the alert starts afresh."""
        return {"kind": self.kind}

    def holds(self, options: AnalysisOptions) -> tuple[int, int]:
        """The slots for which a verdict must stand before the alert fires, and resolves."""
        hold = 1 if self.hold is None else self.hold
        return hold, hold

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        """The slots between two looks, for a channel that has `slots` of history."""
        window = self.lengths[0]
        filled, usual = min(window, slots), _USUAL_LOOK / float(options.tau0)
        interval = round(min(filled / _FEWEST_LOOKS, max(usual, filled / _MOST_LOOKS)))
        return max(interval, min(_SHORTEST_INTERVAL, window // _FEWEST_LOOKS), 1)

    def next_look(self, options: AnalysisOptions, first: int, head: int) -> int:
        """The head at which the next look is due: the next multiple of the look interval."""
        interval = self.look_interval(options, head - first)
        return (head // interval + 1) * interval

    def quiet_to(self, ahead: Ahead, due: int, memory: Any) -> int:
        """The head up to which looks, from `due` on, would find nothing and could be made as one.

        That changes no verdict, and lets a long backlog be watched quickly.
        """
        return due

    def look(self, subject: Subject, memory: Any, *, firing: bool) -> tuple[Verdict, Any]:
        """Judge the channel as it is now. Returns the verdict and the new memory."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class LimitRule(Rule):
    """A rule that compares one window with a limit."""

    window: int
    hysteresis: float = DEFAULT_HYSTERESIS

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.window,)


def too_few(report: Report, needed: int) -> Verdict | None:
    """The verdict for a window with too few samples, or None if it can be judged.

    A window too short to hold `needed` samples is judged when it is nearly full.
    """
    if report.samples >= needed or report.fill_ratio > 0.75:
        return None
    return Verdict(f"the window has {report.samples} samples, too few to judge")


def at_tau(estimator: str, tau: float) -> str:
    """How a message names one point of a curve, as in `oadev at 10 s`."""
    return f"{estimator} at {plain(tau)} s"
