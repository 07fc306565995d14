"""Phase and frequency against time, cut down for a plot in a way that keeps every spike."""

from dataclasses import dataclass

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.running.ring import Record
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.least_squares import Trend
from stabvard.stats.estimators.spectral import centred_index

_BUCKETS = 800
_MOST_BREAKS = 100


@dataclass(frozen=True)
class Trace:
    """Times are seconds before the newest sample. Each series has a row of lows and of highs."""

    age: Floats
    phase: Floats
    frequency: Floats
    breaks: Floats
    less_offset: Floats
    less_drift: Floats
    """The phase without the fitted offset, and without the drift too."""


def make_trace(record: Record, options: AnalysisOptions, trend: Trend) -> Trace | None:
    tau0, summed = float(options.tau0), options.kind == "frequency"
    steps = record.steps()
    if not len(steps):
        return None
    phase = record.phase()
    width = -(-len(phase) // _BUCKETS)
    starts = np.arange(0, len(phase), width)
    frequency = np.append(np.nan, steps)
    origins = np.zeros(1, dtype=np.int64)
    if summed:
        phase = np.where(np.isnan(frequency), np.nan, phase)
    elif record.segments is not None:
        origins = np.append(0, 1 + np.flatnonzero(np.diff(record.segments)))

    def extremes(values: Floats) -> Floats:
        return np.array([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])

    def residual(drift: float) -> Floats:
        """Each unbroken stretch about its own mean."""
        slots, offset = centred_index(len(phase)), trend.offset or 0.0
        if summed:
            rest = np.nancumsum(frequency - offset - drift * slots) + 0 * frequency
        else:
            rest = phase - (offset + drift / 2 * slots) * slots
        present = ~np.isnan(rest)
        totals = np.add.reduceat(np.where(present, rest, 0), origins)
        counts = np.add.reduceat(present, origins, dtype=np.int64)
        rest -= (totals / np.maximum(counts, 1)).repeat(np.diff(origins, append=len(rest)))
        return extremes(rest) * (tau0 if summed else 1)

    return Trace(
        age=np.maximum(len(phase) - 1 - starts - (width - 1) / 2, 0) * tau0,
        phase=extremes(phase) * (tau0 if summed else 1),
        frequency=extremes(frequency) / (1 if summed else tau0),
        breaks=(len(phase) - 1 - origins[1:][-_MOST_BREAKS:]).astype(float) * tau0,
        less_offset=residual(0.0),
        less_drift=residual(trend.drift or 0.0),
    )
