"""The reports of an ensemble's clocks, from its channels' samples: live, stored or from a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Point, Report
from stabvard.analysis.screened_analysis import ScreenedAnalysis
from stabvard.analysis.variances import family_of
from stabvard.diagnostics.ensemble.clocks import ResolvedTau, point_of, resolved_taus
from stabvard.diagnostics.ensemble.common_terms import LIKE_TERMS, RunningCommonSums
from stabvard.diagnostics.ensemble.out_of_step import Lags, PairingChecks
from stabvard.diagnostics.ensemble.solver import Method, pairs_of_a_hat, resolved
from stabvard.series.alignment import (
    FAR,
    Aligned,
    Link,
    LinkedSeries,
    aligned,
    extent_in_the_grid,
)
from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import FINAL_AFTER

_MOST_CHANNELS_TO_THE_END = 4  # in a live group; see `RunningCommonSums`, and the `group` benchmark


class Member(NamedTuple):
    """One of an ensemble's channels, and how it lies along the ensemble's slots."""

    name: str
    analysis: ScreenedAnalysis
    links: Sequence[Link]


class _Seen(NamedTuple):
    """How a member was when its terms were last summed."""

    head: int
    samples: int
    links: Sequence[Link]


@dataclass
class _Window:
    """One window's running sums, and its results until its slots or its samples change."""

    sums: RunningCommonSums
    slots: range | None = None
    taus: list[ResolvedTau] = field(default_factory=list)
    out_of_step: Lags = field(default_factory=dict)
    reports: dict[tuple[int, bool], Report] = field(default_factory=dict)
    """The members' own, by index and by whether the noise was fitted again."""


def _changed_from(old: _Seen, new: _Seen) -> int:
    """The first slot of the ensemble whose sample may differ between the two."""
    changes = [FAR]
    if old[:2] != new[:2]:
        changed = extent_in_the_grid(new.links, range(old.head - FINAL_AFTER, new.head))
        changes.append(changed.start if changed else FAR)
    for before, after in zip_longest(old.links, new.links):
        if (
            before
            and after
            and (before.slots.start, before.offset) == (after.slots.start, after.offset)
        ):
            if before != after:
                changes.append(min(before.slots.stop, after.slots.stop))
        else:
            changes += (link.slots.start for link in (before, after) if link)
    return min(changes)


def _least_sure(reports: Sequence[Report]) -> dict[tuple[str, float], Point]:
    """By estimator and tau, the point of these reports that has the fewest degrees of freedom."""
    points = sorted(
        (point for report in reports for point in report.points),
        key=lambda point: (point.reliable, point.edf or 0),
    )
    return {(point.estimator, point.tau): point for point in reversed(points)}


class EnsembleAnalysis:
    """Resolves the clocks of a group, or the first clock of a hat.

    A group's clocks are numbered as its members are, and the reference comes last.
    """

    def __init__(self, options: AnalysisOptions, method: Method, *, is_live: bool = False) -> None:
        self.options, self.method, self._is_live = options, method, is_live
        self.members: Sequence[Member] = ()
        self._seen: list[_Seen] = []
        self._windows: dict[int, _Window] = {}
        self.pairing_checks = PairingChecks(self.record)

    def update(self, members: Sequence[Member]) -> None:
        """Take the members as they are now. It must be called after any change to them."""
        seen = [_Seen(each.analysis.head, each.analysis.samples, each.links) for each in members]
        if seen != self._seen and self._seen:
            changed_from = min(map(_changed_from, self._seen, seen))
            self.pairing_checks.forget_from(changed_from)
            for window in self._windows.values():
                window.sums.forget_from(changed_from)
                window.slots = None
        self.members, self._seen = members, seen

    def aligned(self, slots: range, *, as_read: bool = False) -> Aligned:
        """A row of samples for each member. With `as_read`, outliers are among them."""
        series = [
            LinkedSeries(analysis.recent if as_read else analysis.stretch, links)
            for _, analysis, links in self.members
        ]
        return aligned(series, slots)

    def record(self, slots: range, *, as_read: bool = False) -> PhaseRecord:
        return PhaseRecord.of_samples(*self.aligned(slots, as_read=as_read), self.options.kind)

    def has_the_samples(self, length: int) -> bool:
        """False for a hat whose window is thinned, or whose pairs are not all of one kind."""
        return all(
            analysis.exact >= min(length, analysis.longest)
            and analysis.options.kind == self.options.kind
            for _, analysis, _ in self.members
        )

    def report(self, clock: int, length: int, slots: range, *, refit: bool = True) -> Report:
        """One clock's report, for a window of `length` intervals that has filled these slots."""
        options, window = self.options, self._window(length, slots)
        likes = [self._own_report(window, k, length, refit) for k in self._like(clock, window)]
        like_points, points = _least_sure(likes), []
        for tau in window.taus:
            like = like_points.get((tau.estimator.name, options.tau(tau.factor)))
            if point := point_of(options, tau, clock, like):
                points.append(point)
        if window.out_of_step:  # every clock is resolved with the help of every channel
            points = [replace(point, reliable=False) for point in points]
        samples = min(len(slots), *(like.samples for like in likes))
        warnings = {topic: text for like in likes for topic, text in like.warnings.items()}
        return Report(
            float(options.tau0),
            samples,
            len(slots) - samples,
            tuple(points),
            fill_ratio=samples / options.samples_in(length),
            confidence=options.confidence,
            warnings=warnings | self._warnings(window),
        )

    def _warnings(self, window: _Window) -> dict[str, str]:
        if not window.out_of_step:
            return {}
        index, lag = min(window.out_of_step.items())
        return {
            "out_of_step": f"the samples of {self.members[index].name} match the others' better "
            f"{abs(lag)} slot(s) {'earlier' if lag > 0 else 'later'}, so a line was lost or its "
            "tags are off; no clock of the group is reliable. Give the readings true time tags"
        }

    def _like(self, clock: int, window: _Window) -> Sequence[int]:
        """The members whose degrees of freedom stand for a clock's."""
        if self.method != "group":
            return range(len(self.members))
        if clock < len(self.members):
            return [clock]
        return [int(np.argmax(window.taus[0].clocks.weights[:-1])) if window.taus else 0]

    def _own_report(self, window: _Window, index: int, length: int, refit: bool) -> Report:
        if (index, refit) not in window.reports:
            analysis = self.members[index].analysis
            window.reports[index, refit] = analysis.report(
                min(length, analysis.longest), refit=refit
            )
        return window.reports[index, refit]

    def _window(self, length: int, slots: range) -> _Window:
        options, is_a_group = self.options, self.method == "group"
        if length not in self._windows:
            whole_blocks = self._is_live and len(self.members) > _MOST_CHANNELS_TO_THE_END
            self._windows[length] = _Window(
                RunningCommonSums(
                    length, options.kind, needs_all=not is_a_group, whole_blocks=whole_blocks
                )
            )
        window = self._windows[length]
        if window.slots == slots:
            return window
        window.slots, window.reports = slots, {}
        if self.method == "variance" and not self.has_the_samples(length):
            window.taus = self._from_the_pairs_own_sums(window, length)
            return window
        wanted = {
            (family_of(estimator), factor): None
            for estimator in options.estimators
            for factor in options.factors(estimator, length)
        }
        sums = window.sums.window(self.aligned, slots, list(wanted))
        window.taus = resolved_taus(options, length, sums, self.method, self._drifts(length))
        if is_a_group:
            window.out_of_step = self.pairing_checks.anywhere_in(slots)
        return window

    def _drifts(self, length: int) -> Floats | None:
        """Each member's fitted drift, if any is to lose it. The clocks cancel only if all do."""
        analyses = [member.analysis for member in self.members]
        if not any(analysis.options.remove_drift for analysis in analyses):
            return None
        return np.array([each.summary(min(length, each.longest)).fitted_drift for each in analyses])

    def _from_the_pairs_own_sums(self, window: _Window, length: int) -> list[ResolvedTau]:
        """A hat whose terms cannot be matched.

        It is reliable where the pairs have about as many.
        """
        options, taus = self.options, []
        reports = [self._own_report(window, index, length, True) for index in range(3)]
        for estimator in options.estimators:
            curves = [
                {point.tau: point for point in each.curve(estimator.name)} for each in reports
            ]
            for factor in options.factors(estimator, length):
                points = [curve[tau] for curve in curves if (tau := options.tau(factor)) in curve]
                if len(points) < 3:
                    continue
                pairs = pairs_of_a_hat(*((point.raw or 0.0) ** 2 for point in points))
                fewest, _, most = sorted(point.terms for point in points)
                clocks = resolved(pairs, np.ones(3, dtype=bool), np.array(1 + fewest / factor))
                are_alike = np.full(3, fewest >= LIKE_TERMS * most)
                taus.append(ResolvedTau(estimator, factor, clocks, np.full(3, fewest), are_alike))
        return taus
