"""Leaves excluded slots out of the samples on their way to an analysis.

An excluded run is a gap. The phase is joined across it if the samples after it lie where those
before it lead, and is broken otherwise. Until enough have come to tell, it is broken.
"""

from collections.abc import Sequence

import numpy as np

from stabvard.analysis.analysis import Analysis
from stabvard.series.alignment import FAR
from stabvard.series.exclusions import ExcludedRun, Exclusion, excluded_runs, without_runs
from stabvard.series.strip import Strip
from stabvard.series.time_map import TimeMap
from stabvard.stats.events.step_in_gap import SIDE, joining_reach, phase_continues

_NEAR = 256
"""Slots about the first sample after a run, in which its break may lie and its evidence must come.
A round number, well within the slots that an analysis can still correct."""


class Excluder:
    """The excluded runs of one series, and what is known of the phase across each."""

    def __init__(self, runs: Sequence[ExcludedRun] = ()) -> None:
        self._runs = list(runs)
        self._breaks: dict[int, int] = {}
        """By a run's stop, the slot of its break if that had to be placed later."""
        self._first_samples: dict[int, int] = {}
        """By a run's stop, the first sample after it, until there are enough to judge by."""

    @property
    def runs(self) -> list[ExcludedRun]:
        return self._runs

    def settled(self) -> tuple[ExcludedRun, ...]:
        """The runs whose phase has been joined or broken for good."""
        return tuple(run for run in self._runs if run.is_joined is not None)

    def touches(self, start: int, stop: int) -> bool:
        return any(run.overlaps(start, stop) for run in self.runs)

    def masked(self, strip: Strip) -> Strip:
        """The strip with gaps in the excluded runs."""
        return without_runs(strip, self.runs)

    def add_to(self, analysis: Analysis, strip: Strip) -> None:
        """Add a strip to the analysis, with the gaps and the breaks that the runs call for."""
        if not self.runs:
            analysis.add(strip)
            return
        piece, is_new = self.masked(strip), strip.end > analysis.head
        for index, run in enumerate(self._runs):
            if run.is_joined is None and is_new and run.stop < piece.end:
                piece, self._runs[index] = self._judged(analysis, piece, run)
        broken = (run for run in self._runs if not run.is_joined)
        for slot in sorted(filter(None, map(self._break_of, broken))):
            if piece.first <= slot < piece.end:
                piece = piece._replace(breaks=tuple(sorted({*piece.breaks, slot})))
            elif analysis.head <= slot < piece.first:
                analysis.add(Strip(slot, np.full(1, np.nan), (slot,)))
        analysis.add(piece)

    def _break_of(self, run: ExcludedRun) -> int | None:
        """None while no sample has come after the run."""
        return self._breaks.get(run.stop, None if run.is_joined is None else run.stop)

    def _judged(
        self, analysis: Analysis, piece: Strip, run: ExcludedRun
    ) -> tuple[Strip, ExcludedRun]:
        """Judge the phase across a run, once `SIDE` samples have come after it.

        `piece` has the newest samples, which the analysis has yet to get. It is returned with the
        earlier slots added if the run's break has to be placed among them, or taken back.
        """
        if analysis.options.kind != "phase":
            return piece, run._replace(is_joined=True)
        if run.stop not in self._first_samples:
            after = piece.part(run.stop, piece.end)
            if not len(present := np.flatnonzero(~np.isnan(after.values))):
                return piece, run
            first = self._first_samples[run.stop] = after.first + int(present[0])
            # The break goes before the first sample, since late readings may yet fill those slots.
            slot = max(run.stop, first - _NEAR, analysis.head - _NEAR)
            piece = _reaching_back(analysis, piece, slot)
            if any(slot <= at <= first for at in piece.breaks):  # the readings have one themselves
                return piece, run._replace(is_joined=False)
            self._breaks[run.stop] = slot
        first = self._first_samples[run.stop]
        after = _reaching_back(analysis, piece, first).part(first, first + _NEAR)
        present = np.flatnonzero(~np.isnan(after.values))[:SIDE]
        if len(present) < SIDE and after.end < first + _NEAR:
            return piece, run
        start = max(
            run.start - joining_reach(first - run.start), analysis.held(analysis.exact).start
        )
        start = min(start, run.start)
        before = Strip.of_strips([analysis.stretch(start, run.start), piece], start, run.start)
        if not phase_continues(before, after.part(first, first + int(present[-1]) + 1)):
            return piece, run._replace(is_joined=False)
        slot = self._breaks.pop(run.stop)
        piece = _reaching_back(analysis, piece, slot)
        piece = piece._replace(breaks=tuple(at for at in piece.breaks if at != slot))
        return piece, run._replace(is_joined=True)


def _reaching_back(analysis: Analysis, piece: Strip, slot: int) -> Strip:
    """The piece from this slot on, with the readings that the analysis has before it."""
    if slot >= piece.first:
        return piece
    earlier = [analysis.as_read(slot, analysis.head)] if slot < analysis.head else []
    return Strip.of_strips([*earlier, piece], slot, piece.end)


class DatedExcluder(Excluder):
    """The excluder of a series that goes on, so that its time map has yet to place some runs."""

    def __init__(
        self,
        exclusions: Sequence[Exclusion],
        times: TimeMap,
        first: int,
        known: Sequence[ExcludedRun] = (),
    ) -> None:
        """`known` are the runs that bear on the samples from slot `first` to the stored head."""
        super().__init__(known)
        self._exclusions, self._times, self._first = exclusions, times, first
        self._placed_by: object = None
        """The state of the time map for which the runs were last found."""

    @property
    def runs(self) -> list[ExcludedRun]:
        """The runs, found again if the time map has changed."""
        anchors = self._times.anchors
        if self._exclusions and anchors and self._placed_by != (len(anchors), anchors[-1]):
            self._placed_by = len(anchors), anchors[-1]
            # A run that has been judged, or is being judged, keeps its slots.
            fixed = [
                run for run in self._runs if run.is_joined is not None or run.stop in self._breaks
            ]
            starts = [run.start for run in self._runs if run not in fixed]
            start = max([min([self._first, *starts]), *(run.stop + 1 for run in fixed)])
            self._runs = fixed + excluded_runs(self._exclusions, self._times, range(start, FAR))
        return self._runs
