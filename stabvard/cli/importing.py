"""The `import` command: old logs into the store, read as their channel reads its source."""

import hashlib
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.reading.input_file import naming_the_file
from stabvard.cli.reading.player import Player, note, reading_from, sniffed_for
from stabvard.cli.reading.recording import NextFile, Recording
from stabvard.config.load import load_config
from stabvard.daemon.templates import instance_named
from stabvard.errors import OptionError, StoreError
from stabvard.intake.tagged import rollover_warning
from stabvard.series.alignment import Link
from stabvard.series.arrays import count_present
from stabvard.series.dates import UNIX_TIME, WEEK_ROLLOVER, rollovers_between, unix_time
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap
from stabvard.store.importing.derived import hull, update_derived
from stabvard.store.importing.merge import Merge
from stabvard.store.importing.placement import added_anchors, placement
from stabvard.store.reader import Reader
from stabvard.store.schema import owner_of
from stabvard.store.store import Store

Specs = Mapping[str, ChannelSpec]

_SHORT_WINDOW = 16  # slots; the statistics of the files are of no interest here


class _Log(NamedTuple):
    """Files that follow on from each other, once they have been read into a store of their own."""

    channel: Channel
    reader: Reader
    number: int
    hash: str

    def strips(self, links: Sequence[Link]) -> Iterator[Strip]:
        """Its samples, in the slots of the series that they are linked to."""
        for slots, offset in links:
            for strip in self.reader.strips(self.number, slots.start, slots.stop):
                yield strip.moved(offset)


def _spec_of(specs: Specs, name: str) -> ChannelSpec:
    templates = (spec for spec in specs.values() if spec.is_template)
    instances = (instance_named(template, name) for template in templates)
    spec = specs.get(name) or next(filter(None, instances), None)
    if spec is None or spec.is_template or not spec.has_samples:
        known = ", ".join(name for name, spec in specs.items() if spec.has_samples)
        raise OptionError("channel", f"{name!r} is no channel with samples; there are {known}")
    return spec


def _follows_on(file: NextFile, channel: Channel) -> bool:
    """False if a dated file overlaps what the channel has read, or leaves a gap after it."""
    newest, first = channel.intake.newest_tag(), file.first_tag
    if newest is None or first is None or min(newest, first) < UNIX_TIME:
        return True
    return round((first - newest) / channel.times.tau0) == 1


def _save(channel: Channel, scratch: Store) -> None:
    channels = ChannelSet([channel])
    channels.catch_up()
    scratch.update(channels.take_updates())
    scratch.flush()


def _logs(files: Sequence[str], spec: ChannelSpec, store: Store) -> Generator[_Log, None, None]:
    """The files as one log, or as several where they do not follow on.

    A log's scratch store is removed when the next log is asked for.
    """
    bare = replace(spec, windows={"": _SHORT_WINDOW}, rules={}, needed_lengths=frozenset())
    bare, content = replace(bare, retention=1 << 60, thinned_retention=0), hashlib.blake2b()
    with Recording(files) as recording:
        sniffed = sniffed_for(recording, spec)
        with naming_the_file(recording.name):
            bare = reading_from(sniffed, bare)
        pieces, player = recording.pieces(), None
        first_file: bytes | NextFile | None = next(pieces)
        while first_file is not None:
            player = Player(recording, bare, sniffed, keeps=True, after=player)
            player.feed(first_file)
            first_file, channel = None, player.channel
            with store.scratch() as scratch:
                for piece in pieces:
                    player.feed(piece)
                    if not isinstance(piece, NextFile):
                        content.update(piece)
                        _save(channel, scratch)
                    elif not _follows_on(piece, channel):
                        first_file = piece
                        break
                player.finish()
                _save(channel, scratch)
                number = scratch.number_of(channel.spec.series)
                yield _Log(channel, scratch.reader(), number, content.hexdigest()[:32])


def _times_of(log: _Log, first: int, start: float | None) -> TimeMap:
    """The log's times, with `--start` applied."""
    times = log.reader.times(log.number, log.channel.spec)
    if start is not None and not times.anchors[0].is_dated_by_its_tag:
        return times.with_anchors([Anchor(first, start)])
    if start is not None:
        note("warning: --start has no effect: the readings have their own dates")
    return times


def _rollovers_behind(times: TimeMap, first: int, merge: Merge) -> int:
    """By how many week rollovers the log's dates have fallen behind the stored ones."""
    date, newest = times.date_of(first), merge.times.date_of(merge.extent.stop)
    return max(rollovers_between(date, newest), 0) if date and newest and merge.extent else 0


def _merge(log: _Log, merge: Merge, times: TimeMap, slots: range) -> None:
    intake = log.channel.intake.state()
    if count := _rollovers_behind(times, slots.start, merge):
        note(f"warning: {rollover_warning(count)}")
        dates = ((each, (each.date or 0) + count * WEEK_ROLLOVER) for each in times.anchors)
        times = times.with_anchors(anchor._replace(date=date, tag=date) for anchor, date in dates)
        intake = replace(intake, tagged=intake.tagged.behind_by(count))
    links = placement(times, slots, merge.times, merge.extent)
    is_dated = times.date_of(slots.start) is not None
    if is_dated or not merge.extent:
        merge.add_anchors(
            each for link in links for each in added_anchors(times, link, merge.extent)
        )
    end = max((link.other_slots.stop for link in links), default=0)
    merge.add(
        log.strips(sorted(links, key=lambda link: link.other_slots.start)), end, is_dated=is_dated
    )
    placed = sum(count_present(strip.values) for strip in log.strips(links))
    merge.counts["with no slot at their time"] += log.channel.timeline.accepted - placed
    merge.finish(intake, links[-1].offset if links else 0)


def _summary(channel: str, counts: Counter[str]) -> str:
    others = (f"{count:,} {what}" for what, count in counts.items() if count and what != "added")
    return "; ".join([f"channel {channel}: {counts['added']:,} samples added", *others])


def _is_new(undated: _Log, store: Store, spec: ChannelSpec) -> bool:
    """Whether a log with no dates is imported for the first time, which the store then records."""
    imports = f"imports of {owner_of(spec.series)}"
    if undated.hash in store.state(imports):
        return False
    store.set_state(imports, {undated.hash: True})
    note("the readings have no dates, so they go before all that is stored; see --start")
    return True


def import_files(
    files: Sequence[str], config: Path, channel: str, start: str | None, state_dir: Path | None
) -> None:
    settings = load_config(config)
    given_start = unix_time(start, "start") if start else None
    import_into(state_dir or settings.state_dir, settings.channels, channel, files, given_start)


def import_into(
    folder: Path, specs: Specs, channel: str, files: Sequence[str], given_start: float | None
) -> None:
    """Import files into one of these channels, and derive what is made from it."""
    spec = _spec_of(specs, channel)
    try:
        store = Store(folder)
    except StoreError as error:
        raise StoreError(f"{error}; nothing can be imported while the daemon is running") from None
    counts, derived = Counter[str](), Counter[str]()
    with closing(store):
        with store.one_transaction(), closing(_logs(files, spec, store)) as logs:
            # Pruning goes by what was stored before any of the logs.
            before_the_import = Merge(store, spec)
            for log in logs:
                merge, slots = Merge(store, spec), log.reader.sample_extent(log.number)
                times = _times_of(log, slots.start, given_start)
                if times.date_of(slots.start) is None and not _is_new(log, store, spec):
                    click.echo(
                        f"channel {channel}: 0 samples added; these files were imported before"
                    )
                    return
                _merge(log, merge, times, slots)
                derived.update(update_derived(store, specs, channel, hull(merge.covered)))
                counts.update(merge.counts)
            before_the_import.prune()
        store.give_back_room()
    click.echo(_summary(channel, counts))
    for name, count in derived.items():
        click.echo(f"channel {name}: {count:,} samples derived")
    if counts["too old"]:
        note("to keep older samples, raise the channel's retention and import again")
