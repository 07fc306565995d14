"""Finds a series' thinned record, and makes what it lacks from the samples that are stored."""

import logging
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.variances import thinned_layout
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.stretch import within
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.series.strip import Strip
from stabvard.store.reader import Reader

log = logging.getLogger(__name__)


def stored_thinning(reader: Reader, number: int, spec: ChannelSpec) -> Thinning | None:
    """The stride that the windows call for, unless digests of another reach further back."""
    if (wanted := spec.thinning()) is None:
        return None
    reaches, (oldest, _) = reader.thinned_extents(number), reader.extent(number) or (0, 0)
    reaches[wanted.stride] = min(reaches.get(wanted.stride, oldest), oldest)
    return spec.thinning(min(reaches, key=lambda own: (reaches[own], own != wanted.stride)))


def made_up(
    reader: Reader, number: int, spec: ChannelSpec, slots: range, known: list[Digest]
) -> Iterator[Digest]:
    """For the eras in `slots` whose digests are missing or lack a tau, as after a change."""
    thinning, (oldest, end) = stored_thinning(reader, number, spec), reader.extent(number) or (0, 0)
    assert thinning is not None
    layout, size = thinned_layout(spec.options, thinning), thinning.era
    short = [m for m in layout.factors if m < thinning.first_long_factor]
    keys = {(family, factor) for family in layout.families for factor in short}
    digests = {digest.era: digest for digest in known}

    def is_lacking(era: int) -> bool:
        if (digest := digests.get(era)) is None:
            return reader.has_samples(number, era * size, (era + 1) * size)
        is_whole = digest.end >= min((era + 1) * size, slots.stop) and keys <= set(digest.keys)
        starts_late = digest.first > max(era * size, oldest)
        can_be_made = digest.first >= oldest and reader.has_samples(
            number, digest.first, digest.first + 1
        )
        return can_be_made and (starts_late or not is_whole)

    eras = range(max(slots.start, oldest) // size, -(-min(slots.stop, end) // size))
    for lacks, group in groupby(eras, is_lacking):
        if lacks:
            run = list(group)
            log.info("channel %s: thinning %d stored slots", spec.name, len(run) * size)
            start = max(run[0] * size - thinning.context, oldest)
            stop = min((run[-1] + 1) * size + thinning.context, end)
            made = _of_the_samples(reader, number, spec, thinning, range(start, stop), slots.stop)
            yield from (digest for digest in made if run[0] <= digest.era <= run[-1])


def _of_the_samples(
    reader: Reader, number: int, spec: ChannelSpec, thinning: Thinning, slots: range, until: int
) -> list[Digest]:
    """None reaches more than a little beyond `until`, where the channel itself takes over."""
    thinning = thinning._replace(exact=thinning.context, longest=0)
    analysis = Analysis(spec.options, thinning.exact, spec.screening, slots.start, thinning)
    slots = range(slots.start, min(slots.stop, until + thinning.context - thinning.lookback))
    for piece in within(reader.strips(number, slots.start, slots.stop), slots):
        analysis.add(piece)
    if analysis.head < slots.stop:
        analysis.add(Strip(slots.stop - 1, np.full(1, np.nan)))
    analysis.fold()
    return list(analysis.unsaved_digests.values())
