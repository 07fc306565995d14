"""Gives each untagged reading the next slot, and turns a silence into a gap."""

from dataclasses import dataclass
from math import inf

import numpy as np

from stabvard.intake.timeline import Timeline
from stabvard.intake.troubles import Troubles
from stabvard.stats.events.joining import AVERAGED, FEWEST_SAMPLES, across

_SETTLE = 2.0
"""A backlog is over when it has not gained on the clock for this many seconds, and slots."""
_DOUBT_SECONDS, _DOUBT_SLOTS = 0.75, 1.25
"""By how much arrival times may misjudge a gap: a busy host's delay, or the rounding to slots."""


@dataclass(frozen=True)
class UntaggedState:
    held: tuple[tuple[float, float], ...] = ()
    interrupted: bool = False
    patience: float = -inf


class UntaggedPlacer:
    """Counts readings into slots, and tells a backlog from a loss after the source was away.

    A measured gap may be a slot out, and the counter may have been reset in it. So the phase is
    joined across it only where the phase itself shows that it ran on.
    """

    def __init__(
        self,
        timeline: Timeline,
        troubles: Troubles,
        *,
        tau0: float,
        stale_after: float,
        joins: bool,
    ) -> None:
        self._timeline, self._tau0, self._stale_after = timeline, tau0, stale_after
        self._troubles, self._joins = troubles, joins
        self._doubt = max(_DOUBT_SECONDS / tau0, _DOUBT_SLOTS)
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
        if self._joins and arrival is not None:
            timeline.keeps_a_trail = True
        if self._held and arrival is not None:
            self.tick(arrival)
        slot, last = timeline.head, timeline.last_arrival
        if arrival is not None and last is not None:
            was_away = self._interrupted or arrival - last > self._stale_after
            may_join = was_away and self._joins and slot - timeline.origin >= FEWEST_SAMPLES
            if self._held or self._may_be_a_backlog(arrival - last) or may_join:
                self._hold(value, arrival, last)
                return
            if was_away:
                slot += self._gap_before([value], [(arrival - last) / self._tau0 - 1])
        self._interrupted = False
        timeline.put(slot, value, None, arrival)

    def _may_be_a_backlog(self, silence: float) -> bool:
        return self._interrupted and silence <= self._patience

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
            self._least_lag = max(lag, -0.5)
            self.release()

    def release(self) -> None:
        if not self._held:
            return
        timeline, caught_up_at, lost = self._timeline, self._caught_up_at, self._least_lag
        silence = self._held[0][1] - (timeline.last_arrival or 0.0)
        is_backlog = self._may_be_a_backlog(silence)
        if self._interrupted and not is_backlog and silence / self._tau0 - 1 > lost + self._doubt:
            # Nothing waited for us, so a burst of readings does not make up for the silence.
            caught_up_at, lost = 0, silence / self._tau0 - 1
        held, self._held, self._interrupted = self._held, [], False
        values = [value for value, _ in held]
        for index, (value, arrival) in enumerate(held):
            gap = 0
            if index == 0 and is_backlog and lost < 0.5:
                lost = 0  # every reading has come
            elif index == 0 or (index == caught_up_at and lost >= 0.5):
                # The loss may lie before a backlog or after it.
                lengths = [lost] if index == caught_up_at or lost < 0.5 else [lost, 0.0]
                gap = self._gap_before(values[index:], lengths)
                lost = 0 if gap else lost
            timeline.put(timeline.head + gap, value, None, arrival)

    def _gap_before(self, values: list[float], lengths: list[float]) -> int:
        """The first of these lengths that the phase bears out; or else the last, with a break."""
        timeline, last = self._timeline, max(round(lengths[-1]), 0)
        if timeline.broken or not self._joins:
            timeline.broken = True
            return last
        past, new = timeline.trail(), np.array(values[: 2 * AVERAGED])
        if timeline.cycle and len(known := past[~np.isnan(past)]):
            new += timeline.cycle * np.round((known[-1] - new) / timeline.cycle)
        forecasts = [across(past, new, length, self._doubt) for length in lengths]
        if found := next((own for own in forecasts if own and own.ran_on), None):
            if timeline.can_unwrap_across(found.gap):
                self._troubles.joins.append(
                    f"after {found.gap} lost slot(s) the phase is {found.miss:+.2g} s from its "
                    f"forecast, which is within the {found.tolerance:.2g} s that its past allows"
                )
                return found.gap
            why = "a wrapped phase may have turned any number of times in it"
        elif found := forecasts[0]:
            why = (
                f"the phase is {found.miss:+.3g} s from its forecast, and its past allows "
                f"{found.tolerance:.2g} s"
            )
        else:
            why = "too little came before it to tell whether the phase ran on"
        self._troubles.breaks.append(f"about {max(round(lengths[0]), 0)} slot(s) were lost; {why}")
        timeline.broken = True
        return last
