"""Tries each way to forecast from earlier origins in a clock's past. Units are slots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stabvard.diagnostics.holdover.kriging import Predictor
from stabvard.diagnostics.holdover.past import Past
from stabvard.diagnostics.holdover.plain import plain_forecasts
from stabvard.diagnostics.holdover.retunings import Retuning
from stabvard.series.arrays import Floats, Ints

# Round numbers, which trade the record's length against the work.
ORIGINS_IN_A_HORIZON = 4
_MOST_ORIGINS, _ENOUGH = 64, 40
_SHORTEST_PAST = 16  # slots
_LONGEST_PAST = 64  # horizons that kriging is tried on
_KRIGED_SAMPLES = 40  # in those


class Trials(NamedTuple):
    """Earlier forecasts, a row for each."""

    origins: Ints
    horizons: Ints
    errors: Floats
    """Of each way to forecast, kriging first, over the uncertainty that the noise model gave."""


@dataclass(frozen=True)
class BackTest:
    """Forecasts from `past`, which has no steps, and holds them against `truth`, which may."""

    past: Past
    truth: Past
    retunings: Sequence[Retuning]
    """Those that `truth` has."""
    predictor: Callable[[Past, float, int], Predictor | None]
    """Kriging's, for a past, a horizon and a number of samples."""

    def trials(self, horizon: int) -> Trials | None:
        """The trials at a horizon, and at half of it and so on while they are too few."""
        parts, horizons_in_the_past = list[Trials](), len(self.past.phase) / horizon
        while horizon and sum(len(part.origins) for part in parts) < _ENOUGH:
            # A shorter trial must not see more of the past, for its length, than the forecast does.
            reach = max(round(horizons_in_the_past * horizon), _SHORTEST_PAST)
            if len(origins := self._origins(horizon)):
                errors = self._errors(origins, horizon, reach)
                is_usable = np.isfinite(errors[:, 0])
                origins, errors = origins[is_usable], errors[is_usable]
                parts.append(Trials(origins, np.full(len(origins), horizon), errors))
            horizon //= 2
        if not any(len(part.origins) for part in parts):
            return None
        return Trials(*map(np.concatenate, zip(*parts, strict=True)))

    def _origins(self, horizon: int) -> Ints:
        """The newest origins from which the phase's true change over the horizon is known."""
        truth, spacing = self.truth, max(horizon / ORIGINS_IN_A_HORIZON, 1)
        wanted = len(truth.phase) - 1 - horizon - np.round(spacing * np.arange(_MOST_ORIGINS))
        places = np.searchsorted(truth.known, wanted[wanted >= truth.known[0]], "right") - 1
        origins = np.unique(truth.known[places])
        origins = origins[origins >= max(_SHORTEST_PAST, horizon)]
        ends = origins + horizon
        is_known = truth.is_known[ends] & (truth.segments[ends] == truth.segments[origins])
        return np.asarray(origins[is_known & self.past.is_known[origins]])

    def _errors(self, origins: Ints, horizon: int, reach: int) -> Floats:
        changes = self.truth.phase[origins + horizon] - self.truth.phase[origins]
        for retuning in self.retunings:  # `past` has the later tuning from its start
            changes += retuning.size * horizon * (origins < retuning.slot)
        kriged, uncertainties = self._kriged(origins, horizon, reach)
        forecasts = np.column_stack((kriged, plain_forecasts(self.past, origins, horizon, reach)))
        return np.asarray((changes[:, None] - forecasts) / uncertainties[:, None])

    def _kriged(self, origins: Ints, horizon: int, reach: int) -> tuple[Floats, Floats]:
        """Kriging's forecasts and uncertainties.

        Origins with about as long a past share weights.
        """
        phase, filling_variance = self.past.joined, self.past.filling_variance
        changes, uncertainties = np.full((2, len(origins)), np.nan)
        pasts = np.minimum(origins + 1, min(_LONGEST_PAST * horizon, reach))
        lengths = 1 << np.log2(pasts).astype(int)
        for length in np.unique(lengths).tolist():
            found = self.predictor(Past.unbroken(length), horizon, _KRIGED_SAMPLES)
            if found and found.variance:
                rows = lengths == length
                used = origins[rows, None] - found.ages
                changes[rows] = (phase[used] - phase[used[:, -1:]]) @ found.weights
                # Filled readings have added errors, to the samples that are used and to the truth.
                added = np.diff(filling_variance[used]) @ found.weights.cumsum()[:-1] ** 2
                added += filling_variance[origins[rows] + horizon] - filling_variance[origins[rows]]
                uncertainties[rows] = np.sqrt(found.variance + added)
        return changes, uncertainties
