"""Hands what one source delivers to its channels."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.topics import captured_by
from stabvard.daemon.runner import Runner
from stabvard.daemon.throttle import ThrottledLog
from stabvard.formats.decoder import MAX_LINE_LENGTH, Decoder
from stabvard.formats.events import Notice, Reading, Rejected
from stabvard.intake.troubles import Troubles
from stabvard.sources.source import HEADING_BYTES

MAX_WAITING_BYTES = 8 << 20
"""How much may wait, in all, for channels that are still being made. A round number."""


class Waiting(NamedTuple):
    """A message for a channel that a template is still making, as it is saved."""

    template: str
    topic: str
    payload_in_hex: str
    arrival: float


class _StreamSoFar:
    """What a channel needs in order to join a byte stream: its heading, and the open line."""

    def __init__(self, heading: bytes, *, at_a_line_start: bool) -> None:
        self._start, self._open_line = heading, b""
        self._start_is_whole = bool(heading)
        self._at_a_line_start = at_a_line_start

    def add(self, data: bytes) -> None:
        if not self._start_is_whole:
            self._start = (self._start + data)[:HEADING_BYTES]
            self._start_is_whole = len(self._start) == HEADING_BYTES
        if end := _after_the_last_line(data):
            self._open_line, self._at_a_line_start = b"", True
        self._open_line = (self._open_line + data[end:])[: 4 * MAX_LINE_LENGTH + 1]

    def introduce(self, channel: Channel) -> None:
        """Bring a channel that joins late up to the stream's present place."""
        channel.heading(self._start[: _after_the_last_line(self._start)])
        if not self._at_a_line_start:
            channel.opened(mid_line=True)
        channel.feed(self._open_line)


def _after_the_last_line(data: bytes) -> int:
    return max(data.rfind(b"\n"), data.rfind(b"\r")) + 1


class Router:
    """The channels of one source.

    `admit` starts making a template's channel for a topic, or says why it cannot.
    """

    def __init__(
        self,
        name: str,
        admit: Callable[[ChannelSpec, str], Rejected | None],
    ) -> None:
        self.troubles = Troubles()
        self._log = ThrottledLog(f"source {name}")
        self._admit = admit
        self._templates: list[ChannelSpec] = []
        self._by_topic: dict[str | None, list[Runner]] = {}
        self._unmade: dict[str, list[ChannelSpec]] = {}
        """For a topic that has channels, the templates that have yet to make theirs."""
        self._waiting: dict[tuple[str, str], list[tuple[bytes, float]]] = {}
        self._waiting_bytes = 0
        self._stream: _StreamSoFar | None = None

    def _channels(self, runners: Iterable[Runner] | None = None) -> Iterator[Channel]:
        chosen = chain.from_iterable(self._by_topic.values()) if runners is None else runners
        return (runner.channel for runner in chosen if isinstance(runner.channel, Channel))

    def connect(self, runners: Iterable[Runner], templates: list[ChannelSpec]) -> None:
        """Make these the source's channels and templates from now on."""
        known = set(self._channels())
        self._by_topic, self._templates, self._unmade = {}, templates, {}
        for runner in runners:
            for channel in self._channels([runner]):
                if self._stream is not None and channel not in known:
                    self._stream.introduce(channel)
            self.attach(runner)

    def attach(self, runner: Runner) -> None:
        """Add a channel. If a template made it, it gets the messages that waited for it."""
        topic = runner.spec.topic
        self._by_topic.setdefault(topic, []).append(runner)
        self._unmade.pop(topic or "", None)
        for payload, arrival in self.stop_waiting(runner.spec.template or "", topic or ""):
            runner.deliver(Channel.message, payload, arrival)

    def stop_waiting(self, template: str, topic: str) -> list[tuple[bytes, float]]:
        """Remove and return the payloads, with their arrivals, that wait for one channel."""
        messages = self._waiting.pop((template, topic), [])
        self._waiting_bytes -= sum(len(payload) for payload, _ in messages)
        return messages

    def state(self) -> tuple[Waiting, ...]:
        return tuple(
            Waiting(*key, payload.hex(), arrival)
            for key, messages in self._waiting.items()
            for payload, arrival in messages
        )

    def resume(self, saved: Iterable[Waiting]) -> None:
        """Deliver the saved messages, or let them wait again if their channel is not yet made."""
        for name, topic, text, arrival in saved:
            payload = bytes.fromhex(text)
            for runner in self._by_topic.get(topic, ()):
                if runner.spec.template == name:
                    runner.deliver(Channel.message, payload, arrival)
            for template in self._unmade_for(topic):
                if template.name == name:
                    self._offer(template, topic, payload, arrival)

    def opened(self, *, mid_line: bool) -> None:
        self._stream = _StreamSoFar(b"", at_a_line_start=False)
        for channel in self._channels():
            channel.opened(mid_line=mid_line)

    def heading(self, data: bytes) -> None:
        self._stream = _StreamSoFar(data, at_a_line_start=True)
        for channel in self._channels():
            channel.heading(data)

    def interrupted(self, *, backlog: bool) -> None:
        for channel in self._channels():
            channel.interrupted(backlog=backlog)

    def nothing_waited(self) -> None:
        for channel in self._channels():
            channel.nothing_waited()

    def data(self, data: bytes, arrival: float) -> None:
        if self._stream is not None:
            self._stream.add(data)
        for runner in self._by_topic.get(None, ()):
            runner.deliver(Channel.feed, data, arrival)

    def message(self, topic: str | None, payload: bytes, arrival: float) -> None:
        for runner in self._by_topic.get(topic, ()):
            runner.deliver(Channel.message, payload, arrival)
        if topic is not None and self._templates:
            for template in self._unmade_for(topic):
                self._offer(template, topic, payload, arrival)

    def refuse(self, topic: str | None, rejection: Rejected) -> None:
        for channel in self._channels(self._by_topic.get(topic, ())):
            channel.take([rejection])
        if topic not in self._by_topic:
            self.count_a_fault(rejection)

    def notice(self, notice: Notice) -> None:
        self.troubles.notice(notice)
        self._log.tell(self.troubles, self.troubles.notices)

    def count_a_fault(self, rejection: Rejected) -> None:
        self.troubles.reject(rejection)
        self._log.tell(self.troubles, self.troubles.notices)

    def _unmade_for(self, topic: str) -> list[ChannelSpec]:
        """The templates that match this topic and have yet to make its channel.

        A topic that a configured channel has is not for the templates.
        """
        if (unmade := self._unmade.get(topic)) is not None:
            return unmade
        makers = {runner.spec.template for runner in self._by_topic.get(topic, ())}
        unmade = [
            template
            for template in self._templates
            if not makers & {None, template.name}
            and captured_by(template.topic or "", topic) is not None
        ]
        if makers:
            self._unmade[topic] = unmade
        return unmade

    def _offer(self, template: ChannelSpec, topic: str, payload: bytes, arrival: float) -> None:
        """Keep a message for the channel that a template is making, or can now start to make."""
        key = template.name, topic
        if self._waiting_bytes + len(payload) > MAX_WAITING_BYTES:
            self.count_a_fault(Rejected("queue_full", "too much came for channels not yet made"))
        elif key in self._waiting or self._admitted(template, topic, payload):
            self._waiting.setdefault(key, []).append((payload, arrival))
            self._waiting_bytes += len(payload)

    def _admitted(self, template: ChannelSpec, topic: str, payload: bytes) -> bool:
        """Whether the template has begun to make a channel for this topic.

        A topic that carries no readings must not use up one of the template's channels.
        """
        events = Decoder(template.intake.selection).message(payload)
        if any(isinstance(event, Reading) for event in events):
            if refusal := self._admit(template, topic):
                self.count_a_fault(refusal)
            return refusal is None
        if events and isinstance(events[0], Rejected) and topic not in self._by_topic:
            self.count_a_fault(events[0])
        return False
