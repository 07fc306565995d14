"""Makes a store's tables, and brings those of any released format up to date.

Each step leads to the next format. A new store takes them all, so they are the format's definition.
A released step is never changed. All the steps that a store needs are one transaction, so a
migration that is killed leaves the old format whole.
"""

import sqlite3
from collections.abc import Callable

from stabvard.store import format1, format2
from stabvard.store.schema import APPLICATION_ID, shadow_table

_SMALL_TABLES = ("series", "state")


def _make_format_1(connection: sqlite3.Connection) -> None:
    for table in (
        "series (id INTEGER PRIMARY KEY, channel TEXT NOT NULL, meaning TEXT NOT NULL, "
        "UNIQUE (channel, meaning))",
        "chunks (series INTEGER NOT NULL, number INTEGER NOT NULL, samples BLOB NOT NULL, "
        "breaks BLOB NOT NULL, crc INTEGER NOT NULL, UNIQUE (series, number))",
        "state (owner TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, UNIQUE (owner, key))",
    ):
        connection.execute(f"CREATE TABLE {table}")
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")


STEPS: tuple[Callable[[sqlite3.Connection], None], ...] = (
    _make_format_1,
    format1.to_format_2,
    format2.to_format_3,
)
VERSION = len(STEPS)


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def migrate(connection: sqlite3.Connection, target: int = VERSION) -> None:
    if version_of(connection) >= target:
        return
    connection.execute("BEGIN IMMEDIATE")
    for step in STEPS[version_of(connection) : target]:
        step(connection)
    connection.execute(f"PRAGMA user_version = {target}")
    connection.execute("COMMIT")


def migrate_in_memory(connection: sqlite3.Connection) -> None:
    """Let a connection that cannot write read an older format as the present one.

    Temporary copies of the small tables hide the real ones, and the steps change those. So a step
    must leave the existing rows of `chunks` as they are.
    """
    if not 0 < (version := version_of(connection)) < VERSION:
        return
    for table in _SMALL_TABLES:
        shadow_table(connection, table)
    for step in STEPS[version:]:
        step(connection)
