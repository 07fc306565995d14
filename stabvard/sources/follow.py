"""Follows a growing log through rotation and truncation, and resumes where it left off."""

import asyncio
import contextlib
import glob
import grp
import os
import stat
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from stabvard.config.sources import FileConfig
from stabvard.formats.text.encoding import LENIENT, encoding_of
from stabvard.saved import checked
from stabvard.sources.polling import polled
from stabvard.sources.source import HEADING_BYTES, Outlet, Source, SourceError

_READ_SIZE = 1 << 16
_MARK_SIZE = 64  # bytes
_LOOK_AT_LEAST_EVERY = 2.0  # seconds, for a change that the file's status does not show


class _Place(NamedTuple):
    """How far a file has been read."""

    name: str
    inode: int
    offset: int
    mark: str
    """The bytes just before `offset`, in hex: they show that it is still the same file."""


class _News(NamedTuple):
    """What one read has found."""

    successor: _Place | None
    """The start of the file that follows this one, if there is one yet."""
    data: bytes
    place: _Place
    has_more: bool
    """Whether to read again at once."""


@dataclass(frozen=True)
class FileState:
    """The saved place in a followed file. `path` is as configured, and may be a pattern."""

    path: str
    name: str
    inode: int
    offset: int
    mark: str


def _may(path: Path, mode: int) -> bool:
    return os.access(path, mode, effective_ids=True)


def why_unreadable(pattern: str) -> str:
    """Why no file that matches `pattern` can be read, with the remedy.

    A folder that we may not enter looks just like one without the file.
    """
    path = Path(pattern).absolute()
    folders = list(reversed(path.parents))
    for parent, mode in (*((folder, os.X_OK) for folder in folders), (path.parent, os.R_OK)):
        if os.path.isdir(parent) and not _may(parent, mode):
            return _denied(parent)
    for name in [pattern] if os.path.exists(pattern) else glob.glob(pattern):
        if not _may(Path(name), os.R_OK):
            return _denied(Path(name))
    return f"there is no file {pattern}"


def _denied(path: Path) -> str:
    status = path.stat()
    if not status.st_mode & stat.S_IRGRP:
        return f"{path}: permission denied, even to its group; let the group read it"
    try:
        group = grp.getgrgid(status.st_gid).gr_name
    except KeyError:
        group = str(status.st_gid)
    return (
        f"{path}: permission denied; add the user to the group {group}, "
        f"or under systemd set SupplementaryGroups={group}"
    )


def _mark(file: BinaryIO, offset: int) -> str:
    size = min(offset, _MARK_SIZE)
    return os.pread(file.fileno(), size, offset - size).hex()


def _whole_lines(file: BinaryIO, offset: int, size: int) -> tuple[bytes, int]:
    """The whole lines in `size` bytes from `offset`, as UTF-8, and their length in the file."""
    encoding = encoding_of(os.pread(file.fileno(), 200, 0))
    data, width = os.pread(file.fileno(), size, offset), len("\n".encode(encoding))
    ends = [data.rfind(ending.encode(encoding)) for ending in "\n\r"]
    end = max((at + width for at in ends if at >= 0 and at % width == 0), default=0)
    if not end and len(data) == size:
        end = size  # no line is this long, as the channel will say
    if encoding == "utf-8":
        return data[:end], end
    return data[:end].decode(encoding, LENIENT).encode(errors="replace"), end


class FileSource(Source):
    """Follows one file, or in order of name the files that match a pattern."""

    backlog = True

    def __init__(self, name: str, config: FileConfig, outlet: Outlet) -> None:
        super().__init__(name, outlet)
        self._config = config
        self.is_binary = False
        """Whether a channel reads the file as frames, so that it has no lines to keep whole."""
        self._place: _Place | None = None
        self._status: tuple[int, int, int] | None = None
        """The file's inode, size and time when it was last read."""
        self._next_look = 0.0

    def state(self) -> FileState | None:
        return self._place and FileState(self._config.path, *self._place)

    def resume(self, loaded: object) -> None:
        state = checked(FileState, loaded)
        if state.path == self._config.path:
            self._place = _Place(state.name, state.inode, state.offset, state.mark)

    async def session(self) -> None:
        while True:
            try:
                file, place = await asyncio.to_thread(self._open)
            except (FileNotFoundError, PermissionError):
                problem = await asyncio.to_thread(why_unreadable, self._config.path)
                raise SourceError(problem) from None
            with file:
                self._place = place
                if not self.up:
                    self.connected()
                size = min(place.offset, HEADING_BYTES)
                self.outlet.heading((await asyncio.to_thread(self._piece, file, 0, size))[0])
                self._place = await self._follow(file, place)

    async def _follow(self, file: BinaryIO, place: _Place) -> _Place:
        """Read until another file takes over, and return its start."""
        disk = (await asyncio.to_thread(os.fstat, file.fileno())).st_dev
        news = await asyncio.to_thread(self._read, file, place)
        while True:
            successor, data, moved, has_more = news
            if moved.offset < place.offset:
                self.outlet.interrupted(backlog=True)
                self.outlet.heading(b"")
            self._place = place = moved
            if data:
                self.outlet.data(data)
            elif successor is not None:
                return successor
            if has_more:
                news = await asyncio.to_thread(self._read, file, place)
            else:
                news = await polled(partial(self._read_if_changed, file, place), disk)

    def _read_if_changed(self, file: BinaryIO, place: _Place) -> _News | None:
        """What there is to read, if anything. Mostly one look at the file's status shows none."""
        status = None
        with contextlib.suppress(OSError):
            found = os.stat(place.name)
            status = found.st_ino, found.st_size, found.st_mtime_ns
        if status and status == self._status and time.monotonic() < self._next_look:
            return None
        self._status, self._next_look = status, time.monotonic() + _LOOK_AT_LEAST_EVERY
        news = self._read(file, place)
        return news if news.successor or news.place != place else None

    def _read(self, file: BinaryIO, place: _Place) -> _News:
        # Look for the next file first: once it has data, this one has had its last.
        successor = self._successor(place)
        if _mark(file, place.offset) != place.mark:
            return _News(None, b"", place._replace(offset=0, mark=""), has_more=True)
        data, size = self._piece(file, place.offset, _READ_SIZE)
        offset = place.offset + size
        has_more = bool(size) and (
            successor is not None or os.fstat(file.fileno()).st_size > offset
        )
        return _News(
            successor, data, place._replace(offset=offset, mark=_mark(file, offset)), has_more
        )

    def _piece(self, file: BinaryIO, offset: int, size: int) -> tuple[bytes, int]:
        """What can be delivered of `size` bytes from `offset`, and its length in the file."""
        if not self.is_binary:
            return _whole_lines(file, offset, size)
        data = os.pread(file.fileno(), size, offset)
        return data, len(data)

    def _names(self) -> list[str]:
        path = self._config.path
        return [path] if os.path.exists(path) else sorted(glob.glob(path))

    def _successor(self, place: _Place) -> _Place | None:
        for name in self._names():
            if name >= place.name and os.path.exists(name):
                status = os.stat(name)
                if status.st_ino != place.inode and status.st_size:
                    return _Place(name, status.st_ino, 0, "")
        return None

    def _open(self) -> tuple[BinaryIO, _Place]:
        names, place = self._names(), self._place
        if place is not None:
            # It may have been renamed while we were away.
            for entry in os.scandir(Path(place.name).resolve().parent):
                if entry.is_file() and entry.stat().st_ino == place.inode:
                    file = open(entry.path, "rb")  # noqa: SIM115
                    if _mark(file, place.offset) == place.mark:
                        return file, place
                    file.close()
            names = [name for name in names if name >= place.name][:1]
        if not names or not os.path.isfile(names[-1]):
            raise FileNotFoundError
        file = open(names[-1], "rb")  # noqa: SIM115
        status, offset = os.fstat(file.fileno()), 0
        if place is None and self._config.start == "end":
            offset = max(status.st_size - _READ_SIZE, 0) // 4 * 4
            offset += self._piece(file, offset, _READ_SIZE + 4)[1]
        return file, _Place(names[-1], status.st_ino, offset, _mark(file, offset))
