"""A window averaged ever more coarsely, for the search for lines.

The size of each averaged record does not grow with the window's.
"""

from collections.abc import Iterator

import numpy as np

from stabvard.running.moments import RunningMoments
from stabvard.running.ring import Ring
from stabvard.series.arrays import Floats, Ints
from stabvard.stats.noise.averaged_record import AveragedRecord

_LENGTH = 16384  # means; a record's lines then have 128 cycles or more, unless it is the last
_COARSER = 16


def _merged(means: Floats, origins: Ints | None, count: int) -> tuple[Floats, Ints | None]:
    """Means of `count` means, where half of them exist and no break lies among them."""
    rows = means[len(means) % count :].reshape(-1, count)
    merged = rows @ np.full(count, 1 / count)
    if len(holed := np.flatnonzero(np.isnan(merged))):
        present = count - np.isnan(rows[holed]).sum(axis=1)
        merged[holed] = np.nansum(rows[holed], axis=1) / np.where(
            2 * present < count, np.nan, present
        )
    if origins is None:
        return merged, None
    first, last = (
        origins[len(means) % count :: count],
        origins[len(means) % count + count - 1 :: count],
    )
    return np.where(first == last, merged, np.nan), last


def averaged_records_of(
    ring: Ring, moments: RunningMoments, start: int, offset: float, scale: float
) -> Iterator[AveragedRecord]:
    """The ring from phase slot `start` on, finest first. `scale` turns its unit into theirs.

    The frequency `offset` is taken off first, or a missing sample would move a mean of phase.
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
