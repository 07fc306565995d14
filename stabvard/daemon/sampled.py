"""A channel that has samples of its own, from a source or as the difference of two others."""

import asyncio
from collections.abc import Callable
from typing import Any

from stabvard.alerts.jump import JumpJudge
from stabvard.alerts.rule import Subject
from stabvard.alerts.watch import Watch
from stabvard.config.channels import ChannelConfig
from stabvard.daemon import clock, memory
from stabvard.daemon.runner import Runner, Shared
from stabvard.daemon.window import Mark, Window
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Break
from stabvard.monitor.analysis import Analysis
from stabvard.monitor.intake import Intake
from stabvard.monitor.passes import PassResult, WindowPass
from stabvard.monitor.timeline import Block
from stabvard.monitor.trace import Trace, make_trace
from stabvard.serve.views import WindowView
from stabvard.store.store import History

MAX_WATCHED_BACKLOG = 3_000_000
"""With more samples than this waiting, alerts skip ahead to the newest."""
_UNIX_TIME = 1e9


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
        if (origin := history.state.get("origin", config.origin)) != config.origin:
            self.intake.take([Break(f"the readings came from {origin}, and now {config.origin}")])
        self.analysis = Analysis(config.options, config.lengths, config.screening, history.first)
        self.sealed: list[Block] = []
        self.intake.timeline.on_seal = self.sealed.append
        self._stored = history.blocks
        self._windows = {
            label: Window(n, float(config.options.tau0)) for label, n in config.windows.items()
        }
        self._accepted = 0
        self._previous = Mark()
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
            self.last_sample = clock.unix_time(self.heard)

    def _tick(self) -> None:
        self.intake.tick(clock.now())
        self._note_arrivals()

    def state(self) -> dict[str, Any]:
        self._tick()
        return super().state() | {"intake": self.intake.state(), "origin": self.config.origin}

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
        started = clock.now()
        self._tick()
        warnings = self.intake.warnings()
        self._logbook.tell(self.intake.journal, warnings)
        await self._fold(watch)
        now = Mark(self.analysis.head, self.analysis.samples, started)
        quiet, self._previous = now.same_samples(self._previous), now
        await self._start_passes(now, quiet)
        view = self.view
        samples, missing, outliers = (
            now - then for now, then in zip(self._counts(), self._counts_at_start, strict=True)
        )
        return {
            "windows": await self._window_views(now, quiet),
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

    async def _window_views(self, now: Mark, quiet: bool) -> dict[str, WindowView]:
        views, filled = dict(self.view.windows), now.head - self.analysis.first
        for label, window in self._windows.items():
            if window.report_is_due(now, filled, self._shared.config, quiet=quiet):
                report = self.analysis.report(window.length, refit=window.pass_is_new)
                views[label] = WindowView(report, window.trace, window.trace_end)
                window.reported, window.pass_is_new = now, False
                await self._shared.take_turn()
        return views

    async def _start_passes(self, now: Mark, quiet: bool) -> None:
        config, started = self._shared.config, []
        for window in self._windows.values():
            if window.pass_is_due(now, now.head - self.analysis.first, config, quiet=quiet):
                window.passed, window.task = now, asyncio.create_task(self._pass(window))
                started.append(window.task)
        if started:
            # A short wait lets a quick pass be published together with the sums it belongs to.
            await asyncio.wait(started, timeout=config.refresh / 4 if self.ready.is_set() else 2)
            await self._shared.take_turn()

    async def _pass(self, window: Window) -> None:
        analysis, loop = self.analysis, asyncio.get_running_loop()

        def run(job: WindowPass) -> tuple[PassResult, Trace | None]:
            return job.run(spectrum=True), make_trace(job.record, self.config.options)

        def run_and_release(held: list[WindowPass]) -> tuple[PassResult, Trace | None]:
            outcome = run(held.pop())  # or the executor would keep the copy past the release
            memory.release_scratch()
            return outcome

        try:
            async with self._shared.passing:  # one copy of a window at a time
                held, end = [analysis.window_pass(window.length)], self._time_of(analysis.head - 1)
                workers = self._shared.workers
                result, trace = await loop.run_in_executor(workers, run_and_release, held)
        except Exception:
            result, trace, end = PassResult(), None, 0.0
            self.failed()
        analysis.passes[window.length], window.trace, window.trace_end = result, trace, end
        window.pass_is_new = True

    def _time_of(self, slot: int) -> float:
        timeline, newest = self.intake.timeline, self.intake.newest_time()
        if newest is None or newest < _UNIX_TIME or self.config.intake.by_arrival:
            newest = clock.unix_time(timeline.last_arrival or clock.now())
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
