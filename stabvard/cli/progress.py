"""Shows on a terminal how far long work has come. Quick work, and a pipe, get nothing."""

import contextlib
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")
_SHOWN_AFTER = 0.5  # seconds. A round number


@cache
def _bars() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextlib.contextmanager
def progress(what: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """A bar for as long as this lasts. It gives a function to call with how much is done.

    With no `total`, the bar only shows that the work goes on.
    """
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    bars = _bars()
    task, timer = bars.add_task(what, total=total), threading.Timer(_SHOWN_AFTER, bars.start)
    timer.start()
    try:
        yield lambda done: bars.update(task, completed=done)
    finally:
        timer.cancel()
        timer.join()
        bars.remove_task(task)
        if not bars.tasks and bars.live.is_started:
            bars.stop()


def with_progress(items: Collection[T], what: str) -> Iterator[T]:
    with progress(what, len(items)) as set_done:
        for done, item in enumerate(items):
            set_done(done)
            yield item
