"""Faults that cannot be brought about from outside the process."""

import asyncio
import time
from contextlib import closing
from dataclasses import replace

import pytest

from stabvard.analysis.analysis import Analysis
from stabvard.daemon import clock, runner
from stabvard.daemon.service import Service
from stabvard.store.store import Store
from tests.support.channels import configured

YEAR = 3.15e7


@pytest.mark.parametrize("rebooted", [False, True])
def test_a_step_of_the_hosts_clock_does_not_move_arrival_times(monkeypatch, rebooted):
    real_time, before = time.time, clock.now()
    monkeypatch.setattr(time, "time", lambda: real_time() + YEAR)
    saved = replace(clock.state(), boot="an earlier one") if rebooted else clock.state()
    monkeypatch.setattr(clock, "_offset", clock._offset + YEAR)  # as a new process would find it
    clock.carry_on(saved)
    assert clock.now() == pytest.approx(before, abs=60)
    assert clock.moment().unix_time_of(before) == pytest.approx(real_time() + YEAR, abs=60)


async def until(check):
    async with asyncio.timeout(60):
        while not check():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


@pytest.fixture
async def service(tmp_path):
    config = configured(
        {
            "listen": "127.0.0.1:0",
            "refresh": "20ms",
            "sources": {"s": {"kind": "simulated", "tau0": "10ms"}},
            "defaults": {"source": "s", "windows": ["10s"]},
            "channels": {"good": {}, "bad": {"estimators": "hdev"}},
        }
    )
    with closing(Store(tmp_path)) as store:
        own = Service(config, store, lambda: config)
        running = asyncio.create_task(own.run())
        await until(lambda: any(source.up for source in own.snapshot().sources))
        yield own
        own.stop()
        await running


async def test_a_bug_in_one_channel_is_counted_and_spares_the_others(service, monkeypatch):
    report = Analysis.report

    def failing(analysis, *arguments, **options):
        assert analysis.options.estimators[0].name != "hdev"
        return report(analysis, *arguments, **options)

    monkeypatch.setattr(Analysis, "report", failing)
    await until(lambda: service.snapshot().channels["bad"].errors > 3)
    seen = service.snapshot().channels["good"].samples
    await until(lambda: service.snapshot().channels["good"].samples > seen)
    assert service.snapshot().channels["good"].errors == 0


async def test_a_channel_that_stops_refreshing_starves_the_watchdog(service, monkeypatch):
    assert service.snapshot().healthy
    monkeypatch.setattr(runner, "_STUCK_AFTER", 0.2)
    monkeypatch.setattr(runner.Shared, "take_turn", lambda _: asyncio.Event().wait())
    await until(lambda: not service.snapshot().healthy)
