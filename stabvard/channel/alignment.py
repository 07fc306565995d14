"""Which slots of several channels belong to the same moment."""

from collections.abc import Hashable, Sequence
from statistics import median_low

import numpy as np

from stabvard.channel.sampled import Channel
from stabvard.channel.state import Offset, Offsets
from stabvard.diagnostics.ensemble.pair_sums import Aligned
from stabvard.series.time_map import UNIX_TIME

_ASTRAY = 0.75  # slots; above a half, so that tags between two slots do not flip to and fro
_FINAL_AFTER = 2048  # slots; neither a late reading nor an outlier's verdict reaches further back


def _starts(channels: Sequence[Channel]) -> tuple[list[float], bool]:
    """When each one's slot 0 was, in slots, and whether that is by their tags."""
    tags = [own.intake.newest_time() for own in channels]
    share_a_clock = len({own.spec.source for own in channels}) == 1
    by_tags = all(
        tag is not None and (share_a_clock or tag > UNIX_TIME) and not own.spec.intake.by_arrival
        for tag, own in zip(tags, channels, strict=True)
    )
    times = tags if by_tags else [own.intake.timeline.last_arrival for own in channels]
    tau0 = float(channels[0].spec.options.tau0)
    starts = (
        0.0 if time is None else time / tau0 - own.position.head
        for time, own in zip(times, channels, strict=True)
    )
    return list(starts), by_tags


def live(channels: Sequence[Channel], offsets: Offsets) -> dict[int, int]:
    """The head, in the group's slots, of each channel that has not gone stale beside the rest."""
    heads = {k: channels[k].position.head - own.slots for k, own in enumerate(offsets) if own}
    arrivals = {k: channels[k].intake.timeline.last_arrival or 0.0 for k in heads}
    newest, latest = max(heads.values(), default=0), max(arrivals.values(), default=0)

    def is_live(index: int) -> bool:
        spec = channels[index].spec
        behind = (newest - heads[index]) * float(spec.options.tau0)
        return (latest - arrivals[index] if arrivals[index] else behind) <= spec.intake.stale_after

    return {index: head for index, head in heads.items() if is_live(index)}


def realigned(channels: Sequence[Channel], offsets: Offsets, present: Sequence[int]) -> Offsets:
    """One that has strayed from the rest twice in a row is moved, and its past is given up."""
    heard = [k for k, own in enumerate(channels) if own.position.head > own.intake.timeline.first]
    indices = [k for k in heard if k in present or offsets[k] is None]
    if not indices:
        return offsets
    starts, by_tags = _starts([channels[k] for k in indices])
    known = [
        start + own.slots for k, start in zip(indices, starts, strict=True) if (own := offsets[k])
    ]
    consensus, result = median_low(known or starts[:1]), list(offsets)
    for index, start in zip(indices, starts, strict=True):
        old, timeline = offsets[index], channels[index].intake.timeline
        new = Offset(round(consensus - start), None, timeline.origin)
        if old is None:
            result[index] = new
        elif abs(consensus - start - old.slots) < _ASTRAY:
            result[index] = old._replace(origin=timeline.origin, is_doubted=False)
        elif old.is_doubted:
            since = timeline.origin if timeline.origin != old.origin else timeline.head
            result[index] = new._replace(since=since)
        elif by_tags or timeline.origin != old.origin:  # arrivals jitter, and counts do not
            result[index] = old._replace(is_doubted=True)
    return tuple(result)


class AlignedSamples:
    """The channels' samples as far as their analyses have come, in the group's slots."""

    def __init__(self, channels: Sequence[Channel], offsets: Offsets) -> None:
        self._channels, self.offsets = channels, offsets

    @property
    def first(self) -> int:
        firsts = (
            (channel.intake.timeline.first if offset.since is None else offset.since) - offset.slots
            for channel, offset in zip(self._channels, self.offsets, strict=True)
            if offset
        )
        return min(firsts, default=0)

    def aligned(self, start: int, stop: int, *, as_read: bool = False) -> Aligned:
        values = np.full((len(self._channels) + 1, stop - start), np.nan)
        values[-1], breaks = 0, np.zeros(values.shape, dtype=bool)
        for index, (channel, offset) in enumerate(zip(self._channels, self.offsets, strict=True)):
            if offset is None:
                continue
            analysis, origin = channel.analysis, start + offset.slots
            low = max(origin, analysis.first if offset.since is None else offset.since)
            if (high := min(stop + offset.slots, analysis.head)) > low:
                strip = (analysis.recent if as_read else analysis.stretch)(low, high)
                values[index, low - origin : high - origin] = strip.values
                breaks[index, [slot - origin for slot in strip.breaks]] = True
        return Aligned(start, values, breaks)

    def version(self, stop: int) -> Hashable:
        def of_one(channel: Channel, offset: Offset) -> Hashable:
            analysis = channel.analysis
            is_final = analysis.head - offset.slots > stop + _FINAL_AFTER
            return offset[:2], is_final or (analysis.head, analysis.samples)

        pairs = zip(self._channels, self.offsets, strict=True)
        return tuple(offset and of_one(channel, offset) for channel, offset in pairs)
