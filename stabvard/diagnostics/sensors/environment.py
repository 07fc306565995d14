"""What sensors, such as a thermometer, explain of a clock's frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.missing_data import steps_across_gaps
from stabvard.analysis.passes.window_pass import Pass, PassResult, WindowPass
from stabvard.analysis.report import Report, Sensitivity
from stabvard.analysis.summary import Summary
from stabvard.analysis.variances import layout_for
from stabvard.diagnostics.sensors.regression import FEWEST_COEFFICIENTS, Fit, Regression, banded
from stabvard.running.accumulator import Accumulator
from stabvard.running.ring import Record
from stabvard.series.arrays import Bools, Floats, true_runs
from stabvard.series.strip import Strip
from stabvard.stats.events.steady_variance import last_digit

_MOST_BINS, _FEWEST_BINS = 2048, 48
_ABOVE_ITS_NOISE = 50  # times; a sensor's own noise then takes at most 2 % off its coefficient
_LONGEST_GAP = 0.02  # of the record, across which a sensor is interpolated
_SIGNIFICANT = 2.0  # uncertainties
_EXPLAINED_OVER = 128  # parts of the record, whose means' variance is what a sensor explains
LEAD = 1 / 4
"""How much of a sensor's past, before a window and against its length, a lag can use."""


class Sensor(NamedTuple):
    name: str
    values: Floats
    start: float
    """When the first was read, in the clock's slots from its record's start."""
    step: float


class _Readings:
    """One sensor, as the means of the clock's bins."""

    def __init__(self, sensor: Sensor, length: int) -> None:
        known = np.flatnonzero(~np.isnan(sensor.values))
        slots = np.arange(known[0], known[-1] + 1)
        self.name, self.step = sensor.name, sensor.step
        self.times = sensor.start + sensor.step * slots
        self.values = np.interp(slots, known, sensor.values[known] - sensor.values[known].mean())
        self._read_at = self.times[known - known[0]]
        self._reach = max(_LONGEST_GAP * length, 3 * sensor.step)
        steps = np.diff(sensor.values[known])
        # White noise alone makes neighbouring steps undo each other.
        white = -float(steps[1:] @ steps[:-1]) / len(steps)
        self.noise = max(white, last_digit(sensor.values[known], steps) ** 2 / 12)

    def covers(self, times: Floats) -> Floats:
        after = np.minimum(np.searchsorted(self._read_at, times), len(self._read_at) - 1)
        gaps = self._read_at[after] - self._read_at[np.maximum(after - 1, 0)]
        is_inside = np.abs(times - np.clip(times, *self._read_at[[0, -1]])) <= self.step
        return np.where(is_inside & (gaps <= self._reach), 1.0, np.nan)

    def binned(self, edges: Floats, values: Floats) -> Floats:
        size = edges[1] - edges[0]
        within = (np.arange(count := int(min(4 * size / self.step, size, 64)) + 1) + 0.5) / count
        return np.asarray(np.interp(edges[:-1, None] + size * within, self.times, values).mean(1))

    @property
    def denoised(self) -> Floats:
        """By Wiener's filter, so that taking its effect out does not put its noise in."""
        transform = dct(self.values, norm="ortho")
        gains = np.maximum(1 - 1.5 * self.noise / np.maximum(banded(transform**2), 1e-300), 0)
        return np.asarray(idct(transform * gains, norm="ortho"))


def _means(values: Floats, size: int) -> Floats:
    rows = values[: len(values) // size * size].reshape(-1, size)
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.asarray(np.nansum(rows, axis=1) / np.where(2 * counts < size, np.nan, counts))


def _detrended(values: Floats) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    return np.asarray(values[known] - np.polyval(np.polyfit(known, values[known], 1), known))


class Environment:
    """The sensors' fit to one record. Its samples may be read in any thread."""

    def __init__(self, record: Record, options: AnalysisOptions, sensors: Sequence[Sensor]) -> None:
        self._record, self._options = record, options
        steps = steps_across_gaps(record) if options.kind == "phase" else record.steps()
        self.frequency = steps * options.scale
        # A phase's step lies between two samples, and a frequency is read with its sensor.
        shift = 0.0 if options.kind == "phase" else 0.5
        varying = (own for own in sensors if _varies(own.values))
        self._sensors = [
            _Readings(own._replace(start=own.start + shift), len(steps)) for own in varying
        ]
        self._bin = max(-(-len(steps) // _MOST_BINS), 1)
        self._bins = len(steps) // self._bin
        self._lead = int(LEAD * self._bins)
        self._edges = self._bin * np.arange(-self._lead, self._bins + 1.0)

    @cached_property
    def _fits(self) -> list[tuple[_Readings, Fit]]:
        middles = (self._edges[:-1] + self._bin / 2)[self._lead :]
        sensors = [own for own in self._sensors if np.nansum(own.covers(middles)) >= _FEWEST_BINS]
        frequency = _means(self.frequency, self._bin)
        for sensor in sensors:
            frequency *= sensor.covers(middles)
        if not (fits := self._fitted(frequency, sensors)):
            return []
        # What a lag carries in from before a sensor's first reading is not known.
        unknown = (
            own.times[0] / self._bin + fit.lag.reach for own, fit in zip(sensors, fits, strict=True)
        )
        if (skipped := min(int(max(unknown)), self._bins // 3)) > 0:
            frequency[:skipped] = np.nan
            fits = self._fitted(frequency, sensors) or fits
        return list(zip(sensors, fits, strict=True))

    def _fitted(self, frequency: Floats, sensors: list[_Readings]) -> list[Fit]:
        known = np.flatnonzero(~np.isnan(frequency))
        if not sensors or len(known) < _FEWEST_BINS:
            return []
        lead, stop = self._lead + int(known[0]), self._lead + int(known[-1]) + 1
        series = [own.binned(self._edges[: stop + 1], own.values) for own in sensors]
        cycles = np.arange(1, stop - lead) / (2 * (stop - lead) * self._bin)
        usable = np.ones(len(cycles), dtype=bool)
        for sensor, values in zip(sensors, series, strict=True):
            power = banded(dct(values[lead:], norm="ortho")[1:] ** 2)
            usable &= power > _ABOVE_ITS_NOISE * sensor.noise * sensor.step / self._bin
            usable &= 8 * cycles * max(sensor.step, self._bin) < 1  # interpolation is right to 5 %
        usable[:FEWEST_COEFFICIENTS] = True
        return Regression(frequency[known[0] : known[-1] + 1], series, lead, usable).fits()

    def _effect_of(self, sensor: _Readings, fit: Fit) -> Floats:
        lag = fit.lag._replace(bins=fit.lag.bins * self._bin / sensor.step)
        middles = np.arange(len(self.frequency)) + 0.5
        effect = fit.coefficient * np.interp(middles, sensor.times, lag.applied_to(sensor.denoised))
        return np.asarray(effect - effect.mean())

    @cached_property
    def effects(self) -> dict[str, Floats]:
        """On each interval's frequency, of the sensors whose coefficient is significant."""
        fits = (
            own for own in self._fits if abs(own[1].coefficient) > _SIGNIFICANT * own[1].uncertainty
        )
        return {sensor.name: self._effect_of(sensor, fit) for sensor, fit in fits}

    def sensitivities(self) -> tuple[Sensitivity, ...]:
        size, found = max(len(self.frequency) // _EXPLAINED_OVER, 1), []
        for sensor, fit in self._fits:
            rest = self.frequency - self._effect_of(sensor, fit)
            before, after = (_detrended(_means(own, size)).var() for own in (self.frequency, rest))
            lag = fit.lag.bins * self._bin * float(self._options.tau0)
            explained = max(1 - float(after / max(before, 1e-300)), 0.0)
            found.append(
                Sensitivity(sensor.name, *fit[:2], lag, explained, sensor.name in self.effects)
            )
        return tuple(found)

    def _unknown(self) -> Bools:
        """The intervals for which a sensor has no reading, or none as early as its lag needs."""
        middles = np.arange(len(self.frequency), dtype=np.float64) + 0.5
        unknown = np.zeros(len(middles), bool)
        for sensor, fit in (own for own in self._fits if own[0].name in self.effects):
            settled = sensor.times[0] + fit.lag.reach * self._bin
            unknown |= np.isnan(sensor.covers(middles)) | (middles < min(settled, len(middles) / 3))
        return unknown

    def compensation(self, *, has_lost_taus: bool) -> dict[tuple[str, float], float]:
        """By estimator and tau, the share of the deviation that is left without the effects."""
        options = replace(self._options, holdover=(), holdover_limits=())
        options = options if has_lost_taus else replace(options, confidence=None)
        samples = self._record.phase() if options.kind == "phase" else self._record.steps()
        effect = np.sum([np.zeros(len(self.frequency)), *self.effects.values()], axis=0)
        unknown = self._unknown()
        if options.kind == "phase":
            effect, unknown = (
                np.append(0, effect.cumsum()) / options.scale,
                np.append(False, unknown),
            )
        segments = self._record.segments if options.kind == "phase" else None
        breaks = () if segments is None else tuple((np.flatnonzero(np.diff(segments)) + 1).tolist())
        before = _report(Strip(0, samples, breaks), options)
        breaks = tuple(sorted({*breaks, *true_runs(unknown)[1].tolist()} - {len(samples)}))
        after = _report(Strip(0, np.where(unknown, np.nan, samples - effect), breaks), options)
        known = {(point.estimator, point.tau): point.raw for point in before.points}
        return {
            (point.estimator, point.tau): (point.raw or 0.0) / raw
            for point in after.points
            if (raw := known.get((point.estimator, point.tau)))
        }


def _varies(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    return len(known) >= FEWEST_COEFFICIENTS and bool(np.ptp(known))


def _report(strip: Strip, options: AnalysisOptions) -> Report:
    length = len(strip.values) - (options.kind == "phase")
    accumulator = Accumulator(layout_for(options, length), 0)
    accumulator.write(strip)
    summary = Summary(options, length, accumulator.window(length)).with_evidence(accumulator)
    result = WindowPass(accumulator.record(length), summary).run()
    return result.joined_to(summary.report, options.estimators)


@dataclass(frozen=True)
class WithSensors:
    """A pass, and then the sensors' fit. A thinned window has that of its newest samples."""

    inner: Pass
    record: Record
    summary: Summary
    sensors: Sequence[Sensor]

    def run(self, *, for_display: bool = False) -> PassResult:
        result, summary = self.inner.run(for_display=for_display), self.summary
        if self.record.parts.shape[1] <= _FEWEST_BINS:
            return result
        environment = Environment(self.record, summary.options, self.sensors)
        result = replace(result, sensitivities=environment.sensitivities())
        if not result.sensitivities or len(environment.frequency) < summary.window.intervals:
            return result
        return replace(
            result, compensation=environment.compensation(has_lost_taus=summary.has_lost_taus)
        )
