"""Fires when the frequency offset or its drift is surely beyond a limit."""

from dataclasses import dataclass, replace
from math import sqrt

from scipy.special import ndtri

from stabvard.alerts.rule import NoMemory, Subject, Verdict, WantedPass, WindowRule, too_few
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Report

DEFAULT_TREND_CONFIDENCE = 0.999
_FEWEST_SAMPLES = 100  # with fewer, the noise that sets the uncertainty is a guess. A round number
# While the uncertainty dwarfs the limit, each look at a perfect clock is a new chance to be wrong.
# So a value must also be this many uncertainties from zero. The `starts` study counts false alerts.
_SURELY_NOT_ZERO = 6.0
_DRIFT_LOOKS = 32  # in a window. Each is a fit, and a change takes a twentieth of it to show


@dataclass(frozen=True, kw_only=True)
class OffsetRule(WindowRule):
    kind = "offset"
    limit: float
    confidence: float = DEFAULT_TREND_CONFIDENCE

    def measured(self, report: Report) -> tuple[str, float | None, float | None]:
        """The name of the quantity that is judged, its value and its standard uncertainty."""
        return "frequency offset", report.frequency_offset, report.frequency_offset_uncertainty

    def look(self, subject: Subject, memory: NoMemory, *, firing: bool) -> tuple[Verdict, NoMemory]:
        return self._verdict(subject.report(self.window)), memory

    def _verdict(self, report: Report) -> Verdict:
        name, value, uncertainty = self.measured(report)
        if unsure := too_few(report, _FEWEST_SAMPLES):
            return unsure
        if value is None:
            return Verdict(f"the {name} cannot be fitted yet")
        margin = (uncertainty or 0.0) * float(ndtri((1 + self.confidence) / 2))
        bad = abs(value) > max(self.limit + margin, _SURELY_NOT_ZERO * (uncertainty or 0.0))
        is_informed = bad or (uncertainty or 0.0) < self.limit
        relation = (
            "beyond" if bad else "against" if is_informed else "too uncertain to hold against"
        )
        return Verdict(
            f"the {name} is {value:+.3g} \N{PLUS-MINUS SIGN} {margin:.2g}, "
            f"{relation} the limit of {self.limit:.3g}",
            bad=bad,
            clear=is_informed and abs(value) <= self.limit * (1 - self.hysteresis),
            informed=is_informed,
            details={"value": value, "uncertainty": uncertainty, "limit": self.limit},
        )


@dataclass(frozen=True, kw_only=True)
class DriftRule(OffsetRule):
    kind = "drift"

    @property
    def wanted_pass(self) -> WantedPass:
        return WantedPass(self.window, ageing=True)

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        return max(super().look_interval(options, slots), min(self.window, slots) // _DRIFT_LOOKS)

    def look(self, subject: Subject, memory: NoMemory, *, firing: bool) -> tuple[Verdict, NoMemory]:
        report = subject.report(self.window)
        report = replace(report, ageing=subject.ageing(self.window) or report.ageing)
        return self._verdict(report), memory

    def measured(self, report: Report) -> tuple[str, float | None, float | None]:
        """The present drift's name, value and uncertainty, which is widened while the window fills.

        Until then, noise not yet seen can pass for a large drift. So allow for flicker FM that
        would just meet the limit over the whole window, as far as the data leave room for it. The
        drift that it shows falls as 1/time, a random walk's slower.
        """
        uncertainty, fill = report.ageing.drift_per_day_uncertainty, report.fill_ratio
        is_linear = report.ageing.model == "linear"  # noise hardly ever passes for a bent curve
        if uncertainty and is_linear and report.drift_per_day_by_walk is not None:
            tolerated = self.limit * sqrt(1 / fill**2 - 1)
            uncertainty = max(uncertainty, min(tolerated, report.drift_per_day_by_walk))
        return "drift per day", report.ageing.drift_per_day, uncertainty
