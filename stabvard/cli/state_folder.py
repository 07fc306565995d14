"""How a command reaches a state folder: through its daemon, or else by holding the store itself."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import click

from stabvard.channel.spec import ChannelSpec
from stabvard.cli.reading.player import note
from stabvard.config.load import load_config
from stabvard.daemon.control.orders import Orders
from stabvard.daemon.control.requests import Answer, Commit, ImportLogs, Order
from stabvard.daemon.control.socket import ask_the_daemon, is_answering
from stabvard.errors import DataError, StoreInUse
from stabvard.formats.text.printable import printable
from stabvard.store.schema import FILE_NAME
from stabvard.store.store import Store

_PATIENCE, _PAUSE = 30.0, 0.2  # seconds, for a daemon that is starting or stopping. Round numbers


@dataclass(frozen=True)
class StateFolder:
    path: Path
    specs: Mapping[str, ChannelSpec]
    """The configured channels."""
    is_explicit: bool = True
    """False if the path is only the default, which for root is not the service's folder."""

    @classmethod
    def of(cls, config: Path, state_dir: Path | None) -> "StateFolder":
        settings = load_config(config)
        is_explicit = state_dir is not None or settings.document.data.get("state_dir") is not None
        return cls(state_dir or settings.state_dir, settings.channels, is_explicit)

    def database(self) -> Path:
        """The path of the store's database, which must exist."""
        if not (path := self.path / FILE_NAME).exists():
            raise DataError(
                f"there is no {path}; if the daemon's state_dir differs, give --state-dir"
            )
        return path

    def committed(self) -> Path:
        """The database, once any daemon has written all that it has."""
        path = self.database()
        with contextlib.suppress(PermissionError):  # one who may only read gets the last commit
            if is_answering(self.path):
                try:
                    ask_the_daemon(self.path, Commit())
                except OSError as error:
                    note(f"warning: the newest samples and events are missing: {error}")
        return path

    @contextlib.contextmanager
    def opened(self) -> Iterator["Holder"]:
        deadline = time.monotonic() + _PATIENCE
        while not is_answering(self.path):
            try:
                store = Store(self.path)
            except StoreInUse:
                if time.monotonic() > deadline:
                    problem = "another stabvard holds it, and does not answer; try again"
                    raise StoreInUse(f"state_dir {self.path}: {problem}") from None
                time.sleep(_PAUSE)
                continue
            with contextlib.closing(store):
                yield Holder(self, store)
            return
        yield Holder(self, None)

    def ask(self, order: Order) -> Answer:
        if not self.is_explicit:  # refuse to begin a second store in the wrong folder
            self.database()
        with self.opened() as holder:
            return holder.ask(order)


class Holder(NamedTuple):
    """Whoever holds a state folder's store: this process, or with no `store` the daemon."""

    folder: StateFolder
    store: Store | None

    def ask(self, order: Order) -> Answer:
        if self.store is None:
            return ask_the_daemon(self.folder.path, order)
        answer = Orders(self.store, self.folder.specs, time.time()).carry_out(order)
        if isinstance(order, ImportLogs):
            self.store.give_back_room()
        return answer


def show(answer: Answer) -> None:
    for line in answer.lines:
        click.echo(printable(line))
    for remark in answer.remarks:
        note(printable(remark))
