"""A record's frequency in a few equal bins, which is all that a fit of its ageing needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stabvard.series.arrays import Bools, Floats, Ints
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind, Strip

BINS = 64  # enough to tell the noises apart, and few enough to fit in milliseconds
FEWEST_BINS = 24  # that have data. A round number
_LEAST_FILL = 0.25  # of the median bin's samples, since a bin with fewer is much noisier
_MOST_BROKEN = 0.25  # of the bins; with more breaks than that, the phase is of no use


@dataclass(frozen=True)
class Bins:
    """Mean frequencies in the samples' unit for each slot. Times are slots from the strip's start.

    Of phase, a bin is the slope from the mean of one run of samples to that of the next. That
    averages phase noise away, as the modified Allan variance does.
    """

    frequency: Floats
    """NaN where it is not known."""
    edges: Ints
    """The first slot of each run of samples, and the end of the last."""
    centres: Floats
    spreads: Floats
    """The mean and the standard deviation of the times of each run's samples."""
    of_phase: bool
    length: int
    """The time of the record's end."""

    @cached_property
    def known(self) -> Bools:
        return np.asarray(~np.isnan(self.frequency))

    @property
    def averages_phase(self) -> bool:
        return self.of_phase and self.edges[-1] >= 2 * len(self.centres)

    @property
    def times(self) -> Floats:
        """The middle of each bin."""
        return (self.centres[1:] + self.centres[:-1]) / 2 if self.of_phase else self.centres

    def slots_of(self, bins: range) -> range:
        """The slots of the samples that these bins are made of."""
        return range(int(self.edges[bins.start]), int(self.edges[bins.stop + self.of_phase]))

    def of_shape(self, phase_at: Callable[[Floats], Floats]) -> Floats:
        """The bins that a smooth phase would give with the record's gaps. Time is the last axis.

        Two points with a run's mean and spread stand for its samples, as in Gauss's quadrature.
        """
        if not self.of_phase:
            half = np.sqrt(3 * self.spreads**2 + 0.25)  # of an even run with that spread
            start, end = np.maximum(self.centres - half, 0), self.centres + half
            return np.asarray((phase_at(end) - phase_at(start)) / (end - start))
        before, after = np.maximum(self.centres - self.spreads, 0), self.centres + self.spreads
        return np.asarray(np.diff(phase_at(before) + phase_at(after)) / (2 * np.diff(self.centres)))


def without_gaps_at_the_ends(strip: Strip) -> Strip:
    is_present = ~np.isnan(strip.values)
    if not is_present.any():
        return strip.part(strip.end, strip.end)
    first, end = int(is_present.argmax()), len(is_present) - int(is_present[::-1].argmax())
    return strip.part(strip.first + first, strip.first + end)


def bins_of(strip: Strip, kind: Kind) -> Bins | None:
    """The bins of these samples; None if too few would have data."""
    if len(strip.values) < FEWEST_BINS + (kind == "phase"):
        return None
    bins = _of_phase(strip) if kind == "phase" else _of_frequency(strip.values)
    return bins if bins.known.sum() >= FEWEST_BINS else None


def _of_frequency(frequency: Floats) -> Bins:
    means, edges, centres, spreads = _runs(frequency, BINS)
    return Bins(means, edges, centres + 0.5, spreads, of_phase=False, length=len(frequency))


def _of_phase(strip: Strip) -> Bins:
    means, edges, centres, spreads = _runs(strip.values, BINS + 1)
    breaks = np.array(strip.breaks, dtype=int) - strip.first
    breaks_so_far = np.searchsorted(breaks, [edges[:-2], edges[2:] - 1], "right")
    is_broken = breaks_so_far[1] > breaks_so_far[0]
    if is_broken.mean() > _MOST_BROKEN:
        return _of_frequency(PhaseRecord.of_strip(strip, "phase").bridged_steps(edges[1]).values)
    frequency = np.where(is_broken, np.nan, np.diff(means) / np.diff(centres))
    return Bins(frequency, edges, centres, spreads, of_phase=True, length=len(strip.values) - 1)


def _runs(samples: Floats, most: int) -> tuple[Floats, Ints, Floats, Floats]:
    """Cut samples into runs: their means, their edges, and the mean and spread of their slots."""
    edges = np.linspace(0, len(samples), min(most, len(samples)) + 1).round().astype(np.int64)
    starts, sizes = edges[:-1], np.diff(edges)
    means = np.add.reduceat(samples, starts) / sizes
    centres, spreads = starts + (sizes - 1) / 2, np.sqrt((sizes**2.0 - 1) / 12)
    fills = np.ones(len(sizes))
    for run in np.flatnonzero(np.isnan(means)).tolist():
        present = starts[run] + np.flatnonzero(~np.isnan(samples[edges[run] : edges[run + 1]]))
        fills[run] = len(present) / sizes[run]
        if len(present):
            means[run] = samples[present].mean()
            centres[run], spreads[run] = present.mean(), present.std()
    means[fills < _LEAST_FILL * np.median(fills)] = np.nan
    return means, edges, centres, spreads
