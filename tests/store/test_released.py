"""Each store in `released/` was written by the daemon of its release, and never changes."""

import hashlib
import json
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from stabvard.store.migrations import VERSION
from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.processes import eventually

RELEASED = Path(__file__).parent / "released"
FIRING = {("ab", "worse"), ("ab", "spec"), ("a-alone", "spec")}

WITH_GROUPS = ["format-2", "format-3"]


def lab_phases():
    """Three clocks, in whole ns. a steps at 1500, and is eight times worse from 2500 to 3300."""
    rng = random.Random(1)
    rows = [[int(rng.random() * 4) for _ in "abc"] for _ in range(4000)]
    phases, slots = np.array(rows), np.arange(4000)
    phases[:, 0] *= np.where((slots >= 2500) & (slots < 3300), 8, 1)
    phases[1500:, 0] += 40
    return phases


def lab_lines(start, stop):
    rows = enumerate(lab_phases()[start:stop].tolist(), T0 + start)
    return "".join(f"{time} {a} {b} {c}\n" for time, (a, b, c) in rows)


def long_phase():
    rng = random.Random(2)
    return np.cumsum([int(rng.random() * 3) - 1 for _ in range(150_000)])


def long_lines():
    return [f"{time} {value}" for time, value in enumerate(long_phase().tolist(), T0)]


def servo_phase():
    rng = random.Random(3)
    return np.array([int(rng.random() * 9) for _ in range(600)])


def servo_lines():
    """Unlocked from 100 to 120. The store's operator has excluded 300 to 400, and left a note."""
    rows = enumerate(servo_phase().tolist())
    return [f"{T0 + k} {value} {'lost' if 100 <= k < 120 else 'ok'}" for k, value in rows]


def opened(lab, name, broker=None):
    config = shutil.copytree(RELEASED / name, lab.folder / "stabvard") / "stabvard.yaml"
    if "port: PORT" in (text := config.read_text()):
        config.write_text(text.replace("PORT", str((broker or lab.broker()).port)))
    return config


def firing(daemon):
    alerts = daemon.api("alerts")["alerts"]
    return {(alert["channel"], alert["alert"]) for alert in alerts if alert["state"] == "firing"}


def format_of(config):
    with closing(sqlite3.connect(config.with_name("stabvard.db"))) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def assert_the_lab_is_whole(daemon, end):
    a, b, c = 1e-9 * lab_phases()[end - 2001 : end].T
    for name, phase in {"c": c, "ab": a - b, "ac": a - c}.items():
        expected = {m: close(oracle.naive(phase, "phase", "oadev", m)[0]) for m in (1, 512)}
        eventually(
            lambda name=name, expected=expected: (
                {m: curve(daemon.api(f"channels/{name}")).get(m) for m in expected} == expected
            )
        )


def test_no_released_store_has_changed():
    for line in (RELEASED / "SHA256SUMS").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((RELEASED / name).read_bytes()).hexdigest() == digest


def test_samples_breaks_and_an_alert_of_format_1(lab, cli):
    config = opened(lab, "format-1")
    assert cli("export", "--config", config, "--channel", "clock") == 0
    expected = [0 if 300 <= k < 320 else close(1e-9 * (k % 7 + 1)) for k in range(1000)]
    assert np.loadtxt(cli.out.splitlines()).tolist() == expected
    assert cli.out.splitlines().index("# break") == len(cli.out.splitlines()) - 401
    offline = cli.analyze(cli.out)
    assert cli("export", "--config", config, "--channel", "ocxo") == 0
    assert np.loadtxt(cli.out.splitlines()).tolist() == close([2e-9] * 300)
    assert format_of(config) == 1
    daemon = lab.command("run", "--config", config)
    assert curve(daemon.report("clock", 980)) == close(curve(offline))
    assert daemon.metric("alert_firing", channel="ocxo", alert="offset") == 1
    assert [change["alert"] for change in daemon.api("alerts")["changes"]] == ["offset"]


@pytest.mark.parametrize(
    ("name", "fires"),
    [
        ("format-1-derived", FIRING),
        *((name, FIRING | {("lab.a", "worse")}) for name in WITH_GROUPS),
    ],
)
def test_derived_channels_and_alerts_carry_on(lab, name, fires):
    config = opened(lab, name, broker := lab.broker())
    daemon = lab.command("run", "--config", config).until("source_up", 1)
    assert_the_lab_is_whole(daemon, 3000)
    assert firing(daemon) == fires
    before = daemon.api("alerts")["changes"]
    assert [found["size"] for found in daemon.api("traces/ab")["findings"][:1]] == close(
        [4e-8], 0.1
    )
    broker.publish("lab", lab_lines(3000, 4000).splitlines())
    assert_the_lab_is_whole(daemon, 4000)
    news = [change for change in daemon.api("alerts")["changes"] if change not in before]
    assert sorted(
        (change["channel"], change["alert"], change["state"]) for change in news
    ) == sorted((*alert, "resolved") for alert in fires)
    assert (daemon.metric("breaks_total"), "afresh" in daemon.log) == (0, False)
    assert format_of(config) == VERSION


def test_the_journal_lock_and_logbook_of_format_3(lab, cli):
    config = opened(lab, "format-3")
    with closing(sqlite3.connect(config.with_name("stabvard.db"))) as database:
        assert database.execute("SELECT count(*) FROM journal").fetchone()[0] > 1
    assert cli("export", "--config", config, "--channel", "c", "--all") == 0
    exported = np.round(1e9 * np.loadtxt(cli.out.splitlines()), 9)
    assert exported.tolist() == lab_phases()[:3000, 2].tolist()
    assert cli("events", "--config", config, "--channel", "servo", "--output", "json") == 0
    events = [(each["type"], each["time"] - T0) for each in map(json.loads, cli.out.splitlines())]
    assert {("lock", 100), ("lock", 120), ("note", 200), ("exclusion", 300)} <= set(events)
    report = lab.command("run", "--config", config).report("servo", 479)
    readings = 1e-9 * np.delete(servo_phase(), range(300, 401))
    assert (report["phase"]["mean"], report["phase"]["last"]) == close(
        (readings.mean(), readings[-1])
    )


@pytest.mark.parametrize("name", WITH_GROUPS)
def test_the_thinned_record(lab, cli, name):
    config = opened(lab, name)
    assert cli("export", "--config", config, "--channel", "long", "--all") == 0
    assert len(cli.out.splitlines()) < 75_000
    report = lab.command("run", "--config", config).api(f"channels/long?from={T0}")
    assert (report["samples"], report["from"]) == (150_000, T0)
    for factor in (1, 512, 8192):
        expected = 1e-9 * oracle.naive(long_phase(), "phase", "oadev", factor)[0]
        assert curve(report)[factor] == close(expected, 0.01)


def test_a_difference_whose_parents_change_with_the_upgrade_begins_anew(lab):
    config = opened(lab, "format-1-derived")
    config.write_text(config.read_text().replace("unit: ns, column", "unit: ps, column"))
    daemon = lab.command("run", "--config", config)
    assert [daemon.api(f"channels/{name}")["samples"] for name in ("ab", "c")] == [0, 2001]


def test_an_old_store_that_cannot_be_written_is_read_and_migrated_later(lab):
    config, unlimited = opened(lab, "format-1-derived"), resource.getrlimit(resource.RLIMIT_FSIZE)
    daemon = lab.command(
        *("run", "--config", config),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, unlimited[1])),
    )
    assert_the_lab_is_whole(daemon.until("store_up", 0), 3000)
    assert firing(daemon) == FIRING
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
    assert daemon.until("store_up", 1).stop() == 0
    assert_the_lab_is_whole(daemon.start(), 3000)
    assert (firing(daemon), format_of(config)) == (FIRING, VERSION)


KILLED_AT_A_STATEMENT = """
import os, signal, sys
from pathlib import Path
from stabvard.store import opening
from stabvard.store.store import Store

connect, left = opening.connect, [int(sys.argv[2])]

def count(statement):
    left[0] -= not statement.startswith(("PRAGMA", "SELECT"))
    if left[0] < 0:
        os.kill(os.getpid(), signal.SIGKILL)

def doomed(uri):
    connection = connect(uri)
    connection.execute("PRAGMA cache_size = 1")  # so that half-done work reaches the disk
    connection.set_trace_callback(count)
    return connection

opening.connect = doomed
Store(Path(sys.argv[1]))
"""


@pytest.mark.parametrize("statements", [2, 40])
def test_a_migration_that_is_killed_loses_nothing(lab, statements):
    config = opened(lab, "format-1-derived")
    command = [sys.executable, "-c", KILLED_AT_A_STATEMENT, config.parent, json.dumps(statements)]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    assert format_of(config) == 1
    daemon = lab.command("run", "--config", config)
    assert_the_lab_is_whole(daemon, 3000)
    assert firing(daemon) == FIRING
