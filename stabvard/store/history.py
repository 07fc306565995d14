"""Reads what a channel starts from: its windows' samples, and the digests of a thinned window."""

from collections.abc import Collection, Mapping

from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History, needed_slots
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.excluded_eras import as_excluded
from stabvard.store.reader import Reader
from stabvard.store.schema import CHUNK
from stabvard.store.stored_digests import is_outdated, missing_digests, runs_near, stored_thinning
from stabvard.store.stored_exclusions import stored_runs


def stored_history(
    reader: Reader, spec: ChannelSpec, parts: Mapping[str, object], unsaved: Collection[Digest]
) -> tuple[History | None, list[Digest]]:
    """A channel's history, if it has samples, and the digests that had to be made for it.

    `parts` are its state's, and `unsaved` its digests that have yet to be written.
    """
    found = reader.find(spec.series)
    if found is None or (extent := reader.extent(found.number)) is None:
        return None, []
    number, stop = found.number, extent[1]
    slots = needed_slots(parts, range(reader.first_slot(number) or 0, stop), spec.needed_slots)
    digests, made = _digests_before(reader, number, spec, slots, unsaved)
    first = min([slots.start, *(digest.first for digest in digests)])
    # An exclusion bears on the digests of up to a window after it.
    affected_by = range(first - spec.needed_slots, stop)
    history = History(
        slots.start,
        list(reader.strips(number, slots.start)),
        digests=digests,
        anchors=reader.anchors(number, slots.start),
        excluded=stored_runs(reader, number, spec, affected_by),
    )
    return history, made


def _digests_before(
    reader: Reader, number: int, spec: ChannelSpec, read: range, unsaved: Collection[Digest]
) -> tuple[list[Digest], list[Digest]]:
    """The digests that a thinned window needs beside the samples in `read`, and the new ones.

    Any that are missing or outdated are made from the stored samples.
    """
    if (thinning := stored_thinning(reader, number, spec)) is None:
        return [], []
    start = read.stop - max(thinning.longest, len(read)) - thinning.era
    known = reader.digests(number, thinning.stride, start, read.stop + 1)
    known += (digest for digest in unsaved if digest.stride == thinning.stride)
    if not (known or reader.has_samples(number, start, read.start - CHUNK)):
        return [], []
    older = _of_older_exclusions(reader, number, spec, thinning, start)
    runs = runs_near(reader, number, spec, thinning, range(start, read.stop))
    before = range(start, min(read.start + thinning.lookback, read.stop))
    made = list(missing_digests(reader, number, spec, before, known))
    # The channel itself makes the later ones again, and can only go on from the last it has.
    outdated = (
        each.first
        for each in known
        if is_outdated(each, spec, thinning, runs) and each.end > before.stop
    )
    stop = max(min(outdated, default=read.stop + 1), before.stop)
    usable = [each for each in known if each.first < stop] + made
    return as_excluded(usable, runs, thinning), older + made


def _of_older_exclusions(
    reader: Reader, number: int, spec: ChannelSpec, thinning: Thinning, stop: int
) -> list[Digest]:
    """New digests for the eras that exclusions before `stop` bear on, while their samples last."""
    oldest, _ = reader.extent(number) or (stop, stop)
    made: list[Digest] = []
    for run in stored_runs(reader, number, spec, range(oldest, stop)):
        slots = range(run.start, min(run.stop + thinning.lookback, stop))
        slots = range(slots.start, -(-slots.stop // thinning.era) * thinning.era)
        known = reader.digests(number, thinning.stride, slots.start, slots.stop)
        made += missing_digests(reader, number, spec, slots, known)
    return made
