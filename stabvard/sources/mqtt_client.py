"""aiomqtt, with each message handled before it is acknowledged and a bound on its size."""

import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage

from stabvard.config.sources import MqttConfig
from stabvard.sources.source import SourceError

MAX_PAYLOAD_BYTES = 2 << 20
_KEPT_OF_OVERSIZED = MAX_PAYLOAD_BYTES + (1 << 17)  # room for the longest topic


class DirectClient(aiomqtt.Client):
    """There is no queue to overflow: while a message is handled, the rest wait in the broker.

    This leans on the insides of aiomqtt 2 and paho-mqtt 2, which offer no hook for either job.
    """

    def __init__(self, handle: Callable[[MQTTMessage], None], **settings: Any) -> None:
        super().__init__(**settings)
        self.handle: Callable[[MQTTMessage], None] | None = handle
        paho = self._client
        paho.disable_logger()
        receive = paho._sock_recv

        def receive_bounded(bufsize: int) -> bytes:
            if bufsize > 1:
                del paho._in_packet["packet"][_KEPT_OF_OVERSIZED:]
            return receive(min(bufsize, 1 << 20))

        paho._sock_recv = receive_bounded  # type: ignore[method-assign]

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        if self.handle is not None:
            self.handle(message)


def connection_settings(config: MqttConfig) -> dict[str, Any]:
    """Reads the password and certificates, so that new ones count from the next connection."""
    password = config.password.get_secret_value() if config.password else None
    if config.password_file:
        password = Path(config.password_file).read_text("utf-8-sig", "replace").rstrip("\r\n")
    context = None
    if config.tls:
        try:
            context = ssl.create_default_context(cafile=config.ca_file)
            if config.cert_file:
                # With no password given, OpenSSL would ask the terminal for one.
                context.load_cert_chain(config.cert_file, config.key_file, password="")
        except OSError as error:
            raise SourceError(f"the TLS files cannot be used: {error}") from None
    return {
        "hostname": config.host,
        "port": config.port or (8883 if config.tls else 1883),
        "username": config.username,
        "password": password,
        "tls_context": context,
    }
