"""Makes a broker look like one that knows only MQTT 3.1.1."""

import contextlib
import select
import socket

from tests.support.instruments import Listener

_UNACCEPTABLE_VERSION = b"\x20\x02\x00\x01"


class OldBroker(Listener):
    """MQTT 3.1.1 says to answer a newer greeting with a refusal. Some brokers only hang up."""

    def __init__(self, broker, *, answers=True):
        self._broker, self._answers = broker, answers
        super().__init__(self._serve)
        self.source = {"kind": "mqtt", **self.address}

    def _serve(self, client):
        with contextlib.suppress(OSError):
            greeting = client.recv(4096)
            if b"MQTT\x04" not in greeting:
                client.sendall(_UNACCEPTABLE_VERSION * self._answers)
                return
            with socket.create_connection(("127.0.0.1", self._broker.port)) as broker:
                broker.sendall(greeting)
                while True:
                    [ready, *_] = select.select([client, broker], [], [])[0]
                    if not (data := ready.recv(65536)):
                        return
                    (broker if ready is client else client).sendall(data)
