"""Keeps the running channels and sources in step with the configuration."""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from stabvard.channel.channel_set import AnyChannel, ChannelSet
from stabvard.channel.logbook import Decisions, Entry, EntryType
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.config.load import Config
from stabvard.daemon import clock
from stabvard.daemon.control.requests import Answer, ImportLogs, Order
from stabvard.daemon.feed import Feed
from stabvard.daemon.notifications.notifier import Notifier
from stabvard.daemon.router import Router
from stabvard.daemon.runner import Runner
from stabvard.daemon.saver import HUNG_AFTER, Saver
from stabvard.daemon.shared import Shared
from stabvard.daemon.templates import Templates
from stabvard.daemon.throttle import ThrottledLog
from stabvard.errors import StateError
from stabvard.formats.events import Rejected, quoted
from stabvard.serve.views import SourceView, WindowView
from stabvard.store.schema import outbox_owner, source_owner

log = logging.getLogger(__name__)
Task = asyncio.Task[None]
Spawn = Callable[[Coroutine[Any, Any, None]], Task]
_CLOSING_TIME = 1.5  # seconds for a source to close its connection. A round number
_LONGEST_GATHERING = 0.01  # seconds of a commit's work before others get a turn. A round number


class Fleet:
    """A set of channels, a runner for each, and the sources that feed them."""

    def __init__(self, config: Config, saver: Saver, notifier: Notifier, spawn: Spawn) -> None:
        self.runners: dict[str, Runner] = {}
        self.wants_saving = asyncio.Event()
        """Set when a source cannot wait for the next regular commit."""
        self._saver, self._notifier, self._spawn = saver, notifier, spawn
        self._decisions = Decisions()
        self._configured: dict[str, ChannelSpec] = {}
        """The running channels' specs, without the operator's decisions."""
        self._channels = ChannelSet()
        self._shared = Shared(config, self._channels, ThreadPoolExecutor(2, "pass"), self._announce)
        self._tasks: dict[Runner, Task] = {}
        self._feeds: dict[str, Feed] = {}
        self._templates = Templates(saver)
        self._log = ThrottledLog("templates")
        self._changing, self._gathering = asyncio.Lock(), asyncio.Lock()

    @property
    def config(self) -> Config:
        return self._shared.config

    def specs(self) -> dict[str, ChannelSpec]:
        return {name: runner.spec for name, runner in self.runners.items()}

    async def with_a_trace(self, name: str, label: str) -> WindowView:
        return await self.runners[name].with_a_trace(label)

    def source_views(self) -> tuple[SourceView, ...]:
        return tuple(feed.view() for feed in self._feeds.values())

    def log(self, type: EntryType, message: str) -> None:
        """Add an event of the whole daemon to the log, with the next commit."""
        self._saver.add(entries=[Entry(time.time(), None, type, message)])
        self.wants_saving.set()

    async def start(self) -> None:
        """Make the channels from the store, and wait until each has something to show."""
        try:
            self._decisions = await self._saver.decisions()
        except StateError as error:
            log.error("the exclusions are damaged, and none holds (%s); restore a backup", error)
        self._configured = await self._templates.channels_of(self.config)
        wanted = self._decisions.applied_to(self._configured)
        for spec in wanted.values():  # only one history is in memory at a time
            channel = self._channels.add(spec, await self._saver.history(spec))
            await self._add_runner(channel, None).rebuild()
        self._templates.adopt(self.config, wanted.values())
        await self._connect_feeds()
        self._start_runners()
        for runner in list(self.runners.values()):
            await runner.ready.wait()
        self._shared.has_started.set()

    def start_sources(self) -> None:
        for feed in self._feeds.values():
            feed.task = feed.task or self._spawn(feed.source.run())

    async def reload(self, config: Config) -> None:
        """Change to a new configuration, and leave alone what is the same in it.

        If this raises, the old configuration goes on.
        """
        async with self._changing:
            try:
                configured = await self._templates.channels_of(config)
                await self._drop_changed_feeds(config)
                await self._replace_channels(config, configured)
            finally:
                await self._connect_feeds()
                self._start_runners()
                self.start_sources()
            await self._save()

    async def carry_out(self, order: Order) -> Answer:
        """Carry out an order on the store, and make the channels follow it."""
        async with self._changing:
            if isinstance(order, ImportLogs):
                return await self._import(order)
            await self._save()
            answer = await self._saver.carry_out(order, self._all_specs())
            if (decisions := await self._saver.decisions()) != self._decisions:
                self._decisions = decisions
                await self._replace_channels(self.config, self._configured)
                self._start_runners()
                await self._save()
            return answer

    def _all_specs(self) -> dict[str, ChannelSpec]:
        return {**self.config.channels, **self._configured}

    async def _import(self, order: ImportLogs) -> Answer:
        """No channel may change while the store does, so all input waits in memory."""
        async with self._shared.paused():
            with self._input_held():
                await self._save()
                answer = await self._saver.carry_out(order, self._all_specs())
                # A failure from here on stops the daemon, since the old channels no longer fit.
                await self._spawn(self._take_from_the_store(order.series.channel))
        self._start_runners()
        return answer

    @contextlib.contextmanager
    def _input_held(self) -> Iterator[None]:
        with contextlib.ExitStack() as valves:
            for feed in self._feeds.values():
                valves.enter_context(feed.valve.closed())
            yield

    async def _take_from_the_store(self, name: str) -> None:
        self._channels.forget(name)
        await self._replace_channels(self.config, self._configured)

    async def _drop_changed_feeds(self, config: Config) -> None:
        changed = [
            feed for name, feed in self._feeds.items() if config.sources.get(name) != feed.config
        ]
        await self._stop_feeds(changed)
        for feed in changed:
            del self._feeds[feed.name]

    async def _replace_channels(self, config: Config, configured: dict[str, ChannelSpec]) -> None:
        wanted = self._decisions.applied_to(configured)
        # Whatever the old channels take in while the histories load is carried over by `apply`.
        outdated = self._channels.outdated(wanted)
        histories = {spec.name: await self._saver.history(spec) for spec in outdated}
        self._tell_news()
        self._channels.apply(wanted, histories)
        self._shared.config, self._configured = config, configured
        self._templates.adopt(config, wanted.values())
        old, self.runners = self.runners, {}
        for name, channel in self._channels.members.items():
            if name in old and old[name].channel is channel:
                self.runners[name] = old.pop(name)
            else:
                self._add_runner(channel, old.get(name))
        for runner in old.values():
            self._tasks.pop(runner).cancel()
        for feed in self._feeds.values():
            feed.connect(config, self.runners.values())

    def _add_runner(self, channel: AnyChannel, old: Runner | None) -> Runner:
        """Make a channel's runner. `old` is the one that it replaces on a reload."""
        spec = channel.spec
        runner = self.runners[spec.name] = Runner(channel, self._shared)
        if old is not None and old.spec.series != spec.series:
            log.warning(
                "channel %s: its samples now mean something else, so it goes on in another series; "
                "`stabvard series` lists the old one",
                spec.name,
            )
        elif old is not None:
            runner.keep_showing(old.view)
            if (old.spec.source, old.spec.topic) == (spec.source, spec.topic):
                return runner
        if isinstance(channel, Channel) and spec.source is not None:
            channel.interrupted(backlog=spec.topic is not None)
        return runner

    def _start_runners(self) -> None:
        for runner in self.runners.values():
            if runner not in self._tasks:
                self._tasks[runner] = self._spawn(runner.run())

    async def _connect_feeds(self) -> None:
        """Make a feed for each source that has none, and resume it from its saved place."""
        for name in self.config.sources:
            if name not in self._feeds:
                saved = await self._saver.state(source_owner(name))
                outbox = await self._saver.state(outbox_owner(name))
                router = Router(name, self._admit)
                feed = self._feeds[name] = Feed(name, self.config, router, self.wants_saving.set)
                feed.connect(self.config, self.runners.values())
                feed.resume(saved, outbox)

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        if not self._shared.is_paused:  # or the sources' places would be beyond what is stored
            await self._stop_feeds(list(self._feeds.values()))

    async def _stop_feeds(self, feeds: list[Feed]) -> None:
        """Stop these feeds, and commit.

        Nothing is delivered after the commit, and nothing is acknowledged that it does not hold.
        """
        with_receipts = [feed for feed in feeds if feed.source.pause()]
        await _closed(feed for feed in feeds if feed not in with_receipts)
        await self._save()
        await _closed(with_receipts)

    async def save(self) -> None:
        """Commit what is new. If that fails or hangs, the sources stop relying on commits."""
        async with self._changing:
            loop = asyncio.get_running_loop()
            hung = loop.call_later(HUNG_AFTER, self._rely_on_commits, False)
            try:
                self._rely_on_commits(await self._save())
            finally:
                hung.cancel()

    async def _save(self) -> bool:
        """Commit the samples and each source's place, as of one instant. False if that fails."""
        async with self._gathering:
            with self._input_held():
                self.wants_saving.clear()
                feeds = self._feeds.values()
                self._saver.add_states({source_owner(f.name): f.take_state() for f in feeds})
                receipts = [feed.source.receipt() for feed in feeds]
                await self._gather_the_updates()
            states = {"clock": vars(clock.state()), "notifications": self._notifier.state()}
            states |= {outbox_owner(feed.name): feed.outbox_state() for feed in feeds}
            self._saver.add_states(self._templates.states() | states)
        if committed := await self._saver.commit():
            for receipt in filter(None, receipts):
                receipt()
        return committed

    async def _gather_the_updates(self) -> None:
        """Hand the saver what is new in the channels. A large fleet takes several turns."""
        now = clock.moment()
        for channels in self._channels.saved_together():
            self._channels.tick(now, channels)
            for channel in channels:  # or a crash would leave a change that nobody is told of
                self.runners[channel.spec.name].tell_news()
            self._saver.add(self._channels.take_updates(channels))
            if clock.now() - now.steady > _LONGEST_GATHERING:
                await asyncio.sleep(0)
                now = clock.moment()

    def _tell_news(self) -> None:
        for runner in self.runners.values():
            runner.tell_news()

    def _rely_on_commits(self, store_works: bool) -> None:
        """Tell the sources whether they may hold acknowledgements back until a commit."""
        for feed in self._feeds.values():
            feed.source.rely_on_commits(store_works)

    def _admit(self, template: ChannelSpec, topic: str) -> Rejected | None:
        """Start to make a template's channel for a new topic, or return why it is refused."""
        promised = self._templates.promise(template, topic, self.runners)
        if isinstance(promised, Rejected):
            return promised
        self._spawn(self._instantiate(template, promised, topic))
        return None

    async def _instantiate(self, template: ChannelSpec, spec: ChannelSpec, topic: str) -> None:
        """Make the channel that `_admit` promised, unless a reload has taken its template away."""
        async with self._changing:
            feed = self._feeds.get(spec.source or "")
            try:
                if (
                    feed
                    and spec.name not in self.runners
                    and template in self.config.channels.values()
                ):
                    [decided] = self._decisions.applied_to({spec.name: spec}).values()
                    channel = self._channels.add(decided, await self._saver.history(decided))
                    self._configured[spec.name] = spec
                    feed.attach(self._add_runner(channel, None))
                    self._start_runners()
                    log.info("channel %s is made for topic %s", spec.name, quoted(topic))
            except OSError as error:
                if self._log.may_tell("store"):
                    log.error("channel %s cannot be made: %s", spec.name, error)
            self._templates.settle(spec, is_made=spec.name in self.runners)
            if feed:
                feed.router.stop_waiting(template.name, topic)

    def _announce(self, spec: ChannelSpec, change: dict[str, Any]) -> None:
        """Offer an alert's change to the notifier, and to each MQTT source to be published."""
        group = self.runners.get(spec.role[0]) if spec.role and spec.role[1] == "member" else None
        self._notifier.tell(spec, change, is_in_a_watched_group=bool(group and group.spec.rules))
        self.wants_saving.set()
        for feed in self._feeds.values():
            feed.source.announce(json.dumps(change))


async def _closed(feeds: Iterable[Feed]) -> None:
    """Cancel the feeds' tasks, and wait a short while for them to end."""
    tasks = [feed.task for feed in feeds if feed.task]
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=_CLOSING_TIME)
