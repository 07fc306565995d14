"""The base class of the sources, with their reconnect policy, and the outlet that they feed."""

import asyncio
import logging
import os
import random
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from stabvard.formats.events import Notice, Rejected

log = logging.getLogger(__name__)
HEADING_BYTES = 4096
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 10.0  # seconds between tries, doubling. Round numbers
_STEADY_AFTER = 10.0  # seconds of connection after which the waits start afresh
_LOG_AGAIN_AFTER = 600.0  # seconds before the same failure is logged again


class SourceError(Exception):
    """The connection failed in a way that the message explains."""


class Outlet(Protocol):
    """Where a source delivers: it stands for all of that source's channels."""

    def opened(self, *, mid_line: bool) -> None:
        """A byte stream begins, perhaps in the middle of a line."""

    def interrupted(self, *, backlog: bool) -> None:
        """The flow of readings has stopped. With `backlog`, those missed may still come."""

    def nothing_waited(self) -> None:
        """The source has connected, and no backlog was waiting for it."""

    def data(self, data: bytes) -> None:
        """Take the next bytes of a stream, which may end in the middle of a line."""

    def heading(self, data: bytes) -> None:
        """Learn from the start of a file that is about to be read from further on."""

    def message(self, topic: str | None, payload: bytes) -> None:
        """Take one whole message. Only MQTT gives a topic."""

    def refuse(self, topic: str | None, rejection: Rejected) -> None:
        """Count a message that the source itself has rejected.

        The rejection counts for the channels of `topic`, or for the source if no channel has that
        topic.
        """

    def count_a_fault(self, rejection: Rejected) -> None:
        """Count a rejection for the source alone."""

    def notice(self, notice: Notice) -> None:
        """Something about the source that the users of all its channels should know."""

    def save_soon(self) -> None:
        """The source can deliver no more until what it has delivered is committed."""


class Source:
    """One connection, made again whenever it fails."""

    backlog = False
    """Whether what is sent while we are away can still reach us."""
    refused_alerts: int | None = None
    """How many alerts' changes it was not allowed to publish. None if it cannot publish."""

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
        """An immutable value, saved together with all that has been delivered."""
        return None

    def resume(self, loaded: object) -> None:
        """Carry on from a saved state. Raises StateError if it is not what `state` gave."""

    def take_further_parts(self) -> dict[str, Any]:
        """The changes to state that is too large to be saved whole, with None for a part gone."""
        return {}

    def resume_further_parts(self, parts: Mapping[str, object]) -> None:
        """Take up the parts that `take_further_parts` gave. Raises StateError for a bad one."""

    def announce(self, alert: str) -> None:
        """Queue an alert's change for publication, if the source can publish."""

    def unpublished(self) -> tuple[str, ...]:
        """The alerts' changes that are still queued."""
        return ()

    def silence_hint(self, topic: str | None) -> str | None:
        """The likely cause, if a channel gets no samples."""
        return None if self.up or not self.problem else f"its source is down ({self.problem})"

    def receipt(self) -> Callable[[], None] | None:
        """A function to call once all that has been delivered so far is on disk, if needed."""
        return None

    def rely_on_commits(self, may: bool) -> None:
        """Say whether the source may wait for commits. While the disk fails, it must not."""

    def pause(self) -> bool:
        """Deliver no more. True if the connection should stay until the next commit."""
        return False

    def connected(self) -> None:
        """Mark the source as up."""
        if self._logged is None or self.problem == self._logged[0]:
            log.info("source %s is connected", self.name)
        self.up, self.problem = True, None

    async def run(self) -> None:
        """Run one session after another, with a growing wait after each failure."""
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
    """A connection's failure in plain words."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, EOFError):
        return "the connection was closed"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or type(error).__name__
