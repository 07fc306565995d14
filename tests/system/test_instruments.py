"""The example configurations against simulated instruments, on pseudo-terminals and sockets."""

import re
import signal
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest
import trustme
import yaml

from tests.support import oracle, recordings
from tests.support.channels import close, curve
from tests.support.instruments import (
    TICC_BOOT,
    TICC_START,
    Keysight53230a,
    Listener,
    Port,
    Prologix,
    QueueingSr620,
    Sr620,
    on_tcp,
)
from tests.support.processes import ROOT, TOOL_ENV, eventually, tool


def example(name, **source_changes):
    config = yaml.load((ROOT / "config" / f"{name}.yaml").read_text(), yaml.BaseLoader)
    next(iter(config["sources"].values())).update(source_changes)
    return config


@pytest.fixture
def port(lab):
    return lab.enter_context(closing(Port(lab.folder / "tty")))


def test_the_ticc_capture_through_a_boot_and_a_restart(lab, port):
    daemon = lab.daemon(**example("ticc", **port.source), defaults={"taus": [1, 10, 100]}).until(
        "source_up", 1
    )
    port.write("3456 chA\r\n" + TICC_BOOT + TICC_START)
    port.send(recordings.path("ticc/loopback-debug.txt").read_text().splitlines())
    assert curve(daemon.report("a", 1000)) == close(recordings.TICC_OADEV, 1e-6)
    port.write(TICC_BOOT + TICC_START)
    port.send(f"{k}.71000000040 chA\r\n{k}.71000200040 chB" for k in range(2, 7))
    assert curve(daemon.report("a", 1005), field="terms") == {1: 997 + 3, 10: 980, 100: 800}
    assert curve(daemon.report("b-minus-a", 5)) == {1: 0}
    assert eventually(lambda: daemon.api("traces/b-minus-a")["phase"])["max"][0] == close(2e-6)
    assert (daemon.metric("breaks_total", channel="a"), port.received()) == (1, b"")


def test_the_ticc_sits_in_its_menu(lab, port):
    daemon = lab.daemon(**example("ticc", **port.source), defaults={"stale_after": 2}).until(
        "source_up", 1
    )
    port.write(TICC_BOOT + "\r\nTICC Configuration\r\nM  measurement Mode\r\nchoose one: ")
    daemon.logged("probably in its menu")
    assert daemon.until("alert_firing", 1, channel="a", kind="stale").metric("channel_up") == 0
    assert port.received() == b""


def test_three_clocks_on_a_tcp_server(lab):
    rng, levels = np.random.default_rng(0), {"a": 1e-10, "b": 2e-10, "c": 3e-10}
    reference = 1e-9 * oracle.noise(rng, 0, 40_000)
    clocks = {
        name: 0.1 + reference + level * oracle.noise(rng, 0, 40_000)
        for name, level in levels.items()
    }
    text = "".join(
        f"{k + 100}{f'{x[k]:.12f}'[1:]} ch{n.upper()}\n"
        for k in range(40_000)
        for n, x in clocks.items()
    )
    server = lab.enter_context(
        closing(Listener(lambda peer: (peer.sendall(text.encode()), peer.recv(1))))
    )
    daemon = lab.daemon(**example("three-cornered-hat", **server.address))
    for name, level in levels.items():
        found = curve(daemon.report(f"clock-{name}", 40_000, timeout=240))
        assert [found[1], found[2]] == close([level, level / 2**0.5], 0.1)


def test_the_53230a_is_started_once_and_its_first_reading_dropped(lab):
    counter = Keysight53230a()
    server = lab.enter_context(closing(on_tcp(counter)))
    daemon = lab.daemon(**example("keysight-53230a", **server.address, gate="20ms"))
    report = eventually(lambda: (r := daemon.api("channels/oscillator"))["samples"] > 40 and r)
    assert (report["frequency_offset"], report["missing"], report["rejected"]) == (0, 1, 0)
    assert (counter.starts, counter.errors, counter.settings["SENS:FREQ:MODE"]) == (1, [], "CONT")
    assert float(counter.settings["SYST:TIM"]) > 1
    assert "Lambda" in report["warnings"][0]
    daemon.logged("is connected")
    time.sleep(0.5)  # for the commit of what is to be put back
    daemon.stop(signal.SIGKILL)
    assert daemon.start().until("source_up", 1).stop() == 0
    assert float(counter.settings["SYST:TIM"]) == 1


def test_the_53230as_run_ends_with_a_gap_and_a_bad_set_up_is_told(lab):
    good, bad = (lab.enter_context(closing(on_tcp(Keysight53230a()))) for _ in range(2))
    preset = {"kind": "scpi", "preset": "keysight_53230a", "gate": "20ms", "run_length": 6}
    daemon = lab.daemon(
        sources={"good": preset | good.address, "bad": preset | bad.address | {"setup": "TYPO 1"}},
        channels={name: {"source": name, "nominal": "10e6"} for name in ("good", "bad")},
    )
    report = eventually(lambda: (r := daemon.api("channels/good"))["samples"] > 20 and r)
    assert report["frequency_offset"] == 0
    assert curve(report).keys() == {0.02, 0.04}
    assert "refused its set-up: '-113" in daemon.log
    assert daemon.metric("source_up", source="bad") == 0


def test_polled_counters_and_one_that_never_answers(lab, port):
    port.answer(Sr620(period=0.25))
    adapter, misaddressed = (
        lab.enter_context(closing(on_tcp(Prologix(Sr620(0.25), n)))) for n in "34"
    )
    sources = {
        "sr620": example("sr620", device=str(port.path)),
        "prologix": example("prologix", **adapter.address),
        "mute": example("prologix", **misaddressed.address, timeout="0.3s"),
    }
    daemon = lab.daemon(
        sources={name: config["sources"]["counter"] for name, config in sources.items()},
        channels={
            name: c["channels"]["clock"] | {"source": name, "tau0": 0.25}
            for name, c in sources.items()
        },
    )
    for name in ("sr620", "prologix"):
        eventually(lambda name=name: daemon.metric("samples_total", channel=name) > 5)
        assert set(daemon.api(f"traces/{name}")["phase"]["max"]) - {None} == {0, 2e-9}
    daemon.logged("source mute is down: no reply to READ? in 0.3 s")


def test_replies_that_a_counter_had_queued_are_drained(lab, port):
    """Each reading is the time at which it was made."""
    port.answer(counter := QueueingSr620(period=0.05))
    source = {"kind": "scpi", "device": str(port.path), "query": "XAVG?"}
    daemon = lab.daemon(
        sources={"s": source | {"interval": 1, "timeout": 0.3}},
        channels={"c": {"source": "s", "input": "phase"}},
    )
    eventually(lambda: daemon.metric("samples_total"))
    counter.pulses.clear()
    eventually(lambda: daemon.metric("source_failures_total") >= 3)
    counter.pulses.set()
    count = daemon.metric("samples_total") + 3
    eventually(lambda: daemon.metric("samples_total") >= count)
    trace = daemon.api("traces/c")
    assert time.monotonic() - max(filter(None, trace["phase"]["max"])) < 1.5
    assert daemon.metric("missing_samples_total") > 0


def test_a_log_is_followed_through_rotation_truncation_and_a_restart(lab):
    log, written = lab.folder / "clock.log", iter(range(10**6))

    def write(count, mode="a", path=log):
        with path.open(mode) as file:
            file.write("other phase\n" * (mode == "w"))
            file.writelines(f"7 {next(written) ** 2}\n" for _ in range(count))

    channel = {
        "source": "log",
        "input": "phase",
        "time": "none",
        "column": "phase",
        "tau0": "1h",
        "windows": ["30d"],
    }
    daemon = lab.daemon(
        sources={"log": {"kind": "file", "path": "clock.log"}}, channels={"c": channel}
    )
    daemon.logged("there is no file")
    write(10, "w")
    daemon.report("c", 10)
    log.rename(rotated := lab.folder / "clock.log.1")
    log.touch()
    time.sleep(0.5)  # the writer has not yet been told to reopen
    write(5, path=rotated)
    write(5, "w")
    daemon.report("c", 20)
    write(30, "w")
    daemon.report("c", 50)
    assert daemon.stop() == 0
    write(5)
    log.rename(rotated)
    write(5, "w")
    report = daemon.start().report("c", 60)
    # The phase is k^2, so any sample that was lost or repeated would show.
    assert (curve(report)[3600], curve(report, "ohdev")[3600], report["missing"]) == (
        close(2**0.5 / 3600),
        0,
        0,
    )


def test_daily_files_and_starting_at_the_end(lab):
    def write(day, seconds, encoding="ascii"):
        rows = (
            f"2405{day}*0000{s:02}.861  20000000.0200000000{s % 2}  10470000.0\r\n" for s in seconds
        )
        with (lab.folder / f"2405{day}_1_Frequ.txt").open(
            "a", encoding=encoding, newline=""
        ) as file:
            file.writelines(rows)

    write(16, range(3))
    write(17, range(3))
    daemon = lab.daemon(
        **example("kk", path="*_1_Frequ.txt", start="end"), defaults={"windows": ["2d"]}
    )
    daemon.until("source_up", 1)
    write(17, range(3, 8))
    write(18, range(5), "utf-16")
    report = daemon.report("beat-1", 10)
    assert (curve(report)[1], report["frequency_offset"]) == (
        close(1e-11 / 2e7 / 2**0.5, 1e-5),
        close(1e-9),
    )


def test_tls_a_client_certificate_a_password_file_and_wildcards(lab):
    authority, folder = trustme.CA(), lab.folder
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        folder / "broker.pem"
    )
    certificate = authority.issue_cert("stabvard.test")
    certificate.cert_chain_pems[0].write_to_path(folder / "stabvard.pem")
    certificate.private_key_pem.write_to_path(folder / "stabvard.key")
    subprocess.run(
        [tool("mosquitto_passwd"), "-b", "-c", folder / "users", "stabvard", "s3cret"],
        env=TOOL_ENV,
        check=True,
    )
    (credentials := folder / "credentials").mkdir()
    (credentials / "mqtt-password").write_text("wr0ng\n")
    broker = lab.broker(
        f"cafile {folder}/ca.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.pem\n"
        f"require_certificate true\npassword_file {folder}/users\n"
    )
    config = example("telegraf", **broker.source)
    config["channels"]["tic-{}"]["max_channels"] = 2
    config["sources"]["distrustful"] = broker.source | {"tls": True}
    daemon = lab.daemon(**config, env={"CREDENTIALS_DIRECTORY": str(credentials)})
    eventually(lambda: re.search("source broker is down: .*[Nn]ot authori", daemon.log))
    daemon.logged("CERTIFICATE_VERIFY_FAILED")
    assert daemon.metric("source_up") == 0
    (credentials / "mqtt-password").write_text("s3cret\n")
    daemon.until("source_up", 1, source="broker")

    def log_in(client):
        client.tls_set(*(str(folder / name) for name in ("ca.pem", "stabvard.pem", "stabvard.key")))
        client.username_pw_set("stabvard", "s3cret")

    broker.publish("telegraf/chatter/tic", ["hello"], log_in)
    for host in ("one", "two", "three"):
        broker.publish(
            f"telegraf/{host}/tic",
            [f"tic,ch=A phase={k % 2}e-9 {1772619307 + k}000000000" for k in range(20)],
            log_in,
        )
    daemon.until("source_rejected_messages_total", 20, reason="too_many_channels")
    assert curve(daemon.report("tic-two", 20))[1] == close(2**0.5 * 1e-9)
    assert daemon.stop() == 0
    overview = daemon.start().api("channels")
    assert [channel["name"] for channel in overview["channels"]] == ["tic-one", "tic-two"]
    daemon.report("tic-one", 20)
    assert not re.search("s3cret|wr0ng", daemon.log + str(overview) + str(daemon.metrics()))
