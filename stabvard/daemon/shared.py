"""What the channels of one daemon share: the configuration, the threads, and the loop's time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.spec import ChannelSpec
from stabvard.config.load import Config


@dataclass
class Shared:
    """What the runners of one daemon have in common."""

    config: Config
    channels: ChannelSet
    workers: Executor
    announce: Callable[[ChannelSpec, dict[str, Any]], None]
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    passing: asyncio.Lock = field(default_factory=asyncio.Lock)
    waiting_passes: int = 0
    """How many wait for `passing`, or have it."""
    is_paused: bool = False
    has_started: asyncio.Event = field(default_factory=asyncio.Event)
    """Set once every channel has had its first refresh."""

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
