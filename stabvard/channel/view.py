"""A channel with samples, as its alerts see it."""

from dataclasses import dataclass

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.levels import Level
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Report
from stabvard.channel.watched import PassJob
from stabvard.slots import Strip
from stabvard.stats.estimators import Estimator


@dataclass(frozen=True)
class View:
    _analysis: Analysis
    _passes: dict[int, PassJob]
    options: AnalysisOptions
    first: int
    head: int

    def report(self, length: int, *, bounds: bool = True, passed: bool = False) -> Report:
        report = self._analysis.report(length, bounds=bounds)
        if passed and length in self._passes:
            return self._passes[length].result().joined_to(report, self.options.estimators)
        return report

    def recent(self, start: int, stop: int) -> Strip:
        return self._analysis.recent(start, stop)

    def stretch(self, start: int, stop: int) -> Strip:
        return self._analysis.stretch(start, stop)

    def levels(self, estimator: Estimator, length: int, ago: int = 0) -> list[Level]:
        return self._analysis.levels(estimator, length, ago)

    def is_to_blame(self, slot: int) -> bool:
        return True
