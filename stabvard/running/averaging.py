"""Averages a window ever more coarsely, for the search for periodic disturbances.

The size of each averaged record does not grow with the window's.
"""

from collections.abc import Iterator

import numpy as np

from stabvard.running.moments import RunningMoments
from stabvard.running.ring import Ring
from stabvard.series.arrays import Floats, Ints
from stabvard.stats.noise.averaged_record import AveragedRecord

_LENGTH = 16384  # means; a record's lines then have 128 cycles or more, unless it is the last
_COARSER = 16  # each record's stride over that of the one before. A round number


def _merged(means: Floats, origins: Ints | None, count: int) -> tuple[Floats, Ints | None]:
    """The mean of each `count` means, and its origin. NaN if most are missing, or at a break."""
    spare = len(means) % count
    rows = means[spare:].reshape(-1, count)
    merged = rows @ np.full(count, 1 / count)
    if len(holed := np.flatnonzero(np.isnan(merged))):
        present = count - np.isnan(rows[holed]).sum(axis=1)
        divisors = np.where(2 * present < count, np.nan, present)
        merged[holed] = np.nansum(rows[holed], axis=1) / divisors
    if origins is None:
        return merged, None
    first, last = origins[spare::count], origins[spare + count - 1 :: count]
    return np.where(first == last, merged, np.nan), last


def averaged_records_of(
    ring: Ring, moments: RunningMoments, start: int, offset: float, scale: float
) -> Iterator[AveragedRecord]:
    """The averaged records of the ring from phase slot `start` on, finest first.

    `scale` turns the ring's unit into the records'. The frequency `offset` is taken off first, or a
    missing sample would move a mean of phase.
    """
    held = ring.end - start - ring.summed
    first = max(start, ring.end - ring.summed - _LENGTH * _COARSER)
    record = ring.record(first, ring.end)
    origins: Ints | None = None
    if ring.summed:
        means = record.steps() - offset
    else:
        means = record.phase() - np.arange(ring.end - first) * offset
        unbroken = np.broadcast_to(0, len(means))
        origins = unbroken if record.origins is None else record.origins.astype(np.int64)

    def newest(stride: int) -> AveragedRecord:
        newest_origins = None if origins is None else origins[-_LENGTH:]
        return AveragedRecord(stride, means[-_LENGTH:] * scale, newest_origins)

    yield newest(1)
    if held > _LENGTH:
        means, origins = _merged(means, origins, _COARSER)
        yield newest(_COARSER)
    if held > _LENGTH * _COARSER:
        stride, means, origins = moments.block_means(start, offset)
        yield newest(stride)
        while len(means) > _LENGTH:
            stride, (means, origins) = stride * _COARSER, _merged(means, origins, _COARSER)
            yield newest(stride)
