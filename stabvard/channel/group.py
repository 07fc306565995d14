"""Channels that share a reference, and each of their clocks alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stabvard.alerts.stale import Now
from stabvard.analysis.report import Point, Report
from stabvard.analysis.variances import family_of
from stabvard.channel.alignment import AlignedSamples, live, realigned
from stabvard.channel.group_look import ClockView, GroupLook
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, GroupPlan, History, Offsets, PlannedLook, Wait
from stabvard.channel.watched import Watched
from stabvard.diagnostics.ensemble.clocks import Tau, point_of, taus_of
from stabvard.diagnostics.ensemble.pair_sums import RunningPairs
from stabvard.intake.timeline import Placed
from stabvard.series.strip import Position

_ALIGNED_EVERY = 64  # slots, if no alert looks sooner
_NEVER = 1 << 62
_MOST_LOOKS_AT_ONCE = 256  # of a backlog; the channels' windows have left older ones behind


class Group(Watched):
    """The work that the clocks of a group share. It has no samples, and is not published.

    As for a hat, a look is planned as the input comes, and each channel's analysis waits there.
    """

    def __init__(self, spec: ChannelSpec, history: History, parents: Sequence[Channel]) -> None:
        super().__init__(replace(spec, rules={}), history)
        self.spec, self.parents = spec, parents
        self.clocks: list[GroupClock] = []
        plan = self._resumed.group
        if plan is None or not self._fits(plan):
            offsets = realigned(parents, (None,) * len(parents), [])
            plan = GroupPlan(offsets, min(live(parents, offsets).values(), default=0))
        self._plan, self._samples = plan, AlignedSamples(parents, plan.offsets)
        self._running: dict[int, RunningPairs] = {}
        self._taus: dict[int, tuple[object, list[Tau], dict[tuple[int, bool], Report]]] = {}

    def _fits(self, plan: GroupPlan) -> bool:
        return len(plan.offsets) == len(self.parents) and all(
            (not offset or offset.origin <= own.position.head) and own.is_whole
            for offset, own in zip(plan.offsets, self.parents, strict=True)
        )

    @property
    def first(self) -> int:
        return AlignedSamples(self.parents, self._plan.offsets).first

    @property
    def watched_to(self) -> int:
        return self._plan.looks[0].head - 1 if self._plan.looks else self._plan.head

    def _next_look(self, head: int) -> int:
        options, first, rules = self.spec.options, self.first, self.spec.rules.values()
        return min((rule.next_look(options, first, head) for rule in rules), default=_NEVER)

    def _heads(self, offsets: Offsets) -> dict[int, int]:
        pairs = enumerate(zip(self.parents, offsets, strict=True))
        return {index: own.position.head - at.slots for index, (own, at) in pairs if at}

    def _has_waited_enough(self, wait: Wait, index: int) -> bool:
        """Input comes in bursts, so a channel that is far behind may only be next in turn."""
        timeline, spec = self.parents[index].intake.timeline, self.parents[index].spec
        if timeline.last_arrival is not None and wait.arrival is not None:
            return timeline.last_arrival - wait.arrival > spec.intake.stale_after
        waited = (timeline.head - wait.head) * float(spec.options.tau0)
        return index == wait.index_of_channel and waited > spec.intake.stale_after

    def follow(self, parent: Channel, placed: list[Placed]) -> None:
        plan, index = self._plan, self.parents.index(parent)
        if plan.offsets[index] is None:
            found = realigned(self.parents, plan.offsets, list(live(self.parents, plan.offsets)))
            offsets = (old or new for old, new in zip(plan.offsets, found, strict=True))
            plan = replace(plan, offsets=tuple(offsets))
            self._plan, self._is_saved = plan, False
        due, offset = plan.head + 1 if plan.due is None else plan.due, plan.offsets[index]
        if offset is None or parent.position.head - offset.slots < due:
            return
        ready = [k for k, head in self._heads(plan.offsets).items() if head >= due]
        wait = plan.wait or Wait(index, parent.position.head, parent.intake.timeline.last_arrival)
        awaited = set(range(len(self.parents))) - {*ready, *plan.absent}
        if len(ready) >= 2 and (not awaited or self._has_waited_enough(wait, index)):
            self._plan, self._is_saved = self._planned(ready), False
        elif plan.wait is None:
            self._plan, self._is_saved = replace(plan, wait=wait), False

    def _planned(self, ready: list[int]) -> GroupPlan:
        plan = self._plan
        offsets = realigned(self.parents, plan.offsets, ready)
        heads, dues = self._heads(offsets), []
        head = min(heads[index] for index in ready)
        due = max(plan.head, head - max(self.spec.lengths, default=0))
        while (due := self._next_look(due)) <= head:
            dues.append(due)
        positions = tuple(own.position for own in self.parents)
        looks = (PlannedLook(own, positions, offsets) for own in dues[-_MOST_LOOKS_AT_ONCE:])
        # One that has come back is waited for again, even if it is still a little behind.
        absent = (k for k in range(len(offsets)) if heads.get(k, plan.head) <= plan.head)
        due = min(due, head + _ALIGNED_EVERY)
        return GroupPlan(offsets, head, due, (*plan.looks, *looks), None, tuple(absent))

    def needs_to_see(self, parent: Channel) -> Position | None:
        looks = self._plan.looks
        return looks[0].positions[self.parents.index(parent)] if looks else None

    def step(self, limit: Position | None) -> bool:
        looks = self._plan.looks
        if not looks or not all(map(Channel.has_reached, self.parents, looks[0].positions)):
            return False
        self._plan, self._is_saved = replace(self._plan, looks=looks[1:]), False
        self._samples.offsets = looks[0].offsets
        look = GroupLook(self._samples, self.spec.options, looks[0].head)
        for clock in self.clocks:
            clock.look_at(look)
        return True

    def present_head(self) -> int:
        """As far as all the live channels' analyses have come."""
        offsets = self._samples.offsets = self._plan.offsets
        pairs = ((self.parents[k], offsets[k]) for k in live(self.parents, offsets))
        return min((own.analysis.head - at.slots for own, at in pairs if at), default=0)

    def last_head(self) -> int:
        """At the end of a recording: as far as any two channels reach."""
        return sorted([0, 0, *self._heads(self._plan.offsets).values()])[-2]

    def report_of(self, index: int, length: int, head: int, *, refit: bool = True) -> Report:
        options, summed = self.spec.options, self.spec.options.kind == "frequency"
        slots = range(max(head - length - (not summed), self._samples.first), head)
        version = head, self._samples.version(head)
        if length not in self._taus or self._taus[length][0] != version:
            rows = options.estimators
            wanted = [(family_of(row), m) for row in rows for m in options.factors(row, length)]
            running = self._running.setdefault(
                length, RunningPairs(self._samples, length, summed=summed)
            )
            sums = running.window(slots, list(dict.fromkeys(wanted)))
            taus = taus_of(options, length, sums, is_a_hat=self.spec.is_a_covariance_hat)
            self._taus[length] = version, taus, {}
        taus = self._taus[length][1]
        like = self._like(index, length, taus, refit)
        known = {(point.estimator, point.tau): point for point in like.points}

        def point(tau: Tau) -> Point | None:
            return point_of(
                options, tau, index, known.get((tau.estimator.name, options.tau(tau.factor)))
            )

        samples = min(like.samples, len(slots))
        return Report(
            like.tau0,
            samples,
            len(slots) - samples,
            tuple(filter(None, map(point, taus))),
            fill_ratio=samples / (length + (not summed)),
            confidence=options.confidence,
        )

    def _like(self, index: int, length: int, taus: list[Tau], refit: bool) -> Report:
        """A clock's own channel's report, and for the reference that of its quietest witness."""
        if index == len(self.parents):
            index = int(np.argmax(taus[0].clocks.weights[:-1])) if taus else 0
        reports = self._taus[length][2]
        if (index, refit) not in reports:
            reports[index, refit] = self.parents[index].report(length, refit=refit)
        return reports[index, refit]

    def time_of(self, slot: int) -> float:
        offsets = self._plan.offsets
        index = next(iter(live(self.parents, offsets)), 0)
        return self.parents[index].time_of(
            slot + (offset.slots if (offset := offsets[index]) else 0)
        )

    def look_for_silence(self, hint: str | None = None) -> None:
        """Its clocks do."""

    def state(self) -> ChannelState:
        return replace(super().state(), group=self._plan)


class GroupClock(Watched):
    """One clock of a group, or its reference. Its slots are the group's."""

    def __init__(self, spec: ChannelSpec, history: History, group: Group) -> None:
        super().__init__(spec, history)
        self.group, self.parents = group, group.parents
        self._resume_alerts(group.first, group.watched_to)

    def look_at(self, look: GroupLook) -> None:
        def report(length: int) -> Report:
            return self.group.report_of(self.spec.clock, length, look.head)

        clock, options = self.spec.clock, self.spec.options
        self._look(ClockView(look, clock, report, options, look.first, look.head))

    def step(self, limit: Position | None) -> bool:
        return False

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        return self.group.report_of(self.spec.clock, length, self.group.present_head(), refit=refit)

    def tick(self, now: Now) -> None:
        """It needs its own channel, and two in all."""
        super().tick(now)
        channels = [own.staleness for own in self.parents]
        newest_first = sorted(channels, key=lambda own: -own.heard(now))
        needed = channels if self.group.spec.is_a_covariance_hat else newest_first[:2]
        own = channels[self.spec.clock :][:1]
        self.staleness.follow(min([*needed, *own], key=lambda one: one.heard(now)), now)

    def time_of(self, slot: int) -> float:
        return self.group.time_of(slot)

    def _silence_hint(self) -> str | None:
        return "it cannot be resolved, since a channel that it needs is stale"
