"""A copy of one window, in the forms that the formulas need."""

from collections import Counter
from functools import cached_property

import numpy as np

from stabvard.analysis.summary import Summary
from stabvard.series.arrays import Floats, true_runs
from stabvard.series.filling import Filled
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import MAX_BRIDGED_GAP
from stabvard.stats.estimators.spectral import Detrend, Periodogram
from stabvard.stats.uncertainty.edf_spectral import SpectralQuality


class WindowCopy:
    """A record and its summary. Each form of it is made when first asked for, and then shared."""

    def __init__(self, record: PhaseRecord, summary: Summary) -> None:
        self.record = record
        self.summary = summary
        self.options = summary.options

    @cached_property
    def bridged(self) -> Filled:
        """Fractional frequency, with short gaps in the phase bridged."""
        steps, invented = self.record.bridged_steps(MAX_BRIDGED_GAP)
        steps *= self.summary.scale
        return Filled(steps, invented)

    @cached_property
    def stretches(self) -> list[slice]:
        """The unbroken stretches of frequency, longest first and then newest first."""
        starts, stops = true_runs(~np.isnan(self.bridged.values))
        order = np.lexsort((-starts, starts - stops))
        return list(map(slice, starts[order].tolist(), stops[order].tolist()))

    @cached_property
    def longest(self) -> tuple[Floats, Counter[int]]:
        """The longest stretch, and how many gaps of each length were bridged in it."""
        stretch = self.stretches[0] if self.stretches else slice(0, 0)
        starts, stops = true_runs(np.isnan(self.record.parts[0, stretch]))
        return self.bridged.values[stretch], Counter((stops - starts).tolist())

    @cached_property
    def periodogram(self) -> Periodogram | None:
        frequency = self.longest[0]
        # Two samples less their line are nothing.
        fewest = 2 if self.options.fft_detrend == "none" else 3
        return (
            Periodogram(frequency, self.options.fft_detrend) if len(frequency) >= fewest else None
        )

    def spectral_quality(self, detrend: Detrend, *, reflected: bool) -> SpectralQuality | None:
        noise = self.summary.power_laws
        length = len(self.longest[0])
        if noise is None:
            return None
        return SpectralQuality(length, noise.levels, detrend, reflected=reflected)

    @cached_property
    def time_error(self) -> Floats:
        seconds = 1.0 if self.options.kind == "phase" else float(self.options.tau0)
        return self.record.phase() * seconds
