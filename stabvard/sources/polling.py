"""Tries many blocking calls again and again, with one hand-over to a thread for them all."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
_PAUSE = 0.2  # seconds; delay against idle wake-ups. A round number
_Waiting = dict[asyncio.Future[Any], Callable[[], Any]]
_groups: dict[Hashable, tuple[_Waiting, asyncio.Task[None]]] = {}


async def polled(attempt: Callable[[], T | None], group: Hashable) -> T:
    """The first result of `attempt` that is not None. It is tried after each pause.

    One that hangs holds up the others of its `group`, so name the disk that it reads.
    """
    if group not in _groups or _groups[group][1].done():
        waiting: _Waiting = {}
        _groups[group] = waiting, asyncio.create_task(_poll(waiting))
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    _groups[group][0][future] = attempt
    return await future


async def _poll(waiting: _Waiting) -> None:
    while waiting:
        await asyncio.sleep(_PAUSE)
        futures = [future for future in waiting if not future.done()]
        outcomes = await asyncio.to_thread(_outcomes, [waiting[future] for future in futures])
        for future, outcome in zip(futures, outcomes, strict=True):
            if isinstance(outcome, Exception) and not future.done():
                future.set_exception(outcome)
            elif outcome is not None and not future.done():
                future.set_result(outcome)
        for future in [future for future in waiting if future.done()]:
            del waiting[future]


def _outcomes(attempts: Sequence[Callable[[], Any]]) -> list[Any]:
    """Each attempt's result, or the exception that it raised."""
    outcomes = []
    for attempt in attempts:
        try:
            outcomes.append(attempt())
        except Exception as error:
            outcomes.append(error)
    return outcomes
