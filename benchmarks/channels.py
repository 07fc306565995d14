"""What alerts, groups and a fast counter cost."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.fleets import T0
from benchmarks.measure import Row, best, in_turn, same, slower
from benchmarks.numerics import analysed, phase
from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from tests.support.channels import configured
from tests.support.instruments import Listener
from tests.support.processes import temporary_lab
from tests.support.runs import document

WORSE = {"kind": "degradation", "window": "10m", "baseline": "1d"}
USUAL: dict[str, Any] = {"input": "phase", "windows": ["10m", "1d"]}
USUAL["alerts"] = {"worse": WORSE, "steps": {"kind": "jump"}}


def replay() -> Iterator[Row]:
    def command(*arguments: object) -> str:
        words = [sys.executable, "-m", "stabvard", *map(str, arguments)]
        return subprocess.run(words, capture_output=True, text=True, check=True).stdout

    with temporary_lab() as lab:
        week, values = lab.folder / "week.txt", phase(7 * 86400)
        values[-5000:] += 1e-9
        np.savetxt(week, values)
        config = lab.configure(**document({"c": USUAL}))
        ours, changes, theirs, _ = in_turn(
            lambda: command("replay", week, "--config", config, "--channel", "c"),
            lambda: command("analyze", week, "--input", "phase"),
        )
    assert [json.loads(line)["state"] for line in changes.splitlines()] == ["firing", "resolved"]
    yield slower("`replay` of a week with the usual alerts, against `analyze`", ours, theirs, 5)


def group() -> Iterator[Row]:
    names, day = [f"c{k}" for k in range(32)], 86400
    phases = 1e-11 * np.random.default_rng(0).standard_normal((33, day + 360)).cumsum(axis=1)

    def cost(groups: dict[str, Any]) -> float:
        """Of four minutes with full windows, published each 15 s, as the daemon does it."""
        config = document({name: {} for name in names}, **USUAL) | {"groups": groups}
        specs, channels = configured(config).channels.values(), ChannelSet()
        for spec, values in zip(specs, phases[:-1] - phases[-1], strict=False):
            member = channels.add(spec)
            assert isinstance(member, Channel)
            member.feed(f"{T0} {values[0]}\n".encode())
            member.extend(values[1:day])
            member.take_as_past()
        for spec in list(specs)[len(names) :]:
            channels.add(spec)

        def run(slots: range) -> None:
            for slot in slots:
                for name, value in zip(names, phases[:-1, slot] - phases[-1, slot], strict=True):
                    member = channels.members[name]
                    assert isinstance(member, Channel)
                    member.message(f"{T0 + slot} {value}".encode())
                if slot % 15 == 0:
                    channels.catch_up()
                    for channel in channels.members.values():
                        if channel.spec.members:
                            continue
                        for length in channel.spec.windows.values():
                            channel.report(length, refit=slot % 120 == 0)

        run(range(day, day + 120))
        return best(lambda: run(range(day + 120, day + 360)), 1)[0]

    with_it = cost({"lab": {"channels": names, "alerts": USUAL["alerts"]}})
    yield slower("32 channels and their group, against the channels alone", with_it, cost({}), 3)


def fast_counter() -> Iterator[Row]:
    rate, seconds = 10_000, 60
    values = 1e-4 * phase(rate * seconds)
    lines, lateness = [f"{value:.12e}\n".encode() for value in values], [0.0]

    def talk(connection: socket.socket) -> None:
        started = time.monotonic()
        for start in range(0, len(lines), 100):
            time.sleep(max(started + start / rate - time.monotonic(), 0))
            connection.sendall(b"".join(lines[start : start + 100]))
        lateness[0] = time.monotonic()
        connection.recv(1)

    with temporary_lab() as lab:
        counter = Listener(talk)
        lab.callback(counter.close)
        sources = {"s": {"kind": "tcp", **counter.address}}
        channels = {"c": USUAL | {"source": "s", "tau0": f"1/{rate}"}}
        daemon = lab.daemon(sources=sources, channels=channels, refresh=None).until("source_up", 1)
        cpu = daemon.cpu_seconds()
        time.sleep(seconds)
        cpu = (daemon.cpu_seconds() - cpu) / seconds
        report = daemon.report("c", len(values))
        behind = time.monotonic() - lateness[0]
    same(
        [report["points"][0]["value"]], [analysed(values, ["oadev"], tau0=1 / rate).points[0].value]
    )
    text = f"{100 * cpu:.0f} % of a core; all is published {behind:.0f} s after the last reading"
    work = "One channel at 10 kHz over TCP, with the usual alerts"
    yield Row(work, text, "", "keeps up, 50 %", cpu <= 0.5 and behind < 20)
