"""Writes a series' rows, and removes those that have left its retention."""

import sqlite3
from collections.abc import Iterable
from functools import reduce

import numpy as np

from stabvard.running.thinning.digest import CELLS_IN_AN_ERA, Digest
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap
from stabvard.store.reader import Reader
from stabvard.store.schema import CHUNK, decoded, encoded, encoded_digest

_PRUNED_PER_NEW = 2
"""A shortened retention shrinks the history gradually, which leaves time to notice a mistake."""


def write_chunks(
    connection: sqlite3.Connection, series: int, parts: dict[int, list[Strip]], kept: int
) -> None:
    """Write at most `kept` chunks. Old rows go first, so that a burst reuses their pages."""
    query = "SELECT number, samples, breaks, crc FROM chunks WHERE series = ? AND number = ?"
    rows = {number: connection.execute(query, (series, number)).fetchone() for number in parts}
    if new := sum(row is None for row in rows.values()):
        connection.execute(
            "DELETE FROM chunks WHERE rowid IN (SELECT rowid FROM chunks WHERE series = :series "
            "AND number <= (SELECT number FROM chunks WHERE series = :series "
            "ORDER BY number DESC LIMIT 1 OFFSET :staying) ORDER BY number LIMIT :most)",
            {"series": series, "staying": kept - new, "most": _PRUNED_PER_NEW * new},
        )
    for number, row in rows.items():
        old = (decoded(*row) if row else None) or Strip(number * CHUNK, np.empty(0))
        connection.execute(
            "INSERT INTO chunks VALUES (?, ?, ?, ?, ?) ON CONFLICT (series, number) DO UPDATE "
            "SET samples = excluded.samples, breaks = excluded.breaks, crc = excluded.crc",
            (series, number, *encoded(reduce(Strip.overlaid, parts[number], old))),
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
