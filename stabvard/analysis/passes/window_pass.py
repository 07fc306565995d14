"""A pass over a window, which is a list of resolutions from the finest to the coarsest.

An exact window has one: its samples. A thinned one has its newest samples for the short taus, and
its cells for the long.
"""

import numpy as np

from stabvard.analysis.passes.resolution import Resolution
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.passes.thinned_resolutions import Cells, NewestSamples
from stabvard.analysis.summary import Summary
from stabvard.running.accumulator import Accumulator
from stabvard.running.thinning.thinned_accumulator import ThinnedAccumulator
from stabvard.stats.estimators.spectral import Spectrum


class WindowPass:
    """Computes the estimators that have no running sums. It holds copies, and may run anywhere."""

    def __init__(self, summary: Summary, accumulator: Accumulator) -> None:
        self.summary = summary
        self.resolutions: list[Resolution]
        if isinstance(accumulator, ThinnedAccumulator) and accumulator.is_thinned(summary.length):
            self.resolutions = [NewestSamples(summary, accumulator), Cells(summary, accumulator)]
        else:
            record = accumulator.record(min(summary.length, accumulator.exact))
            self.resolutions = [Resolution(record, summary)]

    def run(self, *, for_display: bool = False) -> PassResult:
        *finer, coarsest = self.resolutions  # only the coarsest covers the whole window
        result = coarsest.run(for_display=for_display)
        for resolution in reversed(finer):
            short = resolution.run()
            spectrum = _spliced(result.spectrum, short.spectrum, coarsest.highest_frequency)
            result = PassResult(short.points + result.points, spectrum, result.trace)
        return result


def _spliced(low: Spectrum | None, high: Spectrum | None, edge: float) -> Spectrum | None:
    """One spectrum below the frequency `edge`, and another from there on."""
    if low is None or high is None:
        return low or high
    columns = (
        np.append(below[low.frequency < edge], above[high.frequency >= edge])
        for below, above in zip(vars(low).values(), vars(high).values(), strict=True)
        if below is not None
    )
    return Spectrum(*columns)
