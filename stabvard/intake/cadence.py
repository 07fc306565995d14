"""Checks that readings come as often as tau0 says."""

import numpy as np

from stabvard.formats.intervals import typical_step

_FIRST_CHECK, _LATER_CHECKS = 32, 512  # tags: soon for a new set-up, and then at little cost
_TOLERANCE = 0.01  # far above any clock's error, and below a counter's usual dead time


def cadence_warning(what: str, step: float, tau0: float, is_frequency: bool) -> str:
    text = f"{what} {step:.4g} s apart, but tau0 is {tau0:g} s, so every tau is wrong"
    if is_frequency and step > tau0:
        text += "; if tau0 is the gate time, there is dead time and this is not an Allan deviation"
    return text


class TagCadence:
    """Finds the step of the time tags, where it is not tau0."""

    def __init__(self, tau0: float) -> None:
        self._tau0 = tau0
        self._tags: list[float] = []
        self._due = _FIRST_CHECK
        self._doubt = 0
        """Checks that failed, less those that passed."""
        self.wrong_step: float | None = None

    def add(self, time: float) -> None:
        self._tags.append(time)
        if len(self._tags) >= self._due:
            self.check()
            self._tags, self._due = [], _LATER_CHECKS

    def finish(self) -> None:
        if self._due == _FIRST_CHECK and len(self._tags) > 2:
            self.check()

    def check(self) -> None:
        step, error = typical_step(np.array(self._tags))
        if abs(step - self._tau0) > _TOLERANCE * self._tau0 + 4 * error:
            self.wrong_step, self._doubt = step, self._doubt + 1
        elif self._doubt > 1:
            self._doubt -= 1
        else:
            self.wrong_step, self._doubt = None, 0


class ArrivalCadence:
    """Two spans in a row must disagree, so that a backlog does not."""

    def __init__(self, tau0: float, stale_after: float) -> None:
        self._tau0, self._stale_after = tau0, stale_after
        self._start = self._last = -np.inf
        self._count = self._strikes = 0
        self._longest_wait = 0.0
        self.wrong_step: float | None = None

    def add(self, arrival: float) -> None:
        wait, self._last = arrival - self._last, arrival
        self._count += 1
        if wait > self._longest_wait:
            self._longest_wait = wait
        span = arrival - self._start
        if span < 5 * self._stale_after and wait <= self._stale_after:
            return
        if wait <= self._stale_after:
            slack = _TOLERANCE * span + 1.5 * self._longest_wait
            self._strikes = self._strikes + 1 if abs(self._count * self._tau0 - span) > slack else 0
            self.wrong_step = span / self._count if self._strikes > 1 else None
        self._start, self._count, self._longest_wait = arrival, 0, 0.0
