"""A channel's newest slots, while they can still change, and the blocks they leave in."""

from collections import deque
from collections.abc import Callable
from math import nan
from typing import NamedTuple

import numpy as np

from stabvard.stats.arrays import Floats, count_present

_MAX_OPEN_SLOTS = 65536


class Block(NamedTuple):
    """Consecutive slots. It replaces what earlier blocks said of them; slots between are gaps."""

    first: int
    values: Floats
    breaks: tuple[int, ...] = ()
    """The slots whose phase has a new origin."""

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    def part(self, start: int, stop: int) -> "Block":
        start = max(start, self.first)
        values = self.values[start - self.first : max(stop - self.first, 0)]
        return Block(start, values, tuple(slot for slot in self.breaks if start <= slot < stop))


class Timeline:
    """`cycle` is the ambiguity of wrapped phase, which is resolved as each sample is placed."""

    def __init__(self, horizon: int, cycle: float | None, first: int = 0) -> None:
        self.horizon = horizon
        self.cycle = cycle
        self.first = self.head = first
        self.accepted = 0
        self.last_arrival: float | None = None
        self.epoch = 0
        """How many breaks there have been."""
        self.blocks: deque[Block] = deque()
        """Sealed, and waiting to be analysed."""
        self.on_seal: Callable[[Block], None] | None = None
        self.listeners: dict[object, Callable[[int, float | None, float], None]] = {}
        """Each is called with a sample's slot, time tag and value."""
        self.broken = False
        self._base = self._dirty = first
        self._values: list[float] = []
        self._breaks: list[int] = []
        self._last: tuple[int, float] | None = None
        self._slope = 0.0

    def put(self, slot: int, value: float, time: float | None, arrival: float | None) -> None:
        """Place a sample at or beyond the head."""
        if slot != self.head or len(self._values) > _MAX_OPEN_SLOTS:
            self._skip_to(slot)
        if self.cycle and value == value:
            value = self._unwrapped(slot, value, self.cycle)
        if self.broken:
            self._mark_break()
        self._values.append(value)
        self.head = slot + 1
        self.last_arrival = arrival
        if value == value:
            self.accepted += 1
            for listener in self.listeners.values():
                listener(slot, time, value)

    def extend(self, values: Floats) -> None:
        """Place many unwrapped samples at the head."""
        if self.broken:
            self._mark_break()
        self.seal()
        block = Block(self.head, values, tuple(at for at in self._breaks if at == self.head))
        self.accepted += count_present(values)
        self.remember(block)
        self._emit(block)

    def fill(self, slot: int, value: float, time: float, arrival: float | None) -> None:
        """Place a late sample within the horizon."""
        replaced = self._values[slot - self._base]
        self.accepted -= replaced == replaced
        self.last_arrival = arrival
        value = self.nearest_branch(value, self._last[1] if self._last else value)
        self._values[slot - self._base] = value
        self._dirty = min(self._dirty, slot)
        if value == value:
            self.accepted += 1
            for listener in self.listeners.values():
                listener(slot, time, value)

    def make_room(self, count: int) -> bool:
        """Move a timeline that has only just begun, so that an earlier sample can be its first."""
        whole = self._base == self.first and not (self._breaks or self.broken)
        if not whole or len(self._values) + count > self.horizon:
            return False
        self._values[:0] = [nan] * count
        self.head += count
        self._dirty = self.first
        return True

    def is_open(self, slot: int) -> bool:
        return slot >= max(self._base, self.head - 1 - self.horizon)

    def recall(self, slot: int) -> float | None:
        if slot >= self._base:
            return self._values[slot - self._base]
        for block in reversed(self.blocks):
            if block.first <= slot < block.end:
                return float(block.values[slot - block.first])
        return None

    def newest_size(self) -> float:
        """The least magnitude of the last few samples, so that one wild one does not count."""
        return min((abs(value) for value in self._values[-5:] if value == value), default=0.0)

    def nearest_branch(self, value: float, reference: float) -> float:
        if not self.cycle or value != value:
            return value
        return value + self.cycle * round((reference - value) / self.cycle)

    def seal(self) -> None:
        if self._dirty < self.head:
            values = np.array(self._values[self._dirty - self._base :], dtype=float)
            self._emit(
                Block(self._dirty, values, tuple(b for b in self._breaks if b >= self._dirty))
            )
        self._trim()

    def remember(self, block: Block) -> None:
        """Continue after a block that was sealed already, perhaps by an earlier run."""
        recent = block.part(block.end - self.horizon - 1, block.end)
        self._skip_to(max(recent.first, self.head))
        del self._values[recent.first - self._base :]
        self._values += recent.values.tolist()
        self._breaks = sorted({*self._breaks, *recent.breaks})
        self.head = block.end
        self._trim()
        if self.cycle and len(present := np.flatnonzero(~np.isnan(block.values))):
            self._last = block.first + int(present[-1]), float(block.values[present[-1]])
            steps = np.diff(recent.values)
            if len(steps := steps[~np.isnan(steps)]):
                self._slope = float(np.median(steps))

    def _trim(self) -> None:
        self._dirty = self.head
        base = max(self._base, self.head - self.horizon - 1)
        del self._values[: base - self._base]
        self._base = base
        self._breaks = [slot for slot in self._breaks if slot >= base]

    def _emit(self, block: Block) -> None:
        self.blocks.append(block)
        if self.on_seal:
            self.on_seal(block)

    def _mark_break(self) -> None:
        self.broken = False
        slot = self._base + len(self._values)
        if slot > self.first:
            self._breaks.append(slot)
            self.epoch += 1

    def _skip_to(self, slot: int) -> None:
        gap = slot - self.head
        if gap > self.horizon or len(self._values) > _MAX_OPEN_SLOTS:
            self.seal()
        if gap > self.horizon:
            self._values, self._breaks = [nan] * self.horizon, []
            self._base, self._dirty = slot - self.horizon, slot
        else:
            self._values += [nan] * gap

    def _unwrapped(self, slot: int, value: float, cycle: float) -> float:
        if self._last is not None and not self.broken:
            slots, before = slot - self._last[0], self._last[1]
            value = self.nearest_branch(value, before)
            if slots == 1:
                self._slope += (value - before - self._slope) / 16
            elif abs(self._slope) * slots > cycle / 4:
                self.broken = True  # the cycles that passed during the gap cannot be counted
        self._last = slot, value
        return value
