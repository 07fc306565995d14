"""Faults that cannot be brought about from outside the process."""

import asyncio
import errno
import grp
import os
import signal
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import serialx

from stabvard.analysis.analysis import Analysis
from stabvard.channel.channel_set import ChannelSet
from stabvard.config.sources import SerialKeys
from stabvard.daemon import clock, runner, systemd
from stabvard.daemon.service import Service
from stabvard.serve.health import health_of
from stabvard.sources.follow import why_unreadable
from stabvard.sources.links import serial_link
from stabvard.sources.source import SourceError
from stabvard.store.store import Store
from tests.support.channels import configured
from tests.support.processes import NOT_INSTALLABLE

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
        daemon = Service(config, store, lambda: config)
        running = asyncio.create_task(daemon.run())
        await until(lambda: any(source.up for source in daemon.snapshot().sources))
        yield daemon
        daemon.stop()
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


async def test_a_channel_that_is_behind_says_so_until_it_has_caught_up(service, monkeypatch):
    advance, has_a_backlog = ChannelSet.advance, True

    def held_up(channels, name, *arguments):
        while has_a_backlog and name == "bad":
            yield None
        yield from advance(channels, name, *arguments)

    def is_behind(name):
        return "behind" in service.snapshot().channels[name].warnings

    monkeypatch.setattr(runner, "_BEHIND_AFTER", 0.2)
    monkeypatch.setattr(ChannelSet, "advance", held_up)
    await until(lambda: is_behind("bad") and not is_behind("good"))
    assert health_of(service.snapshot().channels["bad"], None).tone != "good"
    seen, has_a_backlog = service.snapshot().channels["bad"].samples, False
    await until(lambda: not is_behind("bad"))
    assert service.snapshot().channels["bad"].samples > seen


async def test_a_reload_that_fails_in_any_way_leaves_the_old_configuration(service, monkeypatch):
    monkeypatch.setattr(service, "_load", lambda: 1 / 0)
    os.kill(os.getpid(), signal.SIGHUP)
    await until(lambda: not service.snapshot().reload_ok)
    seen = service.snapshot().channels["good"].samples
    await until(lambda: service.snapshot().channels["good"].samples > seen)


def test_the_start_is_extended_only_while_it_makes_progress(monkeypatch):
    told = []
    monkeypatch.setattr(systemd, "notify", told.append)
    monkeypatch.setattr(systemd, "_REPORT_EVERY", 0.2)
    with systemd.extending_the_start():
        deadline = time.monotonic() + 60
        while not told and time.monotonic() < deadline:
            pass
        time.sleep(0.5)
        while_busy = told.copy()
        time.sleep(0.6)
    assert told == while_busy
    assert told[0] == "EXTEND_TIMEOUT_USEC=120000000"


async def test_a_device_that_the_unit_forbids_has_its_remedy(monkeypatch):
    async def forbidden(**_):
        raise PermissionError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(serialx, "open_serial_connection", forbidden)
    with pytest.raises(SourceError, match=r"DeviceAllow=.*restart the service"):
        async with serial_link("/dev/ttyUSB0", SerialKeys()):
            pass


def test_a_log_folder_that_is_closed_to_us_names_its_group():
    if os.geteuid():
        pytest.skip(f"only root can make another's folder, and {NOT_INSTALLABLE}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "refclocks.log").touch()
        os.chown(folder, 0, 1)
        os.chmod(folder, 0o750)
        os.seteuid(65534)
        try:
            problem = why_unreadable(f"{folder}/refclocks.log")
        finally:
            os.seteuid(0)
    assert f"permission denied; add the user to the group {grp.getgrgid(1).gr_name}" in problem
