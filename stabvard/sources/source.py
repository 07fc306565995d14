"""What every source is, and the one reconnect policy."""

import asyncio
import logging
import os
import random
import time
from typing import Any, Protocol

from stabvard.formats.events import Rejected

log = logging.getLogger(__name__)
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 10.0
_STEADY_AFTER = 10.0
_LOG_AGAIN_AFTER = 600.0


class SourceError(Exception):
    """The connection failed in a way that the message explains."""


class Outlet(Protocol):
    """The channels of one source."""

    def opened(self, *, mid_line: bool) -> None:
        """A byte stream begins, perhaps in the middle of a line."""

    def interrupted(self, *, backlog: bool) -> None: ...

    def nothing_waited(self) -> None:
        """There could have been a backlog, and there is none."""

    def data(self, data: bytes) -> None: ...

    def heading(self, data: bytes) -> None:
        """The start of a file that is taken up further on: its readings are known already."""

    def message(self, topic: str | None, payload: bytes) -> None: ...

    def refuse(self, topic: str | None, rejection: Rejected) -> None: ...


class Source:
    backlog = False
    """Whether what is sent while we are away can still reach us."""

    def __init__(self, name: str, outlet: Outlet) -> None:
        self.name, self.outlet = name, outlet
        self.up = False
        self.problem: str | None = None
        self.failures = 0
        self._logged: tuple[str, float] | None = None

    async def session(self) -> None:
        """Connect, call `connected`, and deliver until the connection fails."""
        raise NotImplementedError

    def state(self) -> Any:
        return None

    def restore(self, state: Any) -> None:
        pass

    def connected(self) -> None:
        if self._logged is None or self.problem == self._logged[0]:
            log.info("source %s is connected", self.name)
        self.up, self.problem = True, None

    async def run(self) -> None:
        wait = _FIRST_WAIT
        while True:
            started = time.monotonic()
            try:
                await self.session()
                problem = "the connection was closed"
            except (OSError, SourceError, EOFError) as error:
                problem = described(error)
            except Exception as error:
                log.exception("source %s failed unexpectedly", self.name)
                problem = f"internal error: {error!r}"
            finally:
                was_up, self.up = self.up, False
                if was_up:
                    self.outlet.interrupted(backlog=self.backlog)
            if was_up and time.monotonic() - started > _STEADY_AFTER:
                wait, self._logged = _FIRST_WAIT, None
            self._failed(problem)
            await asyncio.sleep(wait * random.uniform(0.8, 1.2))
            wait = min(2 * wait, _LONGEST_WAIT)

    def _failed(self, problem: str) -> None:
        self.problem = problem
        self.failures += 1
        now = time.monotonic()
        if self._logged is None or problem != self._logged[0] or now > self._logged[1]:
            log.warning("source %s is down: %s; trying again", self.name, problem)
            self._logged = problem, now + _LOG_AGAIN_AFTER


def described(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, EOFError):
        return "the connection was closed"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or type(error).__name__
