"""Fits sensors, such as a thermometer, to a clock's frequency."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.fft import dct

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Sensitivity
from stabvard.diagnostics.sensors.readings import LEAD, Readings, Sensor, without_repeats
from stabvard.diagnostics.sensors.regression import (
    FEWEST_COEFFICIENTS,
    LONGEST_LAG,
    Fit,
    Regression,
    banded,
)
from stabvard.series.arrays import Bools, Floats, means_of_runs, true_runs
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip
from stabvard.stats.ageing.clear_steps import clear_steps, without_steps

_MOST_BINS, _FEWEST_BINS = 2048, 48  # round numbers: the first bounds the work
_ABOVE_ITS_NOISE = 50  # times; a sensor's own noise then takes at most 2 % off its coefficient
_MOST_RETUNINGS = 12  # a round number
_SIGNIFICANT = 2.0  # uncertainties
_EXPLAINED_OVER = 128  # parts of the record, whose means' variance is what a sensor explains


def _detrended(values: Floats) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    return np.asarray(values[known] - np.polyval(np.polyfit(known, values[known], 1), known))


class Environment:
    """The fit of several sensors to one record, in bins of its frequency."""

    def __init__(
        self,
        record: PhaseRecord,
        options: AnalysisOptions,
        sensors: Sequence[Readings],
        first: int = 0,
    ) -> None:
        """The intervals before `first` are left out of the fit."""
        self._options, intervals = options, len(record) - 1
        self._bin = max(-(-intervals // _MOST_BINS), 1)
        self._bins = intervals // self._bin
        self._lead = int(LEAD * self._bins)
        self._edges = self._bin * np.arange(-self._lead, self._bins + 1.0)
        # The phase gained across a gap is measured. Only in a short one does it belong to one bin.
        self.frequency = record.bridged_steps(self._bin // 4).values * options.scale
        """Fractional frequency in each interval, with NaN where it is not known."""
        self.frequency[:first] = np.nan
        # A phase's step lies between two samples, and a frequency is read with its sensor.
        shift = 0.0 if options.kind == "phase" else 0.5
        self._names = [readings.name for readings in sensors]
        self._sensors = [
            Sensor(readings._replace(times=readings.times + shift), intervals)
            for readings in sensors
            if readings.vary and intervals >= _FEWEST_BINS
        ]

    @cached_property
    def _untuned(self) -> Floats:
        """The frequency without its clear steps, but for those that follow a step of a sensor."""
        middles, reach = self._middles(), LONGEST_LAG * len(self.frequency)
        retunings = clear_steps(self.frequency)
        for sensor in self._sensors if retunings else ():
            of_the_sensor = clear_steps(np.interp(middles, sensor.times, sensor.values))
            for slots, *_ in of_the_sensor:
                after = range(slots.start - 2 * len(slots), slots.stop + round(reach))
                retunings = [step for step in retunings if step.slots.start not in after]
        # More are a thermostat's or a switch's, which a sensor may show less sharply.
        return without_steps(self.frequency, retunings if len(retunings) <= _MOST_RETUNINGS else [])

    @property
    def unused(self) -> list[str]:
        """The sensors that were read too seldom, or never changed."""
        fitted = {sensor.name for sensor, _ in self._fits}
        return [name for name in self._names if name not in fitted]

    @cached_property
    def _fits(self) -> list[tuple[Sensor, Fit]]:
        middles = (self._edges[:-1] + self._bin / 2)[self._lead :]
        sensors = [each for each in self._sensors if each.covers(middles).sum() >= _FEWEST_BINS]
        frequency = means_of_runs(self._untuned, self._bin)
        for sensor in sensors:
            frequency[~sensor.covers(middles)] = np.nan
        if not (fits := self._fitted(frequency, sensors)):
            return []
        # What a lag carries in from before a sensor's first reading is not known.
        unknown_bins = max(
            sensor.times[0] / self._bin + fit.lag.reach
            for sensor, fit in zip(sensors, fits, strict=True)
        )
        if (skipped := min(int(unknown_bins), self._bins // 3)) > 0:
            frequency[:skipped] = np.nan
            fits = self._fitted(frequency, sensors) or fits
        return list(zip(sensors, fits, strict=True))

    def _fitted(self, frequency: Floats, sensors: list[Sensor]) -> list[Fit]:
        """Fit the bins that are known, each sensor in the band where it is above its own noise."""
        known = np.flatnonzero(~np.isnan(frequency))
        if not sensors or len(known) < _FEWEST_BINS:
            return []
        lead, stop = self._lead + int(known[0]), self._lead + int(known[-1]) + 1
        binned = [sensor.binned(self._edges[: stop + 1]) for sensor in sensors]
        cycles = np.arange(1, stop - lead) / (2 * (stop - lead) * self._bin)
        bands = []
        for sensor, values in zip(sensors, binned, strict=True):
            power = banded(dct(values[lead:], norm="ortho")[1:] ** 2)
            band = power > _ABOVE_ITS_NOISE * sensor.noise * sensor.step / self._bin
            band &= 8 * cycles * max(sensor.step, self._bin) < 1  # interpolation is right to 5 %
            band[:FEWEST_COEFFICIENTS] = True
            bands.append(band)
        return Regression(frequency[known[0] : known[-1] + 1], binned, lead, bands).fits()

    def _middles(self) -> Floats:
        return np.arange(len(self.frequency), dtype=np.float64) + 0.5

    def _effect_of(self, sensor: Sensor, fit: Fit) -> Floats:
        lag = fit.lag._replace(bins=fit.lag.bins * self._bin / sensor.step)
        lagged = np.interp(self._middles(), sensor.times, lag.applied_to(sensor.denoised()))
        return np.asarray(fit.coefficient * (lagged - lagged.mean()))

    @cached_property
    def effects(self) -> dict[str, Floats]:
        """By name, each significant sensor's effect on the frequency of each interval."""
        return {
            sensor.name: self._effect_of(sensor, fit)
            for sensor, fit in self._fits
            if abs(fit.coefficient) > _SIGNIFICANT * fit.uncertainty
        }

    def sensitivities(self) -> tuple[Sensitivity, ...]:
        size, sensitivities = max(len(self.frequency) // _EXPLAINED_OVER, 1), []
        for sensor, fit in self._fits:
            rest = self._untuned - self._effect_of(sensor, fit)
            before, after = (
                _detrended(means_of_runs(each, size)).var() for each in (self._untuned, rest)
            )
            lag = fit.lag.bins * self._bin * float(self._options.tau0)
            explained = max(1 - float(after / max(before, 1e-300)), 0.0)
            is_significant = sensor.name in self.effects
            sensitivities.append(Sensitivity(sensor.name, *fit[:2], lag, explained, is_significant))
        return tuple(sensitivities)

    def significance(self) -> float:
        """The sum of the coefficients, each in its uncertainties."""
        return sum(abs(fit.coefficient) / (fit.uncertainty or 1) for _, fit in self._fits)

    def relative_uncertainty(self) -> float:
        """The largest of those of the significant sensors' coefficients."""
        fits = (fit for sensor, fit in self._fits if sensor.name in self.effects)
        return max((abs(fit.uncertainty / fit.coefficient) for fit in fits), default=0.0)

    def without_the_effects(self, samples: Strip) -> Strip:
        """The record's samples less the significant effects, with gaps where those are unknown."""
        effect = np.sum([np.zeros(len(self.frequency)), *self.effects.values()], axis=0)
        unknown = self._unknown_intervals()
        if self._options.kind == "phase":
            effect = np.append(0, effect.cumsum()) / self._options.scale
            unknown = np.append(False, unknown)
        # The phase that the effect has added while it was unknown is unknown too.
        breaks = sorted({*samples.breaks, *true_runs(unknown)[1].tolist()} - {len(unknown)})
        return Strip(0, np.where(unknown, np.nan, samples.values - effect), tuple(breaks))

    def _unknown_intervals(self) -> Bools:
        """The intervals for which a sensor has no reading, or none as early as its lag needs."""
        middles = self._middles()
        unknown = np.zeros(len(middles), bool)
        for sensor, fit in self._fits:
            if sensor.name in self.effects:
                settled = min(sensor.times[0] + fit.lag.reach * self._bin, len(middles) / 3)
                unknown |= ~sensor.covers(middles) | (middles < settled)
        return unknown


def fitted_environment(
    record: PhaseRecord, options: AnalysisOptions, sensors: Sequence[Readings], first: int = 0
) -> Environment:
    """The better fit: of the readings as they are, or without their repeats.

    A thermometer that updates slowly repeats itself while the room moves on, but a control voltage
    really does rest between its steps.
    """
    as_read = Environment(record, options, sensors, first)
    updates = [each._replace(values=without_repeats(each.values)) for each in sensors]
    if all(new.values is old.values for new, old in zip(updates, sensors, strict=True)):
        return as_read
    return max(as_read, Environment(record, options, updates, first), key=Environment.significance)
