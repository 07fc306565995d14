"""A channel that has samples of its own, from a source or as the difference of two others."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stabvard.alerts.jump import JumpJudge
from stabvard.alerts.rule import Subject
from stabvard.alerts.watch import Watch
from stabvard.config.channels import ChannelConfig
from stabvard.daemon import clock
from stabvard.daemon.runner import Runner, Shared
from stabvard.formats.decoder import Decoder
from stabvard.monitor.analysis import Analysis
from stabvard.monitor.intake import Intake
from stabvard.monitor.passes import PassResult, WindowPass
from stabvard.monitor.timeline import Block
from stabvard.monitor.trace import Trace, make_trace
from stabvard.serve.views import WindowView
from stabvard.store.store import History

MAX_WATCHED_BACKLOG = 3_000_000
"""With more samples than this waiting, alerts skip ahead to the newest."""
_PASSES_PER_WINDOW = 1440
_PASS_SLOTS_PER_SECOND = 20_000
_UNIX_TIME = 1e9


@dataclass
class _Window:
    """When a window last had its pass."""

    length: int
    head: int = -1
    samples: int = 0
    time: float = -1.0
    task: "asyncio.Task[None] | None" = None
    trace: Trace | None = None
    trace_end: float | None = None


class SampledRunner(Runner):
    def __init__(
        self,
        config: ChannelConfig,
        history: History,
        shared: Shared,
        decoder: Decoder | None = None,
    ) -> None:
        super().__init__(config, history.state, shared)
        self.intake = Intake(config.intake, decoder, history.first)
        self.intake.restore(history.blocks, history.state.get("intake"))
        self.analysis = Analysis(config.options, config.lengths, config.screening, history.first)
        self.sealed: list[Block] = []
        self.intake.timeline.on_seal = self.sealed.append
        self._stored = history.blocks
        self._windows = {label: _Window(length) for label, length in config.windows.items()}
        self._accepted = 0
        self._shown: tuple[int, int] | None = None
        self._passed = False
        self._counts_at_start = 0, 0, 0

    def deliver(self, take: Callable[[bytes, float], None], data: bytes, arrival: float) -> None:
        try:
            take(data, arrival)
        except Exception:
            self.failed()

    def _note_arrivals(self) -> None:
        """Gaps, which a counter with no signal sends, do not keep a channel up."""
        timeline = self.intake.timeline
        if timeline.accepted != self._accepted:
            self._accepted = timeline.accepted
            self.heard = timeline.last_arrival or clock.now()
            self.last_sample = time.time() - (clock.now() - self.heard)

    def _tick(self) -> None:
        self.intake.tick(clock.now())
        self._note_arrivals()

    def state(self) -> dict[str, Any]:
        self._tick()
        return super().state() | {"intake": self.intake.state()}

    def unsaved(self) -> tuple[list[Block], dict[str, Any]]:
        state = super().unsaved()[1]
        blocks = self.sealed.copy()
        self.sealed.clear()
        return blocks, state

    def _counts(self) -> tuple[int, int, int]:
        analysis = self.analysis
        missing = analysis.head - analysis.first - analysis.samples
        return analysis.samples, missing, analysis.outliers

    async def _restore(self) -> Subject:
        def rebuild() -> None:
            self._stored.reverse()
            while self._stored:
                self.analysis.add(self._stored.pop())
            self._counts_at_start = self._counts()

        await asyncio.get_running_loop().run_in_executor(self._shared.workers, rebuild)
        self.intake.recall = self.analysis.recall
        return self.analysis

    async def _refresh(self, watch: Watch) -> dict[str, Any]:
        self._tick()
        warnings = self.intake.warnings()
        self._logbook.tell(self.intake.journal, warnings)
        await self._fold(watch)
        # A short wait lets a quick pass be published together with the sums it belongs to.
        if started := [task for w in self._windows.values() if (task := self._start_pass(w))]:
            await asyncio.wait(
                started, timeout=self._shared.refresh / 4 if self.ready.is_set() else 5
            )
            await self._shared.take_turn()
        view = self.view
        samples, missing, outliers = (
            now - then for now, then in zip(self._counts(), self._counts_at_start, strict=True)
        )
        return {
            "windows": await self._window_views(),
            # A late sample can fill a gap or clear an outlier, but a counter must not fall.
            "samples": samples,
            "missing": max(view.missing, missing),
            "outliers": max(view.outliers, outliers),
            "breaks": self.intake.timeline.epoch,
            "rejected": dict(self.intake.journal.rejected),
            "warnings": warnings,
            "findings": self._findings(watch),
        }

    async def _fold(self, watch: Watch) -> None:
        blocks, loop = self.intake.timeline.blocks, asyncio.get_running_loop()
        watching = sum(len(block.values) for block in blocks) < MAX_WATCHED_BACKLOG
        rested = clock.now()
        try:
            for job in watch.fold(blocks, watching=watching):
                if job is not None:
                    await loop.run_in_executor(self._shared.workers, job)
                elif clock.now() - rested > 0.005:
                    await self._shared.take_turn()
                    rested = self._progress = clock.now()
        except Exception:
            blocks.popleft()
            raise

    async def _window_views(self) -> dict[str, WindowView]:
        shown = self.analysis.head, self.analysis.samples
        if shown == self._shown and not self._passed:
            return dict(self.view.windows)
        self._shown, self._passed, views = shown, False, {}
        for label, window in self._windows.items():
            report = self.analysis.report(window.length)
            views[label] = WindowView(report, window.trace, window.trace_end)
            await self._shared.take_turn()
        return views

    def _start_pass(self, window: _Window) -> "asyncio.Task[None] | None":
        analysis, now = self.analysis, clock.now()
        busy = window.task is not None and not window.task.done()
        if busy or (window.head, window.samples) == (analysis.head, analysis.samples):
            return None
        tau0, waited = float(self.config.options.tau0), now - window.time + self._shared.refresh
        slots = min(window.length, analysis.head - analysis.first)
        if self._shared.fft_refresh is not None:
            due = waited > self._shared.fft_refresh
        else:
            # Samples that come faster than the clock, as a backlog does, bring the pass forward.
            moved = max(waited, (analysis.head - window.head) * tau0)
            quiet = (analysis.head, analysis.samples) == self._shown
            due = quiet or moved > slots * tau0 / _PASSES_PER_WINDOW
            due &= waited > slots / _PASS_SLOTS_PER_SECOND
        if not due:
            return None
        window.time = now
        window.task = asyncio.create_task(self._pass(window))
        return window.task

    async def _pass(self, window: _Window) -> None:
        def run(job: WindowPass) -> tuple[PassResult, Trace | None]:
            return job.run(spectrum=True), make_trace(job.record, self.config.options)

        analysis = self.analysis
        try:
            async with self._shared.passing:  # one copy of a window at a time
                window.head, window.samples = analysis.head, analysis.samples
                job, end = analysis.window_pass(window.length), self._time_of(analysis.head - 1)
                loop = asyncio.get_running_loop()
                result, trace = await loop.run_in_executor(self._shared.workers, run, job)
        except Exception:
            result, trace, end = PassResult(), None, 0.0
            self.failed()
        analysis.passes[window.length], window.trace, window.trace_end = result, trace, end
        self._passed = True

    def _time_of(self, slot: int) -> float:
        timeline, newest = self.intake.timeline, self.intake.newest_time()
        if newest is None or newest < _UNIX_TIME:
            newest = time.time() - (clock.now() - (timeline.last_arrival or clock.now()))
        return newest - (timeline.head - 1 - slot) * float(self.config.options.tau0)

    def _findings(self, watch: Watch) -> tuple[dict[str, Any], ...]:
        judges = (alert.judge for alert in watch.alerts if isinstance(alert.judge, JumpJudge))
        return tuple(
            {"time": self._time_of(slot), "event": kind, "size": size}
            for judge in judges
            for slot, kind, size in judge.findings
        )

    def _silence_hint(self) -> str | None:
        return self.intake.decoder.parser.silence_hint()
