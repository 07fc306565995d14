"""Keeps a channel's newest samples as they were read, and finds the outliers among them."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.series.strip import Kind, Strip
from stabvard.stats.events.outliers import LEAD, REACH, SCALE_BLOCK, find_outliers

DEFAULT_OUTLIER_SIGMA = 6.0
"""Gaussian noise passes it about once in 15 years at 1 Hz."""
RECENT_SLOTS = 6144
"""How many samples are kept as read: what the jump alert learns from, and its longest look."""
CONTEXT_SLOTS = 3 * SCALE_BLOCK
"""How far before a window the samples still bear on what counts as an outlier in it."""


@dataclass(frozen=True)
class Screening:
    """What counts as an outlier, and whether it is dropped or only counted."""

    drop: bool = False
    sigma: float = DEFAULT_OUTLIER_SIGMA

    @property
    def drops_beyond(self) -> float:
        """The limit in sigmas from which samples are dropped; infinite if none is."""
        return self.sigma if self.drop else inf


class _Outlier(NamedTuple):
    slot: int
    is_phase_step: bool


class Screen:
    """Finds the outliers in batches of samples.

    A verdict can change with the samples that follow, so each batch says what to rewrite.
    """

    def __init__(self, screening: Screening, kind: Kind, first_slot: int) -> None:
        self._screening, self._kind = screening, kind
        self._recent = Strip(first_slot, np.empty(0))
        self._changed_from = first_slot
        self._outliers: set[_Outlier] = set()
        self.outlier_count = 0
        self.counted_from = first_slot
        """Outliers well before this slot are not looked for, unless they are to be dropped."""

    @property
    def head(self) -> int:
        return self._recent.end

    @property
    def unscreened(self) -> int:
        return self.head - self._changed_from

    def skip_to(self, slot: int) -> None:
        """Pass over a gap longer than all that is kept. Nothing may be unscreened."""
        self._recent = Strip(slot - RECENT_SLOTS, np.full(RECENT_SLOTS, np.nan))
        self._changed_from = slot

    def write(self, strip: Strip) -> None:
        self._changed_from = min(self._changed_from, strip.first)
        self._recent = self._recent.overlaid(strip)

    def as_read(self, start: int, stop: int) -> Strip:
        """Samples with their outliers. The slots that it does not hold are gaps."""
        part = self._recent.part(start, stop)
        is_whole = part.first == start and part.end == stop
        return part if is_whole else Strip.of_strips([part], start, stop)

    def screened(self, earliest: int) -> tuple[Strip, Floats | None]:
        """Everything from the first sample or verdict that has changed since the last call.

        With it come the outliers that it drops, with NaN in the other slots.
        """
        drop, oldest = self._screening.drop, self._changed_from - REACH - 2
        if not drop:
            oldest = max(oldest, self.counted_from - RECENT_SLOTS)
        oldest = oldest // SCALE_BLOCK * SCALE_BLOCK
        changed = self._judge_from(oldest) if oldest < self.head else []
        start = min([self._changed_from, *changed]) if drop else self._changed_from
        strip = self.as_read(max(start, earliest), self.head)
        values, breaks = strip.values.copy(), set(strip.breaks)
        for slot, is_phase_step in self._outliers if drop else ():
            if slot >= strip.first and is_phase_step:
                breaks.add(slot)
            elif slot >= strip.first:
                values[slot - strip.first] = np.nan
        self._changed_from = self.head
        recent = self._recent.part(self.head - RECENT_SLOTS, self.head)
        self._recent = recent.copied()
        self._outliers = {found for found in self._outliers if found.slot >= recent.first}
        dropped = np.where(np.isnan(values), strip.values, np.nan) if drop else None
        return strip._replace(values=values, breaks=tuple(sorted(breaks))), dropped

    def _judge_from(self, start: int) -> list[int]:
        """Judge the samples from this slot on, and return the slots whose verdict changed."""
        strip = self.as_read(start - LEAD, self.head)
        samples, steps = find_outliers(
            strip.values,
            np.array(strip.breaks, dtype=np.int64) - strip.first,
            phase=self._kind == "phase",
            sigma=self._screening.sigma,
        )
        found = {_Outlier(strip.first + index, False) for index in samples.tolist()}
        found |= {_Outlier(strip.first + index, True) for index in steps.tolist()}
        before = {outlier for outlier in self._outliers if outlier.slot >= start}
        self._outliers = self._outliers - before | found
        self.outlier_count += len(found) - len(before)
        return [outlier.slot for outlier in before ^ found]
