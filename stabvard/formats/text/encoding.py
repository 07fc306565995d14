"""Tells a text's encoding, and whether a line was cut short at either end."""

import codecs
import re
from collections.abc import Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DIGITS = re.compile(r"\d+")
_NUMBER = re.compile(r"([+-]?)(\d*)(\.\d+)?(?:[eEdD]([+-]?\d{1,3}))?")


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Numbers are ASCII in every code page, so this guess can only misspell a comment or a heading.
LENIENT = "stabvard.windows"
codecs.register_error(LENIENT, _as_windows_text)
BINARY = "surrogateescape"
"""In the place of LENIENT, for text that must give its bytes back."""
UBX_FRAME = re.compile(rb"(?=(\xb5b(?:\x0d\x01\x10\0.{18}|\x01\x22\x14\0.{22})))", re.S)
"""A u-blox receiver's TIM-TP or NAV-CLOCK: sync, class, id, length, payload and checksum."""


def as_bytes(text: str) -> bytes:
    """The start of a file, as a decoder takes it."""
    return text.encode(errors=BINARY)


def encoding_of(head: bytes) -> str:
    """The encoding of a text, from its byte-order mark or the zero bytes of UTF-16; else UTF-8."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    pairs = min(len(head), 200) // 2
    even, odd = (head[start : 2 * pairs : 2].count(0) for start in (0, 1))
    if max(even, odd) > 0.7 * pairs > 0 and min(even, odd) < 0.2 * pairs:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode(data: bytes) -> str:
    return data.decode(encoding_of(data), LENIENT).removeprefix("\ufeff")


def _skeleton(line: str) -> str:
    """A line's layout: each run of digits becomes 0 and loses its sign, and spaces are merged."""
    return re.sub(r"\s+", " ", _DIGITS.sub("0", line).replace("-0", "0").replace("+0", "0"))


def lost_its_start(line: str, following: str) -> bool:
    """Whether the first line from a port looks like the end of one, judged by the next."""
    skeleton, whole = _skeleton(line), _skeleton(following)
    if skeleton != whole:
        return whole.endswith(skeleton)
    first, second = _NUMBER.match(line), _NUMBER.match(following)
    if not (first and second and first[2] and second[2]):
        return False
    size, expected = (abs(float(re.sub("[dD]", "e", m[0]))) for m in (first, second))
    if second[1] == "-" and not first[1]:
        return abs(size - expected) <= expected / 10
    return len(first[2]) < len(second[2]) and size < expected / 2


def lost_its_end(line: str, earlier: Sequence[str]) -> bool:
    """Whether a last line with no line ending is shorter than all those before it suggest."""
    skeleton = _skeleton(line)
    alike = [other for other in earlier if _skeleton(other) == skeleton]
    if not alike:
        return any(_skeleton(other).startswith(skeleton) for other in earlier)
    if not line[-1].isdigit():
        return False
    exponents = [re.search(r"[eEdD]([+-]?\d{1,4})$", text) for text in (line, *alike)]
    if all(exponents):
        last, *others = (match[1] for match in exponents if match)
        return len(last) < max(map(len, others)) and int(last) > max(map(int, others)) + 2
    last_width, *widths = (len(_DIGITS.findall(text)[-1]) for text in (line, *alike))
    fixed = len(set(widths)) == 1 and (len(widths) > 2 or widths[0] > 3)
    return last_width < min(widths) - (0 if fixed else 3)
