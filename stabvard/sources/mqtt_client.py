"""An aiomqtt client with no queue, explicit acknowledgements and a bound on a message's size."""

import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from stabvard.config.sources import MqttConfig
from stabvard.sources.mqtt_receipts import RECEIVE_MAXIMUM
from stabvard.sources.source import SourceError

MAX_PAYLOAD_BYTES = 2 << 20
_KEPT_OF_OVERSIZED = MAX_PAYLOAD_BYTES + (1 << 17)  # room for the longest topic
_READ_AHEAD = 2048  # bytes; some fifty readings, which hold the loop for a few milliseconds
_KEEPALIVE = 15  # seconds
_NEVER_EXPIRES = 0xFFFFFFFF  # as a session of MQTT 3.1.1
_UNSUPPORTED_VERSION = 0x84


def properties(packet: int, **values: object) -> Properties:
    """MQTT 5 properties for a packet of this type."""
    result = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(result, name, value)
    return result


class DirectClient(aiomqtt.Client):
    """An MQTT client that hands each message straight to `handle`.

    There is no queue to overflow: while a message is handled, the rest wait in the broker.

    Of aiomqtt's private names this uses only `_client`, the paho client. Of paho's it uses
    `_sock_recv` and `_in_packet`, since there is no other way not to hold a huge message whole.
    """

    def __init__(self, *, version_5: bool, clean: bool, **settings: Any) -> None:
        if version_5:
            settings |= {
                "protocol": aiomqtt.ProtocolVersion.V5,
                "clean_start": clean,
                "properties": properties(
                    PacketTypes.CONNECT,
                    SessionExpiryInterval=0 if clean else _NEVER_EXPIRES,
                    ReceiveMaximum=RECEIVE_MAXIMUM,
                ),
            }
        else:
            settings["clean_session"] = clean
        super().__init__(keepalive=_KEEPALIVE, **settings)
        self.version_5 = version_5
        self.handle: Callable[[MQTTMessage], None] | None = None
        """Takes each message. While it is None, they stay unacknowledged and will come again."""
        self.has_identifiers = False
        self.highest_qos = 1
        self.hung_up = False
        """Whether the broker closed the connection without answering our greeting."""
        self.on_greeted: Callable[[bool], None] = lambda has_the_session: None
        self.refusal: str | None = None
        """Why the broker refused the last publication, if it did."""
        self._answer: ReasonCode | None = None
        self._paho = self._client
        self._paho.disable_logger()
        self._paho.manual_ack_set(True)
        self._paho.on_message = lambda _, __, message: self.handle and self.handle(message)
        self._listen_to_the_answer()
        self._listen_for_refusals()
        self._read_in_bounded_pieces()

    def _listen_to_the_answer(self) -> None:
        connected: Any = self._paho.on_connect
        disconnected: Any = self._paho.on_disconnect

        def on_connect(paho: Any, data: Any, flags: Any, answer: ReasonCode, offer: Any) -> None:
            self._answer = answer
            self.highest_qos = min(getattr(offer, "MaximumQoS", 1), 1)
            offered = getattr(offer, "SubscriptionIdentifierAvailable", 1)
            self.has_identifiers = self.version_5 and bool(offered)
            self.on_greeted(bool(flags.session_present))
            connected(paho, data, flags, answer, offer)

        def on_disconnect(paho: Any, data: Any, *details: Any) -> None:
            if self._answer is None:  # or aiomqtt would wait for the answer until its time is out
                self.hung_up = True
                connected(paho, data, None, ReasonCode(PacketTypes.CONNACK, "Unspecified error"))
            disconnected(paho, data, *details)

        self._paho.on_connect, self._paho.on_disconnect = on_connect, on_disconnect

    def _listen_for_refusals(self) -> None:
        """aiomqtt discards the reason code with which a broker answers a publication."""
        published: Any = self._paho.on_publish

        def on_publish(paho: Any, data: Any, number: int, answer: ReasonCode, more: Any) -> None:
            self.refusal = str(answer) if answer.is_failure else None
            published(paho, data, number, answer, more)

        self._paho.on_publish = on_publish

    def _read_in_bounded_pieces(self) -> None:
        """Make paho read ahead, and keep only the start of an oversized message.

        Left to itself, paho makes three system calls and a round of the loop for each packet.
        """
        paho, waiting = self._paho, bytearray()
        receive, read_a_packet = paho._sock_recv, paho.loop_read

        may_receive = True

        def receive_bounded(bufsize: int) -> bytes:
            nonlocal may_receive
            if bufsize > 1:
                del paho._in_packet["packet"][_KEPT_OF_OVERSIZED:]
            if not waiting:
                if not may_receive:
                    raise BlockingIOError  # a backlog must not keep the loop to itself
                may_receive = False
                waiting.extend(receive(min(max(bufsize, _READ_AHEAD), 1 << 20)))
            data = bytes(waiting[:bufsize])
            del waiting[:bufsize]
            return data

        def read_what_has_come(max_packets: int = 1) -> MQTTErrorCode:
            nonlocal may_receive
            may_receive = True
            while not (error := read_a_packet()) and waiting:
                pass
            return error

        paho._sock_recv = receive_bounded  # type: ignore[method-assign]
        paho.loop_read = read_what_has_come  # type: ignore[method-assign]

    def acknowledge(self, message_id: int) -> None:
        if self._paho.is_connected():
            self._paho.ack(message_id, 1)

    def may_speak_only_an_older_version(self) -> bool:
        """Whether a failure to connect may mean that the broker has no MQTT 5.

        An old broker says so, hangs up or keeps silent.
        """
        if self._answer is not None:
            return bool(self._answer.value == _UNSUPPORTED_VERSION)
        kept_silent = self._paho.socket() is not None
        if kept_silent:
            self._paho.disconnect()
        return kept_silent or self.hung_up


def connection_settings(config: MqttConfig) -> dict[str, Any]:
    """The keyword arguments with which an aiomqtt client reaches the configured broker.

    The password and certificates are read at each call, so new ones count from the next connection.
    """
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
