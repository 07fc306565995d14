"""The `import` command: old logs into the store, read as their channel reads its source."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec, Series
from stabvard.cli.progress import progress
from stabvard.cli.reading.input_file import naming_the_file
from stabvard.cli.reading.player import Player, reader_of, reading_from, sniffed_for
from stabvard.cli.reading.recording import NextFile, Recording
from stabvard.cli.state_folder import StateFolder, show
from stabvard.config.load import load_config
from stabvard.daemon.control.orders import channel_with_samples
from stabvard.daemon.control.requests import Answer, ImportLogs
from stabvard.series.dates import UNIX_TIME, unix_time
from stabvard.store.importing.logs import Log, scratch_store
from stabvard.store.store import Store

_SHORT_WINDOW = 16  # slots; the statistics of the files are of no interest here


def _follows_on(file: NextFile, channel: Channel) -> bool:
    """False if a dated file overlaps what the channel has read, or leaves a gap after it."""
    newest, first = channel.intake.newest_tag(), file.first_tag
    if newest is None or first is None or min(newest, first) < UNIX_TIME:
        return True
    return round((first - newest) / channel.times.tau0) == 1


def _save(channel: Channel, series: Series, scratch: Store) -> None:
    channels = ChannelSet([channel])
    channels.catch_up()
    scratch.update(update._replace(series=series) for update in channels.take_updates())
    scratch.flush()


def _logs(recording: Recording, spec: ChannelSpec, scratch: Store) -> Iterator[Log]:
    """Read the files into the scratch store: as one log, or several where they do not follow on."""
    bare = replace(spec, windows={"": _SHORT_WINDOW}, rules={}, needed_lengths=frozenset())
    bare = replace(bare, retention=1 << 60, thinned_retention=0, exclusions=())
    content = hashlib.blake2b()
    names = (spec.series._replace(channel=str(number)) for number in itertools.count())

    def finished(player: Player, series: Series) -> Log:
        player.finish()
        _save(player.channel, series, scratch)
        return Log(series, player.channel.timeline.accepted, content.hexdigest()[:32])

    sniffed = sniffed_for(recording, spec)
    with naming_the_file(recording.name):
        bare = reading_from(sniffed, bare)
    player, series = Player(recording, bare, sniffed, keeps=True), next(names)
    for piece in recording.pieces():
        player.feed(piece)
        if not isinstance(piece, NextFile):
            content.update(piece)
            _save(player.channel, series, scratch)
        elif not _follows_on(piece, player.channel):
            yield finished(player, series)
            player = Player(recording, bare, sniffed, keeps=True, after=player)
            series = next(names)
            player.feed(piece)
    yield finished(player, series)


def import_into(
    folder: StateFolder, channel: str, files: Sequence[str], start: float | None
) -> Answer:
    """The files are read here, with the caller's rights, and merged by whoever holds the store."""
    spec = channel_with_samples(folder.specs, channel)
    with folder.opened() as holder, scratch_store(folder.path) as scratch:
        with Recording(files) as recording:
            spec = folder.specs.get(reader_of(recording, spec), spec)
            logs = tuple(_logs(recording, spec, scratch))
        with progress("merging"):
            return holder.ask(ImportLogs(series=spec.series, logs=logs, start=start))


def import_files(
    files: Sequence[str], config: Path, channel: str, start: str | None, state_dir: Path | None
) -> None:
    settings = load_config(config)
    folder = StateFolder(state_dir or settings.state_dir, settings.channels)
    show(import_into(folder, channel, files, unix_time(start, "start") if start else None))
