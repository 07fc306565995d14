"""When one of a channel's windows is worth computing again."""

import asyncio
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.report import Report
from stabvard.config.load import Config
from stabvard.running.thinning.digest import MOST_EXACT_SLOTS

_PASSES_PER_WINDOW = 720  # two minutes for a day, in which the values move in their fourth digit
_PASS_SLOTS_PER_SECOND = 20_000  # keeps passes to about a hundredth of a core
_SLIGHT_CHANGE = 2e-4  # of the window: fewer new slots wait for `long_refresh`. A round number


class Mark(NamedTuple):
    """How far a channel had come, and when."""

    head: int = -1
    samples: int = 0
    time: float = 0.0

    def same_samples(self, other: "Mark") -> bool:
        return (self.head, self.samples) == (other.head, other.samples)


@dataclass
class Window:
    """One published window: its latest pass, and when it was last reported and passed over."""

    length: int
    tau0: float
    reported: Mark = Mark()  # noqa: RUF009
    passed: Mark = Mark()  # noqa: RUF009
    report: Report = field(init=False)
    """The latest report of the running sums, without the results of a pass."""
    has_news: bool = False
    """Whether its report or its pass has yet to be published."""
    task: "asyncio.Task[None] | None" = None
    result: PassResult = field(default_factory=PassResult)
    trace_end: float | None = None
    """The date at which the trace ends. None if the latest pass was not asked to draw one."""
    wants_a_trace_until: float = -inf

    def __post_init__(self) -> None:
        self.report = Report(self.tau0, 0, 0)

    def take_the_report(self, report: Report, now: Mark) -> None:
        self.report, self.reported, self.has_news = report, now, True

    def report_is_due(self, now: Mark, filled: int, config: Config, *, quiet: bool) -> bool:
        """Whether to make a new report from the running sums.

        `filled` is how many slots the channel has. `quiet` says that no sample has come since the
        last refresh.
        """
        if now.same_samples(self.reported) or now.time < self.reported.time:
            return False
        slight = now.head - self.reported.head < _SLIGHT_CHANGE * min(self.length, filled)
        return (
            quiet
            or not slight
            or _age_at_next_refresh(now, self.reported, config) > config.long_refresh
        )

    def pass_is_due(self, now: Mark, filled: int, config: Config, *, quiet: bool) -> bool:
        """Whether to start a new pass over the window, for the estimators that need one."""
        if now.same_samples(self.passed) or (self.task is not None and not self.task.done()):
            return False
        waited, slots = _age_at_next_refresh(now, self.passed, config), min(self.length, filled)
        if config.fft_refresh is not None:
            return waited > config.fft_refresh
        # Samples that come faster than the clock, as a backlog does, bring the pass forward.
        moved = max(waited, (now.head - self.passed.head) * self.tau0)
        due = quiet or moved > slots * self.tau0 / _PASSES_PER_WINDOW
        return due and waited > min(slots, MOST_EXACT_SLOTS) / _PASS_SLOTS_PER_SECOND


def _age_at_next_refresh(now: Mark, then: Mark, config: Config) -> float:
    """How old a result would be at the next refresh, less some slack for the timer."""
    return now.time - then.time + 0.75 * config.refresh
