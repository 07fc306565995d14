"""Subscribes to a broker at QoS 1, in a session that lasts while we are away.

With MQTT 5 a message is acknowledged only once it is committed, so a crash loses nothing. An MQTT
3.1.1 broker would stop after some twenty messages, so there each is acknowledged as it is handled.
So too with a newer broker that proves to allow hardly more.
"""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes

from stabvard.config.sources import MqttConfig
from stabvard.formats.events import Notice, Rejected
from stabvard.saved import checked
from stabvard.sources.mqtt_client import (
    MAX_PAYLOAD_BYTES,
    DirectClient,
    connection_settings,
    properties,
)
from stabvard.sources.mqtt_receipts import Receipts, Received, checksum_of
from stabvard.sources.mqtt_topics import Copies, LastMessage, identifier_of, subscriptions
from stabvard.sources.source import Outlet, Source, SourceError

log = logging.getLogger(__name__)
MAX_QUEUED_ALERTS = 1000
_RECEIVED = "received "  # and a number: the name of a saved batch of checksums
_STALL_LOOK = 0.25  # seconds. A round number
_TOPICS_AT_ONCE = 8  # in one SUBSCRIBE, which is said to be the most that AWS IoT takes
_TRIES_TO_PUBLISH = 3  # one lost connection may be the network's fault, but hardly three in a row
_RETAINED = Rejected("retained", "a retained message is an old reading")
_DUPLICATE = Rejected("duplicate", "the broker sent a message again")
_TOO_LARGE = Rejected("too_large", f"a payload is over {MAX_PAYLOAD_BYTES >> 20} MiB; split it")
_QOS_0 = (
    "the broker grants only QoS 0, so what is published while stabvard is away or behind is lost; "
    "in Mosquitto, raise max_qos"
)
_TOO_FEW_IN_FLIGHT = (
    "the broker allows only {} messages in flight, so they are acknowledged at once, and a crash "
    "loses those since the last commit; in EMQX, raise max_inflight"
)
_NOTHING_CAME = (
    "if something does publish to its topic, check the broker's access rules (ACL), "
    "which can hold messages back although the subscription is granted"
)


@dataclass(frozen=True)
class MqttState:
    """What outlasts a restart, beside the checksums of the latest messages."""

    subscribed: tuple[str, ...]
    last: LastMessage = field(default_factory=LastMessage)
    cap: int | None = None
    """On the messages in flight, where the broker has one."""


class MqttSource(Source):
    def __init__(self, name: str, config: MqttConfig, outlet: Outlet, identifier: str) -> None:
        super().__init__(name, outlet)
        self.backlog = not config.clean_session
        self._config = config
        self._identifier = config.client_id or identifier
        self._topics: set[str] = set()
        self._patience = inf
        self._subscribed: set[str] = set()
        """Every topic filter of ours that the broker's session may still hold."""
        self._may_widen = True
        self._received, self._copies = Received({}), Copies(LastMessage())
        self._client: DirectClient | None = None
        self._receipts: Receipts | None = None
        self._store_works = True
        self._cap: int | None = None
        self.refused_alerts: int = 0
        self._outbox: deque[str] = deque(maxlen=MAX_QUEUED_ALERTS)
        self._failed_publications = 0
        self._work = asyncio.Event()
        self._delivered = self._told_of_old_version = False

    def state(self) -> MqttState:
        subscribed = tuple(sorted(self._subscribed))
        return MqttState(subscribed, self._copies.last, self._cap)

    def resume(self, loaded: object) -> None:
        state = checked(MqttState, loaded)
        self._subscribed, self._cap = set(state.subscribed), state.cap
        self._copies = Copies(state.last)

    def take_further_parts(self) -> dict[str, Any]:
        changes = self._received.take_changes()
        return {f"{_RECEIVED}{number}": batch for number, batch in changes.items()}

    def resume_further_parts(self, parts: Mapping[str, object]) -> None:
        batches = {
            label.removeprefix(_RECEIVED): batch
            for label, batch in parts.items()
            if label.startswith(_RECEIVED)
        }
        self._received = Received(checked(dict[int, list[int]], batches))

    def subscribe(self, topics: Iterable[str], patience: float) -> None:
        """Listen to these topics from now on. Messages may be held up for `patience` seconds."""
        self._topics, self._patience = set(topics), patience
        self._work.set()

    def announce(self, alert: str) -> None:
        if self._config.alert_topic:
            self._outbox.append(alert)
            self._work.set()

    def unpublished(self) -> tuple[str, ...]:
        return tuple(self._outbox)

    def silence_hint(self, topic: str | None) -> str | None:
        return _NOTHING_CAME if self.up else super().silence_hint(topic)

    def receipt(self) -> Callable[[], None] | None:
        receipts = self._receipts
        return None if receipts is None else partial(self._release, receipts, receipts.taken)

    def _release(self, receipts: Receipts, taken: int) -> None:
        if receipts is self._receipts:
            now = time.monotonic()
            count = receipts.release(taken, now)
            self._received.forget_old(now, acknowledged=count, held=receipts.held)

    def rely_on_commits(self, may: bool) -> None:
        self._store_works = may
        if not may and self._receipts is not None:
            self._release(self._receipts, self._receipts.taken)

    def pause(self) -> bool:
        if self._client is not None:
            self._client.handle = None
        return self._receipts is not None

    async def session(self) -> None:
        self._delivered = False
        try:
            async with contextlib.AsyncExitStack() as stack:
                stack.callback(self._forget_the_connection)
                client = await self._connect(stack)
                stack.callback(self.pause)  # what comes after our goodbye will come again
                closed = asyncio.ensure_future(anext(client.messages))
                tasks = closed, *map(asyncio.ensure_future, (self._serve(client), self._unstall()))
                for task in tasks:
                    stack.callback(task.cancel)
                done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
                await asyncio.gather(*done)
        except aiomqtt.MqttError as error:
            lost = str(error).startswith("Disconnected")
            raise SourceError("the broker closed the connection" if lost else str(error)) from None

    def _forget_the_connection(self) -> None:
        self._client = self._receipts = None

    async def _connect(self, stack: contextlib.AsyncExitStack) -> DirectClient:
        """Connect with MQTT 5, or else with 3.1.1."""
        settings = await asyncio.to_thread(connection_settings, self._config)
        for version_5 in (True, False):
            # A client that is used again hides a refused login.
            self._client = client = DirectClient(
                version_5=version_5,
                clean=self._config.clean_session,
                identifier=self._identifier,
                **settings,
            )
            self._receipts = None
            if version_5 and self.backlog:
                self._receipts = Receipts(client.acknowledge, self._cap)
            client.on_greeted = self._greeted
            client.handle = partial(self._handle, client)
            try:
                await stack.enter_async_context(client)
                break
            except aiomqtt.MqttError:
                if version_5 and client.may_speak_only_an_older_version():
                    continue
                if client.hung_up:
                    raise SourceError("the broker closed the connection") from None
                raise
        if not version_5 and self.backlog and not self._told_of_old_version:
            problem = "a crash loses the messages since the last commit"
            log.warning("source %s: the broker speaks only MQTT 3.1.1, so %s", self.name, problem)
        self._told_of_old_version = not version_5
        return client

    def _greeted(self, has_the_session: bool) -> None:
        self._received.reconnected(has_the_session=has_the_session)
        self.outlet.notice(Notice("in_flight", None))

    async def _unstall(self) -> None:
        """Ask for a commit whenever the broker may be waiting for our acknowledgements."""
        while True:
            await asyncio.sleep(min(self._patience / 2, _STALL_LOOK))
            if self._receipts and self._receipts.may_be_stalled(time.monotonic(), self._patience):
                self.outlet.save_soon()

    async def _serve(self, client: DirectClient) -> None:
        """Keep the subscriptions up to date and publish alerts, while the connection lasts.

        No request has a time limit: its answer comes behind the backlog, however long.
        """
        present: set[str] = set()
        while True:
            self._work.clear()
            await self._adjust_subscriptions(client, present)
            if not self.up:
                if self.backlog and not self._delivered:  # a backlog starts before the SUBACK
                    self.outlet.nothing_waited()
                self.connected()
            await self._publish_alerts(client)
            await self._work.wait()

    async def _adjust_subscriptions(self, client: DirectClient, present: set[str]) -> None:
        """Subscribe and unsubscribe until `present`, this connection's filters, is as wanted.

        Without subscription identifiers, copies cannot be told apart, so no two filters may
        overlap.
        """
        wanted = subscriptions(self._topics, widen=self._may_widen and not client.has_identifiers)
        by_identifier = defaultdict(list)
        for topic in sorted(wanted - present):
            by_identifier[identifier_of(topic) if client.has_identifiers else 0].append(topic)
        old = sorted(self._subscribed - wanted)
        if not by_identifier and not old:
            return
        self._subscribed |= wanted
        self._copies.subscriptions_changed()
        # All are sent at once, so that the old and the new filters overlap for only an instant.
        requests = [
            self._subscribe(client, identifier, topics[start : start + _TOPICS_AT_ONCE])
            for identifier, topics in by_identifier.items()
            for start in range(0, len(topics), _TOPICS_AT_ONCE)
        ]
        client.pending_calls_threshold = len(requests) + 10  # or aiomqtt would warn of them
        await asyncio.gather(*requests, *([client.unsubscribe(old, timeout=inf)] if old else []))
        self._subscribed.difference_update(old)
        present.difference_update(old)
        present |= wanted
        self.outlet.notice(Notice("qos", None if client.highest_qos else _QOS_0))

    async def _subscribe(self, client: DirectClient, identifier: int, topics: list[str]) -> None:
        labelled = properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=identifier or 1)
        codes: Any = await client.subscribe(
            [(topic, 1) for topic in topics],
            properties=labelled if identifier else None,
            timeout=inf,
        )
        for topic, code in zip(topics, codes, strict=False):
            if code.is_failure:
                self._may_widen &= topic in self._topics
                raise SourceError(f"the broker refused the topic {topic}; check its ACL")
            client.highest_qos = min(client.highest_qos, code.value)

    async def _publish_alerts(self, client: DirectClient) -> None:
        """Publish the queued alerts, or drop them if the broker keeps hanging up on them.

        A broker may answer a publication that it refuses by closing the connection.
        """
        topic = self._config.alert_topic or ""
        if self._failed_publications >= _TRIES_TO_PUBLISH:
            log.error(
                "source %s: the broker hangs up on each publication to %s, so %d alert change(s) "
                "are dropped; check its access rules",
                *(self.name, topic, len(self._outbox)),
            )
            self.refused_alerts += len(self._outbox)
            self._outbox.clear()
            self._failed_publications = 0
        while self._outbox:
            self._failed_publications += 1
            alert = self._outbox[0]
            await client.publish(topic, alert, qos=client.highest_qos, timeout=inf)
            self._failed_publications = 0
            if client.refusal:
                self.refused_alerts += 1
                problem = f"the broker refuses an alert on {topic} ({client.refusal})"
                log.error("source %s: %s; check its access rules", self.name, problem)
            if self._outbox[0] is alert:  # or a full outbox has dropped it meanwhile
                self._outbox.popleft()

    def _handle(self, client: DirectClient, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        # Untagged readings have nothing else to tell a second delivery by.
        checksum = checksum_of(message.mid, payload)
        identifiers = tuple(getattr(message.properties, "SubscriptionIdentifier", ()))
        if topic == self._config.alert_topic:
            pass
        elif message.qos and self._received.is_known(message.mid, checksum, resent=message.dup):
            self.outlet.refuse(topic, _DUPLICATE)
        elif message.retain:
            self.outlet.refuse(topic, _RETAINED)
        elif self._copies.is_copy(topic, payload, identifiers):
            pass
        elif len(payload) > MAX_PAYLOAD_BYTES:
            self.outlet.refuse(topic, _TOO_LARGE)
        else:
            self._delivered = True
            self.outlet.message(topic, payload)
        if message.qos:
            self._acknowledge_in_time(client, message.mid)

    def _acknowledge_in_time(self, client: DirectClient, message_id: int) -> None:
        now = time.monotonic()
        if self._receipts is None or not self._store_works:
            client.acknowledge(message_id)
            self._received.forget_old(now, acknowledged=1, held=0)
            return
        receipts = self._receipts
        is_full, self._cap = receipts.hold(message_id, now), receipts.certain_cap
        if receipts.is_too_tight:
            self._release(receipts, receipts.taken)
            self._receipts = None
            self.outlet.notice(Notice("in_flight", _TOO_FEW_IN_FLIGHT.format(self._cap)))
        elif is_full:
            self.outlet.save_soon()
