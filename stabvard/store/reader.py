"""Reads series back, for a daemon that starts and for `export`."""

import json
import logging
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stabvard.channel.spec import Series
from stabvard.slots import Strip
from stabvard.store.format1 import UNCLAIMED, old_meaning
from stabvard.store.schema import CHUNK, decoded

log = logging.getLogger(__name__)
_CHUNKS_PER_STRIP = 256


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
        """Those that have samples."""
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
        """Format 1 knew less of a series' meaning. The first series that fits takes it over.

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

    def extent(self, number: int) -> tuple[int, int] | None:
        """The first slot that is stored, and the one after the last."""
        query = "SELECT number, length(samples) FROM chunks WHERE series = ? ORDER BY number"
        first = self._connection.execute(f"{query} LIMIT 1", (number,)).fetchone()
        last = self._connection.execute(f"{query} DESC LIMIT 1", (number,)).fetchone()
        return (first[0] * CHUNK, last[0] * CHUNK + last[1] // 8) if first else None

    def strips(self, number: int, start: int) -> Iterator[Strip]:
        """From slot `start` on. A row that fails its checksum reads as a gap."""
        rows = self._connection.execute(
            "SELECT number, samples, breaks, crc FROM chunks "
            "WHERE series = ? AND number >= ? ORDER BY number",
            (number, start // CHUNK),
        )
        run: list[Strip] = []
        for row in rows:
            chunk = decoded(*row)
            if chunk is None:
                log.error("slots from %d of series %d are damaged", row[0] * CHUNK, number)
                # A break may have been lost with them.
                chunk = Strip(row[0] * CHUNK, np.full(CHUNK, np.nan), (row[0] * CHUNK,))
            if run and (run[-1].end != chunk.first or len(run) == _CHUNKS_PER_STRIP):
                yield _joined(run).part(start, run[-1].end)
                run = []
            run.append(chunk)
        if run:
            yield _joined(run).part(start, run[-1].end)


def _joined(chunks: list[Strip]) -> Strip:
    breaks = tuple(slot for chunk in chunks for slot in chunk.breaks)
    return Strip(chunks[0].first, np.concatenate([chunk.values for chunk in chunks]), breaks)
