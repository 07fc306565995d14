"""The back of a channel: strips in, screened for outliers, and reports out."""

from collections.abc import Sequence
from dataclasses import replace
from math import isclose
from typing import NamedTuple

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.thinned_pass import pass_over
from stabvard.analysis.passes.window_pass import Pass
from stabvard.analysis.report import Report
from stabvard.analysis.screening import RECENT_SLOTS, Screen, Screening
from stabvard.analysis.short_window import WindowVariance, variances_of_blocks, variances_of_samples
from stabvard.analysis.summary import Summary
from stabvard.analysis.variances import accumulator_for, family_of
from stabvard.diagnostics.sensors.environment import Sensor, WithSensors
from stabvard.running.ring import Record
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.thinned_accumulator import ThinnedAccumulator
from stabvard.series.arrays import count_present
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Estimator

_SCREEN_AFTER = 2048  # slots; seldom enough to be cheap, and well within those that are kept
# A character is used again while the window has moved by less than this share of itself, and
# its shortest variance by less than this share. The bounds then change in their third digit.
_REFIT_AFTER, _REFIT_CHANGE = 1e-3, 0.01
_LONGEST_BY_SAMPLE = 16384  # slots; a longer window has at least 16 blocks of running sums


class _Fit(NamedTuple):
    head: int
    variance: float
    character: NoiseModel | None


class Analysis:
    """The statistics of one series, over any window up to `longest` intervals."""

    def __init__(
        self,
        options: AnalysisOptions,
        longest: int,
        screening: Screening,
        first_slot: int,
        thinning: Thinning | None = None,
        digests: Sequence[Digest] = (),
    ) -> None:
        """`digests` stand for the samples before `first_slot`, and may reach beyond it."""
        self.options = options
        self.first = min([first_slot, *(digest.first for digest in digests)])
        self.samples = 0
        self._longest, self.drops_outliers = longest, screening.drop
        self._screen = Screen(screening, options.kind, first_slot)
        self._accumulator = accumulator_for(options, longest, first_slot, thinning, digests)
        self.unsaved_digests: dict[int, Digest] = {}
        """By era, those that have changed. Whoever stores them empties it."""
        if isinstance(self._accumulator, ThinnedAccumulator):
            self._accumulator.unsaved = self.unsaved_digests
        self._summaries: dict[int, Summary] = {}
        self._fits: dict[int, _Fit] = {}

    @property
    def head(self) -> int:
        return self._screen.head

    @property
    def outliers(self) -> int:
        self.fold()
        return self._screen.outlier_count

    def add(self, strip: Strip) -> None:
        """The strip lies beyond the head, or else corrects some of the newest slots."""
        if strip.first - self.head > RECENT_SLOTS:
            self.fold()
            self._accumulator.add_gap(strip.first - self.head)
            self._screen.skip_to(strip.first)
        self.samples += count_present(strip.values)
        if strip.first < self.head:
            self.samples -= count_present(self._screen.as_read(strip.first, strip.end).values)
        self._summaries.clear()
        self._screen.write(strip)
        if self._screen.unscreened > _SCREEN_AFTER:
            self.fold()

    def recent(self, start: int, stop: int) -> Strip:
        """Samples as read, outliers included. Only the newest RECENT_SLOTS are there."""
        strip = self._screen.as_read(start, stop)
        if (forgotten := self.head - RECENT_SLOTS - start) <= 0:
            return strip
        values = strip.values.copy()
        values[:forgotten] = float("nan")
        return strip._replace(values=values)

    def stretch(self, start: int, stop: int) -> Strip:
        """Samples as they are analysed. Those that neither a window nor `recent` has are gaps."""
        oldest, recent = self.head - self._accumulator.exact - 1, self.head - RECENT_SLOTS
        if max(start, oldest) >= recent and not self.drops_outliers:
            return self.recent(start, stop)
        self.fold()
        held = self._accumulator.strip(max(start, oldest), stop)
        gaps = Strip(start, np.full(stop - start, np.nan))
        return gaps.overlaid(held) if len(held.values) else gaps

    def levels(self, estimator: Estimator, length: int, ago: int) -> list[WindowVariance]:
        """Of the `length` intervals that ended `ago` slots before the head."""
        options, stop = self.options, self.head - ago
        if length <= _LONGEST_BY_SAMPLE:
            strip = self.stretch(stop - length - (options.kind == "phase"), stop)
            return variances_of_samples(options, estimator, length, strip)
        self.fold()
        exact = self._accumulator.exact
        held = min(length, (exact if length <= exact else self._longest) - ago)
        if held <= exact < length + ago:  # a thinned window's past is there whole or not at all
            held *= length <= exact
        sums = self._accumulator.blocks(family_of(estimator), max(held, 0), ago if held > 0 else 0)
        return variances_of_blocks(options, estimator, length, sums)

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        """Of the running sums, and so without the estimators that need a pass.

        Bounds take most of the time. Without `refit`, they rest on the character of an earlier
        report if the window has hardly changed since.
        """
        summary = self._summary(length)
        if not bounds:
            return Summary(replace(self.options, confidence=None), length, summary.window).report
        if not refit and (fit := self._fits.get(length)) and self._still_holds(fit, summary):
            return Summary(self.options, length, summary.window, known=fit.character).report
        summary = self._with_evidence(length)
        self._fits[length] = _Fit(self.head, summary.shortest_variance, summary.character)
        return summary.report

    def has_lost_taus(self, length: int) -> bool:
        return self._summary(length).has_lost_taus

    def held(self, length: int) -> range:
        """The slots of as much of a window as is kept at the full rate."""
        count = min(length, self._accumulator.exact) + (self.options.kind == "phase")
        return range(max(self.head - count, self._accumulator.first_slot), self.head)

    def record(self, length: int) -> Record:
        """A copy of those."""
        self.fold()
        return self._accumulator.record(min(length, self._accumulator.exact))

    def window_pass(self, length: int, sensors: Sequence[Sensor] = ()) -> Pass:
        """The sensors' times count from the start of `record`."""
        plain = pass_over(self._accumulator, summary := self._with_evidence(length))
        return WithSensors(plain, self.record(length), summary, sensors) if sensors else plain

    def full_report(self, length: int, sensors: Sequence[Sensor] = ()) -> Report:
        """With a pass over the window made here and now, if it would add anything."""
        report = self.report(length)
        if not (sensors or self.options.needs_pass or self.has_lost_taus(length)):
            return report
        return self.window_pass(length, sensors).run().joined_to(report, self.options.estimators)

    def fold(self) -> None:
        if self._screen.unscreened:
            self._accumulator.write(self._screen.screened(self._accumulator.first_slot))

    def _summary(self, length: int) -> Summary:
        if length not in self._summaries:
            self.fold()
            window = self._accumulator.window(length)
            self._summaries[length] = Summary(self.options, length, window)
        return self._summaries[length]

    def _with_evidence(self, length: int) -> Summary:
        if (summary := self._summary(length)).evidence is None:
            self._summaries[length] = summary.with_evidence(self._accumulator)
        return self._summaries[length]

    def _still_holds(self, fit: _Fit, summary: Summary) -> bool:
        moved = (self.head - fit.head) / max(summary.window.intervals, 1)
        steady = isclose(fit.variance, summary.shortest_variance, rel_tol=_REFIT_CHANGE)
        return moved < _REFIT_AFTER and steady
