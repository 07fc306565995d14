"""Where a clock's phase will be if it is left alone, and how long it will keep within an error."""

from math import exp, hypot, log, sqrt

import numpy as np

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Forecast, HoldoverLimit
from stabvard.diagnostics.holdover.kriging import Predictor, predictor
from stabvard.diagnostics.holdover.past import Past, past_of
from stabvard.diagnostics.holdover.plain import plain_forecasts
from stabvard.diagnostics.holdover.retunings import mended, without_wild_readings
from stabvard.diagnostics.holdover.track_record import Choice, Conduct, chosen
from stabvard.diagnostics.holdover.trials import BackTest
from stabvard.series.strip import Strip
from stabvard.stats.ageing.bins import without_gaps_at_the_ends
from stabvard.stats.ageing.fit import frequency_of
from stabvard.stats.ageing.new_drift import new_drift

_SIGMAS = 2  # of the forecast's error, which a limit must hold
_FURTHEST = 8  # times the record; nothing is known of the noise so far beyond it
_KRIGED_SAMPLES = 160  # more would gain under a per cent
_LONG_HORIZONS = 32  # fewer in the record, and the noise is that of its longest taus
_MANY_CHANGES = (
    3  # steps in a record, from which the next one must be reckoned with. A round number
)


def _noise_model_of(strip: Strip, options: AnalysisOptions) -> NoiseModel | None:
    length = max(options.intervals_in(len(strip.values)), 1)
    analysis = Analysis(options, length)
    analysis.add(strip._replace(values=strip.values / options.scale))
    return analysis.summary(length).model


class Holdover:
    """Forecasts from one record. The phase of frequency samples counts from the last of them."""

    def __init__(
        self,
        strip: Strip,
        options: AnalysisOptions,
        model: NoiseModel,
        conduct: Conduct,
        *,
        is_cut: bool,
    ) -> None:
        """`model` is the window's. `is_cut` says that the strip lacks a warm-up or a freeze."""
        strip, kind = without_gaps_at_the_ends(strip), options.kind
        self._tau0, last = float(options.tau0), float(strip.values[-1])
        self.last = last - options.delay if kind == "phase" else 0.0
        """The time error at the last sample."""
        self._offset = 0.0 if kind == "phase" else last
        strip = strip.moved(-strip.first)._replace(values=(strip.values - last) * options.scale)
        screened = without_wild_readings(strip, kind)
        self._new_drift = new_drift(frequency_of(strip, kind)) or 0.0
        self._mended = record = mended(screened, kind)
        self._unsettled_slots = strip.end - record.strip.end
        self._phase_at_the_mended_end = float(record.strip.values[-1]) if kind == "phase" else 0.0
        if is_cut or record.changes or screened is not strip:
            model = _noise_model_of(record.strip, options) or model
        self._model, self._past = model, past_of(record.strip, kind, model.power_laws)
        follows_its_model = model.power_laws.long_term is None and not model.excess
        is_untouched = record.changes < _MANY_CHANGES and not record.retunings
        is_changing = conduct == "steady" and not (is_untouched and follows_its_model)
        self._conduct: Conduct = "changing" if is_changing else conduct
        self._back_test = BackTest(self._past, self._past, (), self._predictor)
        if record.changes >= _MANY_CHANGES:
            truth = past_of(screened.part(0, record.strip.end), kind, model.power_laws)
            self._back_test = BackTest(self._past, truth, record.retunings, self._predictor)

    def _predictor(self, past: Past, horizon: float, samples: int) -> Predictor | None:
        power_laws = self._model.power_laws
        levels = power_laws.levels_at(max(round(horizon), 1))
        if power_laws.long_term is not None and _LONG_HORIZONS * horizon > len(self._past.phase):
            levels = power_laws.long_term
        return predictor(past, horizon, levels, self._model.lines, samples)

    def _uncertainty_of_the_retunings(self, kriging: Predictor) -> float:
        """The uncertainty that comes of not knowing the retunings' sizes exactly."""
        now, parts = len(self._past.phase) - 1, []
        for slot, _, uncertainty in self._mended.retunings:
            slots_before = np.maximum(kriging.ages - (now - slot), 0)
            parts.append(uncertainty * float(kriging.weights @ slots_before))
        return hypot(*parts)

    def after(self, seconds: float) -> Forecast | None:
        """The forecast for so long after the last sample; None if the samples are too few."""
        horizon, now = seconds / self._tau0 + self._unsettled_slots, len(self._past.phase) - 1
        if (kriging := self._predictor(self._past, horizon, _KRIGED_SAMPLES)) is None:
            return None
        changes = self._past.phase[now - kriging.ages] - self._past.phase[now]
        choice = Choice(float(kriging.weights @ changes), sqrt(kriging.variance))
        if trials := self._back_test.trials(whole := max(round(horizon), 1)):
            plain = plain_forecasts(self._past, np.array([now]), horizon, now)
            forecasts = np.append(choice.change, plain)
            choice = chosen(trials, now, whole, forecasts, choice.uncertainty, self._conduct)
        change = self._phase_at_the_mended_end + choice.change + self._offset * horizon
        unsettled = self._mended.unsettled * horizon + abs(self._new_drift) * horizon**2 / 2
        uncertainty = hypot(
            choice.uncertainty, self._uncertainty_of_the_retunings(kriging), unsettled
        )
        phase = self.last + change * self._tau0
        return Forecast(seconds, phase, uncertainty * self._tau0, choice.back_tests, choice.held)

    def within(self, error: float) -> HoldoverLimit | None:
        """How long the phase keeps within an error, by bisection; None if there is no forecast."""

        def is_exceeded(seconds: float) -> bool:
            found = self.after(seconds)
            return found is None or _SIGMAS * found.uncertainty > error

        if (first := self.after(self._tau0)) is None:
            return None
        if _SIGMAS * first.uncertainty > error:
            return None if self._mended.unsettled else HoldoverLimit(error, 0.0)
        low, high = log(self._tau0), log(_FURTHEST * len(self._past.phase) * self._tau0)
        if not is_exceeded(exp(high)):
            return HoldoverLimit(error, exp(high), is_at_least=True)
        while high - low > 0.01:
            middle = (low + high) / 2
            low, high = (low, middle) if is_exceeded(exp(middle)) else (middle, high)
        return HoldoverLimit(error, exp(low))
