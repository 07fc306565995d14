"""The stretches of a recording that `--from`, `--to` and `--segment` pick."""

from collections.abc import Iterator
from datetime import UTC

from stabvard.channel.backlog import flattened
from stabvard.channel.sampled import Channel
from stabvard.channel.stretch import Stretch, segments
from stabvard.cli.reading.interpretation import Given
from stabvard.errors import DataError, OptionError
from stabvard.formats.text.calendar import zone_of
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap, elapsed_time, iso, unix_time
from stabvard.units import seconds

MOST_SEGMENTS = 100_000


def is_asked_for(given: Given) -> bool:
    return any(given[key] is not None for key in ("start", "stop", "segment"))


class Kept:
    """A channel's samples, and their times."""

    def __init__(self, channel: Channel) -> None:
        self.channel, self._tau0 = channel, float(channel.spec.options.tau0)
        self._strips: list[Strip] = []
        self._anchors: list[Anchor] = []

    def collect(self) -> None:
        if update := self.channel.take_update():
            self._strips += update.strips
            self._anchors += update.anchors

    def _slots(self, given: Given) -> range:
        timeline, start = (
            self.channel.intake.timeline,
            self.channel.intake.decoder.parser.header.start,
        )
        slots, anchors = range(timeline.first, timeline.head), self._anchors
        dated = anchors or ([Anchor(slots.start, start)] if start else [])
        times = TimeMap(dated or [Anchor(slots.start, 0.0)], self._tau0)

        def time(text: str | None, key: str) -> float | None:
            if text is None:
                return None
            if (elapsed := elapsed_time(text, key)) is not None:
                return times.time_of(slots.start) + elapsed
            if not dated:
                raise OptionError(key, "the readings have no dates; give a duration from the start")
            return unix_time(text, key, zone_of(given["timezone"]) if given["timezone"] else UTC)

        if not (
            chosen := times.between(time(given["start"], "from"), time(given["stop"], "to"), slots)
        ):
            first, last = (times.time_of(slots[end]) for end in (0, -1))
            span = f"{iso(first)} to {iso(last)}" if dated else f"{last - first:g} s"
            raise DataError(f"no sample lies in that time; the record has {span}")
        return chosen

    def stretches(self, given: Given) -> Iterator[tuple[float, Stretch]]:
        """Each with its start, in seconds from the first one's."""
        self.collect()
        slots, strips, spec = self._slots(given), flattened(self._strips), self.channel.spec
        length = len(slots)
        if given["segment"] is not None:
            length = round(seconds(given["segment"], "segment") / spec.options.tau0)
            if length < 3 or len(slots) > MOST_SEGMENTS * length:
                problem = f"it must hold 3 samples, and give at most {MOST_SEGMENTS:,} segments"
                raise OptionError("segment", problem)
        for part in segments(slots, length):
            yield (part.start - slots.start) * self._tau0, Stretch(spec, part, strips)
