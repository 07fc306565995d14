"""The analysis of a channel that may have exclusions."""

from collections.abc import Sequence

from stabvard.analysis.excluder import Excluder
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.screened_analysis import ScreenedAnalysis
from stabvard.analysis.screening import Screening
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.excluded_eras import as_stored
from stabvard.series.alignment import FAR
from stabvard.series.strip import Strip


class ExcludingAnalysis(ScreenedAnalysis):
    """Takes readings through an excluder.

    While exclusions may bear on its digests, it also thins the readings with nothing left out.
    """

    def __init__(
        self,
        options: AnalysisOptions,
        longest: int,
        screening: Screening,
        first_slot: int,
        thinning: Thinning | None,
        digests: Sequence[Digest],
        excluder: Excluder | None,
    ) -> None:
        """With no `excluder`, nothing is ever left out."""
        super().__init__(options, longest, screening, first_slot, thinning, digests)
        self.excluder, self._thinning = excluder or Excluder(), thinning
        self._whole: ScreenedAnalysis | None = None
        """Makes each digest's `whole`, with nothing excluded."""
        if thinning and excluder:
            digests_only = thinning._replace(exact=thinning.context, longest=0)
            wholes = [digest.whole or digest for digest in digests[-1:]]
            self._whole = ScreenedAnalysis(
                options, digests_only.exact, screening, first_slot, digests_only, wholes
            )

    def take(self, readings: Strip) -> None:
        """Add a strip as it was read."""
        if self._whole:
            self._whole.add(readings)
        self.excluder.add_to(self, readings)

    def take_digests(self) -> list[Digest]:
        """The digests that have changed since the last call."""
        digests = self.changed_digests()
        self.unsaved_digests.clear()
        if self._whole and self._thinning:
            self._whole.unsaved_digests.clear()
            start = self.head - self._thinning.era - 2 * self._thinning.context
            if digests and not self.excluder.touches(start, FAR):
                self._whole = None  # no later era has an exclusion, so the work can be saved
        return digests

    def changed_digests(self) -> list[Digest]:
        if not (self._thinning and (self.unsaved_digests and self._whole)):
            return list(self.unsaved_digests.values())
        for analysis in (self, self._whole):  # so that both have thinned the same slots
            analysis.fold()
        wholes, runs = self._whole.unsaved_digests, self.excluder.runs
        return [
            as_stored(digest, wholes.get(era, digest.whole), runs, self._thinning)
            for era, digest in self.unsaved_digests.items()
        ]
