"""Keeps a channel's published windows fresh: their reports, their passes and their traces."""

import asyncio
from collections.abc import Callable

from stabvard.analysis.passes.result import Pass, PassResult
from stabvard.channel.ensemble import EnsembleClock
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.daemon import clock, memory
from stabvard.daemon.refresh_schedule import Mark, Window
from stabvard.daemon.shared import Shared
from stabvard.serve.views import WindowView

_TRACE_KEPT_FOR = 600.0  # seconds after one was last asked for, as an open page does all the time
_FIRST_PASS_WAIT = 2.0  # seconds; the first scrape should have the FFT estimators too


class Windows:
    """One channel's published windows. A bug that a pass meets is handed to `failed`."""

    def __init__(
        self, spec: ChannelSpec, shared: Shared, failed: Callable[[Exception], None]
    ) -> None:
        self._shared, self._failed, tau0 = shared, failed, float(spec.options.tau0)
        self._windows = {label: Window(length, tau0) for label, length in spec.windows.items()}
        self._previous = Mark()
        self.views = {label: WindowView(window.report) for label, window in self._windows.items()}

    def _is_quiet(self, now: Mark) -> bool:
        """Whether no sample has come since the last call."""
        is_quiet, self._previous = now.same_samples(self._previous), now
        return is_quiet

    def refresh_a_clock(self, clock_alone: EnsembleClock, started: float) -> None:
        """Renew the views that are due of one clock of a hat or a group."""
        analyses = [parent.analysis for parent in clock_alone.parents]
        newest = max(analyses, key=lambda analysis: analysis.head)
        now = Mark(newest.head, sum(analysis.samples for analysis in analyses), started)
        quiet, filled = self._is_quiet(now), now.head - newest.first
        for label, window in self._windows.items():
            if window.report_is_due(now, filled, self._shared.config, quiet=quiet):
                view = WindowView(clock_alone.report(window.length, refit=False))
                self.views, window.reported = self.views | {label: view}, now

    async def refresh(self, channel: Channel, started: float, *, is_the_first: bool) -> None:
        """Start the passes that are due, and renew the views that are."""
        analysis, config = channel.analysis, self._shared.config
        now = Mark(analysis.head, analysis.samples, started)
        quiet, filled = self._is_quiet(now), now.head - analysis.first
        due = [w for w in self._windows.values() if w.pass_is_due(now, filled, config, quiet=quiet)]
        if due:
            # A short wait lets a quick pass be published together with the sums it belongs to.
            wait = _FIRST_PASS_WAIT if is_the_first else config.refresh / 4
            await asyncio.wait(
                [self._start_a_pass(channel, each, now) for each in due], timeout=wait
            )
            await self._shared.take_turn()
        for label, window in self._windows.items():
            if window.report_is_due(now, filled, config, quiet=quiet):
                window.take_the_report(channel.report(window.length, refit=False), now)
            if window.has_news:
                report = window.result.joined_to(window.report, channel.spec.options.estimators)
                self.views = self.views | {label: WindowView(channel.vetted(report))}
                window.has_news = False
                await self._shared.take_turn()

    async def with_a_trace(self, channel: Channel, label: str) -> WindowView:
        """A window's view with its trace, which from now on each pass draws for a while."""
        window, analysis = self._windows[label], channel.analysis
        window.wants_a_trace_until = clock.now() + _TRACE_KEPT_FOR
        while window.trace_end is None:
            if window.task is None or window.task.done():
                now = Mark(analysis.head, analysis.samples, clock.now())
                self._start_a_pass(channel, window, now)
            await asyncio.wait(filter(None, [window.task]))
        return WindowView(self.views[label].report, window.result.trace, window.trace_end)

    def _start_a_pass(self, channel: Channel, window: Window, now: Mark) -> asyncio.Task[None]:
        window.passed, window.task = now, asyncio.create_task(self._pass(channel, window))
        return window.task

    async def _pass(self, channel: Channel, window: Window) -> None:
        """Run a pass over a copy of one window in a thread, and leave the result in `window`."""

        def run_and_release(held: list[Pass], for_display: bool) -> PassResult:
            result = held.pop().run(for_display=for_display)  # or the executor would keep the copy
            if self._shared.waiting_passes == 1:  # only the last; the next would reuse it
                memory.release_scratch()
            return result

        shared, asked = self._shared, clock.now()
        shared.waiting_passes += 1
        try:
            async with shared.passing:  # one copy of a window at a time
                if clock.now() - asked > _FIRST_PASS_WAIT:  # too late for the first scrape
                    await shared.has_started.wait()
                analysis, loop = channel.analysis, asyncio.get_running_loop()
                now = Mark(analysis.head, analysis.samples, clock.now())
                # The pass and the report share one noise model, which is fitted here.
                window.take_the_report(channel.report(window.length), now)
                methods = {estimator.method for estimator in channel.spec.options.estimators}
                # With no FFT estimator, only a pass for display gives the report its spectrum.
                draws = now.time < window.wants_a_trace_until or "fft" not in methods
                held = [channel.window_pass(window.length)]
                end = channel.time_of(analysis.head - 1) if draws else None
                result = await loop.run_in_executor(shared.workers, run_and_release, held, draws)
        except Exception as error:
            result, end = PassResult(), 0.0
            self._failed(error)
        finally:
            shared.waiting_passes -= 1
        window.result, window.trace_end, window.has_news = result, end, True
