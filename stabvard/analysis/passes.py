"""The estimators that need a pass over the window. They work on a copy, in any thread."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from stabvard.analysis.formulas import FORMULAS
from stabvard.analysis.points import make_points
from stabvard.analysis.report import Point, Report
from stabvard.analysis.summary import Summary
from stabvard.analysis.trace import Trace, make_trace
from stabvard.analysis.window import WindowCopy
from stabvard.running.ring import Record
from stabvard.stats.bounds import bound_ratios
from stabvard.stats.estimators import Estimator
from stabvard.stats.spectral import Spectrum

# An FFT value is distrusted when its bounds lie wholly above its twin's, with this margin. They are
# set so that pure noise hardly ever fails: see the last column of the `coverage` study.
_SEAM_CHECK_CONFIDENCE = 0.999
_SEAM_CHECK_MARGIN = 1.05


@dataclass(frozen=True)
class PassResult:
    """What a pass adds to the report of the running sums."""

    points: tuple[Point, ...] = ()
    spectrum: Spectrum | None = None
    trace: Trace | None = None

    def joined_to(self, report: Report, order: tuple[Estimator, ...]) -> Report:
        rank = {estimator.name: index for index, estimator in enumerate(order)}
        points = sorted(report.points + self.points, key=lambda point: rank[point.estimator])
        return replace(report, points=tuple(points), spectrum=self.spectrum)


class WindowPass:
    """One pass over one window, ready to run. It shares nothing that the channel will change."""

    def __init__(self, record: Record, summary: Summary) -> None:
        self._record = record
        self._summary = summary
        self._options = summary.options

    def run(self, *, for_display: bool = False) -> PassResult:
        """With `for_display`, add the trace, and the spectrum even if no estimator needs it."""
        options, window = self._options, WindowCopy(self._record, self._summary)
        by_method: dict[str, list[Estimator]] = {}
        for estimator in options.estimators:
            if not estimator.incremental:
                by_method.setdefault(estimator.method, []).append(estimator)
        estimates = [
            estimate
            for method, estimators in by_method.items()
            for estimate in FORMULAS[method](window, estimators)
        ]
        points = tuple(self._seam_checked(make_points(estimates, options, self._summary.noise)))
        spectrum = None
        if ("fft" in by_method or for_display) and window.periodogram:
            spectrum = window.periodogram.spectrum(float(options.tau0)).log_binned()
        del window  # its scratch need not lie beside the trace's
        trace = make_trace(self._record, options) if for_display else None
        return PassResult(points, spectrum, trace)

    def _seam_checked(self, points: list[Point]) -> Iterator[Point]:
        """Distrust an FFT value that lies far above its time-domain twin.

        The bias correction knows only power-law noise. A drift left in, a step or a periodic term
        can make the seam much larger than it expects.
        """
        twins = {
            (row.name, self._options.tau(twin.factor)): twin
            for row in self._options.estimators
            if row.method == "fft" and self._summary.noise
            if (in_time := row._replace(method="overlapping")).incremental
            for twin in self._summary.estimates(in_time, 0.0)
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
