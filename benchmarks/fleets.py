"""What the daemon costs with many channels or long windows, and how long it takes to start."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

import stabvard
from benchmarks.measure import Row, best, same
from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.channel.state import History
from stabvard.config.load import load_config
from stabvard.config.sizes import BYTES_PER_SERIES, PASS_BYTES_PER_SLOT, peak_memory
from stabvard.store.store import Store
from tests.support.processes import eventually, fetch, temporary_lab

T0 = 1772619307
SCRAPE_EVERY, _SCRAPES = 15, 8


class Fleet(NamedTuple):
    size: int
    days: int = 1
    input: str = "phase"

    def config(self, source: dict[str, Any]) -> dict[str, Any]:
        return {
            "refresh": None,
            "sources": {"lab": source},
            "defaults": {"source": "lab", "input": self.input, "windows": [f"{self.days}d"]},
            "channels": {f"clock-{k}": {"topic": f"clocks/{k}"} for k in range(self.size)},
        }

    def __str__(self) -> str:
        return f"{self.size} channels of {self.input} at 1 Hz, full {self.days}-day windows"


def _wait_until_it_serves(daemon: Any) -> None:
    eventually(lambda: "serving" in daemon.log or daemon.process.poll() is not None, 600)
    assert "serving" in daemon.log, daemon.log


def _with_history(lab: Any, fleet: Fleet, broker: Any) -> tuple[Any, float]:
    """A daemon whose windows are full, and the seconds that it took to start."""
    config = fleet.config(broker.source)
    loaded, rng = load_config(lab.configure(**config)), np.random.default_rng(0)
    with closing(Store(loaded.state_dir)) as store:
        for spec in loaded.channels.values():
            values = 1e-11 * rng.standard_normal(fleet.days * 86400)
            if fleet.input == "phase":
                values = np.append(0, np.cumsum(values)) - values.sum()
            channel = Channel(spec, History())
            channel.feed(f"{T0 - len(values)} {float(values[0])!r}\n".encode())
            channel.extend(values[1:])
            channel.take_as_past()
            store.update(filter(None, [channel.take_update()]))
            store.commit()
    started = time.perf_counter()
    daemon = lab.daemon(**config)
    _wait_until_it_serves(daemon)
    seconds = time.perf_counter() - started
    expected = stabvard.analyze(values, input=fleet.input, estimators="oadev").points
    same(
        [p["value"] for p in daemon.api(f"channels/{spec.name}")["points"][: len(expected)]],
        [p.value for p in expected],
    )
    return daemon, seconds


def _memory(daemon: Any) -> str:
    estimate = peak_memory(load_config(daemon.config).channels.values())
    return f"{daemon.memory() / 1e6:.0f} MB (`check` says {estimate / 1e6:.0f})"


class _Cost(NamedTuple):
    cpu: float
    memory: float
    stall: float
    start: float
    series: int
    keeps_up: bool
    text: str


def _share_published(daemon: Any, sent: int) -> float:
    deadline = time.monotonic() + 60
    while True:
        published = sum(channel["samples"] for channel in daemon.api("channels")["channels"])
        assert published <= sent, "a reading was counted twice"
        if published == sent or time.monotonic() > deadline:
            return float(published / sent)
        time.sleep(1)


def _cost(fleet: Fleet, probing: int = SCRAPE_EVERY) -> _Cost:
    """The probes that find stalls cost time themselves, so they get a period of their own."""
    with temporary_lab() as lab:
        broker = lab.broker()
        daemon, start = _with_history(lab, fleet, broker)
        daemon.until("source_up", 1)
        rng, values = np.random.default_rng(1), np.zeros(fleet.size)
        seconds, url = SCRAPE_EVERY * _SCRAPES, daemon.url
        with broker.client() as client, ThreadPoolExecutor(1) as scraper:
            began, cpu, stall = time.monotonic(), -daemon.cpu_seconds(), 0.0
            for second in range(seconds + probing):
                values = values * (fleet.input == "phase") + 1e-11 * rng.standard_normal(fleet.size)
                for k, value in enumerate(values.tolist()):
                    client.publish(f"clocks/{k}", f"{T0 + second} {value!r}", qos=1)
                if second % SCRAPE_EVERY == 0:
                    scraped = scraper.submit(fetch, f"{url}/metrics")
                cpu += daemon.cpu_seconds() * (second == seconds)
                while (left := began + second + 1 - time.monotonic()) > 0:
                    if second >= seconds:
                        stall = max(stall, best(lambda: fetch(f"{url}/healthz"), 1)[0])
                    time.sleep(min(left, 0.01) if second >= seconds else left)
        taken = _share_published(daemon, fleet.size * (seconds + probing))
        text = (
            f"{100 * cpu / seconds:.1f} % of a core, {_memory(daemon)}, "
            f"longest stall {1e3 * stall:.0f} ms, start {start:.1f} s"
        )
        if not (keeps_up := taken == 1):
            text += f"; it falls behind, with {100 * taken:.0f} % published a minute after the end"
        series = scraped.result().count("\nstabvard_")
        return _Cost(cpu / seconds, daemon.memory(), stall, start, series, keeps_up, text)


def fleets() -> Iterator[Row]:
    costs = []
    for fleet in (Fleet(64), Fleet(64, input="frequency")):
        costs.append(cost := _cost(fleet, probing=SCRAPE_EVERY * _SCRAPES))
        met = cost.keeps_up and cost.cpu <= 0.1 and cost.memory <= 300e6 and cost.stall <= 0.1
        yield Row(str(fleet), cost.text, "", "10 %, 300 MB, 100 ms", met)
    fleet, base = Fleet(64, days=10), costs[0]
    cost = _cost(fleet)
    budget = 150e6 + (16 * fleet.size + PASS_BYTES_PER_SLOT) * fleet.days * 86400
    budget += BYTES_PER_SERIES * cost.series
    growth = f"{cost.cpu / base.cpu:.1f}x the time, {cost.memory / base.memory:.1f}x the memory"
    met = cost.keeps_up and cost.cpu <= 10 * base.cpu and cost.memory <= budget
    yield Row(str(fleet), cost.text, growth, f"10x, {budget / 1e6:.0f} MB", met)


def thousand() -> Iterator[Row]:
    cost = _cost(fleet := Fleet(1000))
    met = cost.keeps_up and cost.cpu <= 0.6 and cost.stall <= 0.1 and cost.start <= 30
    yield Row(str(fleet), cost.text, "", "60 %, 100 ms, 30 s", met)


def _long_start(window: str, tau0: Fraction, retention: str) -> tuple[float, float, str]:
    """The seconds to start with a full window, and the peak memory after its first pass."""
    with temporary_lab() as lab:
        keys = {"input": "phase", "tau0": str(tau0), "windows": [window], "topic": "t"}
        keys |= {"retention": retention}
        config = {"sources": {"s": lab.broker().source}, "channels": {"c": {"source": "s", **keys}}}
        loaded, rng = load_config(lab.configure(**config)), np.random.default_rng(0)
        spec, phase = loaded.channels["c"], np.zeros(1)
        channels = ChannelSet([channel := Channel(spec, History())])
        channel.feed(f"{T0} 0\n".encode())
        with closing(Store(loaded.state_dir)) as store:
            while (left := spec.windows[window] + 1 - channel.position.head) > 0:
                phase = phase[-1] + 1e-11 * rng.standard_normal(min(left, 1 << 20)).cumsum()
                channel.extend(phase)
                channels.catch_up()
                store.update(channels.take_updates())
                store.commit()
        started = time.perf_counter()
        daemon = lab.daemon(**config)
        _wait_until_it_serves(daemon)
        seconds = time.perf_counter() - started
        eventually(lambda: daemon.metric("sigma_y", estimator="f_oadev"))
        assert daemon.api("channels/c")["samples"] == spec.windows[window] + 1
        return seconds, daemon.memory(), f"{seconds:.1f} s, {_memory(daemon)}"


def long_windows() -> Iterator[Row]:
    month, _, text = _long_start("30d", Fraction(1), "30d")
    yield Row("Start with a full 30-day window at 1 Hz, which is exact", text, "")
    seconds, year, text = _long_start("365d", Fraction(1), "365d")
    met = seconds < 3 * month and year < 400e6
    yield Row("The same with 365 days", text, f"{seconds / month:.1f}x the time", "3x, 400 MB", met)
    _, day, text = _long_start("1d", Fraction(1, 1000), "30m")
    yield Row("The same with a day at 1 kHz", text, "", "400 MB", day < 400e6)
    _, decade, text = _long_start("3650d", Fraction(1), "30d")
    ratio = f"{decade / year:.2f}x a year's memory"
    yield Row("The same with ten years at 1 Hz", text, ratio, "1.3x", decade <= 1.3 * year)
