"""Keeps track of the channels that templates, whose MQTT topics have wildcards, have made."""

import logging
import time
from collections.abc import Container, Iterable
from typing import Any

from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState
from stabvard.channel.topics import captured_by
from stabvard.config.load import Config
from stabvard.config.section import is_name
from stabvard.daemon.saver import Saver
from stabvard.errors import StateError
from stabvard.formats.events import Rejected, quoted
from stabvard.saved import checked
from stabvard.units import SECONDS_PER_DAY

log = logging.getLogger(__name__)


class Templates:
    """Remembers the topics of each template, so that a restart makes the same channels again."""

    def __init__(self, saver: Saver) -> None:
        self._saver = saver
        self._made: dict[str, dict[str, str]] = {}
        """For each template, the name of the channel for each topic, made or promised."""
        self._promised: dict[str, ChannelSpec] = {}

    def states(self) -> dict[str, dict[str, Any]]:
        return {f"template {name}": {"topics": list(made)} for name, made in self._made.items()}

    async def channels_of(self, config: Config) -> dict[str, ChannelSpec]:
        """The configured channels, and those made earlier that have not long been silent."""
        wanted = {name: spec for name, spec in config.channels.items() if not spec.is_template}
        taken = {(channel.source, channel.topic) for channel in wanted.values()}
        for template in (spec for spec in config.channels.values() if spec.is_template):
            room = template.max_channels
            for topic in list(self._made.get(template.name) or await self._saved_topics(template)):
                captured = captured_by(template.topic or "", topic)
                if captured is None or (template.source, topic) in taken:
                    continue
                channel = template.instance(topic, captured)
                if room and channel.name not in wanted and not await self._long_silent(channel):
                    wanted[channel.name], room = channel, room - 1
        return wanted

    def adopt(self, config: Config, channels: Iterable[ChannelSpec]) -> None:
        """Record that these are the channels now running, after a start or a reload."""
        self._made = {name: {} for name, spec in config.channels.items() if spec.is_template}
        for channel in (*channels, *self._promised.values()):
            if channel.template in self._made and channel.topic is not None:
                self._made[channel.template][channel.topic] = channel.name

    async def _saved_topics(self, template: ChannelSpec) -> list[str]:
        saved = await self._saver.state(f"template {template.name}")
        try:
            return checked(list[str], saved.get("topics", []))
        except StateError as error:
            log.warning(
                "template %s starts afresh: its state is unusable (%s)", template.name, error
            )
            return []

    async def _long_silent(self, channel: ChannelSpec) -> bool:
        state, _ = ChannelState.from_parts(await self._saver.state(channel.series))
        silence = time.time() - (state.stale.last_sample or time.time())
        return silence > max(float(channel.retained_slots * channel.options.tau0), SECONDS_PER_DAY)

    def promise(
        self, template: ChannelSpec, topic: str, running: Container[str]
    ) -> ChannelSpec | Rejected:
        """Reserve a channel for a new topic, or say why there can be none."""
        channel = template.instance(topic, captured_by(template.topic or "", topic) or "")
        made = self._made.setdefault(template.name, {})
        if len(made) >= template.max_channels:
            problem = f"{template.name} has its {len(made)} channels; raise max_channels"
            return Rejected("too_many_channels", f"{quoted(topic)} is ignored: {problem}")
        if channel.name in self._promised or channel.name in running or not is_name(channel.name):
            return Rejected("bad_topic", f"the name {quoted(channel.name)} is taken or unusable")
        made[topic], self._promised[channel.name] = channel.name, channel
        return channel

    def settle(self, channel: ChannelSpec, *, is_made: bool) -> None:
        """End a promise: the channel has been made, or else its place is free again."""
        del self._promised[channel.name]
        if not is_made:
            self._made.get(channel.template or "", {}).pop(channel.topic or "", None)
