"""A counter with a u-blox receiver, gpsd, and a console, on pseudo-terminals and sockets."""

import json
import re
import shlex
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest
import yaml

from stabvard.sources.scpi_rounds import Rounds
from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.daemons import PHASE, T0, exported
from tests.support.instruments import Listener, Port, Z3801a, on_tcp, paced, tim_tp
from tests.support.processes import (
    NOT_INSTALLABLE,
    ROOT,
    TOOL_ENV,
    Process,
    eventually,
    free_port,
    tool,
)

TAU0 = 0.25


def oadev(phase, tau0=1):
    return oracle.naive(np.array(phase), "phase", "oadev", 1, tau0=tau0)[0]


@pytest.mark.parametrize("host_error", [0, pytest.param(86400.1, marks=pytest.mark.slow)])
def test_the_recipe_for_a_counter_and_a_receiver(lab, cli, host_error):
    rng = np.random.default_rng(0)
    noise, errors = 3e-10 * rng.standard_normal(2000), rng.integers(-10_000, 10_000, 2000)
    counter, receiver = (lab.enter_context(closing(Port(lab.folder / name))) for name in "cr")
    start = time.time() + TAU0

    def pulse(k):
        if k % 53 != 52:
            counter.send([f"{100 + k * TAU0 + 0.01 + noise[k] - 1e-12 * errors[k]:.12f} chA"])
        time.sleep(TAU0 / 4)
        message = tim_tp(start + (k + 1) * TAU0 + host_error, errors[k + 1])
        receiver.write(b"$GNZDA,*00\r\n" + (message[:13] if k % 37 == 36 else message))

    recipe = (ROOT / "docs/recipes.md").read_text()
    command = re.search(r"^stabvard (init /dev/ticc .*) >", recipe, re.M)[1]
    words = shlex.split(command.replace("/dev/ticc", str(counter.path)))
    words[words.index("/dev/ttyACM1")] = receiver.path
    with paced(pulse, TAU0):
        assert cli(*words, "--duration", "15s") == 0, cli.err
        config = yaml.safe_load(cli.out)
        keys = config["channels"]["clock"]
        assert (keys["correction_sign"], keys["correction_shift"]) == (-1, 0)
        daemon = lab.daemon(**config)
        eventually(lambda: (daemon.metric("samples_total", channel="clock") or 0) >= 30)
        assert daemon.stop() == 0
        daemon.start()
        eventually(lambda: (daemon.metric("samples_total", channel="clock") or 0) >= 40)
    time.sleep(2 * TAU0)
    report = daemon.api("channels/clock")
    samples = np.loadtxt(exported(cli, daemon, channel="clock").splitlines())
    samples = np.where(samples == 0, np.nan, samples - 0.01)
    first = np.nanargmin(
        [np.nanmean((noise[k:][: len(samples)] - samples) ** 2) for k in range(900)]
    )
    beneath = noise[first:][: len(samples)] + 0 * samples
    assert samples == pytest.approx(beneath, abs=2e-12, nan_ok=True)
    assert curve(report)[TAU0] == close(oadev(beneath, TAU0), 0.1)
    assert curve(daemon.api("channels/clock.raw"))[TAU0] > 10 * curve(report)[TAU0]
    assert daemon.metric("channel_warning", warning="correction") in (None, 0)
    assert counter.received() == receiver.received() == b""


def test_a_wrong_sign_for_a_correction_channel_is_a_warning(lab):
    errors = 1e-9 * np.random.default_rng(0).uniform(-8, 8, 200)
    path = lab.folder / "log"
    path.write_text("".join(f"{T0 + k} {PHASE[k] - errors[k]} {errors[k]}\n" for k in range(200)))
    channels = {"c": {"column": 1, "correction_channel": "q", "delay": "5ns"}, "q": {"column": 2}}
    config = {
        "sources": {"log": {"kind": "file", "path": str(path)}},
        "defaults": {"source": "log", "input": "phase"},
    }
    daemon = lab.daemon(**config, channels=channels).logged("correction_sign -1 and")
    assert daemon.report("c", 200)["phase"]["last"] == close(PHASE[199] - 2 * errors[199] - 5e-9)


def test_the_real_gpsd_takes_the_watch_and_is_rejoined(lab):
    # In namespaces of its own it cannot reach the shared memory from which a host takes its time.
    isolated, port = ["unshare", "-Urip", "--kill-child"], free_port()
    if subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip(f"there are no user namespaces here, and {NOT_INSTALLABLE}")
    command = [*isolated, tool("gpsd"), "-N", "-b", "-S", str(port), "-F", lab.folder / "gpsd.sock"]
    gpsd = lab.own(Process(command, env=TOOL_ENV))
    sources = {"gpsd": {"kind": "gpsd", "port": port}}
    sources["other"] = sources["gpsd"] | {"device": "/dev/none"}
    daemon = lab.daemon(sources=sources, channels={name: {"source": name} for name in sources})
    daemon.until("source_up", 1, source="gpsd").logged("gpsd refuses the watch")
    gpsd.stop(9)
    daemon.until("source_up", 0, source="gpsd")
    gpsd.start()
    daemon.until("source_up", 1, source="gpsd")


def test_gpsds_reports_as_its_documentation_has_them(lab):
    errors = np.random.default_rng(0).integers(-900, 900, (40, 2)).tolist()

    def serve(client):
        client.sendall(b'{"class":"VERSION","release":"3.22"}\r\n')
        assert json.loads(client.recv(200).strip()[len("?WATCH=") : -1])["pps"]
        client.sendall(b'{"class":"DEVICES","devices":[]}\r\n{"class":"WATCH"}\r\n')
        for k, (late, qerr) in enumerate(errors):
            second, nanoseconds = divmod(10**9 * (int(T0) + k) + late, 10**9)
            times = {"real_sec": int(T0) + k, "real_nsec": 0, "device": "/dev/pps0"}
            times |= {"clock_sec": second, "clock_nsec": nanoseconds}
            reports = {"class": "PPS", **times, "qErr": qerr}, times | {"class": "TOFF"}
            client.sendall("".join(json.dumps(report) + "\r\n" for report in reports).encode())
        client.recv(1)

    gpsd = lab.enter_context(closing(Listener(serve)))
    daemon = lab.daemon(
        sources={"gpsd": {"kind": "gpsd", **gpsd.address}},
        channels={name: {"source": "gpsd", "select": name} for name in ("pps", "qerr")},
    )
    for name, phase in zip(("pps", "qerr"), np.transpose(errors) * [[1e-9], [1e-12]], strict=True):
        report = daemon.report(name, 40)
        assert (curve(report)[1], report["phase"]["mean"]) == close((oadev(phase), phase.mean()))


@pytest.mark.parametrize("echo", [True, False])
def test_a_console_with_several_queries(lab, cli, echo):
    port, console = lab.enter_context(closing(Port(lab.folder / "tty"))), Z3801a(PHASE, echo=echo)
    port.answer(console)
    config = yaml.safe_load((ROOT / "config/z3801a.yaml").read_text())
    source = config["sources"]["console"]
    source |= {"device": str(port.path), "interval": 0.5, "data_bits": 8, "parity": "none"}
    source |= {"echo": echo, "queries": {"wrong": "NONE?", "health": "H?"} | source["queries"]}
    config["channels"]["health"] = {"source": "console", "input": "environment", "column": "health"}
    daemon = lab.daemon(**config, defaults={"windows": "1m"})
    eventually(lambda: (daemon.metric("samples_total", channel="gpsdo") or 0) >= 20)
    samples = np.loadtxt(exported(cli, daemon, channel="gpsdo").splitlines())
    assert samples[samples != 0][:20] == close(PHASE[:20])
    daemon.until("environment_reading", 12.5, channel="efc")
    daemon.until("environment_reading", 0x54, channel="health")
    assert not daemon.metric("channel_warning", warning="dead_time")
    console.state = "HOLD"  # the interval then has no valid value
    daemon.until("alert_firing", 1, alert="unlocked").logged("an error, or no reply, for NONE?")


@pytest.mark.parametrize("prompt", ["scpi > ", None])
def test_a_console_with_one_query(lab, cli, prompt):
    class Console(Z3801a):
        def hear(self, line):
            reply = super().hear(line)
            return reply if prompt else reply.removesuffix("scpi > ")

    console = lab.enter_context(closing(on_tcp(Console(PHASE))))
    source = {"kind": "scpi", **console.address, "setup": "*CLS", "query": ":PTIM:TINT?"}
    daemon = lab.daemon(
        sources={"s": source | {"interval": 0.5, "echo": True, "prompt": prompt}},
        channels={"c": {"source": "s", "input": "phase", "tau0": 0.5, "windows": "1m"}},
    )
    eventually(lambda: (daemon.metric("samples_total") or 0) >= 20)
    samples = np.loadtxt(exported(cli, daemon).splitlines())
    assert samples[samples != 0][:20] == close(PHASE[:20])


class SteadyGpsdo(Z3801a):
    """Its clock is 1e-8 off, and it reads the phase as it replies. `mishaps` are by round."""

    def __init__(self, interval, mishaps, *, prompt):
        super().__init__(self._phases(), echo=False)
        self._interval, self._mishaps, self._has_a_prompt = interval, mishaps, prompt
        self.asked_at, self._prompt = [], "scpi > "

    def _phases(self):
        while True:
            yield 1e-8 * round((time.monotonic() - self.asked_at[0]) / self._interval) + 1e-6

    def hear(self, line):
        mishap = None
        if line == ":PTIM:TINT?":
            self.asked_at.append(time.monotonic())
            mishap = self._mishaps.get(len(self.asked_at))
        if mishap == "slow":
            time.sleep(3.2 * self._interval)
        reply = "scpi > " if mishap == "empty" else super().hear(line)
        reply = "5.0\r\n" * (mishap == "stray") + reply
        return reply if self._has_a_prompt else reply.removesuffix("scpi > ")


@pytest.mark.parametrize(
    ("mishap", "prompt", "several"),
    [
        ("slow", None, False),
        ("slow", "scpi >", True),
        ("stray", None, False),
        ("stray", None, True),
        ("stray", "scpi >", True),
        ("empty", "scpi >", True),
    ],
)
def test_a_spoilt_round_is_a_gap(lab, cli, mishap, prompt, several):
    interval = 0.5
    gpsdo = SteadyGpsdo(interval, {6: mishap}, prompt=prompt)
    console = lab.enter_context(closing(on_tcp(gpsdo)))
    source = {"kind": "scpi", **console.address, "interval": interval, "prompt": prompt}
    channels = {"c": {"input": "phase"}}
    if several:
        source |= {"setup": [], "queries": {"ti": ":PTIM:TINT?", "efc": ":DIAG:ROSC:EFC:REL?"}}
        channels["c"]["column"] = "ti"
        channels["efc"] = {"input": "environment", "column": "efc"}
    else:
        source["query"] = ":PTIM:TINT?"
    defaults = {"source": "s", "tau0": interval, "windows": "1m"}
    daemon = lab.daemon(sources={"s": source}, channels=channels, defaults=defaults)
    eventually(lambda: (daemon.metric("samples_total", channel="c") or 0) >= 12)
    samples = np.loadtxt(exported(cli, daemon, channel="c").splitlines())
    [slots] = np.nonzero(samples)
    assert samples[slots] == close(samples[0] + 1e-8 * slots, 1e-6)
    assert len(slots) < len(samples)
    assert np.diff(gpsdo.asked_at).min() > interval / 3
    assert daemon.metric("source_failures_total") in (None, 0)
    if several:
        assert set(np.loadtxt(exported(cli, daemon, channel="efc").splitlines())) <= {0, 12.5}
        assert not daemon.metric("rejected_total", channel="efc", reason="unreadable")


def polled(reply_time, *, is_on_the_grid=False, pause_at=None):
    """When each round that counts was asked and answered, with an interval of 1 s."""
    rounds, now, kept = Rounds(1.0, 0.0, is_on_the_grid=is_on_the_grid), 0.0, []
    while now < 60:
        now = max(now, rounds.due) + 3.4 * (rounds.due == pause_at)
        if not rounds.skip_those_missed(now):
            asked, now = now, reply_time(now)
            kept += [] if rounds.is_overdue(now) else [(asked, now)]
            rounds.note_the_last_reply(now)
            rounds.begin_the_next(now)
    return np.array(kept).T


def test_an_instrument_that_is_slower_than_the_interval_sets_the_pace():
    asked, _ = polled(lambda now: now + 1.3)
    assert asked == pytest.approx(1.3 * np.arange(len(asked)))
    assert not polled(lambda now: now + 1.3, is_on_the_grid=True).size


@pytest.mark.parametrize("pulse", [0.2, 0.5, 0.8])
def test_a_missed_pulse_and_a_pause_cost_only_their_own_rounds(pulse):
    pulses = np.delete(np.arange(70) + pulse, 20)
    asked, answered = polled(lambda now: pulses[pulses > now][0], pause_at=40)
    assert answered == pytest.approx(asked + pulse)
    assert sorted(set(range(60)) - set(asked)) == [20, 21, 40, 41, 42, 43]


def test_an_instrument_that_is_slow_for_a_while_leaves_a_gap():
    asked, _ = polled(lambda now: now + (1.3 if 20 <= now < 40 else 0.01))
    assert asked.tolist() == [*range(20), *range(40, 61)]
