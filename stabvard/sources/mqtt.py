"""Subscribes to a broker at QoS 1, in a session that lasts while we are away."""

import asyncio
import zlib
from collections import deque
from collections.abc import Iterable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage, topic_matches_sub

from stabvard.config.sources import MqttConfig
from stabvard.formats.events import Rejected
from stabvard.sources.mqtt_client import MAX_PAYLOAD_BYTES, DirectClient, connection_settings
from stabvard.sources.source import Outlet, Source, SourceError

MAX_QUEUED_ALERTS = 1000
_REMEMBERED_MESSAGES = 128
_KEEPALIVE = 15
_RETAINED = Rejected("retained", "a retained message is an old reading")
_DUPLICATE = Rejected("duplicate", "the broker sent a message again")
_TOO_LARGE = Rejected("too_large", f"a payload is over {MAX_PAYLOAD_BYTES >> 20} MiB; split it")


class MqttSource(Source):
    def __init__(self, name: str, config: MqttConfig, outlet: Outlet, identifier: str) -> None:
        super().__init__(name, outlet)
        self.backlog = not config.clean_session
        self._config = config
        self._identifier = config.client_id or identifier
        self._wanted: set[str] = set()
        self._subscribed: set[str] = set()
        self._recent: deque[int] = deque(maxlen=_REMEMBERED_MESSAGES)
        self._outbox: deque[str] = deque(maxlen=MAX_QUEUED_ALERTS)
        self._work = asyncio.Event()
        self._delivered = False

    def state(self) -> Any:
        return {"subscribed": sorted(self._subscribed), "recent": list(self._recent)}

    def restore(self, state: Any) -> None:
        if isinstance(state, dict):
            self._subscribed = set(state["subscribed"])
            self._recent.extend(state["recent"])

    def subscribe(self, topics: Iterable[str]) -> None:
        """Some brokers send a message once for each subscription, so none may cover another."""
        listed = set(topics)
        wide = {topic for topic in listed if "+" in topic or "#" in topic}
        self._wanted = {
            topic
            for topic in listed
            if "#" in topic or not any(topic_matches_sub(other, topic) for other in wide - {topic})
        }
        self._work.set()

    def announce(self, alert: str) -> None:
        if self._config.alert_topic:
            self._outbox.append(alert)
            self._work.set()

    async def session(self) -> None:
        self._delivered = False
        # A client that is used again hides a refused login.
        client = DirectClient(
            self._handle,
            identifier=self._identifier,
            clean_session=self._config.clean_session,
            keepalive=_KEEPALIVE,
            **await asyncio.to_thread(connection_settings, self._config),
        )
        try:
            async with client:
                closed = asyncio.ensure_future(anext(client.messages))
                serving = asyncio.ensure_future(self._serve(client))
                try:
                    done, _ = await asyncio.wait((closed, serving), return_when="FIRST_COMPLETED")
                    await asyncio.gather(*done)
                finally:
                    # What comes after our goodbye is not acknowledged, so it will come again.
                    client.handle = None
                    closed.cancel()
                    serving.cancel()
        except aiomqtt.MqttError as error:
            lost = str(error).startswith("Disconnected")
            raise SourceError("the broker closed the connection" if lost else str(error)) from None

    async def _serve(self, client: DirectClient) -> None:
        present: set[str] = set()
        while True:
            self._work.clear()
            if new := sorted(self._wanted - present):
                self._subscribed.update(new)
                codes = await client.subscribe([(topic, 1) for topic in new])
                for topic, code in zip(new, codes, strict=False):
                    if getattr(code, "is_failure", code == 0x80):
                        raise SourceError(f"the broker refused the topic {topic}; check its ACL")
                present.update(new)
            if old := sorted(self._subscribed - self._wanted):
                await client.unsubscribe(old)
                self._subscribed.difference_update(old)
                present.difference_update(old)
            if not self.up:
                if self.backlog and not self._delivered:  # a backlog starts before the SUBACK
                    self.outlet.nothing_waited()
                self.connected()
            while self._outbox:
                await client.publish(self._config.alert_topic or "", self._outbox[0], qos=1)
                self._outbox.popleft()
            await self._work.wait()

    def _handle(self, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        if topic == self._config.alert_topic:
            return
        # Untagged readings have nothing else to tell a second delivery by.
        mark = zlib.crc32(payload, message.mid)
        if len(payload) > MAX_PAYLOAD_BYTES:
            self.outlet.refuse(topic, _TOO_LARGE)
        elif message.retain:
            self.outlet.refuse(topic, _RETAINED)
        elif message.dup and mark in self._recent:
            self.outlet.refuse(topic, _DUPLICATE)
        else:
            self._delivered = True
            self._recent.append(mark)
            self.outlet.message(topic, payload)
