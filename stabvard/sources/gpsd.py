"""Watches gpsd for its reports of each pulse. The watch is all that is sent to it."""

import asyncio
import json

from stabvard.config.sources import GpsdConfig
from stabvard.formats.events import quoted
from stabvard.sources.links import tcp_link
from stabvard.sources.source import Outlet, Source, SourceError

_ANSWER_WITHIN = 10.0  # seconds. A round number
_READ_SIZE = 32768


async def _accepted(reader: asyncio.StreamReader) -> None:
    """Wait for gpsd to confirm the watch, past its greeting and its list of devices."""
    while line := await reader.readline():
        report = json.loads(line)
        if not isinstance(report, dict):
            raise ValueError
        if report.get("class") == "ERROR":
            raise SourceError(f"gpsd refuses the watch: {quoted(str(report.get('message')))}")
        if report.get("class") == "WATCH":
            return
    raise EOFError


class GpsdSource(Source):
    def __init__(self, name: str, config: GpsdConfig, outlet: Outlet) -> None:
        super().__init__(name, outlet)
        self._config = config

    async def session(self) -> None:
        config = self._config
        watch: dict[str, object] = {"enable": True, "json": True, "pps": True}
        if config.device is not None:
            watch["device"] = config.device
        async with tcp_link(config.host, config.port) as (reader, writer):
            writer.write(f"?WATCH={json.dumps(watch, separators=(',', ':'))};\n".encode())
            try:
                async with asyncio.timeout(_ANSWER_WITHIN):
                    await _accepted(reader)
            except (ValueError, RecursionError):
                raise SourceError("what answers there is not gpsd; check the port") from None
            self.connected()
            self.outlet.opened(mid_line=False)
            while data := await reader.read(_READ_SIZE):
                self.outlet.data(data)
                await asyncio.sleep(0)  # a read that has data waiting does not yield
