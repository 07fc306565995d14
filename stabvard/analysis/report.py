"""The finished, immutable result for one window or one file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from stabvard.stats.estimators.spectral import Spectrum

POINT_COLUMNS = (
    *("estimator", "tau", "value", "raw", "lower", "upper"),
    *("edf", "alpha", "terms", "bias_ratio", "reliable", "edf_source"),
    "compensated",
)
Outcome = Literal["pass", "fail", "incomplete"]


@dataclass(frozen=True, slots=True)
class Point:
    """One estimator at one tau. What does not apply, or is not known, is None."""

    estimator: str
    tau: float
    value: float | None
    """`raw` corrected for known bias. None only where a hat or a group cannot resolve it."""
    raw: float | None
    terms: int
    lower: float | None = None
    upper: float | None = None
    edf: float | None = None
    alpha: int | None = None
    bias_ratio: float | None = None
    reliable: bool = True
    edf_source: Literal["model", "scatter"] | None = None
    """`scatter` where the record scatters more than its noise model allows."""
    compensated: float | None = None
    """`value` with the effect of the channel's sensors taken out."""

    def to_dict(self) -> dict[str, Any]:
        return {column: getattr(self, column) for column in POINT_COLUMNS}


@dataclass(frozen=True, slots=True)
class Line:
    """A periodic disturbance: its period in seconds, and its peak fractional frequency."""

    period: float
    amplitude: float
    amplitude_uncertainty: float


@dataclass(frozen=True, slots=True)
class Forecast:
    """The phase so many seconds after the last sample, with its standard uncertainty."""

    after: float
    phase: float
    uncertainty: float
    backtests: int = 0
    """How many such forecasts were tried on the clock's own past."""
    held: float | None = None
    """The share of those that were within two uncertainties."""


@dataclass(frozen=True, slots=True)
class HoldoverLimit:
    """For how many seconds the phase stays within `error` of its forecast, at two uncertainties."""

    error: float
    after: float
    is_at_least: bool = False
    """Whether the record is too short to tell how much longer."""


@dataclass(frozen=True, slots=True)
class Ageing:
    """The drift at the last sample, without a warm-up, steps and the sensors' effect."""

    model: Literal["linear", "logarithmic"] = "linear"
    drift_per_day: float | None = None
    drift_per_day_uncertainty: float | None = None
    warm_up: float = 0.0
    """The seconds at the start that were left out, up to the end of the last warm-up."""
    fitted_over: float = 0.0
    """The newest seconds, on which the fit rests."""


@dataclass(frozen=True, slots=True)
class Projection:
    """By how much the fractional frequency will have changed, so many seconds after the end."""

    after: float
    frequency_change: float
    uncertainty: float


@dataclass(frozen=True, slots=True)
class Sensitivity:
    """Fractional frequency for each unit of a sensor, so many seconds later."""

    name: str
    coefficient: float
    uncertainty: float
    lag: float
    explained: float
    """The share of the frequency's variance, less its drift."""
    significant: bool


@dataclass(frozen=True, slots=True)
class TimeError:
    """The phase less the delay, in seconds. Unlocked readings and outliers count."""

    last: float
    mean: float
    min: float
    max: float
    rms: float
    """About zero, and not about the mean."""


@dataclass(frozen=True)
class Check:
    """One of a standard's limits, where it is closest to failing. The numbers are in seconds."""

    name: str
    verdict: Outcome
    value: float | None = None
    limit: float | None = None
    margin: float | None = None
    """The limit less the value, which is negative for a fail."""
    tau: float | None = None
    taus: tuple[float, float] | None = None
    """The first and the last tau that the record allowed."""
    why: str | None = None
    """Why it is incomplete."""


@dataclass(frozen=True)
class Compliance:
    """A record against all the limits of a standard."""

    standard: str
    interface: str
    checks: tuple[Check, ...]

    @property
    def verdict(self) -> Outcome:
        verdicts = {check.verdict for check in self.checks}
        return "fail" if "fail" in verdicts else "pass" if verdicts == {"pass"} else "incomplete"

    def without_a_pass(self, why: str) -> "Compliance":
        """The result for readings that cannot be trusted, in which only a fail stands."""
        checks = (
            replace(check, verdict="incomplete", why=why) if check.verdict == "pass" else check
            for check in self.checks
        )
        return replace(self, checks=tuple(checks))

    def to_dict(self) -> dict[str, Any]:
        return {
            "standard": self.standard,
            "interface": self.interface,
            "verdict": self.verdict,
            "checks": [
                asdict(check) | {"taus": check.taus and list(check.taus)} for check in self.checks
            ],
        }


@dataclass(frozen=True)
class Report:
    """All that is known of one window: its points, its trend and its noise."""

    tau0: float
    samples: int
    missing: int
    points: tuple[Point, ...] = ()
    rejected: int = 0
    fill_ratio: float = 0.0
    confidence: float | None = None
    frequency_offset: float | None = None
    frequency_offset_uncertainty: float | None = None
    """One standard deviation under the fitted noise, as is the drift's."""
    drift_per_day: float | None = None
    drift_per_day_uncertainty: float | None = None
    drift_per_day_by_walk: float | None = None
    """The scatter of the drift under the strongest random-walk FM that the data allow."""
    noise_model: Mapping[int, float] = field(default_factory=dict)
    """h_alpha by alpha."""
    spectrum: Spectrum | None = None
    lines: tuple[Line, ...] = ()
    """The periodic disturbances, strongest first."""
    noise_model_taus: tuple[float, float] | None = None
    """The first and last tau that the noise model describes, if it does not describe all."""
    holdover: tuple[Forecast, ...] = ()
    holdover_limits: tuple[HoldoverLimit, ...] = ()
    sensitivities: tuple[Sensitivity, ...] = ()
    warnings: Mapping[str, str] = field(default_factory=dict)
    """By topic, why the numbers of this window may not be what they seem."""
    phase: TimeError | None = None
    compliance: Compliance | None = None
    ageing: Ageing = Ageing()
    projections: tuple[Projection, ...] = ()

    def of_stuck_readings(self, warning: str) -> "Report":
        """The report with this warning, and with no forecast and no pass of a standard."""
        return replace(
            self,
            holdover=(),
            holdover_limits=(),
            projections=(),
            compliance=self.compliance and self.compliance.without_a_pass("a reading is stuck"),
            warnings={"stuck": warning, **self.warnings},
        )

    def curve(self, estimator: str) -> list[Point]:
        """One estimator's points, by rising tau."""
        return [point for point in self.points if point.estimator == estimator]

    def to_dict(self) -> dict[str, Any]:
        spectrum = self.spectrum and {
            "frequency": self.spectrum.frequency.tolist(),
            "s_y": self.spectrum.s_y.tolist(),
            "s_x": self.spectrum.s_x.tolist(),
            "l_dbc": None if self.spectrum.l_dbc is None else self.spectrum.l_dbc.tolist(),
        }
        return {
            "tau0": self.tau0,
            "samples": self.samples,
            "missing": self.missing,
            "rejected": self.rejected,
            "fill_ratio": self.fill_ratio,
            "confidence": self.confidence,
            "phase": self.phase and asdict(self.phase),
            "frequency_offset": self.frequency_offset,
            "frequency_offset_uncertainty": self.frequency_offset_uncertainty,
            "drift_per_day": self.drift_per_day,
            "drift_per_day_uncertainty": self.drift_per_day_uncertainty,
            "ageing": asdict(self.ageing),
            "projections": [asdict(projection) for projection in self.projections],
            "noise_model": [{"alpha": alpha, "h": h} for alpha, h in self.noise_model.items()],
            "noise_model_taus": self.noise_model_taus and list(self.noise_model_taus),
            "lines": [asdict(line) for line in self.lines],
            "holdover": [asdict(forecast) for forecast in self.holdover],
            "holdover_limits": [asdict(limit) for limit in self.holdover_limits],
            "sensitivities": [asdict(sensor) for sensor in self.sensitivities],
            "compliance": self.compliance and self.compliance.to_dict(),
            "warnings": list(self.warnings.values()),
            "points": [point.to_dict() for point in self.points],
            "spectrum": spectrum,
        }
