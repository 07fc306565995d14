"""A channel with samples, as its alerts see it."""

from dataclasses import dataclass

import numpy as np

from stabvard.alerts.rule import Ahead, WantedPass, is_in_a_run
from stabvard.analysis.excluding_analysis import ExcludingAnalysis
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Ageing, Compliance, Report
from stabvard.analysis.screening import RECENT_SLOTS
from stabvard.analysis.short_window import WindowVariance
from stabvard.channel.backlog import Backlog
from stabvard.channel.watched import PassJob
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Estimator

_AHEAD = RECENT_SLOTS // 3  # on each side of the head, so a look that is put off still has its past
_WORTH_A_GLANCE = 64  # slots; a channel that keeps up has fewer waiting


@dataclass(frozen=True)
class View:
    """A channel as the `Subject` of its alerts, with the passes that were made for them."""

    _analysis: ExcludingAnalysis
    _passes: dict[WantedPass, PassJob]
    options: AnalysisOptions
    first: int
    head: int

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        report = self._analysis.report(length, bounds=bounds)
        if passed and (job := self._passes.get(WantedPass(length))):
            return job.result().joined_to(report, self.options.estimators)
        return report

    def ageing(self, length: int) -> Ageing | None:
        return self._passes[WantedPass(length, ageing=True)].result().ageing

    def compliance(self, wanted: WantedPass) -> Compliance:
        compliance = self._passes[wanted].result().compliance
        assert compliance is not None
        return compliance

    def as_read(self, start: int, stop: int) -> Strip:
        return self._analysis.as_read(start, stop)

    def recent(self, start: int, stop: int) -> Strip:
        return self._analysis.recent(start, stop)

    def stretch(self, start: int, stop: int) -> Strip:
        return self._analysis.stretch(start, stop)

    def window_variances(
        self, estimator: Estimator, length: int, ago: int = 0
    ) -> list[WindowVariance]:
        return self._analysis.window_variances(estimator, length, ago)

    def is_to_blame(self, slot: int) -> bool:
        return not is_in_a_run(slot, self._analysis.excluder.runs)


def ahead_of(analysis: ExcludingAnalysis, backlog: Backlog) -> Ahead | None:
    """The samples that an alert may glance ahead at.

    None if few wait, or if what the alerts see depends on verdicts about outliers.
    """
    head, upcoming = analysis.head, backlog.whole_samples_ahead(_AHEAD)
    if len(upcoming) < _WORTH_A_GLANCE or analysis.drops_outliers:
        return None
    past = analysis.recent(head - _AHEAD, head)
    last_gap = int(np.flatnonzero(np.isnan(past.values)).max(initial=-1))
    start = max((past.first + last_gap + 1, *past.breaks))
    samples = Strip(start, np.concatenate((past.part(start, head).values, upcoming)))
    return Ahead(analysis.options, analysis.first, samples)
