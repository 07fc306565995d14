"""The record that a holdover forecast starts from. Units are slots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stabvard.series.arrays import Bools, Floats, Ints, true_runs
from stabvard.series.filling import filled
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind, Strip
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.noise.power_law import true_variance

_LONGEST_FILLED = 10  # slots; after a longer hole in a frequency, the phase has a new origin


@dataclass(frozen=True)
class Past:
    """A phase that ends with a sample."""

    phase: Floats
    segments: Ints
    """A number for each sample, which rises at each break."""
    filling_variance: Floats
    """The variance that filled samples have added to the phase, from the start up to each."""

    @classmethod
    def unbroken(cls, length: int) -> "Past":
        """So many slots that all have a sample, for weights that suit any such stretch."""
        return cls(np.zeros(length), np.zeros(length, dtype=np.int64), np.zeros(length))

    @cached_property
    def is_known(self) -> Bools:
        return np.asarray(~np.isnan(self.phase))

    @cached_property
    def known(self) -> Ints:
        return np.flatnonzero(self.is_known)

    @cached_property
    def joined(self) -> Floats:
        """The phase with its gaps filled and its breaks closed, along its own drift."""
        if self.is_known.all() and self.segments[0] == self.segments[-1]:
            return self.phase
        record = PhaseRecord(self.phase[None], self.segments.astype(np.uint32))
        steps, slots = record.bridged_steps().values, np.arange(len(self.phase) - 1.0)
        if np.count_nonzero(is_known := ~np.isnan(steps)) < 2:
            return np.zeros(len(self.phase))
        drift = np.polyfit(slots[is_known], steps[is_known], 1)[0]
        parabola = drift * np.arange(len(self.phase)) ** 2 / 2
        rest = PhaseRecord((self.phase - parabola)[None], record.origins).bridged_steps().values
        return np.asarray(parabola + np.append(0, filled(rest, "mean").values.cumsum()))

    @cached_property
    def sums(self) -> Floats:
        """Of the joined phase before each slot."""
        return np.append(0, self.joined.cumsum())


def past_of(strip: Strip, kind: Kind, noise: PowerLawFit) -> Past:
    """The past of samples that end with one. A frequency's phase counts from zero at its start."""
    if kind == "phase":
        return Past(strip.values, strip.break_flags().cumsum(), np.zeros(len(strip.values)))
    # Short holes are filled, and the forecast is told how unsure the phase is across each.
    frequency, invented = filled(strip.values, "mean", longest=_LONGEST_FILLED)
    unknown, step_variances = np.isnan(frequency), np.zeros(len(frequency) + 1)
    starts, stops = true_runs(invented)
    for length in np.unique(stops - starts).tolist():
        allan = true_variance(noise.levels_at(length), ALLAN, length)
        step_variances[stops[stops - starts == length]] = 2 * allan * length**2
    phase = np.append(0, np.nancumsum(frequency))
    is_measured = ~(unknown | invented)
    phase[1:-1][~(is_measured[1:] | is_measured[:-1])] = np.nan
    origins = np.append(0, np.cumsum(unknown & ~np.append(unknown[1:], False)))
    return Past(phase, origins, step_variances.cumsum())
