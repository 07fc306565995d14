"""Times that the operator has left out of a channel's statistics, and the slots that they cover."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np

from stabvard.errors import OptionError
from stabvard.series.dates import elapsed_time, iso, unix_time
from stabvard.series.strip import Strip
from stabvard.series.time_map import SLACK, Anchor, TimeMap


@dataclass(frozen=True)
class Exclusion:
    """From one Unix time to another, both included."""

    start: float
    stop: float
    channel: str = ""
    reason: str = ""
    number: int | None = None
    """By which it is undone. None if it comes from the configuration or from an option."""
    made_at: float | None = None
    grid_date: float | None = None
    """The date of one of the channel's slots near that time. The others are whole tau0 from it."""

    def inherited(self, tau0: float, shift: int = 0) -> "Exclusion":
        """The exclusion for a channel that takes this one's samples `shift` slots later.

        Their dates may differ by part of a slot, so it covers the slots that are nearest to those.
        """
        start, stop, grid = self.start, self.stop, self.grid_date
        if grid is not None:  # the dates of its first and last slot, and SLACK more each way
            start = grid + (ceil((start - grid) / tau0 - SLACK) - SLACK) * tau0
            stop = grid + (floor((stop - grid) / tau0 + SLACK) + SLACK) * tau0
        later = shift * tau0
        return replace(self, start=start + later, stop=stop + later, grid_date=None)

    def title(self) -> str:
        """How a message names it, as in `exclusion 3 (cable swap)`."""
        name = "an exclusion" if self.number is None else f"exclusion {self.number}"
        return f"{name} ({self.reason})" if self.reason else name

    def to_dict(self) -> dict[str, Any]:
        facts = {"id": self.number, "channel": self.channel, "from": self.start, "to": self.stop}
        return facts | {"reason": self.reason, "made_at": self.made_at}

    def dates(self) -> str:
        return f"{iso(self.start)} to {iso(self.stop)}"


class ExcludedRun(NamedTuple):
    """Consecutive slots that are left out, from `start` to before `stop`."""

    start: int
    stop: int
    is_joined: bool | None = None
    """Whether the phase ran on across them. None until the samples after them have shown it."""

    def overlaps(self, start: int, stop: int) -> bool:
        return self.start < stop and start < self.stop


def _ends_of(text: str) -> tuple[str, str]:
    """The two halves of FROM/TO."""
    start, _, stop = text.partition("/")
    if not (start.strip() and stop.strip()) or "/" in stop:
        problem = "write it as FROM/TO, as in 10m/25m or 2026-03-14T10:00Z/2026-03-14T11:30Z"
        raise OptionError("exclude", f"{text[:60]!r} is no stretch; {problem}")
    return start.strip(), stop.strip()


def parsed_exclusion(
    text: str, first_date: float | None, *, is_dated: bool, zone: tzinfo = UTC
) -> Exclusion:
    """FROM/TO. Each is a date, if the record `is_dated`, or a duration from `first_date`."""
    dates = []
    for end in _ends_of(text):
        elapsed = elapsed_time(end, "exclude")
        if elapsed is None and not is_dated:
            raise OptionError(
                "exclude", "the readings have no dates; give durations from the start"
            )
        if elapsed is None:
            dates.append(unix_time(end, "exclude", zone))
        elif first_date is None:
            raise OptionError("exclude", f"{end!r} is not a date, as 2026-03-14T10:15:00Z is")
        else:
            dates.append(first_date + elapsed)
    if dates[1] < dates[0]:
        raise OptionError("exclude", f"{text[:60]!r} ends before it begins")
    return Exclusion(dates[0], dates[1])


def times_for_exclusions(times: TimeMap, first: int) -> TimeMap:
    """A record's own time map, or if it has no dates one in which slot `first` has the date 0."""
    return TimeMap(times.tau0, [Anchor(first, 0.0)]) if times.date_of(first) is None else times


def excluded_runs(
    exclusions: Iterable[Exclusion], times: TimeMap, extent: range
) -> list[ExcludedRun]:
    """The slots in `extent` that the exclusions cover, in order and with no two runs touching."""
    intervals = [(exclusion.start, exclusion.stop) for exclusion in exclusions]
    runs: list[ExcludedRun] = []
    for slots in sorted(times.slots_in(intervals, extent), key=lambda slots: slots.start):
        if runs and slots.start <= runs[-1].stop:
            runs[-1] = ExcludedRun(runs[-1].start, max(runs[-1].stop, slots.stop))
        else:
            runs.append(ExcludedRun(slots.start, slots.stop))
    return runs


def without_runs(strip: Strip, runs: Sequence[ExcludedRun]) -> Strip:
    """The strip with gaps in these runs, and with no break in them."""
    for run in runs:
        if run.overlaps(strip.first, strip.end):
            start, stop = max(run.start, strip.first), min(run.stop, strip.end)
            gap = Strip(start, np.full(stop - start, np.nan))
            strip = strip.overlaid(gap).part(strip.first, strip.end)
    return strip


def as_analysed(strips: Iterable[Strip], runs: Sequence[ExcludedRun]) -> Iterator[Strip]:
    """Strips in order, with gaps in these runs and a break after each that is not joined."""
    breaks = [run.stop for run in runs if not run.is_joined]
    for strip in (without_runs(strip, runs) for strip in strips):
        passed = {max(slot, strip.first) for slot in breaks if slot < strip.end}
        breaks = [slot for slot in breaks if slot >= strip.end]
        yield strip._replace(breaks=tuple(sorted({*strip.breaks, *passed})))
