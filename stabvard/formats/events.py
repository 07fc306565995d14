"""What a parser makes of a line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

GAP = "nan"
_SHOWN_NAMES, _LONGEST_NAME = 12, 40  # to fill a few lines at most


class Reading(NamedTuple):
    value: str
    """Decimal text, so that no digit is lost before the nominal value is taken off."""
    time: float | None = None
    modulus: int | None = None
    """Seconds after which the instrument's timestamps start again from zero."""
    is_leap_second: bool = False
    correction: float | None = None
    """In the unit of the samples, to be taken off this reading or a neighbour."""
    turn: int | None = None
    """For an untagged series that takes turns with others: how many rounds they have had."""
    is_locked: bool = True
    """False if its line says that the clock is not locked."""


class Run(NamedTuple):
    """Many readings of a locked clock, which have no more to them than a value and a time."""

    texts: list[str]
    values: NDArray[np.float64]
    times: NDArray[np.float64] | None = None
    modulus: int | None = None

    def readings(self, start: int = 0, stop: int | None = None) -> list[Reading]:
        texts = self.texts[start:stop]
        times = [None] * len(texts) if self.times is None else self.times[start:stop].tolist()
        return [Reading(*pair, self.modulus) for pair in zip(texts, times, strict=True)]


class Break(NamedTuple):
    """Phase before and after cannot be compared."""

    why: str
    new_time_base: bool = False


class Rejected(NamedTuple):
    reason: str
    """One of a fixed set of words: it becomes a metric label."""
    detail: str
    line: int | None = None


class Notice(NamedTuple):
    """Something the user should know, which lasts until it is withdrawn."""

    topic: str
    text: str | None
    """None withdraws it."""


Event = Reading | Run | Break | Rejected | Notice


def quoted(text: str) -> str:
    """Outside text, made short and safe for a log line."""
    return repr(text[:100]) + ("..." if len(text) > 100 else "")


def some_of(names: Sequence[str]) -> str:
    """Outside names as a list that is short and safe for a message."""
    shown = ", ".join(quoted(name[:_LONGEST_NAME])[1:-1] for name in names[:_SHOWN_NAMES])
    return f"{shown} and {len(names) - _SHOWN_NAMES:,} more" if names[_SHOWN_NAMES:] else shown


def unreadable(line: str, problem: str = "not a reading") -> Rejected:
    return Rejected("unreadable", f"{problem}: {quoted(line)}")


def changed_unit(first: str, now: str) -> Rejected:
    return Rejected("wrong_input", f"the unit is {quoted(now)}, and was {quoted(first)} at first")
