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
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.excluded_eras import as_excluded, excluded_slots_of
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip
from stabvard.series.time_map import Span
from stabvard.store import opening
from stabvard.store.reader import Reader
from stabvard.store.stored_digests import missing_digests, runs_near, stored_thinning
from stabvard.store.stored_exclusions import stored_runs


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """One moment of a store that may be being written."""
    opening.check_header(path)
    try:
        with contextlib.closing(opening.open_to_read(path)) as connection:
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
        self._as_stored = spec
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

    def widened(self, slots: range) -> range:
        """The slots that must be left out of the digests so that these are."""
        if not self.thinning:
            return slots
        era = self.thinning.era
        gone_before = -(-self._full_rate.start // era) * era  # eras that cannot be thinned again
        if self.extent.start >= self._full_rate.start or slots.start >= gone_before:
            return slots
        stop = min(-(-(slots.stop + self.thinning.lookback) // era) * era, gone_before)
        return range(max(slots.start // era * era, self.extent.start), max(stop, slots.stop))

    def stretch(self, span: Span) -> Stretch:
        """A stretch that is thinned is widened to whole eras."""
        thinning, digests, slots = self.thinning, [], span.slots
        if thinning and (self.is_thinned(slots) or len(slots) > self.most_at_the_full_rate):
            digests = self._reader.digests(self._number, thinning.stride, slots.start, slots.stop)
        if thinning and digests:
            digests = self._as_excluded(digests, thinning)
            end = min(max(slots.stop, digests[-1].end), self.extent.stop)
            span = Span(range(min(digests[-1].end, end) - thinning.context, end))
        strips, excluded = self.strips(span.slots), self.excluded(span.slots)
        return Stretch(self._spec, self.times, span, strips, digests, excluded)

    def excluded(self, slots: range) -> list[ExcludedRun]:
        return stored_runs(self._reader, self._number, self._as_stored, slots)

    def _as_excluded(self, digests: list[Digest], thinning: Thinning) -> list[Digest]:
        """The digests without the excluded runs, even those that no daemon has yet seen."""
        reader, number, spec = self._reader, self._number, self._as_stored
        runs = runs_near(reader, number, spec, thinning, range(digests[0].first, digests[-1].end))
        renewed = [
            made
            for digest in digests
            if digest.excluded != excluded_slots_of(digest, runs, thinning)
            for made in missing_digests(
                reader, number, spec, range(digest.first, digest.end), [digest]
            )
        ]
        return as_excluded([*digests, *renewed], runs, thinning)

    def strips(self, slots: range) -> Iterator[Strip]:
        for strip in self._reader.strips(self._number, slots.start, slots.stop):
            if time.monotonic() > self._deadline:
                raise TimeoutError
            yield strip
