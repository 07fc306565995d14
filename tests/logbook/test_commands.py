"""The event log, and the operator's commands with a daemon and without one."""

import contextlib
import csv
import io
import json
import os
import signal
import socket
import stat
import subprocess

import pytest

from stabvard.store import entries
from tests.support.channels import close, curve
from tests.support.daemons import PHASE, T0, append, following, imported, ptp4l_log, tagged
from tests.support.processes import NOT_INSTALLABLE, eventually
from tests.support.runs import Run, document

NASTY = '=cmd()|<script>alert(1)</script> \x1b[2J\r\nBcc: x@example.org "é" \u202e'


def events(cli, config, *options):
    assert cli("events", "--config", config, "--output", "json", *options) == 0, cli.err
    return [json.loads(line) for line in cli.out.splitlines()]


def test_steps_outages_and_breaks_have_their_true_times(tmp_path):
    run = Run(tmp_path, document({"c": {"input": "phase", "alerts": {"j": {"kind": "jump"}}}}))
    text = [f"{T0 + k} {PHASE[k] + 1e-8 * (k >= 700)}" for k in (*range(1000), *range(1200, 1500))]
    run.send(text[:1001]).restart().send(text[1001:])
    run.send([f"{T0 + k - 5000} {PHASE[k]}" for k in range(1500, 1510)])
    [step], [outage], [broken] = (run.entries(kind) for kind in ("step", "outage", "break"))
    assert (step.time, step.details["size"]) == (T0 + 700, close(1e-8, 0.01))
    assert (outage.time, outage.until) == (T0 + 1000, T0 + 1200)
    assert (broken.time, broken.message) == (
        T0 - 3500,
        "the phase has a new origin: the time tags stepped by -5000 s",
    )
    assert [each.details["state"] for each in run.entries("alert")] == ["firing", "resolved"]


def test_each_change_of_lock_is_kept_far_beyond_the_last_fifty(tmp_path):
    run = Run(tmp_path, document({"c": {"format": "linuxptp", "input": "phase"}}))
    log = ptp4l_log(1e11 * PHASE[:1000], dict.fromkeys(range(5, 1000, 10), 0))
    assert len(run.send(log.splitlines()).restart().entries("lock")) == 200


def test_a_flood_is_bounded_and_spares_the_operators_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "MOST_ENTRIES", 30)
    run = Run(tmp_path, document({"c": {"input": "phase", "stale_after": 2}}))
    run.exclude("c", T0 - 9, T0 - 5).send(tagged(k for k in range(3000) if k % 20 < 15))
    assert len(run.entries("exclusion")) == 1
    assert [each.time for each in run.entries("outage")] == [T0 + k for k in range(2395, 2980, 20)]


@pytest.mark.parametrize("is_running", [True, False])
def test_notes_exclusions_and_a_backup(cli, lab, tmp_path, is_running):
    settings = following(tmp_path / "log") | {"commit_interval": "1m"}
    append(tmp_path / "log", tagged(range(2000)))
    daemon = lab.daemon(**settings)
    first, config = daemon.report("c", 2000), ("--config", daemon.config)
    if not is_running:
        assert daemon.stop() == 0
        assert (cli("status", *config), "no daemon is running" in cli.err) == (1, True)
    assert cli("note", *config, "--channel", "c", "--at", T0 + 5, NASTY) == 0, cli.err
    stretch = "--from", T0 + 100, "--to", T0 + 199
    assert cli("exclude", *config, "--channel", "c", *stretch, "--reason", NASTY) == 0, cli.err
    assert cli.out.startswith("exclusion 1: channel c, 2026-03-04T10:16:47Z to")
    assert cli("backup", *config, tmp_path / "copy.db") == 0, cli.err
    found = events(cli, daemon.config, "--channel", "c", "--to", T0 + 150)
    assert [(each["type"], each["time"], each["message"]) for each in found] == [
        ("note", T0 + 5, NASTY),
        ("exclusion", T0 + 100, NASTY),
    ]
    for command in (["events"], ["exclude", "--list"]):
        assert cli(*command, *config) == 0
        assert "<script>alert(1)</script> \\x1b[2J\\r\\nBcc" in cli.out
        assert cli.out.replace("\n", "").isprintable()
        assert cli(*command, *config, "--output", "csv") == 0
        cells = [cell for row in csv.reader(io.StringIO(cli.out)) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)
        assert any(cell.startswith("'=cmd") for cell in cells)
    if not is_running:
        daemon.start()
    expected = cli.analyze(tagged([*range(100), *range(200, 2000)]), "--input", "phase")
    assert curve(daemon.report("c", 1900)) == close(curve(expected))
    assert daemon.api(f"events?channel=c&from={T0 + 150}&to={T0 + 160}")["events"] == found[1:]
    assert daemon.metric("event_timestamp_seconds", type="note") == T0 + 5
    assert cli("exclude", *config, "--undo", 1) == 0
    assert curve(daemon.report("c", 2000)) == close(curve(first))
    assert (cli("exclude", *config, "--undo", 1), "no exclusion 1" in cli.err) == (2, True)

    # The manual's way to restore a backup.
    assert daemon.stop() == 0
    (tmp_path / "stabvard").rename(tmp_path / "old")
    (tmp_path / "stabvard").mkdir()
    (tmp_path / "copy.db").rename(tmp_path / "stabvard/stabvard.db")
    assert curve(daemon.start().report("c", 1900)) == close(curve(expected))


def test_starts_reloads_and_a_crash_are_on_record(cli, lab, tmp_path):
    daemon = lab.daemon(**following(tmp_path / "log"))
    assert daemon.url and daemon.reload() and events(cli, daemon.config)
    daemon.stop(signal.SIGKILL)
    assert cli("note", "--config", daemon.config, "past", "a", "stale", "socket") == 0, cli.err
    assert daemon.start().url and daemon.stop() == 0
    found = events(cli, daemon.config)
    assert [each["type"] for each in found] == ["start", "reload", "note", "start", "stop"]
    assert "did not stop cleanly" in found[3]["message"]


def test_status_and_accept(cli, lab, tmp_path):
    alerts = {"worse": {"kind": "degradation", "window": 200, "baseline": 3000}}
    daemon = lab.daemon(**following(tmp_path / "log", alerts=alerts))
    append(tmp_path / "log", tagged(range(2000)))
    daemon.report("c", 2000)
    assert cli("status", "--config", daemon.config) == 0
    append(
        tmp_path / "log",
        [f"{T0 + k} {PHASE[k] + 9 * (PHASE[k] - PHASE[2000])}" for k in range(2000, 3000)],
    )
    daemon.report("c", 3000)
    assert cli("status", "--config", daemon.config) == 3
    assert "firing: worse" in cli.out and "times the baseline's" in cli.out
    assert cli("accept", "--config", daemon.config, "--channel", "c", "--alert", "worse") == 0
    daemon.until("alert_firing", 0, alert="worse")
    assert cli("status", "--config", daemon.config) == 0


def test_an_import_needs_no_stop_and_loses_no_live_reading(cli, lab, tmp_path):
    settings = following(tmp_path / "log")
    settings["channels"] |= {
        "d": settings["channels"]["c"] | {"scale": 3},
        "e": {"difference": ["d", "c"]},
    }
    append(tmp_path / "log", tagged(range(2000, 2100)))
    daemon = lab.daemon(**settings)
    daemon.report("c", 100)
    old = cli.file(tagged(range(2050)))
    for channel, slots in (("c", range(2100, 2550)), ("d", range(2550, 3000))):
        importing = lab.command("import", old, "--config", daemon.config, "--channel", channel)
        for slot in slots:
            append(tmp_path / "log", tagged([slot]))
            with contextlib.suppress(subprocess.TimeoutExpired):
                importing.process.wait(0.01)
        assert importing.wait() == 0 and "2,000 samples added" in importing.log
    expected = curve(cli.analyze(tagged(range(3000)), "--input", "phase"))
    assert curve(daemon.report("c", 3000)) == close(expected)
    assert curve(daemon.report("e", 3000)) == close({tau: 2 * x for tau, x in expected.items()})
    assert daemon.metric("breaks_total") == daemon.metric("channel_errors_total") == 0
    daemon.stop(signal.SIGKILL)
    assert curve(daemon.start().report("c", 3000)) == close(expected)


def test_the_socket_is_private_and_has_limits(cli, lab, tmp_path, monkeypatch):
    folder = tmp_path / ("long" * 40)
    daemon = lab.daemon(**following(tmp_path / "log"), state_dir=str(folder))
    assert daemon.url and stat.S_IMODE((folder / "control.sock").stat().st_mode) == 0o600
    monkeypatch.chdir(folder)

    def refusal(request):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect("control.sock")
            with contextlib.suppress(BrokenPipeError):
                connection.sendall(request)
            return json.loads(connection.makefile().readline())["failure"]["message"]

    note = {"command": "note", "time": T0, "text": "x" * 1001}
    assert "at most 1000 characters" in refusal(json.dumps(note).encode() + b"\n")
    assert "a bad request" in refusal(b"\xff[[[\n")
    assert "at most 1,048,576 bytes" in refusal(b"x" * (2 << 20))
    with contextlib.ExitStack() as idle:
        for _ in range(16):
            idle.enter_context(socket.socket(socket.AF_UNIX)).connect("control.sock")
        assert "16 requests already" in refusal(b"")
    eventually(lambda: cli("status", "--config", daemon.config) == 0)
    assert (cli("note", "--config", daemon.config, "x" * 1001), "1,000" in cli.err) == (2, True)
    for options, problem in ((["--channel", "nobody"], "no channel"), (["--at", "1e15"], "years")):
        assert (cli("note", "--config", daemon.config, *options, "x"), problem in cli.err) == (
            2,
            True,
        )


@pytest.mark.skipif(os.geteuid() != 0, reason=f"it needs root; {NOT_INSTALLABLE}")
def test_root_leaves_every_file_to_the_folders_owner(cli, lab, tmp_path):
    folder, config = tmp_path / "stabvard", lab.configure(**following(tmp_path / "log"))
    folder.mkdir()
    os.chown(folder, 4321, 4321)
    imported(cli, config, tagged(range(500)))
    for command in (["note", "x"], ["events"], ["backup", folder / "copy.db"], ["series"]):
        assert cli(*command, "--config", config) == 0, cli.err
        assert {path.stat().st_uid for path in folder.rglob("*")} == {4321}
