"""Where a clock's phase will be if it is left alone, and how long it will keep within an error."""

from math import exp, log, sqrt

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Forecast, HoldoverLimit
from stabvard.diagnostics.holdover.kriging import Past, forecast
from stabvard.series.arrays import Floats, true_runs
from stabvard.series.filling import filled
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.noise.power_law import true_variance

_SIGMAS = 2  # of the forecast's error, which a limit must hold
_FURTHEST = 8  # times the record; nothing is known of the noise so far beyond it


_LONGEST_FILLED = 10  # slots; after a longer hole in a frequency, the phase has a new origin


class Holdover:
    """Forecasts from one record. The phase of frequency samples counts from the last of them."""

    def __init__(self, record: PhaseRecord, options: AnalysisOptions, model: NoiseModel) -> None:
        self._model, self._tau0 = model, float(options.tau0)
        self._last, self._offset, self._delay = 0.0, 0.0, options.delay
        if options.kind == "phase":
            self._past = self._of_phase(record)
        else:
            self._past = self._of_frequency(record.steps())

    def _of_phase(self, record: PhaseRecord) -> Past:
        phase = record.phase()
        if len(known := phase[~np.isnan(phase)]):
            self._last = float(known[-1])
        origins = np.zeros(len(phase)) if record.origins is None else record.origins
        return Past(
            (phase - self._last) / self._tau0, origins.astype(np.int64), np.zeros(len(phase))
        )

    def _of_frequency(self, frequency: Floats) -> Past:
        """Short holes are filled, and the forecast is told how unsure the phase is across each."""
        if len(known := np.flatnonzero(~np.isnan(frequency))):
            frequency = frequency[known[0] : known[-1] + 1]
            self._offset = float(frequency[-1])
        frequency, invented = filled(frequency - self._offset, "mean", longest=_LONGEST_FILLED)
        unknown, step_variances = np.isnan(frequency), np.zeros(len(frequency) + 1)
        starts, stops = true_runs(invented)
        for length in np.unique(stops - starts).tolist():
            allan = true_variance(self._model.power_laws.levels_at(length), ALLAN, length)
            step_variances[stops[stops - starts == length]] = 2 * allan * length**2
        phase = np.append(0, np.nancumsum(frequency))
        is_measured = ~(unknown | invented)
        phase[1:-1][~(is_measured[1:] | is_measured[:-1])] = np.nan
        origins = np.append(0, np.cumsum(unknown & ~np.append(unknown[1:], False)))
        return Past(phase, origins, step_variances.cumsum())

    def after(self, seconds: float) -> Forecast | None:
        horizon, power_laws = seconds / self._tau0, self._model.power_laws
        levels = power_laws.levels_at(max(round(horizon), 1))
        if power_laws.long_term is not None and 32 * horizon > len(self._past.phase):
            levels = power_laws.long_term
        if (found := forecast(self._past, horizon, levels, self._model.lines)) is None:
            return None
        phase = self._last - self._delay + (found[0] + self._offset * horizon) * self._tau0
        return Forecast(seconds, phase, sqrt(found[1]) * self._tau0)

    def within(self, error: float) -> HoldoverLimit:
        """How long the phase keeps within an error: by bisection, as the uncertainty only grows."""

        def passes(seconds: float) -> bool:
            found = self.after(seconds)
            return found is None or _SIGMAS * found.uncertainty > error

        low, high = log(self._tau0), log(_FURTHEST * len(self._past.phase) * self._tau0)
        if not passes(exp(high)):
            return HoldoverLimit(error, exp(high), is_at_least=True)
        if passes(self._tau0):
            return HoldoverLimit(error, 0.0)
        while high - low > 0.005:
            middle = (low + high) / 2
            low, high = (low, middle) if passes(exp(middle)) else (middle, high)
        return HoldoverLimit(error, exp(low))
