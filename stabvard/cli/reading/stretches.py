"""The stretches of a recording that `--from`, `--to` and `--segment` pick."""

from datetime import UTC
from math import ceil, floor

from stabvard.channel.sampled import Channel
from stabvard.channel.stretch import Stretch, segments
from stabvard.cli.reading.interpretation import Given
from stabvard.diagnostics.repeated_readings import repeats_in
from stabvard.errors import DataError, OptionError
from stabvard.formats.text.calendar import zone_of
from stabvard.series.dates import elapsed_time, unix_time
from stabvard.series.strip import Strip, flattened
from stabvard.series.time_map import Span, TimeMap
from stabvard.units import seconds

MOST_SEGMENTS = 100_000
_SLACK = 0.25  # of a slot, by which a duration may miss a sample and still include it


def is_asked_for(given: Given) -> bool:
    return any(given[key] is not None for key in ("start", "stop", "segment"))


class RecordedChannel:
    """All the samples of a channel that was played to its end, and kept them."""

    def __init__(self, channel: Channel) -> None:
        update = channel.take_update()
        self._spec, self._strips = channel.spec, flattened(update.strips if update else ())
        self.times = channel.times
        self.extent = range(channel.timeline.first, channel.timeline.head)

    def warnings_about_repeats(self, span: Span) -> dict[str, str]:
        """What its repeated readings mean for a difference, a hat or a group that is made of it."""
        strips = span.select(self._strips)
        samples = Strip.of_strips(strips, span.slots.start, span.slots.stop).values
        warnings = repeats_in(samples, self._spec.options.kind, self.times.tau0).warnings
        return {topic: f"{self._spec.name}: {text}" for topic, text in warnings.items()}

    def stretch(self, span: Span) -> Stretch:
        return Stretch(self._spec, self.times, span, self._strips)


def _span(times: TimeMap, extent: range, given: Given) -> Span:
    """A duration counts slots from the start, and a date goes by the time map."""
    zone, slots = zone_of(given["timezone"]) if given["timezone"] else UTC, extent
    dates: dict[str, float] = {}
    for option, key in (("start", "from"), ("stop", "to")):
        if (text := given[option]) is None:
            continue
        if (elapsed := elapsed_time(text, key)) is None:
            if times.date_of(extent.start) is None:
                raise OptionError(key, "the readings have no dates; give a duration from the start")
            dates[key] = unix_time(text, key, zone)
        elif key == "from":
            slots = extent[ceil(elapsed / times.tau0 - _SLACK) :]
        else:
            last = extent.start + floor(elapsed / times.tau0 + _SLACK)
            slots = range(slots.start, min(last + 1, slots.stop))
    if not slots:
        length = (len(extent) - 1) * times.tau0
        raise DataError(f"no sample lies in that time; the record has {length:g} s")
    return times.between(dates.get("from"), dates.get("to"), slots) if dates else Span(slots)


def spans_asked_for(times: TimeMap, extent: range, given: Given) -> dict[float, Span]:
    """Each stretch by its start, in seconds from the first one's."""
    whole = _span(times, extent, given)
    length = len(whole.slots)
    if given["segment"] is not None:
        length = round(seconds(given["segment"], "segment") / times.tau0)
        if length < 3 or len(whole.slots) > MOST_SEGMENTS * length:
            problem = f"it must hold 3 samples, and give at most {MOST_SEGMENTS:,} segments"
            raise OptionError("segment", problem)
    parts = segments(whole, length)
    return {(part.slots.start - whole.slots.start) * times.tau0: part for part in parts}
