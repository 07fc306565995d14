"""Turns a rule's verdicts into an alert that is pending, firing or resolved.

    The alert is    A bad verdict               A clear verdict
    not firing      begins the wait to fire     ends that wait
    firing          ends the wait to resolve    begins that wait, and sets `has_cleared`

A verdict that is neither ends both waits. One that is bad after `has_cleared` is told as a repeat.
Times are heads, a head being the slot after the newest sample.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from zlib import crc32

from stabvard.alerts.rule import Ahead, Rule, Step, Subject, Verdict
from stabvard.alerts.spell import Spell, with_more
from stabvard.analysis.options import AnalysisOptions
from stabvard.saved import checked
from stabvard.series.exclusions import ExcludedRun

ACCEPTED = "the operator has taken the present as the new normal"
_EXCLUDED = "the readings on which it fired are excluded"
_EVIDENCE = 256  # slots before a bad look, in which an event lies. A round number
_GONE = "; that has passed, and the alert waits to see if it comes back"


class Change(NamedTuple):
    """One thing that an alert has to tell, such as that it fires."""

    slot: int
    """The channel's newest slot when the change happened."""
    alert: str
    kind: str
    state: str
    """firing or resolved; repeated for a further event while it fires; noted for a remark."""
    text: str
    details: Mapping[str, Any]
    steps: tuple[Step, ...] = ()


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
    blind: bool = False
    """Whether it has had its data for a window's length, and still cannot judge."""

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
    has_cleared: bool = False
    """Whether the fault has gone while the alert still fires, so that its return is news."""
    spell: Spell | None = None
    undecided: int = 0
    """The slots of data for which it has been unable to judge."""
    looked_at: int | None = None
    """The head at the last look, while it is unable to judge."""
    settings: int | None = None
    """A checksum of all its settings. When they change, it looks again at once."""
    accepted_at: float | None = None
    """The time of the last acceptance that it has followed."""
    lost_its_evidence: bool = False
    """Whether what it fires on has been excluded, so that it resolves unless the fault is found."""


class Doubt(NamedTuple):
    """Why nothing that is judged from a channel's readings may pass."""

    text: str
    frozen_from: int | None = None
    """The first slot of the frozen readings. None if none is known to be frozen just now."""


class Alert:
    """One rule on one channel. All that it knows is in `state`."""

    def __init__(self, name: str, rule: Rule, options: AnalysisOptions) -> None:
        self.name, self.rule, self._options = name, rule, options
        settings = crc32(repr((rule, options.delay)).encode())
        self.state = AlertState(rule.measures(options), rule.remembers(), settings=settings)
        self._failure: str | None = None

    def resume(self, saved: AlertState) -> list[str]:
        """Take up a saved state, unless settings have changed since. Returns those settings."""
        measures = self.state.measures
        changed = [key for key, was in saved.measures.items() if measures.get(key, was) != was]
        if not changed:
            memory: Any = checked(self.rule.remembers, saved.memory)
            settings = self.state.settings
            due = saved.due if saved.settings in (None, settings) else 0
            self.state = replace(
                saved, measures=measures, memory=memory, due=due, settings=settings
            )
        return changed

    def stand_down(self) -> bool:
        """Stop firing and waiting to fire, and keep the memory. Returns whether it was firing."""
        was_firing = self.state.firing
        self.state = replace(
            self.state,
            firing=False,
            turning_since=None,
            has_cleared=False,
            lost_its_evidence=False,
            spell=None,
            cause="",
            undecided=0,
            looked_at=None,
        )
        return was_firing

    def accept(self, head: int) -> bool:
        """Take the present as the new normal. Returns whether it was firing."""
        memory = self.rule.accepting(self.state.memory, head)
        self.state = replace(self.state, memory=memory, text=ACCEPTED, due=0)
        return self.stand_down()

    def reconsider(self, runs: Sequence[ExcludedRun], head: int) -> bool:
        """Look again at once, without these slots. Returns whether it has had to stop firing."""
        rule, state = self.rule, replace(self.state, due=0)
        memory = rule.without(state.memory, runs, head, self._options)
        if memory is None:
            self.state = replace(state, memory=rule.remembers())
            return self.stand_down()
        last = state.spell.last if state.spell else head
        reach = rule.lengths[0] if rule.lengths else _EVIDENCE
        is_excluded = state.firing and any(run.overlaps(last - reach, last) for run in runs)
        is_excluded &= not rule.remembers_a_fault(memory, head - rule.holds(self._options)[1])
        self.state = replace(state, memory=memory, lost_its_evidence=is_excluded)
        return False

    def schedule(self, first: int, head: int) -> None:
        """Plan the next look. A planned one stays, unless the rule's pace is now quicker."""
        due = self.state.due
        if due is None or due - head > self.rule.look_interval(self._options, head - first):
            self.state = replace(self.state, due=self.rule.next_look(self._options, first, head))

    @property
    def due(self) -> int:
        return self.state.due or 0

    def look_sooner_if_alarmed(self, upcoming: Ahead, head: int) -> None:
        """Bring the next look forward, if the rule sees a reason in the slots from `head` on."""
        state = self.state
        at_fault = not state.has_cleared if state.firing else state.turning_since is not None
        alarm = self.rule.alarm(upcoming, head, state.memory, at_fault=at_fault)
        if alarm is not None and alarm < self.due:
            self.state = replace(state, due=alarm)

    def skip_quiet_looks(self, ahead: Ahead) -> None:
        """After a look, put off the next ones as long as they would find nothing."""
        state = self.state
        is_at_rest = not state.firing and state.turning_since is None
        if state.informed and is_at_rest and not self._failure:
            interval = self.rule.look_interval(self._options, self.due - ahead.first)
            quiet_to = min(self.rule.quiet_to(ahead, self.due, state.memory), ahead.samples.end)
            self.state = replace(state, due=max(quiet_to // interval * interval, self.due))

    def status(self) -> AlertStatus:
        state, failed = self.state, self._failure is not None
        has_gone = state.has_cleared and not self.rule.repeats
        text = state.text + state.cause + self._how_often(state) + (_GONE if has_gone else "")
        return AlertStatus(
            self.name,
            self.rule.kind,
            firing=state.firing,
            pending=not state.firing and state.turning_since is not None,
            informed=state.informed and not failed,
            text=self._failure or text,
            failed=failed,
            blind=not state.firing and state.undecided > self.rule.patience(self._options),
        )

    def _how_often(self, state: AlertState) -> str:
        return state.spell.remark(float(self._options.tau0)) if state.spell and state.firing else ""

    def plan_the_next_look(self, first: int, head: int) -> None:
        """Plan the look that comes after the one at this head."""
        self.state = replace(self.state, due=self.rule.next_look(self._options, first, head))

    def look(self, subject: Subject, doubt: Doubt | None = None) -> list[Change]:
        """Have the rule judge the channel now, and return the changes that follow.

        If the rule raises, the alert shows the error, keeps its state, and looks again later.
        """
        rule, now = self.rule, subject.head
        self.plan_the_next_look(subject.first, now)
        old = self.state
        doubt = doubt if rule.needs_changing_readings else None
        try:
            verdict, memory = self._verdict(subject, doubt)
        except Exception as error:
            self._failure = f"internal error: {error!r}"
            raise
        self._failure = None
        if old.lost_its_evidence and not verdict.bad:
            self.state = replace(old, memory=memory, informed=verdict.informed, text=verdict.text)
            self.stand_down()
            return [Change(now - 1, self.name, rule.kind, "resolved", _EXCLUDED, {})]
        state, news = self._turned(
            replace(old, memory=memory, lost_its_evidence=False), verdict, now
        )
        keeps_saying_why = state.firing and not verdict.bad and (verdict.clear or doubt)
        text = old.text if keeps_saying_why else verdict.text
        state = replace(state, informed=verdict.informed, text=text)
        self.state = self._with_the_undecided_time(state, subject, verdict, doubt)
        told: list[tuple[str, str, Mapping[str, Any], tuple[Step, ...]]] = []
        if news:
            count = {"count": state.spell.occurrences} if state.spell else {}
            text = verdict.text + self._how_often(old if news == "resolved" else state)
            told.append((news, text, {**(verdict.details or {}), **count}, verdict.steps))
        told += [("noted", verdict.remark, {}, ())] if verdict.remark else []
        return [Change(now - 1, self.name, rule.kind, *message) for message in told]

    def _verdict(self, subject: Subject, doubt: Doubt | None) -> tuple[Verdict, Any]:
        """The rule's verdict and new memory. Under a doubt, only a bad verdict stands."""
        rule, memory, firing = self.rule, self.state.memory, self.state.firing
        if doubt is None or doubt.frozen_from is None:
            verdict, memory = rule.look(subject, memory, firing=firing)
        else:
            verdict, memory = rule.look_while_stuck(
                subject, memory, doubt.frozen_from, firing=firing
            )
        if doubt is not None and not verdict.bad:
            verdict = Verdict(doubt.text)
        return verdict, memory

    def _turned(self, old: AlertState, verdict: Verdict, now: int) -> tuple[AlertState, str | None]:
        """The state after a verdict, and the change that there is to tell."""
        firing, turning_since, news = old.firing, None, None
        asks_to_turn = verdict.clear if firing else verdict.bad
        if asks_to_turn:
            turning_since = now if old.turning_since is None else old.turning_since
            if self._may_turn(old, now - turning_since, now):
                firing, turning_since = not firing, None
                news = "firing" if firing else "resolved"
        elif firing and verdict.bad and (self.rule.repeats or old.has_cleared):
            news = "repeated"
        spell, tau0 = old.spell, float(self._options.tau0)
        if news in ("firing", "repeated"):
            spell = with_more(spell, verdict.occurrences, now, verdict.spell_from, tau0)
        elif spell and firing and verdict.bad:
            spell = spell._replace(last=now)
        state = replace(
            old,
            firing=firing,
            turning_since=turning_since,
            has_cleared=firing and not verdict.bad and (verdict.clear or old.has_cleared),
            spell=spell,
            cause=old.cause if firing else "",
        )
        return state, news

    def _may_turn(self, state: AlertState, stood: int, now: int) -> bool:
        """Whether the alert fires, or resolves, after `stood` slots of verdicts that ask for it."""
        to_fire, to_resolve = self.rule.holds(self._options)
        if not state.firing:
            return stood >= to_fire
        spell = state.spell if self.rule.hold is None else None
        expects_more = spell and now - spell.last < spell.wait(float(self._options.tau0))
        return stood >= to_resolve and not expects_more

    def _with_the_undecided_time(
        self, state: AlertState, subject: Subject, verdict: Verdict, doubt: Doubt | None
    ) -> AlertState:
        """Count the slots since the last look if it could not judge, but not those of an outage."""
        if verdict.informed or (doubt and doubt.frozen_from is not None):
            return replace(state, undecided=0, looked_at=None)
        now = subject.head
        interval = self.rule.look_interval(self._options, now - subject.first)
        slots = min(interval, now - (subject.first if state.looked_at is None else state.looked_at))
        return replace(state, undecided=state.undecided + slots, looked_at=now)
