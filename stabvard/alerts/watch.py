"""Runs a channel's alerts as its samples come in, at slots that do not depend on how they came."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from stabvard.alerts.rule import Rule, Subject, Verdict
from stabvard.monitor.analysis import Analysis
from stabvard.monitor.passes import WindowPass
from stabvard.monitor.timeline import Block

Job = Callable[[], None]
"""A pass over a window, which may run in any thread but must end before the watch goes on."""
_PIECE = 32768


class Change(NamedTuple):
    slot: int
    """The newest slot when it happened."""
    alert: str
    kind: str
    state: str
    """firing, resolved, or repeated for a further jump while the alert still fires."""
    text: str
    details: Mapping[str, Any]


@dataclass(frozen=True)
class AlertStatus:
    name: str
    kind: str
    firing: bool
    pending: bool
    informed: bool
    text: str

    @property
    def state(self) -> str:
        if self.firing or self.pending:
            return "firing" if self.firing else "pending"
        return "ok" if self.informed else "insufficient_data"


class Alert:
    def __init__(self, name: str, rule: Rule) -> None:
        self.name, self.rule = name, rule
        self.judge = rule.judge()
        self.firing = False
        self.due = 0
        self._turning_since: int | None = None
        self._verdict = Verdict("there has been no look yet")

    def status(self) -> AlertStatus:
        pending = not self.firing and self._turning_since is not None
        verdict = self._verdict
        return AlertStatus(
            self.name, self.rule.kind, self.firing, pending, verdict.informed, verdict.text
        )

    def schedule(self, subject: Subject) -> None:
        interval = self.rule.look_interval(subject)
        self.due = (subject.head // interval + 1) * interval

    def look(self, subject: Subject) -> Change | None:
        verdict, now = self.judge.look(subject, firing=self.firing), subject.head
        self.schedule(subject)
        state = "repeated" if self.firing and verdict.bad and self.rule.repeats else None
        if not (verdict.clear if self.firing else verdict.bad):
            self._turning_since = None
        elif self._turning_since is None:
            self._turning_since = now
        hold = self.rule.holds(subject)[self.firing]
        if self._turning_since is not None and now - self._turning_since >= hold:
            self.firing, self._turning_since = not self.firing, None
            state = "firing" if self.firing else "resolved"
        if not (self.firing and verdict.clear):  # while it fires, keep saying why
            self._verdict = verdict
        if state is None:
            return None
        return Change(
            now - 1, self.name, self.rule.kind, state, verdict.text, verdict.details or {}
        )

    def state(self) -> dict[str, Any]:
        return {
            "kind": self.rule.kind,
            "firing": self.firing,
            "turning_since": self._turning_since,
            "text": self._verdict.text if self.firing else None,
            "informed": self._verdict.informed,
            "judge": self.judge.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["kind"] == self.rule.kind:
            self.firing, self._turning_since = state["firing"], state["turning_since"]
            text = state["text"] or "there has been no look since the start"
            self._verdict = Verdict(text, informed=state["informed"])
            self.judge.restore(state["judge"])


class Watch:
    def __init__(self, subject: Subject, rules: Mapping[str, Rule]) -> None:
        self._subject = subject
        self.alerts = [Alert(name, rule) for name, rule in rules.items()]
        self.changes: deque[Change] = deque()
        """For the caller to take."""
        for alert in self.alerts:
            alert.schedule(subject)

    def fold(self, blocks: deque[Block], *, watching: bool = True) -> Iterator[Job | None]:
        """Analyse the blocks, stopping for each look. None is a good moment to do other work."""
        analysis = self._subject
        assert isinstance(analysis, Analysis)
        for _ in range(len(blocks)):
            block = blocks[0]
            start = block.first
            while start < block.end:
                dues = (alert.due for alert in self.alerts if watching)
                stop = max(min(start + _PIECE, *dues, block.end), start + 1, analysis.head)
                analysis.add(block.part(start, stop))
                start = stop
                if watching:
                    yield from self._passes(analysis)
                    self.look()
                yield None
            blocks.popleft()

    def _passes(self, analysis: Analysis) -> Iterator[Job]:
        due = (alert.rule for alert in self.alerts if alert.due <= analysis.head)
        for length in {rule.lengths[0] for rule in due if rule.needs_pass}:
            yield partial(run_pass, analysis, length, analysis.window_pass(length))

    def look(self) -> None:
        """Let the alerts that are due judge the channel as it is now."""
        for alert in self.alerts:
            if alert.due <= self._subject.head and (change := alert.look(self._subject)):
                self.changes.append(change)


def run_pass(analysis: Analysis, length: int, window_pass: WindowPass) -> None:
    analysis.passes[length] = window_pass.run()
