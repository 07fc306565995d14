"""Reads series back, for a daemon that starts and for whoever asks about the past."""

import json
import logging
import sqlite3
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from stabvard.channel.logbook import Decisions, Entry
from stabvard.channel.spec import ChannelSpec, Series
from stabvard.running.thinning.digest import CELLS_IN_AN_ERA, Digest
from stabvard.series.arrays import Ints
from stabvard.series.strip import Strip
from stabvard.series.time_map import KEPT_ANCHORS, Anchor, TimeMap
from stabvard.store.entries import last_written, read_entries
from stabvard.store.format1 import UNCLAIMED, old_meaning
from stabvard.store.schema import CHUNK, OPERATOR, decoded, decoded_digest

log = logging.getLogger(__name__)
_CHUNKS_PER_STRIP = 256
_LAST_SLOT = 1 << 62


class Stored(NamedTuple):
    """A row of the table of series."""

    number: int
    series: Series
    inherited: int


class Reader:
    """The queries, on a connection that shows the present format."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def series(self) -> dict[Series, int]:
        """The series that have samples, each with its number."""
        rows = self._connection.execute(
            "SELECT channel, meaning, id FROM series "
            "WHERE EXISTS (SELECT 1 FROM chunks WHERE chunks.series = id) ORDER BY id"
        )
        return {Series(channel, meaning): number for channel, meaning, number in rows}

    def _row(self, series: Series) -> Stored | None:
        query = "SELECT id, inherited FROM series WHERE channel = ? AND meaning = ?"
        row = self._connection.execute(query, series).fetchone()
        return row and Stored(row[0], series, row[1])

    def find(self, series: Series) -> Stored | None:
        """A series' row, or else the one that it inherits from store format 1.

        That format knew less of a series' meaning, and the first series that fits takes a row over.
        A derived one fits only if its parents do: otherwise they have changed with the upgrade.
        """
        if found := self._row(series):
            return found
        found = self._row(Series(series.channel, old_meaning(series.meaning)))
        if found is None or found.inherited != UNCLAIMED:
            return None
        for name, facts in json.loads(series.meaning).get("parents", {}).items():
            parent = self.find(Series(name, json.dumps(facts)))
            if parent is None or not parent.inherited:
                return None
        return found

    def state(self, owner: str) -> dict[str, Any]:
        rows = self._connection.execute("SELECT key, value FROM state WHERE owner = ?", (owner,))
        state = {}
        for key, text in rows.fetchall():
            try:
                state[key] = json.loads(text)
            except (ValueError, TypeError):
                log.error("the saved %s of %s is damaged, and starts afresh", key, owner)
        return state

    def decisions(self) -> Decisions:
        """The operator's exclusions and acceptances."""
        return Decisions.from_parts(self.state(OPERATOR))

    def entries(
        self,
        channels: Sequence[str | None] | None,
        start: float | None,
        stop: float | None,
        most: int = -1,
    ) -> list[Entry]:
        return read_entries(self._connection, channels, start, stop, most)

    def last_entries(self, most: int) -> list[Entry]:
        """The entries that were written last, whatever their times."""
        return last_written(self._connection, most)

    def copy_to(self, target: sqlite3.Connection) -> None:
        self._connection.backup(target)

    def extent(self, number: int) -> tuple[int, int] | None:
        """The first slot that is stored, and the one after the last."""
        query = "SELECT number, length(samples) FROM chunks WHERE series = ? ORDER BY number"
        first = self._connection.execute(f"{query} LIMIT 1", (number,)).fetchone()
        last = self._connection.execute(f"{query} DESC LIMIT 1", (number,)).fetchone()
        return (first[0] * CHUNK, last[0] * CHUNK + last[1] // 8) if first else None

    def size(self, number: int) -> int:
        """Bytes of samples and digests."""
        return sum(
            self._connection.execute(
                f"SELECT coalesce(sum(length({column})), 0) FROM {table} WHERE series = ?",
                (number,),
            ).fetchone()[0]
            for table, column in (("chunks", "samples"), ("digests", "content"))
        )

    def has_samples(self, number: int, start: int, stop: int) -> bool:
        query = "SELECT 1 FROM chunks WHERE series = ? AND number BETWEEN ? AND ?"
        chunks = start // CHUNK, (stop - 1) // CHUNK
        return self._connection.execute(query, (number, *chunks)).fetchone() is not None

    def thinned_extents(self, number: int) -> dict[int, int]:
        """For each stride that has digests, the first slot that they cover."""
        query = (
            "SELECT stride, min(era), content, crc FROM digests WHERE series = ? GROUP BY stride"
        )
        oldest = (decoded_digest(*row) for row in self._connection.execute(query, (number,)))
        return {digest.stride: digest.first for digest in oldest if digest}

    def digests(self, number: int, stride: int, start: int, stop: int) -> list[Digest]:
        """The digests of the eras that have any of these slots. A damaged one is left out."""
        era = CELLS_IN_AN_ERA * stride
        rows = self._connection.execute(
            "SELECT stride, era, content, crc FROM digests "
            "WHERE series = ? AND stride = ? AND era BETWEEN ? AND ? ORDER BY era",
            (number, stride, start // era, (stop - 1) // era),
        )
        return [digest for row in rows if (digest := decoded_digest(*row))]

    def anchors(
        self, number: int, start: int = -_LAST_SLOT, stop: int = _LAST_SLOT
    ) -> list[Anchor]:
        """The anchors of these slots, and the earlier ones that a time map keeps."""
        query = "SELECT slot, date, tag, arrival, starts_time_base FROM anchors WHERE series = ?"
        earlier = self._connection.execute(
            f"{query} AND slot <= ? ORDER BY slot DESC LIMIT ?", (number, start, KEPT_ANCHORS)
        ).fetchall()
        later = self._connection.execute(
            f"{query} AND slot > ? AND slot < ? ORDER BY slot", (number, start, stop)
        )
        return [
            Anchor(slot, date, tag, arrival, bool(starts_time_base))
            for slot, date, tag, arrival, starts_time_base in (*reversed(earlier), *later)
        ]

    def times(self, number: int, spec: ChannelSpec) -> TimeMap:
        return TimeMap(float(spec.options.tau0), self.anchors(number), spec.tag_source)

    def times_of_any(self, number: int, series: Series) -> TimeMap:
        """The time map of a series that need not be configured."""
        return TimeMap(float(Fraction(json.loads(series.meaning)["tau0"])), self.anchors(number))

    def _present_slots(
        self, number: int, slot: int, *, backwards: bool, or_unlocked: bool = False
    ) -> Iterator[Ints]:
        """The slots that have a sample in each row, from the row of this slot on or back."""
        rows = self._connection.execute(
            "SELECT number, samples, breaks, crc FROM chunks WHERE series = ? AND number "
            + ("<= ? ORDER BY number DESC" if backwards else ">= ? ORDER BY number"),
            (number, slot // CHUNK),
        )
        for chunk in filter(None, (decoded(*row) for row in rows)):
            is_present = chunk.heard_flags() if or_unlocked else ~np.isnan(chunk.values)
            yield chunk.first + np.flatnonzero(is_present)

    def sample_before(self, number: int, slot: int) -> int | None:
        """The last slot before this one that has a sample."""
        earlier = (
            slots[slots < slot] for slots in self._present_slots(number, slot, backwards=True)
        )
        return next((int(slots[-1]) for slots in earlier if len(slots)), None)

    def sample_from(self, number: int, slot: int) -> int | None:
        """The first slot from this one on that has a sample."""
        later = (
            slots[slots >= slot] for slots in self._present_slots(number, slot, backwards=False)
        )
        return next((int(slots[0]) for slots in later if len(slots)), None)

    def sample_extent(self, number: int) -> range:
        """From the first slot that has a reading, locked or not, to the last that is stored."""
        rows = self._present_slots(number, -_LAST_SLOT, backwards=False, or_unlocked=True)
        first, extent = (
            next((int(slots[0]) for slots in rows if len(slots)), None),
            self.extent(number),
        )
        return range(0) if first is None or extent is None else range(first, extent[1])

    def first_slot(self, number: int) -> int | None:
        """The series' first slot that is stored. The row that holds it may begin earlier."""
        query = "SELECT min(slot) FROM anchors WHERE series = ?"
        [anchored] = self._connection.execute(query, (number,)).fetchone()
        first, extent = self.sample_from(number, -_LAST_SLOT), self.extent(number)
        if extent is None:
            return None
        return max(
            extent[0], min(slot for slot in (anchored, first, extent[1]) if slot is not None)
        )

    def has_a_break_at(self, number: int, slot: int) -> bool:
        return any(strip.breaks for strip in self.strips(number, slot, slot + 1))

    def strip(self, number: int, start: int, stop: int) -> Strip:
        """One strip over just these slots."""
        return Strip.of_strips(self.strips(number, start, stop), start, stop)

    def strips(self, number: int, start: int, stop: int = _LAST_SLOT) -> Iterator[Strip]:
        """The samples from `start` to before `stop`.

        A row that fails its checksum reads as a gap.
        """
        rows = self._connection.execute(
            "SELECT number, samples, breaks, crc FROM chunks "
            "WHERE series = ? AND number BETWEEN ? AND ? ORDER BY number",
            (number, start // CHUNK, (stop - 1) // CHUNK),
        )
        run: list[Strip] = []
        for row in rows:
            chunk = decoded(*row)
            if chunk is None:
                log.error("slots from %d of series %d are damaged", row[0] * CHUNK, number)
                # A break may have been lost with them.
                chunk = Strip(row[0] * CHUNK, np.full(CHUNK, np.nan), (row[0] * CHUNK,))
            if run and (run[-1].end != chunk.first or len(run) == _CHUNKS_PER_STRIP):
                yield _joined(run).part(start, stop)
                run = []
            run.append(chunk)
        if run:
            yield _joined(run).part(start, stop)


def _joined(chunks: list[Strip]) -> Strip:
    if not any(chunk.breaks or chunk.unlocked is not None for chunk in chunks):
        return Strip(chunks[0].first, np.concatenate([chunk.values for chunk in chunks]))
    return Strip.of_strips(chunks, chunks[0].first, chunks[-1].end)
