"""Finds a series' thinned record, and makes what it lacks from the samples that are stored."""

import logging
from collections.abc import Iterator, Sequence
from itertools import groupby
from math import inf

import numpy as np

from stabvard.analysis.excluder import Excluder
from stabvard.analysis.excluding_analysis import ExcludingAnalysis
from stabvard.analysis.variances import thinned_layout
from stabvard.channel.spec import ChannelSpec
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.excluded_eras import excluded_slots_of
from stabvard.running.thinning.thinned_accumulator import totals_keys
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Strip, in_pieces
from stabvard.store.reader import Reader
from stabvard.store.stored_exclusions import stored_runs

log = logging.getLogger(__name__)
_WORTH_A_MESSAGE = 1 << 20  # slots, which take about a second


def stored_thinning(reader: Reader, number: int, spec: ChannelSpec) -> Thinning | None:
    """The stride that the windows call for, unless digests of another reach further back."""
    if (wanted := spec.thinning()) is None:
        return None
    reaches, (oldest, _) = reader.thinned_extents(number), reader.extent(number) or (0, 0)
    reaches[wanted.stride] = min(reaches.get(wanted.stride, oldest), oldest)
    return spec.thinning(
        min(reaches, key=lambda stride: (reaches[stride], stride != wanted.stride))
    )


def is_outdated(
    digest: Digest, spec: ChannelSpec, thinning: Thinning, runs: Sequence[ExcludedRun]
) -> bool:
    """Whether a digest lacks anything that is wanted now, or has other samples left out."""
    if digest.excluded != excluded_slots_of(digest, runs, thinning):
        return True
    wanted = totals_keys(thinned_layout(spec.options, thinning), thinning)
    made_with = inf if digest.outlier_sigma is None else digest.outlier_sigma
    if spec.options.kind == "phase" and digest.time_error is None:
        return True
    return made_with != spec.screening.drops_beyond or not set(wanted) <= set(digest.keys)


def runs_near(
    reader: Reader, number: int, spec: ChannelSpec, thinning: Thinning, slots: range
) -> list[ExcludedRun]:
    """The excluded runs that the digests of these slots depend on."""
    reach = thinning.era + thinning.context
    return stored_runs(reader, number, spec, range(slots.start - reach, slots.stop + reach))


def missing_digests(
    reader: Reader, number: int, spec: ChannelSpec, slots: range, known: list[Digest]
) -> Iterator[Digest]:
    """Make the digests that are missing or outdated in `slots`, where the samples are stored."""
    thinning, (oldest, end) = stored_thinning(reader, number, spec), reader.extent(number) or (0, 0)
    assert thinning is not None
    size = thinning.era
    digests = {digest.era: digest for digest in known}
    runs = runs_near(reader, number, spec, thinning, slots)

    def is_lacking(era: int) -> bool:
        if (digest := digests.get(era)) is None:
            return reader.has_samples(number, era * size, (era + 1) * size)
        is_whole = digest.end >= min((era + 1) * size, slots.stop) and not is_outdated(
            digest, spec, thinning, runs
        )
        starts_late = digest.first > max(era * size, oldest)
        can_be_made = digest.first >= oldest and reader.has_samples(
            number, digest.first, digest.first + 1
        )
        return can_be_made and (starts_late or not is_whole)

    eras = range(max(slots.start, oldest) // size, -(-min(slots.stop, end) // size))
    for lacks, group in groupby(eras, is_lacking):
        if lacks:
            run = list(group)
            if len(run) * size >= _WORTH_A_MESSAGE:
                log.info("channel %s: thinning %d stored slots", spec.name, len(run) * size)
            start = max(run[0] * size - thinning.context, oldest)
            stop = min((run[-1] + 1) * size + thinning.context, end)
            # Little is thinned beyond `slots`, where the channel itself takes over.
            stop = min(stop, slots.stop + thinning.context - thinning.lookback)
            made = _of_the_samples(reader, number, spec, thinning, range(start, stop), runs)
            yield from (digest for digest in made if run[0] <= digest.era <= run[-1])


def _of_the_samples(
    reader: Reader,
    number: int,
    spec: ChannelSpec,
    thinning: Thinning,
    slots: range,
    runs: Sequence[ExcludedRun],
) -> list[Digest]:
    thinning = thinning._replace(exact=thinning.context, longest=0)
    excluder = Excluder(runs) if runs else None
    analysis = ExcludingAnalysis(
        spec.options, thinning.exact, spec.screening, slots.start, thinning, (), excluder
    )
    for piece in in_pieces(reader.strips(number, slots.start, slots.stop)):
        analysis.take(piece)
    if analysis.head < slots.stop:
        analysis.take(Strip(slots.stop - 1, np.full(1, np.nan)))
    analysis.fold()
    return analysis.take_digests()
