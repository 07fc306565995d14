"""`run` and `demo`."""

import asyncio
import logging
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from stabvard.config.document import parse_document
from stabvard.config.load import Config, config_from, listen_address, load_config
from stabvard.config.sources import SimulatedConfig
from stabvard.daemon import memory
from stabvard.daemon.service import Service
from stabvard.monitor.intake import Intake
from stabvard.sources.simulated import SimulatedLog
from stabvard.store.reader import owner_of, source_owner
from stabvard.store.schema import Series
from stabvard.store.store import Store

log = logging.getLogger(__name__)
_DEMO = Path(__file__).with_name("demo.yaml")
_DEMO_HISTORY = 86400
_LEFT_TO_THE_SOURCE = 300  # samples that the alerts see, and take their baselines from


def _serve(config: Config, store: Store, load: Callable[[], Config]) -> None:
    async def serve() -> None:
        await Service(config, store, load).run()

    memory.prepare()
    asyncio.new_event_loop().run_until_complete(serve())


def _exit_now() -> NoReturn:
    """All is saved. A thread may still be in a long FFT or a name lookup: do not wait for it."""
    logging.shutdown()
    os._exit(0)


def run_daemon(path: Path) -> None:
    def load() -> Config:
        config = load_config(path)
        for error in config.missing_files().values():
            raise error
        return config

    config = load()
    _serve(config, Store(config.state_dir), load)
    _exit_now()


def _preload(config: Config, store: Store) -> None:
    """Store what the simulated clocks would have sent, up to where their sources take over."""
    for channel in config.channels.values():
        source = config.sources[channel.source or ""]
        assert isinstance(source, SimulatedConfig) and source.epoch
        lines, intake = SimulatedLog(source, source.epoch), Intake(channel.intake)
        intake.feed(lines.take(_DEMO_HISTORY - _LEFT_TO_THE_SOURCE))
        intake.finish()
        series = Series(channel.name, channel.meaning)
        store.add(series, intake.timeline.blocks, channel.kept_slots)
        store.set_state(owner_of(series), {"intake": intake.state()})
        store.set_state(
            source_owner(channel.source or ""), {source.kind: [source.epoch, lines.slot]}
        )
    store.commit()


def run_demo(listen: str) -> None:
    address = listen_address(listen)
    text = _DEMO.read_text().replace("EPOCH", str(round(time.time()) - _DEMO_HISTORY))
    with tempfile.TemporaryDirectory(prefix="stabvard-demo-") as folder:
        config = config_from(parse_document(text, _DEMO))
        config = replace(config, listen=address, state_dir=Path(folder))
        log.info("simulating a day of history for %d clocks", len(config.channels))
        store = Store(config.state_dir)
        _preload(config, store)
        _serve(config, store, lambda: config)
    _exit_now()
