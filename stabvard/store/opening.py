"""Opening the database safely: one daemon at a time, no newer format, and nothing deleted."""

import contextlib
import fcntl
import logging
import shutil
import sqlite3
from pathlib import Path
from typing import IO

from stabvard.errors import StoreError, StoreInUse
from stabvard.store import journal
from stabvard.store.migrations import VERSION, migrate, migrate_in_memory, version_of
from stabvard.store.ownership import create_for_the_owner
from stabvard.store.schema import APPLICATION_ID, FILE_NAME, SCRATCH_NAME, is_damage

log = logging.getLogger(__name__)
_SQLITE_MAGIC = b"SQLite format 3\0"
_WAL_LIMIT = 8 << 20
_LOCKED_FOR = 1.0  # seconds to wait for another writer; a stop must not run out of time over it


def lock(folder: Path) -> IO[bytes]:
    """Lock the state folder against other daemons, for as long as the returned file is open."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        create_for_the_owner(folder / "lock")
        file = (folder / "lock").open("ab")
    except OSError as error:
        raise StoreError(f"state_dir {folder}: {error.strerror}; choose one we may write") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        problem = "another stabvard is using it; stop that one or choose another"
        raise StoreInUse(f"state_dir {folder}: {problem}") from None
    return file


def _refuse_newer(path: Path, version: int) -> None:
    if version > VERSION:
        raise StoreError(
            f"{path} has store format {version}, and this stabvard reads up to {VERSION}; "
            "upgrade, or choose another state_dir. The file is untouched"
        )


def check_header(path: Path) -> None:
    """Raise StoreError if the file has a newer format.

    Call it before SQLite sees the file, since even reading creates files beside it.
    """
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        header = file.read(100)
        if header.startswith(_SQLITE_MAGIC):
            _refuse_newer(path, int.from_bytes(header[60:64]))


def _connect_to_read(path: Path) -> sqlite3.Connection:
    """A read-only connection to the file, whose format must not be newer than ours.

    Where the folder cannot be written, as on a full disk, a file with no log is read as is.
    """
    uri = path.absolute().as_uri()
    log_file = Path(f"{path}-wal")
    for mode in ("mode=ro", "immutable=1"):
        connection = connect(f"{uri}?{mode}")
        try:
            _refuse_newer(path, version_of(connection))
            break
        except (sqlite3.Error, StoreError) as error:
            connection.close()
            logged = log_file.exists() and log_file.stat().st_size
            if mode != "mode=ro" or logged or not isinstance(error, sqlite3.OperationalError):
                raise
    return connection


def connect(uri: str) -> sqlite3.Connection:
    return sqlite3.connect(
        uri, _LOCKED_FOR, uri=True, isolation_level=None, check_same_thread=False
    )


def open_to_read(path: Path) -> sqlite3.Connection:
    """Open one moment of the store, read-only.

    An older format reads as the present one and the journal as if it were applied, with no change.
    """
    with contextlib.ExitStack() as on_failure:
        connection = on_failure.enter_context(contextlib.closing(_connect_to_read(path)))
        connection.execute("PRAGMA temp_store = MEMORY")
        connection.execute("BEGIN")
        migrate_in_memory(connection)
        if version_of(connection):
            journal.show(connection)
        on_failure.pop_all()
    return connection


def open_to_write(path: Path) -> sqlite3.Connection:
    """Open the store, creating it or migrating it to the present format."""
    with contextlib.suppress(OSError):  # SQLite will say what is wrong
        create_for_the_owner(path)
    with contextlib.ExitStack() as on_failure:
        connection = on_failure.enter_context(contextlib.closing(connect(path.absolute().as_uri())))
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT}")
        old_format = version_of(connection)
        migrate(connection)
        if 0 < old_format < VERSION:
            log.info("%s is migrated from store format %d to %d", path, old_format, VERSION)
        on_failure.pop_all()
    return connection


def is_sound(path: Path) -> bool:
    """Whether the file passes SQLite's quick check, and is a stabvard store or empty."""
    try:
        with contextlib.closing(_connect_to_read(path)) as connection:
            if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                return False
            is_a_store = connection.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
            return is_a_store or not connection.execute("SELECT 1 FROM sqlite_schema").fetchone()
    except UnicodeDecodeError:
        return False
    except sqlite3.DatabaseError as error:
        if is_damage(error) or "unsupported file format" in str(error):
            return False
        raise


def remove_scratch(folder: Path) -> None:
    """Remove what an import has left in a state folder, whose lock the caller holds."""
    shutil.rmtree(folder / SCRATCH_NAME, ignore_errors=True)
    for scratch in folder.glob("import-????????"):  # as imports into store format 2 named theirs
        # A daemon's own folder may have such a name too, and it always saves its clock.
        with (
            contextlib.suppress(sqlite3.Error, StoreError),
            contextlib.closing(_connect_to_read(scratch / FILE_NAME)) as connection,
        ):
            if not connection.execute("SELECT 1 FROM state WHERE owner = 'clock'").fetchone():
                shutil.rmtree(scratch, ignore_errors=True)
