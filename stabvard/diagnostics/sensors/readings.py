"""A sensor's readings, on the time axis of a clock that may depend on it."""

from math import ceil, floor
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct, idct

from stabvard.diagnostics.sensors.regression import FEWEST_COEFFICIENTS, banded
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.series.alignment import positions
from stabvard.series.arrays import Bools, Floats
from stabvard.series.filling import filled
from stabvard.series.time_map import TimeMap
from stabvard.stats.events.frozen import runs_of
from stabvard.stats.events.steady_variance import last_digit

LEAD = 1 / 4
"""How much of a sensor's past, before a window and against its length, a lag can use."""

_LONGEST_GAP = 0.02  # of the record, across which a sensor is interpolated; a round number
_CUT_SHORT = 0.1  # of a slow sensor's runs of equal readings, which lost ones may have shortened
_FEWEST_UPDATES = 48  # a round number
_NEIGHBOURS, _WILD = 5, 10.0  # readings in a median, and times the usual change. Round numbers
_PROBES = 256  # places in a window, from which the sensor's slots in it are found


class Readings(NamedTuple):
    """A sensor's readings around a clock's record. Times are the clock's slots from its start."""

    name: str
    values: Floats
    times: Floats
    step: float

    @property
    def vary(self) -> bool:
        known = self.values[~np.isnan(self.values)]
        return len(known) >= FEWEST_COEFFICIENTS and bool(np.ptp(known))


def slots_beside(clock: TimeMap, slots: range, sensor: TimeMap, extent: range) -> range:
    """Of a sensor's slots in `extent`, those during these slots of a clock and a while before."""
    probes = np.linspace(slots.start - LEAD * len(slots), slots.stop, _PROBES)
    places = positions(clock, sensor, probes)
    if not len(places := places[~np.isnan(places)]):
        return range(0)
    margin = (probes[1] - probes[0]) * clock.tau0 / sensor.tau0 + 1
    start, stop = floor(places.min() - margin), ceil(places.max() + margin)
    return range(max(start, extent.start), min(stop, extent.stop))


def without_repeats(values: Floats) -> Floats:
    """A slow sensor's readings less those that only repeat the last. Otherwise the same array."""
    known = np.flatnonzero(~np.isnan(values))
    runs = runs_of(values[known])
    if len(runs.lengths) < FEWEST_COEFFICIENTS:
        return values
    pace = int(np.quantile(runs.lengths[1:-1], _CUT_SHORT))
    if pace < 2 or len(known) // pace < _FEWEST_UPDATES:
        return values
    since_the_change = np.arange(len(known)) - np.repeat(runs.starts, runs.lengths)
    values = values.copy()
    values[known[since_the_change % pace > 0]] = np.nan
    return values


def _without_wild_readings(values: Floats) -> Floats:
    """The readings less any far from their neighbours, such as a thermometer's 85 C at a reset."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) < FEWEST_COEFFICIENTS:
        return values
    readings = values[known]
    neighbours = sliding_window_view(np.pad(readings, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
    misses = np.abs(readings - np.median(neighbours, axis=1))
    usual = np.quantile(np.abs(np.diff(readings)), 0.9)
    # A sensor that mostly rests has no usual change, so a wild one must be outside its range too.
    low, high = np.quantile(readings, [0.02, 0.98])
    if high == low:
        return values
    values = values.copy()
    values[known[misses > max(_WILD * usual, (high - low) / 2)]] = np.nan
    return values


def readings_beside(clock: TimeMap, slots: range, sensor: TimedSeries) -> Readings:
    """A copy of a sensor's readings during these slots of the clock, and for a while before."""
    step, analysis = sensor.times.tau0 / clock.tau0, sensor.analysis
    wanted = slots_beside(clock, slots, sensor.times, range(analysis.first, analysis.head))
    if not wanted:
        return Readings(sensor.name, np.empty(0), np.empty(0), step)
    times = positions(sensor.times, clock, np.arange(wanted.start, wanted.stop, dtype=float))
    # Where a clock was put back, the readings that were there first stay.
    is_kept = times > np.fmax.accumulate(np.append(-np.inf, times[:-1]))
    is_kept &= (times >= slots.start - LEAD * len(slots) - step) & (times <= slots.stop + step)
    values = analysis.stretch(wanted.start, wanted.stop).values
    values = _without_wild_readings(values[is_kept])
    return Readings(sensor.name, values, times[is_kept] - slots.start, step)


class Sensor:
    """A sensor as a smooth function of time, which knows where it was really read."""

    def __init__(self, readings: Readings, record_length: int) -> None:
        known = np.flatnonzero(~np.isnan(readings.values))
        span, measured = slice(known[0], known[-1] + 1), readings.values[known]
        self.name, self.step, self.times = readings.name, readings.step, readings.times[span]
        self.values = filled(readings.values[span] - measured.mean(), "line").values
        self._read_at = readings.times[known]
        self._longest_gap = max(_LONGEST_GAP * record_length, 3 * readings.step)
        changes = np.diff(measured)
        # White noise alone makes neighbouring changes undo each other.
        white = -float(changes[1:] @ changes[:-1]) / len(changes)
        self.noise = max(white, last_digit(measured, changes) ** 2 / 12)
        """The variance of the sensor's own noise."""

    def covers(self, times: Floats) -> Bools:
        """Whether it was read closely enough around each of these times."""
        after = np.minimum(np.searchsorted(self._read_at, times), len(self._read_at) - 1)
        gaps = self._read_at[after] - self._read_at[np.maximum(after - 1, 0)]
        is_inside = np.abs(times - np.clip(times, *self._read_at[[0, -1]])) <= self.step
        return np.asarray(is_inside & (gaps <= self._longest_gap))

    def binned(self, edges: Floats) -> Floats:
        """Its mean between each two of these even edges."""
        size = edges[1] - edges[0]
        count = int(min(4 * size / self.step, size, 64)) + 1
        times = edges[:-1, None] + size * (np.arange(count) + 0.5) / count
        return np.asarray(np.interp(times, self.times, self.values).mean(axis=1))

    def denoised(self) -> Floats:
        """Its values through Wiener's filter, so that taking its effect out adds no noise."""
        transform = dct(self.values, norm="ortho")
        gains = np.maximum(1 - 1.5 * self.noise / np.maximum(banded(transform**2), 1e-300), 0)
        return np.asarray(idct(transform * gains, norm="ortho"))
