"""Opening the database safely: one daemon at a time, no newer format, and nothing deleted."""

import contextlib
import fcntl
import logging
import sqlite3
import time
from pathlib import Path
from typing import IO

from stabvard.errors import StoreError
from stabvard.store.schema import APPLICATION_ID, TABLES, VERSION, is_damage

log = logging.getLogger(__name__)
_SQLITE_MAGIC = b"SQLite format 3\0"
_WAL_LIMIT = 8 << 20


def lock(folder: Path) -> IO[bytes]:
    """Held for as long as the returned file is open."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / "lock").open("ab")
    except OSError as error:
        raise StoreError(f"state_dir {folder}: {error.strerror}; choose one we may write") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        problem = "another stabvard is using it; stop that one or choose another"
        raise StoreError(f"state_dir {folder}: {problem}") from None
    return file


def _refuse_newer(path: Path, version: int) -> None:
    if version > VERSION:
        raise StoreError(
            f"{path} has store format {version}, and this stabvard reads up to {VERSION}; "
            "upgrade, or choose another state_dir. The file is untouched"
        )


def check_header(path: Path) -> None:
    """Before SQLite sees the file, since even reading creates files beside it."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        header = file.read(100)
        if header.startswith(_SQLITE_MAGIC):
            _refuse_newer(path, int.from_bytes(header[60:64]))


def open_to_read(path: Path) -> sqlite3.Connection:
    """Where the folder cannot be written, as on a full disk, a file with no log is read as is."""
    uri = path.absolute().as_uri()
    log_file = Path(f"{path}-wal")
    for mode in ("mode=ro", "immutable=1"):
        connection = sqlite3.connect(f"{uri}?{mode}", uri=True, check_same_thread=False)
        try:
            _refuse_newer(path, connection.execute("PRAGMA user_version").fetchone()[0])
            break
        except (sqlite3.Error, StoreError) as error:
            connection.close()
            logged = log_file.exists() and log_file.stat().st_size
            if mode != "mode=ro" or logged or not isinstance(error, sqlite3.OperationalError):
                raise
    return connection


def open_to_write(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT}")
        if connection.execute("PRAGMA user_version").fetchone()[0] == 0:
            connection.executescript(TABLES)
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def is_sound(path: Path) -> bool:
    try:
        with contextlib.closing(open_to_read(path)) as connection:
            if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                return False
            ours = connection.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
            return ours or not connection.execute("SELECT 1 FROM sqlite_schema").fetchone()
    except UnicodeDecodeError:
        return False
    except sqlite3.DatabaseError as error:
        if is_damage(error) or "unsupported file format" in str(error):
            return False
        raise


def set_aside(path: Path) -> None:
    """Rename a damaged file, and start a new one with the rows that can still be read."""
    aside = Path(f"{path}.damaged-{time.strftime('%Y%m%dT%H%M%S')}")
    while aside.exists():
        aside = Path(f"{aside}+")
    for suffix in ("-shm", "-wal", ""):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    rows = 0
    with (
        contextlib.suppress(sqlite3.Error, UnicodeDecodeError),
        contextlib.closing(open_to_write(path)) as new,
        contextlib.closing(
            sqlite3.connect(f"{aside.absolute().as_uri()}?mode=ro", uri=True)
        ) as old,
    ):
        old.execute("PRAGMA writable_schema = ON")  # lets SQLite read a file that was cut short
        new.execute("BEGIN")
        if _copy_readable(old, new, "series"):
            rows = _copy_readable(old, new, "chunks")
            new.execute("DELETE FROM chunks WHERE series NOT IN (SELECT id FROM series)")
            _copy_readable(old, new, "state")
        new.execute("COMMIT")
    log.error("%s was damaged and is now %s; %d blocks of samples were rescued", path, aside, rows)


def _copy_readable(old: sqlite3.Connection, new: sqlite3.Connection, table: str) -> int:
    copied, after, stride = 0, 0, 1
    while stride < 1 << 40:
        try:
            query = f"SELECT rowid, * FROM {table} WHERE rowid > ? ORDER BY rowid"
            for rowid, *row in old.execute(query, (after,)):
                new.execute(
                    f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * len(row))})", row
                )
                if rowid <= after:
                    raise sqlite3.DatabaseError("rows are out of order")
                copied, after, stride = copied + 1, rowid, 1
            break
        except sqlite3.DatabaseError:
            after, stride = after + stride, 2 * stride  # step over the bad page
    return copied
