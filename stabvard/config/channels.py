"""The `defaults` and `channels` sections."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from stabvard.alerts.rule import Rule
from stabvard.config.section import Probability, Seconds, Text
from stabvard.config.sources import FormatKeys
from stabvard.errors import OptionError
from stabvard.formats.parser import Input, Selection, column_of
from stabvard.monitor import settings
from stabvard.monitor.analysis import Screening
from stabvard.monitor.convert import Conversion
from stabvard.monitor.monitor import window_length
from stabvard.monitor.options import DEFAULT_CONFIDENCE, Kind, Options, make_options
from stabvard.monitor.settings import Averaging, IntakeSettings
from stabvard.units import plain, slots_in

DEFAULT_MAX_CHANNELS = 64
MAX_WINDOWS = 8


class ReadingKeys(FormatKeys):
    """Where a channel's readings come from and what they mean. A derived channel has none."""

    source: Text | None = None
    topic: Text | None = None
    max_channels: Annotated[int, Field(ge=1)] = DEFAULT_MAX_CHANNELS
    input: Input | None = None
    select: Text | None = None
    column: Text | None = None
    free_running: bool | None = None
    unit: Text | None = None
    nominal: Text | None = None
    scale: Text = "1"
    wrap: Text | None = None
    timing: Literal["auto", "arrival"] = "auto"
    gate: Seconds | None = None
    averaging: Averaging = "none"


class ChannelKeys(ReadingKeys):
    difference: tuple[Text, Text] | None = None
    hat: tuple[Text, Text, Text] | None = None
    tau0: Seconds = Fraction(1)
    windows: Annotated[tuple[Text, ...], Field(min_length=1, max_length=MAX_WINDOWS)] = ("1d",)
    estimators: tuple[Text, ...] | None = None
    taus: tuple[Text, ...] = ("octave",)
    fft_detrend: Literal["linear", "none", "circular"] = "linear"
    confidence: Probability = DEFAULT_CONFIDENCE
    noise: Text | None = None
    remove_drift: bool = False
    outliers: Literal["count", "drop"] = "count"
    outlier_sigma: Annotated[float, Field(ge=3)] = settings.DEFAULT_OUTLIER_SIGMA
    stale_after: Seconds | None = None
    horizon: Seconds | None = None
    retention: Seconds | None = None
    alerts: dict[str, Any] = Field(default_factory=dict)

    @field_validator("windows", "estimators", "taus", mode="before")
    @classmethod
    def _listed(cls, given: object) -> object:
        return [part.strip() for part in given.split(",")] if isinstance(given, str) else given

    def options(self, kind: Kind) -> Options:
        named = self.taus[0] if len(self.taus) == 1 else None
        return make_options(
            tau0=self.tau0,
            input=kind,
            estimators=self.estimators,
            taus=named or self.taus,
            fft_detrend=self.fft_detrend,
            confidence=self.confidence,
            noise=self.noise,
            remove_drift=self.remove_drift,
        )

    def window_lengths(self, options: Options) -> dict[str, int]:
        lengths = {label: window_length(label, options) for label in self.windows}
        if len(set(lengths.values())) < len(self.windows):
            raise OptionError("windows", "two of them are the same length; remove one")
        return lengths

    def intake(self) -> IntakeSettings:
        names = {field.name for field in fields(Selection)}
        given = self.model_dump(include=names, exclude_none=True)
        if self.column is not None:
            given["column"] = column_of(self.column)
        intake = settings.make_intake_settings(
            Selection(**given),
            self.tau0,
            unit=self.unit,
            nominal=self.nominal,
            scale=self.scale,
            wrap=self.wrap,
        )
        by_arrival = self.timing == "arrival"
        return replace(intake, by_arrival=by_arrival, gate=self.gate, averaging=self.averaging)

    def timed(self, intake: IntakeSettings, longest: int) -> IntakeSettings:
        horizon = min(settings.DEFAULT_HORIZON, max(longest // 2, 8))
        if self.horizon is not None:
            horizon = slots_in(self.horizon, self.tau0, "horizon")
        if not 2 <= horizon <= settings.MAX_HORIZON:
            raise OptionError("horizon", f"make it from 2 to {settings.MAX_HORIZON} times tau0")
        if self.stale_after is not None and self.stale_after <= self.tau0:
            raise OptionError("stale_after", "every reading would be late; make it more than tau0")
        stale_after = float(self.stale_after or settings.default_stale_after(self.tau0))
        return replace(intake, horizon=horizon, stale_after=stale_after)


def difference_intake(first: IntakeSettings) -> IntakeSettings:
    conversion = first.conversion
    wrap = conversion.tau0 * abs(conversion.scale) if conversion.input == "timestamp" else None
    own = Conversion(first.kind, conversion.tau0, wrap=wrap)
    return IntakeSettings(Selection(input=first.kind), own, first.stale_after)


@dataclass(frozen=True)
class ChannelConfig:
    name: str
    options: Options
    intake: IntakeSettings
    windows: Mapping[str, int]
    """The lengths that are published, by their label."""
    screening: Screening = field(default_factory=Screening)
    rules: Mapping[str, Rule] = field(default_factory=dict)
    source: str | None = None
    topic: str | None = None
    instrument: str | None = None
    max_channels: int = DEFAULT_MAX_CHANNELS
    difference: tuple[str, ...] = ()
    hat: tuple[str, ...] = ()
    hat_lengths: frozenset[int] = frozenset()
    """The windows that hats need of this channel."""
    retention: int = 0

    @property
    def lengths(self) -> list[int]:
        for_rules = (length for rule in self.rules.values() for length in rule.lengths)
        return sorted({*self.windows.values(), *for_rules, *self.hat_lengths})

    @property
    def kept_slots(self) -> int:
        return max(self.retention, *self.lengths) + (self.options.kind == "phase")

    def label_of(self, length: int) -> str:
        published = (label for label, own in self.windows.items() if own == length)
        return next(published, f"{plain(length * self.options.tau0)}s")

    @property
    def is_template(self) -> bool:
        return bool(set(self.topic or "") & set("+#"))

    def instance(self, topic: str, captured: str) -> "ChannelConfig":
        """The channel that a template makes for one topic."""
        pattern = self.name if "{}" in self.name else self.name + "-{}"
        return replace(self, name=pattern.replace("{}", captured), topic=topic)

    @property
    def origin(self) -> str | None:
        """Phase from another origin may be another clock's, and must not join on."""
        return self.topic or self.instrument

    @property
    def meaning(self) -> str:
        """What the samples are. History is only ever joined to samples of the same meaning."""
        conversion, selection = self.intake.conversion, self.intake.selection
        facts = {
            "input": conversion.input,
            "tau0": conversion.tau0,
            "unit": conversion.unit,
            "nominal": conversion.nominal,
            "scale": conversion.scale,
            "select": selection.select,
            "column": selection.column,
            "field": selection.field,
            "difference": " - ".join(self.difference) or None,
            "hat": ", ".join(self.hat) or None,
        }
        return json.dumps({key: str(fact) for key, fact in facts.items() if fact is not None})
