"""Polls SCPI instruments with the user's queries, or runs a Keysight 53230A with no dead time."""

import asyncio
import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stabvard.config.sources import ScpiConfig
from stabvard.errors import DataError
from stabvard.formats.events import Rejected, quoted
from stabvard.formats.instruments.scpi import ReplyTable, reply_readings
from stabvard.formats.text.numbers import number
from stabvard.saved import checked
from stabvard.sources.links import serial_link, tcp_link
from stabvard.sources.scpi_dialogue import Console, Instrument
from stabvard.sources.scpi_rounds import Rounds
from stabvard.sources.source import Outlet, Source, SourceError
from stabvard.units import plain

_MOST_READINGS = 5000  # fetched by one query, to bound a reply's size. A round number
_SECONDS_FOR_OLD_REPLIES = 0.1  # in which an adapter hands over those that it has kept
_SECONDS_FOR_A_SURPLUS = 0.05, 0.5  # with no interval, and at most. Round numbers
_TIME_OUT_MARGIN = 3  # seconds beyond the gate; enough for a pulse each second to open and close it
_SECONDS_TO_LEAVE = 1.0  # allowed for putting the counter's time-out back as we leave
_UNASKED = Rejected("stale_reply", "the instrument sent a line that no query had asked for")
_MIXED_UP = Rejected("stale_reply", "more replies came than queries, so the round is a gap")
_TOO_LATE = Rejected("late", "a reply came too late for its slot, so the round is a gap")


@dataclass(frozen=True)
class ScpiState:
    own_time_out: str | None = None
    """The 53230A's own measurement time-out, `SYST:TIM`, while ours stands in its place."""


class ScpiSource(Source):
    def __init__(self, name: str, config: ScpiConfig, outlet: Outlet) -> None:
        super().__init__(name, outlet)
        self._config = config
        self._state = ScpiState()

    def state(self) -> ScpiState:
        return self._state

    def resume(self, loaded: object) -> None:
        self._state = checked(ScpiState, loaded)

    async def session(self) -> None:
        config = self._config
        if config.device is not None:
            link = serial_link(config.device, config)
        else:
            link = tcp_link(config.host or "", config.port)
        async with link as streams:
            if config.prompt is None:
                instrument = Instrument(streams, float(config.timeout), echo=config.echo)
            else:
                instrument = Console(streams, float(config.timeout), config.prompt)
            try:
                await (self._run_53230a if config.preset else self._poll)(instrument)
            except DataError as error:
                raise SourceError(str(error)) from None

    def _deliver(self, readings: list[bytes]) -> None:
        if not self.up:
            self.connected()
        self.outlet.message(None, b"\n".join(readings))

    async def _set_up(self, instrument: Instrument) -> None:
        for command in self._config.setup:
            if "?" in command:  # its reply must not pass for a reading
                await instrument.ask(command)
            else:
                await instrument.send(command)

    async def _poll(self, instrument: Instrument) -> None:
        config, table = self._config, ReplyTable()
        await instrument.drop_unasked(_SECONDS_FOR_OLD_REPLIES)
        await self._set_up(instrument)
        # With queries, the interval is the channels' tau0.
        is_on_the_grid = bool(config.queries and config.interval)
        rounds = Rounds(float(config.interval), time.monotonic(), is_on_the_grid=is_on_the_grid)
        while True:
            if config.queries:
                lines = table.lines(await self._replies(instrument, config.queries))
            else:
                [reply] = (await self._replies(instrument, {"query": config.query})).values()
                lines = reply_readings(reply, timestamps=config.timestamps)
            # Readings that have tags, or come from the instrument's memory, are right at any time.
            keep_their_time = not config.queries and (len(lines) > 1 or config.timestamps)
            fault = None if keep_their_time else await self._fault_of_the_round(instrument, rounds)
            if fault:
                self.outlet.refuse(None, fault)
                self._leave_a_gap()
            else:
                self._deliver(lines)
            rounds.begin_the_next(time.monotonic())
            await self._wait_for_the_round(instrument, rounds)

    def _leave_a_gap(self) -> None:
        """Have the channels measure how many slots pass until their next reading."""
        self.outlet.interrupted(backlog=False)

    async def _wait_for_the_round(self, instrument: Instrument, rounds: Rounds) -> None:
        # With no interval a reply is read as soon as it is made, and so is never stale.
        while self._config.interval:
            for _ in range(await instrument.drop_unasked(rounds.due - time.monotonic())):
                self.outlet.refuse(None, _UNASKED)
            if not rounds.skip_those_missed(time.monotonic()):
                return
            self._leave_a_gap()

    async def _replies(
        self, instrument: Instrument, queries: Mapping[str, Sequence[str]]
    ) -> dict[str, bytes]:
        """The reply to each of the queries, by name."""
        replies = {name: await instrument.ask(*commands) for name, commands in queries.items()}
        for name, reply in replies.items():
            if self._config.prompt is not None and not reply:
                problem = f"the console shows an error, or no reply, for {queries[name][-1]}"
                self.outlet.count_a_fault(Rejected("unreadable", problem))
        return replies

    async def _fault_of_the_round(self, instrument: Instrument, rounds: Rounds) -> Rejected | None:
        """Why the replies that have just come cannot be taken for this round's, if they cannot."""
        now, interval = time.monotonic(), float(self._config.interval)
        was_late = rounds.is_overdue(now)
        rounds.note_the_last_reply(now)
        # If an unasked line has passed for a reply, then the true last reply is still to come.
        # An instrument that sets the pace for one query must not be kept waiting for that.
        if rounds.is_on_the_grid or self._config.queries:
            with_no_interval, longest = _SECONDS_FOR_A_SURPLUS
            jitter = min(interval / 10, longest) if interval else with_no_interval
            if await instrument.drop_unasked(max(rounds.usual_end - now, 0) + jitter):
                return _MIXED_UP
            was_late |= rounds.is_overdue(time.monotonic() - jitter)  # we may have been paused
        return _TOO_LATE if was_late else None

    async def _run_53230a(self, instrument: Instrument) -> None:
        """Measure with a 53230A, whose measurement time-out is made longer than the gate.

        The factory's time-out of 1 s ends a 1 s gate early. The setting outlasts `*RST` and
        power-off, so it is raised only if need be, and put back as we leave.
        """
        time_out = (await instrument.ask("SYST:TIM?")).decode(errors="replace").strip()
        needed = self._config.gate + _TIME_OUT_MARGIN
        try:
            if number(time_out) is None:
                raise SourceError(f"SYST:TIM? gave {quoted(time_out)}; is this a 53230A?")
            if float(time_out) < needed:
                self._state = ScpiState(self._state.own_time_out or time_out)
                self.outlet.save_soon()
                await instrument.send(f"SYST:TIM {plain(needed)}")
            await self._measure_53230a(instrument)
        finally:
            await self._put_time_out_back(instrument)

    async def _put_time_out_back(self, instrument: Instrument) -> None:
        """Restore the counter's time-out. If the link has failed, the next connection does."""
        if (original := self._state.own_time_out) is None:
            return
        with contextlib.suppress(OSError, EOFError, SourceError, DataError):
            async with asyncio.timeout(_SECONDS_TO_LEAVE):
                reply = await instrument.ask("ABOR", f"SYST:TIM {original}", "SYST:TIM?")
                # An earlier query may have been under way.
                while reply.strip() != original.encode():
                    reply = await instrument.reply("SYST:TIM?")
                self._state = ScpiState()

    async def _measure_53230a(self, instrument: Instrument) -> None:
        """Set the counter up, and take one run of readings after another.

        One continuous run, read from the counter's memory as it goes, has no dead time.
        """
        config, gate = self._config, float(self._config.gate)
        await instrument.send("ABOR", "*CLS", "CONF:FREQ", "FORM:DATA ASC", "TRIG:COUN 1")
        await instrument.send(
            f"SAMP:COUN {config.run_length}",
            f"SENS:FREQ:MODE {config.mode}",
            f"SENS:FREQ:GATE:TIME {plain(config.gate)}",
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

    async def _one_run(self, instrument: Instrument, gate: float) -> None:
        taken, last_reading = 0, time.monotonic()
        while taken < self._config.run_length:
            # R? with nothing stored may never be answered, so ask how many there are.
            stored = (await instrument.ask("DATA:POIN?")).strip().lstrip(b"+")
            if not stored.isdigit():
                raise SourceError(f"DATA:POIN? gave {stored[:40]!r}; is this a 53230A?")
            if count := min(int(stored), _MOST_READINGS):
                readings = reply_readings(await instrument.ask(f"R? {count}"))
                # The first reading after each INIT is biased.
                self._deliver(readings if taken else readings[1:])
                taken, last_reading = taken + len(readings), time.monotonic()
            elif (
                time.monotonic() - last_reading > 2 * gate + _TIME_OUT_MARGIN + self._config.timeout
            ):
                raise SourceError("the counter has stopped measuring")
            if count < _MOST_READINGS:
                await asyncio.sleep(min(max(gate / 4, 0.02), 1))
