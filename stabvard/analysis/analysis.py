"""The one way from samples to a report, which channels, `Monitor` and past stretches all take."""

from collections.abc import Sequence
from dataclasses import replace
from math import hypot, inf, isclose, sqrt
from typing import NamedTuple

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.window_pass import WindowPass
from stabvard.analysis.report import Report, TimeError
from stabvard.analysis.short_window import WindowVariance, variances_of_blocks, variances_of_samples
from stabvard.analysis.summary import KnownUncertainties, Summary
from stabvard.analysis.variances import family_of, layout_for, thinned_layout
from stabvard.running.accumulator import Accumulator
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.thinned_accumulator import ThinnedAccumulator
from stabvard.running.time_error import PhaseSums
from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Estimator

# A noise model is used again while the window has moved by less than this share of itself, and
# its shortest variance by less than this share. The bounds then change in their third digit.
_REFIT_AFTER, _REFIT_CHANGE = 2e-3, 0.01
LONGEST_BY_SAMPLE = 16384  # slots; a longer window has at least 16 blocks of running sums


class _FittedModel(NamedTuple):
    """A window's noise model, the state of the window that it was fitted to, and its answers."""

    model: NoiseModel | None
    head: int
    shortest_variance: float
    known: KnownUncertainties


def _time_error(sums: PhaseSums, delay: float) -> TimeError | None:
    if not sums.readings:
        return None
    mean = sums.mean - delay
    rms = hypot(mean, sqrt(sums.squares / sums.readings))
    return TimeError(sums.last - delay, mean, sums.lowest - delay, sums.highest - delay, rms)


class Analysis:
    """The statistics of one series, over any window of up to `longest` intervals."""

    def __init__(
        self,
        options: AnalysisOptions,
        longest: int,
        first_slot: int = 0,
        thinning: Thinning | None = None,
        digests: Sequence[Digest] = (),
        *,
        outlier_sigma: float = inf,
        is_alone: bool = False,
    ) -> None:
        """`digests` stand for the samples before `first_slot`, and may reach beyond it.

        `outlier_sigma` is the limit at which outliers have been dropped from the samples to come.
        """
        self.options, self.longest = options, longest
        self.first = min([first_slot, *(digest.first for digest in digests)])
        self.unsaved_digests: dict[int, Digest] = {}
        """By era, the digests that have changed. Whoever stores them empties it."""
        if thinning is None:
            layout = layout_for(options, longest)._replace(is_alone=is_alone)
            self._accumulator = Accumulator(layout, first_slot)
        else:
            layout = thinned_layout(options, thinning)
            thinned = ThinnedAccumulator(layout, thinning, first_slot, digests, outlier_sigma)
            self._accumulator, thinned.unsaved = thinned, self.unsaved_digests
        self._summaries: dict[int, Summary] = {}
        """By window, until the next sample comes."""
        self._models: dict[int, _FittedModel] = {}

    @property
    def head(self) -> int:
        """The slot after the newest."""
        return self._accumulator.next_slot

    @property
    def exact(self) -> int:
        """The longest window whose samples it holds."""
        return self._accumulator.exact

    # Samples in

    def add(self, strip: Strip) -> None:
        """Add a strip that reaches the head, or lies beyond it."""
        self.add_gap(max(strip.first - self.head, 0))
        self._changing().write(strip)

    def extend(self, samples: Floats) -> None:
        self._changing().add(samples)

    def add_gap(self, count: int) -> None:
        self._changing().add_gap(count)

    def add_break(self) -> None:
        self._changing().add_break()

    def rewind(self, slot: int) -> None:
        """Take back the samples from `slot` on. At least as many must be added again."""
        self._changing().rewind(slot)

    def _changing(self) -> Accumulator:
        self._summaries.clear()
        return self._accumulator

    def fold(self) -> None:
        """Bring the sums up to date with samples that were held back. This class holds none."""

    # Samples out

    def stretch(self, start: int, stop: int) -> Strip:
        """Samples as they are analysed. Those that no window holds are gaps."""
        self.fold()
        oldest = max(start, self.head - self.exact - 1)
        held = self._accumulator.strip(oldest, max(min(stop, self.head), oldest))
        return Strip.of_strips([held], start, stop)

    def as_read(self, start: int, stop: int) -> Strip:
        """Readings as they came, with dropped outliers and unlocked readings among them."""
        self.fold()
        held = self._accumulator.as_read(start, max(min(stop, self.head), start))
        return held if held.end == stop else Strip.of_strips([held], start, stop)

    def held(self, length: int) -> range:
        """The slots of as much of a window as is kept at the full rate."""
        count = self.options.samples_in(min(length, self.exact))
        return range(max(self.head - count, self._accumulator.first_slot), self.head)

    def record(self, length: int) -> PhaseRecord:
        """A copy of as much of a window as is kept at the full rate."""
        self.fold()
        return self._accumulator.record(min(length, self.exact))

    # Results

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        """The report of the running sums, which lacks the estimators that need a pass.

        Bounds take most of the time. Without `refit`, they rest on the noise model of an earlier
        report if the window has hardly changed since.
        """
        report = self._stability(length, bounds=bounds, refit=refit)
        if self.options.kind != "phase":
            return report
        # A log that begins before its clock has locked has lost no samples by that.
        missing = report.missing - self._accumulator.slots_before_lock(length)
        phase = _time_error(self._accumulator.time_error(length), self.options.delay)
        return replace(report, missing=missing, phase=phase)

    def _stability(self, length: int, *, bounds: bool, refit: bool) -> Report:
        sums = self._sums(length)
        if not bounds:
            return Summary(replace(self.options, confidence=None), length, sums.window).report
        if not refit and (fitted := self._models.get(length)) and self._still_holds(fitted, sums):
            return Summary(
                self.options, length, sums.window, None, fitted.model, fitted.known
            ).report
        if not (summary := self.summary(length)).is_fitted:
            summary = self._summaries[length] = summary.without_evidence()
        self._models[length] = _FittedModel(
            summary.model, self.head, summary.shortest_variance, summary.known
        )
        return summary.report

    def has_lost_taus(self, length: int) -> bool:
        return self._sums(length).has_lost_taus

    def window_pass(self, length: int) -> WindowPass:
        """A pass over a copy of the window, to be run in any thread."""
        return WindowPass(self.summary(length), self._accumulator)

    def window_variances(self, estimator: Estimator, length: int, ago: int) -> list[WindowVariance]:
        """The variances of the `length` intervals that ended `ago` slots before the head."""
        options, stop, exact = self.options, self.head - ago, self.exact
        if length <= LONGEST_BY_SAMPLE:
            strip = self.stretch(stop - options.samples_in(length), stop)
            return variances_of_samples(options, estimator, length, strip)
        self.fold()
        held = min(length, (exact if length <= exact else self.longest) - ago)
        if held <= 0 or held <= exact < length:  # a thinned window is there whole or not at all
            held = ago = 0
        sums = self._accumulator.blocks(family_of(estimator), held, ago)
        return variances_of_blocks(options, estimator, length, sums)

    def summary(self, length: int) -> Summary:
        """The window's sums, with its noise model or the evidence for it."""
        if (summary := self._sums(length)).evidence is None and not summary.is_fitted:
            self._summaries[length] = summary.with_evidence(self._accumulator)
        return self._summaries[length]

    def _sums(self, length: int) -> Summary:
        if length not in self._summaries:
            self.fold()
            window = self._accumulator.window(length)
            self._summaries[length] = Summary(self.options, length, window)
        return self._summaries[length]

    def _still_holds(self, fitted: _FittedModel, sums: Summary) -> bool:
        moved = (self.head - fitted.head) / max(sums.window.intervals, 1)
        is_steady = isclose(fitted.shortest_variance, sums.shortest_variance, rel_tol=_REFIT_CHANGE)
        return moved < _REFIT_AFTER and is_steady
