"""The back half of a channel: blocks in, screened for outliers, and reports out."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import isclose
from typing import NamedTuple

import numpy as np

from stabvard.monitor.monitor import Monitor
from stabvard.monitor.options import Options
from stabvard.monitor.passes import PassResult, WindowPass
from stabvard.monitor.report import Report
from stabvard.monitor.settings import DEFAULT_OUTLIER_SIGMA
from stabvard.monitor.summary import Summary
from stabvard.monitor.timeline import Block
from stabvard.stats.arrays import count_present
from stabvard.stats.noise import NoiseModel
from stabvard.stats.outliers import BLOCK, LEAD, REACH, find_outliers

RECENT_SLOTS = 6144
"""How many samples are kept as read, beside the ring."""
CONTEXT_SLOTS = 3 * BLOCK
"""How far before a window the samples still bear on what counts as an outlier in it."""
_SYNC_AFTER = 2048
_LARGEST_PIECE = 65536
_REFIT_AFTER = 1e-3  # of the window


@dataclass(frozen=True)
class Screening:
    drop: bool = False
    sigma: float = DEFAULT_OUTLIER_SIGMA


class _Fit(NamedTuple):
    head: int
    variance: float
    noise: NoiseModel | None


class Analysis:
    def __init__(
        self, options: Options, lengths: Iterable[int], screening: Screening, first_slot: int = 0
    ) -> None:
        self.options = options
        self.monitor = Monitor.from_options(options, lengths, first_slot)
        self.screening = screening
        self.first = first_slot
        self.samples = 0
        self.passes: dict[int, PassResult] = {}
        """The latest pass over each window."""
        self._recent = Block(first_slot, np.empty(0))
        self._dirty = first_slot
        self._outliers: set[tuple[int, bool]] = set()
        """Among the recent slots: each outlier's slot, and whether it is a phase step."""
        self._outlier_count = 0
        self._summaries: dict[int, Summary] = {}
        self._fits: dict[int, _Fit] = {}

    @property
    def head(self) -> int:
        return self._recent.end

    @property
    def outliers(self) -> int:
        self._sync()
        return self._outlier_count

    def add(self, block: Block) -> None:
        if block.first - self.head > RECENT_SLOTS:
            self._sync()
            self.monitor.add_gap(block.first - self.head)
            self._recent = Block(block.first - RECENT_SLOTS, np.full(RECENT_SLOTS, np.nan))
            self._dirty = block.first
        for start in range(block.first, block.end, _LARGEST_PIECE):
            self._write(block.part(start, start + _LARGEST_PIECE))

    def _write(self, block: Block) -> None:
        kept = self._recent.part(self._recent.first, block.first)
        replaced = self._recent.values[len(kept.values) :]
        self.samples += count_present(block.values) - count_present(replaced)
        values = np.concatenate(
            (kept.values, np.full(block.first - kept.end, np.nan), block.values)
        )
        self._recent = Block(kept.first, values, kept.breaks + block.breaks)
        self._dirty = min(self._dirty, block.first)
        self._summaries.clear()
        if self.head - self._dirty > _SYNC_AFTER:
            self._sync()

    def recent(self, start: int, stop: int) -> Block:
        """Samples as read. Slots before the first, or too old to be kept, are gaps."""
        part = self._recent.part(start, stop)
        if part.first == start:
            return part
        padding = np.full(min(part.first, stop) - start, np.nan)
        return Block(start, np.append(padding, part.values), part.breaks)

    def recall(self, slot: int) -> float | None:
        if self._recent.first <= slot < self.head:
            return float(self._recent.values[slot - self._recent.first])
        return self.monitor.sample(slot)

    def _sync(self) -> None:
        """Screen what has changed, and give the monitor everything from the first change on."""
        if self._dirty == self.head:
            return
        start = (self._dirty - REACH - 2) // BLOCK * BLOCK
        changed = self._screen(start)
        drop = self.screening.drop
        redo = min(self._dirty, *changed) if drop and changed else self._dirty
        block = self.recent(max(redo, self.monitor.first_slot), self.head)
        values, breaks = block.values.copy(), set(block.breaks)
        for slot, is_step in self._outliers if drop else ():
            if slot >= block.first and is_step:
                breaks.add(slot)
            elif slot >= block.first:
                values[slot - block.first] = np.nan
        if block.first < self.monitor.next_slot:
            self.monitor.rewind(block.first)
        for index, stretch in enumerate(np.split(values, sorted(b - block.first for b in breaks))):
            if index:
                self.monitor.add_break()
            self.monitor.add(stretch)
        self._dirty = self.head
        recent = self._recent.part(self.head - RECENT_SLOTS, self.head)
        self._recent = recent._replace(values=recent.values.copy())  # a view would hold the rest
        self._outliers = {found for found in self._outliers if found[0] >= self._recent.first}

    def _screen(self, start: int) -> list[int]:
        """Judge the slots from `start` on again, and return those whose verdict changed."""
        block = self.recent(start - LEAD, self.head)
        samples, steps = find_outliers(
            block.values,
            np.array(block.breaks, dtype=np.int64) - block.first,
            phase=self.options.kind == "phase",
            sigma=self.screening.sigma,
        )
        found = {(block.first + index, False) for index in samples.tolist()}
        found |= {(block.first + index, True) for index in steps.tolist()}
        before = {outlier for outlier in self._outliers if outlier[0] >= start}
        self._outliers = self._outliers - before | found
        self._outlier_count += len(found) - len(before)
        return [slot for slot, _ in before ^ found]

    def summary(self, length: int) -> Summary:
        if length not in self._summaries:
            self._sync()
            self._summaries[length] = self.monitor.summary(length)
        return self._summaries[length]

    def window_pass(self, length: int) -> WindowPass:
        summary = self.summary(length)
        return WindowPass(self.monitor.record(length), summary)

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        """The running sums' points and those of the latest pass.

        Bounds take most of the time. Without `refit`, they rest on the noise model of an earlier
        report if the window has hardly changed since.
        """
        summary = self.summary(length)
        if not bounds:
            summary = replace(summary, options=replace(self.options, confidence=None))
        elif not refit and (fit := self._fits.get(length)) and self._still_holds(fit, summary):
            summary = replace(summary, known_noise=fit.noise)
        else:
            self._fits[length] = _Fit(self.head, summary.shortest_variance, summary.noise)
        return self.passes.get(length, PassResult()).joined_to(
            summary.report, self.options.estimators
        )

    def _still_holds(self, fit: _Fit, summary: Summary) -> bool:
        moved = (self.head - fit.head) / max(summary.intervals, 1)
        return moved < _REFIT_AFTER and isclose(
            fit.variance, summary.shortest_variance, rel_tol=0.01
        )
