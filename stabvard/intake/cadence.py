"""Checks that readings come as often as tau0 says."""

import numpy as np

from stabvard.formats.text.tag_intervals import typical_step
from stabvard.series.arrays import Floats

_FIRST_CHECK, _LATER_CHECKS = 32, 512  # tags: soon for a new set-up, and then at little cost
_TOLERANCE = 0.01  # far above any clock's error, and below a counter's usual dead time


def cadence_warning(what: str, step: float, tau0: float, is_frequency: bool) -> str:
    """The warning that readings are `step` seconds apart and not tau0, with the likely cause."""
    text = f"{what} {step:.4g} s apart, but tau0 is {tau0:g} s, so every tau is wrong"
    for unit, size in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if abs(step / tau0 / size - 1) < 0.05:
            return f"{text}; if they are in {unit}, give time as {unit}"
    if is_frequency and step > tau0:
        text += "; if tau0 is the gate time, there is dead time and this is not an Allan deviation"
    return text


def _correlated(steps: Floats, changes: Floats, tau0: float) -> bool:
    """Whether the changes of the values follow the jitter in the steps of the tags."""
    usual = (np.abs(steps / tau0 - 1) < 0.5) & ~np.isnan(changes)
    if np.count_nonzero(usual) < _FIRST_CHECK // 2:
        return False
    # Differences once more, so that no slow wander of either counts.
    jitter, moves = np.diff(steps[usual]), np.diff(changes[usual])
    shared = float(jitter @ moves) ** 2 / max(float(jitter @ jitter) * float(moves @ moves), 1e-300)
    is_uneven = int(np.count_nonzero(jitter)) >= _FIRST_CHECK // 4
    return is_uneven and shared > 0.3 + 12 / len(jitter)


class TagCadence:
    """Finds the step of the time tags, where it is not tau0."""

    def __init__(self, tau0: float) -> None:
        self._tau0 = tau0
        self._tags: list[float] = []
        self._values: list[float] = []
        self.moves_with_the_tags = False
        """Whether the values follow the tags' jitter, as a phase that is polled unevenly does."""
        self._due = _FIRST_CHECK
        self._failures = 0
        """Checks that failed, less those that passed."""
        self.wrong_step: float | None = None

    def add(self, time: float, value: float) -> None:
        self._tags.append(time)
        self._values.append(value)
        self._check_if_due()

    def extend(self, times: Floats, values: Floats) -> None:
        while len(times):
            count = self._due - len(self._tags)
            self._tags += times[:count].tolist()
            self._values += values[:count].tolist()
            times, values = times[count:], values[count:]
            self._check_if_due()

    def _check_if_due(self) -> None:
        if len(self._tags) >= self._due:
            self.check()
            self._tags, self._values, self._due = [], [], _LATER_CHECKS

    def finish(self) -> None:
        """Check a record that ends before its first check was due."""
        if self._due == _FIRST_CHECK and len(self._tags) > 2:
            self.check()

    def check(self) -> None:
        tags = np.array(self._tags)
        steps = np.diff(tags)
        self.moves_with_the_tags = _correlated(steps, np.diff(self._values), self._tau0)
        most_are_right = np.mean(np.abs(steps / self._tau0 - 1) < 1e-3) > 0.6
        step, error = (self._tau0, 0.0) if most_are_right else typical_step(tags)
        if abs(step - self._tau0) > _TOLERANCE * self._tau0 + 4 * error:
            self.wrong_step, self._failures = step, self._failures + 1
        elif self._failures > 1:
            self._failures -= 1
        else:
            self.wrong_step, self._failures = None, 0


class ArrivalCadence:
    """Finds the interval at which readings arrive, where it is not tau0.

    Two spans in a row must disagree with tau0, so that a backlog raises no warning.
    """

    def __init__(self, tau0: float, stale_after: float) -> None:
        self._tau0, self._stale_after = tau0, stale_after
        self._start = self._last = -np.inf
        self._count = self._strikes = 0
        self._longest_wait = 0.0
        self.wrong_step: float | None = None

    def interrupted(self) -> None:
        """Readings have been lost, so the span in hand says nothing."""
        self._last = -np.inf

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
