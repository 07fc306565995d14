"""Lets a clock's own past choose its forecast, and say how far to trust it. Units are slots.

The ways to forecast are mixed by how well they did in the trials. The mixture is tried there too,
knowing only the trials that had ended (but for the first few). Its errors are the track record.

The `holdover` study checks the numbers here, on seeds and recordings that did not set them.
"""

from math import sqrt
from typing import Literal, NamedTuple

import numpy as np

from stabvard.diagnostics.holdover.trials import ORIGINS_IN_A_HORIZON, Trials
from stabvard.series.arrays import Floats, Ints

Conduct = Literal["steady", "changing", "kinked"]
"""A steady clock follows its noise model. A changing one does not: it ages on a curve, is steered
or has been retuned. A kinked one's drift has changed suddenly, and may do so again."""

_MEMORY, _MEMORY_SHARE = 14, 0.1  # horizons, and at most this share of the clock's past
_SHARPNESS = 6.0  # a way's share goes as the inverse of its geometric mean error, to this power
_HALF_CONVINCED = 2.0  # independent trials, with which that power is half as large
_LUCKY = 0.2  # of a trial's median error, below which a smaller one is only luck
_PRIOR_OF_KRIGING = {"steady": 40.0, "changing": 4.0, "kinked": 4.0}
"""Kriging's share, against one for each plain forecast, while they all do as well."""
_QUANTILE, _SIGMAS_OF_THE_QUANTILE = 0.85, 1.44  # of the errors' sizes, and of a normal one's
_CHANCE = 2.0  # over the root of the independent trials: how far chance may move a record


class Choice(NamedTuple):
    """The forecast that the trials call for."""

    change: float
    uncertainty: float
    back_tests: int = 0
    held: float | None = None


def _weights(trials: Trials, origins: Ints, memory: Floats) -> Floats:
    """For a forecast from each origin, how much each trial counts. Later ones do not."""
    ages = origins[:, None] - (trials.origins + trials.horizons)
    return np.asarray(np.where(ages >= 0, np.exp(-np.abs(ages) / memory), 0))


def _independent(trials: Trials, weights: Floats) -> Floats:
    """How many trials each row of weights is worth, given that they overlap (Kish, 1965)."""
    overlaps = np.minimum(trials.horizons, ORIGINS_IN_A_HORIZON)
    return np.asarray(weights.sum(axis=1) ** 2 / np.maximum(weights**2 @ overlaps, 1e-300))


def _shares(trials: Trials, weights: Floats, conduct: Conduct) -> Floats:
    """For each row of weights, the share of each way to forecast."""
    sizes, independent = np.abs(trials.errors), _independent(trials, weights)
    logarithms = np.log(sizes + _LUCKY * np.median(sizes, axis=1, keepdims=True) + 1e-300)
    scores = weights @ logarithms / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    powers = _SHARPNESS * independent / (independent + _HALF_CONVINCED)
    shares = np.exp(-powers[:, None] * (scores - scores.min(axis=1, keepdims=True)))
    shares[:, 0] *= _PRIOR_OF_KRIGING[conduct]
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _widenings(
    trials: Trials, weights: Floats, misses: Floats, horizon: int, conduct: Conduct
) -> Floats:
    """For each row of weights, what the noise model's uncertainty is to be multiplied by.

    That is 1, unless the misses are surely smaller than it says, or larger. A steady clock's must
    be surely larger.
    """
    order = np.argsort(misses)
    running = weights[:, order].cumsum(axis=1)
    seen = misses[order][(running >= _QUANTILE * running[:, -1:]).argmax(axis=1)]
    seen /= _SIGMAS_OF_THE_QUANTILE
    independent = _independent(trials, weights)
    chance = 1 + _CHANCE / np.sqrt(np.maximum(independent, 1e-6))
    if conduct == "steady":
        least = np.where(seen > chance, seen, 0)
    else:  # a few trials have not shown all that such a clock does
        at_the_horizon = weights @ (trials.horizons == horizon) / min(horizon, ORIGINS_IN_A_HORIZON)
        least = seen = seen * (1 + 1 / np.sqrt(1 + at_the_horizon))
    return np.asarray(np.where(independent > 0, np.minimum(np.maximum(least, 1), seen * chance), 1))


def chosen(
    trials: Trials, now: int, horizon: int, forecasts: Floats, uncertainty: float, conduct: Conduct
) -> Choice:
    """The mixture of these forecasts from now. The first is kriging's, with its `uncertainty`."""
    origins = np.append(trials.origins, now)
    memory = np.minimum(_MEMORY * trials.horizons, _MEMORY_SHARE * origins[:, None])
    whole_past = _weights(trials, origins, np.full(1, now))
    weights = whole_past if conduct == "steady" else _weights(trials, origins, memory)
    shares = _shares(trials, weights, conduct)
    # The first trials had nothing to choose by, which the forecast from now has.
    shares[_independent(trials, weights) < _HALF_CONVINCED] = shares[-1]
    misses = np.abs((shares[:-1] * trials.errors).sum(axis=1))
    widenings = _widenings(trials, weights, misses, horizon, conduct)
    if conduct == "kinked":
        widenings = np.maximum(widenings, _widenings(trials, whole_past, misses, horizon, conduct))
    change = float(shares[-1] @ forecasts)
    # The ways disagree just after a change that no trial has met yet.
    disagreement = sqrt(shares[-1] @ (forecasts - change) ** 2)
    held = (misses <= 2 * widenings[:-1])[trials.horizons == horizon]
    uncertainty = max(float(widenings[-1]) * uncertainty, disagreement * (conduct != "steady"))
    return Choice(change, uncertainty, len(held), float(held.mean()) if len(held) else None)
