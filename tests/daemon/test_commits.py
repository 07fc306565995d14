"""A commit that takes several turns of the loop is of one instant all the same."""

import asyncio
from contextlib import closing

import pytest

from stabvard.daemon import fleet
from stabvard.daemon.service import Service
from stabvard.store.past import reading
from stabvard.store.schema import FILE_NAME, source_owner
from stabvard.store.store import Store
from tests.support.channels import configured

CHANNELS = {f"c{k}": {"source": "s"} for k in range(12)} | {"d": {"difference": ["c0", "c9"]}}


def ends(folder):
    """The slot at which the stored source will go on, and those at which the channels end."""
    with reading(folder / FILE_NAME) as reader:
        source = reader.state(source_owner("s")).get("simulated", {})
        extents = map(reader.extent, reader.series().values())
        return source.get("slot"), {extent[1] for extent in extents if extent}


@pytest.mark.parametrize("commits", [3, 8])
async def test_the_channels_end_where_the_source_goes_on(tmp_path, monkeypatch, commits):
    monkeypatch.setattr(fleet, "_LONGEST_GATHERING", -1)
    turn, gather, is_gathering = asyncio.sleep, fleet.Fleet._gather_the_updates, asyncio.Event()

    async def announced(self):
        is_gathering.set()
        await gather(self)

    # Readings then come within each gathering, as they do in a large fleet's.
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: turn(seconds or 0.005))
    monkeypatch.setattr(fleet.Fleet, "_gather_the_updates", announced)
    config = configured(
        {
            "listen": "127.0.0.1:0",
            "commit_interval": "100ms",
            "sources": {"s": {"kind": "simulated", "tau0": "10ms"}},
            "defaults": {"windows": ["100s"], "estimators": "oadev"},
            "channels": CHANNELS,
        }
    )
    with closing(Store(tmp_path)) as store:
        daemon, seen = Service(config, store, lambda: config), set()
        running = asyncio.create_task(daemon.run())
        async with asyncio.timeout(120):
            while len(seen) < commits:
                is_gathering.clear()
                await is_gathering.wait()
                source, channels = ends(tmp_path)
                assert channels <= {source}
                seen |= channels
        await turn(0.02)
        daemon.stop()  # in the middle of a gathering
        assert await running
    source, channels = ends(tmp_path)
    assert channels == {source}
    assert source > max(seen)
