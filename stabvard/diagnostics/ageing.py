"""How a clock is ageing now, with its warm-up and its sensors' effect left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, sqrt

import numpy as np

from stabvard.analysis.passes.resolution import Resolution
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.passes.trace import AgeingCurve
from stabvard.analysis.report import Ageing, Projection
from stabvard.diagnostics.repeated_readings import without_freezes
from stabvard.diagnostics.sensors.environment import Environment, fitted_environment
from stabvard.diagnostics.sensors.readings import readings_beside
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip
from stabvard.stats.ageing.bins import bins_of, without_gaps_at_the_ends
from stabvard.stats.ageing.fit import drifts_of_parts, fitted_ageing
from stabvard.stats.ageing.present import AgeingFit
from stabvard.units import SECONDS_PER_DAY

_USUAL_MISS = 1.5  # uncertainties; a back-tested projection that misses by more was too sure


@dataclass(frozen=True)
class RecordAgeing:
    """The ageing of one record, in seconds and fractional frequency."""

    resolution: Resolution
    strip: Strip
    fit: AgeingFit

    @classmethod
    def of(cls, resolution: Resolution, strip: Strip) -> "RecordAgeing | None":
        """`strip` has the resolution's samples, or some of them, or what sensors leave of them."""
        summary, strip = resolution.summary, without_gaps_at_the_ends(strip)
        cycles = [line.frequency for line in summary.model.lines] if summary.model else []
        fit = fitted_ageing(strip, summary.options.kind, cycles)
        return cls(resolution, strip, fit) if fit else None

    @property
    def _tau0(self) -> float:
        return float(self.resolution.summary.options.tau0)

    @property
    def _scale(self) -> float:
        return self.resolution.summary.options.scale

    def _per_day(self, drift: float) -> float:
        return drift * self._scale * SECONDS_PER_DAY / self._tau0

    @property
    def seconds_since_the_warm_up(self) -> float | None:
        """The seconds from the end of the last warm-up to that of the record, if there was one."""
        slot = self.fit.warm_from
        return None if slot is None else (len(self.resolution.record) - 1 - slot) * self._tau0

    @property
    def is_kinked(self) -> bool:
        return self.fit.wanders or self.fit.first > (self.fit.warm_from or self.strip.first) + 1

    def _part(self, start: int, stop: int) -> "RecordAgeing | None":
        return self.of(self.resolution, self.strip.part(start, stop))

    def ageing(self) -> Ageing:
        fit, (drift, uncertainty) = self.fit, self.fit.drift()
        # A logarithmic curve leans on its start, where a real clock may have kept to another law.
        if fit.is_logarithmic and (
            newer := self._part((fit.first + self.strip.end) // 2, self.strip.end)
        ):
            other = newer.fit.drift()
            uncertainty = hypot(uncertainty, max(abs(other.value - drift) - other.uncertainty, 0))
        return Ageing(
            model="logarithmic" if fit.is_logarithmic else "linear",
            drift_per_day=self._per_day(drift),
            drift_per_day_uncertainty=self._per_day(uncertainty),
            warm_up=((fit.warm_from or self.strip.first) - self.strip.first) * self._tau0,
            fitted_over=fit.bins.length * self._tau0,
        )

    @cached_property
    def _older_half(self) -> "RecordAgeing | None":
        start = self.fit.warm_from or self.strip.first
        return self._part(start, (start + self.strip.end) // 2)

    def projection(self, seconds: float) -> Projection:
        """A projection, made less sure by as much as the record's older half was too sure."""
        slots = seconds / self._tau0
        change, uncertainty = self.fit.change_after(slots)
        if older := self._older_half:
            since = self.strip.end - older.strip.end
            far, near = (older.fit.change_after(each) for each in (since + slots, since))
            miss = abs(far.value - near.value - change) / max(far.uncertainty, 1e-300)
            uncertainty *= max(miss / _USUAL_MISS, 1)
        return Projection(seconds, change * self._scale, uncertainty * self._scale)

    def scatter_of_the_mean_drift(self) -> float:
        """The standard error of the mean drift a day, by the record's quarters, if those differ."""
        fit, kind = self.fit, self.resolution.summary.options.kind
        has_a_step = any(change.kind == "step" for change in fit.found.changes)
        is_one_line = not (fit.is_logarithmic or self.is_kinked or fit.warm_from or has_a_step)
        if is_one_line or (bins := bins_of(self.strip, kind)) is None:
            return 0.0
        mean = drifts_of_parts(bins.times, bins.frequency, 1)
        quarters = drifts_of_parts(bins.times, bins.frequency, 4)
        return self._per_day(sqrt(np.mean((quarters - mean) ** 2) / 3))

    def curve(self) -> AgeingCurve:
        fit, measured = self.fit, self.fit.without_changes()
        fitted = fit.chosen.best_size * fit.chosen.best_shape
        fitted += np.nanmean(measured - fitted)
        ages = len(self.resolution.record) - 1 - fit.first - fit.bins.times
        return AgeingCurve(ages * self._tau0, measured * self._scale, fitted * self._scale)


class AgeingPass:
    """Fits a window's ageing and its sensors. It holds copies, and may be run in any thread.

    In a thinned window the sensors are fitted to the newest samples. So is the ageing, if they have
    an effect.
    """

    def __init__(
        self, clock: TimedSeries, length: int, sensors: Sequence[TimedSeries] = ()
    ) -> None:
        self.window_pass = clock.analysis.window_pass(length)
        self.options, self.newest = (
            self.window_pass.summary.options,
            self.window_pass.resolutions[0],
        )
        slots = clock.analysis.held(len(self.newest.record) - 1)
        self._sensors = [readings_beside(clock.times, slots, sensor) for sensor in sensors]

    @cached_property
    def samples(self) -> Strip:
        """The newest samples, with gaps for any that were frozen."""
        return without_freezes(self.newest.record.as_strip(self.options.kind))

    @cached_property
    def as_read(self) -> RecordAgeing | None:
        """The whole window's ageing, with the sensors' effect in it."""
        if self.options.confidence is None:
            return None
        whole = self.window_pass.resolutions[-1]
        if whole is self.newest:
            return RecordAgeing.of(whole, self.samples)
        return RecordAgeing.of(whole, without_freezes(whole.record.as_strip(self.options.kind)))

    @property
    def warm_from(self) -> int:
        """The slot of the newest samples at which the last warm-up had ended, or else 0."""
        if self.as_read is None or (seconds := self.as_read.seconds_since_the_warm_up) is None:
            return 0
        return max(len(self.newest.record) - 1 - round(seconds / self.options.tau0), 0)

    @cached_property
    def environment(self) -> Environment | None:
        if not self._sensors:
            return None
        record = PhaseRecord.of_strip(self.samples, self.options.kind)
        return fitted_environment(record, self.options, self._sensors, self.warm_from)

    @cached_property
    def compensated(self) -> RecordAgeing | None:
        """The clock's own ageing, without its sensors' effect."""
        if not (self.as_read and self.environment and self.environment.effects):
            return self.as_read
        strip = self.environment.without_the_effects(self.samples)
        return RecordAgeing.of(self.newest, strip.part(self.warm_from, strip.end)) or self.as_read

    def run(self, *, for_display: bool = False) -> PassResult:
        if not (self.as_read and self.compensated):
            return PassResult()
        ageing = self.compensated.ageing()
        if self.environment and self.compensated is not self.as_read:
            as_read, of_the_sensors = self.as_read.ageing(), self.environment.relative_uncertainty()
            taken_out = (as_read.drift_per_day or 0.0) - (ageing.drift_per_day or 0.0)
            ageing = replace(
                ageing,
                drift_per_day_uncertainty=hypot(
                    ageing.drift_per_day_uncertainty or 0.0, of_the_sensors * taken_out
                ),
                warm_up=as_read.warm_up + ageing.warm_up,
            )
        return PassResult(ageing=ageing, drift_scatter=self.as_read.scatter_of_the_mean_drift())
