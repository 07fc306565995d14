"""Pushes a simulated year at 1 Hz through one channel of the real daemon, by way of a broker.

The oscillator is 1e-6 off frequency, loses a reading now and then, and has one glitch of 1 s. Each
month the daemon's deviation is compared with a plain sum over the same day in extended precision.
"""

import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from stabvard.store.opening import open_to_read
from tests.support import oracle
from tests.support.processes import eventually, temporary_lab

DAY = 86400
TAUS = [1, 16, 256, 4096]
_MESSAGE = 4800
_SETTLING = 6
_LOG_BYTES = 8 << 20
_MEMORY_GROWTH, _STORE_GROWTH, _ERROR = 1.05, 1.05, 1e-9


def _error(report: dict[str, Any], day: Any) -> float:
    return float(
        max(
            abs(
                point["raw"]
                / oracle.naive(day, "frequency", point["estimator"], int(point["tau"]))[0]
                - 1
            )
            for point in report["points"]
            if point["estimator"] in ("oadev", "ohdev")
            or (point["estimator"] == "mdev" and point["tau"] < 1000)
        )
    )


def _database_bytes(path: Path) -> int:
    """The database's size, with the pages that are as yet only in its write-ahead log."""
    query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    with closing(open_to_read(path)) as connection:
        return int(connection.execute(query).fetchone()[0])


def _send(broker: Any, daemon: Any, lines: list[str], sent_before: int) -> None:
    """Send readings, each message once the daemon has dealt with the one before.

    The store keeps a backlog beyond the retention, so a burst would set the database's size.
    """
    for start in range(0, len(lines), _MESSAGE):
        message = lines[start : start + _MESSAGE]
        broker.publish("t", ["\n".join(message)])
        count = sent_before + start + len(message)
        eventually(lambda n=count: daemon.api("channels")["channels"][0]["samples"] == n)


def soak(lab: Any, days: int) -> bool:
    broker, rng = lab.broker(), np.random.default_rng(0)
    channel = {
        "source": "lab",
        "topic": "t",
        "input": "frequency",
        "taus": TAUS,
        "stale_after": "1h",
    }
    daemon = lab.daemon(sources={"lab": broker.source}, channels={"c": channel}).until(
        "source_up", 1
    )
    print("| Day | Memory, MB | Database, MB | Largest relative error |\n| --- | --- | --- | --- |")
    rows, sent = [], 0
    for number in range(1, days + 1):
        day = 1e-6 + 1e-12 * rng.standard_normal(DAY)
        day[rng.integers(DAY - 1, size=2)] = np.nan
        day[100] += number == 3
        start = 1772619307 + number * DAY
        lines = [f"{start + k} {y!r}" for k, y in enumerate(day.tolist()) if not np.isnan(y)]
        _send(broker, daemon, lines, sent)
        sent += len(lines)
        if number % 30 == 0 or number == days:
            time.sleep(_SETTLING)  # a pass that is under way holds scratch
            size = _database_bytes(lab.folder / "stabvard/stabvard.db")
            assert daemon.metric("store_size_bytes") < size + _LOG_BYTES
            rows.append(
                (daemon.memory("VmRSS") / 1e6, size / 1e6, _error(daemon.api("channels/c"), day))
            )
            print("| {} | {:.1f} | {:.2f} | {:.1e} |".format(number, *rows[-1]), flush=True)
    memory, store, errors = np.array(rows).T
    flat = memory.max() <= _MEMORY_GROWTH * memory[0] and store.max() <= _STORE_GROWTH * store[0]
    return bool(flat and errors.max() < _ERROR)


if __name__ == "__main__":
    with temporary_lab() as soak_lab:
        passed = soak(soak_lab, int(sys.argv[1]) if sys.argv[1:] else 365)
    sys.exit(0 if passed else "memory or the store grew, or the sums drifted")
