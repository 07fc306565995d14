"""The running daemon: its intake from a real broker, its scrapes, and what a fleet costs."""

import asyncio
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import aiomqtt
import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

import stabvard
from benchmarks.measure import Row, best, faster, same, slower
from benchmarks.numerics import phase
from stabvard.config.load import load_config
from stabvard.monitor.intake import Intake
from stabvard.serve.metrics import Exporter
from stabvard.serve.views import ChannelView, Snapshot, WindowView
from stabvard.store.reader import Reader, owner_of
from stabvard.store.schema import Series
from stabvard.store.store import Store
from tests.support.processes import Lab, eventually, fetch

_T0 = 1772619307
_MESSAGES, _BATCHES = 40_000, 1000
_SCRAPE_EVERY, _SCRAPES = 15, 8
_SERIES_BYTES, _SCRATCH_BYTES_PER_SLOT = 700, 110


@contextmanager
def _lab() -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder), quiet=True) as lab:
        yield lab


def _bare_loop(broker: Any, lines: list[str]) -> float:
    """Seconds for each message of a backlog."""

    async def receive(count: int) -> float:
        client = aiomqtt.Client("127.0.0.1", broker.port, identifier="bare", clean_session=False)
        async with client:
            started = time.perf_counter()
            received: list[object] = []
            await client.subscribe("bare", 1)
            while len(received) < count:
                received.append((await anext(client.messages)).payload)
            assert received == [line.encode() for line in lines[:count]]
            return time.perf_counter() - started

    asyncio.run(receive(0))
    broker.publish("bare", lines)
    return asyncio.run(receive(len(lines))) / len(lines)


def _into_the_store(lab: Any, broker: Any, lines: list[str], batch: int) -> float:
    """Seconds for each sample of a backlog, until the last is committed."""
    name = f"batch-{batch}"
    channel = {"source": "lab", "topic": name, "input": "phase", "retention": "30d"}
    daemon = lab.daemon(
        name,
        sources={"lab": broker.source},
        channels={"c": channel},
        refresh="5s",
        commit_interval="0.1s",
    )
    daemon.until("source_up", 1).stop()
    broker.publish(name, ["\n".join(lines[k : k + batch]) for k in range(0, len(lines), batch)])
    assert daemon.start().url
    started = time.perf_counter() - 0.05  # how late the test harness may have seen it start
    with closing(sqlite3.connect(lab.folder / name / "stabvard.db")) as database:
        reader = Reader(database)
        eventually(lambda: reader.extent(1) == (0, len(lines)), 300)
        seconds = time.perf_counter() - started
        stored = np.concatenate([block.values for block in reader.blocks(1, 0)])
    daemon.stop()
    same(stored, [float(line.split()[1]) for line in lines], 0)
    return seconds / len(lines)


def mqtt() -> Iterator[Row]:
    lines = [f"{_T0 + k} {x:.12e}" for k, x in enumerate(phase(1000 * _BATCHES).tolist())]
    with _lab() as lab:
        broker = lab.broker()
        bare = _bare_loop(broker, lines[:_MESSAGES])
        single = _into_the_store(lab, broker, lines[:_MESSAGES], 1)
        batched = _into_the_store(lab, broker, lines, 1000)
    yield faster("MQTT to store, a sample to a message, against bare aiomqtt", single, bare, 0.6)
    yield faster("The same, 1000 to a message, for each sample", batched, bare, 10)


def _fleet_config(
    count: int, window: str, source: dict[str, Any], refresh: str | None = None
) -> dict[str, Any]:
    return {
        "refresh": refresh,
        "sources": {"lab": source},
        "defaults": {"source": "lab", "input": "phase", "windows": [window]},
        "channels": {f"clock-{k}": {"topic": f"clocks/{k}"} for k in range(count)},
    }


def scrape() -> Iterator[Row]:
    with _lab() as lab:
        config = load_config(lab.configure(**_fleet_config(64, "1d", {"kind": "mqtt"})))
    window = WindowView(stabvard.analyze(phase(86_401), input="phase"))
    views = {n: ChannelView(c, windows={"1d": replace(window)}) for n, c in config.channels.items()}
    # A new exporter has nothing cached, as when every channel has a new report.
    ours, text = best(lambda: Exporter().render(Snapshot(views)), 5)
    families = list(text_string_to_metric_families(text.decode()))

    class Ready:
        def collect(self) -> list[Any]:
            return families

    registry = CollectorRegistry()
    registry.register(Ready())
    theirs, again = best(lambda: generate_latest(registry), 5)
    assert list(text_string_to_metric_families(again.decode())) == families
    count = sum(len(family.samples) for family in families)
    yield slower(f"`/metrics`, {count:,} series, against prometheus-client", ours, theirs, 1)


def _with_history(lab: Any, config: dict[str, Any]) -> tuple[Any, float]:
    """A daemon whose windows are full, and the seconds that it took to start."""
    loaded, rng = load_config(lab.configure(**config)), np.random.default_rng(0)
    with closing(Store(loaded.state_dir)) as store:
        for channel in loaded.channels.values():
            values = np.cumsum(1e-11 * rng.standard_normal(channel.kept_slots))
            values -= values[-1]
            intake = Intake(channel.intake)
            intake.feed(f"{_T0 - len(values)} {float(values[0])!r}\n".encode())
            intake.timeline.extend(values[1:])
            intake.finish()
            series = Series(channel.name, channel.meaning)
            store.add(series, intake.timeline.blocks, channel.kept_slots)
            store.set_state(owner_of(series), {"intake": intake.state()})
            store.commit()
    started = time.perf_counter()
    daemon = lab.daemon(**config)
    eventually(lambda: "serving" in daemon.log, 600)
    seconds = time.perf_counter() - started
    expected = stabvard.analyze(values, input="phase", estimators="oadev").points
    same(
        [p["value"] for p in daemon.api(f"channels/{channel.name}")["points"][: len(expected)]],
        [p.value for p in expected],
    )
    return daemon, seconds


class _Cost(NamedTuple):
    cpu: float
    memory: float
    stall: float
    start: float
    series: int


def _fleet(count: int, days: int, refresh: str | None) -> _Cost:
    with _lab() as lab:
        broker = lab.broker()
        daemon, start = _with_history(lab, _fleet_config(count, f"{days}d", broker.source, refresh))
        daemon.until("source_up", 1)
        rng, phases = np.random.default_rng(1), np.zeros(count)
        seconds, url = _SCRAPE_EVERY * _SCRAPES, daemon.url
        probing = seconds if (count, days, refresh) == (64, 1, None) else _SCRAPE_EVERY
        # The probes that find stalls cost time themselves, so they get a period of their own.
        with broker.client() as client, ThreadPoolExecutor(1) as scraper:
            began, cpu, stall = time.monotonic(), -daemon.cpu_seconds(), 0.0
            for second in range(seconds + probing):
                phases += 1e-11 * rng.standard_normal(count)
                for k, value in enumerate(phases.tolist()):
                    client.publish(f"clocks/{k}", f"{_T0 + second} {value!r}", qos=1)
                if second % _SCRAPE_EVERY == 0:
                    scraped = scraper.submit(fetch, f"{url}/metrics")
                cpu += daemon.cpu_seconds() * (second == seconds)
                while (left := began + second + 1 - time.monotonic()) > 0:
                    if second >= seconds:
                        stall = max(stall, best(lambda: fetch(f"{url}/healthz"), 1)[0])
                    time.sleep(min(left, 0.01) if second >= seconds else left)
        daemon.until("samples_total", count * (seconds + probing))
        return _Cost(
            cpu / seconds, daemon.memory(), stall, start, scraped.result().count("\nstabvard_")
        )


def fleets() -> Iterator[Row]:
    base = None
    for count, days, refresh in ((64, 1, None), (64, 1, "5s"), (640, 1, None), (64, 10, None)):
        cost = _fleet(count, days, refresh)
        base = base or cost
        measured = (
            f"{100 * cost.cpu:.1f} % of a core, {cost.memory / 1e6:.0f} MB, longest stall "
            f"{1e3 * cost.stall:.0f} ms, start {cost.start:.1f} s"
        )
        work = f"{count} channels at 1 Hz, full {days}-day windows"
        if refresh:
            yield Row(f"{work}, `refresh: {refresh}`", measured, "")
            continue
        if cost is base:
            met = cost.cpu <= 0.1 and cost.memory <= 300e6 and cost.stall <= 0.1
            yield Row(work, measured, "", "10 %, 300 MB, 100 ms", met)
            continue
        slots = days * 86400
        budget = (
            150e6 + (16 * count + _SCRATCH_BYTES_PER_SLOT) * slots + _SERIES_BYTES * cost.series
        )
        growth = f"{cost.cpu / base.cpu:.1f}x the time, {cost.memory / base.memory:.1f}x the memory"
        met = cost.cpu <= 10 * base.cpu and cost.memory <= budget
        yield Row(work, measured, growth, f"10x, {budget / 1e6:.0f} MB", met)


def restart() -> Iterator[Row]:
    with _lab() as lab:
        daemon, seconds = _with_history(lab, _fleet_config(1, "30d", lab.broker().source))
        yield Row(
            "Start with a full 30-day window",
            f"{seconds:.1f} s, {daemon.memory() / 1e6:.0f} MB",
            "",
        )
