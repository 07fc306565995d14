"""Copies what can still be read of a damaged file, which stays in place until the copy is whole."""

import contextlib
import logging
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stabvard.store import journal
from stabvard.store.migrations import VERSION, migrate, version_of
from stabvard.store.opening import connect
from stabvard.store.ownership import create_for_the_owner
from stabvard.store.schema import SERIES_TABLES

log = logging.getLogger(__name__)
_LAST_ROWID = 1 << 40


def rescue(path: Path) -> None:
    """Replace a damaged store by a copy of what can be read, and keep the damaged file aside.

    Raises if the copy cannot be written, as on a full disk. Nothing has changed then.
    """
    partial = Path(f"{path}.rescuing")
    partial.unlink(missing_ok=True)
    create_for_the_owner(partial)
    try:
        with contextlib.closing(connect(partial.absolute().as_uri())) as new:
            new.execute("PRAGMA journal_mode = OFF")  # a copy that fails is thrown away whole
            chunks = _copy(path, new)
        partial.rename(f"{path}.rescued")
    finally:
        partial.unlink(missing_ok=True)
    aside = finish_rescue(path)
    log.error("%s was damaged and is now %s; %d rows of samples were rescued", path, aside, chunks)


def finish_rescue(path: Path) -> Path | None:
    """Put a finished copy in place, if there is one, and return the damaged file's new path.

    A kill may have come between the renames of an earlier rescue.
    """
    rescued = Path(f"{path}.rescued")
    if not rescued.exists():
        return None
    aside = Path(f"{path}.damaged-{time.strftime('%Y%m%dT%H%M%S')}")
    while aside.exists():
        aside = Path(f"{aside}+")
    for suffix in ("-shm", "-wal", ""):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    rescued.rename(path)
    return aside


def copy_to_memory(path: Path) -> sqlite3.Connection:
    """What can be read of a damaged file, as a database in memory. The file is not changed."""
    connection = connect("file::memory:")
    _copy(path, connection)
    migrate(connection)
    return connection


def _copy(path: Path, new: sqlite3.Connection) -> int:
    """Copy what is readable, and return the number of rows of samples.

    Only an error in writing is raised.
    """
    log_file = Path(f"{path}-wal")
    # Reading a log takes a file of shared memory, for which a full disk has no room.
    mode = "mode=ro" if log_file.exists() and log_file.stat().st_size else "immutable=1"
    with contextlib.closing(connect(f"{path.absolute().as_uri()}?{mode}")) as old:
        version = 0
        with _unless_damaged():
            old.execute("PRAGMA writable_schema = ON")  # lets SQLite read a file that was cut short
            version = version_of(old)
        migrate(new, min(version, VERSION) or VERSION)
        new.execute("BEGIN")
        if version and _copy_table(old, new, "series"):
            for table in SERIES_TABLES if version > 1 else ["chunks"]:
                _copy_table(old, new, table)
                new.execute(f"DELETE FROM {table} WHERE series NOT IN (SELECT id FROM series)")
            _copy_table(old, new, "state")
        if version > 2:
            _copy_table(old, new, "events")
            _copy_table(old, new, "journal")
            journal.apply(new, {})
        new.execute("COMMIT")
    return int(new.execute("SELECT count(*) FROM chunks").fetchone()[0])


@contextlib.contextmanager
def _unless_damaged() -> Iterator[None]:
    """Pass over what the damage has spoilt, but not a failure that a later try might get past."""
    try:
        yield
    except UnicodeDecodeError:
        pass
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0)
        lacks_room = code & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_CANTOPEN)
        if lacks_room or code in (sqlite3.SQLITE_IOERR_SHMOPEN, sqlite3.SQLITE_IOERR_SHMSIZE):
            raise


def _copy_table(old: sqlite3.Connection, new: sqlite3.Connection, table: str) -> int:
    width = len(new.execute(f"PRAGMA table_info({table})").fetchall())
    rows = (row for row in _readable_rows(old, table) if len(row) == width)
    copied = 0
    for row in rows:
        with contextlib.suppress(sqlite3.IntegrityError):
            new.execute(f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * width)})", row)
            copied += 1
    return copied


def _readable_rows(old: sqlite3.Connection, table: str) -> Iterator[list[Any]]:
    after, stride = 0, 1
    while stride < _LAST_ROWID:
        with _unless_damaged():
            query = f"SELECT rowid, * FROM {table} WHERE rowid > ? ORDER BY rowid"
            for rowid, *row in old.execute(query, (after,)):
                yield row
                if rowid <= after:
                    raise sqlite3.DatabaseError("rows are out of order")
                after, stride = rowid, 1
            return
        after, stride = after + stride, 2 * stride  # step over the bad page
