"""The estimators that need a pass over the window. They work on a copy, in any thread."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stabvard.monitor.points import Estimate, make_points
from stabvard.monitor.report import Point, Report
from stabvard.monitor.ring import Record
from stabvard.monitor.summary import Summary
from stabvard.stats.arrays import Floats, mean_square, true_runs
from stabvard.stats.bounds import bound_ratios
from stabvard.stats.edf_spectral import SpectralQuality
from stabvard.stats.edf_time import TermLayout
from stabvard.stats.estimators import ESTIMATORS, Estimator
from stabvard.stats.spectral import Detrend, Periodogram, Spectrum, centred_index, detrended
from stabvard.stats.timedomain import excursions, parabolic_terms, total_variance

MAX_BRIDGED_GAP = 10
"""Phase gaps of up to this many slots are bridged by a straight line."""
_SEAM_CHECK_CONFIDENCE = 0.999
_SEAM_CHECK_MARGIN = 1.05


@dataclass(frozen=True)
class PassResult:
    points: tuple[Point, ...] = ()
    spectrum: Spectrum | None = None

    def joined_to(self, report: Report, order: tuple[Estimator, ...]) -> Report:
        rank = {estimator.name: index for index, estimator in enumerate(order)}
        points = sorted(report.points + self.points, key=lambda point: rank[point.estimator])
        return replace(report, points=tuple(points), spectrum=self.spectrum)


class WindowPass:
    def __init__(self, record: Record, summary: Summary) -> None:
        self.record = record
        self._summary = summary
        self._options = summary.options

    def run(self, *, spectrum: bool = False) -> PassResult:
        """With `spectrum`, take the periodogram even if no estimator needs it."""
        by_fft = [row for row in self._options.estimators if row.method == "fft"]
        estimates = list(self._by_fft(by_fft))
        methods = {
            "total": self._total,
            "parabolic": self._parabolic,
            "mtie": self._mtie,
            "tierms": self._tie_rms,
        }
        for estimator in self._options.estimators:
            if estimator.method in methods:
                estimates.extend(methods[estimator.method](estimator))
        points = make_points(estimates, self._options, self._summary.noise)
        checked = tuple(self._seam_checked(points))
        if (by_fft or spectrum) and self._periodogram:
            tau0 = float(self._options.tau0)
            return PassResult(checked, self._periodogram.spectrum(tau0).log_binned())
        return PassResult(checked)

    @cached_property
    def _bridged(self) -> tuple[Floats, Floats, Floats]:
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
        steps *= self._summary.scale
        return steps, starts, stops - starts

    @cached_property
    def _stretches(self) -> list[slice]:
        """The unbroken stretches of frequency, longest first and then newest first."""
        starts, stops = true_runs(~np.isnan(self._bridged[0]))
        order = np.lexsort((-starts, starts - stops))
        return list(map(slice, starts[order].tolist(), stops[order].tolist()))

    @cached_property
    def _longest(self) -> tuple[Floats, Counter[int]]:
        """The longest stretch, and how many gaps of each length were bridged in it."""
        frequency, starts, lengths = self._bridged
        stretch = self._stretches[0] if self._stretches else slice(0, 0)
        inside = (starts > stretch.start) & (starts <= stretch.stop)
        return frequency[stretch], Counter(lengths[inside].tolist())

    @cached_property
    def _periodogram(self) -> Periodogram | None:
        frequency = self._longest[0]
        # Two samples less their line are nothing.
        fewest = 2 if self._options.fft_detrend == "none" else 3
        return (
            Periodogram(frequency, self._options.fft_detrend) if len(frequency) >= fewest else None
        )

    def _spectral_quality(self, detrend: Detrend, *, reflected: bool) -> SpectralQuality | None:
        noise = self._summary.noise
        length = len(self._longest[0])
        if noise is None:
            return None
        return SpectralQuality(length, noise.levels, detrend, reflected=reflected)

    def _by_fft(self, estimators: list[Estimator]) -> Iterator[Estimate]:
        if not estimators or self._periodogram is None:
            return
        length, bridged = self._periodogram.length, self._longest[1]
        wanted = [self._options.factors(estimator, length) for estimator in estimators]
        factors = max(wanted, key=len)
        variances = self._periodogram.variances([row.filter for row in estimators], factors)
        quality = self._spectral_quality(self._options.fft_detrend, reflected=False)
        for estimator, own, row in zip(estimators, wanted, variances.tolist(), strict=True):
            for factor, variance in zip(own, row, strict=False):
                judged = quality.at(estimator.filter, factor, bridged) if quality else None
                yield Estimate(estimator, factor, variance, length, judged)

    def _total(self, estimator: Estimator) -> Iterator[Estimate]:
        frequency, bridged = self._longest
        factors = self._options.factors(estimator, len(frequency))
        if not factors:
            return
        detrend: Detrend = "linear" if self._options.remove_drift else "none"
        phase = np.append(0, np.cumsum(detrended(frequency, detrend)))
        quality = self._spectral_quality(detrend, reflected=True)
        for factor in factors:
            judged = quality.at(estimator.filter, factor, bridged) if quality else None
            variance = total_variance(phase, factor)
            yield Estimate(estimator, factor, variance, len(frequency) - 1, judged)

    def _parabolic(self, estimator: Estimator) -> Iterator[Estimate]:
        summary = self._summary
        frequency = self._bridged[0]
        drift = summary.removed_drift * summary.scale
        if drift:
            frequency = frequency - drift * centred_index(len(frequency))
        phases = [
            np.append(0, np.cumsum(frequency[stretch] - frequency[stretch.start]))
            for stretch in self._stretches
        ]
        factors, variances, layouts = (
            self._options.factors(estimator, len(self._longest[0])),
            [],
            [],
        )
        for factor in factors:
            parts = [parabolic_terms(x, factor) for x in phases if len(x) > 2 * factor]
            terms = np.concatenate(parts)
            variances.append(mean_square(terms))
            layouts.append(TermLayout(len(terms)))
        qualities = summary.qualities(estimator, factors, layouts, drift_removed=bool(drift))
        for factor, variance, own, quality in zip(
            factors, variances, layouts, qualities, strict=True
        ):
            yield Estimate(estimator, factor, variance, own.size, quality)

    @cached_property
    def _time_error(self) -> Floats:
        seconds = 1.0 if self._options.kind == "phase" else float(self._options.tau0)
        return self.record.phase() * seconds

    def _unbroken(self, terms: Floats, factor: int) -> Floats:
        kept = ~np.isnan(terms)
        if (segments := self.record.segments) is not None:
            kept &= segments[factor:] == segments[:-factor]
        return terms if kept.all() else terms[kept]

    def _mtie(self, estimator: Estimator) -> Iterator[Estimate]:
        factors = self._options.factors(estimator, self._summary.intervals)
        for factor, spreads in zip(factors, excursions(self._time_error, factors), strict=True):
            if len(terms := self._unbroken(spreads, factor)):
                yield Estimate(estimator, factor, float(terms.max()) ** 2, len(terms))

    def _tie_rms(self, estimator: Estimator) -> Iterator[Estimate]:
        phase = self._time_error
        for factor in self._options.factors(estimator, self._summary.intervals):
            if len(terms := self._unbroken(phase[factor:] - phase[:-factor], factor)):
                yield Estimate(estimator, factor, mean_square(terms), len(terms))

    def _seam_checked(self, points: list[Point]) -> Iterator[Point]:
        """Distrust an FFT value that lies far above its time-domain twin.

        The bias correction knows only power-law noise. A drift left in, a step or a periodic term
        can make the seam much larger than it expects.
        """
        twins = {
            (row.name, self._options.tau(twin.factor)): twin
            for row in self._options.estimators
            if row.method == "fft" and self._summary.noise
            for twin in self._summary.estimates(ESTIMATORS[row.name.removeprefix("f_")], 0.0)
        }
        for point in points:
            twin = twins.get((point.estimator, point.tau))
            if twin and twin.quality and point.edf and point.value:
                limit = _SEAM_CHECK_MARGIN * twin.variance**0.5
                if point.value > limit:
                    low, high = bound_ratios([point.edf, twin.quality.edf], _SEAM_CHECK_CONFIDENCE)
                    if point.value * low[0] > limit * high[1]:
                        point = replace(point, reliable=False)
            yield point
