"""Replies of SCPI instruments: lists of numbers, bare or in a counted block."""

import re
from collections.abc import Mapping

from stabvard.errors import DataError
from stabvard.formats.text.numbers import from_hexadecimal

MAX_REPLY_BYTES = 2 << 20
_BLOCK = re.compile(rb"#([1-9])(\d*)")


def split_reply(received: bytes) -> tuple[bytes, bytes] | None:
    """The first whole reply and what follows it, or None if more must be read."""
    data = received.lstrip(b"\r\n")
    if (block := _BLOCK.match(data)) and len(block[2]) >= (digits := int(block[1])):
        end = 2 + digits + int(block[2][:digits])
        if end <= len(data):
            return data[2 + digits : end], data[end:]
        size = end
    elif ending := re.search(rb"[\r\n]", data):
        return data[: ending.start()].removeprefix(b"#0"), data[ending.end() :]
    else:
        size = len(data)
    if size > MAX_REPLY_BYTES:
        raise DataError(f"a reply is longer than {MAX_REPLY_BYTES >> 20} MiB")
    return None


def reply_readings(reply: bytes, *, timestamps: bool = False) -> list[bytes]:
    """One line for each reading. With `timestamps`, a time follows each value in the reply."""
    cells = [cell.strip() for cell in re.split(rb"[,;]", reply)] if reply.strip() else []
    if not timestamps:
        return cells
    if len(cells) % 2:
        raise DataError("a reply has an odd count of numbers; is timestamps set on the counter?")
    return [time + b" " + value for value, time in zip(cells[::2], cells[1::2], strict=True)]


class ReplyTable:
    """Makes a row of each round of replies, with a column for each query.

    The further values of a reply are the columns `name.2`, `name.3` and so on. A first column
    counts the rounds, so that a row takes its slot even if no reply is a number.
    """

    def __init__(self) -> None:
        self._rounds = 0
        self._usual_counts: dict[str, int] = {}
        self._last_counts: dict[str, int] = {}
        """How many values each query's replies have, and how many its last one had."""

    def lines(self, replies: Mapping[str, bytes]) -> list[bytes]:
        """The heading and the row for one round's replies, by the names of their queries."""
        self._rounds += 1
        cells = {"round.number": str(self._rounds)}
        for name, reply in replies.items():
            for place, value in enumerate(self._values(name, reply), 1):
                text = from_hexadecimal(value.decode("latin-1"))
                cells[name if place == 1 else f"{name}.{place}"] = re.sub('["#%]', "", text)
        heading, row = ";".join(cells), ";".join(cells.values())
        return [f"# {heading};".encode(), f"{row};".encode("latin-1")]

    def _values(self, name: str, reply: bytes) -> list[bytes]:
        """A reply's values. They are gaps if their count has changed, as by an unasked line."""
        values = reply_readings(reply)
        if values and self._last_counts.get(name, len(values)) == len(values):
            self._usual_counts[name] = len(values)
        if values:
            self._last_counts[name] = len(values)
        usual = self._usual_counts.get(name, 1)
        return values if len(values) == usual else [b""] * usual
