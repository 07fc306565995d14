"""The event log's table."""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Sequence

from stabvard.channel.logbook import BY_THE_OPERATOR, Entry
from stabvard.errors import StateError
from stabvard.saved import as_json, checked

MOST_ENTRIES = 100_000
"""For each channel, beside the operator's. That is one every five minutes for a year, or 30 MB."""
_COLUMNS = "time, channel, type, message, until, details"


def write_entries(connection: sqlite3.Connection, entries: Iterable[Entry]) -> None:
    rows = (
        (each.time, each.channel, each.type, each.message, each.until, as_json(dict(each.details)))
        for each in entries
    )
    connection.executemany(f"INSERT INTO events ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)", rows)


def prune_entries(connection: sqlite3.Connection, channel: str | None) -> None:
    """Remove a channel's oldest entries beyond `MOST_ENTRIES`. The operator's stay."""
    marks = ", ".join("?" * len(BY_THE_OPERATOR))
    connection.execute(
        "DELETE FROM events WHERE rowid IN (SELECT rowid FROM events WHERE channel IS ? "
        f"AND type NOT IN ({marks}) ORDER BY time DESC LIMIT -1 OFFSET ?)",
        (channel, *BY_THE_OPERATOR, MOST_ENTRIES),
    )


def _entries(rows: Iterable[Sequence[object]]) -> list[Entry]:
    """The entries in these rows, in the opposite order. A damaged one is left out."""
    entries = []
    for time, channel, type, message, until, details in rows:
        with contextlib.suppress(StateError, ValueError, TypeError):
            fields = {"time": time, "channel": channel, "type": type, "message": message}
            fields |= {"until": until, "details": json.loads(str(details))}
            entries.append(checked(Entry, fields))
    return entries[::-1]


def read_entries(
    connection: sqlite3.Connection,
    channels: Sequence[str | None] | None,
    start: float | None,
    stop: float | None,
    most: int,
) -> list[Entry]:
    """The newest entries that touch a time, in order. A channel of None is the daemon's own."""
    conditions, values = ["1"], list[object]()
    if channels is not None:
        conditions.append(f"({' OR '.join(['channel IS ?'] * len(channels))})")
        values += channels
    for condition, time in (("coalesce(until, time) >= ?", start), ("time <= ?", stop)):
        if time is not None:
            conditions.append(condition)
            values.append(time)
    query = f"SELECT {_COLUMNS} FROM events WHERE {' AND '.join(conditions)}"
    ordered = f"{query} ORDER BY time DESC, rowid DESC LIMIT ?"
    return _entries(connection.execute(ordered, (*values, most)))


def last_written(connection: sqlite3.Connection, most: int) -> list[Entry]:
    query = f"SELECT {_COLUMNS} FROM events ORDER BY rowid DESC LIMIT ?"
    return _entries(connection.execute(query, (most,)))
