"""Opens one file of a recording: compressed or not, in any encoding."""

import codecs
import contextlib
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from typing import BinaryIO, cast

from stabvard.errors import DataError
from stabvard.formats.decoder import MAX_LINE_LENGTH
from stabvard.formats.generic.json_lines import as_json_lines
from stabvard.formats.text.encoding import BINARY, LENIENT, UBX_FRAME, decode, encoding_of

READ_BYTES = 1 << 18
LONGEST_HEAD = 16 << 20  # bytes; a file of some hundred clocks has a few epochs in each megabyte
MAX_JSON_BYTES = 64 << 20  # of one document, whose records take some twenty times that in memory
_FEW_ROWS = 100  # too few to judge a file by. A round number
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x93NUMPY": "a NumPy array; pass it to stabvard.analyze in Python",
    b"\xfd7zXZ": "compressed with xz; unpack it into `stabvard analyze -`",
    b"BZh": "compressed with bzip2; unpack it into `stabvard analyze -`",
    b"\x1f\x9d": "compressed with compress; unpack it with zcat into `stabvard analyze -`",
}
_JSON_ARRAY = re.compile(r"\s*\[\s*[-{[\d]")


@contextlib.contextmanager
def naming_the_file(name: str) -> Iterator[None]:
    """Turn an error in reading into a DataError that names the file."""
    try:
        yield
    except (OSError, EOFError, zlib.error, DataError) as error:
        raise DataError(f"{name}: {getattr(error, 'strerror', None) or error}") from None


class File(contextlib.ExitStack):
    """An open input file whose start can be looked at before it is read.

    If `content` is given, it is read in place of the file.
    """

    def __init__(self, name: str, content: bytes | None = None) -> None:
        super().__init__()
        self.name, self.can_be_opened_again = name, False
        with naming_the_file(name), contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._file = self._opened() if content is None else io.BytesIO(content)
            data = self._file.read(READ_BYTES)
            _check_that_it_is_text(data)
            if _JSON_ARRAY.match(decode(data[:200])):  # one document, which must be read whole
                data = self._as_json_lines(data)
            elif len(data) > MAX_LINE_LENGTH and not re.search(rb"[\r\n\0]", data):
                raise DataError(
                    f"its first line has over {MAX_LINE_LENGTH:,} characters; put each reading on "
                    "a line of its own"
                )
            self._encoding = encoding_of(data)
            self._errors = BINARY if UBX_FRAME.search(data) else LENIENT
            self._start = data
            on_failure.pop_all()

    def _as_json_lines(self, start: bytes) -> bytes:
        """A file that is one JSON array, with a record on each line. Another stays as it is."""
        if re.match(r"\s*\[.*\]\s*\n\s*\[", decode(start)):  # an array on each line
            return start
        data = start + self._file.read(MAX_JSON_BYTES)
        if len(data) <= MAX_JSON_BYTES:
            return lines.encode() if (lines := as_json_lines(decode(data))) else data
        if re.match(r"\s*\[[^][{\n]*\].", decode(start)):  # a log's lines may begin with a bracket
            return data
        raise DataError(
            f"it is one JSON array of over {MAX_JSON_BYTES >> 20} MiB; put each record on a line "
            "of its own, as `jq -c '.[]'` does"
        )

    def _opened(self) -> BinaryIO:
        name = self.name
        raw = self.enter_context(open(0 if name == "-" else name, "rb", closefd=name != "-"))  # noqa: SIM115
        self._raw, self.can_be_opened_again = raw, name != "-" and os.path.isfile(name)
        is_packed = raw.peek(2)[:2] == b"\x1f\x8b"
        return cast(BinaryIO, gzip.GzipFile(fileobj=raw) if is_packed else raw)

    def share_read(self) -> float:
        """How much of the file has been read, from 0 to 1. Of a pipe that is not known."""
        if not self.can_be_opened_again:
            return 0.0
        return self._raw.tell() / max(os.fstat(self._raw.fileno()).st_size, 1)

    def head(self, size: int = READ_BYTES) -> tuple[str, bool]:
        """The whole lines in the file's first `size` bytes, and whether it may have more.

        It reads on if they are hardly more than comments.
        """
        self._start += self._file.read(max(size - len(self._start), 0))
        text = self._start[:size].decode(self._encoding, self._errors)
        if size <= len(self._start) and size < LONGEST_HEAD and _is_all_comments(text):
            return self.head(4 * size)
        whole = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        # A cut last line is dropped, unless the lines are so long or few that it is needed.
        has_several_lines = len(whole[:4096].splitlines()) > 3
        return (whole if has_several_lines else text + "\n"), len(self._start) >= size

    def pieces(self) -> Iterator[bytes]:
        """The whole file from its start, piece by piece, as UTF-8."""
        text = codecs.getincrementaldecoder(self._encoding)(LENIENT)
        data = self._start
        with naming_the_file(self.name):
            while data:
                if self._encoding == "utf-8":
                    yield data
                else:
                    yield text.decode(data).encode(errors="replace")
                data = self._file.read(READ_BYTES)


def _is_all_comments(text: str) -> bool:
    return text[:1] in "#%" and text.count("\n") - text.count(f"\n{text[:1]}") < _FEW_ROWS


def _check_that_it_is_text(data: bytes) -> None:
    if not data.strip():
        raise DataError("it is empty")
    for mark, what in _NOT_TEXT.items():
        if data.startswith(mark):
            raise DataError(f"it is {what}")
