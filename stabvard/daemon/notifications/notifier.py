"""Turns alert changes into messages, and keeps trying to send them."""

import asyncio
import logging
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stabvard.channel.spec import ChannelSpec
from stabvard.daemon.notifications.outbox import Letter, Message, Outbox, OutboxState
from stabvard.daemon.notifications.receivers import MOST_RECEIVERS, Receiver
from stabvard.errors import StateError
from stabvard.saved import checked
from stabvard.serve.views import ReceiverView, Snapshot

log = logging.getLogger(__name__)
_LOOK_EVERY = 1.0  # seconds
_FIRST_RETRY, _LONGEST_RETRY = 1.0, 300.0  # seconds; the wait doubles from the one to the other
_BURST, _THEN_EVERY = (
    20,
    120.0,
)  # after so many in quick succession, one summary each so many seconds
_TROUBLE_FOR = 120.0  # seconds, as in the Prometheus rule for a failing store
_NEVER_HELD_BACK = "stale", "lock", "stuck"


@dataclass(frozen=True)
class NotifierState:
    outbox: OutboxState = field(default_factory=OutboxState)
    troubles: tuple[tuple[str, str], ...] = ()
    """The subject and the name of each trouble that has been told, and has not ended."""


@dataclass
class _Delivery:
    """How it goes with one receiver. Times are on the monotonic clock."""

    receiver: Receiver
    problem: str | None = None
    failures: int = 0
    pause: float = 0.0
    next_try: float = 0.0
    sent_at: deque[float] = field(default_factory=partial(deque, maxlen=_BURST))
    task: asyncio.Task[None] | None = None

    def is_flooded(self, now: float) -> bool:
        return len(self.sent_at) == _BURST and now - self.sent_at[0] < _BURST * _THEN_EVERY


def _troubles(snapshot: Snapshot) -> Iterator[tuple[tuple[str, str], str]]:
    """What is wrong though no alert fires: a subject and a name, and why."""
    if snapshot.store.problem:
        yield ("stabvard", "store"), f"samples cannot be written: {snapshot.store.problem}"
    for name, view in snapshot.channels.items():
        if why := view.warnings.get("blind"):
            yield (name, "blind"), why


class Notifier:
    """Sends each receiver its messages, each on a thread of its own.

    `save_soon` asks for a commit, so that a crash neither loses a message nor repeats one.
    """

    def __init__(
        self,
        saved: Mapping[str, Any],
        snapshot: Callable[[], Snapshot],
        save_soon: Callable[[], None],
    ) -> None:
        try:
            state = checked(NotifierState, saved)
        except StateError as error:
            log.warning("notifications start afresh: their state is unusable (%s)", error)
            state = NotifierState()
        self._outbox, self._told = Outbox(state.outbox), set(state.troubles)
        self._snapshot, self._save_soon = snapshot, save_soon
        self._deliveries: dict[str, _Delivery] = {}
        self._threads = ThreadPoolExecutor(MOST_RECEIVERS, "notify")
        self._troubled_since: dict[tuple[str, str], float] = {}

    def state(self) -> dict[str, Any]:
        return vars(NotifierState(self._outbox.state, tuple(sorted(self._told))))

    def set_receivers(self, receivers: Sequence[Receiver]) -> None:
        old, self._deliveries = self._deliveries, {}
        for receiver in receivers:
            delivery = self._deliveries[receiver.key] = old.get(receiver.key) or _Delivery(receiver)
            delivery.receiver, delivery.next_try = receiver, 0.0
        self._outbox.set_receivers(list(self._deliveries))

    def views(self) -> tuple[ReceiverView, ...]:
        queues = self._outbox.state.queues
        return tuple(
            ReceiverView(each.receiver.name, each.problem, each.failures, len(queues[key].messages))
            for key, each in self._deliveries.items()
        )

    def tell(
        self, spec: ChannelSpec, change: Mapping[str, Any], *, is_in_a_watched_group: bool
    ) -> None:
        """Take an alert's change. A fault that comes back while its alert fires is no news."""
        if not self._deliveries or change["state"] not in ("firing", "resolved"):
            return
        is_firing, why = change["state"] == "firing", change["message"]
        if is_firing and spec.role and spec.role[1] == "reference":
            why += f". This is the reference of {spec.role[0]}, whose members' alerts are held back"
        since = change.get("at", change["time"]) if is_firing else change["time"]
        may_be_held_back = is_in_a_watched_group and change["kind"] not in _NEVER_HELD_BACK
        message = Message(spec.name, change["alert"], is_firing, since, why)
        self._outbox.add(message, time.time(), may_be_held_back=may_be_held_back)

    async def run(self) -> None:
        while True:
            if self._deliveries:
                snapshot = self._snapshot()
                self._outbox.release(time.time(), snapshot.blame_for)
                self._follow_troubles(dict(_troubles(snapshot)))
            for key, delivery in self._deliveries.items():
                self._send_if_due(key, delivery)
            await asyncio.sleep(_LOOK_EVERY)

    def _follow_troubles(self, troubles: Mapping[tuple[str, str], str]) -> None:
        now, since = time.monotonic(), self._troubled_since
        self._troubled_since = {name: since.get(name, now) for name in troubles}
        for name, why in troubles.items():
            lasted = now - self._troubled_since[name]
            if name not in self._told and lasted > _TROUBLE_FOR:
                self._told.add(name)
                self._outbox.add(Message(*name, True, time.time() - lasted, why), time.time())
        for name in self._told - troubles.keys():
            self._told.remove(name)
            self._outbox.add(Message(*name, False, time.time(), "that has passed"), time.time())

    def _send_if_due(self, key: str, delivery: _Delivery) -> None:
        now = time.monotonic()
        if now < delivery.next_try or (delivery.task and not delivery.task.done()):
            return
        if letter := self._outbox.next_letter(key, as_a_summary=delivery.is_flooded(now)):
            delivery.task = asyncio.create_task(self._send(key, delivery, letter))

    async def _send(self, key: str, delivery: _Delivery, letter: Letter) -> None:
        receiver, body = (
            delivery.receiver,
            f"{letter.body}\n\nFrom stabvard on {socket.gethostname()}",
        )
        send = partial(receiver.send, letter.title, body, is_bad_news=letter.is_bad_news)
        problem = await asyncio.get_running_loop().run_in_executor(self._threads, send)
        now = time.monotonic()
        if problem is None:
            self._outbox.sent(key, letter)
            self._save_soon()
            delivery.sent_at.append(now)
            delivery.pause = 0.0
            delivery.next_try = now + _THEN_EVERY * delivery.is_flooded(now)
        else:
            delivery.failures += 1
            delivery.pause = min(max(2 * delivery.pause, _FIRST_RETRY), _LONGEST_RETRY)
            delivery.next_try = now + delivery.pause
        if problem != delivery.problem:
            if problem:
                log.warning(
                    "%s is not reached, and will be tried again: %s", receiver.name, problem
                )
            else:
                log.info("%s is reached again", receiver.name)
        delivery.problem = problem

    async def finish(self, patience: float) -> None:
        """Wait for the messages that are on their way, so that a restart does not repeat them."""
        if tasks := [each.task for each in self._deliveries.values() if each.task]:
            await asyncio.wait(tasks, timeout=patience)
