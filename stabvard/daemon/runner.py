"""What every channel does in the daemon: refresh, watch for staleness, and publish a view."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from stabvard.alerts.rule import Subject
from stabvard.alerts.watch import AlertStatus, Change, Watch
from stabvard.config.channels import ChannelConfig
from stabvard.config.load import Config
from stabvard.config.resolve import STALE_ALERT
from stabvard.daemon import clock
from stabvard.daemon.logbook import Logbook
from stabvard.monitor.report import Report
from stabvard.monitor.timeline import Block
from stabvard.serve.views import ChannelView, WindowView
from stabvard.store.schema import Series

log = logging.getLogger(__name__)
_KEPT_CHANGES = 50
_STUCK_AFTER = 60.0


@dataclass
class Shared:
    """What the channels of one daemon have in common."""

    config: Config
    workers: Executor
    announce: Callable[[dict[str, Any]], None]
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    passing: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def take_turn(self) -> None:
        """Let only one channel compute in each round of the event loop."""
        async with self.turn:
            await asyncio.sleep(0)


class Runner:
    def __init__(self, config: ChannelConfig, state: dict[str, Any], shared: Shared) -> None:
        self.config, self._shared = config, shared
        self.series = Series(config.name, config.meaning)
        self.restored, self.ready = asyncio.Event(), asyncio.Event()
        self.last_sample: float | None = state.get("last_sample")
        empty = WindowView(Report(float(config.options.tau0), 0, 0))
        self.view = ChannelView(config, windows=dict.fromkeys(config.windows, empty))
        self._logbook = Logbook(f"channel {config.name}")
        self._watch: Watch | None = None
        self._state = state
        self._saved: dict[str, Any] = {}
        self._changes = deque(state.get("changes", ()), maxlen=_KEPT_CHANGES)
        self._stale: bool = state.get("stale", False)
        self._started = self._progress = clock.now()
        since = max(time.time() - (self.last_sample or 0), 0)
        self.heard = self._started - since
        self._errors = 0

    @property
    def healthy(self) -> bool:
        patience = _STUCK_AFTER + 2 * self._shared.config.refresh
        return not self.ready.is_set() or clock.now() - self._progress < patience

    async def _restore(self) -> Subject:
        raise NotImplementedError

    async def _refresh(self, watch: Watch) -> dict[str, Any]:
        """Bring the analysis up to date, and return the fields of the view that it sets."""
        raise NotImplementedError

    def _time_of(self, slot: int) -> float:
        return time.time()

    def _silence_hint(self) -> str | None:
        return None

    async def run(self) -> None:
        watch = Watch(await self._restore(), self.config.rules)
        for alert in watch.alerts:
            if saved := self._state.get(f"alert {alert.name}"):
                alert.restore(saved)
        self._watch = watch
        self.restored.set()
        while True:
            try:
                await self._shared.take_turn()
                self._publish(watch, await self._refresh(watch))
            except Exception:
                self.failed()
            self.ready.set()
            self._progress = clock.now()
            # All channels go one after another, which takes half the time that it does with the
            # processor's caches gone cold in between.
            await asyncio.sleep(-self._progress % self._shared.config.refresh)

    def failed(self) -> None:
        """A bug met in one channel must not stop the others."""
        self._errors += 1
        self.view = replace(self.view, errors=self._errors)
        if self._logbook.may_tell("error"):
            log.exception("internal error in channel %s; please report it", self.config.name)

    def _publish(self, watch: Watch, fields: dict[str, Any]) -> None:
        self._take_changes(watch)
        up, staleness = self._staleness()
        self.view = replace(
            self.view,
            up=up,
            last_sample=self.last_sample,
            alerts=(*(alert.status() for alert in watch.alerts), staleness),
            changes=tuple(self._changes),
            **fields,
        )

    def _staleness(self) -> tuple[bool, AlertStatus]:
        now, limit = clock.now(), self.config.intake.stale_after
        up = now - self.heard <= limit
        stale = not up and (self._stale or now - self._started > limit)
        text = "samples are arriving" if up else "no sample has come yet"
        if not up and self.last_sample is not None:
            text = f"no sample has come for {now - self.heard:.0f} s"
        if stale and (hint := self._silence_hint()):
            text += f"; {hint}"
        if stale != self._stale:
            self._stale = stale
            state = "firing" if stale else "resolved"
            self._record(Change(0, STALE_ALERT, STALE_ALERT, state, text, {}), time.time())
        return up, AlertStatus(STALE_ALERT, STALE_ALERT, stale, False, up or stale, text)

    def _take_changes(self, watch: Watch) -> None:
        while watch.changes:
            change = watch.changes.popleft()
            self._record(change, self._time_of(change.slot))

    def _record(self, change: Change, when: float) -> None:
        details = dict(change.details)
        if "slot" in details:
            details["at"] = self._time_of(details.pop("slot"))
        name = self.config.name
        entry = {"time": when, "channel": name, "alert": change.alert, "kind": change.kind}
        entry |= {"state": change.state, "message": change.text, **details}
        if change.state == "repeated" and not self._logbook.may_tell(f"alert {change.alert}"):
            return
        level = logging.INFO if change.state == "resolved" else logging.WARNING
        log.log(level, "channel %s, alert %s %s: %s", name, change.alert, change.state, change.text)
        self._changes.append(entry)
        self._shared.announce(entry)

    def state(self) -> dict[str, Any]:
        state = {"last_sample": self.last_sample, "stale": self._stale}
        if self._watch is None:
            return self._state | state
        self._take_changes(self._watch)
        alerts = {f"alert {alert.name}": alert.state() for alert in self._watch.alerts}
        return state | alerts | {"changes": list(self._changes)}

    def unsaved(self) -> tuple[list[Block], dict[str, Any]]:
        """The samples and state that the store has not been given."""
        state, saved = self.state(), self._saved
        self._saved = state
        return [], {key: value for key, value in state.items() if saved.get(key) != value}
