"""A group at one moment, as the alerts of its clocks see it. They share its work."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Report
from stabvard.analysis.short_window import WindowVariance
from stabvard.channel.alignment import AlignedSamples
from stabvard.diagnostics.ensemble.blame import culprit, quiet_terms
from stabvard.diagnostics.ensemble.clocks import levels_of_clocks
from stabvard.diagnostics.ensemble.pair_sums import Aligned, Phases, pair_sums
from stabvard.diagnostics.ensemble.solver import less_the_others, resolved
from stabvard.running.block_sums import Family
from stabvard.series.arrays import Floats
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import ALLAN, Estimator

_WEIGHED, _FEWEST_WEIGHED = 512, 16  # slots
_NEWEST = 64  # slots, which a channel must have to be in the mean
_AROUND_AN_EVENT = 256  # slots


class GroupLook:
    def __init__(self, samples: AlignedSamples, options: AnalysisOptions, head: int) -> None:
        self._samples, self._options, self.head = samples, options, head
        self.first = samples.first
        self._summed = options.kind == "frequency"
        self._levels: dict[tuple[Estimator, int, int], list[list[WindowVariance]]] = {}
        self._alone: dict[tuple[int, int, bool], Aligned] = {}
        self._culprits: dict[int, int | None] = {}

    def levels(self, estimator: Estimator, length: int, ago: int) -> list[list[WindowVariance]]:
        if (key := (estimator, length, ago)) not in self._levels:
            stop = self.head - ago
            aligned = self._samples.aligned(stop - length - (not self._summed), stop)
            phases, clocks = Phases(aligned, summed=self._summed), len(aligned.values)
            self._levels[key] = levels_of_clocks(self._options, estimator, length, phases, clocks)
        return self._levels[key]

    @cached_property
    def _weights(self) -> Floats | None:
        """Of each clock in the mean that the others are held against. None if too few have any."""
        aligned = self._samples.aligned(self.head - _WEIGHED, self.head, as_read=True)
        terms = Phases(aligned, summed=self._summed).terms(Family(ALLAN), 1)
        present = ~np.isnan(terms)
        counts = np.array([present.sum(axis=1), present[:, -_NEWEST:].sum(axis=1)])
        usable = (counts >= 0.9 * np.sort(counts[:, :-1])[:, [-2]]).all(axis=0)
        terms = terms[usable][:, present[usable].all(axis=0)]
        if len(terms) < 3 or terms.shape[1] < _FEWEST_WEIGHED:
            return None
        squares, count = pair_sums(quiet_terms(terms))
        weights = np.zeros(len(usable))
        weights[usable] = resolved(squares, usable[usable], np.array(count)).weights
        return weights

    def alone(self, start: int, stop: int, *, as_read: bool) -> Aligned:
        """Each clock less the mean of the others."""
        if (key := (start, stop, as_read)) not in self._alone:
            _, values, breaks = self._samples.aligned(start, stop, as_read=as_read)
            if (weights := self._weights) is None:
                values[:] = np.nan
            else:
                values = less_the_others(values, weights)
                breaks |= breaks[weights > 0].any(axis=0)
            self._alone[key] = Aligned(start, values, breaks)
        return self._alone[key]

    def culprit(self, slot: int) -> int | None:
        if slot not in self._culprits:
            start, stop = slot - _AROUND_AN_EVENT, min(slot + _AROUND_AN_EVENT, self.head)
            values = _bridged(self.alone(start, stop, as_read=True).values)
            phases = (values - values[:, :1]).cumsum(axis=1) if self._summed else values
            self._culprits[slot] = culprit(phases, _AROUND_AN_EVENT)
        return self._culprits[slot]


def _bridged(rows: Floats) -> Floats:
    """So that a step in a gap shows at its end."""
    slots, result = np.arange(rows.shape[1]), rows.copy()
    for row in result:
        if 1 < len(known := np.flatnonzero(~np.isnan(row))) < len(row):
            ramp = float(np.median(np.diff(row[known]) / np.diff(known))) * slots
            last = known[np.maximum(np.searchsorted(known, slots, "right") - 1, 0)]
            row[:] = (row - ramp)[last] + ramp
    return result


@dataclass(frozen=True)
class ClockView:
    """One of its clocks."""

    _look: GroupLook
    _index: int
    _report: Callable[[int], Report]
    options: AnalysisOptions
    first: int
    head: int

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        return self._report(length)

    def levels(self, estimator: Estimator, length: int, ago: int = 0) -> list[WindowVariance]:
        return self._look.levels(estimator, length, ago)[self._index]

    def _strip(self, aligned: Aligned) -> Strip:
        breaks = aligned.first + np.flatnonzero(aligned.breaks[self._index])
        return Strip(aligned.first, aligned.values[self._index], tuple(breaks.tolist()))

    def recent(self, start: int, stop: int) -> Strip:
        return self._strip(self._look.alone(start, stop, as_read=True))

    def stretch(self, start: int, stop: int) -> Strip:
        return self._strip(self._look.alone(start, stop, as_read=False))

    def is_to_blame(self, slot: int) -> bool:
        return self._look.culprit(slot) == self._index
