"""A channel that is one corner of a three-cornered hat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from stabvard.alerts.stale import Now
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Report
from stabvard.analysis.short_window import WindowVariance
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, HatPlan, History
from stabvard.channel.watched import Watched
from stabvard.diagnostics.ensemble.hat import hat_levels, hat_report
from stabvard.intake.timeline import Placed
from stabvard.series.strip import Position, Strip
from stabvard.stats.estimators.definitions import Estimator


@dataclass(frozen=True)
class _View:
    """The hat as the alerts see it."""

    _hat: "Hat"
    options: AnalysisOptions
    first: int
    head: int

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        return self._hat.report(length, bounds=bounds)

    def recent(self, start: int, stop: int) -> Strip:
        raise NotImplementedError("a hat has variances only")

    stretch = recent

    def is_to_blame(self, slot: int) -> bool:
        return True

    def levels(self, estimator: Estimator, length: int, ago: int = 0) -> list[WindowVariance]:
        pairs = [pair.analysis.levels(estimator, length, ago) for pair in self._hat.parents]
        return hat_levels(pairs, self.options)


class Hat(Watched):
    """One clock alone, from three pairs. It has no samples, and its slots are its first pair's.

    The pairs' windows must cover the same time. So a look is planned as the input comes, once the
    slowest pair has moved on far enough, and each pair's analysis waits there for the others.
    """

    def __init__(self, spec: ChannelSpec, history: History, parents: Sequence[Channel]) -> None:
        super().__init__(spec, history)
        self.parents = parents
        timeline, plan = parents[0].intake.timeline, self._resumed.plan
        if plan is None or not self._fits(plan):
            plan = self._plan_from_here(())
        self._plan = plan
        head = plan.looks[0][0].head if plan.looks else timeline.head
        self._resume_alerts(timeline.first, head)

    def _fits(self, plan: HatPlan) -> bool:
        heads = [pair.position.head for pair in self.parents]
        return all(len(own) == len(heads) for own in (plan.heads, *plan.looks)) and all(
            then <= now for then, now in zip(plan.heads, heads, strict=True)
        )

    def _plan_from_here(self, looks: tuple[tuple[Position, ...], ...]) -> HatPlan:
        timeline, options = self.parents[0].intake.timeline, self.spec.options
        dues = (
            alert.rule.next_look(options, timeline.first, timeline.head) for alert in self.alerts
        )
        wait = min(dues, default=timeline.head) - timeline.head
        return HatPlan(tuple(pair.position.head for pair in self.parents), wait, looks)

    def follow(self, parent: Channel, placed: list[Placed]) -> None:
        plan = self._plan
        moves = zip(self.parents, plan.heads, strict=True)
        if self.alerts and all(pair.position.head - head >= plan.wait for pair, head in moves):
            look = tuple(pair.position for pair in self.parents)
            self._plan, self._is_saved = self._plan_from_here((*plan.looks, look)), False

    def needs_to_see(self, parent: Channel) -> Position | None:
        looks = self._plan.looks
        return looks[0][self.parents.index(parent)] if looks else None

    def step(self, limit: Position | None) -> bool:
        looks = self._plan.looks
        if not looks or not all(map(Channel.has_reached, self.parents, looks[0])):
            return False
        self._plan = replace(self._plan, looks=looks[1:])
        analysis = self.parents[0].analysis
        self._look(_View(self, self.spec.options, analysis.first, analysis.head))
        return True

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        pairs = [pair.report(length, bounds=bounds) for pair in self.parents]
        return hat_report(pairs, self.spec.options)

    def tick(self, now: Now) -> None:
        super().tick(now)
        pairs = [pair.staleness for pair in self.parents]
        self.staleness.follow(min(pairs, key=lambda pair: pair.heard(now)), now)

    def time_of(self, slot: int) -> float:
        return self.parents[0].time_of(slot)

    def _silence_hint(self) -> str | None:
        return "one of its three pairs is stale"

    def state(self) -> ChannelState:
        return replace(super().state(), plan=self._plan)
