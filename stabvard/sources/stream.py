"""Reads instruments that talk unprompted, over a serial port or TCP. Nothing is sent to them."""

import asyncio
import time

from stabvard.config.sources import SerialConfig, TcpConfig
from stabvard.sources.links import serial_link, tcp_link
from stabvard.sources.source import Outlet, Source

_READ_SIZE = 32768
_AT_ONCE = 0.1
"""Bytes that come within this many seconds of opening may be the end of a line."""


class StreamSource(Source):
    def __init__(self, name: str, config: SerialConfig | TcpConfig, outlet: Outlet) -> None:
        super().__init__(name, outlet)
        self._config = config

    async def session(self) -> None:
        config = self._config
        if isinstance(config, SerialConfig):
            link = serial_link(config.device, config)
        else:
            link = tcp_link(config.host, config.port)
        async with link as (reader, _):
            self.connected()
            opened = time.monotonic()
            data = await reader.read(_READ_SIZE)
            self.outlet.opened(mid_line=time.monotonic() - opened < _AT_ONCE)
            while data:
                self.outlet.data(data)
                await asyncio.sleep(0)  # a read that has data waiting does not yield
                data = await reader.read(_READ_SIZE)
