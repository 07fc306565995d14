"""What every kind of channel has: alerts, their log, and a saved state."""

import json
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from stabvard.alerts.alert import ACCEPTED, Alert, AlertStatus, Change, Doubt
from stabvard.alerts.rule import Rule, Subject
from stabvard.alerts.rules.degradation import DegradationMemory, DegradationRule
from stabvard.alerts.rules.jump import JumpMemory
from stabvard.alerts.rules.jump_learning import Finding
from stabvard.alerts.rules.standard import StandardMemory
from stabvard.alerts.stale import STALE_ALERT, Now, Staleness
from stabvard.analysis.passes.result import Pass, PassResult
from stabvard.analysis.report import Compliance, Report
from stabvard.channel.logbook import Entry, EntryType, entry_for
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, History, Update
from stabvard.errors import StateError
from stabvard.saved import as_json, changed_parts
from stabvard.series.dates import iso
from stabvard.series.exclusions import ExcludedRun, Exclusion
from stabvard.series.strip import Position

_LOGGED_CHANGES = 50
_KEPT_ERRORS = 8
_MOST_UNSAVED_ENTRIES = 10_000  # bounds a channel that nobody saves. A round number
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
        self._stood_down: list[tuple[Alert, str]] = []
        """The alerts that have stopped firing at the start, each with why, until that is told."""
        self._entries: deque[Entry] = deque(maxlen=_MOST_UNSAVED_ENTRIES)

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
                        self._stood_down.append((alert, "the alert starts afresh"))
                else:
                    self._follow_the_operator(alert, head)
            alert.state = replace(alert.state, accepted_at=self.spec.accepted.get(alert.name))
            alert.schedule(first, head)

    def _follow_the_operator(self, alert: Alert, head: int) -> None:
        """Allow for the exclusions and the acceptance that are new to a resumed alert."""
        known = set(self._resumed.known_exclusions)
        if known != set(self._dates_of_exclusions):
            new = [each for each in self.spec.exclusions if (each.start, each.stop) not in known]
            if alert.reconsider(self._slots_of(new, head), head):
                self._stood_down.append((alert, "all that it had learned is excluded"))
        is_newly_accepted = self.spec.accepted.get(alert.name) not in (
            None,
            alert.state.accepted_at,
        )
        if is_newly_accepted and alert.accept(head):
            self._stood_down.append((alert, ACCEPTED))

    @cached_property
    def _dates_of_exclusions(self) -> tuple[tuple[float, float], ...]:
        return tuple((exclusion.start, exclusion.stop) for exclusion in self.spec.exclusions)

    def _slots_of(self, exclusions: Sequence[Exclusion], head: int) -> list[ExcludedRun]:
        """The slots before `head` that these exclusions cover."""
        raise NotImplementedError

    def exclusion_now(self) -> Exclusion | None:
        """The exclusion that is in force, and silences the channel's alerts."""
        return None

    def _silence(self, exclusion: Exclusion, when: float) -> None:
        for alert in self.alerts:
            state = alert.state
            if (
                state.firing or state.turning_since is not None or state.undecided
            ) and alert.stand_down():
                self._tell_of_a_stand_down(alert, f"it is silenced by {exclusion.title()}", when)

    def _tell_of_a_stand_down(self, alert: Alert, text: str, when: float) -> None:
        self._tell(Change(0, alert.name, alert.rule.kind, "resolved", text, {}), when)

    def tick(self, now: Now) -> None:
        """Tell the channel the time. Readings that were held back may now be settled."""
        self._now = now
        while self._stood_down:
            self._tell_of_a_stand_down(*self._stood_down.pop(), now.unix)

    def look_for_silence(self, hint: str | None = None) -> None:
        """Judge `stale` as of the last tick. `hint` is what the source knows about the cause."""
        if exclusion := self.exclusion_now():
            self._silence(exclusion, self._now.unix)
        if self.staleness.look(self._now, hint or self._silence_hint(), is_excused=bool(exclusion)):
            status = self.staleness.status
            state = "firing" if status.firing else "resolved"
            text = f"it is silenced by {exclusion.title()}" if exclusion else status.text
            self._tell(Change(0, STALE_ALERT, STALE_ALERT, state, text, {}), self._now.unix)

    def statuses(self) -> tuple[AlertStatus, ...]:
        statuses = *(alert.status() for alert in self.alerts), self.staleness.status
        if (exclusion := self.exclusion_now()) is None:
            return statuses
        text = f"it is silenced by {exclusion.title()} until {iso(exclusion.stop)}"
        return tuple(
            AlertStatus(each.name, each.kind, False, False, False, text) for each in statuses
        )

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
        for step in change.steps:
            self._log("step", step.text, self.time_of(step.slot), event=step.kind, size=step.size)
        details = dict(change.details)
        if "slot" in details:
            details["at"] = self.time_of(details.pop("slot"))
        entry = {"time": when, "channel": self.spec.name, "alert": change.alert}
        entry |= {"kind": change.kind, "state": change.state, "message": change.text, **details}
        is_too_soon = change.state in ("repeated", "noted") and any(
            all(old.get(key) == entry.get(key) for key in ("alert", "state", "event"))
            and 0 <= when - old.get("time", 0) < _REPEAT_AFTER
            for old in self.changes
        )
        if (lasting := entry_for(entry)).type == "lock" or not is_too_soon:
            self._entries.append(lasting)
        if not is_too_soon:
            self.changes = (*self.changes, entry)[-_LOGGED_CHANGES:]
        self.news.append(News(change, None if is_too_soon else entry))

    def _log(
        self, type: EntryType, message: str, time: float, until: float | None = None, **details: Any
    ) -> None:
        self._entries.append(Entry(time, self.spec.name, type, message, until, details))

    def state(self) -> ChannelState:
        return self._state_with()

    def _state_with(self, **parts: Any) -> ChannelState:
        """The state of what every channel has, with these further parts."""
        return ChannelState(
            stale=self.staleness.state,
            alerts={alert.name: alert.state for alert in self.alerts},
            changes=self.changes,
            known_exclusions=self._dates_of_exclusions,
            **parts,
        )

    def take_update(self) -> Update | None:
        """What has changed since the last call, if anything has."""
        if self._is_saved:
            return None
        parts, stored = self.state().parts(), self._in_the_store
        changed = changed_parts(parts, stored)
        self._in_the_store, self._is_saved = parts, True
        gone = dict.fromkeys(stored.keys() - parts.keys())
        entries = tuple(self._entries)
        self._entries.clear()
        return Update(self.spec.series, changed | gone, entries=entries)

    def handed_over(self, stored: History) -> History:
        """`stored` and what has not been saved since, for the channel that takes over."""
        parts = {name: json.loads(as_json(part)) for name, part in self.state().parts().items()}
        return replace(stored, parts=parts)
