"""Decides when a channel's alerts look, and gets ready what they need for it."""

from collections.abc import Callable, Sequence
from math import isnan

from stabvard.alerts.alert import Alert
from stabvard.alerts.rule import Ahead, WantedPass
from stabvard.analysis.excluding_analysis import ExcludingAnalysis
from stabvard.analysis.passes.result import Pass
from stabvard.channel.alert_view import View, ahead_of
from stabvard.channel.backlog import Backlog
from stabvard.channel.watched import PassJob
from stabvard.diagnostics.compliance import CompliancePass
from stabvard.series.strip import Position, Strip


class Looks:
    """The looks of one channel's alerts at its analysis, which its backlog feeds."""

    def __init__(
        self,
        alerts: Sequence[Alert],
        analysis: ExcludingAnalysis,
        backlog: Backlog,
        ageing_pass: Callable[[int], Pass],
    ) -> None:
        """`ageing_pass` makes the pass for a window's ageing, which needs the channel's sensors."""
        self._ageing_pass = ageing_pass
        self._alerts, self._analysis, self._backlog = alerts, analysis, backlog
        self._with_an_alarm = [alert for alert in alerts if alert.rule.has_an_alarm]
        self._passes: dict[WantedPass, PassJob] = {}

    def _next_due(self) -> int | None:
        return min((alert.due for alert in self._alerts), default=None)

    def next_piece(self, limit: Position) -> Strip:
        """The backlog's next slots, up to where an alert is due or something in them alarms one."""
        analysis = self._analysis
        if self._with_an_alarm and (piece := self._backlog.peek(limit, self._next_due())):
            start = piece.first - 2  # so that the first new slot has a second difference
            strip = Strip.of_strips([analysis.recent(start, piece.first), piece], start, piece.end)
            for alert in self._with_an_alarm:
                alert.look_sooner_if_alarmed(
                    Ahead(analysis.options, analysis.first, strip), piece.first
                )
        return self._backlog.next_piece(limit, self._next_due())

    def take_due_alerts(self) -> list[Alert]:
        """The alerts that look now, which none does while the newest slot is a gap.

        At an unlocked reading, those that cannot judge by one are given a later look instead.
        """
        head = self._analysis.head
        if not (due := [alert for alert in self._alerts if alert.due <= head]):
            return []
        newest = self._analysis.recent(head - 1, head)
        if newest.unlocked is None:
            return [] if isnan(newest.values[0]) else due
        for alert in due:
            if not alert.rule.counts_unlocked_readings:
                alert.plan_the_next_look(self._analysis.first, head)
        return [alert for alert in due if alert.due <= head]

    def pass_to_run(self, alerts: Sequence[Alert]) -> PassJob | None:
        """A pass that must be run before these alerts can look."""
        analysis = self._analysis
        for wanted in filter(None, (alert.rule.wanted_pass for alert in alerts)):
            length, estimator = wanted.length, wanted.estimator
            if estimator and estimator.incremental and not analysis.has_lost_taus(length):
                continue
            key = wanted._replace(estimator=None)  # one pass has all the estimators
            if key not in self._passes:
                self._passes[key] = PassJob(self._pass_for(wanted))
            if not self._passes[key].is_done:
                return self._passes[key]
        return None

    def _pass_for(self, wanted: WantedPass) -> Pass:
        if wanted.standard:
            return CompliancePass(self._analysis, wanted.length, wanted.standard)
        if wanted.ageing:
            return self._ageing_pass(wanted.length)
        return self._analysis.window_pass(wanted.length)

    def take_view(self) -> View:
        """The channel as the alerts see it now. The passes go with it."""
        analysis, passes, self._passes = self._analysis, self._passes, {}
        return View(analysis, passes, analysis.options, analysis.first, analysis.head)

    def skip_quiet_looks(self, alerts: Sequence[Alert]) -> None:
        """After these alerts have looked, put off those of their looks that would find nothing."""
        if ahead := ahead_of(self._analysis, self._backlog):
            for alert in alerts:
                alert.skip_quiet_looks(ahead)
