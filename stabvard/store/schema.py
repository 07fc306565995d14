"""The file format. docs/architecture.md describes it, and `migrations` makes its tables."""

import json
import sqlite3
import zlib
from typing import Any

import numpy as np

from stabvard.channel.spec import Series
from stabvard.running.block_sums import Family
from stabvard.running.block_terms import FIELDS
from stabvard.running.thinning.cells import CELL_FIELDS
from stabvard.running.thinning.digest import Digest, TotalsKey
from stabvard.running.time_error import PhaseSums
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Filter

FILE_NAME = "stabvard.db"
SCRATCH_NAME = ".import"
"""The folder in which `import` keeps the samples of its files until they have their places."""

APPLICATION_ID = 0x53544256  # "STBV"
CHUNK = 240
"""Slots in a row. Two rows fill a page."""
_UNLOCKED_MARK = b"\xff"
"""In a row's `breaks`, the places after this byte are those of unlocked readings."""
OPERATOR = "operator"
"""The owner of the state that holds the exclusions and acceptances."""
SERIES_TABLES = ("chunks", "digests", "anchors")


def owner_of(series: Series) -> str:
    """Under which name a channel's state is saved."""
    return f"channel {series.channel} {series.meaning}"


def source_owner(name: str) -> str:
    return f"source {name}"


def outbox_owner(source: str) -> str:
    """The owner of the alerts' changes that a source has yet to publish."""
    return f"outbox {source}"


def shadow_table(connection: sqlite3.Connection, table: str) -> None:
    """Hide a table behind a temporary copy, which a connection that only reads may change."""
    query = "SELECT sql FROM main.sqlite_schema WHERE type = 'table' AND name = ?"
    definition = connection.execute(query, (table,)).fetchone()[0]
    connection.execute(definition.replace("CREATE TABLE", "CREATE TEMP TABLE"))
    connection.execute(f"INSERT INTO temp.{table} SELECT * FROM main.{table}")


def encoded(chunk: Strip) -> tuple[bytes, bytes, int]:
    samples = chunk.readings.astype("<f8").tobytes()
    breaks = bytes(slot - chunk.first for slot in chunk.breaks)
    if unlocked := chunk.unlocked_by_slot():
        breaks += _UNLOCKED_MARK + bytes(slot - chunk.first for slot in unlocked)
    return samples, breaks, zlib.crc32(samples + breaks)


def decoded(number: int, samples: object, breaks: object, crc: object) -> Strip | None:
    """The samples in a row of `chunks`; None if it is damaged."""
    if not (isinstance(samples, bytes) and isinstance(breaks, bytes)):
        return None
    if zlib.crc32(samples + breaks) != crc or len(samples) % 8:
        return None
    first, readings = number * CHUNK, np.frombuffer(samples, "<f8")
    if not breaks:
        return Strip(first, readings)
    break_places, _, unlocked_places = breaks.partition(_UNLOCKED_MARK)
    is_unlocked = np.zeros(len(readings), dtype=bool)
    is_unlocked[list(unlocked_places)] = True
    slots = tuple(first + place for place in break_places)
    return Strip.of_readings(first, readings, is_unlocked, slots)


def encoded_digest(digest: Digest) -> tuple[bytes, int]:
    content = zlib.compress(_digest_bytes(digest), 1)
    return content, zlib.crc32(content)


def _digest_bytes(digest: Digest) -> bytes:
    """A line of JSON, the cells and the totals as doubles, and then the same for any `whole`."""
    keys = [
        [kind, factor]
        if isinstance(kind, str)
        else [*map(int, (*kind.filter, kind.decimated)), factor]
        for kind, factor in digest.keys
    ]
    heading = {
        "first": digest.first,
        "keys": keys,
        "outlier_sigma": digest.outlier_sigma,
        "time_error": digest.time_error,
    }
    whole = _digest_bytes(digest.whole) if digest.whole and digest.excluded else b""
    if digest.excluded:
        heading |= {"excluded": digest.excluded, "bytes_of_the_whole": len(whole)}
    numbers = np.append(digest.cells, digest.totals).astype("<f8").tobytes()
    return f"{json.dumps(heading)}\n".encode() + numbers + whole


def _totals_key(listed: list[Any]) -> TotalsKey:
    if isinstance(listed[0], str):
        return listed[0], listed[1]
    order, modified, decimated, factor = listed
    return Family(Filter(order, bool(modified)), bool(decimated)), factor


def decoded_digest(stride: int, era: int, content: object, crc: object) -> Digest | None:
    """The digest in a row of `digests`; None if it is damaged."""
    if not isinstance(content, bytes) or zlib.crc32(content) != crc:
        return None
    return _digest_of(stride, era, zlib.decompress(content))


def _digest_of(stride: int, era: int, content: bytes) -> Digest:
    line, _, rest = content.partition(b"\n")
    heading = json.loads(line)
    size = len(rest) - heading.get("bytes_of_the_whole", 0)
    numbers = np.frombuffer(rest[:size], "<f8")
    whole = _digest_of(stride, era, rest[size:]) if rest[size:] else None
    excluded = tuple((start, stop) for start, stop in heading.get("excluded", ()))
    keys = tuple(map(_totals_key, heading["keys"]))
    cells, totals = np.split(numbers, [len(numbers) - len(FIELDS) * len(keys)])
    cells, totals = cells.reshape(len(CELL_FIELDS), -1), totals.reshape(-1, len(FIELDS))
    sigma, sums = heading.get("outlier_sigma"), heading.get("time_error")
    time_error = sums and PhaseSums(*sums)
    return Digest(
        stride, era, heading["first"], cells, keys, totals, sigma, time_error, excluded, whole
    )


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
    )
