"""The daemon's life: start, signals, periodic commits, the watchdog, and a clean stop."""

import asyncio
import contextlib
import logging
import signal
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from stabvard.channel.logbook import Entry
from stabvard.config.load import Config
from stabvard.config.web import WebConfig, load_web_config
from stabvard.daemon import clock, memory
from stabvard.daemon.archive import Archive
from stabvard.daemon.control.requests import Answer, Commit, Note, Request, Status
from stabvard.daemon.control.socket import ControlSocket
from stabvard.daemon.fleet import Fleet
from stabvard.daemon.notifications.notifier import Notifier
from stabvard.daemon.notifications.receivers import Receiver, receivers_of
from stabvard.daemon.saver import Saver
from stabvard.daemon.systemd import notify, watchdog_interval
from stabvard.errors import ConfigError, StateError
from stabvard.formats.text.printable import printable
from stabvard.saved import checked
from stabvard.serve import documents
from stabvard.serve.app import Server
from stabvard.serve.views import Snapshot
from stabvard.store.store import Store

log = logging.getLogger(__name__)
_STOPPING_TIME = 4.0  # seconds; the manual promises five
_SENDING_TIME = 1.0  # seconds of those, for notifications that are on their way
_COMMIT_BY = 0.8  # of the interval, which leaves room for a commit that is slower than the last


def _outside_world(config: Config) -> tuple[WebConfig, list[Receiver]]:
    """Who may ask, and who is told. Raises ConfigError."""
    access = load_web_config(config.web_config)
    if warning := config.exposure(access):
        log.warning("%s", warning)
    elif config.web_config and not (access.tls or access.users):
        log.warning("%s has neither TLS nor users, so the port has neither", config.web_config)
    return access, receivers_of(config)


def _start_text(last_entries: Sequence[Entry]) -> str:
    runs = [entry.type for entry in last_entries if entry.type in ("start", "stop")]
    after = ", after a run that did not stop cleanly" if runs[-1:] == ["start"] else ""
    return f"stabvard {version('stabvard')} starts{after}"


class Service:
    """The whole daemon. `load` reads the configuration again, for SIGHUP."""

    def __init__(self, config: Config, store: Store, load: Callable[[], Config]) -> None:
        # Arrivals are timed on a clock that is never stepped, and goes on from the last run.
        try:
            if saved := store.state("clock"):
                clock.carry_on(checked(clock.ClockState, saved))
        except StateError as error:
            log.warning("the clock of arrivals starts afresh: its state is unusable (%s)", error)
        self._load = load
        self._saver = Saver(store)
        self._notifier = Notifier(store.state("notifications"), self.snapshot, self._save_soon)
        self._fleet = Fleet(config, self._saver, self._notifier, self._spawn)
        self._control = ControlSocket(store.path.parent, self._answer)
        self._access, receivers = _outside_world(config)
        self._notifier.set_receivers(receivers)
        self._server = Server(
            self.snapshot, Archive(store.path, self._fleet.specs), self._fleet.with_a_trace
        )
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping, self._reloading = asyncio.Event(), asyncio.Event()
        self._failure: BaseException | None = None
        self._reload_ok = True

    def snapshot(self) -> Snapshot:
        """What the server shows: the latest view of every channel and source, and the store."""
        runners = self._fleet.runners
        # A group itself has nothing to show. Each of its clocks is a channel of its own.
        return Snapshot(
            channels={
                name: runner.view for name, runner in runners.items() if not runner.spec.members
            },
            sources=self._fleet.source_views(),
            store=self._saver.view(),
            healthy=all(runner.healthy for runner in runners.values()),
            reload_ok=self._reload_ok,
            receivers=self._notifier.views(),
            entries=self._saver.last_entries,
        )

    def _save_soon(self) -> None:
        self._fleet.wants_saving.set()

    async def _answer(self, request: Request) -> Answer:
        if isinstance(request, Status):
            return Answer(status=documents.overview(self.snapshot()))
        answer = await self._fleet.carry_out(request)
        if not isinstance(request, Commit | Note):
            log.info("on request: %s", printable("; ".join(answer.lines)))
        return answer

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, on_ready: Callable[[], object] = lambda: None) -> bool:
        """Run until stopped. Returns False if something could not be saved."""
        loop = asyncio.get_running_loop()
        for stop_signal in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(stop_signal, self.stop)
        loop.add_signal_handler(signal.SIGHUP, self._reloading.set)
        managing = self._spawn(self._manage(on_ready))
        await self._stopping.wait()
        notify("STOPPING=1")
        managing.cancel()
        self._control.stop()
        self._fleet.log("stop", "stabvard stops" + " after an internal error" * bool(self._failure))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_STOPPING_TIME):
                await self._notifier.finish(_SENDING_TIME)
                await self._fleet.stop()
                await self._saver.close()
                await self._server.stop()
        for task in list(self._tasks):
            task.cancel()
        if self._failure is not None:
            raise self._failure
        # There is no more time to wait, so a commit that has not ended counts as hung.
        if (store := self._saver.view(hung_after=0)).problem:
            lost = f"{store.unsaved} samples and the state since the last commit"
            log.error("stopped, but %s could not be saved, and are lost: %s", lost, store.problem)
        else:
            log.info("stopped")
        return not store.problem

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task whose failure stops the daemon.

        For systemd to start it again is better than to run on half alive.
        """

        def ended(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and task.exception() is not None:
                self._failure = self._failure or task.exception()
                self.stop()

        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(ended)
        return task

    async def _manage(self, on_ready: Callable[[], object]) -> None:
        """Start the channels, the server and the sources, and then reload at each SIGHUP."""
        fleet = self._fleet
        fleet.log("start", _start_text(self._saver.last_entries))
        await fleet.start()
        host, port = fleet.config.listen
        try:
            port = await self._server.start(host, port, self._access)
        except OSError as error:
            raise OSError(
                f"cannot listen on {host}:{port} ({error.strerror}); change listen"
            ) from None
        await self._control.start()
        fleet.start_sources()
        on_ready()
        scheme = "https" if self._access.tls else "http"
        log.info("serving %s://%s:%d/", scheme, f"[{host}]" if ":" in host else host, port)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._commit_regularly())
            group.create_task(self._feed_watchdog())
            group.create_task(self._notifier.run())
            while True:
                memory.settle()
                notify("READY=1", f"STATUS=Watching {len(fleet.runners)} channels")
                await self._reloading.wait()
                self._reloading.clear()
                notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
                await self._reload()

    async def _commit_regularly(self) -> None:
        while True:
            started = time.monotonic()
            await self._fleet.save()
            await asyncio.sleep(0)
            memory.collect_a_little()
            # The next commit must end, not begin, within an interval of this one's start.
            interval, took = self._fleet.config.commit_interval, time.monotonic() - started
            pause = _COMMIT_BY * interval - 2 * took
            least_pause = interval / 2 - took  # so that slow commits do not follow without a rest
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(pause, least_pause)):
                    await self._fleet.wants_saving.wait()

    async def _feed_watchdog(self) -> None:
        while interval := watchdog_interval():
            if all(runner.healthy for runner in self._fleet.runners.values()):
                notify("WATCHDOG=1", patience=0)  # the loop must not wait; another follows
            await asyncio.sleep(interval)

    async def _reload(self) -> None:
        old = self._fleet.config
        try:
            new = await asyncio.to_thread(self._load)
            if (new.listen, new.state_dir) != (old.listen, old.state_dir):
                log.warning("listen and state_dir change only at a restart")
            new = replace(new, listen=old.listen, state_dir=old.state_dir)
            access, receivers = await asyncio.to_thread(_outside_world, new)
            await self._fleet.reload(new)
            self._notifier.set_receivers(receivers)
            await self._server.set_access(access)
        except Exception as error:
            self._reload_ok = False
            is_a_bug = not isinstance(error, ConfigError | OSError)
            outcome = "refused and the old configuration stays"
            if self._fleet.config is not old:
                outcome = "incomplete; mend this and reload again"
            log.error("the reload is %s: %s", outcome, error, exc_info=is_a_bug)
            self._fleet.log("reload", f"the reload is {outcome}")  # the error may quote a secret
        else:
            self._reload_ok = True
            log.info("the configuration is reloaded")
            self._fleet.log("reload", "the configuration is reloaded")
