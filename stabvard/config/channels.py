"""The keys of the `defaults` and `channels` sections."""

from dataclasses import fields, replace
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from stabvard.analysis.options import DEFAULT_CONFIDENCE, MAX_TAUS, AnalysisOptions, make_options
from stabvard.analysis.screening import DEFAULT_OUTLIER_SIGMA
from stabvard.channel.spec import DEFAULT_MAX_CHANNELS
from stabvard.config.section import Probability, Seconds, Section, Text, listed
from stabvard.config.sources import FormatKeys
from stabvard.errors import OptionError
from stabvard.formats.parser import COLUMN_KEYS, Input, Selection, column_of
from stabvard.intake.options import (
    DEFAULT_HORIZON,
    MAX_HORIZON,
    MAX_SHIFT,
    Averaging,
    IntakeOptions,
    Timing,
    default_stale_after,
    make_intake_options,
)
from stabvard.series.strip import Kind
from stabvard.stats.standards.limits import Interface
from stabvard.units import slots_in

MAX_WINDOWS = 8


class StatusKeys(Section):
    """Where a reading says whether the clock is locked. A pattern has the group `status`."""

    column: Text | None = None
    field: Text | None = None
    locked: tuple[Text, ...] = ()

    _listed = field_validator("locked", mode="before")(listed)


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
    beat: Text | None = None
    correction: Text | None = None
    correction_unit: Text | None = None
    correction_shift: int = 0
    correction_sign: int = 1
    correction_channel: Text | None = None
    status: StatusKeys | None = None
    timing: Timing = "auto"
    gate: Seconds | None = None
    averaging: Averaging = "none"


class ChannelKeys(ReadingKeys):
    """Every key that a channel may have."""

    difference: tuple[Text, Text] | None = None
    shift: Annotated[int, Field(ge=-MAX_SHIFT, le=MAX_SHIFT)] = 0
    hat: tuple[Text, Text, Text] | None = None
    method: Literal["variance", "covariance"] = "variance"
    environment: tuple[Text, ...] = ()
    true_zero: bool | None = None
    delay: Text | None = None
    standard: Text | None = None
    interface: Interface | None = None
    holdover: tuple[Text, ...] = ()
    holdover_limit: tuple[Text, ...] = ()
    project: tuple[Text, ...] = ()
    exclude: tuple[Text, ...] = ()
    tau0: Seconds = Fraction(1)
    windows: Annotated[tuple[Text, ...], Field(min_length=1, max_length=MAX_WINDOWS)] = ("1d",)
    estimators: tuple[Text, ...] | None = None
    taus: tuple[Text, ...] = ("octave",)
    fft_detrend: Literal["linear", "none", "circular"] = "linear"
    confidence: Probability = DEFAULT_CONFIDENCE
    noise: Text | None = None
    remove_drift: bool = False
    outliers: Literal["count", "drop"] = "count"
    outlier_sigma: Annotated[float, Field(ge=3)] = DEFAULT_OUTLIER_SIGMA
    stale_after: Seconds | None = None
    horizon: Seconds | None = None
    retention: Seconds | None = None
    thin: bool = True
    thinned_retention: Seconds | None = None
    alerts: dict[str, Any] = Field(default_factory=dict)

    @field_validator(
        *("windows", "estimators", "taus", "difference", "hat"),
        *("environment", "holdover", "holdover_limit", "project", "exclude"),
        mode="before",
    )
    @classmethod
    def _listed(cls, given: object) -> object:
        return listed(given)

    def options(self, kind: Kind, interface: Interface) -> AnalysisOptions:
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
            holdover=self.holdover,
            holdover_limit=self.holdover_limit,
            project=self.project,
            nominal=self.nominal,
            delay=self.delay,
            standard=self.standard,
            interface=interface,
        )

    def window_lengths(self, options: AnalysisOptions) -> dict[str, int]:
        """The length of each window in slots, by its label."""
        lengths = {label: options.window_length(label) for label in self.windows}
        if options.taus == "all" and max(lengths.values()) > 2 * MAX_TAUS:
            raise OptionError("taus", f"all would be over {MAX_TAUS} for this window; use many")
        if len(set(lengths.values())) < len(self.windows):
            raise OptionError("windows", "two of them are the same length; remove one")
        return lengths

    def intake(self) -> IntakeOptions:
        """The options that say how the channel's readings become samples."""
        names = {field.name for field in fields(Selection)}
        given = self.model_dump(include=names - {"status"}, exclude_none=True)
        if status := self.status:
            if status.column and status.field:
                raise OptionError("status", "give its column or its field, not both")
            given |= {"status": status.column or status.field, "locked": status.locked}
        given |= {key: column_of(given[key], key) for key in COLUMN_KEYS if given.get(key)}
        intake = make_intake_options(
            Selection(**given),
            self.tau0,
            nominal=self.nominal,
            scale=self.scale,
            wrap=self.wrap,
            beat=self.beat,
            timing=self.timing,
            correction_shift=self.correction_shift,
            correction_sign=self.correction_sign,
            gate=self.gate,
        )
        return replace(intake, averaging=self.averaging)

    def timed(self, intake: IntakeOptions, longest: int) -> IntakeOptions:
        """`intake` with its horizon and stale_after set. `longest` is the longest window."""
        horizon = min(DEFAULT_HORIZON, max(longest // 2, 8))
        if self.horizon is not None:
            horizon = slots_in(self.horizon, self.tau0, "horizon")
        if not 2 <= horizon <= MAX_HORIZON:
            raise OptionError("horizon", f"make it from 2 to {MAX_HORIZON} times tau0")
        if self.stale_after is not None and self.stale_after <= self.tau0:
            raise OptionError("stale_after", "every reading would be late; make it more than tau0")
        stale_after = float(self.stale_after or default_stale_after(self.tau0))
        return replace(intake, horizon=horizon, stale_after=stale_after)
