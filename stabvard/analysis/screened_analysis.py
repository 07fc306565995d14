"""The analysis of a channel, whose samples pass the outlier screen and may be corrected late."""

from collections.abc import Sequence

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.screening import RECENT_SLOTS, Screen, Screening
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.series.arrays import count_present
from stabvard.series.strip import Strip

_SCREEN_AFTER = 2048  # slots; seldom enough to be cheap, and well within those that are kept


class ScreenedAnalysis(Analysis):
    """An `Analysis` that keeps its newest samples as read, and screens them in batches."""

    def __init__(
        self,
        options: AnalysisOptions,
        longest: int,
        screening: Screening,
        first_slot: int,
        thinning: Thinning | None = None,
        digests: Sequence[Digest] = (),
    ) -> None:
        super().__init__(
            options, longest, first_slot, thinning, digests, outlier_sigma=screening.drops_beyond
        )
        self.samples = 0
        """How many have been added, gaps not counted."""
        self.drops_outliers = screening.drop
        self._screen = Screen(screening, options.kind, first_slot)

    @property
    def head(self) -> int:
        return self._screen.head

    @property
    def outliers(self) -> int:
        self.fold()
        return self.outliers_so_far

    @property
    def outliers_so_far(self) -> int:
        """How many have been found up to the last `fold`."""
        return self._screen.outlier_count

    def count_outliers_from(self, slot: int) -> None:
        """Spare the search for outliers before this slot, so that a history is added sooner."""
        self._screen.counted_from = slot

    def add(self, strip: Strip) -> None:
        """Add a strip that lies beyond the head, or else corrects some of the newest slots."""
        if strip.first - self.head > RECENT_SLOTS:
            self.fold()
            self.add_gap(strip.first - self.head)
            self._screen.skip_to(strip.first)
        self.samples += count_present(strip.values)
        if strip.first < self.head:
            self.samples -= count_present(self._screen.as_read(strip.first, strip.end).values)
        self._summaries.clear()
        self._screen.write(strip)
        if self._screen.unscreened > _SCREEN_AFTER:
            self.fold()

    def fold(self) -> None:
        if self._screen.unscreened:
            self._accumulator.write(*self._screen.screened(self._accumulator.first_slot))

    def recent(self, start: int, stop: int) -> Strip:
        """Samples as read, outliers included. Only the newest RECENT_SLOTS are there."""
        strip = self._screen.as_read(start, stop)
        if (forgotten := self.head - RECENT_SLOTS - start) <= 0:
            return strip
        kept = strip.part(start + forgotten, stop)
        return Strip.of_strips([kept], start, stop)._replace(breaks=strip.breaks)

    def as_read(self, start: int, stop: int) -> Strip:
        if start >= self.head - RECENT_SLOTS:
            return self.recent(start, stop)
        return super().as_read(start, stop)

    def stretch(self, start: int, stop: int) -> Strip:
        is_recent = max(start, self.head - self.exact - 1) >= self.head - RECENT_SLOTS
        if is_recent and not self.drops_outliers:  # no fold is needed
            return self.recent(start, stop)
        return super().stretch(start, stop)
