"""Reports for any stretch of the past, of a channel or an ensemble, from a file or the store."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Protocol

import numpy as np

from stabvard.analysis.excluder import Excluder
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.report import Report
from stabvard.analysis.screened_analysis import ScreenedAnalysis
from stabvard.channel.spec import ChannelSpec
from stabvard.diagnostics.ensemble.ensemble_analysis import EnsembleAnalysis, Member
from stabvard.diagnostics.ensemble.solver import Method
from stabvard.diagnostics.full_pass import FullPass, full_report
from stabvard.diagnostics.sensors.readings import slots_beside
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.running.thinning.digest import Digest, Thinning, thinning_for
from stabvard.series.alignment import ITSELF, Link, extent_in_the_grid, links
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip, in_pieces, without_leading_gap
from stabvard.series.time_map import Span, TimeMap


def _thinning(spec: ChannelSpec, length: int, digests: Sequence[Digest]) -> Thinning | None:
    """How a stretch of this length is thinned. Stored digests dictate their own stride."""
    options = spec.options
    if digests:
        return thinning_for([], options.limits, digests[0].stride)._replace(longest=length)
    return thinning_for([length], options.limits) if options.thins(length, spec.thin) else None


class Stretch:
    """Some of a channel's samples, analysed as a record of their own."""

    def __init__(
        self,
        spec: ChannelSpec,
        times: TimeMap,
        span: Span,
        strips: Iterable[Strip],
        digests: Sequence[Digest] = (),
        excluded: Sequence[ExcludedRun] = (),
    ) -> None:
        """`digests` stand for the samples before those in `strips`."""
        for run in excluded if not digests else ():  # it ends with its last usable sample
            if span.slots.start < run.start < span.slots.stop <= run.stop:
                span = span.part(range(span.slots.start, run.start))
        excluder, slots = Excluder(excluded), span.slots
        pieces = without_leading_gap(map(excluder.masked, in_pieces(span.select(strips))))
        # With digests alone, an empty slot marks their end.
        end = max((digest.end for digest in digests), default=slots.start + 1)
        first_piece = next(pieces, None) or Strip(end - 1, np.full(1, np.nan))
        first = min([first_piece.first, *(digest.first for digest in digests)])
        options, longest = spec.options, max(slots.stop, end) - first
        thinning = _thinning(spec, longest, digests)
        self.analysis = ScreenedAnalysis(
            options, longest, spec.screening, first_piece.first, thinning, digests
        )
        for piece in chain([first_piece], pieces):
            excluder.add_to(self.analysis, piece)
            self.analysis.unsaved_digests.clear()  # nobody stores them, and they would pile up
        self.excluded = excluder.runs
        """With what the samples have shown of the phase across each."""
        self.series = TimedSeries(spec.name, self.analysis, times)
        self.slots = range(first, self.analysis.head)
        self.length = max(options.intervals_in(len(self.slots)), 1)

    def _beside(self, sensors: Iterable["Recorded"]) -> list[TimedSeries]:
        """Each sensor's readings during the part of the stretch that is held at the full rate."""
        slots, series = self.analysis.held(self.length), []
        for sensor in sensors:
            if wanted := slots_beside(self.series.times, slots, sensor.times, sensor.extent):
                series.append(sensor.stretch(Span(wanted)).series)
        return series

    def report(self, sensors: Iterable["Recorded"] = ()) -> Report:
        return full_report(self.series, self.length, self._beside(sensors))

    def for_display(self, sensors: Iterable["Recorded"] = ()) -> tuple[Report, PassResult]:
        """The report, and the pass's result with its trace."""
        result = FullPass(self.series, self.length, self._beside(sensors)).run(for_display=True)
        report = self.analysis.report(self.length)
        return result.joined_to(report, self.analysis.options.estimators), result


class Recorded(Protocol):
    """All that there is of one channel, in a file or in the store."""

    times: TimeMap
    extent: range

    def stretch(self, span: Span) -> Stretch: ...

    def strips(self, slots: range) -> Iterable[Strip]:
        """The readings that are there at the full rate, excluded ones included."""


class RecordedEnsemble:
    """The channels of a hat or a group, laid along the one that has the most slots."""

    def __init__(self, options: AnalysisOptions, method: Method, channels: Sequence[Recorded]):
        self.options, self.method, self.channels = options, method, channels
        pivot = max(channels, key=lambda channel: len(channel.extent))
        self.times = pivot.times
        self._links = [
            ITSELF if each is pivot else links(pivot.times, each.times) for each in channels
        ]
        extents = [
            extent
            for channel, its_links in zip(channels, self._links, strict=True)
            if (extent := extent_in_the_grid(its_links, channel.extent))
        ]
        stops = sorted(extent.stop for extent in extents)[-2:]  # it takes two to resolve any clock
        self.extent = range(min(extent.start for extent in extents), stops[0])

    def _links_within(self, span: Span) -> Iterator[list[Link]]:
        for its_links in self._links:
            parts = (link.within(run.start, run.stop) for run in span.runs() for link in its_links)
            yield [part for part in parts if part.slots]

    def spans(self, span: Span) -> Iterator[Span]:
        """Each channel's own slots in a stretch."""
        for within in self._links_within(span):
            runs = sorted((link.other_slots for link in within), key=lambda run: run.start)
            # A channel with no part in this time has no links, so any slot of it will do.
            yield Span.of_runs(runs or [range(1)])

    def _members(self, span: Span) -> Iterator[Member]:
        parts = zip(self.channels, self.spans(span), self._links_within(span), strict=True)
        for channel, its_span, within in parts:
            stretch = channel.stretch(its_span)
            yield Member(stretch.series.name, stretch.analysis, within)

    def reports(self, span: Span, clocks: Iterable[int]) -> tuple[list[Report], int]:
        """These clocks' reports for a stretch, and how many outliers its channels have."""
        analysis = EnsembleAnalysis(self.options, self.method)
        analysis.update(list(self._members(span)))
        length = max(self.options.intervals_in(len(span.slots)), 1)
        reports = [analysis.report(clock, length, span.slots) for clock in clocks]
        return reports, sum(member.analysis.outliers for member in analysis.members)


def segments(span: Span, length: int) -> list[Span]:
    """A span cut into parts of `length` slots. The last may be shorter."""
    starts = range(0, len(span.slots), length)
    return [span.part(span.slots[start : start + length]) for start in starts]
