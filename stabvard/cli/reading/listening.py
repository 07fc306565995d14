"""Listens to a serial device or an MQTT topic for a short while, and sends no data to either."""

import asyncio
import time
from dataclasses import dataclass, field

import aiomqtt

from stabvard.config.sources import MqttConfig, SerialConfig
from stabvard.errors import DataError
from stabvard.sources.links import serial_link
from stabvard.sources.mqtt_client import connection_settings
from stabvard.sources.source import SourceError

_ENOUGH_LINES, _ENOUGH_SECONDS = 12, 3.0  # to judge the pace by. Round numbers
_MOST_BYTES = 1 << 20


@dataclass
class Capture:
    """What has been heard so far."""

    wanted_lines: int = _ENOUGH_LINES
    pieces: list[tuple[float, bytes]] = field(default_factory=list)
    """The data as it came, each piece with its time of arrival."""
    _readings: int = 0
    _bytes: int = 0

    def add(self, data: bytes) -> bool:
        """Keep a piece of data, and say whether enough has now been heard."""
        self.pieces.append((time.monotonic(), data))
        self._readings += sum(line[:1] != b"#" for line in data.split(b"\n")[:-1] if line.strip())
        self._bytes += len(data)
        elapsed = self.pieces[-1][0] - self.pieces[0][0]
        is_enough = self._readings >= self.wanted_lines and elapsed >= _ENOUGH_SECONDS
        return is_enough or self._bytes > _MOST_BYTES

    @property
    def content(self) -> bytes:
        return b"".join(data for _, data in self.pieces)


async def _from_a_device(config: SerialConfig, capture: Capture) -> None:
    async with serial_link(config.device, config) as (reader, _):
        opened, line = time.monotonic(), await reader.readline()
        if time.monotonic() - opened > 0.1 or line[:1] in b"#%":  # or it may be the end of a line
            capture.add(line)
        while (line := await reader.readline()) and not capture.add(line):
            pass


async def _from_a_receiver(config: SerialConfig, capture: Capture) -> None:
    """Capture a binary stream until cancelled."""
    async with serial_link(config.device, config) as (reader, _):
        while data := await reader.read(_MOST_BYTES):
            capture.add(data)


async def _from_a_broker(config: MqttConfig, topic: str, capture: Capture) -> None:
    """Capture a topic's messages, each as a line or lines.

    Under a wildcard, the first topic that speaks stands for all.
    """
    async with aiomqtt.Client(**connection_settings(config)) as client:
        await client.subscribe(topic)
        first = None
        async for message in client.messages:
            if message.retain or (first := first or message.topic) != message.topic:
                continue
            payload = bytes(message.payload).strip()
            is_a_document = payload[:1] in (b"{", b"[") and b"}\n{" not in payload
            if capture.add((payload.replace(b"\n", b" ") if is_a_document else payload) + b"\n"):
                return


def listen(
    config: SerialConfig | MqttConfig,
    topic: str,
    seconds: float,
    capture: Capture,
    receiver: tuple[SerialConfig, Capture] | None = None,
) -> None:
    """Capture what the device or the topic sends, until there is enough or `seconds` have passed.

    A receiver is listened to for just as long.
    """
    is_a_device = isinstance(config, SerialConfig)

    async def for_a_while() -> None:
        if isinstance(config, SerialConfig):
            listeners = [_from_a_device(config, capture)]
        else:
            listeners = [_from_a_broker(config, topic, capture)]
        listeners += [_from_a_receiver(*receiver)] if receiver else []
        tasks = map(asyncio.create_task, listeners)
        done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()

    try:
        asyncio.run(for_a_while())
    except (SourceError, aiomqtt.MqttError) as error:
        raise OSError(str(error)) from None
    except ValueError:
        raise DataError("it sends no lines; check --baud") from None
    if not capture.content.strip():
        remedy = (
            "--baud, and that it talks unasked" if is_a_device else "the topic and access rules"
        )
        raise DataError(
            f"nothing came in {seconds:g} s; check {remedy}, or give a longer --duration"
        )
