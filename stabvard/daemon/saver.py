"""Runs the store on a thread of its own, so that a slow disk never holds up the event loop."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from stabvard.channel.logbook import Decisions, Entry
from stabvard.channel.spec import ChannelSpec, Series
from stabvard.channel.state import History, Update
from stabvard.daemon import clock
from stabvard.daemon.control.orders import Orders
from stabvard.daemon.control.requests import Answer, Order
from stabvard.saved import changed_parts
from stabvard.serve.views import StoreView
from stabvard.store.schema import OPERATOR
from stabvard.store.store import Store

T = TypeVar("T")
_LAST_ENTRIES = 100  # events that are exported, each as a series of its own
HUNG_AFTER = 10.0  # seconds; less than a channel takes to go stale while its source waits


class Saver:
    """Hands the store its work in order, and keeps a view of it that the event loop may read."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(1, "store")
        self._view = StoreView(store.problem)
        self._writing: list[tuple[float, int]] = []
        """For each save that has not ended, when it began and how many slots it has."""
        self.last_entries = tuple(store.last_entries(_LAST_ENTRIES))
        self._updates: list[Update] = []
        self._entries: list[Entry] = []
        self._states: dict[str, dict[str, object]] = defaultdict(dict)
        self._saved: dict[str, dict[str, Any]] = {}
        """By owner, the parts that were added last."""

    def view(self, hung_after: float = HUNG_AFTER) -> StoreView:
        """The store's health. A save that has run for `hung_after` seconds counts as a problem."""
        view, writing = self._view, self._writing.copy()
        if not writing or clock.now() - writing[0][0] < hung_after:
            return view
        unsaved = view.unsaved + sum(slots for _, slots in writing)
        return replace(view, problem=view.problem or "the disk does not answer", unsaved=unsaved)

    async def _call(self, function: Callable[..., T], *arguments: Any) -> T:
        # Once handed over, samples must reach the store even if the caller is cancelled.
        loop = asyncio.get_running_loop()
        return await asyncio.shield(loop.run_in_executor(self._thread, function, *arguments))

    async def state(self, owner: Series | str) -> dict[str, Any]:
        return await self._call(self._store.state, owner)

    async def history(self, spec: ChannelSpec) -> History:
        return await self._call(self._store.history, spec)

    async def decisions(self) -> Decisions:
        return Decisions.from_parts(await self.state(OPERATOR))

    async def carry_out(self, order: Order, specs: Mapping[str, ChannelSpec]) -> Answer:
        def carry_out() -> Answer:
            answer = Orders(self._store, specs, time.time()).carry_out(order)
            self.last_entries = tuple(self._store.last_entries(_LAST_ENTRIES))
            return answer

        return await self._call(carry_out)

    async def close(self) -> None:
        await self._call(self._store.close)

    def add(self, updates: Iterable[Update] = (), entries: Iterable[Entry] = ()) -> None:
        """Keep these for the next commit."""
        self._updates += updates
        self._entries += entries

    def add_states(self, states: Mapping[str, dict[str, Any]]) -> None:
        """Keep for the next commit, by owner, the parts of state that have changed."""
        for owner, parts in states.items():
            self._states[owner] |= changed_parts(parts, self._saved.get(owner, {}))
        self._saved |= states

    async def commit(self) -> bool:
        """Write what has been added. True if all of that, now and before, is on disk."""
        updates, entries, states = self._updates, self._entries, self._states
        self._updates, self._entries, self._states = [], [], defaultdict(dict)

        def write() -> bool:
            store = self._store
            store.log(entries)
            store.update(updates)
            new = (*entries, *(entry for update in updates for entry in update.entries))
            self.last_entries = (self.last_entries + new)[-_LAST_ENTRIES:]
            for owner, state in states.items():
                store.set_state(owner, state)
            committed = store.commit(may_journal=True)
            size = sum(_size(Path(f"{store.path}{suffix}")) for suffix in ("", "-wal"))
            self._view = StoreView(
                store.problem, store.errors, store.pending_slots, store.dropped_slots, size
            )
            self._writing.pop(0)
            return committed

        slots = sum(len(strip.values) for update in updates for strip in update.strips)
        self._writing.append((clock.now(), slots))
        return await self._call(write)


def _size(path: Path) -> int:
    with contextlib.suppress(OSError):
        return path.stat().st_size
    return 0
