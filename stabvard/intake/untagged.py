"""Gives each untagged reading the next slot, and turns a silence into a gap."""

from dataclasses import dataclass
from math import inf

from stabvard.intake.timeline import Timeline

_SETTLE = 2.0
"""A backlog is over when it has not gained on the clock for this many seconds, and slots."""


@dataclass(frozen=True)
class UntaggedState:
    held: tuple[tuple[float, float], ...] = ()
    interrupted: bool = False
    patience: float = -inf


class UntaggedPlacer:
    """Counts readings into slots, and tells a backlog from a loss after the source was away.

    A measured gap may be a slot out, which would read as a phase step, so it is a break too.
    """

    def __init__(self, timeline: Timeline, *, tau0: float, stale_after: float) -> None:
        self._timeline, self._tau0, self._stale_after = timeline, tau0, stale_after
        self._interrupted = False
        self._patience = -inf
        """The longest silence that a backlog may yet fill."""
        self._held: list[tuple[float, float]] = []
        """Each reading's value and arrival."""
        self._least_lag, self._caught_up_at = 0.0, 0
        """The fewest slots by which the held readings fell short, and which reading that was."""

    def state(self) -> UntaggedState:
        return UntaggedState(tuple(self._held), self._interrupted, self._patience)

    def resume(self, state: UntaggedState) -> None:
        self._interrupted, self._patience = state.interrupted, state.patience
        for value, arrival in state.held:
            self._hold(value, arrival, self._timeline.last_arrival or 0.0)

    def interrupted(self, *, backlog: bool) -> None:
        """With `backlog`, what was sent meanwhile may yet arrive."""
        self._interrupted, self._patience = True, inf if backlog else -inf

    def nothing_waited(self) -> None:
        """The source kept nothing for us, so a long silence was a real one."""
        self._patience = self._stale_after

    def place(self, value: float, arrival: float | None) -> None:
        timeline = self._timeline
        if self._held and arrival is not None:
            self.tick(arrival)
        slot, last = timeline.head, timeline.last_arrival
        if arrival is not None and last is not None:
            if self._held or (self._interrupted and arrival - last <= self._patience):
                self._hold(value, arrival, last)
                return
            if self._interrupted or arrival - last > self._stale_after:
                slot += max(round((arrival - last) / self._tau0) - 1, 0)
                timeline.broken = True
        self._interrupted = False
        timeline.put(slot, value, None, arrival)

    def tick(self, now: float) -> None:
        if self._held and now - self._held[self._caught_up_at][1] > _SETTLE * max(self._tau0, 1):
            self.release()

    def _hold(self, value: float, arrival: float, last: float) -> None:
        """Keep readings back until there are as many as the time that passed calls for."""
        lag = (arrival - last) / self._tau0 - len(self._held) - 1
        if not self._held or lag < self._least_lag - 0.5:
            self._least_lag, self._caught_up_at = lag, len(self._held)
        self._held.append((value, arrival))
        if lag < 0.5:
            self._least_lag = 0
            self.release()

    def release(self) -> None:
        if not self._held:
            return
        held, self._held, self._interrupted = self._held, [], False
        timeline, lost = self._timeline, round(self._least_lag)
        for index, (value, arrival) in enumerate(held):
            # The loss may lie before the backlog or after it, so neither side joins it.
            if lost and index in (0, self._caught_up_at):
                timeline.broken = True
            slot = timeline.head + (lost if index == self._caught_up_at else 0)
            timeline.put(slot, value, None, arrival)
