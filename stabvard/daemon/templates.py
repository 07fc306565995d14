"""Which channels the wildcard templates have made."""

import time
from collections.abc import Container, Iterator
from typing import Any

from stabvard.config.channels import ChannelConfig
from stabvard.config.load import Config
from stabvard.config.resolve import is_name
from stabvard.daemon.saver import Saver
from stabvard.formats.events import Rejected, quoted
from stabvard.store.reader import owner_of
from stabvard.store.schema import Series
from stabvard.units import SECONDS_PER_DAY


def captured_by(pattern: str, topic: str) -> str | None:
    """The levels of `topic` that the wildcards stand for, or None if it does not match."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        levels[len(wanted) - 1 :] = ["/".join(levels[len(wanted) - 1 :])]
    if len(wanted) != len(levels):
        return None
    pairs = list(zip(wanted, levels, strict=True))
    if any(want not in ("+", "#", level) for want, level in pairs):
        return None
    return "/".join(level for want, level in pairs if want in ("+", "#"))


class Templates:
    def __init__(self, saver: Saver) -> None:
        self._saver = saver
        self._made: dict[str, dict[str, str]] = {}
        """For each template, the name of the channel for each topic."""

    def states(self) -> dict[str, dict[str, Any]]:
        return {f"template {name}": {"topics": list(made)} for name, made in self._made.items()}

    async def channels_of(self, config: Config) -> dict[str, ChannelConfig]:
        """The configured channels, and those made earlier that have not long been silent."""
        wanted = {name: c for name, c in config.channels.items() if not c.is_template}
        taken = {(channel.source, channel.topic) for channel in wanted.values()}
        kept: dict[str, dict[str, str]] = {}
        for template in (c for c in config.channels.values() if c.is_template):
            saved = await self._state(f"template {template.name}")
            made = kept[template.name] = {}
            for topic in list(self._made.get(template.name) or saved.get("topics", ())):
                captured = captured_by(template.topic or "", topic)
                if captured is None or (template.source, topic) in taken:
                    continue
                channel = template.instance(topic, captured)
                room = channel.name not in wanted and len(made) < template.max_channels
                if room and not await self._long_silent(channel):
                    wanted[channel.name], made[topic] = channel, channel.name
        self._made = kept
        return wanted

    async def _state(self, owner: str) -> dict[str, Any]:
        return await self._saver.call(self._saver.store.state, owner)

    async def _long_silent(self, channel: ChannelConfig) -> bool:
        state = await self._state(owner_of(Series(channel.name, channel.meaning)))
        silence = time.time() - (state.get("last_sample") or time.time())
        return silence > max(float(channel.kept_slots * channel.options.tau0), SECONDS_PER_DAY)

    def promise(
        self, template: ChannelConfig, topic: str, running: Container[str]
    ) -> ChannelConfig | Rejected:
        """Reserve a channel for a new topic."""
        channel = template.instance(topic, captured_by(template.topic or "", topic) or "")
        made = self._made.setdefault(template.name, {})
        if len(made) >= template.max_channels:
            problem = f"{template.name} has its {len(made)} channels; raise max_channels"
            return Rejected("too_many_channels", f"{quoted(topic)} is ignored: {problem}")
        promised = any(channel.name in own.values() for own in self._made.values())
        if promised or channel.name in running or not is_name(channel.name):
            return Rejected("bad_topic", f"the name {quoted(channel.name)} is taken or unusable")
        made[topic] = channel.name
        return channel

    def withdraw(self, template: ChannelConfig, topic: str) -> None:
        self._made.get(template.name, {}).pop(topic, None)

    def promised_for(self, topic: str) -> Iterator[str]:
        return (made[topic] for made in self._made.values() if topic in made)
