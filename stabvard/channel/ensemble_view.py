"""A hat or a group at one moment, as the alerts of its clocks see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stabvard.alerts.rule import WantedPass, is_in_a_run
from stabvard.analysis.analysis import LONGEST_BY_SAMPLE
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Ageing, Compliance, Report
from stabvard.analysis.short_window import WindowVariance
from stabvard.diagnostics.ensemble.blame import culprit, weights_of
from stabvard.diagnostics.ensemble.ensemble_analysis import EnsembleAnalysis
from stabvard.diagnostics.ensemble.short_windows import (
    pairs_on_common_terms,
    variances_in_a_group,
    variances_in_a_hat,
)
from stabvard.diagnostics.ensemble.solver import less_the_others
from stabvard.series.alignment import Aligned
from stabvard.series.arrays import Floats
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import ALLAN, Estimator
from stabvard.stats.estimators.terms import terms_of

_WEIGHED = 512  # slots from which each clock's weight is found; a round number
_AROUND_AN_EVENT = 256  # slots; a round number


class EnsembleLook:
    """The ensemble up to `head`. It keeps what it works out, since its clocks ask the same."""

    def __init__(self, analysis: EnsembleAnalysis, first: int, head: int) -> None:
        self._analysis, self._options, self.first, self.head = (
            analysis,
            analysis.options,
            first,
            head,
        )
        self._variances: dict[tuple[Estimator, int, int], list[list[WindowVariance]]] = {}
        self._alone: dict[tuple[int, int, bool], Aligned] = {}
        self._culprits: dict[int, int | None] = {}

    def _window(self, length: int, ago: int = 0) -> range:
        return range(self.head - ago - self._options.samples_in(length), self.head - ago)

    def report(self, clock: int, length: int, *, refit: bool = True) -> Report:
        slots = range(max(self._window(length).start, self.first), self.head)
        return self._analysis.report(clock, length, slots, refit=refit)

    def window_variances(
        self, estimator: Estimator, length: int, ago: int
    ) -> list[list[WindowVariance]]:
        """For each clock, the variances of the window that ended `ago` slots before the head."""
        analysis, options, key = self._analysis, self._options, (estimator, length, ago)
        if key in self._variances:
            return self._variances[key]
        if analysis.method == "group":
            slots = self._window(length, ago)
            samples = analysis.aligned(slots)
            samples.values[list(analysis.pairing_checks.anywhere_in(slots))] = np.nan
            return self._variances.setdefault(
                key, variances_in_a_group(options, estimator, length, samples)
            )
        if length <= LONGEST_BY_SAMPLE and analysis.has_the_samples(length):
            samples = analysis.aligned(self._window(length, ago))
            pairs = pairs_on_common_terms(options, estimator, length, samples)
        else:
            pairs = [pair.analysis.window_variances(*key) for pair in analysis.members]
        return self._variances.setdefault(key, [variances_in_a_hat(pairs, float(options.tau0))])

    @cached_property
    def _weights(self) -> Floats | None:
        record = self._analysis.record(range(self.head - _WEIGHED, self.head), as_read=True)
        terms = terms_of(record, ALLAN, 1)
        terms[self._out_of_step] = np.nan
        return weights_of(terms)

    @cached_property
    def _out_of_step(self) -> list[int]:
        return list(self._analysis.pairing_checks.at_the_end_of(range(self.first, self.head)))

    def alone(self, start: int, stop: int, *, as_read: bool) -> Aligned:
        """Each clock of a group less the mean of the others, with the reference last."""
        if (key := (start, stop, as_read)) not in self._alone:
            values, breaks = self._analysis.aligned(range(start, stop), as_read=as_read)
            values[self._out_of_step] = np.nan
            breaks = np.pad(breaks, ((0, 1), (0, 0)))
            if (weights := self._weights) is None:
                values = np.full(breaks.shape, np.nan)
            else:
                values = less_the_others(values, weights)
                breaks |= breaks[weights > 0].any(axis=0)
            self._alone[key] = Aligned(values, breaks)
        return self._alone[key]

    def culprit(self, slot: int) -> int | None:
        """The clock whose event it is that shows at this slot."""
        if slot not in self._culprits:
            start, stop = slot - _AROUND_AN_EVENT, min(slot + _AROUND_AN_EVENT, self.head)
            alone = self.alone(start, stop, as_read=True).values
            weights = np.zeros(len(alone)) if self._weights is None else self._weights
            self._culprits[slot] = culprit(alone, weights, self._options.kind, _AROUND_AN_EVENT)
        return self._culprits[slot]


@dataclass(frozen=True)
class ClockView:
    """One clock of an ensemble, as the `Subject` of its alerts."""

    _look: EnsembleLook
    _clock: int
    _excluded: list[ExcludedRun]
    options: AnalysisOptions
    first: int
    head: int

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        return self._look.report(self._clock, length)

    def window_variances(
        self, estimator: Estimator, length: int, ago: int = 0
    ) -> list[WindowVariance]:
        return self._look.window_variances(estimator, length, ago)[self._clock]

    def _strip(self, start: int, stop: int, *, as_read: bool) -> Strip:
        values, breaks = self._look.alone(start, stop, as_read=as_read)
        slots = start + np.flatnonzero(breaks[self._clock])
        return Strip(start, values[self._clock], tuple(slots.tolist()))

    def recent(self, start: int, stop: int) -> Strip:
        return self._strip(start, stop, as_read=True)

    def as_read(self, start: int, stop: int) -> Strip:
        return self.recent(start, stop)

    def ageing(self, length: int) -> Ageing | None:
        raise NotImplementedError("a clock alone has no frequency of its own")

    def compliance(self, wanted: WantedPass) -> Compliance:
        raise NotImplementedError("a clock alone has no time error of its own")

    def stretch(self, start: int, stop: int) -> Strip:
        return self._strip(start, stop, as_read=False)

    def is_to_blame(self, slot: int) -> bool:
        return not is_in_a_run(slot, self._excluded) and self._look.culprit(slot) == self._clock
