"""The report of any stretch of a channel's samples, from a file or from the store."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.passes.window_pass import PassResult
from stabvard.analysis.report import Report
from stabvard.channel.spec import ChannelSpec
from stabvard.running.thinning.digest import Digest, thinning_for
from stabvard.series.strip import Strip

_PIECE = 65536  # slots


def without_leading_gap(strips: Iterable[Strip]) -> Iterator[Strip]:
    remaining = iter(strips)
    for strip in remaining:
        if len(present := np.flatnonzero(~np.isnan(strip.values))):
            yield strip.part(strip.first + int(present[0]), strip.end)
            yield from remaining


def within(strips: Iterable[Strip], slots: range) -> Iterator[Strip]:
    """In pieces that are quick to fold."""
    for strip in strips:
        for start in range(max(strip.first, slots.start), min(strip.end, slots.stop), _PIECE):
            yield strip.part(start, min(start + _PIECE, slots.stop))


class Stretch:
    """Analysed as a record of its own, from its first sample to its last."""

    def __init__(
        self,
        spec: ChannelSpec,
        slots: range,
        strips: Iterable[Strip],
        digests: Sequence[Digest] = (),
    ) -> None:
        """`digests` stand for the samples before those in `strips`."""
        pieces = without_leading_gap(within(strips, slots))
        # With digests alone, an empty slot marks their end.
        end = max((digest.end for digest in digests), default=slots.start + 1)
        head = next(pieces, None) or Strip(end - 1, np.full(1, np.nan))
        first = min([head.first, *(digest.first for digest in digests)])
        options, longest, thinning = spec.options, max(slots.stop, end) - first, None
        if digests:
            thinning = thinning_for([], digests[0].stride)._replace(longest=longest)
        elif options.thins(longest, spec.thin):
            thinning = thinning_for([longest])
        self.analysis = Analysis(options, longest, spec.screening, head.first, thinning, digests)
        for piece in chain([head], pieces):
            self.analysis.add(piece)
            self.analysis.unsaved_digests.clear()
        self.slots = range(first, self.analysis.head)
        self._length = max(len(self.slots) - (options.kind == "phase"), 1)

    def report(self) -> Report:
        return self.analysis.full_report(self._length)

    def for_display(self) -> tuple[Report, PassResult]:
        result = self.analysis.window_pass(self._length).run(for_display=True)
        report = self.analysis.report(self._length)
        return result.joined_to(report, self.analysis.options.estimators), result


def segments(slots: range, length: int) -> list[range]:
    return [slots[start : start + length] for start in range(0, len(slots), length)]
