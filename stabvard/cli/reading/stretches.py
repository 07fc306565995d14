"""The stretches of a recording that `--from`, `--to` and `--segment` pick."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC
from math import ceil, floor

from stabvard.channel.sampled import Channel
from stabvard.channel.stretch import Stretch, segments
from stabvard.cli.reading.interpretation import Given
from stabvard.cli.reading.player import note
from stabvard.diagnostics.repeated_readings import repeats_in
from stabvard.errors import DataError, OptionError
from stabvard.formats.text.calendar import zone_of
from stabvard.series.dates import elapsed_time, unix_time
from stabvard.series.exclusions import (
    Exclusion,
    excluded_runs,
    parsed_exclusion,
    times_for_exclusions,
    without_runs,
)
from stabvard.series.strip import Strip, flattened
from stabvard.series.time_map import SLACK, Span, TimeMap
from stabvard.units import seconds

MOST_SEGMENTS = 100_000


def is_asked_for(given: Given) -> bool:
    return any(given[key] is not None for key in ("start", "stop", "segment")) or bool(
        given["exclude"]
    )


class RecordedChannel:
    """All the samples of a channel that was played to its end, and kept them."""

    def __init__(self, channel: Channel, exclusions: Sequence[Exclusion] = ()) -> None:
        update = channel.take_update()
        self.spec = replace(channel.spec, exclusions=tuple(exclusions))
        self._strips = flattened(update.strips if update else ())
        self.times = channel.times
        self.extent = range(channel.timeline.first, channel.timeline.head)
        times = times_for_exclusions(self.times, self.extent.start)
        self.excluded = excluded_runs(exclusions, times, self.extent)

    def strips(self, slots: range) -> Iterator[Strip]:
        return Span(slots).select(self._strips)

    def warnings_about_repeats(self, span: Span) -> dict[str, str]:
        """What its repeated readings mean for a difference, a hat or a group that is made of it."""
        strips = (without_runs(strip, self.excluded) for strip in span.select(self._strips))
        samples = Strip.of_strips(strips, span.slots.start, span.slots.stop).values
        warnings = repeats_in(samples, self.spec.options.kind, self.times.tau0).warnings
        return {topic: f"{self.spec.name}: {text}" for topic, text in warnings.items()}

    def stretch(self, span: Span) -> Stretch:
        return Stretch(self.spec, self.times, span, self._strips, excluded=self.excluded)


def exclusions_asked_for(channel: Channel, given: Given) -> list[Exclusion]:
    """Those of --exclude. A duration counts from this channel's first slot."""
    first_date = channel.times.date_of(channel.timeline.first)
    zone = zone_of(given["timezone"]) if given["timezone"] else UTC
    exclusions = []
    for text in given["exclude"]:
        exclusion = parsed_exclusion(
            text, first_date or 0.0, is_dated=first_date is not None, zone=zone
        )
        times = times_for_exclusions(channel.times, channel.timeline.first)
        extent = range(channel.timeline.first, channel.timeline.head)
        if not (runs := excluded_runs([exclusion], times, extent)):
            note(f"warning: --exclude {text} has no effect: no sample lies in that time")
        elif runs[0].stop - runs[0].start == len(extent):
            raise OptionError("exclude", f"{text} leaves no sample")
        exclusions.append(replace(exclusion, reason=f"--exclude {text}"))
    return exclusions


def _span(times: TimeMap, extent: range, given: Given) -> Span:
    """A duration counts slots from the start, and a date goes by the time map."""
    zone, slots = zone_of(given["timezone"]) if given["timezone"] else UTC, extent
    dates: dict[str, float] = {}
    for option, key in (("start", "from"), ("stop", "to")):
        if (text := given[option]) is None:
            continue
        if (elapsed := elapsed_time(text, key)) is None:
            if times.date_of(extent.stop - 1) is None:
                raise OptionError(key, "the readings have no dates; give a duration from the start")
            dates[key] = unix_time(text, key, zone)
        elif key == "from":
            slots = extent[ceil(elapsed / times.tau0 - SLACK) :]
        else:
            last = extent.start + floor(elapsed / times.tau0 + SLACK)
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
