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


def as_a_table(replies: Mapping[str, bytes]) -> list[bytes]:
    """A heading and a row, with a column for each query's reply.

    The further values of a reply are the columns `name.2`, `name.3` and so on.
    """
    cells: dict[bytes, bytes] = {}
    for name, reply in replies.items():
        for place, cell in enumerate(reply_readings(reply) or [b""], 1):
            plain = from_hexadecimal(cell.decode("latin-1")).encode("latin-1")
            cells[(name if place == 1 else f"{name}.{place}").encode()] = plain.translate(
                None, b'"#%'
            )
    return [b"# %b;" % b";".join(cells), b"%b;" % b";".join(cells.values())]
