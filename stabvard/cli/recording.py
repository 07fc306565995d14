"""Reads a recording into the same channel as the daemon's."""

import contextlib
import gzip
import os
import re
import sys
import zlib
from collections.abc import Iterator
from fractions import Fraction
from typing import BinaryIO, cast

import click

from stabvard.analysis.options import MAX_WINDOW_SLOTS
from stabvard.channel.channel import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.errors import DataError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Rejected
from stabvard.formats.jsonlines import as_json_lines
from stabvard.formats.parser import Selection
from stabvard.formats.sniff import Sniffed, sniff
from stabvard.formats.stable32 import EXPORT_MARK
from stabvard.formats.text import LENIENT, decode, encoding_of
from stabvard.intake.intake import Intake

_READ_BYTES = 1 << 18
_PROGRESS_FROM = 8 << 20
_LONGEST_TITLE = 20  # lines
_NO_FAULT_OF_THE_FILE = ("unmatched", "unlocked", "duplicate")
_SPARSE_SLOTS, _SPARSE_RATIO = 10_000_000, 100
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x93NUMPY": "a NumPy array; pass it to stabvard.analyze in Python",
    b"\xfd7zXZ": "compressed with xz; unpack it into `stabvard analyze -`",
    b"BZh": "compressed with bzip2; unpack it into `stabvard analyze -`",
}


def note(text: str) -> None:
    click.echo(f"stabvard: {text}", err=True)


@contextlib.contextmanager
def _opened(name: str) -> Iterator[BinaryIO]:
    with contextlib.ExitStack() as stack:
        raw = stack.enter_context(open(0 if name == "-" else name, "rb", closefd=name != "-"))
        packed = raw.peek(2)[:2] == b"\x1f\x8b"
        file = cast(BinaryIO, raw)
        size = os.fstat(raw.fileno()).st_size
        if size > _PROGRESS_FROM and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import wrap_file

            bar = wrap_file(file, size, console=Console(stderr=True), transient=True)
            file = stack.enter_context(bar)
        yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if packed else file


class Recording(contextlib.ExitStack):
    """An open file, whose start can be looked at before it is read."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        with self.blamed():
            self._file = self.enter_context(_opened(name))
            data = self._file.read(_READ_BYTES)
            if re.match(r"\s*\[\s*[-{\d]", decode(data[:200])):
                data += self._file.read()
                data = lines.encode() if (lines := as_json_lines(decode(data))) else data
            self._start = data
            self.encoding, self._head = _head(data[:_READ_BYTES])

    @property
    def is_an_export(self) -> bool:
        return self._head.lstrip("\ufeff").startswith(EXPORT_MARK)

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """An error names the file, and closes it."""
        try:
            yield
        except (OSError, EOFError, zlib.error, DataError) as error:
            self.close()
            raise DataError(f"{self.name}: {getattr(error, 'strerror', None) or error}") from None

    def sniffed(self, selection: Selection, *, find_format: bool, tau0: Fraction | None) -> Sniffed:
        return sniff(self._head, selection, find_format=find_format, tau0=tau0)

    def pieces(self) -> Iterator[bytes]:
        yield self._start
        with self.blamed():
            while data := self._file.read(_READ_BYTES):
                yield data


class Player:
    """Feeds one channel from a recording, and tells on standard error what was skipped."""

    def __init__(self, recording: Recording, spec: ChannelSpec, found: Sniffed) -> None:
        self._recording = recording
        bulk = spec.intake.conversion.plain
        self._decoder = Decoder(spec.intake.selection, encoding=recording.encoding, bulk=bulk)
        self.channel = Channel(spec, decoder=self._decoder, first_slot=found.header.first_slot)
        self._title = found.first_reading if found.first_reading <= _LONGEST_TITLE else 0
        self._skipped: list[Rejected] = []

    def feed(self, data: bytes) -> None:
        in_the_title = self._decoder.lines_read < self._title
        events = self._decoder.feed(data)
        if in_the_title:
            title = self._title
            skipped = [e for e in events if isinstance(e, Rejected) and (e.line or title) < title]
            events = [e for e in events if type(e) is not Rejected or e not in skipped]
            self._skipped += skipped
        self.channel.take(events)

    def finish(self, prefix: str = "") -> None:
        self.channel.finish()
        with self._recording.blamed():
            _check(self.channel.intake)
        if self._skipped:
            example = _example(self._skipped[0])
            note(f"{prefix}took {len(self._skipped)} line(s) as a heading; {example}")
        tell_troubles(self.channel.intake, prefix)

    def play(self) -> Channel:
        for data in self._recording.pieces():
            self.feed(data)
        self.finish()
        return self.channel


def _head(data: bytes) -> tuple[str, str]:
    if not data.strip():
        raise DataError("it is empty")
    for mark, what in _NOT_TEXT.items():
        if data.startswith(mark):
            raise DataError(f"it is {what}")
    encoding = encoding_of(data)
    text = data.decode(encoding, LENIENT)
    whole = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    return encoding, whole if len(whole.splitlines()) > 3 else text + "\n"


def _example(rejection: Rejected) -> str:
    return f"line {rejection.line}: " * (rejection.line is not None) + rejection.detail


def _check(intake: Intake) -> None:
    troubles, timeline, parser = intake.troubles, intake.timeline, intake.decoder.parser
    if "other_series" in troubles.rejected:
        raise DataError(f"it holds several series ({'; '.join(parser.labels)}); give --select")
    faults = {why: n for why, n in troubles.rejected.items() if why not in _NO_FAULT_OF_THE_FILE}
    if not timeline.accepted or sum(faults.values()) > timeline.accepted:
        commonest = sorted(faults or troubles.rejected, key=lambda why: -troubles.rejected[why])[:1]
        causes = [_example(troubles.examples[why]) for why in commonest]
        causes += dict.fromkeys([*intake.warnings().values(), parser.silence_hint() or ""])
        what = "it holds no sample"
        if timeline.accepted:
            what = (
                f"{sum(faults.values())} readings are unusable and only {timeline.accepted} usable"
            )
        raise DataError(
            "; ".join(filter(None, [f"read as {parser.selection.format}, {what}", *causes]))
        )
    slots = timeline.head - timeline.first
    if slots > min(max(_SPARSE_SLOTS, _SPARSE_RATIO * timeline.accepted), MAX_WINDOW_SLOTS):
        raise DataError(
            f"its time tags span {slots:,} slots for {timeline.accepted:,} samples; "
            "check tau0, or split it where the tags jump"
        )


def tell_troubles(intake: Intake, prefix: str) -> None:
    troubles = intake.troubles
    for reason, count in troubles.rejected.items():
        note(f"{prefix}skipped {count} ({reason}), first {_example(troubles.examples[reason])}")
    if breaks := intake.timeline.breaks:
        causes = "; ".join(dict.fromkeys(troubles.breaks)) or "a gap too long to unwrap across"
        note(f"{prefix}no term spans the {breaks} break(s): {causes}")
    for warning in intake.warnings().values():
        note(f"{prefix}warning: {warning}")
