"""Turns a rule's verdicts into an alert that is pending, firing or resolved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from stabvard.alerts.rule import Ahead, Rule, Subject
from stabvard.analysis.options import AnalysisOptions
from stabvard.saved import checked


class Change(NamedTuple):
    """One thing that an alert has to tell, such as that it fires."""

    slot: int
    """The channel's newest slot when the change happened."""
    alert: str
    kind: str
    state: str
    """firing or resolved; repeated for a further jump while it fires; noted for a remark."""
    text: str
    details: Mapping[str, Any]


@dataclass(frozen=True)
class AlertStatus:
    """An alert as the metrics and the API show it."""

    name: str
    kind: str
    firing: bool
    pending: bool
    informed: bool
    text: str
    failed: bool = False

    @property
    def state(self) -> str:
        if self.firing:
            return "firing"
        if self.failed:
            return "error"
        if self.pending:
            return "pending"
        return "ok" if self.informed else "insufficient_data"


@dataclass(frozen=True)
class AlertState:
    """All that an alert carries from one look to the next, and over a restart."""

    measures: dict[str, str]
    """The settings under which this state was reached; see `Rule.measures`."""
    memory: Any
    due: int | None = None
    """The next look is at the first sample that brings the channel's head to this slot."""
    firing: bool = False
    turning_since: int | None = None
    """The slot since which the verdicts have called for the alert to fire, or to resolve."""
    informed: bool = False
    text: str = "there has been no look yet"
    cause: str = ""
    """The explanation that was found when the alert fired, which follows `text`."""


class Alert:
    """One rule on one channel. All that it knows is in `state`."""

    def __init__(self, name: str, rule: Rule, options: AnalysisOptions) -> None:
        self.name, self.rule, self._options = name, rule, options
        self.state = AlertState(rule.measures(options), rule.remembers())
        self._failure: str | None = None

    def resume(self, saved: AlertState) -> list[str]:
        """Take up a saved state, unless settings have changed since. Returns those settings."""
        measures = self.state.measures
        changed = [key for key, was in saved.measures.items() if measures.get(key, was) != was]
        if not changed:
            memory: Any = checked(self.rule.remembers, saved.memory)
            self.state = replace(saved, measures=measures, memory=memory)
        return changed

    def schedule(self, first: int, head: int) -> None:
        """Plan the next look. A planned one stays, unless the rule's pace is now quicker."""
        due = self.state.due
        if due is None or due - head > self.rule.look_interval(self._options, head - first):
            self.state = replace(self.state, due=self.rule.next_look(self._options, first, head))

    @property
    def due(self) -> int:
        return self.state.due or 0

    def pass_over_the_quiet(self, ahead: Ahead) -> None:
        """After a look, put off the next ones as long as they would find nothing."""
        state = self.state
        if state.informed and not (state.firing or state.turning_since or self._failure):
            interval = self.rule.look_interval(self._options, self.due - ahead.first)
            quiet_to = min(self.rule.quiet_to(ahead, self.due, state.memory), ahead.samples.end)
            self.state = replace(state, due=max(quiet_to // interval * interval, self.due))

    def status(self) -> AlertStatus:
        state, failed = self.state, self._failure is not None
        return AlertStatus(
            self.name,
            self.rule.kind,
            firing=state.firing,
            pending=not state.firing and state.turning_since is not None,
            informed=state.informed and not failed,
            text=self._failure or state.text + state.cause,
            failed=failed,
        )

    def look(self, subject: Subject) -> list[Change]:
        """Have the rule judge the channel now, and return the changes that follow.

        If the rule raises, the alert shows the error, keeps its state, and looks again later.
        """
        rule, now = self.rule, subject.head
        due = rule.next_look(self._options, subject.first, now)
        old = self.state = replace(self.state, due=due)
        try:
            verdict, memory = rule.look(subject, old.memory, firing=old.firing)
        except Exception as error:
            self._failure = f"internal error: {error!r}"
            raise
        self._failure = None
        firing, turning_since = old.firing, None
        news = "repeated" if firing and verdict.bad and rule.repeats else None
        is_turning = verdict.clear if firing else verdict.bad
        if is_turning:
            turning_since = now if old.turning_since is None else old.turning_since
            to_fire, to_resolve = rule.holds(self._options)
            if now - turning_since >= (to_resolve if firing else to_fire):
                firing, turning_since = not firing, None
                news = "firing" if firing else "resolved"
        shown = old if firing and verdict.clear else verdict  # while it fires, keep saying why
        self.state = AlertState(
            old.measures,
            memory,
            due,
            firing,
            turning_since,
            shown.informed,
            shown.text,
            old.cause if firing else "",
        )
        told = [(news, verdict.text, verdict.details or {})] if news else []
        told += [("noted", verdict.remark, {})] if verdict.remark else []
        return [Change(now - 1, self.name, rule.kind, *message) for message in told]
