"""The journal, in which one row takes a commit's new samples and state for all channels.

Writing them in their places would rewrite a page or two for each channel at each commit. So that is
done for many commits at once, which is called applying the journal. Until then a reader sees the
same through temporary tables.
"""

import logging
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json

from stabvard.saved import as_json
from stabvard.series.strip import Strip
from stabvard.store.schema import CHUNK, shadow_table
from stabvard.store.writing import StateRow, chunk_rows, write_chunks, write_state

log = logging.getLogger(__name__)


class _Journaled(NamedTuple):
    """What the journal adds to the other tables."""

    chunks: dict[int, dict[int, list[Strip]]]
    """By series and chunk, strips that do not overlap."""
    state: list[StateRow]


def append(
    connection: sqlite3.Connection, strips: Iterable[tuple[int, Strip]], state: Sequence[StateRow]
) -> None:
    """Add a row. Each strip comes with the number of its series."""
    listed = [
        (series, strip.first, strip.readings.tolist(), strip.breaks, [*strip.unlocked_by_slot()])
        for series, strip in strips
    ]
    content = zlib.compress(as_json({"strips": listed, "state": state}).encode(), 1)
    connection.execute("INSERT INTO journal VALUES (?)", (content,))


def is_empty(connection: sqlite3.Connection) -> bool:
    return connection.execute("SELECT 1 FROM journal").fetchone() is None


def apply(connection: sqlite3.Connection, kept_chunks: Mapping[int, int | None]) -> None:
    """Write the journal's contents in their places, and empty it. Call it in a transaction.

    `kept_chunks` has the retention of each series for which it is known.
    """
    journaled = _read(connection)
    for series, parts in journaled.chunks.items():
        write_chunks(connection, series, parts, kept_chunks.get(series))
    write_state(connection, journaled.state)
    connection.execute("DELETE FROM journal")


def show(connection: sqlite3.Connection) -> None:
    """Let a connection that cannot write read the store as if the journal had been applied."""
    if is_empty(connection):
        return
    journaled = _read(connection)
    shadow_table(connection, "state")
    write_state(connection, journaled.state)
    columns = "series INTEGER, number INTEGER, samples BLOB, breaks BLOB, crc INTEGER"
    connection.execute(f"CREATE TEMP TABLE newer ({columns}, UNIQUE (series, number))")
    for series, parts in journaled.chunks.items():
        rows = chunk_rows(connection, series, parts)
        connection.executemany("INSERT INTO newer VALUES (?, ?, ?, ?, ?)", rows)
    connection.execute(
        "CREATE TEMP VIEW chunks AS SELECT * FROM newer UNION ALL SELECT * FROM main.chunks AS old "
        "WHERE NOT EXISTS (SELECT 1 FROM newer WHERE series = old.series AND number = old.number)"
    )


def _rows(connection: sqlite3.Connection) -> Iterator[dict[str, Any]]:
    """The journal's rows, oldest first. One that fails zlib's checksum is passed over."""
    for [content] in connection.execute("SELECT content FROM journal ORDER BY rowid"):
        try:
            yield from_json(zlib.decompress(content))
        except (zlib.error, TypeError):
            log.error(
                "a commit in the store's journal is damaged, so its samples and state are lost"
            )


_Slot = tuple[float, bool, bool]
"""A reading, whether it follows a break, and whether it is unlocked."""


def _read(connection: sqlite3.Connection) -> _Journaled:
    slots: dict[int, dict[int, _Slot]] = defaultdict(dict)
    state: dict[tuple[str, str], str | None] = {}
    for row in _rows(connection):
        for series, first, readings, breaks, unlocked in row["strips"]:
            for slot, reading in enumerate(readings, first):
                slots[series][slot] = reading, slot in breaks, slot in unlocked
        for owner, key, text in row["state"]:
            state[owner, key] = text
    # A rescue may have lost a series, and a new one must not inherit its samples.
    known = {number for [number] in connection.execute("SELECT id FROM series")}
    return _Journaled(
        {series: _by_chunk(slots[series]) for series in slots if series in known},
        [(*name, text) for name, text in state.items()],
    )


def _by_chunk(slots: dict[int, _Slot]) -> dict[int, list[Strip]]:
    """A strip for each run of consecutive slots in a chunk."""
    chunks: dict[int, list[Strip]] = defaultdict(list)
    ordered = enumerate(sorted(slots))
    for (chunk, _), run in groupby(ordered, lambda pair: (pair[1] // CHUNK, pair[1] - pair[0])):
        numbers = [slot for _, slot in run]
        readings, is_break, is_unlocked = zip(*map(slots.__getitem__, numbers), strict=True)
        breaks = tuple(slot for slot, flag in zip(numbers, is_break, strict=True) if flag)
        strip = Strip.of_readings(numbers[0], np.array(readings), np.array(is_unlocked), breaks)
        chunks[chunk].append(strip)
    return chunks
