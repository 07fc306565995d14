"""The file format. docs/operating.md describes it; a change needs a new VERSION and a migration."""

import sqlite3
import zlib
from typing import NamedTuple

import numpy as np

from stabvard.monitor.timeline import Block

FILE_NAME = "stabvard.db"
VERSION = 1
APPLICATION_ID = 0x53544256  # "STBV"
CHUNK = 240
"""Slots in a row. Two rows fill a page."""

TABLES = f"""
BEGIN;
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    channel TEXT NOT NULL,
    meaning TEXT NOT NULL,
    UNIQUE (channel, meaning)
);
CREATE TABLE chunks (
    series INTEGER NOT NULL,
    number INTEGER NOT NULL,
    samples BLOB NOT NULL,
    breaks BLOB NOT NULL,
    crc INTEGER NOT NULL,
    UNIQUE (series, number)
);
CREATE TABLE state (
    owner TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    UNIQUE (owner, key)
);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Series(NamedTuple):
    channel: str
    meaning: str


def encoded(chunk: Block) -> tuple[bytes, bytes, int]:
    samples = chunk.values.astype("<f8").tobytes()
    breaks = bytes(slot - chunk.first for slot in chunk.breaks)
    return samples, breaks, zlib.crc32(samples + breaks)


def decoded(number: int, samples: object, breaks: object, crc: object) -> Block | None:
    """None if the row is damaged."""
    if not (isinstance(samples, bytes) and isinstance(breaks, bytes)):
        return None
    if zlib.crc32(samples + breaks) != crc or len(samples) % 8:
        return None
    first = number * CHUNK
    return Block(first, np.frombuffer(samples, "<f8"), tuple(first + offset for offset in breaks))


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
    )
