"""The messages that wait to be sent. It does no I/O, and time is an argument."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from stabvard.formats.text.printable import printable
from stabvard.series.dates import iso
from stabvard.serve.views import Blame

MOST_WAITING = 500
"""For each receiver. Beyond that the oldest are dropped, and the next message says how many."""
HELD_FOR = 180.0
"""Seconds by which a group's own verdict may come after its members' alerts: some three looks."""
_MOST_SENT_ALONE = 5  # messages that wait; more go as one summary. A round number
_MOST_LISTED = 40  # lines of a summary


@dataclass(frozen=True)
class Message:
    """One alert that has begun or ceased to fire."""

    subject: str
    """The channel, or `stabvard` itself."""
    alert: str
    is_firing: bool
    time: float
    why: str

    def title(self) -> str:
        state = "is firing" if self.is_firing else "has resolved"
        return printable(f"{self.subject}: {self.alert} {state}")

    def body(self) -> str:
        return f"{self.title()}\nSince: {iso(self.time)}\nWhy: {printable(self.why)}"


@dataclass(frozen=True)
class Held:
    """A group member's message, until it is known who is to blame."""

    message: Message
    until: float
    was_explained: bool = False
    """Whether the reference has been blamed since."""


@dataclass(frozen=True)
class Queue:
    """What one receiver has yet to take."""

    messages: tuple[Message, ...] = ()
    dropped: int = 0


@dataclass(frozen=True)
class OutboxState:
    queues: dict[str, Queue] = field(default_factory=dict)
    """By the receiver's key."""
    held: tuple[Held, ...] = ()


class Letter(NamedTuple):
    """What is sent at once, and the part of the queue that it stands for."""

    title: str
    body: str
    is_bad_news: bool
    covers: Queue


class Outbox:
    def __init__(self, state: OutboxState) -> None:
        self.state = state

    def set_receivers(self, keys: Sequence[str]) -> None:
        """What waits for a receiver that has gone passes to a new one, as when a URL is mended."""
        queues = self.state.queues
        gone = [queue for key, queue in queues.items() if key not in keys]
        inherited = max(gone, key=lambda queue: len(queue.messages), default=Queue())
        self.state = replace(self.state, queues={key: queues.get(key, inherited) for key in keys})

    def add(self, message: Message, now: float, *, may_be_held_back: bool = False) -> None:
        """Queue a message, or hold it back if it is about a group's member.

        An alert that resolves while the reference explains it is never told.
        """
        name = message.subject, message.alert
        earlier = [
            each for each in self.state.held if (each.message.subject, each.message.alert) == name
        ]
        held = tuple(each for each in self.state.held if each not in earlier)
        if may_be_held_back and message.is_firing:
            held += (Held(message, now + HELD_FOR),)
        elif not any(each.was_explained for each in earlier):
            self._queue([*(each.message for each in earlier), message])
        self.state = replace(self.state, held=held)

    def release(self, now: float, blame_for: Callable[[str], Blame]) -> None:
        """Queue the held messages whose own clock is blamed, or for which nobody has been."""
        still_held = []
        for each in self.state.held:
            blame = blame_for(each.message.subject)
            if blame == "reference":
                # Renewed seldom, since each change is saved.
                is_fresh = each.was_explained and each.until > now + HELD_FOR / 2
                still_held.append(each if is_fresh else Held(each.message, now + HELD_FOR, True))
            elif blame == "nobody" and now < each.until <= now + HELD_FOR:
                still_held.append(each)
            else:
                self._queue([each.message])
        self.state = replace(self.state, held=tuple(still_held))

    def _queue(self, messages: Iterable[Message]) -> None:
        new, queues = tuple(messages), {}
        for key, queue in self.state.queues.items():
            waiting = queue.messages + new
            excess = max(len(waiting) - MOST_WAITING, 0)
            queues[key] = Queue(waiting[excess:], queue.dropped + excess)
        self.state = replace(self.state, queues=queues)

    def next_letter(self, key: str, *, as_a_summary: bool = False) -> Letter | None:
        """The oldest message, or a summary of all if they are many or wanted `as_a_summary`."""
        queue = self.state.queues[key]
        if not (messages := queue.messages):
            return None
        if len(messages) <= (1 if as_a_summary else _MOST_SENT_ALONE) and not queue.dropped:
            first = messages[0]
            return Letter(first.title(), first.body(), first.is_firing, Queue((first,)))
        latest = {(each.subject, each.alert): each for each in messages}
        firing = [each for each in latest.values() if each.is_firing]
        listed = {*firing[-_MOST_LISTED:]}
        for each in reversed(messages):  # what still fires is listed before all else
            if len(listed) < _MOST_LISTED:
                listed.add(each)
        lines = [
            f"{iso(each.time)} {each.title()}: {printable(each.why)}"
            for each in messages
            if each in listed
        ]
        if others := len(messages) + queue.dropped - len(lines):
            lines.append(f"{others} more are in `stabvard events`.")
        count = len(messages) + queue.dropped
        title = f"{count} alert changes; {len(firing)} of these alerts still fire"
        return Letter(title, "\n".join(lines), bool(firing), queue)

    def sent(self, key: str, letter: Letter) -> None:
        if (queue := self.state.queues.get(key)) is None:
            return
        told = set(map(id, letter.covers.messages))
        rest = tuple(each for each in queue.messages if id(each) not in told)
        gone = len(told) - (len(queue.messages) - len(rest))  # dropped while they were being sent
        queue = Queue(rest, max(queue.dropped - letter.covers.dropped - gone, 0))
        self.state = replace(self.state, queues=self.state.queues | {key: queue})
