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
from stabvard.series.strip import Strip
from stabvard.series.time_map import Span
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


class Past:
    """One channel's stored samples, and its digests where those are all that is left."""

    def __init__(
        self,
        reader: Reader,
        spec: ChannelSpec,
        deadline: float = inf,
        *,
        analysed_as: ChannelSpec | None = None,
        samples_only: bool = False,
    ) -> None:
        """At the `deadline`, on the monotonic clock, its work raises TimeoutError."""
        found = reader.find(spec.series)
        if not found or not (extent := reader.extent(found.number)):
            raise DataError(f"no samples of {spec.name!r} are stored")
        self._reader, self._number, self._deadline = reader, found.number, deadline
        self._spec, self._full_rate = analysed_as or spec, range(*extent)
        self.times = reader.times(found.number, spec)
        self.most_at_the_full_rate = spec.options.limits.most_exact
        """A longer stretch is taken from the digests, if there are any."""
        self.thinning = None if samples_only else stored_thinning(reader, found.number, spec)
        stride = self.thinning.stride if self.thinning else 0
        thinned_from = reader.thinned_extents(found.number).get(stride, extent[0])
        self.extent = range(min(extent[0], thinned_from), extent[1])

    def is_thinned(self, slots: range) -> bool:
        """Whether the digests are all that is left of any of these slots."""
        return max(slots.start, self.extent.start) < self._full_rate.start

    def stretch(self, span: Span) -> Stretch:
        """A stretch that is thinned is widened to whole eras."""
        thinning, digests, slots = self.thinning, [], span.slots
        if thinning and (self.is_thinned(slots) or len(slots) > self.most_at_the_full_rate):
            digests = self._reader.digests(self._number, thinning.stride, slots.start, slots.stop)
        if thinning and digests:
            end = min(max(slots.stop, digests[-1].end), self.extent.stop)
            span = Span(range(min(digests[-1].end, end) - thinning.context, end))
        return Stretch(self._spec, self.times, span, self._strips(span.slots), digests)

    def _strips(self, slots: range) -> Iterator[Strip]:
        for strip in self._reader.strips(self._number, slots.start, slots.stop):
            if time.monotonic() > self._deadline:
                raise TimeoutError
            yield strip
