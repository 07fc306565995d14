"""Holds a source's input back while the channels cannot take it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from stabvard.daemon import clock
from stabvard.daemon.router import Router
from stabvard.formats.events import Notice, Rejected


class Valve:
    """A source's `Outlet`, which passes all on to its router: at once, or when it is opened again.

    What concerns the source alone changes no channel, and never waits.
    """

    def __init__(self, router: Router, save_soon: Callable[[], None]) -> None:
        self._router, self._save_soon = router, save_soon
        self._held: list[Callable[[], None]] | None = None

    @contextmanager
    def closed(self) -> Iterator[None]:
        """Hold the input back meanwhile. The valve may be closed already, and then stays so."""
        if self._held is not None:
            yield
            return
        held = self._held = []
        try:
            yield
        finally:
            self._held = None
            for call in held:
                call()

    def _pass_on(self, call: Callable[[], None]) -> None:
        if self._held is None:
            call()
        else:
            self._held.append(call)

    def opened(self, *, mid_line: bool) -> None:
        self._pass_on(partial(self._router.opened, mid_line=mid_line))

    def heading(self, data: bytes) -> None:
        self._pass_on(partial(self._router.heading, data))

    def interrupted(self, *, backlog: bool) -> None:
        self._pass_on(partial(self._router.interrupted, backlog=backlog))

    def nothing_waited(self) -> None:
        self._pass_on(self._router.nothing_waited)

    def data(self, data: bytes) -> None:
        self._pass_on(partial(self._router.data, data, clock.now()))

    def message(self, topic: str | None, payload: bytes) -> None:
        self._pass_on(partial(self._router.message, topic, payload, clock.now()))

    def refuse(self, topic: str | None, rejection: Rejected) -> None:
        self._pass_on(partial(self._router.refuse, topic, rejection))

    def count_a_fault(self, rejection: Rejected) -> None:
        self._router.count_a_fault(rejection)

    def notice(self, notice: Notice) -> None:
        self._router.notice(notice)

    def save_soon(self) -> None:
        self._pass_on(self._save_soon)
