"""A copy of one window, in the forms that the formulas need."""

from collections import Counter
from functools import cached_property

import numpy as np

from stabvard.analysis.summary import Summary
from stabvard.running.ring import Record
from stabvard.series.arrays import Floats, true_runs
from stabvard.stats.estimators.spectral import Detrend, Periodogram
from stabvard.stats.uncertainty.edf_spectral import SpectralQuality

MAX_BRIDGED_GAP = 10
"""Phase gaps of up to this many slots are bridged by a straight line. The bias of that is allowed
for as if each gap stood alone, which longer ones would strain; see the `losses` study."""


class WindowCopy:
    """Each form is made when it is first asked for, and then shared between the formulas."""

    def __init__(self, record: Record, summary: Summary) -> None:
        self.record = record
        self.summary = summary
        self.options = summary.options

    @cached_property
    def bridged(self) -> tuple[Floats, Floats, Floats]:
        """Fractional frequency with short phase gaps bridged, and where and how long those are."""
        record = self.record
        phase = record.parts[0]
        starts, stops = true_runs(np.isnan(phase))
        short = (starts > 0) & (stops < len(phase)) & (stops - starts <= MAX_BRIDGED_GAP)
        starts, stops = starts[short], stops[short]
        if record.segments is not None:
            unbroken = record.segments[starts - 1] == record.segments[stops]
            starts, stops = starts[unbroken], stops[unbroken]
        steps = record.steps()
        slopes = (phase[stops] - phase[starts - 1]) / (stops - starts + 1)
        for offset in range(-1, int((stops - starts).max(initial=-1))):
            within = starts + offset < stops
            steps[starts[within] + offset] = slopes[within]
        steps *= self.summary.scale
        return steps, starts, stops - starts

    @cached_property
    def stretches(self) -> list[slice]:
        """The unbroken stretches of frequency, longest first and then newest first."""
        starts, stops = true_runs(~np.isnan(self.bridged[0]))
        order = np.lexsort((-starts, starts - stops))
        return list(map(slice, starts[order].tolist(), stops[order].tolist()))

    @cached_property
    def longest(self) -> tuple[Floats, Counter[int]]:
        """The longest stretch, and how many gaps of each length were bridged in it."""
        frequency, starts, lengths = self.bridged
        stretch = self.stretches[0] if self.stretches else slice(0, 0)
        inside = (starts > stretch.start) & (starts <= stretch.stop)
        return frequency[stretch], Counter(lengths[inside].tolist())

    @cached_property
    def periodogram(self) -> Periodogram | None:
        frequency = self.longest[0]
        # Two samples less their line are nothing.
        fewest = 2 if self.options.fft_detrend == "none" else 3
        return (
            Periodogram(frequency, self.options.fft_detrend) if len(frequency) >= fewest else None
        )

    def spectral_quality(self, detrend: Detrend, *, reflected: bool) -> SpectralQuality | None:
        noise = self.summary.noise
        length = len(self.longest[0])
        if noise is None:
            return None
        return SpectralQuality(length, noise.levels, detrend, reflected=reflected)

    @cached_property
    def time_error(self) -> Floats:
        seconds = 1.0 if self.options.kind == "phase" else float(self.options.tau0)
        return self.record.phase() * seconds

    def without_breaks(self, terms: Floats, span: int) -> Floats:
        """`terms` has one value for each run of `span` intervals. Those with a break become NaN."""
        if (segments := self.record.segments) is None:
            return terms
        return np.where(segments[span:] == segments[:-span], terms, np.nan)
