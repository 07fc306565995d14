"""Finds out whether a sensor explains the fault that made an alert fire."""

from collections.abc import Callable

import numpy as np

from stabvard.alerts.alert import Change
from stabvard.diagnostics.sensors.environment import Environment
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.estimators.lossy_frequency import LossyFrequency

_LEAST_SHARE = 0.5  # of the fault, from which a sensor is named. A round number
_BESIDE_A_STEP = 30  # slots averaged on each side of a frequency step. A round number


def _mean(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else 0.0


def _mean_square_of_terms(frequency: Floats, factor: int) -> float:
    return _mean(LossyFrequency(frequency - _mean(frequency)).terms(ALLAN, factor) ** 2)


def _measure(change: Change, window: int, tau0: float) -> Callable[[Floats], float] | None:
    """What the alert found too large, as a function of the frequency up to its look."""
    details = change.details
    if "tau" in details:
        factor = min(round(details["tau"] / tau0), window // 2)
        return lambda y: _mean_square_of_terms(y[-window:], factor)
    if change.kind == "offset":
        return lambda y: _mean(y[-window:])
    if details.get("event") == "frequency_step":
        ago = max(change.slot - details["slot"], 1)
        return lambda y: _mean(y[-ago:][:_BESIDE_A_STEP]) - _mean(y[:-ago][-_BESIDE_A_STEP:])
    return None


def explanation(change: Change, window: int, environment: Environment, tau0: float) -> str:
    """The text that names the sensors that explain most of an alert's fault; empty if none does."""
    frequency = environment.frequency
    measure = _measure(change, min(window, len(frequency)), tau0)
    if measure is None or not environment.effects or not (whole := measure(frequency)):
        return ""
    usual = (change.details.get("baseline", 0) / (change.details.get("value") or 1)) ** 2
    texts = []
    for sensor in environment.sensitivities():
        if not sensor.significant:
            continue
        left = abs(measure(frequency - environment.effects[sensor.name]) / whole)
        if (share := min((1 - left) / max(1 - usual, 1e-9), 1)) >= _LEAST_SHARE:
            texts.append(
                f"; sensor {sensor.name} explains {100 * share:.0f} % of it "
                f"({sensor.coefficient:+.2g} for each unit, {sensor.lag:.0f} s later)"
            )
    return "".join(texts)
