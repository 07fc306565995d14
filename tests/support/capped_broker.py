"""An MQTT 5 broker with EMQX's default limits, and as much else as one subscriber needs."""

import contextlib
import socket
import threading
from collections import deque

from tests.support.instruments import Listener

CONNECT, PUBLISH, PUBACK, SUBSCRIBE, PINGREQ = 1, 3, 4, 8, 12
IN_FLIGHT, QUEUED, TOPICS_AT_ONCE = 32, 1000, 8


def _length(stream):
    length = shift = 0
    while True:
        [byte] = stream.read(1)
        length, shift = length | (byte & 127) << shift, shift + 7
        if byte < 128:
            return length


def _packet(first, body):
    assert len(body) < 128
    return bytes([first, len(body)]) + body


class CappedBroker(Listener):
    """It ignores the Receive Maximum, drops the oldest of a full queue, and takes no alert."""

    def __init__(self):
        self.dropped, self.topics = 0, []
        self._queue, self._in_flight, self._last_id = deque(), set(), 0
        self._client, self._lock = None, threading.Lock()
        super().__init__(self._serve)
        self.source = {"kind": "mqtt", **self.address}

    def publish(self, topic, payload):
        with self._lock:
            self._queue.append((topic.encode(), payload.encode()))
            if len(self._queue) > QUEUED:
                self._queue.popleft()
                self.dropped += 1
            self._deliver()

    def _deliver(self):
        while self._queue and len(self._in_flight) < IN_FLIGHT:
            topic, payload = self._queue.popleft()
            self._last_id = self._last_id % 65535 + 1
            self._in_flight.add(self._last_id)
            heading = len(topic).to_bytes(2) + topic + self._last_id.to_bytes(2) + b"\0"
            self._client.sendall(_packet(0x32, heading + payload))

    def _serve(self, client):
        self._client = client
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError, ValueError), client.makefile("rb") as stream:
            while first := stream.read(1):
                body = stream.read(_length(stream))
                with self._lock:
                    client.sendall(self._answer(first[0] >> 4, body))
                    self._deliver()

    def _answer(self, kind, body):
        if kind == CONNECT:
            return _packet(0x20, b"\0\0\0")
        if kind == SUBSCRIBE:
            rest, topics = body[3 + body[2] :], []
            while rest:
                end = 2 + int.from_bytes(rest[:2])
                topics.append(rest[2:end].decode())
                rest = rest[end + 1 :]
            if len(topics) > TOPICS_AT_ONCE:
                raise ValueError("it hangs up, as AWS IoT is said to")
            self.topics += topics
            return _packet(0x90, body[:2] + b"\0" + b"\1" * len(topics))
        if kind == PUBLISH:
            end = 2 + int.from_bytes(body[:2])
            return _packet(0x40, body[end : end + 2] + b"\x87\0")
        if kind == PUBACK:
            self._in_flight.discard(int.from_bytes(body[:2]))
        return _packet(0xD0, b"") if kind == PINGREQ else b""
