"""Hands what one source delivers to its channels."""

from collections.abc import Callable, Iterator
from itertools import chain

from stabvard.config.channels import ChannelConfig
from stabvard.daemon import clock
from stabvard.daemon.logbook import Logbook
from stabvard.daemon.sampled import SampledRunner
from stabvard.daemon.templates import captured_by
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Reading, Rejected
from stabvard.monitor.journal import Journal

MAX_WAITING_BYTES = 8 << 20
"""For all the topics whose channels are being made."""


class Router:
    """`admit` starts making a template's channel for a topic, or says why it cannot."""

    def __init__(self, name: str, admit: Callable[[ChannelConfig, str], Rejected | None]) -> None:
        self.journal = Journal()
        self._logbook = Logbook(f"source {name}")
        self._admit = admit
        self.templates: list[ChannelConfig] = []
        self._by_topic: dict[str | None, list[SampledRunner]] = {}
        self._waiting: dict[str, list[tuple[bytes, float]]] = {}
        self._waiting_bytes = 0

    @property
    def _runners(self) -> Iterator[SampledRunner]:
        return chain.from_iterable(self._by_topic.values())

    def attach(self, runner: SampledRunner) -> None:
        self._by_topic.setdefault(runner.config.topic, []).append(runner)

    def detach(self, runner: SampledRunner) -> None:
        topic = runner.config.topic
        self._by_topic[topic].remove(runner)
        if not self._by_topic[topic]:
            del self._by_topic[topic]

    def release(self, topic: str) -> None:
        """The topic's channels have been made, so they get what came meanwhile."""
        for payload, arrival in self._waiting.pop(topic, ()):
            self._waiting_bytes -= len(payload)
            for runner in self._by_topic.get(topic, ()):
                runner.deliver(runner.intake.message, payload, arrival)

    def opened(self, *, mid_line: bool) -> None:
        for runner in self._runners:
            runner.intake.decoder.reopened(mid_line=mid_line)

    def interrupted(self, *, backlog: bool) -> None:
        for runner in self._runners:
            runner.intake.interrupted(backlog=backlog)

    def nothing_waited(self) -> None:
        for runner in self._runners:
            runner.intake.nothing_waited()

    def heading(self, data: bytes) -> None:
        for runner in self._runners:
            runner.intake.decoder.heading(data)

    def data(self, data: bytes) -> None:
        arrival = clock.now()
        for runner in self._runners:
            runner.deliver(runner.intake.feed, data, arrival)

    def message(self, topic: str | None, payload: bytes) -> None:
        arrival = clock.now()
        runners = self._by_topic.get(topic)
        if topic is not None and (not runners or topic in self._waiting):
            self._for_templates(topic, payload, arrival)
            return
        for runner in runners or ():
            runner.deliver(runner.intake.message, payload, arrival)

    def refuse(self, topic: str | None, rejection: Rejected) -> None:
        runners = self._by_topic.get(topic)
        for runner in runners or ():
            runner.intake.journal.reject(rejection)
        if not runners:
            self._reject(rejection)

    def _reject(self, rejection: Rejected) -> None:
        self.journal.reject(rejection)
        self._logbook.tell(self.journal, {})

    def _for_templates(self, topic: str, payload: bytes, arrival: float) -> None:
        if self._waiting_bytes + len(payload) > MAX_WAITING_BYTES:
            self._reject(Rejected("queue_full", "too much came for channels not yet made"))
            return
        if topic not in self._waiting:
            matching = [t for t in self.templates if captured_by(t.topic or "", topic) is not None]
            if not [template for template in matching if self._admitted(template, topic, payload)]:
                return
        self._waiting.setdefault(topic, []).append((payload, arrival))
        self._waiting_bytes += len(payload)

    def _admitted(self, template: ChannelConfig, topic: str, payload: bytes) -> bool:
        """A topic that carries no readings must not use up one of the template's channels."""
        events = Decoder(template.intake.selection).message(payload)
        if any(isinstance(event, Reading) for event in events):
            refusal = self._admit(template, topic)
            if refusal is None:
                return True
            events = [refusal]
        for event in events[:1]:
            if isinstance(event, Rejected):
                self._reject(event)
        return False
