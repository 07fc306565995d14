"""The keys of a channel's `alerts` section, and the rule that each kind of alert makes."""

from collections.abc import Callable
from contextlib import suppress
from math import ceil, inf, isfinite
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from stabvard.alerts.rule import DEFAULT_HYSTERESIS, Rule
from stabvard.alerts.rules import degradation, frequency_limits, jump
from stabvard.alerts.rules.limit import LimitRule
from stabvard.alerts.rules.lock import LockRule
from stabvard.alerts.rules.mask import DEFAULT_MASK_CONFIDENCE, MaskRule
from stabvard.alerts.rules.mask_limits import ITU_ESTIMATORS, ITU_MASKS, ItuMask, Limits
from stabvard.alerts.rules.standard import StandardRule
from stabvard.alerts.rules.stuck import StuckRule
from stabvard.analysis.options import AnalysisOptions
from stabvard.config.section import Positive, Probability, Seconds, SecondsOrZero, Section, Text
from stabvard.diagnostics.compliance import record_needed
from stabvard.errors import OptionError
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.stats.standards.limits import Interface, standard_named
from stabvard.units import seconds, signed_seconds

Hysteresis = Annotated[float, Field(ge=0, lt=1)]
NotNegative = Annotated[float, Field(ge=0)]


_ROOM_FOR_LOSSES = 1.25  # times the record that a standard needs, for its alert's default window


class Watchable(NamedTuple):
    """What an alert's settings depend on, of the channel that it is for."""

    options: AnalysisOptions
    windows: list[int]
    """The lengths of the published windows, in slots."""
    sensors_unit: str | None = None
    """For a sensor, the unit of its readings, which may be empty."""
    tells_of_lock: bool = False
    has_a_true_zero: bool = False
    interface: Interface = "pps"
    only_kinds: tuple[str, ...] | None = None
    """For the clocks of a hat or a group, the kinds of alert that they can have."""


class AlertConfig(Section):
    """The keys that every kind of alert has."""

    kind: str
    hold: SecondsOrZero | None = None

    def rule(self, channel: Watchable) -> Rule:
        raise NotImplementedError

    def _common(self, options: AnalysisOptions, *names: str) -> dict[str, Any]:
        hold = None if self.hold is None else ceil(self.hold / options.tau0)
        return {"hold": hold} | {name: getattr(self, name) for name in names}


def _length(given: str | None, key: str, options: AnalysisOptions, default: int) -> int:
    """The length in slots of the window that `key` gives, or `default` if it gives none."""
    try:
        return default if given is None else options.window_length(given)
    except OptionError as error:
        raise OptionError(key, error.problem) from None


def _estimator(given: str | None, options: AnalysisOptions, suits: Callable[[str], bool]) -> str:
    """The estimator that an alert watches: the one given, or else oadev or the first that suits."""
    computed = [estimator.name for estimator in options.estimators]
    if given is not None and given not in computed:
        raise OptionError(
            "estimator", f"the channel does not compute {given!r}; add it to estimators"
        )
    suited = [name for name in computed if suits(name) and given in (None, name)]
    if not suited:
        choices = ", ".join(filter(suits, ESTIMATORS))
        raise OptionError("estimator", f"this alert needs one of {choices} among the estimators")
    return "oadev" if "oadev" in suited else suited[0]


class MaskConfig(AlertConfig):
    window: Text | None = None
    estimator: Text | None = None
    limits: dict[str, Positive] | None = None
    mask: Literal[*ITU_MASKS] | None = None  # type: ignore[valid-type]
    confidence: Probability = DEFAULT_MASK_CONFIDENCE
    hysteresis: Hysteresis = DEFAULT_HYSTERESIS

    def rule(self, channel: Watchable) -> Rule:
        options, windows = channel[:2]
        if bool(self.limits) == bool(self.mask):
            raise OptionError("limits", "give either limits, as in {1s: 5e-12}, or a named mask")
        name = _estimator(self.estimator, options, lambda n: not self.mask or n in ITU_ESTIMATORS)
        points = ((float(seconds(tau, "limits")), v) for tau, v in (self.limits or {}).items())
        curve = ItuMask(self.mask, name) if self.mask else Limits(tuple(points))
        window = _length(self.window, "window", options, max(windows))
        factors, ratios = options.factors(ESTIMATORS[name], window), ESTIMATORS[name].tau_ratios
        taus = sorted({options.tau(factor) * ratio for factor in factors for ratio in ratios})
        limits = tuple((tau, limit) for tau in taus if (limit := curve.at(tau)) is not None)
        if not limits:
            raise OptionError(
                "limits", "they cover none of the channel's taus; widen them or set taus"
            )
        common = self._common(options, "confidence", "hysteresis")
        return MaskRule(window=window, estimator=name, limits=limits, **common)


class _TrendConfig(AlertConfig):
    window: Text | None = None
    confidence: Probability = frequency_limits.DEFAULT_TREND_CONFIDENCE
    hysteresis: Hysteresis = DEFAULT_HYSTERESIS

    def _settings(self, channel: Watchable) -> dict[str, Any]:
        options, windows = channel[:2]
        window = _length(self.window, "window", options, max(windows))
        return {"window": window} | self._common(options, "confidence", "hysteresis")


class DriftConfig(_TrendConfig):
    max_per_day: Positive

    def rule(self, channel: Watchable) -> Rule:
        return frequency_limits.DriftRule(limit=self.max_per_day, **self._settings(channel))


class OffsetConfig(_TrendConfig):
    max: Positive

    def rule(self, channel: Watchable) -> Rule:
        return frequency_limits.OffsetRule(limit=self.max, **self._settings(channel))


class DegradationConfig(AlertConfig):
    window: Text | None = None
    baseline: Text | None = None
    estimator: Text | None = None
    factor: Annotated[float, Field(gt=1)] = degradation.DEFAULT_FACTOR
    hysteresis: Hysteresis = degradation.DEFAULT_DEGRADATION_HYSTERESIS
    accept_after: Seconds | None = None

    def rule(self, channel: Watchable) -> Rule:
        options, windows = channel[:2]
        window = _length(self.window, "window", options, min(windows))
        baseline = _length(self.baseline, "baseline", options, max(windows))
        if baseline < 2 * window or window < 20:
            raise OptionError(
                "window", "it must hold 20 samples and be half the baseline at most; try 10m and 1d"
            )
        return degradation.DegradationRule(
            window=window,
            baseline=baseline,
            accept_after=ceil(self.accept_after / options.tau0) if self.accept_after else None,
            estimator=_estimator(self.estimator, options, lambda n: ESTIMATORS[n].incremental),
            **self._common(options, "factor", "hysteresis"),
        )


class JumpConfig(AlertConfig):
    sigma: Annotated[float, Field(ge=4, le=30)] = jump.DEFAULT_JUMP_SIGMA
    min_phase: SecondsOrZero | None = None
    min_frequency: NotNegative = 0.0

    def rule(self, channel: Watchable) -> Rule:
        return jump.JumpRule(
            min_phase=float(self.min_phase or 0),
            has_a_true_zero=channel.has_a_true_zero,
            **self._common(channel.options, "sigma", "min_frequency"),
        )


def _bound(given: str, key: str, channel: Watchable) -> float:
    """One bound of a limit: a time, or for a sensor a plain number."""
    if channel.sensors_unit is None:
        return float(signed_seconds(given, key))
    with suppress(ValueError):
        if isfinite(number := float(given.removesuffix(channel.sensors_unit))):
            return number
    raise OptionError(key, f"{given!r} is not a number in the sensor's own unit")


class LimitConfig(AlertConfig):
    max_abs: Text | None = None
    min: Text | None = None
    max: Text | None = None
    average: Text | None = None
    hysteresis: Hysteresis = 0.0

    def rule(self, channel: Watchable) -> Rule:
        options, given = channel.options, self.model_dump(include={"max_abs", "min", "max"})
        bounds = {key: _bound(text, key, channel) for key, text in given.items() if text}
        if not bounds:
            raise OptionError("max_abs", "give it, as in 100ns, or min or max")
        size = bounds.get("max_abs", inf)
        lowest, highest = max(bounds.get("min", -inf), -size), min(bounds.get("max", inf), size)
        if lowest >= highest:
            raise OptionError(next(iter(bounds)), "no reading could be within these limits")
        rule = LimitRule(
            lowest=lowest,
            highest=highest,
            average=_length(self.average, "average", options, 1),
            sensors_unit=channel.sensors_unit,
            **self._common(options, "hysteresis"),
        )
        lowest, highest = rule.narrowed(self.hysteresis)
        if lowest >= highest:
            raise OptionError("hysteresis", "no reading could then resolve the alert; lower it")
        _check_that_it_is_exact(max(rule.lengths, default=0), "average", options)
        return rule


def _check_that_it_is_exact(length: int, key: str, options: AnalysisOptions) -> None:
    if length > (most := options.limits.most_exact):
        raise OptionError(key, f"this alert takes {most:,} readings at most; shorten it")


class StandardConfig(AlertConfig):
    standard: Text
    interface: Interface | None = None
    window: Text | None = None

    def rule(self, channel: Watchable) -> Rule:
        options, windows = channel[:2]
        standard = standard_named(self.standard, self.interface or channel.interface)
        needed = _ROOM_FOR_LOSSES * max(map(record_needed, standard.requirements)) / options.tau0
        default = min(max(*windows, ceil(needed)), options.limits.most_exact)
        window = _length(self.window, "window", options, default)
        _check_that_it_is_exact(window, "window", options)
        return StandardRule(standard=standard, window=window, **self._common(options))


class LockConfig(AlertConfig):
    def rule(self, channel: Watchable) -> Rule:
        return LockRule(**self._common(channel.options))


class StuckConfig(AlertConfig):
    def rule(self, channel: Watchable) -> Rule:
        return StuckRule(**self._common(channel.options))


ALERT_KINDS = {
    "mask": MaskConfig,
    "drift": DriftConfig,
    "offset": OffsetConfig,
    "degradation": DegradationConfig,
    "jump": JumpConfig,
    "limit": LimitConfig,
    "standard": StandardConfig,
    "lock": LockConfig,
    "stuck": StuckConfig,
}
