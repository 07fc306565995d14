"""The `import` command: old logs into the store, read as their channel reads its source."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.reading.input_file import blamed
from stabvard.cli.reading.player import Player, note, reading_from, sniffed_for
from stabvard.cli.reading.recording import NextFile, Recording
from stabvard.config.load import load_config
from stabvard.daemon.templates import instance_named
from stabvard.errors import OptionError, StoreError
from stabvard.intake.tagged import rollover_warning
from stabvard.series.alignment import Link
from stabvard.series.arrays import count_present
from stabvard.series.dates import WEEK_ROLLOVER, rollovers_between, unix_time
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
    """The files, once they have been read into a store of their own."""

    channel: Channel
    reader: Reader
    number: int
    hash: str

    def strips(self, links: Sequence[Link]) -> Iterator[Strip]:
        """Its samples, in the slots of the series that they are linked to."""
        for slots, offset in links:
            for first, values, breaks in self.reader.strips(self.number, slots.start, slots.stop):
                yield Strip(first + offset, values, tuple(slot + offset for slot in breaks))


def _spec_of(specs: Specs, name: str) -> ChannelSpec:
    templates = (spec for spec in specs.values() if spec.is_template)
    instances = (instance_named(template, name) for template in templates)
    spec = specs.get(name) or next(filter(None, instances), None)
    if spec is None or spec.is_template or not spec.has_samples:
        known = ", ".join(name for name, spec in specs.items() if spec.has_samples)
        raise OptionError("channel", f"{name!r} is no channel with samples; there are {known}")
    return spec


def _read(files: Sequence[str], spec: ChannelSpec, scratch: Store) -> _Log:
    bare = replace(spec, windows={"": _SHORT_WINDOW}, rules={}, needed_lengths=frozenset())
    bare, content = replace(bare, retention=1 << 60, thinned_retention=0), hashlib.blake2b()
    with Recording(files) as recording:
        sniffed = sniffed_for(recording, spec)
        with blamed(recording.name):
            player = Player(recording, reading_from(sniffed, bare), sniffed, keeps=True)
        channels = ChannelSet([player.channel])

        def save() -> None:
            channels.catch_up()
            scratch.update(channels.take_updates())
            scratch.flush()

        for piece in recording.pieces():
            player.feed(piece)
            if not isinstance(piece, NextFile):
                content.update(piece)
                save()
        player.finish()
        save()
    number = scratch.number_of(player.channel.spec.series)
    return _Log(player.channel, scratch.reader(), number, content.hexdigest()[:32])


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


def _summary(channel: str, merge: Merge) -> str:
    counts = [
        f"{count:,} {what}" for what, count in merge.counts.items() if count and what != "added"
    ]
    if merge.mended_breaks:
        counts.append(f"{merge.mended_breaks:,} false break(s) mended")
    return "; ".join([f"channel {channel}: {merge.counts['added']:,} samples added", *counts])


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
    with closing(store):
        with store.scratch() as scratch, store.one_transaction():
            log, merge = _read(files, spec, scratch), Merge(store, spec)
            slots, imports = (
                log.reader.sample_extent(log.number),
                f"imports of {owner_of(spec.series)}",
            )
            times = _times_of(log, slots.start, given_start)
            if times.date_of(slots.start) is None:
                if log.hash in store.state(imports):
                    click.echo(
                        f"channel {channel}: 0 samples added; these files were imported before"
                    )
                    return
                store.set_state(imports, {log.hash: True})
                note(
                    "the readings have no dates, so they go before all that is stored; see --start"
                )
            _merge(log, merge, times, slots)
            derived = update_derived(store, specs, channel, hull(merge.covered))
            merge.prune()
        store.give_back_room()
    click.echo(_summary(channel, merge))
    for name, count in derived.items():
        click.echo(f"channel {name}: {count:,} samples derived")
    if merge.counts["too old"]:
        note("to keep older samples, raise the channel's retention and import again")
