"""Phase and frequency against time, cut down for a plot in a way that keeps every spike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Forecast
from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.least_squares import Trend
from stabvard.stats.estimators.spectral import centred_index

_BUCKETS = 800
_MOST_BREAKS = 100


class AgeingCurve(NamedTuple):
    """Fractional frequency in the bins that the ageing was fitted to. `age` is in seconds."""

    age: Floats
    measured: Floats
    fitted: Floats


class Cone(NamedTuple):
    """Forecasts from the last sample on, to continue each of a trace's three phases."""

    after: Floats
    uncertainty: Floats
    phase: Floats
    less_offset: Floats
    less_drift: Floats


class End(NamedTuple):
    """Where a phase less a trend ends, and that trend's frequency and drift a second there."""

    phase: float
    frequency: float
    drift: float

    def continued(self, after: Floats, changes: Floats) -> Floats:
        return self.phase + changes - (self.frequency + self.drift / 2 * after) * after


@dataclass(frozen=True)
class Trace:
    """A window against time.

    `age` is in seconds, and each series has a row of lows and of highs.
    """

    age: Floats
    phase: Floats
    frequency: Floats
    breaks: Floats
    less_offset: Floats
    less_drift: Floats
    """The phase without the fitted offset and drift; `less_offset` keeps the drift."""
    ends: tuple[End, End]
    """Those of `less_offset` and `less_drift`."""
    ageing: AgeingCurve | None = None
    cone: Cone | None = None

    def with_a_cone(self, last: float, forecasts: Sequence[Forecast]) -> "Trace":
        """The trace with these forecasts from a time error of `last`."""
        rows = [(each.after, each.uncertainty, each.phase) for each in forecasts]
        after, uncertainty, phase = np.array([(0.0, 0.0, last), *rows]).T
        less = (end.continued(after, phase - last) for end in self.ends)
        return replace(self, cone=Cone(after, uncertainty, phase, *less))


def make_trace(record: PhaseRecord, options: AnalysisOptions, trend: Trend) -> Trace | None:
    tau0, summed = float(options.tau0), options.kind == "frequency"
    steps = record.steps()
    if not len(steps):
        return None
    phase = record.phase() - options.delay
    width = -(-len(phase) // _BUCKETS)
    starts = np.arange(0, len(phase), width)
    frequency = np.append(np.nan, steps)
    if summed:
        phase = np.where(np.isnan(frequency), np.nan, phase)
    origins = np.array([0] if summed else [0, *record.break_indices()])

    def extremes(values: Floats) -> Floats:
        return np.array([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])

    def residual(drift: float) -> tuple[Floats, End]:
        """The phase less the offset and this drift, each unbroken stretch about its mean."""
        slots, offset = centred_index(len(phase)), trend.offset or 0.0
        if summed:
            rest = np.nancumsum(frequency - offset - drift * slots) + 0 * frequency
        else:
            rest = phase - (offset + drift / 2 * slots) * slots
        present = ~np.isnan(rest)
        totals = np.add.reduceat(np.where(present, rest, 0), origins)
        counts = np.add.reduceat(present, origins, dtype=np.int64)
        rest -= (totals / np.maximum(counts, 1)).repeat(np.diff(origins, append=len(rest)))
        rest *= tau0 if summed else 1
        last = float(rest[present][-1]) if present.any() else 0.0
        rate = (offset + drift * slots[-1]) * options.scale
        return extremes(rest), End(last, rate, drift * options.scale / tau0)

    less_offset, offsets_end = residual(0.0)
    less_drift, drifts_end = residual(trend.drift or 0.0)
    return Trace(
        age=np.maximum(len(phase) - 1 - starts - (width - 1) / 2, 0) * tau0,
        phase=extremes(phase) * (tau0 if summed else 1),
        frequency=extremes(frequency) / (1 if summed else tau0),
        breaks=(len(phase) - 1 - origins[1:][-_MOST_BREAKS:]).astype(float) * tau0,
        less_offset=less_offset,
        less_drift=less_drift,
        ends=(offsets_end, drifts_end),
    )
