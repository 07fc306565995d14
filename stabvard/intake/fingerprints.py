"""Two bytes for each past sample, to tell a reading that is sent again from a stepped clock."""

from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from stabvard.series.arrays import Floats

_PAGE = 4096  # slots
_GAP = 0
# Knuth's multiplicative hash: the top bits of the product depend on all the bits of the sample.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_STEPS_IN_A_CYCLE = 2**30
"""Wrapped phase is compared this finely. A finer step would be lost to rounding sooner than the
present few million cycles after the start; a coarser one would take new readings for old."""


class Match(Enum):
    """What a slot holds, against a reading that claims it."""

    SAME = auto()
    OTHER = auto()
    EMPTY = auto()
    FORGOTTEN = auto()


class Fingerprints:
    """A 16-bit hash of the sample in each recent slot.

    `cycle` is the ambiguity of wrapped phase, which a fingerprint must not depend on.
    """

    def __init__(self, cycle: float | None) -> None:
        self._cycle = cycle
        self._pages: dict[int, NDArray[np.uint16]] = {}

    @staticmethod
    def bytes_needed(slots: int) -> int:
        return 2 * (slots + _PAGE)

    def _of(self, values: Floats) -> NDArray[np.uint16]:
        if self._cycle:
            values = np.round(values / self._cycle * _STEPS_IN_A_CYCLE) % _STEPS_IN_A_CYCLE
        bits = (values + 0.0).view(np.uint64)  # the sum has only one zero
        hashed = ((bits ^ bits >> np.uint64(32)) * _GOLDEN_RATIO >> np.uint64(48)).astype(np.uint16)
        return np.where(np.isnan(values), np.uint16(_GAP), np.maximum(hashed, np.uint16(1)))

    def record(self, first: int, values: Floats, *, forget_before: int) -> None:
        """Remember the samples from slot `first` on, and drop the pages before `forget_before`."""
        skipped = max(forget_before - first, 0)
        slot, prints = first + skipped, self._of(values[skipped:])
        while len(prints):
            number, offset = divmod(slot, _PAGE)
            if number not in self._pages:
                self._pages[number] = np.full(_PAGE, _GAP, dtype=np.uint16)
            part, prints = prints[: _PAGE - offset], prints[_PAGE - offset :]
            self._pages[number][offset : offset + len(part)] = part
            slot += len(part)
        while self._pages and (oldest := next(iter(self._pages))) < forget_before // _PAGE:
            del self._pages[oldest]

    def match(self, slot: int, value: float) -> Match:
        page = self._pages.get(slot // _PAGE)
        if page is None or page[slot % _PAGE] == _GAP:
            return Match.EMPTY
        # Unwrapping rounds, which may have moved the sample to the next step.
        step = (self._cycle or 0.0) / _STEPS_IN_A_CYCLE
        candidates = self._of(np.array([value - step, value, value + step])).tolist()
        return Match.SAME if page[slot % _PAGE] in candidates else Match.OTHER
