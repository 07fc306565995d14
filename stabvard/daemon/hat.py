"""A channel that is one corner of a three-cornered hat."""

from collections.abc import Sequence
from typing import Any

from stabvard.alerts.rule import Subject
from stabvard.alerts.watch import Watch
from stabvard.config.channels import ChannelConfig
from stabvard.daemon.runner import Runner, Shared
from stabvard.daemon.sampled import SampledRunner
from stabvard.monitor.derived import Hat
from stabvard.serve.views import WindowView


class HatRunner(Runner):
    def __init__(
        self,
        config: ChannelConfig,
        state: dict[str, Any],
        shared: Shared,
        pairs: Sequence[SampledRunner],
    ) -> None:
        super().__init__(config, state, shared)
        self._pairs = pairs
        self._hat = Hat([pair.analysis for pair in pairs], config.options)

    async def _restore(self) -> Subject:
        for pair in self._pairs:
            await pair.restored.wait()
        return self._hat

    async def _refresh(self, watch: Watch) -> dict[str, Any]:
        quietest = min(self._pairs, key=lambda pair: pair.heard)
        self.heard, self.last_sample = quietest.heard, quietest.last_sample
        # A stale pair's window has stopped, and no longer covers the same time as the others'.
        if len({pair.view.up for pair in self._pairs}) > 1 and self.ready.is_set():
            return {}
        watch.look()
        windows = self.config.windows.items()
        return {"windows": {label: WindowView(self._hat.report(n)) for label, n in windows}}

    def _silence_hint(self) -> str | None:
        return "one of its three pairs is stale"
