"""What every kind of alert has in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from stabvard.monitor.options import Options
from stabvard.monitor.report import Report
from stabvard.units import plain

DEFAULT_HYSTERESIS = 0.05
_LOOKS_PER_WINDOW = 10, 288
_USUAL_LOOK = 60.0  # seconds


class Subject(Protocol):
    """A channel, as an alert sees it."""

    options: Options

    @property
    def head(self) -> int: ...

    @property
    def first(self) -> int: ...

    def report(self, length: int, *, bounds: bool = True) -> Report: ...


class Verdict(NamedTuple):
    """Between `bad` and `clear` lies the hysteresis."""

    text: str
    bad: bool = False
    clear: bool = False
    informed: bool = False
    """Whether the data could have shown a fault."""
    details: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Rule:
    """An alert's settings. Lengths are in slots."""

    kind: ClassVar[str]
    repeats: ClassVar[bool] = False
    """Whether each bad verdict is a new event, to be told even while the alert fires."""
    hold: int | None = None
    """How long a verdict must stand before the alert changes; by default, until the next look."""

    @property
    def lengths(self) -> tuple[int, ...]:
        """The windows it reads, the one that sets its pace first."""
        return ()

    @property
    def needs_pass(self) -> bool:
        return False

    def holds(self, subject: Subject) -> tuple[int, int]:
        """Before firing, and before resolving."""
        hold = 1 if self.hold is None else self.hold
        return hold, hold

    def look_interval(self, subject: Subject) -> int:
        filled = min(self.lengths[0], subject.head - subject.first)
        most, fewest = (filled / looks for looks in _LOOKS_PER_WINDOW)
        usual = _USUAL_LOOK / float(subject.options.tau0)
        return max(round(min(most, max(usual, fewest))), min(10, self.lengths[0] // 10), 1)

    def judge(self) -> "Judge":
        raise NotImplementedError


class Judge:
    """Applies a rule to one channel, and keeps what it must remember between looks."""

    def look(self, subject: Subject, *, firing: bool) -> Verdict:
        raise NotImplementedError

    def state(self) -> Any:
        return None

    def restore(self, state: Any) -> None:
        pass


@dataclass(frozen=True, kw_only=True)
class LimitRule(Rule, Judge):
    """Holds one window against a limit, and has nothing to remember between looks."""

    window: int
    hysteresis: float = DEFAULT_HYSTERESIS

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.window,)

    def judge(self) -> Judge:
        return self


def too_few(report: Report, needed: int) -> Verdict | None:
    if report.samples >= needed or report.fill_ratio > 0.75:
        return None
    return Verdict(f"the window has {report.samples} samples, too few to judge")


def at_tau(estimator: str, tau: float) -> str:
    return f"{estimator} at {plain(tau)} s"
