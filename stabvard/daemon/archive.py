"""Answers questions about the past from the store, off the event loop and one at a time."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from stabvard.channel.spec import ChannelSpec
from stabvard.channel.stretch import segments
from stabvard.daemon import memory
from stabvard.errors import OptionError
from stabvard.serve.views import Busy, Interval, StretchView
from stabvard.stats.estimators.definitions import Estimator
from stabvard.store.past import Past, reading

T = TypeVar("T")

MOST_WAITING = 4
MOST_SEGMENTS = 400
_PATIENCE = 30.0  # seconds of work on one request
_USUAL_SEGMENTS, _FEWEST_SLOTS = 60, 32
_FULL_RATE_FOR_A_MAP = 1 << 23  # slots; some seconds of work


class Archive:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._thread = ThreadPoolExecutor(1, "past")
        self._waiting = 0

    async def _ask(self, spec: ChannelSpec, question: Callable[[Past], T]) -> T:
        def answer() -> T:
            try:
                with reading(self._path) as reader:
                    return question(Past(reader, spec, _PATIENCE))
            except TimeoutError:
                raise OptionError("to", f"that takes over {_PATIENCE:g} s; ask for less") from None
            finally:
                memory.release_scratch()

        def ended(_: object) -> None:
            self._waiting -= 1

        if self._waiting >= MOST_WAITING:
            raise Busy
        self._waiting += 1
        work = asyncio.get_running_loop().run_in_executor(self._thread, answer)
        work.add_done_callback(ended)  # a client that hangs up does not free its place
        return await asyncio.shield(work)

    async def stretch(self, spec: ChannelSpec, interval: Interval) -> StretchView:
        def analysed(past: Past) -> StretchView:
            stretch = past.stretch(past.between(*interval), replace(spec, thin=True))
            (report, result), slots = stretch.for_display(), stretch.slots
            return StretchView(report, *past.span(slots), result.trace)

        return await self._ask(spec, analysed)

    async def history(
        self, spec: ChannelSpec, interval: Interval, estimator: Estimator, length: int | None
    ) -> list[StretchView]:
        """With no bounds, which would take most of the time."""
        options = replace(spec.options, estimators=(estimator,), confidence=None)
        plain = replace(spec, options=options, thin=True)

        def analysed(past: Past) -> list[StretchView]:
            slots = past.between(*interval)
            size = length or max(-(-len(slots) // _USUAL_SEGMENTS), _FEWEST_SLOTS)
            if past.thinning and (past.is_thinned(slots) or len(slots) > _FULL_RATE_FOR_A_MAP):
                era = past.thinning.era
                size, slots = -(-size // era) * era, range(slots.start // era * era, slots.stop)
            if len(parts := segments(slots, size)) > MOST_SEGMENTS:
                raise OptionError("segment", f"there would be over {MOST_SEGMENTS}; lengthen it")
            most, views = _FULL_RATE_FOR_A_MAP // len(parts), []
            for part in parts:
                report = past.stretch(part, plain, most).report()
                views.append(StretchView(report, *past.span(part)))
            return views

        return await self._ask(spec, analysed)
