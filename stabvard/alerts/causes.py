"""Whether a sensor explains what made an alert fire."""

from collections.abc import Callable

import numpy as np

from stabvard.alerts.alert import Change
from stabvard.diagnostics.sensors.environment import Environment
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.lossy_frequency import filled
from stabvard.stats.estimators.time_domain import variance

_LEAST_SHARE = 0.5
_BESIDE_A_STEP = 30  # slots


def _measure(change: Change, window: int, tau0: float) -> Callable[[Floats], float] | None:
    """What the alert found too large, as a function of the frequency up to its look."""
    details = change.details
    if "tau" in details:
        factor = min(round(details["tau"] / tau0), window // 2)
        return lambda y: variance(np.append(0, (y[-window:] - y[-1]).cumsum()), factor)
    if change.kind == "drift":
        return lambda y: float(np.polyfit(np.arange(window), y[-window:], 1)[0])
    if change.kind == "offset":
        return lambda y: float(y[-window:].mean())
    if details.get("event") == "frequency_step":
        ago = max(change.slot - details["slot"], 1)
        return lambda y: float(y[-ago:][:_BESIDE_A_STEP].mean() - y[:-ago][-_BESIDE_A_STEP:].mean())
    return None


def explanation(change: Change, window: int, environment: Environment, tau0: float) -> str:
    """To follow the alert's message; empty if no sensor explains most of it."""
    frequency = filled(environment.frequency, np.isnan(environment.frequency))
    measure = _measure(change, min(window, len(frequency)), tau0)
    if measure is None or not environment.effects or not (whole := measure(frequency)):
        return ""
    usual = (change.details.get("baseline", 0) / (change.details.get("value") or 1)) ** 2
    texts = []
    for own in (own for own in environment.sensitivities() if own.significant):
        left = abs(measure(frequency - environment.effects[own.name]) / whole)
        if (share := min((1 - left) / max(1 - usual, 1e-9), 1)) >= _LEAST_SHARE:
            texts.append(
                f"; sensor {own.name} explains {100 * share:.0f} % of it "
                f"({own.coefficient:+.2g} for each unit, {own.lag:.0f} s later)"
            )
    return "".join(texts)
