"""The store, on a thread of its own."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from stabvard.daemon import clock
from stabvard.daemon.runner import Runner
from stabvard.monitor.analysis import CONTEXT_SLOTS
from stabvard.serve.views import StoreView
from stabvard.store.reader import owner_of
from stabvard.store.store import Store

T = TypeVar("T")
_HUNG_AFTER = 15.0


class Saver:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._thread = ThreadPoolExecutor(1, "store")
        self._view = StoreView(store.problem)
        self._busy_since: float | None = None
        self._saved: dict[str, dict[str, Any]] = {}

    @property
    def view(self) -> StoreView:
        if self._busy_since is not None and clock.now() - self._busy_since > _HUNG_AFTER:
            return StoreView("the disk does not answer", self._view.errors, size=self._view.size)
        return self._view

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        # Once handed over, samples must reach the store even if the caller is cancelled.
        loop = asyncio.get_running_loop()
        return await asyncio.shield(loop.run_in_executor(self._thread, function, *arguments))

    async def save(self, runners: Iterable[Runner], states: dict[str, dict[str, Any]]) -> None:
        """Samples, and the place each source had reached, are taken at one instant."""
        batches = [(r.series, r.config.kept_slots + CONTEXT_SLOTS, *r.unsaved()) for r in runners]
        changed = {owner: own for owner, own in states.items() if self._saved.get(owner) != own}
        self._saved |= changed

        def write() -> None:
            store = self.store
            for series, kept, blocks, state in batches:
                if blocks:
                    store.add(series, blocks, kept)
                store.set_state(owner_of(series), state)
            for owner, state in changed.items():
                store.set_state(owner, state)
            store.commit()
            size = sum(_size(Path(f"{store.path}{suffix}")) for suffix in ("", "-wal"))
            self._view = StoreView(
                store.problem, store.errors, store.pending_slots, store.dropped_slots, size
            )

        self._busy_since = clock.now()
        await self.call(write)
        self._busy_since = None


def _size(path: Path) -> int:
    with contextlib.suppress(OSError):
        return path.stat().st_size
    return 0
