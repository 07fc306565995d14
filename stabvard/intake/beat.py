"""Unwraps a dual mixer's intervals, whose modulus is the true period of its beat."""

from math import isnan
from typing import NamedTuple

_SLOPE_MEMORY, _PERIOD_MEMORY = 32, 8  # readings and wraps averaged. Round numbers
_CHANGED = 6  # mean surprises; a wrap this far from the known period shows that the beat has moved


class BeatState(NamedTuple):
    """What the unwrapping carries from one reading to the next."""

    last: tuple[float | None, float] | None = None
    """The newest reading's tag and its value as it came."""
    skipped: int = 0
    seen: int = 0
    slope: float = 0.0
    surprise: float = 0.0
    """How far a step usually is from the slope."""
    turns: float = 0.0
    """What the wraps so far add up to."""
    period: float | None = None
    """The beat's true period, once a wrap has measured it."""
    direction: int = 0


class Beat:
    """Unwraps the readings of one dual mixer.

    Only the rough period is given. Each wrap measures the true one, as the size of its jump.
    """

    def __init__(self, rough_period: float, tau0: float) -> None:
        self._rough, self._tau0 = rough_period, tau0
        self.state = BeatState()

    @property
    def ratio(self) -> float | None:
        """The true beat frequency over the one that was given; None until the first wrap."""
        return self.state.period and self._rough / self.state.period

    def interrupted(self) -> None:
        self.state = self.state._replace(last=None, turns=0.0)

    def unwrapped(self, value: float, time: float | None) -> float:
        """The reading with all the wraps so far added back."""
        state = self.state
        if isnan(value):
            self.state = state._replace(skipped=state.skipped + 1)
            return value
        if state.last is None:
            self.state = state._replace(last=(time, value), skipped=0)
            return value
        then, before = state.last
        slots = (
            state.skipped + 1 if time is None or then is None else round((time - then) / self._tau0)
        )
        surprise = value - before - state.slope * slots
        direction = -round(surprise / (state.period or self._rough))
        if slots < 1:  # late, or sent again
            return value + state.turns + direction * (state.period or self._rough)
        if direction:
            state = self._wrapped(state, direction, abs(surprise / direction), slots)
        elif slots == 1:
            weight = 1 / min(state.seen + 1, _SLOPE_MEMORY)
            slope = state.slope + weight * surprise
            usual = state.surprise + weight * (abs(surprise) * bool(state.seen) - state.surprise)
            state = state._replace(seen=state.seen + 1, slope=slope, surprise=usual)
        self.state = state._replace(last=(time, value), skipped=0)
        return value + state.turns

    def _wrapped(self, state: BeatState, direction: int, jump: float, slots: int) -> BeatState:
        """The state after a wrap, whose `jump` is a new measure of the period.

        A reading that flickers across the edge wraps both ways, by just the same period.
        """
        period = state.period
        if period is None or (slots <= 2 and abs(jump - period) > _CHANGED * state.surprise):
            period = jump
        elif direction == state.direction and slots <= 2:
            period += (jump - period) / _PERIOD_MEMORY
        turns = state.turns + direction * period
        return state._replace(turns=turns, period=period, direction=direction)
