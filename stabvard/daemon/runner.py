"""Drives one channel in the daemon: it gives it turns, tells its news, and publishes its view."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf
from typing import Any, Protocol

from stabvard.channel.channel_set import AnyChannel
from stabvard.channel.ensemble import Ensemble
from stabvard.channel.sampled import Channel
from stabvard.daemon import clock
from stabvard.daemon.shared import Shared
from stabvard.daemon.throttle import ThrottledLog
from stabvard.daemon.windows import Windows
from stabvard.formats.text.printable import printable
from stabvard.serve.views import ChannelView, WindowView

log = logging.getLogger(__name__)
_STUCK_AFTER = 60.0  # seconds without a turn, after which the watchdog is no longer fed
_LONGEST_TURN = 0.005  # seconds of work before others get a turn. A round number
_BEHIND_AFTER = 10.0  # seconds of work on a backlog, after which the daemon serves what it has
_BEHIND = "it is still working through a backlog, so its values are not yet up to date"


class Origin(Protocol):
    """What a channel's source has to say about it."""

    @property
    def notices(self) -> Mapping[str, str]: ...

    def silence_hint(self, topic: str | None) -> str | None: ...


def _warnings_of(views: Mapping[str, WindowView]) -> dict[str, str]:
    return {topic: text for view in views.values() for topic, text in view.report.warnings.items()}


class Runner:
    """All that a channel needs of the outside world: the clock, threads, the log and a view."""

    def __init__(self, channel: AnyChannel, shared: Shared) -> None:
        self.channel, self.spec, self._shared = channel, channel.spec, shared
        self.origin: Origin | None = None
        self.ready = asyncio.Event()
        self._windows = Windows(self.spec, shared, self._failed)
        self.view = ChannelView(self.spec, windows=self._windows.views)
        self._log = ThrottledLog(f"channel {self.spec.name}")
        self._progress = clock.now()
        self._last_input = -inf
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
            self._windows.refresh_a_clock(channel, started.steady)
            fields = {"warnings": channel.alert_warnings() | _warnings_of(self._windows.views)}
        channel.tick(now := clock.moment())
        is_silent = now.steady - self._last_input > self.spec.intake.stale_after
        origin = self.origin if is_silent else None
        channel.look_for_silence(origin.silence_hint(self.spec.topic) if origin else None)
        self.tell_news()
        self.view = replace(
            self.view,
            windows=self._windows.views,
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
            if clock.now() - began > _BEHIND_AFTER and "behind" not in self.view.warnings:
                warnings = {**self.view.warnings, "behind": _BEHIND}
                self.view = replace(self.view, alerts=self.channel.statuses(), warnings=warnings)
                self.ready.set()
            if job is not None:
                await loop.run_in_executor(self._shared.workers, job.run)
            elif clock.now() - rested > _LONGEST_TURN:
                await self._take_turn()
                rested = clock.now()

    async def with_a_trace(self, label: str) -> WindowView:
        """The view of one window, with its trace if it can have one."""
        if not isinstance(self.channel, Channel) or not self.ready.is_set():
            return self.view.windows[label]
        return await self._windows.with_a_trace(self.channel, label)

    async def _sampled_fields(self, channel: Channel, started: float) -> dict[str, Any]:
        """The new fields of the view of a channel that has samples of its own."""
        # Taken first, so that the count of samples is never ahead of the windows.
        intake, counts = channel.intake, channel.counts(screens=False)
        await self._windows.refresh(channel, started, is_the_first=not self.ready.is_set())
        warnings = intake.warnings() | channel.alert_warnings()
        self._log.tell(intake.troubles, warnings)
        return {
            "samples": counts.samples,
            # A late sample can fill a gap or clear an outlier, but a counter must not fall.
            "missing": max(self.view.missing, counts.missing),
            "outliers": max(self.view.outliers, channel.counts(screens=False).outliers),
            "breaks": intake.timeline.breaks,
            "rejected": dict(intake.troubles.rejected),
            "warnings": {
                **warnings,
                **_warnings_of(self._windows.views),
                **(self.origin.notices if self.origin else {}),
            },
            "reading": channel.reading(),
            "phase": channel.time_error(),
            "locked": channel.lock.state.is_locked,
            "unlocked_seconds": channel.lock.unlocked_seconds,
        }
