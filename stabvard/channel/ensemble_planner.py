"""Decides when an ensemble's alerts look, as its channels' input comes.

The ensemble's slots are those of one channel, the pivot, and the others are laid along them. A look
is planned once the channels have all reached its slot, or have been waited for long enough. Each
channel's analysis then stops there until the look is made, so that only the readings decide it.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import EnsemblePlan, Pivot, PlannedLook, Wait
from stabvard.series.alignment import (
    FAR,
    ITSELF,
    Link,
    LinkCache,
    extent_in_the_grid,
    slot_in_the_grid,
)

_PLANNED_EVERY = 64  # slots, if no alert looks sooner; a round number
_MOST_LOOKS_AT_ONCE = 256  # of a backlog; the channels' windows have left older ones behind


def _has_samples(channel: Channel) -> bool:
    return channel.timeline.head > channel.timeline.first


class EnsemblePlanner:
    """All that it knows is in `plan`. Indices are those of the channels."""

    def __init__(
        self, spec: ChannelSpec, channels: Sequence[Channel], saved: EnsemblePlan | None
    ) -> None:
        self._spec, self._channels = spec, channels
        self._fewest = 2 if spec.method == "group" else len(channels)
        self._caches = [LinkCache() for _ in channels]
        self._links: list[tuple[object, list[Link]]] = [(None, [])] * len(channels)
        self.plan = saved or EnsemblePlan()
        if saved is None or not self._fits(saved):
            self._start_afresh()

    def _fits(self, plan: EnsemblePlan) -> bool:
        return all(channel.is_whole for channel in self._channels) and (
            plan.pivot is not None
            and plan.pivot.channel < len(self._channels)
            and _has_samples(self._channels[plan.pivot.channel])
        )

    def _start_afresh(self) -> None:
        heard = [index for index, channel in enumerate(self._channels) if _has_samples(channel)]
        self.plan = EnsemblePlan(Pivot(heard[0], 0) if heard else None)
        self.plan = replace(self.plan, head=min(self.live_heads().values(), default=0))

    # Where the channels are, in the ensemble's slots

    def links(self, index: int, look: PlannedLook | None = None) -> list[Link]:
        """How a channel lies along the ensemble's slots: now, or as was known at a look."""
        if (pivot := look.pivot if look else self.plan.pivot) is None:
            return []
        along_the_pivot = ITSELF
        if index != pivot.channel:
            both = pivot.channel, index
            heads = tuple(look.positions[k].head for k in both) if look else (FAR, FAR)
            grid, other = (self._channels[k].times for k in both)
            along_the_pivot = self._caches[index].links(grid, other, *heads)
        if self._links[index][0] != (along_the_pivot, pivot):
            shift, start = pivot.shift, -FAR if pivot.usable_from is None else pivot.usable_from
            moved = (
                Link(range(slots.start - shift, slots.stop - shift), offset + shift).within(
                    start, FAR
                )
                for slots, offset in along_the_pivot
            )
            self._links[index] = (along_the_pivot, pivot), [link for link in moved if link.slots]
        return self._links[index][1]

    def head_of(self, index: int, own_head: int | None = None) -> int | None:
        """A channel's head; None if its newest slot goes with none of the ensemble's."""
        own_head = self._channels[index].timeline.head if own_head is None else own_head
        newest = slot_in_the_grid(self.links(index), own_head - 1)
        return None if newest is None or not _has_samples(self._channels[index]) else newest + 1

    def _heads(self) -> dict[int, int]:
        heads = ((index, self.head_of(index)) for index in range(len(self._channels)))
        return {index: head for index, head in heads if head is not None}

    def live_heads(self) -> dict[int, int]:
        """The head of each channel that has not gone stale beside the rest."""
        heads = self._heads()
        arrivals = {index: self._channels[index].timeline.last_arrival or 0.0 for index in heads}
        newest, latest = max(heads.values(), default=0), max(arrivals.values(), default=0)
        tau0 = float(self._spec.options.tau0)

        def silence(index: int) -> float:
            return latest - arrivals[index] if arrivals[index] else (newest - heads[index]) * tau0

        return {
            index: head
            for index, head in heads.items()
            if silence(index) <= self._channels[index].spec.intake.stale_after
        }

    def first(self, look: PlannedLook | None = None) -> int:
        """The earliest slot that any channel has."""
        extents = (
            extent_in_the_grid(self.links(index, look), range(channel.timeline.first, FAR))
            for index, channel in enumerate(self._channels)
            if _has_samples(channel)
        )
        return min((extent.start for extent in extents if extent), default=0)

    # The pivot

    def _is_adrift(self, index: int) -> bool:
        """Whether a channel's slots have gone with none of the pivot's for a while."""
        channel = self._channels[index]
        patience = ceil(channel.spec.intake.stale_after / channel.times.tau0)
        heads = channel.timeline.head, channel.timeline.head - patience
        return _has_samples(channel) and all(self.head_of(index, head) is None for head in heads)

    def _pivot_is_lost(self, pivot: Pivot, index: int) -> bool:
        """Whether the pivot is silent beside this channel, or its time has left the others'."""
        old, arrival = self._channels[pivot.channel], self._channels[index].timeline.last_arrival
        silence = (arrival or 0.0) - (old.timeline.last_arrival or 0.0)
        if silence > old.spec.intake.stale_after:
            return True
        if self.head_of(index) is not None:
            return False
        return 2 * sum(map(self._is_adrift, range(len(self._channels)))) > len(self._channels)

    def _make_the_pivot(self, index: int, old: Pivot | None) -> None:
        """The ensemble's slots go on from where they were."""
        plan, timeline = self.plan, self._channels[index].timeline
        if old is None:
            self.plan = EnsemblePlan(Pivot(index, 0), timeline.first)
            return
        links = [link for link in self.links(index) if link.slots.start < plan.head]
        shift = links[-1].offset if links else timeline.head - 1 - plan.head
        self.plan = replace(plan, pivot=Pivot(index, shift, old.usable_from))

    # Planning

    def follow(self, index: int) -> None:
        """A channel has had input."""
        channel, pivot = self._channels[index], self.plan.pivot
        if not _has_samples(channel):
            return
        if pivot is None or (index != pivot.channel and self._pivot_is_lost(pivot, index)):
            self._make_the_pivot(index, pivot)
        plan, head = self.plan, self.head_of(index)
        due = plan.head + 1 if plan.due is None else plan.due
        if head is None or head < due:
            return
        wait = plan.wait or Wait(index, channel.timeline.head, channel.timeline.last_arrival)
        has_waited = self._has_waited_enough(wait, index)
        # The last channel of a round is the likeliest to be missing, so it is asked first.
        awaited = (k for k in reversed(range(len(self._channels))) if k not in plan.absent)
        if has_waited or all(self._has_reached(k, due) for k in awaited):
            heads = self._heads()
            if len(ready := [head for head in heads.values() if head >= due]) >= self._fewest:
                self.plan = self._planned(heads, min(ready))
                return
        if plan.wait is None:
            self.plan = replace(plan, wait=wait)

    def _has_reached(self, index: int, slot: int) -> bool:
        head = self.head_of(index)
        return head is not None and head >= slot

    def _has_waited_enough(self, wait: Wait, index: int) -> bool:
        """Input comes in bursts, so a channel that is far behind may only be next in turn."""
        channel = self._channels[index]
        timeline, stale_after = channel.timeline, channel.spec.intake.stale_after
        if timeline.last_arrival is not None and wait.arrival is not None:
            return timeline.last_arrival - wait.arrival > stale_after
        waited = (timeline.head - wait.head) * channel.times.tau0
        return index == wait.channel and waited > stale_after

    def _planned(self, heads: dict[int, int], head: int) -> EnsemblePlan:
        """The plan with every look up to `head`."""
        plan, options, first = self.plan, self._spec.options, self.first()
        assert plan.pivot is not None

        def next_look(after: int) -> int:
            rules = self._spec.rules.values()
            return min((rule.next_look(options, first, after) for rule in rules), default=FAR)

        due, dues = max(plan.head, head - max(self._spec.lengths, default=0)), []
        while (due := next_look(due)) <= head:
            dues.append(due)
        positions = tuple(channel.position for channel in self._channels)
        looks = (PlannedLook(slot, positions, plan.pivot) for slot in dues[-_MOST_LOOKS_AT_ONCE:])
        # One that has come back is waited for again, even if it is still a little behind.
        absent = (k for k in range(len(self._channels)) if heads.get(k, plan.head) <= plan.head)
        due = min(due, head + _PLANNED_EVERY)
        return EnsemblePlan(plan.pivot, head, due, (*plan.looks, *looks), None, tuple(absent))
