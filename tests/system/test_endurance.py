"""Kills, restarts, failing parts and hostile sizes."""

import itertools
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
import time
import urllib.error
from contextlib import closing

import numpy as np
import pytest

from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.daemons import PHASE, T0, exported, one_channel, tagged
from tests.support.instruments import Port
from tests.support.marks import slow
from tests.support.processes import eventually, fetch


@pytest.mark.parametrize("kills", [4, slow(20)])
def test_kills_lose_no_sample_and_count_none_twice(lab, cli, kills):
    """Beside the tagged readings go untagged ones, in which a second delivery would show."""
    broker, sent = lab.broker(), itertools.count(1)
    config = one_channel(broker)
    config["channels"]["bare"] = config["channels"]["c"] | {"topic": "bare", "tau0": "1ms"}
    config["channels"]["bare"] |= {"windows": ["10m"]}
    daemon = lab.daemon(**config, commit_interval=0.3).until("source_up", 1)
    done = threading.Event()

    def stream():
        with broker.client() as client:
            while not done.wait(0.03):
                number = next(sent)
                client.publish("t", f"{T0 + number} {number}", qos=1)
                client.publish("bare", number, qos=1).wait_for_publish()

    publisher = threading.Thread(target=stream)
    publisher.start()
    lab.callback(done.set)
    for pause in np.random.default_rng(0).uniform(0, 0.5, kills):
        time.sleep(pause)
        daemon.stop(signal.SIGKILL)
        daemon.start().logged("is connected", times=daemon.starts)
    done.set()
    publisher.join()
    expected = list(range(1, next(sent)))
    for name in config["channels"]:
        eventually(lambda name=name: daemon.api(f"channels/{name}")["samples"] >= len(expected))
    assert daemon.stop() == 0
    assert np.loadtxt(exported(cli, daemon).splitlines()).tolist() == expected
    bare = np.loadtxt(exported(cli, daemon, channel="bare").splitlines())
    assert bare[bare != 0].tolist() == expected
    assert not list(lab.folder.glob("stabvard/*damaged*"))
    with closing(sqlite3.connect(lab.folder / "stabvard/stabvard.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize("has_tags", [True, False])
def test_a_restart_with_a_backlog_equals_an_uninterrupted_run(lab, cli, has_tags):
    broker = lab.broker()
    config = one_channel(broker, windows=[2000], estimators="adev,oadev,mdev,f_oadev")
    daemon, witness = (lab.daemon(name, **config) for name in ("restarted", "witness"))
    lines = [line.split()[1] if not has_tags else line for line in tagged(range(3000))]
    daemon.until("source_up", 1), witness.until("source_up", 1)
    broker.publish("t", lines[:1], retain=True)
    publisher = threading.Thread(target=broker.publish, args=["t", lines[1:2500]])
    publisher.start()
    eventually(lambda: daemon.metric("samples_total"))
    assert daemon.stop() == 0
    publisher.join()
    daemon.start().until("rejected_samples_total", 1, reason="retained")
    broker.publish("t", lines[2500:])
    eventually(lambda: exported(cli, daemon).split()[-1] == lines[-1].split()[-1])
    offline = cli.analyze(exported(cli, daemon), "--estimators", "adev,oadev,mdev,f_oadev")
    assert curve(offline)[1] == close(oracle.naive(PHASE[-2001:], "phase", "oadev", 1)[0])
    expected = [(p["tau"], close(p["value"]), close(p["edf"], 1e-6)) for p in offline["points"]]
    for process in (witness, daemon):
        eventually(
            lambda process=process: (
                [(p["tau"], p["value"], p["edf"]) for p in process.api("channels/c")["points"]]
                == expected
            )
        )


@pytest.mark.parametrize("backlog", [False, True])
def test_downtime_is_a_gap_unless_a_backlog_fills_it(lab, backlog):
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker, tau0=0.1, stale_after=0.5)).until("source_up", 1)
    broker.publish("t", ["0\n" * 500])
    daemon.report("c", 500)
    assert daemon.stop() == 0
    time.sleep(0.5)
    if not backlog:
        daemon.start().until("source_up", 1)
    broker.publish("t", ["0\n" * 500])
    if backlog:
        daemon.start()
    assert (daemon.report("c", 1000)["missing"] > 5) == (not backlog)


def test_a_broker_restart_and_an_unplugged_port_are_survived_and_seen(lab):
    broker, port = lab.broker(), lab.enter_context(closing(Port(lab.folder / "tty")))
    config = one_channel(broker)
    config["sources"]["bench"] = port.source
    config["channels"]["s"] = {"source": "bench", "input": "phase", "tau0": "10ms"}
    daemon = lab.daemon(**config).until("source_up", 2)
    broker.publish("t", tagged(range(10)))
    daemon.report("c", 10)
    broker.stop()
    daemon.until("source_up", 0, source="lab")
    port.send([1] * 10)
    daemon.report("s", 10)
    port.close()
    broker.start()
    daemon.until("source_up", 0, source="bench").until("source_up", 1, source="lab")
    broker.publish("t", tagged(range(15, 25)))
    assert daemon.report("c", 20)["missing"] == 5
    port.plug()
    daemon.until("source_up", 2)
    port.send([2] * 10)
    report = daemon.report("s", 20)
    assert report["missing"] > 10
    assert set(curve(report).values()) == {0}
    assert "Traceback" not in daemon.log


def test_a_stop_that_cannot_save_says_what_is_lost(lab):
    port = lab.enter_context(closing(Port(lab.folder / "tty")))
    channels = {"c": {"source": "s", "input": "phase"}}
    daemon = lab.daemon(sources={"s": port.source}, channels=channels).until("source_up", 1)
    with closing(sqlite3.connect(lab.folder / "stabvard/stabvard.db", 60)) as other:
        other.execute("BEGIN IMMEDIATE")
        port.send([1] * 10)
        daemon.report("c", 10)
        assert daemon.stop() == 1
    assert "10 samples and the state since the last commit could not be saved" in daemon.log


def test_an_export_into_an_open_pager_does_not_hold_the_store(lab):
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker), commit_interval=0.1).until("source_up", 1)
    broker.publish("t", ["\n".join(f"{T0 + slot} {slot}e-9" for slot in range(80_000))])
    daemon.report("c", 80_000)
    assert daemon.stop() == 0
    daemon.start().until("source_up", 1)
    command = [sys.executable, "-m", "stabvard", "export", "--config", daemon.config]
    with subprocess.Popen([*command, "--channel", "c"], stdout=subprocess.PIPE) as export:
        assert export.stdout.read(1)
        broker.publish("t", [f"{T0 + 80_000} 0"])
        daemon.report("c", 80_001)
        with closing(sqlite3.connect(lab.folder / "stabvard/stabvard.db", 0.5)) as database:
            emptying = "PRAGMA wal_checkpoint(TRUNCATE)"
            eventually(lambda: database.execute(emptying).fetchone() == (0, 0, 0))
        assert export.poll() is None
        export.stdout.read()


def test_a_reload_gives_a_new_channel_the_heading_of_a_followed_log(lab):
    log = lab.folder / "log.csv"
    log.write_text(f"time,a,b\n{T0},1,2\n")
    keys = {"sources": {"log": {"kind": "file", "path": "log.csv"}}}
    keys["defaults"] = {"source": "log", "input": "frequency"}
    daemon = lab.daemon(**keys, channels={"a": {"column": "a"}})
    daemon.report("a", 1)
    lab.configure(**keys, channels={name: {"column": name} for name in "ab"})
    daemon.reload()
    with log.open("a") as file:
        file.write(f"{T0 + 1},1,2\n")
    report = daemon.report("b", 1)
    assert (report["frequency_offset"], report["rejected"]) == (2, 0)


def test_oversized_input_is_refused_under_a_memory_cap(lab):
    broker, port = lab.broker(), lab.enter_context(closing(Port(lab.folder / "tty")))
    config = one_channel(broker)
    config["sources"]["bench"] = port.source
    config["channels"]["s"] = {"source": "bench", "input": "phase"}
    daemon = lab.daemon(**config).until("source_up", 2)
    cap = daemon.memory("VmData") + (96 << 20)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA, (cap, cap))
    broker.publish(
        "t",
        [b"1" * (128 << 20), "[" * 1_000_000, "1" * 1_000_000, *["junk"] * 300, *tagged(range(3))],
    )
    port.send(["1" * (8 << 20), 1, 2, 3])
    daemon.report("c", 3), daemon.report("s", 3)
    for reason, count in {"too_large": 1, "too_deep": 1, "too_long": 2, "unreadable": 300}.items():
        assert daemon.metric("rejected_samples_total", reason=reason) == count
    for length, status in ((5000, 414), (50_000, 400)):
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            fetch(f"{daemon.url}/api/v1/channels/c?window={'1' * length}")
    assert daemon.metric("http_refused_requests_total") == 2
    assert len(daemon.log.splitlines()) < 12


def test_systemd_hears_of_readiness_progress_reloads_and_the_stop(lab):
    listener = lab.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind(address := f"\0stabvard-test-{time.time_ns()}")
    listener.settimeout(60)
    heard = (listener.recv(4096).decode().split("\n")[0] for _ in itertools.count())
    daemon = lab.daemon(
        env={"NOTIFY_SOCKET": "@" + address[1:], "WATCHDOG_USEC": "300000"},
        sources={"s": {"kind": "simulated"}},
        channels={"c": {"source": "s"}},
    )
    heard = (message for message in heard if not message.startswith("EXTEND"))
    assert [next(heard) for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    assert fetch(f"{daemon.url}/healthz") == "ok\n"
    others = (message for message in heard if message != "WATCHDOG=1")
    daemon.process.send_signal(signal.SIGHUP)
    assert (next(others), next(others)) == ("RELOADING=1", "READY=1")
    second = lab.command("run", "--config", daemon.config)
    assert (second.wait(), "another stabvard is using it" in second.log) == (78, True)
    daemon.process.terminate()
    assert (next(others), daemon.process.wait(5)) == ("STOPPING=1", 0)


def test_a_reload_keeps_history_and_ports_and_refuses_a_bad_file(lab, cli):
    port, broker = lab.enter_context(closing(Port(lab.folder / "tty"))), lab.broker()
    sources = {"bench": port.source, "lab": broker.source}
    kept = {"source": "bench", "input": "phase", "stale_after": "1h"}
    daemon = lab.daemon(sources=sources, channels={"c": kept, "kept": kept}).until("source_up", 2)

    def reload(**channels):
        lab.configure(sources=sources, channels=channels | {"kept": kept})
        daemon.reload()

    port.write("0\n1\n0\n1\n0.")
    daemon.report("c", 4)
    reload(
        c=kept | {"windows": [100], "estimators": "tdev"},
        new={"source": "lab", "topic": "t", "input": "phase"},
    )
    port.write("0\n1\n")
    assert curve(daemon.report("c", 6), "tdev")[1] == close((2 / 3) ** 0.5)
    eventually(
        lambda: broker.publish("t", tagged([0])) or daemon.metric("samples_total", channel="new")
    )
    reload(c=kept | {"tau0": "soon"})
    assert daemon.metric("config_reload_successful") == 0
    reload(c=kept | {"column": "--1", "pattern": "("})
    daemon.report("c", 6)
    reload(c=kept | {"unit": "ns"})
    port.write("0\n1\n0\n")
    assert curve(daemon.report("c", 3)) == {1: close(2**0.5 * 1e-9)}
    assert daemon.metric("samples_total", channel="new") is None
    reload(c=kept)
    daemon.report("c", 6)
    assert len(exported(cli, daemon, "--list").splitlines()) == 2
    assert (daemon.metric("samples_total", channel="kept"), daemon.log.count("is connected")) == (
        9,
        2,
    )


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_phase_from_another_topic_does_not_join_on(lab, how):
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker)).until("source_up", 1)
    broker.publish("t", [f"{T0 + slot} 0" for slot in range(10)])
    daemon.report("c", 10)
    lab.configure(**one_channel(broker, topic="other"))
    if how == "reload":
        daemon.process.send_signal(signal.SIGHUP)
    else:
        assert daemon.stop() == 0
        daemon.start()
    lines = [f"{T0 + slot} 1e-6" for slot in range(10, 20)]
    eventually(lambda: broker.publish("other", lines[:1]) or daemon.metric("breaks_total"))
    broker.publish("other", lines[1:])
    assert set(curve(daemon.report("c", 20)).values()) == {0}


def test_a_stale_channel_keeps_its_values(lab):
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker, tau0=0.1, stale_after=1)).until("source_up", 1)
    broker.publish("t", [0, 1, 0])
    daemon.until("samples_total", 3).until("alert_firing", 1, alert="stale")
    assert daemon.metric("channel_up") == 0
    assert daemon.metric("sigma_y", estimator="oadev", tau="0.1", window="1d") == close(200**0.5)
    assert 1 < time.time() - daemon.metric("last_sample_timestamp_seconds") < 60
    broker.publish("t", [0])
    assert daemon.report("c", 4)["missing"] >= 9
    eventually(lambda: broker.publish("t", [0]) or "alert stale resolved" in daemon.log)
    for path in ("channels/absent", "channels/c?window=1h", "channels/c?window=x"):
        with pytest.raises(urllib.error.HTTPError, match="404"):
            daemon.api(path)
