"""Where a clock's phase will be if it is left alone, and how long it will keep within an error."""

from math import exp, log, sqrt

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Forecast, HoldoverLimit
from stabvard.diagnostics.holdover.kriging import forecast
from stabvard.running.ring import Record
from stabvard.stats.estimators.lossy_frequency import filled

_SIGMAS = 2  # of the forecast's error, which a limit must hold
_FURTHEST = 8  # times the record; nothing is known of the noise so far beyond it


class Holdover:
    def __init__(self, record: Record, options: AnalysisOptions, character: NoiseModel) -> None:
        self._options, self._character, self._tau0 = options, character, float(options.tau0)
        self._last, self._offset = 0.0, 0.0
        if options.kind == "phase":
            phase = record.phase()
            self._last = float(phase[~np.isnan(phase)][-1])
            self._phase = (phase - self._last) / self._tau0
        else:
            steps = record.steps()
            steps = steps[: np.flatnonzero(~np.isnan(steps))[-1] + 1]
            steps = steps[int(np.isnan(steps).argmin()) :]
            self._offset = float(steps[-1])
            self._phase = np.append(0, filled(steps - self._offset, np.isnan(steps)).cumsum())
        self._origins = np.zeros(len(self._phase), dtype=np.int64)
        if options.kind == "phase" and record.segments is not None:
            self._origins = record.segments.astype(np.int64)

    def after(self, seconds: float) -> Forecast | None:
        horizon, noise = seconds / self._tau0, self._character.noise
        levels = noise.levels_at(max(round(horizon), 1))
        if noise.long_term is not None and 32 * horizon > len(self._phase):
            levels = noise.long_term
        if (
            found := forecast(self._phase, self._origins, horizon, levels, self._character.lines)
        ) is None:
            return None
        phase = self._last + (found[0] + self._offset * horizon) * self._tau0
        return Forecast(seconds, phase, sqrt(found[1]) * self._tau0)

    def within(self, error: float) -> HoldoverLimit:
        """By bisection, since the uncertainty only grows."""

        def passes(seconds: float) -> bool:
            found = self.after(seconds)
            return found is None or _SIGMAS * found.uncertainty > error

        low, high = log(self._tau0), log(_FURTHEST * len(self._phase) * self._tau0)
        if not passes(exp(high)):
            return HoldoverLimit(error, exp(high), is_at_least=True)
        if passes(self._tau0):
            return HoldoverLimit(error, 0.0)
        while high - low > 0.005:
            middle = (low + high) / 2
            low, high = (low, middle) if passes(exp(middle)) else (middle, high)
        return HoldoverLimit(error, exp(low))
