"""Follows whether a clock is locked, from the readings that say so."""

from dataclasses import dataclass

import numpy as np

from stabvard.alerts.alert import Change
from stabvard.series.strip import Strip
from stabvard.units import readable


@dataclass(frozen=True)
class LockState:
    is_locked: bool | None = None
    """None until the first reading."""
    since: int = 0
    """The slot of the first reading that said so."""
    counted_to: int = 0
    """While the clock is unlocked, the slot up to which that time has been added up."""


class LockWatch:
    """Notes each loss of lock and each return to it, and adds up the time in between."""

    def __init__(self, state: LockState, tau0: float) -> None:
        self.state, self._tau0 = state, tau0
        self.unlocked_seconds = 0.0
        """Since this run began."""

    def follow(self, strip: Strip) -> list[Change]:
        """The events in the channel's next slots."""
        if strip.unlocked is None and self.state.is_locked:
            return []
        places = np.flatnonzero(strip.heard_flags())
        if not len(places):
            return []
        is_locked, events = ~strip.unlocked_flags()[places], []
        for index in (0, *(np.flatnonzero(is_locked[1:] != is_locked[:-1]) + 1).tolist()):
            if bool(is_locked[index]) != self.state.is_locked:
                events += self._turn(strip.first + int(places[index]), bool(is_locked[index]))
        if not self.state.is_locked:
            self._count_to(strip.first + int(places[-1]) + 1)
        return events

    def _count_to(self, slot: int) -> None:
        self.unlocked_seconds += (slot - self.state.counted_to) * self._tau0
        self.state = LockState(False, self.state.since, slot)

    def _turn(self, slot: int, is_locked: bool) -> list[Change]:
        old = self.state
        if old.is_locked is False:
            self._count_to(slot)
        self.state = LockState(is_locked, slot, slot)
        if old.is_locked is None:
            return []
        event, text = "lock_lost", "the clock has lost its lock"
        if is_locked:
            event = "locked"
            text = f"the clock has locked, after {readable((slot - old.since) * self._tau0)}"
        return [Change(slot, "lock", "lock", "noted", text, {"event": event})]
