"""A channel that is one channel less another."""

from collections.abc import Sequence
from dataclasses import replace

from stabvard.alerts.alert import Doubt
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, History
from stabvard.channel.subtraction import Operand, Subtraction, SubtractionState, inferred_state


class Difference(Channel):
    """A channel with samples, which it takes from its two parents as they are placed there."""

    def __init__(
        self, spec: ChannelSpec, history: History | None, parents: Sequence[Channel]
    ) -> None:
        super().__init__(spec, history)
        self.parents = first, second = parents
        operands = Operand(first.timeline, first.times), Operand(second.timeline, second.times)
        conversion = first.spec.intake.conversion
        self._subtraction = Subtraction(
            self.intake, operands, conversion, spec.shift, self._state_to_resume(first)
        )

    def _state_to_resume(self, first: Channel) -> SubtractionState:
        state, head = self._saved_subtraction, self.timeline.head
        if state is None and head > self.timeline.first:
            state = inferred_state(head, self.times, first.times)
        is_whole = self.is_whole and all(parent.is_whole for parent in self.parents)
        if state is None or state.next_slot > first.timeline.head or not is_whole:
            return SubtractionState(first.timeline.head)
        return state

    def follow(self, parent: Channel, corrected: Sequence[int]) -> None:
        before = self.position
        self._subtraction.advance(parent.timeline, corrected)
        self._is_saved = False
        if self.position != before:
            self._hand_on()

    def wanted_from(self, parent: Channel) -> int:
        return self._subtraction.wanted_from(parent.timeline)

    def needs_to_see(self, parent: Channel) -> None:
        """A difference does not look at its parents' analyses, and so holds neither up."""

    def doubt_at(self, head: int) -> Doubt | None:
        """A difference goes on changing when one of its channels has frozen, and means nothing."""
        for parent, slot in zip(
            self.parents, self._subtraction.slots_of(head - 1) or (), strict=False
        ):
            if (doubt := parent.doubt_at(slot + 1)) and doubt.frozen_from is not None:
                return doubt._replace(frozen_from=doubt.frozen_from + head - 1 - slot)
        return super().doubt_at(head)

    def _silence_hint(self) -> str | None:
        if not self.timeline.has_samples and all(each.timeline.accepted for each in self.parents):
            return (
                f"no samples of {' and '.join(self.spec.parents)} have the same time; readings "
                "with no date are dated as they come, so they cannot be paired from old files"
            )
        silent = [parent.spec.name for parent in self.parents if not parent.staleness.up]
        named = f"none comes from {' or '.join(silent)}" if silent else None
        return super()._silence_hint() or named

    def state(self) -> ChannelState:
        return replace(super().state(), subtraction=self._subtraction.state())
