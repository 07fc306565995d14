"""The running daemon: its intake from a real broker, and its scrapes."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import aiomqtt
import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

import stabvard
from benchmarks.fleets import T0, Fleet
from benchmarks.measure import Row, best, faster, same, slower
from benchmarks.numerics import phase
from stabvard.config.load import load_config
from stabvard.serve.metrics import Exporter
from stabvard.serve.views import ChannelView, Snapshot, WindowView
from stabvard.store.past import reading
from tests.support.processes import eventually, temporary_lab

_MESSAGES, _BATCHES = 40_000, 1000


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

    def is_all_stored() -> bool:
        with reading(path) as reader:
            return reader.extent(1) == (0, len(lines))

    path = lab.folder / name / "stabvard.db"
    eventually(is_all_stored, 300)
    seconds = time.perf_counter() - started
    with reading(path) as reader:
        stored = np.concatenate([strip.values for strip in reader.strips(1, 0)])
    daemon.stop()
    same(stored, [float(line.split()[1]) for line in lines], 0)
    return seconds / len(lines)


def mqtt() -> Iterator[Row]:
    lines = [f"{T0 + k} {x:.12e}" for k, x in enumerate(phase(1000 * _BATCHES).tolist())]
    with temporary_lab() as lab:
        broker = lab.broker()
        bare = _bare_loop(broker, lines[:_MESSAGES])
        single = _into_the_store(lab, broker, lines[:_MESSAGES], 1)
        batched = _into_the_store(lab, broker, lines, 1000)
    yield faster("MQTT to store, a sample to a message, against bare aiomqtt", single, bare, 0.6)
    yield faster("The same, 1000 to a message, for each sample", batched, bare, 10)


def scrape() -> Iterator[Row]:
    with temporary_lab() as lab:
        config = load_config(lab.configure(**Fleet(64).config({"kind": "mqtt"})))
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
