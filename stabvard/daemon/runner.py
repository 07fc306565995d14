"""Drives one channel in the daemon: it gives it turns, tells its news, and publishes its view."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, Protocol

from stabvard.analysis.passes.result import Pass, PassResult
from stabvard.analysis.report import Report
from stabvard.channel.channel_set import AnyChannel, ChannelSet
from stabvard.channel.ensemble import Ensemble, EnsembleClock
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.config.load import Config
from stabvard.daemon import clock, memory
from stabvard.daemon.refresh_schedule import Mark, Window
from stabvard.daemon.throttle import ThrottledLog
from stabvard.formats.text.printable import printable
from stabvard.serve.views import ChannelView, WindowView

log = logging.getLogger(__name__)
_STUCK_AFTER = 60.0  # seconds without a turn, after which the watchdog is no longer fed
_LONGEST_TURN = 0.005  # seconds of work before others get a turn. A round number
_LONGEST_FIRST_REFRESH = 10.0  # seconds for which one long backlog may keep the daemon from serving
_FIRST_PASS_WAIT = 2.0  # seconds; the first scrape should have the FFT estimators too


class Origin(Protocol):
    """What a channel's source has to say about it."""

    @property
    def notices(self) -> Mapping[str, str]: ...

    def silence_hint(self, topic: str | None) -> str | None: ...


@dataclass
class Shared:
    """What the runners of one daemon have in common."""

    config: Config
    channels: ChannelSet
    workers: Executor
    announce: Callable[[ChannelSpec, dict[str, Any]], None]
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    passing: asyncio.Lock = field(default_factory=asyncio.Lock)
    is_paused: bool = False

    @contextlib.asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """No channel gets a turn meanwhile."""
        async with self.turn:
            self.is_paused = True
            try:
                yield
            finally:
                self.is_paused = False

    async def take_turn(self) -> None:
        """Let only one channel compute in each round of the event loop."""
        async with self.turn:
            await asyncio.sleep(0)


def _warnings_of(views: Mapping[str, WindowView]) -> dict[str, str]:
    return {topic: text for view in views.values() for topic, text in view.report.warnings.items()}


class Runner:
    """All that a channel needs of the outside world: the clock, threads, the log and a view."""

    def __init__(self, channel: AnyChannel, shared: Shared) -> None:
        self.channel, self.spec, self._shared = channel, channel.spec, shared
        self.origin: Origin | None = None
        self.ready = asyncio.Event()
        tau0, windows = float(self.spec.options.tau0), self.spec.windows
        self.view = ChannelView(
            self.spec, windows=dict.fromkeys(windows, WindowView(Report(tau0, 0, 0)))
        )
        self._windows = {label: Window(length, tau0) for label, length in windows.items()}
        self._log = ThrottledLog(f"channel {self.spec.name}")
        self._progress = clock.now()
        self._last_input = -inf
        self._previous = Mark()
        self._errors = 0
        if isinstance(channel, Channel):  # a reading may come before its first tick
            channel.set_host_clock(clock.moment())

    @property
    def healthy(self) -> bool:
        """Whether the channel is still starting, or has had a turn lately."""
        patience = _STUCK_AFTER + 2 * self._shared.config.refresh
        is_excused = self._shared.is_paused or not self.ready.is_set()
        return is_excused or clock.now() - self._progress < patience

    def keep_showing(self, old: ChannelView) -> None:
        """Show the old alerts until the first refresh, so that a reload makes none go away."""
        names = {status.name for status in self.channel.statuses()}
        alerts = tuple(status for status in old.alerts if status.name in names)
        self.view = replace(
            self.view, up=old.up, last_sample=old.last_sample, alerts=alerts, changes=old.changes
        )

    def deliver(
        self, take: Callable[[Channel, bytes, float], None], data: bytes, arrival: float
    ) -> None:
        """Hand a source's bytes to the channel through `take`. A bug is counted and logged."""
        assert isinstance(self.channel, Channel)
        self._last_input = arrival
        try:
            take(self.channel, data, arrival)
        except Exception as error:
            self._failed(error)

    async def rebuild(self) -> None:
        """Fold the history in, which frees its memory."""
        while isinstance(self.channel, Channel) and self.channel.is_rebuilding:
            try:
                self.channel.step(None)
            except Exception as error:
                self._failed(error)
                return
            await asyncio.sleep(0)

    async def run(self) -> None:
        """Refresh the channel at each multiple of the refresh interval, until cancelled."""
        while True:
            try:
                await self._take_turn()
                await self._refresh()
            except Exception as error:
                self._failed(error)
            self.ready.set()
            self._progress = clock.now()
            # All channels go one after another, which takes half the time that it does with the
            # processor's caches gone cold in between.
            await asyncio.sleep(-self._progress % self._shared.config.refresh)

    async def _take_turn(self) -> None:
        """Wait for a turn. A refresh may take long, and is healthy as long as it gets its turns."""
        await self._shared.take_turn()
        self._progress = clock.now()

    def _failed(self, error: Exception) -> None:
        """Count and log a bug met in this channel, which must not stop the others."""
        self._errors += 1
        self.view = replace(self.view, errors=self._errors + self.channel.error_count)
        self._log_bug(error)

    def _log_bug(self, error: Exception) -> None:
        if self._log.may_tell("error"):
            name = self.spec.name
            log.error("internal error in channel %s; please report it", name, exc_info=error)

    def tell_news(self) -> None:
        """Log the channel's notes, bugs and alert changes, and announce the changes."""
        channel, name = self.channel, self.spec.name
        while channel.notes:
            log.warning("channel %s: %s", name, channel.notes.pop(0))
        while channel.errors:
            self._log_bug(channel.errors.popleft())
        while channel.news:
            (_, alert, _, state, text, *_), entry = channel.news.popleft()
            if entry is not None:
                level = logging.INFO if state == "resolved" else logging.WARNING
                log.log(level, "channel %s, alert %s %s: %s", name, alert, state, printable(text))
                if state != "noted":  # whoever listens there may be woken by any message
                    self._shared.announce(channel.spec, entry)

    async def _refresh(self) -> None:
        """Work off the samples that wait, and publish a new view of the channel."""
        channel, started = self.channel, clock.moment()
        channel.tick(started)
        await self._advance()
        if isinstance(channel, Ensemble):
            return
        if isinstance(channel, Channel):
            fields = await self._sampled_fields(channel, started.steady)
        else:
            fields = self._resolved_fields(channel, started.steady)
        channel.tick(now := clock.moment())
        is_silent = now.steady - self._last_input > self.spec.intake.stale_after
        origin = self.origin if is_silent else None
        channel.look_for_silence(origin.silence_hint(self.spec.topic) if origin else None)
        self.tell_news()
        self.view = replace(
            self.view,
            up=channel.staleness.up,
            last_sample=channel.staleness.state.last_sample,
            errors=self._errors + channel.error_count,
            alerts=channel.statuses(),
            changes=channel.changes,
            exclusion=channel.exclusion_now(),
            compliances=channel.compliances(),
            comparisons=tuple(channel.comparisons()),
            findings=tuple(
                {"time": channel.time_of(slot), "event": kind, "size": size}
                for slot, kind, size in channel.findings()
            ),
            **fields,
        )

    async def _advance(self) -> None:
        """Do the channel's waiting work in short turns. Its alerts' passes run in a thread."""
        channels, loop, rested = self._shared.channels, asyncio.get_running_loop(), clock.now()
        began = rested
        for job in channels.advance(self.spec.name):
            if not self.ready.is_set() and clock.now() - began > _LONGEST_FIRST_REFRESH:
                self.view = replace(self.view, alerts=self.channel.statuses())
                self.ready.set()
            if job is not None:
                await loop.run_in_executor(self._shared.workers, job.run)
            elif clock.now() - rested > _LONGEST_TURN:
                await self._take_turn()
                rested = clock.now()

    def _resolved_fields(self, clock_alone: EnsembleClock, started: float) -> dict[str, Any]:
        """The new fields of the view of one clock of a hat or a group."""
        analyses = [parent.analysis for parent in clock_alone.parents]
        newest, views = max(analyses, key=lambda analysis: analysis.head), dict(self.view.windows)
        mark = Mark(newest.head, sum(analysis.samples for analysis in analyses), started)
        quiet, self._previous = mark.same_samples(self._previous), mark
        for label, window in self._windows.items():
            filled = mark.head - newest.first
            if window.report_is_due(mark, filled, self._shared.config, quiet=quiet):
                views[label] = WindowView(clock_alone.report(window.length, refit=False))
                window.reported = mark
        return {"windows": views, "warnings": clock_alone.alert_warnings() | _warnings_of(views)}

    async def _sampled_fields(self, channel: Channel, started: float) -> dict[str, Any]:
        """The new fields of the view of a channel that has samples of its own."""
        intake, analysis = channel.intake, channel.analysis
        now, counts = Mark(analysis.head, analysis.samples, started), channel.counts()
        quiet, self._previous = now.same_samples(self._previous), now
        await self._start_passes(channel, now, quiet)
        views = await self._window_views(channel, now, quiet)
        warnings = intake.warnings() | channel.alert_warnings()
        self._log.tell(intake.troubles, warnings)
        return {
            "windows": views,
            "samples": counts.samples,
            # A late sample can fill a gap or clear an outlier, but a counter must not fall.
            "missing": max(self.view.missing, counts.missing),
            "outliers": max(self.view.outliers, counts.outliers),
            "breaks": intake.timeline.breaks,
            "rejected": dict(intake.troubles.rejected),
            "warnings": {
                **warnings,
                **_warnings_of(views),
                **(self.origin.notices if self.origin else {}),
            },
            "reading": channel.reading(),
            "phase": channel.time_error(),
            "locked": channel.lock.state.is_locked,
            "unlocked_seconds": channel.lock.unlocked_seconds,
        }

    async def _window_views(
        self, channel: Channel, now: Mark, quiet: bool
    ) -> dict[str, WindowView]:
        """Each window's view, with a new report where one is due."""
        views, filled = dict(self.view.windows), now.head - channel.analysis.first
        for label, window in self._windows.items():
            if window.report_is_due(now, filled, self._shared.config, quiet=quiet):
                report = channel.report(window.length, refit=window.pass_is_new)
                report = channel.vetted(
                    window.result.joined_to(report, self.spec.options.estimators)
                )
                views[label] = WindowView(report, window.result.trace, window.trace_end)
                window.reported, window.pass_is_new = now, False
                await self._take_turn()
        return views

    async def _start_passes(self, channel: Channel, now: Mark, quiet: bool) -> None:
        config, started = self._shared.config, []
        for window in self._windows.values():
            if window.pass_is_due(now, now.head - channel.analysis.first, config, quiet=quiet):
                window.passed, window.task = now, asyncio.create_task(self._pass(channel, window))
                started.append(window.task)
        if started:
            # A short wait lets a quick pass be published together with the sums it belongs to.
            wait = config.refresh / 4 if self.ready.is_set() else _FIRST_PASS_WAIT
            await asyncio.wait(started, timeout=wait)
            await self._take_turn()

    async def _pass(self, channel: Channel, window: Window) -> None:
        """Run a pass over a copy of one window in a thread, and leave the result in `window`."""

        def run_and_release(held: list[Pass]) -> PassResult:
            result = held.pop().run(for_display=True)  # or the executor would keep the copy
            memory.release_scratch()
            return result

        try:
            async with self._shared.passing:  # one copy of a window at a time
                analysis, loop = channel.analysis, asyncio.get_running_loop()
                held = [channel.window_pass(window.length)]
                end = channel.time_of(analysis.head - 1)
                result = await loop.run_in_executor(self._shared.workers, run_and_release, held)
        except Exception as error:
            result, end = PassResult(), 0.0
            self._failed(error)
        window.result, window.trace_end, window.pass_is_new = result, end, True
