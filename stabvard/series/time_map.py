"""Which time a slot had, and the times that a user asks for."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from math import ceil, floor, isfinite
from typing import NamedTuple

from stabvard.errors import OptionError
from stabvard.units import seconds

UNIX_TIME = 1e9  # a smaller tag is an elapsed time, since 1e9 s was in 2001
_SLACK = 0.25  # of a slot, by which its time may miss the end of a stretch and still be in it


class Anchor(NamedTuple):
    """The slots from this one on are tau0 apart, until the next anchor."""

    slot: int
    time: float


class TimeMap:
    """The first anchor also holds for the slots before it."""

    def __init__(self, anchors: Iterable[Anchor], tau0: float) -> None:
        self.anchors, self._tau0 = sorted(anchors), tau0

    def time_of(self, slot: int) -> float:
        anchor = self.anchors[
            max(bisect_right(self.anchors, slot, key=lambda own: own.slot) - 1, 0)
        ]
        return anchor.time + (slot - anchor.slot) * self._tau0

    def position_of(self, time: float) -> float:
        """In slots. Where a clock was put back and a time came twice, the later one."""
        earlier = [index for index, anchor in enumerate(self.anchors) if anchor.time <= time]
        anchor, *following = self.anchors[max(earlier, default=0) :][:2]
        position = anchor.slot + (time - anchor.time) / self._tau0
        return min([position, *(own.slot - 0.5 for own in following)])

    def between(self, start: float | None, stop: float | None, extent: range) -> range:
        """Those of the slots in `extent` that lie between two times, both included."""
        first = extent.start if start is None else ceil(self.position_of(start) - _SLACK)
        end = extent.stop if stop is None else floor(self.position_of(stop) + _SLACK) + 1
        return range(max(first, extent.start), min(end, extent.stop))


def unix_time(text: str, key: str, zone: tzinfo = UTC) -> float:
    """From ISO 8601 or Unix time. An address turns the + of a zone into a space."""
    try:
        if re.fullmatch(r"[\d.]+(e\+?\d+)?", text) and isfinite(time := float(text)):
            return time
        moment = datetime.fromisoformat(re.sub(r"(?<=:\d\d:\d\d) (?=\d\d)", "+", text.strip()))
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        problem = f"{text[:40]!r} is not a time; write it as 2026-03-14T10:15:00Z, or as Unix time"
        raise OptionError(key, problem) from None


def elapsed_time(text: str, key: str) -> float | None:
    """A duration from the start, unless it is written as a date or is as large as a Unix time."""
    if re.match(r"\d{4}-\d\d|\d{8}T", text):
        return None
    duration = 0.0 if re.fullmatch(r"0\.?0*[a-z]*", text) else float(seconds(text, key))
    return duration if duration < UNIX_TIME else None


def iso(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
