"""The alert that every channel has: no sample has come. Its time is the wall clock's."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from stabvard.alerts.alert import AlertStatus
from stabvard.units import readable

STALE_ALERT = "stale"


class Now(NamedTuple):
    """One moment on the clock of arrival times, which never steps, and as Unix time."""

    steady: float
    unix: float

    def unix_time_of(self, arrival: float) -> float:
        return self.unix - (self.steady - arrival)


@dataclass(frozen=True)
class StaleState:
    last_sample: float | None = None
    """The Unix time at which the last sample arrived."""
    firing: bool = False


class Staleness:
    """One channel's stale alert, which fires after `limit` seconds without a sample.

    After a start, a channel that was not stale has that long to be heard again.
    """

    def __init__(self, limit: float, state: StaleState) -> None:
        self.state, self._limit = state, limit
        self.up = False
        self.status = AlertStatus(STALE_ALERT, STALE_ALERT, state.firing, False, state.firing, "")
        self._heard: float | None = None
        self._started: float | None = None

    def hear(self, arrival: float, now: Now) -> None:
        """Note that a sample came at `arrival`, on the steady clock."""
        self._heard = arrival
        self.state = StaleState(now.unix_time_of(arrival), self.state.firing)

    def follow(self, other: "Staleness", now: Now) -> None:
        """Take the last sample's time from `other`, for a channel with no samples of its own."""
        self._heard = other.heard(now)
        self.state = replace(self.state, last_sample=other.state.last_sample)

    def heard(self, now: Now) -> float:
        """When the last sample arrived, on the steady clock; minus infinity if none has."""
        if self._heard is None and self.state.last_sample is not None:
            self._heard = now.steady - max(now.unix - self.state.last_sample, 0)
        return -inf if self._heard is None else self._heard

    def look(self, now: Now, hint: str | None, *, is_excused: bool = False) -> bool:
        """Update the status, and return whether the alert has just fired or resolved.

        `hint` is the likely cause of a silence. One that `is_excused` does not fire.
        """
        self._started = now.steady if self._started is None else self._started
        silence, was_firing = now.steady - self.heard(now), self.state.firing
        self.up = silence <= self._limit
        firing = not self.up and (was_firing or now.steady - self._started > self._limit)
        firing = firing and not is_excused
        text = "samples are arriving" if self.up else "no sample has come yet"
        if not self.up and silence < inf:
            text = f"no sample has come for {readable(round(silence))}"
        if firing and hint:
            text += f"; {hint}"
        self.status = AlertStatus(STALE_ALERT, STALE_ALERT, firing, False, self.up or firing, text)
        if firing != was_firing:
            self.state = replace(self.state, firing=firing)
        return firing != was_firing
