"""The `run` and `demo` commands, which start the daemon."""

import asyncio
import contextlib
import logging
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from stabvard.channel.sampled import Channel
from stabvard.channel.state import History
from stabvard.config.document import parse_document
from stabvard.config.load import Config, config_from, listen_address, load_config
from stabvard.config.sources import SimulatedConfig
from stabvard.daemon import memory
from stabvard.daemon.control.socket import is_answering
from stabvard.daemon.service import Service
from stabvard.daemon.systemd import extending_the_start
from stabvard.errors import StoreInUse
from stabvard.sources.simulated import SimulatedLog, SimulatedState
from stabvard.store.schema import source_owner
from stabvard.store.store import Store

log = logging.getLogger(__name__)
_DEMO = Path(__file__).with_name("demo.yaml")
_LOCK_PATIENCE = 10.0  # seconds. A round number
_DEMO_HISTORY = 86400  # seconds; the demo's clocks give one sample in each
_LEFT_TO_THE_SOURCE = 300  # samples that the alerts see, and take their baselines from
_AS_TEXT = 100  # lines at each end, whose tags tie the slots to the time; the rest is quicker bare


def _serve(config: Config, open_store: Callable[[], Store], load: Callable[[], Config]) -> bool:
    """Run the daemon until it is stopped. Returns False if something could not be saved."""

    async def serve() -> bool:
        with contextlib.ExitStack() as starting:
            starting.enter_context(extending_the_start())
            return await Service(config, open_store(), load).run(on_ready=starting.close)

    memory.prepare()
    return asyncio.new_event_loop().run_until_complete(serve())


def _exit_now(all_is_saved: bool) -> NoReturn:
    """Exit without waiting for threads, which may be in a long FFT or a name lookup."""
    logging.shutdown()
    os._exit(0 if all_is_saved else 1)


def _opened(folder: Path) -> Store:
    """The store, once any command that holds it for a moment has let go."""
    deadline = time.monotonic() + _LOCK_PATIENCE
    while True:
        try:
            return Store(folder)
        except StoreInUse:
            if is_answering(folder) or time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def run_daemon(path: Path) -> None:
    def load() -> Config:
        config = load_config(path)
        for error in config.missing_files().values():
            raise error
        for warning in config.warnings:
            log.warning("%s", warning)
        return config

    config = load()
    _exit_now(_serve(config, lambda: _opened(config.state_dir), load))


def _preload(config: Config, store: Store) -> None:
    """Store what the simulated clocks would have sent, up to where their sources take over."""
    for spec in config.channels.values():
        if not spec.has_samples:
            continue
        source = config.sources[spec.source or ""]
        assert isinstance(source, SimulatedConfig) and source.epoch
        lines, channel = SimulatedLog(source, source.epoch), Channel(spec, History())
        channel.feed(lines.take(_AS_TEXT))
        channel.extend(lines.values(_DEMO_HISTORY - _LEFT_TO_THE_SOURCE - 2 * _AS_TEXT))
        channel.feed(lines.take(_AS_TEXT))
        channel.take_as_past()
        store.update(filter(None, [channel.take_update()]))
        state = SimulatedState(source.epoch, lines.slot)
        store.set_state(source_owner(spec.source or ""), {source.kind: state})
    store.commit()


def run_demo(listen: str) -> None:
    address = listen_address(listen)
    text = _DEMO.read_text("utf-8").replace("EPOCH", str(round(time.time()) - _DEMO_HISTORY))
    with tempfile.TemporaryDirectory(prefix="stabvard-demo-") as folder:
        config = config_from(parse_document(text, _DEMO))
        config = replace(config, listen=address, state_dir=Path(folder))
        log.info("simulating a day of history for %d sources", len(config.sources))
        store = Store(config.state_dir)
        _preload(config, store)
        all_is_saved = _serve(config, lambda: store, lambda: config)
    _exit_now(all_is_saved)
