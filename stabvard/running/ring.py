"""The preallocated ring that all of a channel's windows share.

It holds phase over tau0 for frequency input and phase in seconds otherwise. Summed frequency grows
without bound, so it is kept as two floats whose sum is exact: neither a year's offset nor a glitch
costs later samples any precision. A missing frequency sample is a break between two phase slots.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stabvard.series.arrays import Floats, Ints, Origins
from stabvard.series.phase_record import PhaseRecord


def _windows(values: NDArray[Any], length: int) -> NDArray[Any]:
    """NumPy's sliding_window_view on the last axis, without its checks, which cost more."""
    shape = (*values.shape[:-1], values.shape[-1] - length + 1, length)
    return np.ndarray(shape, values.dtype, values, strides=(*values.strides, values.itemsize))


class Ring:
    """A channel's phase. Of the slots `first` to `end - 1`, it holds the newest `capacity`."""

    def __init__(self, capacity: int, reach: int, *, summed: bool, first: int = 0) -> None:
        self.capacity = capacity
        self.summed = summed
        self.first = self.end = first
        self.reach = reach
        # The first `reach` places are repeated at the end, so that no short read wraps.
        self._parts = np.zeros((1 + summed, capacity + reach))
        self._segments: Origins = np.zeros(capacity + reach, dtype=np.uint8)
        """For each slot, a number that rises at each break. The type is widened as needed."""
        self._segment = 0
        self._last_break: int | None = None
        self.last_hole: int | None = None
        """The newest slot that is missing or follows a break, or a later one."""
        if summed:
            self._write(np.zeros((2, 1)), 0)

    @staticmethod
    def bytes_per_slot(summed: bool) -> int:
        return 20 if summed else 10

    def append(self, values: Floats, *, after_break: bool = False) -> None:
        """Add at most `reach` phase samples, or frequency samples if the ring sums them."""
        missing = np.isnan(values)
        holes = bool(missing.any())
        if holes or after_break:
            self.last_hole = self.end + len(values) - 1
        if not self.summed:
            if after_break:
                self._last_break = self.end
            self._write(values[None], self._segment + after_break)
        elif holes:
            self._last_break = self.last_hole
            segments = self._segment + np.cumsum(missing, dtype=np.uint64)
            self._write(self._accumulated(np.where(missing, 0, values)), segments)
        else:
            self._write(self._accumulated(values), self._segment)

    def _accumulated(self, values: Floats) -> Floats:
        """The phase that these frequency samples add up to, as a high and a low part."""
        if self.end % self.capacity < len(values):
            self._rebase()
        parts = np.empty((2, len(values) + 1))
        parts[:, 0] = self._parts[:, (self.end - 1) % self.capacity]
        high, low = parts
        high[1:] = values
        np.cumsum(high, out=high)
        # Knuth's two-sum recovers what each addition rounded away.
        added = np.diff(high)
        low[1:] = (high[:-1] - (high[1:] - added)) + (values - added)
        np.cumsum(low, out=low)
        return parts[:, 1:]

    def _rebase(self) -> None:
        """Once a turn, take out what a huge glitch left behind, if that subtraction is exact."""
        for part in self._parts:
            low, high = part.min(), part.max()
            if high - low < abs(low) / 4:
                part -= low

    def _write(self, parts: Floats, segments: Origins | int) -> None:
        count = parts.shape[1]
        start = self.end % self.capacity
        self._put(self._parts, start, parts)
        if self._last_break is not None:
            self._widen_for(int(np.max(segments)))
            self._put(self._segments, start, np.broadcast_to(segments, count))
            self._segment = int(self._segments[(self.end + count - 1) % self.capacity])
        self.end += count

    def _widen_for(self, segment: int) -> None:
        if segment > np.iinfo(self._segments.dtype).max:
            self._segments = self._segments.astype(np.min_scalar_type(segment))

    def _put(self, target: Floats | Origins, start: int, values: Floats | Origins) -> None:
        """Write values into a ring array, and keep the repeated places at its end in step."""
        stop = start + values.shape[-1]
        target[..., start:stop] = values
        if stop > self.capacity:
            target[..., : stop - self.capacity] = target[..., self.capacity : stop]
        if start < self.reach:
            mirrored = slice(start, min(stop, self.reach))
            target[..., self.capacity :][..., mirrored] = target[..., mirrored]

    def forget(self, count: int) -> None:
        """Pass over a gap longer than the ring."""
        self.end += count
        self.last_hole = self.end - 1
        self._parts[:] = 0 if self.summed else np.nan
        if self.summed:
            self._last_break = self.last_hole
            slots = np.arange(self.capacity + self.reach)
            self._widen_for(self.capacity)
            self._segments[:] = (slots - self.end) % self.capacity
            self._segment = self.capacity - 1

    def truncate(self, end: int) -> None:
        """Drop the newest slots, so that they can be written again."""
        self.end = end
        self._segment = int(self._segments[(end - 1) % self.capacity])

    def broken_since(self, slot: int) -> bool:
        """Whether the phase may have a break after this slot."""
        return self._last_break is not None and self._last_break > slot

    def row(self, start: int, length: int) -> Floats:
        """Slots of each part, as a view unless they are many. Those not held give stale numbers."""
        slots = self.view(start, length)
        return self.record(start, start + length).parts if slots is None else slots

    def view(self, start: int, length: int) -> Floats | None:
        """A view of any number of slots, or None if they wrap around the end of the ring."""
        begin = start % self.capacity
        slots = self._parts[:, begin : begin + length]
        return slots if slots.shape[1] == length else None

    def rows(self, starts: Ints, length: int) -> Floats:
        """`length` slots of each part from each start."""
        return np.asarray(_windows(self._parts, length)[:, starts % self.capacity])

    def segment_rows(self, starts: Ints, length: int) -> Origins:
        """The segment numbers of `length` slots from each start. They differ across a break."""
        return np.asarray(_windows(self._segments, length)[starts % self.capacity])

    def record(self, start: int, stop: int) -> PhaseRecord:
        """A copy of these slots, which is safe to hand to another thread."""
        origins = self.segments(start, stop) if self.broken_since(start) else None
        return PhaseRecord(self._copy_of(self._parts, start, stop), origins)

    def segments(self, start: int, stop: int) -> Origins:
        """A copy of the segment numbers of these slots."""
        return self._copy_of(self._segments, start, stop)

    def _copy_of(self, array: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        begin = start % self.capacity
        first = array[..., begin : min(begin + stop - start, self.capacity)]
        return np.concatenate((first, array[..., : stop - start - first.shape[-1]]), axis=-1)
