"""Timing, and the rows of the result."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")
U = TypeVar("U")


class Row(NamedTuple):
    work: str
    measured: str
    result: str
    target: str = ""
    met: bool = True


def best(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The shortest time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def in_turn(ours: Callable[[], T], theirs: Callable[[], U]) -> tuple[float, T, float, U]:
    """Each side's `best`. They alternate, because a shared machine's speed wanders."""
    rounds = [(*best(ours, 1), *best(theirs, 1))]
    while len(rounds) < 7 and sum(times[0] + times[2] for times in rounds) < 15:
        rounds.append((*best(ours, 1), *best(theirs, 1)))
    return min(r[0] for r in rounds), rounds[0][1], min(r[2] for r in rounds), rounds[0][3]


def same(ours: Any, theirs: Any, tolerance: float = 1e-8) -> None:
    assert len(ours) > 0
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


def _times(ours: float, theirs: float) -> str:
    unit, scale = ("ms", 1e3) if max(ours, theirs) > 1e-3 else ("us", 1e6)
    return " against ".join(f"{float(f'{scale * t:.3g}'):g}" for t in (ours, theirs)) + f" {unit}"


def faster(work: str, ours: float, theirs: float, target: float) -> Row:
    ratio = theirs / ours
    speed = f"{ratio:.{0 if ratio > 20 else 1}f}x the speed"
    return Row(work, _times(ours, theirs), speed, f"{target:g}x or more", ratio >= target)


def slower(work: str, ours: float, theirs: float, target: float) -> Row:
    ratio = ours / theirs
    return Row(
        work,
        _times(ours, theirs),
        f"{ratio:.2f}x the time",
        f"at most {target:g}x",
        ratio <= target,
    )
