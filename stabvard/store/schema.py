"""The file format. docs/operating.md describes it, and `migrations` makes its tables."""

import sqlite3
import zlib

import numpy as np

from stabvard.channel.spec import Series
from stabvard.slots import Strip

FILE_NAME = "stabvard.db"
APPLICATION_ID = 0x53544256  # "STBV"
CHUNK = 240
"""Slots in a row. Two rows fill a page."""


def owner_of(series: Series) -> str:
    """Under which name a channel's state is saved."""
    return f"channel {series.channel} {series.meaning}"


def source_owner(name: str) -> str:
    return f"source {name}"


def encoded(chunk: Strip) -> tuple[bytes, bytes, int]:
    samples = chunk.values.astype("<f8").tobytes()
    breaks = bytes(slot - chunk.first for slot in chunk.breaks)
    return samples, breaks, zlib.crc32(samples + breaks)


def decoded(number: int, samples: object, breaks: object, crc: object) -> Strip | None:
    """None if the row is damaged."""
    if not (isinstance(samples, bytes) and isinstance(breaks, bytes)):
        return None
    if zlib.crc32(samples + breaks) != crc or len(samples) % 8:
        return None
    first = number * CHUNK
    return Strip(first, np.frombuffer(samples, "<f8"), tuple(first + offset for offset in breaks))


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
    )
