"""Gives each untagged reading the next slot, and turns a silence or a lost line into a gap."""

from dataclasses import dataclass, field
from math import inf, isnan

import numpy as np

from stabvard.intake.dating import Dating
from stabvard.intake.lost_lines import Pace, PaceState, Untagged
from stabvard.intake.timeline import Timeline
from stabvard.intake.troubles import Troubles
from stabvard.series.strip import Value, sample_of
from stabvard.stats.events.step_in_gap import (
    FEWEST_SAMPLES,
    JOINING_SIGMA,
    PRESUME_A_STEP,
    SIDE,
    Step,
    step_in_gap,
)

_SETTLE = 2.0
"""A backlog is over when it has not gained on the clock for this many seconds, and slots."""

_GAP_ERROR_SECONDS, _GAP_ERROR_SLOTS = 0.75, 1.25
"""By how much arrival times may misjudge a gap: a busy host's delay, or the rounding to slots."""

_PAST = 16384  # slots; enough to forecast the phase across some hours at 1 Hz


@dataclass(frozen=True)
class UntaggedState:
    held: tuple[tuple[Value, float], ...] = ()
    interrupted: bool = False
    patience: float = -inf
    pace: PaceState = field(default_factory=PaceState)
    is_cut_off: bool = False


class UntaggedPlacer:
    """Counts readings into slots, and tells a backlog from a loss after the source was away.

    A measured gap may be a slot out, and the counter may have been reset in it. So the phase is
    joined across it only where the phase itself shows that it ran on.
    """

    def __init__(
        self,
        timeline: Timeline,
        dating: Dating,
        troubles: Troubles,
        *,
        stale_after: float,
        joins: bool,
    ) -> None:
        """`joins` says whether the samples are a phase that can be forecast."""
        self._timeline, self._dating, self._troubles = timeline, dating, troubles
        self._tau0, self._stale_after, self._joins = dating.times.tau0, stale_after, joins
        self._gap_error = max(_GAP_ERROR_SECONDS / self._tau0, _GAP_ERROR_SLOTS)
        self._pace = Pace(self._tau0)
        self._newest_arrival: float | None = None
        self._interrupted = False
        self._patience = -inf
        """The longest silence that a backlog may yet fill."""
        self._held: list[tuple[Value, float]] = []
        """The value and the arrival of each reading since a silence."""
        self._least_lag, self._caught_up_at = 0.0, 0
        """The fewest slots by which the held readings fell short, and which reading that was."""
        self._is_cut_off = False
        """Whether the held readings are of a backlog that the source has stopped delivering."""

    def state(self) -> UntaggedState:
        held, pace = tuple(self._held), self._pace.state()
        return UntaggedState(held, self._interrupted, self._patience, pace, self._is_cut_off)

    def resume(self, state: UntaggedState) -> None:
        self._interrupted, self._patience = state.interrupted, state.patience
        self._pace.resume(state.pace)
        self._newest_arrival = state.pace.held[-1].arrival if state.pace.held else None
        for value, arrival in state.held:
            self._hold(value, arrival, self._timeline.last_arrival or 0.0)
        self._is_cut_off = state.is_cut_off

    @property
    def newest_held(self) -> float | None:
        """The arrival of the newest reading that is held after a silence, unless it is a gap."""
        if not self._held or isnan(sample_of(self._held[-1][0])):
            return None
        return self._held[-1][1]

    def keep_a_past(self) -> None:
        """Have the timeline keep the samples from which the phase is forecast across a gap."""
        if self._joins:
            self._timeline.kept_slots = _PAST

    def interrupted(self, *, backlog: bool) -> None:
        """The source was away. With `backlog`, what was sent meanwhile may yet arrive."""
        self._forget_the_pace()
        if self._held:
            self._is_cut_off |= self._may_be_a_backlog(self._silence_before_the_held)
        if not self._is_cut_off:
            self._release_after_a_silence()
        self._interrupted, self._patience = True, inf if backlog else -inf

    def nothing_waited(self) -> None:
        """The source kept nothing for us, so a long silence was a real one."""
        if self._is_cut_off:  # no more of the backlog will come
            self._release_after_a_silence()
            self._interrupted = True
        self._patience = self._stale_after

    def place(self, value: Value, arrival: float | None, turn: int | None = None) -> None:
        """`turn` counts the rounds of the other series that share the stream, if any do."""
        timeline = self._timeline
        if arrival is not None or turn is not None:
            self.keep_a_past()
        if arrival is not None:
            self.tick(arrival)
        last = timeline.last_arrival
        if arrival is None or last is None or not self._was_away(arrival, last):
            self._interrupted, self._newest_arrival = False, arrival
            self._put_in_pace(self._pace.add(Untagged(value, arrival), turn))
            return
        self._forget_the_pace()
        may_join = self._joins and timeline.head - timeline.origin >= FEWEST_SAMPLES
        if self._held or self._may_be_a_backlog(arrival - last) or may_join:
            self._hold(value, arrival, last)
        else:
            self._interrupted = False
            self._put_after(
                self._gap_before([value], [(arrival - last) / self._tau0 - 1]), value, arrival
            )

    def _was_away(self, arrival: float, last_placed: float) -> bool:
        silence = arrival - max(last_placed, self._newest_arrival or last_placed)
        return bool(self._held) or self._interrupted or silence > self._stale_after

    def _may_be_a_backlog(self, silence: float) -> bool:
        return self._interrupted and silence <= self._patience

    @property
    def _silence_before_the_held(self) -> float:
        return self._held[0][1] - (self._timeline.last_arrival or 0.0)

    def _has_stopped_gaining(self, now: float) -> bool:
        return now - self._held[self._caught_up_at][1] > _SETTLE * max(self._tau0, 1)

    def tick(self, now: float) -> None:
        awaits_the_rest = self._is_cut_off and self._patience == inf
        if self._held and self._has_stopped_gaining(now) and not awaits_the_rest:
            self._release_after_a_silence()
        elif self._newest_arrival is not None and now - self._newest_arrival > self._stale_after:
            self._forget_the_pace()

    def release(self) -> None:
        """Place every reading that is held back."""
        self._forget_the_pace()
        self._release_after_a_silence()

    # A line that is lost from a regular stream

    def _forget_the_pace(self) -> None:
        self._newest_arrival = None
        self._put_in_pace(self._pace.interrupted())

    def _put_in_pace(self, readings: tuple[Untagged, ...]) -> None:
        timeline = self._timeline
        for value, arrival, lost in readings:
            if lost and self._phase_shows_no_loss([reading.value for reading in readings], lost):
                lost = 0
            slot = timeline.head + lost
            timeline.put(slot, value, arrival)
            self._dating.follow(slot, None, arrival)

    def _phase_shows_no_loss(self, values: list[Value], lost: int) -> bool:
        """Whether the phase has moved by one slot's worth only, so that the sender just paused."""
        if not self._joins or self._timeline.broken:
            return False
        if_lost, if_paused = (self._step(values, gap, 0.5) for gap in (lost, 0))
        return bool(if_lost and if_paused and if_lost.is_significant > if_paused.is_significant)

    # A silence

    def _hold(self, value: Value, arrival: float, last: float) -> None:
        """Keep readings back until there are as many as the time that passed calls for."""
        lag = (arrival - last) / self._tau0 - len(self._held) - 1
        # A backlog that was cut off has fallen behind again, and is measured from where it goes on.
        begins_anew = not self._held or self._is_cut_off or self._has_stopped_gaining(arrival)
        if begins_anew or lag < self._least_lag - 0.5:
            self._least_lag, self._caught_up_at = lag, len(self._held)
        self._is_cut_off = False
        self._held.append((value, arrival))
        if lag < 0.5:
            self._least_lag = max(lag, -0.5)
            self._release_after_a_silence()

    def _release_after_a_silence(self) -> None:
        if not self._held:
            return
        caught_up_at, lost = self._caught_up_at, self._least_lag
        silence = self._silence_before_the_held
        is_backlog = self._may_be_a_backlog(silence)
        silent_slots = silence / self._tau0 - 1
        if self._interrupted and not is_backlog and silent_slots > lost + self._gap_error:
            # Nothing waited for us, so a burst of readings does not make up for the silence.
            caught_up_at, lost = 0, silent_slots
        held, self._held = self._held, []
        self._interrupted = self._is_cut_off = False
        values = [value for value, _ in held]
        for index, (value, arrival) in enumerate(held):
            gap = 0
            if index == 0 and is_backlog and lost < 0.5:
                lost = 0  # every reading has come
            elif index == 0 and caught_up_at and lost >= 0.5:
                # The loss may lie before a backlog or after it.
                gap = self._gap_before(values[:caught_up_at], [lost, 0.0])
            elif index == 0 or (index == caught_up_at and lost >= 0.5):
                gap = self._gap_before(values[index:], [lost])
            lost = 0 if gap else lost
            # A reading of the backlog came later than it was read, by as much as the rest gained.
            gained = max(caught_up_at - index, 0) * self._tau0
            self._put_after(gap, value, arrival, min(arrival, held[caught_up_at][1] - gained))

    def _put_after(self, gap: int, value: Value, arrival: float, due: float | None = None) -> None:
        """Place a reading after a gap whose length was measured, and so may be a little out."""
        slot = self._timeline.head + gap
        self._timeline.put(slot, value, arrival)
        if gap:
            self._dating.start_time_base(slot, None, due or arrival)
        else:
            self._dating.follow(slot, None, arrival)

    def _step(self, values: list[Value], gap: float, gap_error: float) -> Step | None:
        timeline = self._timeline
        start = max(timeline.head - min(_PAST, timeline.memory), timeline.origin)
        past = np.array(timeline.samples(start, timeline.head))
        new = np.array([sample_of(value) for value in values[: 2 * SIDE]])
        if timeline.cycle and len(known := past[~np.isnan(past)]):
            new += timeline.cycle * np.round((known[-1] - new) / timeline.cycle)
        return step_in_gap(past, new, gap, JOINING_SIGMA, PRESUME_A_STEP, gap_uncertainty=gap_error)

    def _gap_before(self, values: list[Value], lengths: list[float]) -> int:
        """The first of these lengths that the phase bears out; or else the last, with a break."""
        timeline, last = self._timeline, max(round(lengths[-1]), 0)
        if timeline.broken or not self._joins:
            timeline.broken = True
            return last
        steps = [self._step(values, length, self._gap_error) for length in lengths]
        if step := next((step for step in steps if step and not step.is_significant), None):
            if timeline.can_unwrap_across(step.gap):
                self._troubles.joins.append(
                    f"after {step.gap} lost slot(s) the phase is {step.size:+.2g} s from its "
                    f"forecast, which is within the {step.limit:.2g} s that its past allows"
                )
                return step.gap
            why = "a wrapped phase may have turned any number of times in it"
        elif step := steps[0]:
            why = (
                f"the phase is {step.size:+.3g} s from its forecast, and its past allows "
                f"{step.limit:.2g} s"
            )
        else:
            why = "too little came before it to tell whether the phase ran on"
        self._troubles.broke(
            timeline.head, f"about {max(round(lengths[0]), 0)} slot(s) were lost; {why}"
        )
        timeline.broken = True
        return last
