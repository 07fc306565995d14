"""The Unix socket in the state folder. Only the daemon's own user and root may connect to it.

A connection carries one request and its answer, each a line of JSON.
"""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

from pydantic import ValidationError

from stabvard.daemon.control.requests import MAX_REQUEST_BYTES, REQUESTS, Answer, Failure, Request
from stabvard.errors import DataError, OptionError, StabvardError
from stabvard.store.ownership import give_to_the_owner_of

log = logging.getLogger(__name__)
SOCKET_NAME = "control.sock"
MOST_CONNECTIONS = 16
SENDING_TIME = 10.0  # seconds for a request to come, and for its answer to be taken


@contextlib.contextmanager
def _address(folder: Path) -> Iterator[str]:
    """The socket's path by way of the open folder, since an address has only 107 bytes."""
    handle = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{handle}/{SOCKET_NAME}"
    finally:
        os.close(handle)


def _failure(error: Exception) -> Failure:
    if isinstance(error, OptionError):
        return Failure(kind="option", key=error.key, message=error.problem)
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        return Failure(kind="other", message=f"a bad request: {where} {first['msg']}"[:300])
    if not isinstance(error, StabvardError | OSError):
        log.error("internal error in a request; please report it", exc_info=error)
    return Failure(kind="data" if isinstance(error, DataError) else "other", message=str(error))


class ControlSocket:
    """The daemon's end. The caller holds the folder's lock."""

    def __init__(self, folder: Path, answer: Callable[[Request], Awaitable[Answer]]) -> None:
        self._path, self._answer = folder / SOCKET_NAME, answer
        self._server: asyncio.Server | None = None
        self._connections = 0

    async def start(self) -> None:
        listener = socket.socket(socket.AF_UNIX)
        try:
            self._path.unlink(missing_ok=True)
            os.fchmod(listener.fileno(), 0o600)  # Linux gives the file the socket's own mode
            with _address(self._path.parent) as address:
                listener.bind(address)
            give_to_the_owner_of(self._path.parent, self._path)
        except OSError as error:  # as on a full disk, where the clocks must still be watched
            listener.close()
            log.error("%s cannot be made (%s), so no command can reach us", self._path, error)
            return
        self._server = await asyncio.start_unix_server(
            self._serve, sock=listener, limit=MAX_REQUEST_BYTES
        )

    def stop(self) -> None:
        if self._server is not None:
            self._server.close()
            with contextlib.suppress(OSError):
                self._path.unlink()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections += 1
        try:
            answer = await self._answer_to(reader)
            with contextlib.suppress(OSError):
                writer.write(answer.model_dump_json().encode() + b"\n")
                await asyncio.wait_for(writer.drain(), SENDING_TIME)
        finally:
            self._connections -= 1
            writer.close()

    async def _answer_to(self, reader: asyncio.StreamReader) -> Answer:
        try:
            if self._connections > MOST_CONNECTIONS:
                raise OSError(f"the daemon has {MOST_CONNECTIONS} requests already; try again")
            try:
                line = await asyncio.wait_for(reader.readline(), SENDING_TIME)
            except (ValueError, TimeoutError):
                limits = f"{MAX_REQUEST_BYTES:,} bytes, and must come within {SENDING_TIME:g} s"
                raise OSError(f"a request is one line of at most {limits}") from None
            return await self._answer(REQUESTS.validate_json(line))
        except Exception as error:
            return Answer(failure=_failure(error))


def _connected(folder: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        with _address(folder) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, PermissionError):
            remedy = "run this as root, or as the daemon's user"
            raise PermissionError(f"{folder / SOCKET_NAME}: permission denied; {remedy}") from None
        raise
    return connection


def is_answering(folder: Path) -> bool:
    """Whether a daemon listens in this state folder."""
    try:
        _connected(folder).close()
    except (FileNotFoundError, ConnectionRefusedError):
        return False
    return True


def ask_the_daemon(folder: Path, request: Request) -> Answer:
    """Wait for the daemon's answer, and raise the error that it gives."""
    try:
        with _connected(folder) as connection, connection.makefile("rb") as answers:
            with contextlib.suppress(BrokenPipeError):  # it has refused, and its answer says why
                connection.sendall(request.model_dump_json().encode() + b"\n")
            answer = Answer.model_validate_json(answers.readline())
    except (ConnectionError, FileNotFoundError, ValidationError):
        raise OSError(
            "the daemon stopped before it answered; `events` shows what was done"
        ) from None
    if (failure := answer.failure) is None:
        return answer
    if failure.kind == "option":
        raise OptionError(failure.key, failure.message)
    raise DataError(failure.message) if failure.kind == "data" else OSError(failure.message)
