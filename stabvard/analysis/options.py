"""What to compute, checked once and then trusted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, cast, get_args

from stabvard.errors import OptionError
from stabvard.running.thinning.digest import DEFAULT_LIMITS, ThinningLimits
from stabvard.series.strip import Kind
from stabvard.stats.estimators.definitions import DEFAULT_ESTIMATORS, ESTIMATORS, Estimator
from stabvard.stats.estimators.spectral import DETRENDS, Detrend
from stabvard.stats.noise.power_law import alpha_of
from stabvard.stats.standards.limits import Standard, standard_named
from stabvard.units import Duration, hertz, seconds, signed_seconds, slots_in

Taus = str | Iterable[Duration]

Durations = Duration | Iterable[Duration] | None
Spacing = Literal["octave", "decade", "many", "all"]
DEFAULT_CONFIDENCE = 0.683
MAX_TAUS = 2000  # that are given as a list
MOST_OF_ALL_TAUS = 30_000  # for `taus: all`; each costs a pass over the record
_MANY_IN_A_DECADE = 20  # for `taus: many`
_MOST_FORECASTS = 32
MAX_WINDOW_SLOTS = 500_000_000
MAX_THINNED_SLOTS = 400_000_000_000  # ten years at 1 kHz


def octaves(longest: int) -> list[int]:
    return [1 << power for power in range(longest.bit_length())]


@dataclass(frozen=True)
class AnalysisOptions:
    """Which estimators are computed, at which taus, and how."""

    tau0: Fraction
    kind: Kind
    estimators: tuple[Estimator, ...]
    taus: Spacing | tuple[int, ...]
    fft_detrend: Detrend
    confidence: float | None
    noise: int | None
    remove_drift: bool
    nominal: float | None = None
    """The carrier's frequency in Hz, for its phase noise."""
    holdover: tuple[float, ...] = ()
    holdover_limits: tuple[float, ...] = ()
    """Time errors, for each of which the report says how long the clock keeps within it."""
    delay: float = 0.0
    """Seconds that are taken off the time error, such as a cable's."""
    standard: Standard | None = None
    limits: ThinningLimits = DEFAULT_LIMITS
    """The lengths from which a window is thinned."""
    projections: tuple[float, ...] = ()
    """The seconds after the last sample, to which the frequency is projected."""

    @property
    def scale(self) -> float:
        """What turns a sample's change in a slot into fractional frequency.

        It is not the configuration's `scale`, which the intake has applied already.
        """
        return 1 / float(self.tau0) if self.kind == "phase" else 1.0

    def samples_in(self, intervals: int) -> int:
        """A frequency sample is an interval itself. Phase takes one more sample than intervals."""
        return intervals + 1 if self.kind == "phase" else intervals

    def intervals_in(self, samples: int) -> int:
        return samples - self.samples_in(0)

    def factors(self, estimator: Estimator, intervals: int) -> list[int]:
        """The averaging factors at which `intervals` can give this estimator a term."""
        candidates: Sequence[int]
        if self.taus == "octave":
            candidates = octaves(intervals)
        elif self.taus == "decade":
            candidates = [s * 10**power for power in range(len(str(intervals))) for s in (1, 2, 4)]
        elif self.taus == "many":
            powers = range(_MANY_IN_A_DECADE * len(str(intervals)))
            candidates = sorted({round(10 ** (power / _MANY_IN_A_DECADE)) for power in powers})
        elif self.taus == "all":
            candidates = range(1, intervals // estimator.span(1) + 2)
            if len(candidates) > MOST_OF_ALL_TAUS:
                problem = f"all would be {len(candidates):,}, and the limit is {MOST_OF_ALL_TAUS:,}"
                raise OptionError("taus", f"{problem}; use many")
        else:
            candidates = self.taus
        return [factor for factor in candidates if estimator.span(factor) <= intervals]

    def tau(self, factor: int) -> float:
        return factor * self.tau0.numerator / self.tau0.denominator

    def window_length(self, window: Duration) -> int:
        """A window's length in whole intervals."""
        length = max(round(seconds(window, "windows") / self.tau0), 1)
        if length > MAX_THINNED_SLOTS:
            problem = f"{window} holds {length:,} samples and the limit is {MAX_THINNED_SLOTS:,}"
            raise OptionError("windows", f"{problem}; shorten it or raise tau0")
        return length

    def thins(self, length: int, allowed: bool) -> bool:
        """Whether a window of this length is thinned. MTIE and a standard need every sample.

        Raises an OptionError if it may not be, and is too long to hold whole.
        """
        has_a_tie = any(estimator.quantity == "time_error" for estimator in self.estimators)
        if allowed and not (has_a_tie or self.standard):
            return length > self.limits.most_exact
        if length > MAX_WINDOW_SLOTS:
            problem = (
                f"one holds {length:,} samples, and unthinned the limit is {MAX_WINDOW_SLOTS:,}"
            )
            raise OptionError("windows", f"{problem}; shorten it, or let it be thinned")
        return False

    def without_forecasts(self) -> "AnalysisOptions":
        return replace(self, holdover=(), holdover_limits=(), projections=())


def _estimators(names: str | Iterable[str]) -> tuple[Estimator, ...]:
    listed = [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names)
    unknown = [name for name in listed if name not in ESTIMATORS]
    if unknown or not listed:
        problem = f"{unknown[0]!r} is unknown" if unknown else "none is given"
        raise OptionError("estimators", f"{problem}; choose from {', '.join(ESTIMATORS)}")
    return tuple(ESTIMATORS[name] for name in dict.fromkeys(listed))


def _taus(taus: Taus, tau0: Fraction) -> Spacing | tuple[int, ...]:
    if isinstance(taus, str):
        if taus in get_args(Spacing):
            return cast(Spacing, taus)
        if not any(character.isdigit() for character in taus):
            raise OptionError(
                "taus", f"{taus!r} is not octave, decade, many, all or a list of durations"
            )
        taus = taus.split(",")
    listed = taus if isinstance(taus, Iterable) else [taus]
    factors = sorted({slots_in(tau, tau0, "taus") for tau in listed})
    if not 1 <= len(factors) <= MAX_TAUS:
        raise OptionError("taus", f"list from 1 to {MAX_TAUS} durations, or use octave or decade")
    return tuple(factors)


def _durations(given: Durations, key: str, confidence: float | None) -> tuple[float, ...]:
    if given is None:
        return ()
    listed = given.split(",") if isinstance(given, str) else given
    entries = listed if isinstance(listed, Iterable) else [listed]
    found = {float(seconds(entry, key)) for entry in entries}
    if found and confidence is None:
        raise OptionError(key, "it needs the noise model; give a confidence")
    if len(found) > _MOST_FORECASTS:
        raise OptionError(key, f"list at most {_MOST_FORECASTS}")
    return tuple(sorted(found))


def make_options(
    *,
    tau0: Duration,
    input: Kind,
    estimators: str | Iterable[str] | None = None,
    taus: Taus = "octave",
    fft_detrend: str = "linear",
    confidence: float | None = DEFAULT_CONFIDENCE,
    noise: int | str | None = None,
    remove_drift: bool = False,
    nominal: float | str | None = None,
    holdover: Durations = None,
    holdover_limit: Durations = None,
    delay: Duration | None = None,
    standard: str | None = None,
    interface: str | None = None,
    project: Durations = None,
) -> AnalysisOptions:
    if fft_detrend not in DETRENDS:
        raise OptionError("fft_detrend", f"{fft_detrend!r} is not one of {', '.join(DETRENDS)}")
    if confidence is not None and not 0 < confidence < 1:
        raise OptionError("confidence", f"{confidence} is not between 0 and 1; 95 % is 0.95")
    for key, given in (("delay", delay), ("standard", standard)):
        if given is not None and input != "phase":
            raise OptionError(key, "it needs phase, since a frequency has no time error; remove it")
    interval = seconds(tau0, "tau0")
    return AnalysisOptions(
        tau0=interval,
        kind=input,
        estimators=_estimators(DEFAULT_ESTIMATORS if estimators is None else estimators),
        taus=_taus(taus, interval),
        fft_detrend=cast(Detrend, fft_detrend),
        confidence=confidence,
        noise=None if noise in (None, "auto") else alpha_of(noise),
        remove_drift=remove_drift,
        nominal=None if nominal is None else float(hertz(nominal, "nominal")),
        holdover=_durations(holdover, "holdover", confidence),
        holdover_limits=_durations(holdover_limit, "holdover_limit", confidence),
        projections=_durations(project, "project", confidence),
        delay=0.0 if delay is None else float(signed_seconds(delay, "delay")),
        standard=None if standard is None else standard_named(standard, interface),
    )


def sensor_options(tau0: Duration) -> AnalysisOptions:
    """The options of a sensor, whose samples are kept and not analysed.

    They count as frequency samples, since those have no origin and so no breaks to respect.
    """
    return replace(make_options(tau0=tau0, input="frequency", confidence=None), estimators=())
