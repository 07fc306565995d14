"""Plain forecasts of a phase's change, from shorter and longer parts of its past. Units are slots.

They suppose nothing of the noise, and so may do better than kriging on a clock that changes.
"""

import numpy as np

from stabvard.diagnostics.holdover.past import Past
from stabvard.series.arrays import Floats, Ints

# In horizons: the pasts that give the frequency, those that give the drift, and those of the
# forecasts that average the phase too. Neighbours are close enough to be mixed.
_FREQUENCY_PASTS = np.array([1 / 8, 1 / 3, 1, 3, 9])
_DRIFT_PASTS = np.array([1, 3, 9, 27])
_AVERAGED_PASTS = np.array([1, 4, 16])
_STEEPNESS = 1.5  # of that fall, as in the tail of a warm-up; a mixture gives any gentler one
_PARTS = 9  # of a past, whose median frequency is not moved by a glitch


def plain_forecasts(past: Past, origins: Ints, horizon: float, reach: int) -> Floats:
    """A row of forecasts for each origin, none of which looks back further than `reach`."""
    phase, sums = past.joined, past.sums
    ends, now = origins[:, None], phase[origins, None]

    def lags(pasts: Floats, parts: int = 1) -> Ints:
        """Each of so many equal parts of these pasts, as far as the record goes back."""
        wanted = np.maximum(np.round(pasts * horizon / parts), 1).astype(np.int64)
        return np.asarray(np.maximum(np.minimum(wanted, np.minimum(ends, reach) // parts), 1))

    near, half = lags(_FREQUENCY_PASTS), lags(_DRIFT_PASTS, 2)
    lines = (now - phase[ends - near]) / near * horizon
    drifts = (now - 2 * phase[ends - half] + phase[ends - 2 * half]) / half**2
    # Since power-on, an ageing rate has fallen about as 1/t.
    falling = drifts * ((ends - half) / (ends + horizon / 3)) ** _STEEPNESS
    of_a_unit_drift = horizon * (horizon + near) / 2
    is_sensible = np.less_equal(_FREQUENCY_PASTS, _DRIFT_PASTS[:, None] / 2)
    parabolas = [
        (lines[:, None] + each[:, :, None] * of_a_unit_drift[:, None])[:, is_sensible]
        for each in (drifts, falling)
    ]

    half = lags(_AVERAGED_PASTS, 2)
    newer = (sums[ends + 1] - sums[ends + 1 - half]) / half
    older = (sums[ends + 1 - half] - sums[ends + 1 - 2 * half]) / half
    averaged = newer + (newer - older) / half * (horizon + (half - 1) / 2) - now

    part = lags(_AVERAGED_PASTS, _PARTS)
    edges = np.maximum(ends[:, :, None] - part[:, :, None] * np.arange(_PARTS + 1), 0)
    medians = np.median(-np.diff(phase[edges]), axis=2) / part * horizon
    return np.hstack((lines, *parabolas, averaged, medians))
