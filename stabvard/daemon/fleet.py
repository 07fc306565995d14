"""Keeps the running channels and sources in step with the configuration."""

import asyncio
import json
import logging
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from stabvard.config.channels import ChannelConfig
from stabvard.config.load import Config
from stabvard.config.sources import SourceConfig
from stabvard.daemon import clock
from stabvard.daemon.hat import HatRunner
from stabvard.daemon.logbook import Logbook
from stabvard.daemon.router import Router
from stabvard.daemon.runner import Runner, Shared
from stabvard.daemon.sampled import SampledRunner
from stabvard.daemon.saver import Saver
from stabvard.daemon.templates import Templates
from stabvard.formats.events import Rejected, quoted
from stabvard.monitor.analysis import CONTEXT_SLOTS
from stabvard.monitor.derived import Difference
from stabvard.serve.views import SourceView
from stabvard.sources.mqtt import MqttSource
from stabvard.sources.registry import make_source
from stabvard.sources.source import Source
from stabvard.store.reader import source_owner
from stabvard.store.schema import Series

log = logging.getLogger(__name__)
Task = asyncio.Task[None]
Spawn = Callable[[Coroutine[Any, Any, None]], Task]
_CLOSING_TIME = 1.5


@dataclass
class _Feed:
    config: SourceConfig
    source: Source
    router: Router
    task: Task | None = None


class Fleet:
    def __init__(self, config: Config, saver: Saver, spawn: Spawn) -> None:
        self.runners: dict[str, Runner] = {}
        self._saver, self._spawn = saver, spawn
        self._shared = Shared(config, ThreadPoolExecutor(2, "pass"), self._announce)
        self._tasks: dict[str, Task] = {}
        self._differences: dict[str, Difference] = {}
        self._feeds: dict[str, _Feed] = {}
        self._templates = Templates(saver)
        self._logbook = Logbook("templates")
        self._changing = asyncio.Lock()

    @property
    def config(self) -> Config:
        return self._shared.config

    def source_views(self) -> tuple[SourceView, ...]:
        return tuple(
            SourceView(
                name, f.config.kind, s.up, s.problem, s.failures, dict(f.router.journal.rejected)
            )
            for name, f in self._feeds.items()
            for s in [f.source]
        )

    async def save(self) -> None:
        async with self._changing:
            await self._save()

    async def _save(self, *retired: Runner) -> None:
        states = {
            source_owner(name): {f.config.kind: f.source.state()} for name, f in self._feeds.items()
        }
        states |= self._templates.states() | {"clock": clock.state()}
        await self._saver.save([*retired, *self.runners.values()], states)

    async def apply(self, config: Config) -> None:
        """Channels and sources whose settings are the same are not touched."""
        async with self._changing:
            wanted = await self._templates.channels_of(config)
            self._shared.config = config
            await self._stop_feeds(
                [n for n, feed in self._feeds.items() if config.sources.get(n) != feed.config]
            )
            renewed: set[str] = set()
            for name, channel in wanted.items():
                running = self.runners.get(name)
                derives = renewed.intersection(channel.hat or channel.difference)
                if running is None or running.config != channel or derives:
                    await self._start(channel)
                    renewed.add(name)
                    if not self._feeds:  # at the start, hold one history in memory at a time
                        await self.runners[name].restored.wait()
            retired = [self._retire(name) for name in list(self.runners) if name not in wanted]
            self.runners = {name: self.runners[name] for name in wanted}
            for name, source in config.sources.items():
                if name not in self._feeds:
                    await self._add_feed(name, source)
                self._subscribe(name)
            await self._save(*retired)

    def start_sources(self) -> None:
        for feed in self._feeds.values():
            feed.task = feed.task or self._spawn(feed.source.run())

    async def stop(self) -> None:
        """Close the sources first, so that nothing is acknowledged after the last commit."""
        await self._close([feed.task for feed in self._feeds.values() if feed.task])
        for task in self._tasks.values():
            task.cancel()
        await self._save()

    async def _close(self, tasks: list[Task]) -> None:
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=_CLOSING_TIME)

    async def _stop_feeds(self, names: list[str]) -> None:
        await self._close([task for name in names if (task := self._feeds[name].task)])
        await self._save()
        for name in names:
            del self._feeds[name]

    async def _add_feed(self, name: str, config: SourceConfig) -> None:
        router = Router(name, self._admit)
        source = make_source(name, config, router, self.config.state_dir)
        saved = await self._saver.call(self._saver.store.state, source_owner(name))
        source.restore(saved.get(config.kind))
        self._feeds[name] = _Feed(config, source, router)
        for runner in self._sampled(tuple(self.runners)):
            if runner.config.source == name:
                router.attach(runner)
        router.interrupted(backlog=source.backlog)

    async def _start(self, config: ChannelConfig) -> None:
        """Whatever the channel's predecessor takes in while the history loads is carried over."""
        saver, series = self._saver, Series(config.name, config.meaning)
        slots = max(config.lengths) + 1 + CONTEXT_SLOTS
        history = await saver.call(saver.store.history, series, slots)
        old = self._retire(config.name) if config.name in self.runners else None
        heir = old if isinstance(old, SampledRunner) and old.series == series else None
        if old is not None and old.series == series:
            history.state = old.state()
            history.blocks += heir.sealed if heir else []
        runner: Runner
        if config.hat:
            runner = HatRunner(config, history.state, self._shared, self._sampled(config.hat))
        else:
            same_lines = heir and heir.config.intake.selection == config.intake.selection
            decoder = heir.intake.decoder if heir and same_lines else None
            runner = SampledRunner(config, history, self._shared, decoder)
            self._join(runner, heir)
        self.runners[config.name] = runner
        self._tasks[config.name] = self._spawn(runner.run())
        if old is not None:
            await self._saver.save([old], {})

    def _join(self, runner: SampledRunner, heir: SampledRunner | None) -> None:
        """Connect a new channel to a source or to channels that are already running."""
        config = runner.config
        if config.difference:
            parents = [parent.intake for parent in self._sampled(config.difference)]
            self._differences[config.name] = Difference(parents, runner.intake)
        if heir is None or (heir.config.source, heir.config.topic) != (config.source, config.topic):
            runner.intake.interrupted(backlog=config.topic is not None)
        if feed := self._feeds.get(config.source or ""):
            feed.router.attach(runner)
            if config.topic is None and not heir:
                runner.intake.decoder.reopened(mid_line=True)

    def _sampled(self, names: tuple[str, ...]) -> list[SampledRunner]:
        return [r for name in names if isinstance(r := self.runners[name], SampledRunner)]

    def _retire(self, name: str) -> Runner:
        self._tasks.pop(name).cancel()
        if name in self._differences:
            self._differences.pop(name).close()
        runner = self.runners.pop(name)
        feed = self._feeds.get(runner.config.source or "")
        if feed and isinstance(runner, SampledRunner):
            feed.router.detach(runner)
        return runner

    def _subscribe(self, source: str) -> None:
        feed = self._feeds[source]
        channels = [c for c in self.config.channels.values() if c.source == source]
        feed.router.templates = [channel for channel in channels if channel.is_template]
        if isinstance(feed.source, MqttSource):
            feed.source.subscribe(channel.topic for channel in channels if channel.topic)

    def _admit(self, template: ChannelConfig, topic: str) -> Rejected | None:
        promised = self._templates.promise(template, topic, self.runners)
        if isinstance(promised, Rejected):
            return promised
        self._spawn(self._instantiate(template, promised, topic))
        return None

    async def _instantiate(
        self, template: ChannelConfig, channel: ChannelConfig, topic: str
    ) -> None:
        async with self._changing:
            try:
                if channel.name not in self.runners and template in self.config.channels.values():
                    await self._start(channel)
                    log.info("channel %s is made for topic %s", channel.name, quoted(topic))
            except OSError as error:
                if self._logbook.may_tell("store"):
                    log.error("channel %s cannot be made: %s", channel.name, error)
            if channel.name not in self.runners:
                self._templates.withdraw(template, topic)
            all_made = all(name in self.runners for name in self._templates.promised_for(topic))
            if all_made and (feed := self._feeds.get(channel.source or "")):
                feed.router.release(topic)

    def _announce(self, change: dict[str, Any]) -> None:
        for feed in self._feeds.values():
            if isinstance(feed.source, MqttSource):
                feed.source.announce(json.dumps(change))
