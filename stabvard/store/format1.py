"""Migrates a store from format 1, whose state was lists with no names, to format 2.

It works on plain JSON, so that later changes to the classes of the state cannot change it.
"""

import json
import logging
import re
import sqlite3
from collections import defaultdict
from collections.abc import Callable
from typing import Any

log = logging.getLogger(__name__)
Parts = dict[str, Any]
UNCLAIMED, CLAIMED = 1, 2
"""The values of `series.inherited`. It is 0 for a series that format 1 did not write."""
_NEW_FACTS = ("pattern", "time", "parents")
_CHANNEL = re.compile(r'channel (.*?) (\{"input": .*\})', re.S)


def old_meaning(meaning: str) -> str:
    """What format 1 would have called a series. It left out some of the facts."""
    facts = json.loads(meaning)
    return json.dumps({key: fact for key, fact in facts.items() if key not in _NEW_FACTS})


def to_format_2(connection: sqlite3.Connection) -> None:
    connection.execute("ALTER TABLE series ADD COLUMN inherited INTEGER NOT NULL DEFAULT 0")
    is_in_memory = connection.execute("SELECT 1 FROM sqlite_temp_schema").fetchone()
    for table in (
        "digests (series INTEGER NOT NULL, stride INTEGER NOT NULL, era INTEGER NOT NULL, "
        "content BLOB NOT NULL, crc INTEGER NOT NULL, UNIQUE (series, stride, era))",
        "anchors (series INTEGER NOT NULL, slot INTEGER NOT NULL, time REAL NOT NULL, "
        "UNIQUE (series, slot))",
    ):
        connection.execute(f"CREATE {'TEMP' if is_in_memory else ''} TABLE {table}")
    owners: dict[str, dict[str, str]] = defaultdict(dict)
    for owner, key, text in connection.execute("SELECT owner, key, value FROM state").fetchall():
        owners[owner][key] = text
    for owner, texts in owners.items():
        if channel := _CHANNEL.fullmatch(owner):
            # A hat has no samples, and so had no row by which its state could be claimed.
            connection.execute(
                "INSERT OR IGNORE INTO series (channel, meaning) VALUES (?, ?)", channel.groups()
            )
            _rewrite(connection, owner, texts, _channel_parts, {"version": 2})
        elif owner.startswith("source "):
            _rewrite(connection, owner, texts, _source_parts, {})
    connection.execute("UPDATE series SET inherited = ?", (UNCLAIMED,))


def _rewrite(
    connection: sqlite3.Connection,
    owner: str,
    texts: dict[str, str],
    convert: Callable[[str, Any], Parts],
    parts: Parts,
) -> None:
    """Replace one owner's saved state by `parts` and what `convert` makes of each old key."""
    for key, text in texts.items():
        try:
            for name, part in convert(key, json.loads(text)).items():
                parts[name] = parts[name] | part if name in parts else part
        except (ValueError, TypeError, LookupError):
            log.error("the saved %s of %s is damaged, and is left behind", key, owner)
    connection.execute("DELETE FROM state WHERE owner = ?", (owner,))
    rows = [(owner, name, json.dumps(part)) for name, part in parts.items()]
    connection.executemany("INSERT INTO state VALUES (?, ?, ?)", rows)


def _channel_parts(key: str, old: Any) -> Parts:
    if key.startswith("alert "):
        return {f"alerts {key.removeprefix('alert ')}": _alert(old)}
    if key == "intake":
        return {"intake": _intake(old)}
    return {
        "last_sample": {"stale": {"last_sample": old}},
        "stale": {"stale": {"firing": old}},
        "origin": {"provenance": {"origin": old}},
        "changes": {"changes": old},
    }[key]


def _intake(old: Any) -> Parts:
    names = "origin", "origin_slot", "shift", "pace", "doubted"
    return {
        "timeline": {key: old[key] for key in ("head", "last_arrival", "broken")},
        "tagged": dict(zip(names, old["tagged"], strict=True)),
        "untagged": {"held": old["untagged"], "interrupted": True},
        "parser": {"reads": None, "memory": {"followed": old["followed"]}},
        "notices": {},
    }


def _alert(old: Any) -> Parts:
    kind, judge, text = old["kind"], old["judge"], old["text"]
    measures = {"kind": kind}
    memory: Parts = {}
    # Only the message tells at which tau a firing alert saw its fault.
    if kind in ("mask", "degradation") and (at := re.match(r"(\w+) at ([\d.]+) s is", text or "")):
        measures["estimator"], memory["offences"] = at[1], [[float(at[2]), 1]]
    if kind == "degradation":
        measures["estimator"], frozen_until, baselines = judge
        # Any other baseline is learned again from the samples. These have a fault among them.
        if baselines and (old["firing"] or frozen_until > baselines[-1][0]):
            curve = [[tau, 3, v**2, v**4, v**2, v**2, 0] for tau, v, _, _ in baselines[0][1]]
            memory["baseline"] = {"eras": [[0, curve]], "curve": curve}
            memory["learned_to"] = frozen_until
    elif kind == "jump":
        memory["findings"] = judge
    return {
        "measures": measures,
        "memory": memory,
        "text": text or "there has been no look since the start",
        **{key: old[key] for key in ("firing", "turning_since", "informed")},
    }


def _source_parts(kind: str, old: Any) -> Parts:
    if old is None:
        return {}
    if kind == "mqtt":
        return {kind: {"subscribed": old["subscribed"], "received": old["recent"]}}
    names = {"file": ("path", "name", "inode", "offset", "mark"), "simulated": ("epoch", "slot")}
    return {kind: dict(zip(names[kind], old, strict=True))}
