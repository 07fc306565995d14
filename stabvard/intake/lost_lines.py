"""Notices that an untagged reading was lost, where the stream is regular enough to show it.

Left unnoticed, it would move all later readings one slot early. That is a phase step in a clock
with a frequency offset, and pairs it with the wrong samples of every other channel.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from stabvard.saved import snapshot
from stabvard.series.strip import Value

_PROMPT = 0.3  # slots; a reading that is less late than this keeps the pace
_OVERDUE = 0.6  # slots; above a half, so that jitter alone does not hold readings back
_CREEP = 0.02  # slots a reading, which is the most that an instrument may run slow
_REGULAR, _MOST_CREDIT, _COST_OF_A_DELAY = 32, 96, 3
"""A stream is regular after this many prompt readings, and while three in four stay so."""
_CONFIRMATIONS = 4
_CONFIRMING_TIME = 1.0  # seconds; a busy host catches up sooner than this
_NEVER_REGULAR = -1 << 40


class Untagged(NamedTuple):
    """A reading with no time tag."""

    value: Value
    arrival: float | None
    lost_before: int = 0
    """How many readings were lost just before it."""


@dataclass
class PaceState:
    due: float | None = None
    """When the next reading is due, in slots of the clock that sets the pace."""
    by_turns: bool = False
    credit: int = 0
    held: tuple[Untagged, ...] = ()
    least_lateness: float = inf
    """Of the readings that are held."""


class Pace:
    """Holds back readings that come a slot late, until it is clear whether they will catch up.

    The pace is set by the turns of the other series in the same stream if there are any, since the
    order of lines outlasts any delay. Otherwise it is set by the arrivals.
    """

    def __init__(self, tau0: float) -> None:
        self._tau0, self._state = tau0, PaceState()

    def state(self) -> PaceState:
        return snapshot(self._state)

    def resume(self, state: PaceState) -> None:
        self._state = replace(state)

    def interrupted(self) -> tuple[Untagged, ...]:
        """The readings that are held. The next one sets the pace anew."""
        state = self._state
        held, state.held, state.due, state.least_lateness = state.held, (), None, inf
        return held

    def add(self, reading: Untagged, turn: int | None) -> tuple[Untagged, ...]:
        """The readings that are now settled. `turn` counts the rounds of the other series."""
        state, by_turns = self._state, turn is not None
        if turn is not None:
            now = float(turn)
        elif reading.arrival is not None:
            now = reading.arrival / self._tau0
        else:
            return (reading,)
        if state.due is None or by_turns != state.by_turns:
            held = self.interrupted()
            state.due, state.by_turns = now + 1, by_turns
            return *held, reading
        lateness = now - state.due
        if state.held or (lateness > _OVERDUE and state.credit >= _REGULAR):
            return self._hold(reading, lateness)
        if -_PROMPT < lateness < _PROMPT:
            state.credit = min(state.credit + 1, _MOST_CREDIT)
        elif state.credit > 0:  # a turn that comes early may be half of a swap
            state.credit = 0 if by_turns else max(state.credit - _COST_OF_A_DELAY, 0)
        is_regular = state.credit >= _REGULAR // 2
        state.due += 1 + (min(lateness, _CREEP) if is_regular and not by_turns else lateness)
        return (reading,)

    def _hold(self, reading: Untagged, lateness: float) -> tuple[Untagged, ...]:
        state = self._state
        state.held = held = (*state.held, reading)
        state.due, lateness = (state.due or 0.0) + 1, min(state.least_lateness, lateness)
        state.least_lateness = lateness
        if lateness < _OVERDUE:  # it has caught up
            # Series that ever swap their turns cannot show a loss by their order.
            state.credit = _NEVER_REGULAR if state.by_turns else state.credit - _COST_OF_A_DELAY
        elif len(held) < _CONFIRMATIONS or not self._has_waited(held):
            return ()
        else:
            state.due += lateness
            if abs(lateness - round(lateness)) < _PROMPT:  # or else only the delay has changed
                held = (held[0]._replace(lost_before=round(lateness)), *held[1:])
        state.held, state.least_lateness = (), inf
        return held

    def _has_waited(self, held: tuple[Untagged, ...]) -> bool:
        waited = (held[-1].arrival or 0.0) - (held[0].arrival or 0.0)
        return self._state.by_turns or waited >= _CONFIRMING_TIME
