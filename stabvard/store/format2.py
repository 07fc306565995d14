"""From format 2 to format 3, which has an event log, and tags and arrivals in its anchors.

It works on plain JSON, so that later changes to the classes of the state cannot change it.
"""

import json
import logging
import sqlite3
from contextlib import suppress
from fractions import Fraction
from typing import Any

log = logging.getLogger(__name__)

Parts = dict[str, Any]
Row = tuple[int, float | None, float | None, float | None, bool]
"""An anchor: its slot, date, tag and arrival, and whether it starts a time base."""

_UNIX_TIME = 1e9
_UNPAIRED_SLOTS = 6000  # that a difference may still have to pair; so many are always stored
_DROPPED_PARTS = ("anchor", "pairing", "plan", "group")


def to_format_3(connection: sqlite3.Connection) -> None:
    is_in_memory = connection.execute("SELECT 1 FROM sqlite_temp_schema").fetchone()
    dates: dict[int, list[tuple[int, float]]] = {}
    for number, slot, time in connection.execute("SELECT * FROM anchors ORDER BY slot").fetchall():
        dates.setdefault(number, []).append((slot, time))
    connection.execute(f"DROP TABLE {'IF EXISTS temp.' if is_in_memory else ''}anchors")
    connection.execute(
        f"CREATE {'TEMP' if is_in_memory else ''} TABLE anchors (series INTEGER NOT NULL, "
        "slot INTEGER NOT NULL, date REAL, tag REAL, arrival REAL, "
        "starts_time_base INTEGER NOT NULL, UNIQUE (series, slot))"
    )
    connection.execute(
        f"CREATE {'TEMP' if is_in_memory else ''} TABLE events (time REAL NOT NULL, channel TEXT, "
        "type TEXT NOT NULL, message TEXT NOT NULL, until REAL, details TEXT NOT NULL)"
    )
    connection.execute("CREATE INDEX events_by_time ON events (channel, time)")
    connection.execute(
        f"CREATE {'TEMP' if is_in_memory else ''} TABLE journal (content BLOB NOT NULL)"
    )
    all_series = connection.execute("SELECT id, channel, meaning FROM series").fetchall()
    names = {channel for _, channel, _ in all_series}
    for number, channel, meaning in all_series:
        owner, known = f"channel {channel} {meaning}", dates.get(number, [])
        parts = _parts(connection, owner)
        anchors: list[Row] = [(slot, date, None, None, False) for slot, date in known]
        with suppress(ValueError, TypeError, LookupError):  # the channel will say what is damaged
            anchors = _anchors(known, parts, float(Fraction(json.loads(meaning)["tau0"])))
        rows = [(number, *anchor) for anchor in anchors]
        connection.executemany("INSERT OR REPLACE INTO anchors VALUES (?, ?, ?, ?, ?, ?)", rows)
        with suppress(ValueError, TypeError, LookupError, sqlite3.IntegrityError):
            _log_the_changes(connection, parts.get("changes", []))
        if parts:
            _rewrite(connection, owner, parts, is_a_covariance_hat=f"{channel}.pairs" in names)
    _set_the_checksums_apart(connection)


def _set_the_checksums_apart(connection: sqlite3.Connection) -> None:
    """Move each MQTT source's checksums out of its state, into a first numbered batch."""
    query = "SELECT owner FROM state WHERE owner LIKE 'source %' AND key = 'mqtt'"
    for [owner] in connection.execute(query).fetchall():
        with suppress(TypeError, LookupError, AttributeError):  # the source will say it is damaged
            state = _parts(connection, owner)["mqtt"]
            parts = {"received 0": state.pop("received"), "mqtt": state}
            rows = [(owner, key, json.dumps(part)) for key, part in parts.items()]
            connection.executemany("INSERT OR REPLACE INTO state VALUES (?, ?, ?)", rows)


def _log_the_changes(connection: sqlite3.Connection, changes: list[Parts]) -> None:
    """The event log begins with the latest alert changes, which are all that format 2 kept."""
    for details in map(dict, changes):
        row = details.pop("time"), details.pop("channel"), details.pop("message")
        query = "INSERT INTO events VALUES (?, ?, 'alert', ?, NULL, ?)"
        connection.execute(query, (*row, json.dumps(details)))


def _parts(connection: sqlite3.Connection, owner: str) -> Parts:
    parts = {}
    query = "SELECT key, value FROM state WHERE owner = ?"
    for key, text in connection.execute(query, (owner,)).fetchall():
        try:
            parts[key] = json.loads(text)
        except (ValueError, TypeError):
            log.error("the saved %s of %s is damaged, and is left behind", key, owner)
    return parts


def _anchors(dates: list[tuple[int, float]], parts: Parts, tau0: float) -> list[Row]:
    """Format 2 kept only the dates. The state has the tag and the arrival of the newest slot."""
    timeline, tagged = parts["intake"]["timeline"], parts["intake"]["tagged"]
    newest, arrival, tag = timeline["head"] - 1, timeline["last_arrival"], None
    if tagged["origin"] is not None:
        tag = tagged["origin"] + (newest - tagged["origin_slot"] + tagged["shift"]) * tau0
    if tag is not None and tag > _UNIX_TIME:
        return _dated_by_tags(dates or [(newest, tag)], tau0)
    if not dates and (last_sample := parts.get("stale", {}).get("last_sample")):
        dates = [(newest, last_sample)]  # format 1 kept no anchors
    if arrival is None and tag is None:
        return [(slot, date, None, None, False) for slot, date in dates]

    def counted_back(time: float | None, slot: int) -> float | None:
        return None if time is None else time - (newest - slot) * tau0

    known: list[tuple[int, float | None]] = [*dates] or [(newest, None)]
    return [
        (slot, date, counted_back(tag, slot), counted_back(arrival, slot), False)
        for slot, date in known
    ]


def _dated_by_tags(dates: list[tuple[int, float]], tau0: float) -> list[Row]:
    rows: list[Row] = []
    for (slot, date), (slot_before, date_before) in zip(dates, [dates[0], *dates], strict=False):
        has_stepped = abs(date - date_before - (slot - slot_before) * tau0) > 2 * tau0
        rows.append((slot, date, date, None, has_stepped))
    return rows


def _rewrite(
    connection: sqlite3.Connection, owner: str, old: Parts, *, is_a_covariance_hat: bool
) -> None:
    parts: Parts = {}
    for key, part in old.items():
        try:
            parts |= _converted(key, part, is_a_covariance_hat)
        except (ValueError, TypeError, LookupError, AttributeError):
            parts[key] = part  # the channel will say that it is unusable
    connection.execute("DELETE FROM state WHERE owner = ?", (owner,))
    rows = [(owner, key, json.dumps(part)) for key, part in parts.items()]
    connection.executemany("INSERT INTO state VALUES (?, ?, ?)", rows)


def _converted(key: str, part: Any, is_a_covariance_hat: bool) -> Parts:
    if key == "group":
        return _ensemble_plan(part)
    if key in _DROPPED_PARTS or key.startswith("unpaired "):  # those samples are in their channels
        return {}
    if key == "version" and part == 2:
        return {key: 3}
    if key == "intake":
        part["tagged"]["unconfirmed"] = part["tagged"].pop("doubted")
        part["timeline"]["wanted_from"] = part["timeline"]["head"] - _UNPAIRED_SLOTS
        return {f"intake {name}": value for name, value in part.items() if value is not None}
    if key.startswith("alerts "):
        memory = part["memory"]
        memory["failing_taus"] = memory.pop("offences", [])
        if baseline := memory.get("baseline"):
            baseline["periods"] = baseline.pop("eras")
            if is_a_covariance_hat:  # its baseline was not that of the hat's clock
                memory.update(baseline={}, learned_to=None)
    return {key: part}


def _ensemble_plan(old: Any) -> Parts:
    """A group keeps its slots, by which its clocks' alerts remember what they have seen."""
    offsets = {index: offset for index, offset in enumerate(old["offsets"]) if offset}
    if not offsets:
        return {}
    pivot = min(offsets, key=lambda index: index in old["absent"])
    realigned = [since - slots for slots, since, *_ in offsets.values() if since is not None]
    head = old["looks"][0][0] - 1 if old["looks"] else old["head"]
    return {
        "ensemble": {
            "pivot": [pivot, offsets[pivot][0], max(realigned, default=None)],
            "head": head,
        }
    }
