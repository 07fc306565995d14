"""`import`."""

import hashlib
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import click

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.spec import ChannelSpec, Series
from stabvard.channel.state import ChannelState
from stabvard.channel.stretch import without_leading_gap
from stabvard.cli.reading.input_file import blamed
from stabvard.cli.reading.player import Player, note, reading_from, sniffed_for
from stabvard.cli.reading.recording import NextFile, Recording
from stabvard.config.load import Config, load_config
from stabvard.daemon.templates import instance_named
from stabvard.errors import DataError, OptionError, StoreError
from stabvard.series.time_map import Anchor, TimeMap, unix_time
from stabvard.store.merge import Merge
from stabvard.store.schema import owner_of
from stabvard.store.store import Store

_SHORT_WINDOW = 16  # slots; the statistics of the files are of no interest here


def _spec_of(config: Config, name: str) -> ChannelSpec:
    templates = (own for own in config.channels.values() if own.is_template)
    made = (instance_named(template, name) for template in templates)
    spec = config.channels.get(name) or next(filter(None, made), None)
    if spec is None or spec.is_template or not spec.has_samples:
        known = ", ".join(name for name, own in config.channels.items() if own.has_samples)
        raise OptionError("channel", f"{name!r} is no channel with samples; there are {known}")
    return spec


def _read(
    files: Sequence[str], spec: ChannelSpec, scratch: Store
) -> tuple[Series, float | None, str]:
    """Into a store of their own. Also the time that they say they begin at, and their digest."""
    bare = replace(spec, windows={"": _SHORT_WINDOW}, rules={}, needed_lengths=frozenset())
    bare, digest = replace(bare, retention=1 << 60, thinned_retention=0), hashlib.blake2b()
    with Recording(files) as recording:
        found = sniffed_for(recording, spec)
        with blamed(recording.name):
            player = Player(recording, reading_from(found, bare), found, keeps=True)
        channels = ChannelSet([player.channel])

        def save() -> None:
            channels.catch_up()
            scratch.update(channels.take_updates())
            scratch.reader()

        for piece in recording.pieces():
            player.feed(piece)
            if not isinstance(piece, NextFile):
                digest.update(piece)
                save()
        player.finish()
        save()
    return player.channel.spec.series, found.header.start, digest.hexdigest()[:32]


def import_files(
    files: Sequence[str], config: Path, channel: str, start: str | None, state_dir: Path | None
) -> None:
    settings = load_config(config)
    spec, folder = _spec_of(settings, channel), state_dir or settings.state_dir
    given_start = unix_time(start, "start") if start else None
    try:
        store = Store(folder)
    except StoreError as error:
        raise StoreError(f"{error}; nothing can be imported while the daemon is running") from None
    with (
        closing(store),
        tempfile.TemporaryDirectory(prefix="import-", dir=folder) as place,
        closing(Store(Path(place))) as scratch,
    ):
        series, own_start, digest = _read(files, spec, scratch)
        source, imports = scratch.reader(), f"imports of {owner_of(spec.series)}"
        if (found := source.find(series)) is None:
            raise DataError("the files hold no sample")
        times = source.times(found)
        if times and given_start:
            note("warning: --start has no effect: the readings have their own dates")
        elif begins := given_start or own_start:
            oldest = (source.extent(found.number) or (0, 0))[0]
            first = next(without_leading_gap(source.strips(found.number, oldest))).first
            times = TimeMap([Anchor(first, begins)], float(spec.options.tau0))
        if times is None and digest in store.state(imports):
            click.echo(f"channel {channel}: 0 samples added; these files were imported before")
            return
        merge = Merge(source, found.number, store, spec)
        merge.run(times, ChannelState.from_parts(scratch.state(series))[0])
        if times is None:
            store.set_state(imports, {digest: True})
            note("the readings have no dates, so they go before all that is stored; see --start")
        store.reader()
    others = (
        f"{count:,} {what}" for what, count in merge.counts.items() if count and what != "added"
    )
    click.echo("; ".join([f"channel {channel}: {merge.counts['added']:,} samples added", *others]))
    if merge.counts["too old"]:
        note("to keep older samples, raise the channel's retention and import again")
