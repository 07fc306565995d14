"""Writes a series' rows, and removes those that have left its retention."""

import sqlite3
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from stabvard.running.thinning.digest import CELLS_IN_AN_ERA, Digest
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap
from stabvard.store.reader import Reader
from stabvard.store.schema import CHUNK, decoded, encoded, encoded_digest

_PRUNED_PER_NEW = 2
"""A shortened retention shrinks the history gradually, which leaves time to notice a mistake."""


StateRow = tuple[str, str, str | None]
"""An owner, the name of a part of its state, and that part as JSON or None if it is no more."""
_ChunkRow = tuple[int, int, bytes, bytes, int]


def chunk_rows(
    connection: sqlite3.Connection, series: int, parts: dict[int, list[Strip]]
) -> list[_ChunkRow]:
    """The rows of these chunks, with their strips laid over what is stored."""
    query = "SELECT number, samples, breaks, crc FROM chunks WHERE series = ? AND number = ?"
    rows = []
    for number, strips in parts.items():
        stored = connection.execute(query, (series, number)).fetchone()
        old = (decoded(*stored) if stored else None) or Strip(number * CHUNK, np.empty(0))
        rows.append((series, number, *encoded(reduce(Strip.overlaid, strips, old))))
    return rows


def write_chunks(
    connection: sqlite3.Connection, series: int, parts: dict[int, list[Strip]], kept: int | None
) -> None:
    """Write chunks, and remove old ones so that `kept` stay; with None, all stay.

    Old rows go first and a backlog goes in by batches, so that it reuses their pages.
    """
    ordered, size = sorted(parts.items()), kept or len(parts) or 1
    for start in range(0, len(ordered), size):
        rows = chunk_rows(connection, series, dict(ordered[start : start + size]))
        if kept is not None:
            _make_room(connection, series, [row[1] for row in rows], kept)
        connection.executemany(
            "INSERT INTO chunks VALUES (?, ?, ?, ?, ?) ON CONFLICT (series, number) DO UPDATE "
            "SET samples = excluded.samples, breaks = excluded.breaks, crc = excluded.crc",
            rows,
        )


def _make_room(connection: sqlite3.Connection, series: int, numbers: list[int], kept: int) -> None:
    """Remove old rows of a series for those of the chunks `numbers` that it does not have yet."""
    query = "SELECT 1 FROM chunks WHERE series = ? AND number = ?"
    if new := sum(not connection.execute(query, (series, each)).fetchone() for each in numbers):
        connection.execute(
            "DELETE FROM chunks WHERE rowid IN (SELECT rowid FROM chunks WHERE series = :series "
            "AND number <= (SELECT number FROM chunks WHERE series = :series "
            "ORDER BY number DESC LIMIT 1 OFFSET :staying) ORDER BY number LIMIT :most)",
            {"series": series, "staying": kept - new, "most": _PRUNED_PER_NEW * new},
        )


def write_state(connection: sqlite3.Connection, rows: Sequence[StateRow]) -> None:
    connection.executemany(
        "INSERT INTO state VALUES (?, ?, ?) "
        "ON CONFLICT (owner, key) DO UPDATE SET value = excluded.value",
        [row for row in rows if row[2] is not None],
    )
    connection.executemany(
        "DELETE FROM state WHERE owner = ? AND key = ?", [row[:2] for row in rows if row[2] is None]
    )


def write_digests(
    connection: sqlite3.Connection, series: int, digests: Iterable[Digest], kept: int
) -> None:
    for digest in digests:
        row = series, digest.stride, digest.era, *encoded_digest(digest)
        connection.execute("INSERT OR REPLACE INTO digests VALUES (?, ?, ?, ?, ?)", row)
        if digest.cells.shape[1] == CELLS_IN_AN_ERA:
            connection.execute(
                "DELETE FROM digests WHERE rowid IN (SELECT rowid FROM digests WHERE series = ? "
                "AND (era + 2) * stride * ? < ? ORDER BY era * stride LIMIT ?)",
                (series, CELLS_IN_AN_ERA, digest.end - kept, _PRUNED_PER_NEW),
            )


def write_anchors(connection: sqlite3.Connection, series: int, anchors: list[Anchor]) -> None:
    """Write anchors, and remove those that no stored sample or digest needs."""
    rows = [(series, *anchor) for anchor in anchors]
    connection.executemany("INSERT OR REPLACE INTO anchors VALUES (?, ?, ?, ?, ?, ?)", rows)
    reader = Reader(connection)
    if (extent := reader.extent(series)) is None:
        return
    oldest = min([extent[0], *reader.thinned_extents(series).values()])
    earlier = TimeMap(0.0, reader.anchors(series, oldest, oldest + 1))
    earlier.forget_before(oldest)
    if earlier.anchors:
        query = "DELETE FROM anchors WHERE series = ? AND slot < ?"
        connection.execute(query, (series, earlier.anchors[0].slot))
