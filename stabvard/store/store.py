"""Writes samples and state together, and keeps them in memory for as long as the disk fails."""

import contextlib
import json
import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from stabvard.channel.logbook import Entry
from stabvard.channel.spec import ChannelSpec, Series
from stabvard.channel.state import History, Update
from stabvard.errors import StoreError
from stabvard.running.thinning.digest import Digest
from stabvard.series.strip import Strip
from stabvard.store import journal, opening, rescue
from stabvard.store.entries import prune_entries, write_entries
from stabvard.store.format1 import CLAIMED, UNCLAIMED
from stabvard.store.history import stored_history
from stabvard.store.migrations import version_of
from stabvard.store.reader import Reader
from stabvard.store.schema import (
    CHUNK,
    FILE_NAME,
    SERIES_TABLES,
    is_damage,
    owner_of,
)
from stabvard.store.unwritten import Unwritten
from stabvard.store.writing import StateRow, write_anchors, write_chunks, write_digests, write_state

log = logging.getLogger(__name__)
T = TypeVar("T")
_SPARE_CHUNKS = 4
_PRUNED_EVERY = 1000  # entries of a channel, since pruning counts them all. A round number
_MOST_JOURNAL_ROWS = 75  # a minute's commits with the default commit_interval
_MOST_JOURNALED = CHUNK // 4
"""Slots for each series in a commit. With more, rewriting its chunk wastes little."""
_RESCUE_EFFORT = 0.05
"""The share of the time that tries at a rescue may take: each writes until the disk is full."""
_LARGEST_IN_MEMORY = 512 << 20
"""Bytes of a damaged file that are held in memory until the disk has room: half of a 1 GB host."""


class Store:
    """A state folder, held by one daemon. Use it from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.problem: str | None = None
        """Why the last commit failed."""
        self.errors = self.dropped_slots = 0
        self._connection: sqlite3.Connection | None = None
        self._reading: sqlite3.Connection | None = None
        """A connection for while the file cannot be written."""
        self._unwritten = Unwritten()
        self._kept_chunks: dict[Series, int] = {}
        """Each series' retention, in chunks."""
        self._kept_thinned: dict[Series, int] = {}
        """Each series' thinned retention, in slots."""
        self._numbers: dict[Series, int] = {}
        """Each series' id in the database."""
        self._rescue_at: float | None = None
        """When to try next, while the file is damaged."""
        self._entries_written = Counter[str | None]()
        self._is_one_transaction = False
        self._journal_rows = 0
        self._lock = opening.lock(folder)
        opening.remove_scratch(folder)
        try:
            rescue.finish_rescue(self.path)
            opening.check_header(self.path)
            if self.path.exists() and not opening.is_sound(self.path):
                self._rescue_at = 0.0
        except (OSError, sqlite3.Error, StoreError) as error:
            self._lock.close()
            raise error if isinstance(error, StoreError) else self._unreadable(error) from None
        self.commit()

    def _unreadable(self, error: Exception) -> OSError:
        return OSError(f"{self.path} cannot be read ({error}); check the disk and permissions")

    def add(self, series: Series, strips: Iterable[Strip], kept_slots: int) -> None:
        kept = self._kept_chunks[series] = kept_slots // CHUNK + _SPARE_CHUNKS
        self._unwritten.add_strips(series, strips)
        if self.problem:
            self.dropped_slots += self._unwritten.keep_at_most(series, kept)

    def set_state(self, owner: Series | str, parts: Mapping[str, object]) -> None:
        self._unwritten.set_state(owner, parts)

    def update(self, updates: Iterable[Update]) -> None:
        for update in updates:
            series = update.series
            if update.strips:
                self.add(series, update.strips, update.kept_slots)
            if update.digests:
                self._unwritten.digests[series] |= {
                    (each.stride, each.era): each for each in update.digests
                }
                self._kept_thinned[series] = update.kept_thinned
            if update.lost_from is not None:
                self._unwritten.stale_anchors[series] = update.lost_from
            if update.anchors:
                self._unwritten.anchors[series] += update.anchors
            self.set_state(series, update.parts)
            self.log(update.entries)

    def log(self, entries: Iterable[Entry]) -> None:
        self._unwritten.entries += entries

    @property
    def pending_slots(self) -> int:
        return self._unwritten.slots

    def commit(self, *, may_journal: bool = False) -> bool:
        """Write all that waits, or nothing. What fails stays in memory for the next try.

        With `may_journal`, a few samples and their state may go to the journal, which is cheaper.
        """
        if not self._rescue_if_due():
            return False
        try:
            if self._connection is None:
                self._connection = opening.open_to_write(self.path)
                self._journal_rows = 0 if journal.is_empty(self._connection) else _MOST_JOURNAL_ROWS
            if self._unwritten or (self._journal_rows and not may_journal):
                self._write(
                    self._connection, to_the_journal=may_journal and self._suits_the_journal
                )
        except sqlite3.Error as error:
            self._failed(str(error), "cannot be written")
            if is_damage(error):
                self._rescue_at = 0.0
            return False
        if self.problem:
            log.info("%s is being written again", self.path)
        self.problem = None
        self._stop_reading()
        self._unwritten = Unwritten()
        return True

    @property
    def _suits_the_journal(self) -> bool:
        are_few = self.pending_slots <= _MOST_JOURNALED * len(self._unwritten.chunks)
        return are_few and self._journal_rows < _MOST_JOURNAL_ROWS

    def _rescue_if_due(self) -> bool:
        """Try to rescue the file if it is damaged. Returns whether it is sound now."""
        if self._rescue_at is None:
            return True
        if (started := time.monotonic()) < self._rescue_at:
            return False
        try:
            rescue.rescue(self.path)
        except (OSError, sqlite3.Error) as error:
            self._rescue_at = started + (time.monotonic() - started) / _RESCUE_EFFORT
            problem = f"its rescue needs as much free space as it takes itself, and failed: {error}"
            self._failed(problem, "is damaged")
            return False
        self._rescue_at = None
        self._stop_reading()
        return True

    def _failed(self, problem: str, what: str) -> None:
        if self.problem != problem:
            log.error("%s %s (%s); samples are kept in memory", self.path, what, problem)
        self.problem = problem
        self.errors += 1
        self._numbers.clear()
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def _write(self, connection: sqlite3.Connection, *, to_the_journal: bool) -> None:
        if not self._is_one_transaction:
            connection.execute("BEGIN IMMEDIATE")
        if to_the_journal:
            self._append_to_the_journal(connection)
        else:
            self._write_in_place(connection)
        for series, digests in self._unwritten.digests.items():
            number = self._number_of(connection, series)
            write_digests(connection, number, digests.values(), self._kept_thinned[series])
        for series, slot in self._unwritten.stale_anchors.items():
            query = "DELETE FROM anchors WHERE series = ? AND slot >= ?"
            connection.execute(query, (self._number_of(connection, series), slot))
        for series, anchors in self._unwritten.anchors.items():
            write_anchors(connection, self._number_of(connection, series), anchors)
        self._write_entries(connection)
        if not self._is_one_transaction:
            connection.execute("COMMIT")

    def _append_to_the_journal(self, connection: sqlite3.Connection) -> None:
        strips = [
            (self._number_of(connection, series), strip)
            for series, chunks in self._unwritten.chunks.items()
            for parts in chunks.values()
            for strip in parts
        ]
        journal.append(connection, strips, self._state_rows(connection))
        self._journal_rows += 1

    def _write_in_place(self, connection: sqlite3.Connection) -> None:
        """Apply the journal, and write the samples and the state that wait after it."""
        if self._journal_rows:
            numbers = self._numbers.items()
            journal.apply(
                connection, {number: self._kept_chunks.get(each) for each, number in numbers}
            )
            self._journal_rows = 0
        for series, chunks in self._unwritten.chunks.items():
            number = self._number_of(connection, series)
            write_chunks(connection, number, chunks, self._kept_chunks[series])
        write_state(connection, self._state_rows(connection))

    def _state_rows(self, connection: sqlite3.Connection) -> list[StateRow]:
        rows = []
        for owner, parts in self._unwritten.states.items():
            if isinstance(owner, Series):
                self._number_of(connection, owner)
                owner = owner_of(owner)
            rows += [(owner, name, text) for name, text in parts.items()]
        return rows

    def _write_entries(self, connection: sqlite3.Connection) -> None:
        write_entries(connection, self._unwritten.entries)
        for entry in self._unwritten.entries:
            self._entries_written[entry.channel] += 1
            # The first time comes early, or a daemon that often restarts would never prune.
            if self._entries_written[entry.channel] % _PRUNED_EVERY == _PRUNED_EVERY // 10:
                prune_entries(connection, entry.channel)

    def _number_of(self, connection: sqlite3.Connection, series: Series) -> int:
        """A series' id.

        It is added if it is new, or takes over the row that format 1 left for it.
        """
        if series in self._numbers:
            return self._numbers[series]
        found = Reader(connection).find(series)
        if found is None:
            insertion = "INSERT INTO series (channel, meaning) VALUES (?, ?)"
            return self._numbers.setdefault(
                series, connection.execute(insertion, series).lastrowid or 0
            )
        if found.inherited == UNCLAIMED:
            claim = "UPDATE series SET meaning = ?, inherited = ? WHERE id = ?"
            connection.execute(claim, (series.meaning, CLAIMED, found.number))
            renaming = "UPDATE state SET owner = ? WHERE owner = ?"
            connection.execute(renaming, (owner_of(series), owner_of(found.series)))
        return self._numbers.setdefault(series, found.number)

    def _read(self, ask: Callable[[Reader], T], nothing: T) -> T:
        if self._journal_rows and self._connection is not None:
            self.commit()  # the connection that writes does not show the journal
        try:
            if self._connection is not None:
                return ask(Reader(self._connection))
            if not self.path.exists():
                return nothing
            self._reading = self._reading or self._open_to_read()
            return ask(Reader(self._reading)) if version_of(self._reading) else nothing
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def _open_to_read(self) -> sqlite3.Connection:
        if self._rescue_at is None:
            connection = opening.open_to_read(self.path)
            connection.execute("COMMIT")  # its lock could keep us from writing again
            return connection
        if self.path.stat().st_size > _LARGEST_IN_MEMORY:
            raise OSError(f"{self.path} is damaged and too large to hold in memory; {self.problem}")
        return rescue.copy_to_memory(self.path)

    def _stop_reading(self) -> None:
        if self._reading is not None:
            self._reading.close()
        self._reading = None

    def state(self, owner: Series | str) -> dict[str, Any]:
        """The parts of an owner's state, whether they are committed or not."""

        def stored(reader: Reader) -> dict[str, Any]:
            if isinstance(owner, str):
                return reader.state(owner)
            found = reader.find(owner)
            return reader.state(owner_of(found.series if found else owner))

        parts: dict[str, Any] = self._read(stored, dict[str, Any]())
        for name, text in self._unwritten.states.get(owner, {}).items():
            parts.pop(name, None)
            if text is not None:
                parts[name] = json.loads(text)
        return parts

    def last_entries(self, most: int) -> list[Entry]:
        return self._read(lambda reader: reader.last_entries(most), list[Entry]())

    def history(self, spec: ChannelSpec) -> History:
        """What a channel starts from, committed or not.

        That is its windows' samples, and any older ones that its alerts have yet to see.
        """
        series, parts = spec.series, self.state(spec.series)
        unwritten = self._unwritten.strips_of(series)
        digests = list(self._unwritten.digests.get(series, {}).values())
        nothing: tuple[History | None, list[Digest]] = None, []
        stored, made = self._read(
            lambda reader: stored_history(reader, spec, parts, digests), nothing
        )
        if made:
            kept = spec.retained_thinned_slots
            self.update([Update(series, {}, digests=made, kept_thinned=kept)])
        history = stored or History(min((strip.first for strip in unwritten), default=0))
        anchors = history.anchors + self._unwritten.anchors.get(series, [])
        return replace(history, strips=history.strips + unwritten, parts=parts, anchors=anchors)

    # For the operator's commands. These raise on a failure.

    def reader(self) -> Reader:
        """Commit what waits, and give a reader."""
        return Reader(self._writable())

    def flush(self) -> None:
        self._writable()

    def number_of(self, series: Series) -> int:
        return self._number_of(self._writable(), series)

    @contextlib.contextmanager
    def one_transaction(self) -> Iterator[None]:
        """All that is written meanwhile takes effect together, or not at all."""
        connection = self._writable()
        connection.execute("BEGIN IMMEDIATE")
        self._is_one_transaction = True
        try:
            yield
            self._writable().execute("COMMIT")
        except BaseException as error:
            self._roll_back()
            if isinstance(error, sqlite3.Error):
                raise OSError(f"{self.path} cannot be written: {error}") from None
            raise
        finally:
            self._is_one_transaction = False

    def _roll_back(self) -> None:
        """Forget an open transaction, and all that waits to join it."""
        if self._connection is not None:
            self._connection.close()
        self._connection = None
        self._numbers.clear()
        self._unwritten = Unwritten()

    def _writable(self) -> sqlite3.Connection:
        if not self.commit() or self._connection is None:
            raise OSError(f"{self.path} cannot be written: {self.problem}")
        return self._connection

    def prune(self, number: int, start: int) -> None:
        """Remove the samples before this slot at once."""
        query = "DELETE FROM chunks WHERE series = ? AND number < ?"
        self._writable().execute(query, (number, start // CHUNK))

    def forget_anchors(self, number: int, *, stop: int) -> None:
        self._writable().execute(
            "DELETE FROM anchors WHERE series = ? AND slot < ?", (number, stop)
        )

    def remove(self, series: Series, number: int) -> None:
        """Remove a series with its state."""
        connection = self._writable()
        connection.execute("BEGIN IMMEDIATE")
        for table in SERIES_TABLES:
            connection.execute(f"DELETE FROM {table} WHERE series = ?", (number,))
        connection.execute("DELETE FROM state WHERE owner = ?", (owner_of(series),))
        connection.execute("DELETE FROM series WHERE id = ?", (number,))
        connection.execute("COMMIT")
        self._numbers.clear()
        self.give_back_room(least_share=0.0)

    def give_back_room(self, least_share: float = 0.1) -> None:
        """Shrink the file if that share of it is unused, and the disk has room for a copy."""
        connection = self._writable()
        free, pages = (
            connection.execute(f"PRAGMA {count}").fetchone()[0]
            for count in ("freelist_count", "page_count")
        )
        if free >= least_share * pages:
            with contextlib.suppress(sqlite3.OperationalError):
                connection.execute("VACUUM")

    def close(self) -> None:
        if self._journal_rows and not self.problem:
            self.commit()
        self._stop_reading()
        if self._connection is not None:
            self._connection.close()
        self._lock.close()
