"""Any stretch of a stored series, analysed. It only reads, and may do so beside the daemon."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from math import inf
from pathlib import Path

from stabvard.channel.spec import ChannelSpec
from stabvard.channel.stretch import Stretch
from stabvard.errors import DataError
from stabvard.running.thinning.digest import MOST_EXACT_SLOTS
from stabvard.series.strip import Strip
from stabvard.series.time_map import TimeMap, iso
from stabvard.store import opening
from stabvard.store.reader import Reader
from stabvard.store.stored_digests import stored_thinning


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """One moment of a store that may be being written."""
    opening.check_header(path)
    try:
        with contextlib.closing(opening.open_to_read(path)) as connection:
            connection.execute("BEGIN")
            yield Reader(connection)
    except sqlite3.Error as error:
        raise DataError(f"{path} cannot be read: {error}") from None


def slots_between(
    times: TimeMap | None, start: float | None, stop: float | None, extent: range
) -> range:
    if times is None:
        raise DataError("the times of these samples are not known")
    if not (slots := times.between(start, stop, extent)):
        first, last = (iso(times.time_of(extent[end])) for end in (0, -1))
        raise DataError(f"nothing is stored in that time; there is {first} to {last}")
    return slots


class Past:
    """One channel's stored samples, and its digests where those are all that is left."""

    def __init__(self, reader: Reader, spec: ChannelSpec, patience: float = inf) -> None:
        """After `patience` seconds of work it raises TimeoutError."""
        found = reader.find(spec.series)
        extent, times = found and reader.extent(found.number), found and reader.times(found)
        if not found or not extent or not times:
            raise DataError(f"no samples of {spec.name!r} are stored")
        self._reader, self._number, self.times = reader, found.number, times
        self._deadline, self._full = time.monotonic() + patience, range(*extent)
        self.thinning = stored_thinning(reader, found.number, spec)
        stride = self.thinning.stride if self.thinning else 0
        thinned_from = reader.thinned_extents(found.number).get(stride, extent[0])
        self.extent = range(min(extent[0], thinned_from), extent[1])

    def is_thinned(self, slots: range) -> bool:
        return max(slots.start, self.extent.start) < self._full.start

    def span(self, slots: range) -> tuple[float, float]:
        return self.times.time_of(slots[0]), self.times.time_of(slots[-1])

    def between(self, start: float | None, stop: float | None) -> range:
        return slots_between(self.times, start, stop, self.extent)

    def stretch(self, slots: range, spec: ChannelSpec, most: int = MOST_EXACT_SLOTS) -> Stretch:
        """One that is thinned is widened to whole eras. `most` slots are read at the full rate."""
        thinning, digests = self.thinning, []
        if thinning and (self.is_thinned(slots) or len(slots) > most):
            digests = self._reader.digests(self._number, thinning.stride, slots.start, slots.stop)
        if thinning and digests:
            end = min(max(slots.stop, digests[-1].end), self.extent.stop)
            slots = range(min(digests[-1].end, end) - thinning.context, end)
        return Stretch(spec, slots, self._strips(slots), digests)

    def _strips(self, slots: range) -> Iterator[Strip]:
        for strip in self._reader.strips(self._number, slots.start, slots.stop):
            if time.monotonic() > self._deadline:
                raise TimeoutError
            yield strip
