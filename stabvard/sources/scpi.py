"""Instruments that answer queries."""

import asyncio
import time

from stabvard.config.sources import ScpiConfig
from stabvard.errors import DataError
from stabvard.formats.events import quoted
from stabvard.formats.scpi import reply_readings, split_reply
from stabvard.sources.links import Link, serial_link, tcp_link
from stabvard.sources.source import Outlet, Source, SourceError
from stabvard.units import plain

_MOST_READINGS = 5000


class _Instrument:
    def __init__(self, link: Link, timeout: float) -> None:
        (self._reader, self._writer), self._timeout = link, timeout
        self._received = b""

    async def send(self, *commands: str) -> None:
        self._writer.write("".join(f"{command}\n" for command in commands).encode())
        async with asyncio.timeout(self._timeout):
            await self._writer.drain()

    async def ask(self, *commands: str) -> bytes:
        """After a time-out the reply could still come and be taken for the next, so we hang up."""
        await self.send(*commands)
        try:
            async with asyncio.timeout(self._timeout):
                while (split := split_reply(self._received)) is None:
                    if not (data := await self._reader.read(65536)):
                        raise EOFError
                    self._received += data
        except TimeoutError:
            raise SourceError(f"no reply to {commands[0]} in {self._timeout:g} s") from None
        reply, self._received = split
        return reply


class ScpiSource(Source):
    def __init__(self, name: str, config: ScpiConfig, outlet: Outlet) -> None:
        super().__init__(name, outlet)
        self._config = config

    async def session(self) -> None:
        config = self._config
        if config.device is not None:
            link = serial_link(config.device, config)
        else:
            link = tcp_link(config.host or "", config.port)
        async with link as streams:
            instrument = _Instrument(streams, float(config.timeout))
            try:
                await (self._drain_53230a if config.preset else self._poll)(instrument)
            except DataError as error:
                raise SourceError(str(error)) from None

    def _deliver(self, readings: list[bytes]) -> None:
        if not self.up:
            self.connected()
        self.outlet.message(None, b"\n".join(readings))

    async def _set_up(self, instrument: _Instrument) -> None:
        for command in self._config.setup:
            if "?" in command:  # its reply must not pass for a reading
                await instrument.ask(command)
            else:
                await instrument.send(command)

    async def _poll(self, instrument: _Instrument) -> None:
        config, interval = self._config, float(self._config.interval)
        await self._set_up(instrument)
        due = time.monotonic()
        while True:
            reply = await instrument.ask(*config.query)
            self._deliver(reply_readings(reply, timestamps=config.timestamps))
            due = max(due + interval, time.monotonic() - interval)
            await asyncio.sleep(max(due - time.monotonic(), 0))

    async def _drain_53230a(self, instrument: _Instrument) -> None:
        """One continuous run, read from the counter's memory as it goes, has no dead time."""
        config, gate = self._config, float(self._config.gate)
        await instrument.send("ABOR", "*CLS", "CONF:FREQ", "FORM:DATA ASC", "TRIG:COUN 1")
        await instrument.send(
            f"SAMP:COUN {config.run_length}",
            f"SENS:FREQ:MODE {config.mode}",
            f"SENS:FREQ:GATE:TIME {plain(config.gate)}",
            f"SYST:TIM {plain(config.gate + 3)}",  # the factory's 1 s ends a 1 s gate early
        )
        await self._set_up(instrument)
        error = (await instrument.ask("SYST:ERR?")).decode(errors="replace")
        if not error.lstrip("+").startswith("0"):
            raise SourceError(f"the counter refused its set-up: {quoted(error)}")
        self.connected()
        while True:
            await instrument.send("INIT")
            await self._one_run(instrument, gate)
            self.outlet.message(None, b"nan")  # for the reading that the next run will drop
            self.outlet.interrupted(backlog=False)

    async def _one_run(self, instrument: _Instrument, gate: float) -> None:
        taken, last_reading = 0, time.monotonic()
        while taken < self._config.run_length:
            # R? with nothing stored may never be answered, so ask how many there are.
            stored = (await instrument.ask("DATA:POIN?")).strip().lstrip(b"+")
            if not stored.isdigit():
                raise SourceError(f"DATA:POIN? gave {stored[:40]!r}; is this a 53230A?")
            if count := min(int(stored), _MOST_READINGS):
                readings = reply_readings(await instrument.ask(f"R? {count}"))
                self._deliver(readings[taken == 0 :])  # the first after each INIT is biased
                taken, last_reading = taken + len(readings), time.monotonic()
            elif time.monotonic() - last_reading > 2 * gate + 3 + self._config.timeout:
                raise SourceError("the counter has stopped measuring")
            if count < _MOST_READINGS:
                await asyncio.sleep(min(max(gate / 4, 0.02), 1))
