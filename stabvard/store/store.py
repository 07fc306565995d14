"""Writes samples and state together, and keeps them in memory for as long as the disk fails."""

import json
import logging
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from stabvard.errors import StoreError
from stabvard.monitor.timeline import Block
from stabvard.store import files
from stabvard.store.reader import Reader, owner_of
from stabvard.store.schema import CHUNK, FILE_NAME, Series, decoded, encoded, is_damage

log = logging.getLogger(__name__)
T = TypeVar("T")
_SPARE_CHUNKS = 4
_PRUNED_PER_NEW = 2
"""A shortened retention shrinks the history gradually, which leaves time to notice a mistake."""


@dataclass
class History:
    first: int = 0
    blocks: list[Block] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)


def _overlaid(old: Block | None, new: Block) -> Block:
    """One block from two in the same chunk; the newer wins."""
    if old is None:
        return new
    first = min(old.first, new.first)
    values = np.full(max(old.end, new.end) - first, np.nan)
    for block in (old, new):
        values[block.first - first : block.end - first] = block.values
    kept = (slot for slot in old.breaks if not new.first <= slot < new.end)
    return Block(first, values, tuple(sorted({*kept, *new.breaks})))


def _write_chunks(
    connection: sqlite3.Connection, series: int, parts: dict[int, Block], kept: int
) -> None:
    """At most `kept` parts. Old rows go first, so that even a burst reuses their pages."""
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
        old = (decoded(*row) if row else None) or Block(number * CHUNK, np.empty(0))
        connection.execute(
            "INSERT INTO chunks VALUES (?, ?, ?, ?, ?) ON CONFLICT (series, number) DO UPDATE "
            "SET samples = excluded.samples, breaks = excluded.breaks, crc = excluded.crc",
            (series, number, *encoded(_overlaid(old, parts[number]))),
        )


class Store:
    """Use it from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.problem: str | None = None
        """Why the last commit failed."""
        self.errors = self.dropped_slots = 0
        self._connection: sqlite3.Connection | None = None
        self._pending: dict[Series, dict[int, Block]] = defaultdict(dict)
        self._states: dict[tuple[str, str], Any] = {}
        self._kept_chunks: dict[Series, int] = {}
        self._ids: dict[Series, int] = {}
        self._lock = files.lock(folder)
        try:
            files.check_header(self.path)
            if self.path.exists() and not files.is_sound(self.path):
                files.set_aside(self.path)
        except (OSError, sqlite3.Error, StoreError) as error:
            self._lock.close()
            raise error if isinstance(error, StoreError) else self._unreadable(error) from None
        self.commit()

    def _unreadable(self, error: Exception) -> OSError:
        return OSError(f"{self.path} cannot be read ({error}); check the disk and permissions")

    def add(self, series: Series, blocks: Iterable[Block], kept_slots: int) -> None:
        pending = self._pending[series]
        kept = self._kept_chunks[series] = kept_slots // CHUNK + _SPARE_CHUNKS
        for block in blocks:
            for number in range(block.first // CHUNK, (block.end - 1) // CHUNK + 1):
                part = block.part(number * CHUNK, (number + 1) * CHUNK)
                pending[number] = _overlaid(pending.get(number), part)
        while self.problem and len(pending) > kept:
            self.dropped_slots += len(pending.pop(next(iter(pending))).values)

    def set_state(self, owner: str, values: dict[str, Any]) -> None:
        self._states.update(((owner, key), value) for key, value in values.items())

    @property
    def pending_slots(self) -> int:
        return sum(len(part.values) for parts in self._pending.values() for part in parts.values())

    def commit(self) -> bool:
        """All or nothing. What fails stays in memory for the next try."""
        try:
            if self._connection is None:
                self._connection = files.open_to_write(self.path)
                self._ids = Reader(self._connection).series()
            if self._pending or self._states:
                self._write(self._connection)
        except sqlite3.Error as error:
            self._failed(error)
            return False
        if self.problem:
            log.info("%s is being written again", self.path)
        self.problem = None
        self._pending.clear()
        self._states.clear()
        return True

    def _failed(self, error: sqlite3.Error) -> None:
        if self.problem != str(error):
            log.error("%s cannot be written (%s); samples are kept in memory", self.path, error)
        self.problem = str(error)
        self.errors += 1
        if self._connection is not None:
            self._connection.close()
        self._connection = None
        if is_damage(error):
            try:
                files.set_aside(self.path)
            except OSError as failure:
                self.problem = f"{error}, and it cannot be renamed: {failure.strerror}"

    def _write(self, connection: sqlite3.Connection) -> None:
        connection.execute("BEGIN IMMEDIATE")
        for series, parts in self._pending.items():
            if series not in self._ids:
                cursor = connection.execute("INSERT INTO series VALUES (NULL, ?, ?)", series)
                self._ids[series] = cursor.lastrowid or 0
            kept, ordered = self._kept_chunks[series], sorted(parts.items())
            for start in range(0, len(ordered), kept):
                batch = dict(ordered[start : start + kept])
                _write_chunks(connection, self._ids[series], batch, kept)
        connection.executemany(
            "INSERT INTO state VALUES (?, ?, ?) "
            "ON CONFLICT (owner, key) DO UPDATE SET value = excluded.value",
            [(*where, json.dumps(value)) for where, value in self._states.items()],
        )
        connection.execute("COMMIT")

    def _read(self, ask: Callable[[Reader], T], nothing: T) -> T:
        try:
            if self._connection is not None:
                return ask(Reader(self._connection))
            if not self.path.exists():
                return nothing
            with closing(files.open_to_read(self.path)) as connection:
                made = connection.execute("PRAGMA user_version").fetchone()[0]
                return ask(Reader(connection)) if made else nothing
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def state(self, owner: str) -> dict[str, Any]:
        unsaved = {key: value for (own, key), value in self._states.items() if own == owner}
        saved: dict[str, Any] = self._read(lambda reader: reader.state(owner), {})
        return saved | unsaved

    def history(self, series: Series, slots: int) -> History:
        """The newest `slots` of a series, committed or not."""
        unsaved = sorted(self._pending.get(series, {}).values(), key=lambda part: part.first)

        def stored(reader: Reader) -> tuple[int, list[Block]]:
            number = reader.series().get(series)
            extent = None if number is None else reader.extent(number)
            if number is None or extent is None:
                return nothing
            start = max(extent[1] - slots, extent[0])
            return start, list(reader.blocks(number, start))

        nothing: tuple[int, list[Block]] = unsaved[0].first if unsaved else 0, []
        first, blocks = self._read(stored, nothing)
        return History(first, blocks + unsaved, self.state(owner_of(series)))

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._lock.close()
