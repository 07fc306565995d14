"""What every kind of channel has: alerts, their log, and a saved state."""

import json
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from stabvard.alerts.alert import Alert, AlertStatus, Change, Doubt
from stabvard.alerts.rule import Rule, Subject
from stabvard.alerts.rules.degradation import DegradationMemory, DegradationRule
from stabvard.alerts.rules.jump import JumpMemory
from stabvard.alerts.rules.jump_learning import Finding
from stabvard.alerts.rules.standard import StandardMemory
from stabvard.alerts.stale import STALE_ALERT, Now, Staleness
from stabvard.analysis.passes.result import Pass, PassResult
from stabvard.analysis.report import Compliance, Report
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, History, Update
from stabvard.errors import StateError
from stabvard.saved import as_json
from stabvard.series.strip import Position

_LOGGED_CHANGES = 50
_KEPT_ERRORS = 8
_REPEAT_AFTER = 60.0  # seconds; a burst of jumps must not push all else out of the log


class News(NamedTuple):
    """An alert's change that the caller has yet to pass on."""

    change: Change
    entry: dict[str, Any] | None
    """The change as it stands in the channel's log; None if it repeats an entry too soon."""


class PassJob:
    """A pass that an alert waits for. It may be run in any thread."""

    def __init__(self, window_pass: Pass) -> None:
        self._pass: Pass | None = window_pass
        self._outcome: PassResult | Exception = PassResult()

    @property
    def is_done(self) -> bool:
        return self._pass is None

    def run(self) -> None:
        if (window_pass := self._pass) is not None:
            try:
                self._outcome = window_pass.run()
            except Exception as error:
                self._outcome = error
            self._pass = None

    def result(self) -> PassResult:
        """The pass's result. A failure is raised here, where it counts as that alert's."""
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome


class Watched:
    """A series with alerts on it. The caller takes what gathers in `news`, `notes` and `errors`."""

    def __init__(self, spec: ChannelSpec, history: History) -> None:
        self.spec = spec
        self.alerts = [Alert(name, rule, spec.options) for name, rule in spec.rules.items()]
        self.news: deque[News] = deque()
        self.errors: deque[Exception] = deque(maxlen=_KEPT_ERRORS)
        """Bugs of ours that an alert ran into."""
        self.error_count = 0
        self._resumed, self.notes = ChannelState.from_parts(history.parts)
        self.changes = self._resumed.changes
        self.staleness = Staleness(spec.intake.stale_after, self._resumed.stale)
        self._now = Now(0.0, 0.0)
        self._in_the_store: Mapping[str, object] = history.parts
        self._is_saved = False
        self._abandoned: list[Alert] = []

    def _resume_alerts(self, first: int, head: int, *, samples_were_lost: bool = False) -> None:
        """Give each alert its saved state, or note why it starts afresh, and plan its next look."""
        for alert in self.alerts:
            if (saved := self._resumed.alerts.get(alert.name)) is not None:
                why = "samples that it had seen were lost" if samples_were_lost else None
                try:
                    if not why and (changed := alert.resume(saved)):
                        why = f"its {' and '.join(changed)} changed"
                except StateError as error:
                    why = f"its saved state is unusable ({error})"
                if why:
                    self.notes.append(f"alert {alert.name} starts afresh, because {why}")
                    if saved.firing:
                        self._abandoned.append(alert)
            alert.schedule(first, head)

    def tick(self, now: Now) -> None:
        """Tell the channel the time. Readings that were held back may now be settled."""
        self._now = now
        while self._abandoned:
            alert, text = self._abandoned.pop(), "the alert starts afresh"
            self._tell(Change(0, alert.name, alert.rule.kind, "resolved", text, {}), now.unix)

    def look_for_silence(self, hint: str | None = None) -> None:
        """Judge `stale` as of the last tick. `hint` is what the source knows about the cause."""
        if self.staleness.look(self._now, self._silence_hint() or hint):
            status = self.staleness.status
            state = "firing" if status.firing else "resolved"
            self._tell(Change(0, STALE_ALERT, STALE_ALERT, state, status.text, {}), self._now.unix)

    def statuses(self) -> tuple[AlertStatus, ...]:
        return *(alert.status() for alert in self.alerts), self.staleness.status

    def findings(self) -> list[Finding]:
        """The latest outliers, steps and glitches that the jump alerts have found."""
        memories = (alert.state.memory for alert in self.alerts)
        return [
            finding
            for memory in memories
            if isinstance(memory, JumpMemory)
            for finding in memory.findings
        ]

    def comparisons(self) -> list[dict[str, Any]]:
        """For each degradation alert that fires, its baseline and the present curve."""
        return [
            {"alert": alert.name, "estimator": alert.rule.estimator, **memory.curves()}
            for alert in self.alerts
            if isinstance(alert.rule, DegradationRule) and alert.state.firing
            if isinstance(memory := alert.state.memory, DegradationMemory)
        ]

    def compliances(self) -> dict[str, Compliance]:
        """By the name of each standard alert, what its last look found."""
        memories = ((alert.name, alert.state.memory) for alert in self.alerts)
        return {
            name: memory.compliance
            for name, memory in memories
            if isinstance(memory, StandardMemory) and memory.compliance
        }

    def step(self, limit: Position | None) -> PassJob | bool:
        """Do one short piece of the work that waits, up to `limit`. False if there is none.

        A job must be run before the work can go on. The state is whole between any two steps.
        """
        raise NotImplementedError

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        """The report of the work done so far, without the estimators that need a pass."""
        raise NotImplementedError

    def time_of(self, slot: int) -> float:
        """A slot's Unix time."""
        raise NotImplementedError

    def _silence_hint(self) -> str | None:
        raise NotImplementedError

    def doubt_at(self, head: int) -> Doubt | None:
        """Why nothing that is judged at this head may pass, if readings that it rests on froze."""
        return None

    @property
    def watched_to(self) -> int:
        """The head that its alerts have reached."""
        raise NotImplementedError

    def freeze_now(self) -> str | None:
        """Which reading is stuck just now, of this channel's or those that it is made from."""
        doubt = self.doubt_at(self.watched_to)
        return doubt.text if doubt and doubt.frozen_from is not None else None

    def alert_warnings(self) -> dict[str, str]:
        """By topic, why its alerts' silence may not mean that all is well."""
        blind = (status for status in self.statuses() if status.blind)
        warnings = {
            "blind": "; ".join(f"alert {each.name} cannot judge: {each.text}" for each in blind),
            "stuck": self.freeze_now(),
        }
        return {topic: text for topic, text in warnings.items() if text}

    def _look(self, subject: Subject) -> None:
        """Let each alert that is due look at the channel, and tell its changes."""
        self._is_saved = False
        # `stuck` looks first, since the others depend on what it finds.
        for alert in sorted(self.alerts, key=lambda alert: alert.rule.needs_changing_readings):
            if alert.due <= subject.head:
                try:
                    changes = alert.look(subject, self.doubt_at(subject.head))
                except Exception as error:
                    self.errors.append(error)
                    self.error_count += 1
                    continue
                for change in changes:
                    self._tell(self._with_its_cause(alert, change), self.time_of(change.slot))

    def _with_its_cause(self, alert: Alert, change: Change) -> Change:
        """The change with any explanation added to its text. The alert keeps that explanation."""
        try:
            explained = self._explained(change, alert.rule)
        except Exception as error:  # the change must be told all the same
            self.errors.append(error)
            self.error_count += 1
            return change
        if explained.text != change.text:
            alert.state = replace(alert.state, cause=explained.text.removeprefix(change.text))
        return explained

    def _explained(self, change: Change, rule: Rule) -> Change:
        return change

    def _tell(self, change: Change, when: float) -> None:
        """Add a change to the news, and to the log unless it repeats an entry too soon."""
        self._is_saved = False
        details = dict(change.details)
        if "slot" in details:
            details["at"] = self.time_of(details.pop("slot"))
        entry = {"time": when, "channel": self.spec.name, "alert": change.alert}
        entry |= {"kind": change.kind, "state": change.state, "message": change.text, **details}
        if change.state in ("repeated", "noted") and any(
            all(old.get(key) == entry.get(key) for key in ("alert", "state", "event"))
            and 0 <= when - old.get("time", 0) < _REPEAT_AFTER
            for old in self.changes
        ):
            self.news.append(News(change, None))
            return
        self.changes = (*self.changes, entry)[-_LOGGED_CHANGES:]
        self.news.append(News(change, entry))

    def state(self) -> ChannelState:
        return ChannelState(
            stale=self.staleness.state,
            alerts={alert.name: alert.state for alert in self.alerts},
            changes=self.changes,
        )

    def take_update(self) -> Update | None:
        """What has changed since the last call, if anything has."""
        if self._is_saved:
            return None
        parts, stored = self.state().parts(), self._in_the_store
        changed = {
            name: part
            for name, part in parts.items()
            if (old := stored.get(name)) is not part and old != part
        }
        self._in_the_store, self._is_saved = parts, True
        gone = dict.fromkeys(stored.keys() - parts.keys())
        return Update(self.spec.series, changed | gone)

    def handed_over(self, stored: History) -> History:
        """`stored` and what has not been saved since, for the channel that takes over."""
        parts = {name: json.loads(as_json(part)) for name, part in self.state().parts().items()}
        return replace(stored, parts=parts)
