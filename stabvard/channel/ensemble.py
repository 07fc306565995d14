"""The channels of a hat or a group: the work that they share, and each clock alone."""

from collections.abc import Sequence
from dataclasses import replace

from stabvard.alerts.alert import Doubt
from stabvard.alerts.stale import Now
from stabvard.analysis.report import Report
from stabvard.channel.ensemble_planner import EnsemblePlanner
from stabvard.channel.ensemble_view import ClockView, EnsembleLook
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, History, Pivot, PlannedLook
from stabvard.channel.watched import Watched
from stabvard.diagnostics.ensemble.ensemble_analysis import EnsembleAnalysis, Member
from stabvard.series.alignment import FAR, without
from stabvard.series.exclusions import ExcludedRun, Exclusion, excluded_runs
from stabvard.series.strip import Position


class Ensemble(Watched):
    """What the clocks of a hat or a group share. It has no samples, and is not published."""

    def __init__(self, spec: ChannelSpec, history: History, parents: Sequence[Channel]) -> None:
        super().__init__(replace(spec, rules={}), history)  # the rules are its clocks'
        self.spec, self.parents = spec, parents
        self.clocks: list[EnsembleClock] = []
        self._planner = EnsemblePlanner(spec, parents, self._resumed.ensemble)
        self._analysis = EnsembleAnalysis(spec.options, spec.method, is_live=True)
        self._pivot_of_the_look: Pivot | None = None
        """While a look is made. The plan may have gone on to a channel with other dates."""

    @property
    def _pivot(self) -> Pivot | None:
        return self._pivot_of_the_look or self._planner.plan.pivot

    @property
    def first(self) -> int:
        return self._planner.first()

    @property
    def watched_to(self) -> int:
        """The slot that its clocks' alerts have reached."""
        plan = self._planner.plan
        return plan.looks[0].head - 1 if plan.looks else plan.head

    def follow(self, parent: Channel, corrected: Sequence[int]) -> None:
        plan = self._planner.plan
        self._planner.follow(self.parents.index(parent))
        self._is_saved &= self._planner.plan is plan

    def wanted_from(self, parent: Channel) -> None:
        """An ensemble reads its channels' analyses, and wants nothing of their timelines."""

    def needs_to_see(self, parent: Channel) -> Position | None:
        looks = self._planner.plan.looks
        return looks[0].positions[self.parents.index(parent)] if looks else None

    def step(self, limit: Position | None) -> bool:
        plan = self._planner.plan
        if not plan.looks or not all(
            map(Channel.has_reached, self.parents, plan.looks[0].positions)
        ):
            return False
        self._planner.plan, self._is_saved = replace(plan, looks=plan.looks[1:]), False
        self._update_the_analysis(plan.looks[0])
        look = EnsembleLook(self._analysis, self._planner.first(plan.looks[0]), plan.looks[0].head)
        self._pivot_of_the_look = plan.looks[0].pivot
        for clock in self.clocks:
            clock.look_at(look)
        self._pivot_of_the_look = None
        return True

    def _update_the_analysis(self, look: PlannedLook | None) -> None:
        members = []
        for index, channel in enumerate(self.parents):
            links = self._planner.links(index, look)
            if self.spec.method == "group" and (memory := channel.stuck_memory):
                for freeze in memory.freezes:  # it would pass for a copy of the reference
                    links = without(links, range(freeze.first, freeze.end or FAR))
            members.append(Member(channel.spec.name, channel.analysis, links))
        self._analysis.update(members)

    def doubt_about(self, clock: int, head: int) -> Doubt | None:
        """Why nothing may pass for one clock, if a channel that it rests on is stuck.

        A group does without a measured channel that is stuck, as long as two others remain.
        """
        stuck = {
            index: doubt._replace(frozen_from=head - channel.analysis.head + doubt.frozen_from)
            for index, channel in enumerate(self.parents)
            if (doubt := channel.doubt_at(channel.analysis.head)) and doubt.frozen_from is not None
        }
        are_left_out = self.spec.method == "group" and not any(
            self.parents[k].parents for k in stuck
        )
        if are_left_out and len(self.parents) - len(stuck) >= 2:
            return stuck.get(clock)
        return next(iter(stuck.values()), None)

    def slots_of(self, exclusions: Sequence[Exclusion], head: int) -> list[ExcludedRun]:
        """The ensemble's slots before `head` that these exclusions cover."""
        if not exclusions or (pivot := self._pivot) is None:
            return []
        slots = range(head - 2 * max(self.spec.lengths) + pivot.shift, head + pivot.shift)
        runs = excluded_runs(exclusions, self.parents[pivot.channel].times, slots)
        return [ExcludedRun(run.start - pivot.shift, run.stop - pivot.shift) for run in runs]

    def exclusion_for(self, clock: int) -> Exclusion | None:
        """The exclusion in force that keeps one clock from being resolved."""
        if not self.spec.exclusions:
            return None
        in_force = {
            k: each for k, parent in enumerate(self.parents) if (each := parent.exclusion_now())
        }
        if self.spec.method == "group" and len(self.parents) - len(in_force) >= 2:
            return in_force.get(clock)
        return next(iter(in_force.values()), None)

    def now(self) -> EnsembleLook:
        """The ensemble as far as the analyses of all its live channels have come."""
        planner = self._planner
        heads = (planner.head_of(k, self.parents[k].analysis.head) for k in planner.live_heads())
        self._update_the_analysis(None)
        head = min((head for head in heads if head is not None), default=0)
        return EnsembleLook(self._analysis, planner.first(), head)

    def time_of(self, slot: int) -> float:
        pivot = self._pivot
        return self.parents[pivot.channel].time_of(slot + pivot.shift) if pivot else self._now.unix

    def look_for_silence(self, hint: str | None = None) -> None:
        """An ensemble has no `stale` alert. Each of its clocks has."""

    def state(self) -> ChannelState:
        return replace(super().state(), ensemble=self._planner.plan)


class EnsembleClock(Watched):
    """One clock alone: a hat's, a group's, or a group's reference. Its slots are the ensemble's."""

    def __init__(self, spec: ChannelSpec, history: History, ensemble: Ensemble) -> None:
        super().__init__(spec, history)
        self.ensemble, self.parents = ensemble, ensemble.parents
        self._resume_alerts(ensemble.first, ensemble.watched_to)

    def look_at(self, look: EnsembleLook) -> None:
        if exclusion := self.exclusion_now():
            self._silence(exclusion, self.time_of(look.head - 1))
            return
        spec = self.spec
        # A group's reference is still watched while one member is left out.
        measured_by = self.parents[spec.clock :][:1]
        exclusions = [each for channel in measured_by for each in channel.spec.exclusions]
        excluded = self._slots_of(exclusions, look.head)
        self._look(ClockView(look, spec.clock, excluded, spec.options, look.first, look.head))

    def exclusion_now(self) -> Exclusion | None:
        return self.ensemble.exclusion_for(self.spec.clock)

    def _slots_of(self, exclusions: Sequence[Exclusion], head: int) -> list[ExcludedRun]:
        return self.ensemble.slots_of(exclusions, head)

    @property
    def watched_to(self) -> int:
        return self.ensemble.watched_to

    def doubt_at(self, head: int) -> Doubt | None:
        return self.ensemble.doubt_about(self.spec.clock, head)

    def step(self, limit: Position | None) -> bool:
        return False

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        return self.ensemble.now().report(self.spec.clock, length, refit=refit)

    def tick(self, now: Now) -> None:
        """A hat's clock is stale if any pair is. A group's needs its own channel and any two."""
        super().tick(now)
        needed = channels = [channel.staleness for channel in self.parents]
        if self.ensemble.spec.method == "group":
            newest_first = sorted(channels, key=lambda staleness: -staleness.heard(now))
            needed = newest_first[:2] + channels[self.spec.clock :][:1]
        self.staleness.follow(min(needed, key=lambda staleness: staleness.heard(now)), now)

    def time_of(self, slot: int) -> float:
        return self.ensemble.time_of(slot)

    def _silence_hint(self) -> str | None:
        if self.ensemble.spec.method == "group":
            return "it cannot be resolved, since a channel that it needs is stale"
        return "one of its three pairs is stale"
