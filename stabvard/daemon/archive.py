"""Answers questions about the past from the store, off the event loop and one at a time."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import TypeVar

from stabvard.analysis.options import AnalysisOptions
from stabvard.channel.logbook import Entry
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.stretch import RecordedEnsemble, segments
from stabvard.daemon import memory
from stabvard.errors import DataError, OptionError
from stabvard.series.time_map import Span, TimeMap
from stabvard.serve.views import Busy, Interval, StretchView
from stabvard.stats.estimators.definitions import Estimator
from stabvard.store.past import Past, reading
from stabvard.store.reader import Reader

T = TypeVar("T")
Specs = Mapping[str, ChannelSpec]

MOST_WAITING = 4
MOST_SEGMENTS = 400
_PATIENCE = 30.0  # seconds of work on one request
_USUAL_SEGMENTS, _FEWEST_SLOTS = 60, 32  # about what a map on the page can show
_FULL_RATE_FOR_A_MAP = 1 << 23  # slots; some seconds of work


def _dates(times: TimeMap, slots: range) -> tuple[float, float]:
    return times.date_of(slots[0]) or 0.0, times.date_of(slots[-1]) or 0.0


class Question:
    """One request, about a channel that is to be analysed with `options`."""

    def __init__(
        self,
        reader: Reader,
        specs: Specs,
        spec: ChannelSpec,
        options: AnalysisOptions,
        patience: float = inf,
    ):
        self._reader, self._specs, self._spec, self._options = reader, specs, spec, options
        self._deadline = time.monotonic() + patience

    def _past(
        self, spec: ChannelSpec, options: AnalysisOptions, *, samples_only: bool = False
    ) -> Past:
        analysed_as = replace(spec, options=options, thin=True)
        return Past(
            self._reader, spec, self._deadline, analysed_as=analysed_as, samples_only=samples_only
        )

    def past(self) -> Past:
        return self._past(self._spec, self._options)

    def sensors(self) -> list[Past]:
        sensors = []
        for spec in (self._specs[name] for name in self._spec.sensors if name in self._specs):
            with contextlib.suppress(DataError):  # it has never been read
                sensors.append(self._past(spec, spec.options, samples_only=True))
        return sensors

    def ensemble(self) -> RecordedEnsemble:
        """The channels of a clock that is alone. Only a hat's variances can be had from digests."""
        ensemble = self._specs[self._spec.parents[0]]
        members = [self._specs[name] for name in ensemble.parents]
        channels = [
            self._past(
                member,
                replace(
                    self._options,
                    kind=member.options.kind,
                    remove_drift=member.options.remove_drift,
                ),
                samples_only=ensemble.method != "variance",
            )
            for member in members
        ]
        return RecordedEnsemble(self._options, ensemble.method, channels)

    def of_the_clock(self, ensemble: RecordedEnsemble, span: Span) -> StretchView:
        most = self._options.limits.most_exact
        if len(span.slots) > most and ensemble.method != "variance":
            raise OptionError(
                "to", f"a group is resolved over at most {most:,} slots; ask for less"
            )
        [report], _ = ensemble.reports(span, [self._spec.clock])
        return StretchView(report, *_dates(ensemble.times, span.slots))

    def stretch(self, interval: Interval) -> StretchView:
        if self._spec.ensemble:
            ensemble = self.ensemble()
            return self.of_the_clock(ensemble, ensemble.times.between(*interval, ensemble.extent))
        past = self.past()
        stretch = past.stretch(past.times.between(*interval, past.extent))
        report, result = stretch.for_display(self.sensors())
        return StretchView(report, *_dates(past.times, stretch.slots), result.trace)

    def history(self, interval: Interval, length: int | None) -> list[StretchView]:
        recorded = self.ensemble() if self._spec.ensemble else self.past()
        span = recorded.times.between(*interval, recorded.extent)
        size = length or max(-(-len(span.slots) // _USUAL_SEGMENTS), _FEWEST_SLOTS)
        if isinstance(recorded, Past) and recorded.thinning:
            era, slots = recorded.thinning.era, span.slots
            if recorded.is_thinned(slots) or len(slots) > _FULL_RATE_FOR_A_MAP:
                size, span = (
                    -(-size // era) * era,
                    Span(range(slots.start // era * era, slots.stop)),
                )
        if len(parts := segments(span, size)) > MOST_SEGMENTS:
            raise OptionError("segment", f"there would be over {MOST_SEGMENTS}; lengthen it")
        if isinstance(recorded, RecordedEnsemble):
            return [self.of_the_clock(recorded, part) for part in parts]
        recorded.most_at_the_full_rate = _FULL_RATE_FOR_A_MAP // len(parts)
        return [
            StretchView(recorded.stretch(part).report(), *_dates(recorded.times, part.slots))
            for part in parts
        ]


class Archive:
    """The server's `PastViews`. `specs` gives the channels that there are at any moment."""

    def __init__(self, path: Path, specs: Callable[[], Specs]) -> None:
        self._path, self._specs = path, specs
        self._thread = ThreadPoolExecutor(1, "past")
        self._log_thread = ThreadPoolExecutor(1, "events")
        self._waiting = 0

    async def _ask(
        self, spec: ChannelSpec, options: AnalysisOptions, question: Callable[[Question], T]
    ) -> T:
        specs = self._specs()

        def answer() -> T:
            try:
                with reading(self._path) as reader:
                    return question(Question(reader, specs, spec, options, _PATIENCE))
            except TimeoutError:
                raise OptionError("to", f"that takes over {_PATIENCE:g} s; ask for less") from None
            finally:
                memory.release_scratch()

        def ended(_: object) -> None:
            self._waiting -= 1

        if self._waiting >= MOST_WAITING:
            raise Busy("too many requests for the past are waiting; try again")
        self._waiting += 1
        work = asyncio.get_running_loop().run_in_executor(self._thread, answer)
        work.add_done_callback(ended)  # a client that hangs up does not free its place
        return await asyncio.shield(work)

    async def stretch(self, spec: ChannelSpec, interval: Interval) -> StretchView:
        return await self._ask(spec, spec.options, lambda question: question.stretch(interval))

    async def entries(
        self, channels: Sequence[str | None] | None, interval: Interval, most: int
    ) -> list[Entry]:
        """These are quick, and do not wait behind a stretch."""

        def read() -> list[Entry]:
            with reading(self._path) as reader:
                return reader.entries(channels, *interval, most)

        return await asyncio.get_running_loop().run_in_executor(self._log_thread, read)

    async def history(
        self, spec: ChannelSpec, interval: Interval, estimator: Estimator, length: int | None
    ) -> list[StretchView]:
        """One estimator in each segment of an interval, without bounds, which are slow."""
        if spec.ensemble and not estimator.incremental:
            raise OptionError("estimator", "a clock alone has only the time-domain ones")
        options = replace(spec.options, estimators=(estimator,), confidence=None)
        options = options.without_forecasts()
        return await self._ask(spec, options, lambda question: question.history(interval, length))
