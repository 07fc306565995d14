"""The real chronyd and ptp4l feed the daemon through their logs.

Each runs in a user and network namespace of its own, and so has no right to the host's clock.
"""

import shlex
import signal
import socket
import struct
import subprocess
import time

import numpy as np
import pytest

from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.processes import NOT_INSTALLABLE, TOOL_ENV, Process, eventually, tool

# With a process namespace too, whatever was started in it ends with it.
UNSHARE = ["unshare", "-Urnp", "--kill-child"]
SOCK_MAGIC = 0x534F434B


def isolated(lab, script):
    if subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip(f"there are no user namespaces here, and {NOT_INSTALLABLE}")
    return lab.own(Process([*UNSHARE, "sh", "-ec", script], env=TOOL_ENV, cwd=lab.folder))


def following(lab, name, **keys):
    source = {"kind": "file", "path": str(lab.folder / name)}
    return lab.daemon(sources={"log": source}, channels={"c": {"source": "log", **keys}})


def assert_plain_formula(daemon, times, offsets, tau0):
    slots = np.round((np.array(times) - times[0]) / tau0).astype(int)
    phase = np.full(slots[-1] + 1, np.nan)
    phase[slots] = offsets
    found = curve(daemon.report("c", len(offsets)))
    for factor in (1, 2):
        expected = oracle.naive(phase, "phase", "oadev", factor, tau0=tau0)[0]
        assert found[factor * tau0] == close(expected, 1e-6)


def test_chronyd(lab):
    (lab.folder / "chrony.conf").write_text(
        "port 0\ncmdport 0\nbindcmdaddress /\npidfile chronyd.pid\nlogdir .\n"
        "log refclocks tracking\nrefclock SOCK clock.sock refid TEST poll 8\n"
    )
    daemon = following(lab, "refclocks.log", format="chrony", column="raw", tau0=0.25)
    chronyd = isolated(lab, f"exec {shlex.quote(tool('chronyd'))} -x -d -u root -f chrony.conf")
    eventually((lab.folder / "clock.sock").exists)
    offsets = 1e-9 * np.random.default_rng(0).integers(1000, size=30)
    times = round(time.time()) - 8 + 0.25 * np.arange(30)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as feed:
        for when, offset in zip(times, offsets + 5e-10, strict=True):  # it cuts them to whole ns
            sample = struct.pack(
                "qqdiiii", int(when), int(when % 1 * 1e6), offset, 0, 0, 0, SOCK_MAGIC
            )
            feed.sendto(sample, str(lab.folder / "clock.sock"))
    assert_plain_formula(daemon, times, -offsets, 0.25)
    assert chronyd.process.poll() is None


def test_chronyds_measurements_and_statistics(lab, cli):
    common = "cmdport 0\nbindcmdaddress /\n"
    (lab.folder / "server.conf").write_text(f"{common}pidfile s.pid\nlocal stratum 1\nallow\n")
    (lab.folder / "client.conf").write_text(
        f"{common}pidfile c.pid\nport 0\nlogdir .\nlog measurements statistics\n"
        # The server then seems 50 ms ahead, so the local clock is that much behind.
        "server 127.0.0.1 minpoll 0 maxpoll 0 noselect offset 0.05\n"
    )
    chronyd = f"{shlex.quote(tool('chronyd'))} -x -d -u root -f"
    up = f"{shlex.quote(tool('ip'))} link set lo up"
    isolated(lab, f"{up}\n{chronyd} server.conf &\n{chronyd} client.conf")
    logs = [lab.folder / f"{name}.log" for name in ("statistics", "measurements")]
    eventually(lambda: logs[0].exists() and logs[0].read_text().count("127.0.0.1") >= 8)
    for log in logs:
        report = cli.analyze(log.read_text(), "--tau0", 1)
        assert report["phase"]["mean"] == pytest.approx(-0.05, abs=0.02)


def test_ptp4l(lab):
    ip, program = shlex.quote(tool("ip")), shlex.quote(tool("ptp4l"))
    ptp4l = f"{program} -S -2 -m -q --free_running 1 --logAnnounceInterval -1"
    alerts = {"class-a": {"kind": "standard", "standard": "g8273_2_class_a"}}
    daemon = following(lab, "client.log", format="linuxptp", free_running=True, alerts=alerts)
    pair = isolated(
        lab,
        f"{ip} link add m0 type veth peer name c0; {ip} link set m0 up; {ip} link set c0 up\n"
        f"{ptp4l} -i m0 --uds_address m.sock &\n"
        f"{ptp4l} -i c0 --uds_address c.sock -s --freq_est_interval 0 >client.log",
    )

    def rows():
        assert pair.process.poll() is None or "not supported" in pair.log, pair.log
        if "not supported" in pair.log:
            pytest.skip(f"this kernel has no veth, and {NOT_INSTALLABLE}")
        lines = (lab.folder / "client.log").read_text().splitlines()
        return [line.split() for line in lines if "master offset" in line]

    eventually(lambda: len(rows()) >= 8)
    pair.stop(signal.SIGKILL)
    text = (lab.folder / "client.log").read_text()
    found = [line.split() for line in text.splitlines() if "master offset" in line]
    times = [float(row[0].removeprefix("ptp4l[").removesuffix("]:")) for row in found]
    offsets = np.array([1e-9 * int(row[3]) for row in found])
    assert_plain_formula(daemon, times, offsets, 1)
    phase = daemon.report("c", len(offsets))["phase"]
    assert (phase["mean"], phase["max"]) == close((offsets.mean(), offsets.max()))
    daemon.until("phase_seconds", phase["last"], channel="c")
    # Timestamps made in software are hundreds of ns off or more.
    beyond = np.abs(offsets[np.abs(offsets) > 100e-9])
    daemon.until("alert_firing", 1, channel="c", alert="class-a")
    [result] = daemon.api("channels/c")["standards"]
    assert (result["verdict"], result["checks"][0]["limit"]) == ("fail", close(100e-9))
    assert any(result["checks"][0]["value"] == close(offset) for offset in beyond)
