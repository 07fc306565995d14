"""One running source, with the router that hands its input on."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from stabvard.config.load import Config
from stabvard.daemon.router import Router, Waiting
from stabvard.daemon.runner import Runner
from stabvard.daemon.valve import Valve
from stabvard.errors import StateError
from stabvard.formats.registry import parser_class
from stabvard.saved import checked
from stabvard.serve.views import SourceView
from stabvard.sources.follow import FileSource
from stabvard.sources.mqtt import MqttSource
from stabvard.sources.registry import make_source

log = logging.getLogger(__name__)


class Feed:
    """A source, its configuration, its router and the task that runs it."""

    def __init__(
        self, name: str, config: Config, router: Router, save_soon: Callable[[], None]
    ) -> None:
        self.name, self.config, self.router = name, config.sources[name], router
        self.valve = Valve(router, save_soon)
        self.source = make_source(name, self.config, self.valve, config.state_dir)
        self.task: asyncio.Task[None] | None = None

    @property
    def notices(self) -> Mapping[str, str]:
        return self.router.troubles.notices

    def silence_hint(self, topic: str | None) -> str | None:
        return self.source.silence_hint(topic)

    def view(self) -> SourceView:
        source, rejected = self.source, dict(self.router.troubles.rejected)
        kind, refused = self.config.kind, source.refused_alerts
        return SourceView(
            self.name, kind, source.up, source.problem, source.failures, rejected, refused
        )

    def take_state(self) -> dict[str, Any]:
        """The parts of its state that must go with the next commit."""
        parts = {self.config.kind: self.source.state(), "waiting": self.router.state() or None}
        return parts | self.source.take_further_parts()

    def outbox_state(self) -> dict[str, Any]:
        return {"changes": self.source.unpublished() or None}

    def resume(self, saved: Mapping[str, Any], outbox: Mapping[str, Any]) -> None:
        """Restore the source and its waiting messages. Call it after `connect`."""
        try:
            if (source_state := saved.get(self.config.kind)) is not None:
                self.source.resume(source_state)
            self.source.resume_further_parts(saved)
            self.router.resume(checked(list[Waiting], saved.get("waiting", [])))
            for change in checked(list[str], outbox.get("changes", [])):
                self.source.announce(change)
        except StateError as error:
            log.warning("source %s starts afresh: its state is unusable (%s)", self.name, error)
        self.router.interrupted(backlog=self.source.backlog)

    def connect(self, config: Config, runners: Iterable[Runner]) -> None:
        """Route the source to those of `runners` that it feeds, and subscribe to their topics."""
        fed = [runner for runner in runners if runner.spec.source == self.name]
        specs = [spec for spec in config.channels.values() if spec.source == self.name]
        for runner in fed:
            runner.origin = self
        self.router.connect(fed, [spec for spec in specs if spec.is_template])
        if isinstance(self.source, FileSource):
            formats = (parser_class(spec.intake.selection.format) for spec in specs)
            self.source.is_binary = any(parser.is_binary for parser in formats)
        if isinstance(self.source, MqttSource):
            # Messages that the broker holds back must not make a channel stale.
            patience = min((spec.intake.stale_after for spec in specs), default=2) / 2
            self.source.subscribe((spec.topic for spec in specs if spec.topic), patience)

    def attach(self, runner: Runner) -> None:
        """Add one channel that a template has just made."""
        runner.origin = self
        self.router.attach(runner)
