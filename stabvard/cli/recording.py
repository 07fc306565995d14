"""Reads a recording, in blocks, through the same intake as the daemon's."""

import contextlib
import gzip
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import BinaryIO, cast

import click

from stabvard.errors import DataError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Rejected
from stabvard.formats.jsonlines import as_json_lines
from stabvard.formats.parser import Selection
from stabvard.formats.sniff import Sniffed, sniff
from stabvard.formats.text import LENIENT, decode, encoding_of
from stabvard.monitor.intake import Intake
from stabvard.monitor.monitor import MAX_WINDOW_SLOTS
from stabvard.monitor.settings import IntakeSettings

_BLOCK_BYTES = 1 << 18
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


def read_recording(
    name: str,
    selection: Selection,
    settings_for: Callable[[Sniffed], IntakeSettings],
    *,
    find_format: bool,
    tau0: Fraction | None,
) -> tuple[Intake, Sniffed]:
    """The finished intake holds the samples. What was skipped is told on standard error."""
    try:
        with _opened(name) as file:
            data = file.read(_BLOCK_BYTES)
            if re.match(r"\s*\[\s*[-{\d]", decode(data[:200])):
                data += file.read()
                data = lines.encode() if (lines := as_json_lines(decode(data))) else data
            encoding, head = _head(data[:_BLOCK_BYTES])
            found = sniff(head, selection, find_format=find_format, tau0=tau0)
            settings = settings_for(found)
            bulk = settings.conversion.plain
            decoder = Decoder(settings.selection, encoding=encoding, bulk=bulk)
            intake = Intake(settings, decoder, found.header.first_slot)
            title = found.first_reading if found.first_reading <= _LONGEST_TITLE else 0
            events = decoder.feed(data)
            skipped = [e for e in events if isinstance(e, Rejected) and (e.line or title) < title]
            intake.take(
                event
                for event in events
                if not (skipped and type(event) is Rejected and event in skipped)
            )
            while data := file.read(_BLOCK_BYTES):
                intake.feed(data)
        intake.finish()
        _check(intake)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
    except DataError as error:
        raise DataError(f"{name}: {error}") from None
    if skipped:
        note(f"took {len(skipped)} line(s) as a heading; {_example(skipped[0])}")
    _tell(intake)
    return intake, found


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
    journal, timeline, parser = intake.journal, intake.timeline, intake.decoder.parser
    if "other_series" in journal.rejected:
        raise DataError(f"it holds several series ({'; '.join(parser.labels)}); give --select")
    faults = {why: n for why, n in journal.rejected.items() if why not in _NO_FAULT_OF_THE_FILE}
    if not timeline.accepted or sum(faults.values()) > timeline.accepted:
        commonest = sorted(faults or journal.rejected, key=lambda why: -journal.rejected[why])[:1]
        causes = [_example(journal.examples[why]) for why in commonest]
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


def _tell(intake: Intake) -> None:
    journal = intake.journal
    for reason, count in journal.rejected.items():
        note(f"skipped {count} ({reason}), first {_example(journal.examples[reason])}")
    if intake.timeline.epoch:
        causes = "; ".join(dict.fromkeys(journal.breaks)) or "a gap too long to unwrap across"
        note(f"no term spans the {intake.timeline.epoch} break(s): {causes}")
    for warning in intake.warnings().values():
        note(f"warning: {warning}")
