"""The daemon against the last release's. The two run side by side, on the same readings."""

import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.fleets import SCRAPE_EVERY, T0
from benchmarks.measure import Row
from stabvard.series.arrays import Floats
from tests.support.processes import ROOT, eventually, fetch, temporary_lab

RELEASE = "9bc382c"
_DAY = 86_400
_SETTLING, _MEASURED = 30, 240  # seconds; the second holds two passes over each window
# In the release's own names. Its `import` command would put a false break into each window.
_FILL_THE_STORE = """
import sys
from pathlib import Path
import numpy as np
from stabvard.channel.channel import Channel
from stabvard.channel.state import History
from stabvard.config.load import load_config
from stabvard.store.store import Store

config, phases = load_config(Path(sys.argv[1])), np.load(sys.argv[2])
store = Store(config.state_dir)
for spec, phase in zip(config.channels.values(), phases):
    channel = Channel(spec, History())
    channel.feed(f"{sys.argv[3]} {phase[0].item()!r}\\n".encode())
    channel.extend(phase[1:])
    channel.take_as_past()
    store.update([channel.take_update()])
    assert store.commit()
store.close()
"""


class _Cost(NamedTuple):
    cores: float
    memory: float
    bytes_for_a_sample: float


def _unpacked_release(folder: Path) -> Path:
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, "stabvard"], capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _bytes_written(daemon: Any) -> int:
    counts = Path(f"/proc/{daemon.process.pid}/io").read_text()
    return int(re.findall(r"^write_bytes: (\d+)", counts, re.M)[0])


def _config(lab: Any, broker: Any, size: int, *, from_files: bool) -> dict[str, Any]:
    names = [f"clock-{k}" for k in range(size)]
    sources = {"lab": broker.source}
    channels = {name: {"source": "lab", "topic": name} for name in names}
    if from_files:
        sources = {name: {"kind": "file", "path": str(lab.folder / name)} for name in names}
        channels = {name: {"source": name} for name in names}
    for name in names:
        (lab.folder / name).touch()
    return {
        "refresh": None,
        "sources": sources,
        "defaults": {"input": "phase"},
        "channels": channels,
    }


def _daemons_with_a_day(lab: Any, config: dict[str, Any], phases: Floats) -> list[Any]:
    """Ours and the release's. Both start from a store that the release has filled."""
    release = _unpacked_release(lab.folder / "code")
    np.save(history := lab.folder / "history.npy", phases)
    paths = {name: lab.configure(name, **config) for name in ("ours", "release")}
    command = [sys.executable, "-c", _FILL_THE_STORE, paths["release"], history, str(T0)]
    subprocess.run(command, cwd=release, check=True)
    shutil.copytree(lab.folder / "release", lab.folder / "ours")
    daemons = [
        lab.command("run", "--config", paths[name], cwd=code, env=os.environ)
        for name, code in (("ours", ROOT), ("release", release))
    ]
    for daemon in daemons:
        daemon.until("source_up", len(config["sources"]))
    assert ["is migrated" in daemon.log for daemon in daemons] == [True, False]
    return daemons


def _costs(size: int, *, from_files: bool = False) -> list[_Cost]:
    """Ours and the release's, for so many channels at 1 Hz with full windows of a day."""
    seconds = _SETTLING + _MEASURED
    noise = np.random.default_rng(0).standard_normal((size, _DAY + 1 + seconds))
    phases = 1e-11 * noise.cumsum(axis=1)
    with temporary_lab() as lab, (broker := lab.broker()).client() as client:
        config = _config(lab, broker, size, from_files=from_files)
        daemons = _daemons_with_a_day(lab, config, phases[:, :-seconds])
        began = time.monotonic()
        for second, values in enumerate(phases[:, -seconds:].T.tolist()):
            if second == _SETTLING:
                before = [(daemon.cpu_seconds(), _bytes_written(daemon)) for daemon in daemons]
            for name, value in zip(config["channels"], values, strict=True):
                line = f"{T0 + _DAY + 1 + second} {value!r}\n"
                if from_files:
                    with (lab.folder / name).open("a") as file:
                        file.write(line)
                else:
                    client.publish(name, line, qos=1)
            for daemon in daemons if second % SCRAPE_EVERY == 0 else ():
                fetch(f"{daemon.url}/metrics")
            time.sleep(max(began + second + 1 - time.monotonic(), 0))
        costs = [
            _Cost(
                (daemon.cpu_seconds() - cpu) / _MEASURED,
                daemon.memory(),
                (_bytes_written(daemon) - written) / (size * _MEASURED),
            )
            for daemon, (cpu, written) in zip(daemons, before, strict=True)
        ]
        _check_that_they_agree(daemons, name, size * seconds)
    return costs


def _check_that_they_agree(daemons: list[Any], channel: str, sent: int) -> None:
    for daemon in daemons:
        daemon.until("samples_total", sent)

    def agree() -> bool:
        reports = (daemon.api(f"channels/{channel}") for daemon in daemons)
        ours, theirs = ([point["raw"] for point in report["points"]] for report in reports)
        return bool(ours) and np.allclose(ours, theirs, rtol=1e-8, atol=0)

    eventually(agree)  # once both have had a pass over the last samples


def against_the_release() -> Iterator[Row]:
    for source in ("MQTT", "followed files"):
        ours, theirs = _costs(64, from_files=source != "MQTT")
        measured = (
            f"{100 * ours.cores:.1f} against {100 * theirs.cores:.1f} % of a core, "
            f"{ours.memory / 1e6:.0f} against {theirs.memory / 1e6:.0f} MB"
        )
        time_ratio, memory_ratio = ours.cores / theirs.cores, ours.memory / theirs.memory
        yield Row(
            f"64 channels from {source}, against release {RELEASE}",
            measured,
            f"{time_ratio:.2f}x the time, {memory_ratio:.2f}x the memory",
            "0.4x, 1x",
            time_ratio <= 0.4 and memory_ratio <= 1,
        )


def bytes_written() -> Iterator[Row]:
    ours, theirs = (cost.bytes_for_a_sample for cost in _costs(16))
    yield Row(
        f"Bytes written for each sample of 16 channels, against release {RELEASE}",
        f"{ours:,.0f} against {theirs:,.0f}",
        f"{ours / theirs:.2f}x",
        "at most 0.25x",
        ours <= theirs / 4,
    )
