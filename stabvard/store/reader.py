"""Reads series back, for a daemon that starts and for `export`."""

import json
import logging
import sqlite3
from collections.abc import Iterator
from typing import Any

import numpy as np

from stabvard.monitor.timeline import Block
from stabvard.store.schema import CHUNK, Series, decoded

log = logging.getLogger(__name__)
_CHUNKS_PER_BLOCK = 256


def owner_of(series: Series) -> str:
    return f"channel {series.channel} {series.meaning}"


def source_owner(name: str) -> str:
    return f"source {name}"


class Reader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def series(self) -> dict[Series, int]:
        rows = self._connection.execute("SELECT channel, meaning, id FROM series ORDER BY id")
        return {Series(channel, meaning): number for channel, meaning, number in rows}

    def state(self, owner: str) -> dict[str, Any]:
        rows = self._connection.execute("SELECT key, value FROM state WHERE owner = ?", (owner,))
        try:
            return {key: json.loads(value) for key, value in rows}
        except (ValueError, TypeError):
            log.error("the saved state of %s is damaged and is ignored", owner)
            return {}

    def extent(self, number: int) -> tuple[int, int] | None:
        """The first slot that is stored, and the one after the last."""
        query = "SELECT number, length(samples) FROM chunks WHERE series = ? ORDER BY number"
        first = self._connection.execute(f"{query} LIMIT 1", (number,)).fetchone()
        last = self._connection.execute(f"{query} DESC LIMIT 1", (number,)).fetchone()
        return (first[0] * CHUNK, last[0] * CHUNK + last[1] // 8) if first else None

    def blocks(self, number: int, start: int) -> Iterator[Block]:
        """From slot `start` on. A row that fails its checksum reads as a gap."""
        rows = self._connection.execute(
            "SELECT number, samples, breaks, crc FROM chunks "
            "WHERE series = ? AND number >= ? ORDER BY number",
            (number, start // CHUNK),
        )
        run: list[Block] = []
        for row in rows:
            chunk = decoded(*row)
            if chunk is None:
                log.error("slots from %d of series %d are damaged", row[0] * CHUNK, number)
                # A break may have been lost with them.
                chunk = Block(row[0] * CHUNK, np.full(CHUNK, np.nan), (row[0] * CHUNK,))
            if run and (run[-1].end != chunk.first or len(run) == _CHUNKS_PER_BLOCK):
                yield _joined(run).part(start, run[-1].end)
                run = []
            run.append(chunk)
        if run:
            yield _joined(run).part(start, run[-1].end)


def _joined(chunks: list[Block]) -> Block:
    breaks = tuple(slot for chunk in chunks for slot in chunk.breaks)
    return Block(chunks[0].first, np.concatenate([chunk.values for chunk in chunks]), breaks)
