"""The manual's limits, each passed by far while the daemon's memory and time are capped.

test_endurance.py has those of lines, payloads and requests, and cli/test_users_files.py of files.
"""

import contextlib
import resource
import socket
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from stabvard.channel.logbook import Entry
from stabvard.store.store import Store
from tests.support.daemons import T0, append, following, tagged
from tests.support.instruments import Listener
from tests.support.processes import eventually

LONGEST_MESSAGE = 400  # characters
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


@contextlib.contextmanager
def capped(daemon, megabytes=96, minutes=1):
    """It gets so much more memory than it has, and so much more of the processor's time."""
    daemon.api("channels")
    memory, seconds = (
        daemon.memory("VmData") + (megabytes << 20),
        int(daemon.cpu_seconds()) + 60 * minutes,
    )
    resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA, (memory, memory))
    resource.prlimit(daemon.process.pid, resource.RLIMIT_CPU, (seconds, seconds))
    yield daemon
    assert (daemon.stop(), "internal error" in daemon.log) == (0, False)
    assert max(map(len, daemon.log.splitlines())) < LONGEST_MESSAGE


@pytest.mark.parametrize(
    ("start", "prompt"), [(b"", None), (b"#9999999999", None), (b"", "scpi >")]
)
def test_an_endless_scpi_reply(lab, start, prompt):
    def serve(client):
        with contextlib.suppress(OSError):
            client.recv(100)
            client.sendall(start)
            while True:
                client.sendall(b"1," * 100_000)

    instrument = lab.enter_context(closing(Listener(serve)))
    source = {"kind": "scpi", **instrument.address, "query": "READ?", "prompt": prompt}
    config = {"sources": {"s": source}, "channels": {"c": {"source": "s", "input": "phase"}}}
    with capped(lab.daemon(**config)) as daemon:
        daemon.logged("a reply is longer than 2 MiB")
        eventually(lambda: daemon.metric("source_failures_total") >= 3)


@pytest.mark.slow
def test_a_backlog_of_millions_of_samples(lab):
    config = following(lab.folder / "log", windows="1h", alerts={"steps": {"kind": "jump"}})
    block = list(map(repr, (1e-9 * np.random.default_rng(0).standard_normal(40_000)).tolist()))
    with capped(lab.daemon(**config, refresh="5s"), 256, 3) as daemon:
        append(lab.folder / "log", block * 100)
        eventually(lambda: daemon.metric("samples_total") == 4_000_000, 300)


def test_a_flood_of_topics_for_a_template(lab):
    broker = lab.broker()
    template = {
        "source": "lab",
        "topic": "t/+",
        "input": "phase",
        "windows": 100,
        "max_channels": 8,
    }
    daemon = lab.daemon(sources={"lab": broker.source}, channels={"c": template})
    with capped(daemon.until("source_up", 1)), broker.client() as client:
        payload = "\n".join([*tagged(range(2)), *["#" * 50_000] * 10])
        for topic in range(400):
            client.publish(f"t/{topic}", payload, qos=1).wait_for_publish(60)
        eventually(lambda: daemon.metric("source_rejected_messages_total") == 392, 240)
        assert len(daemon.api("channels")["channels"]) == 8


def test_a_long_event_log_and_endless_requests_on_the_socket(lab):
    with closing(Store(lab.folder / "stabvard")) as store:
        store.log(Entry(T0 + k, "c", "note", "x" * 200) for k in range(50_000))
        assert store.commit()
    with capped(lab.daemon(**following(lab.folder / "log"))) as daemon:
        answer = daemon.api("events?channel=c")
        assert (len(answer["events"]), answer["more"]) == (10_000, True)
        for _ in range(20):
            with socket.socket(socket.AF_UNIX) as client, pytest.raises(ConnectionError):
                client.connect(str(lab.folder / "stabvard/control.sock"))
                client.sendall(b"x" * (64 << 20))


@pytest.mark.parametrize(
    ("count", "keys", "remedy"),
    [
        (2001, {}, "2000"),
        (1, {"tau0": "1ms", "windows": "3650d", "thin": False}, "thin"),
        (400, {"windows": "40d"}, "memory_limit"),
    ],
)
def test_too_large_a_configuration(lab, count, keys, remedy):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (512 << 20, 512 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    config = following(lab.folder / "log", **keys)
    config["channels"] = {f"c{k}": dict(config["channels"]["c"]) for k in range(count)}
    command = [sys.executable, "-m", "stabvard", "run", "--config", lab.configure(**config)]
    done = subprocess.run(
        command, preexec_fn=cap, capture_output=True, text=True, env=ONE_THREAD, timeout=120
    )
    assert (done.returncode, remedy in done.stderr) == (78, True), done.stderr[:1000]
    assert len(done.stderr) < LONGEST_MESSAGE
