"""`check`."""

from pathlib import Path

import click

from stabvard.channel.channel import Channel
from stabvard.config.load import Config, copies, load_config, window_memory
from stabvard.intake.fingerprints import Fingerprints
from stabvard.serve.catalogue import most_series

# Fitted to the fleets of docs/performance.md.
_BASE_MEMORY = 120e6
BYTES_PER_SERIES = 600
PASS_BYTES_PER_SLOT = 110
_DISK_BYTES_PER_SLOT = 9.1


def _series(config: Config) -> int:
    return sum(most_series(channel) * copies(channel) for channel in config.channels.values())


def peak_memory(config: Config) -> float:
    """Bytes, with every window full."""
    channels = config.channels.values()
    scratch = PASS_BYTES_PER_SLOT * max(max(channel.lengths) for channel in channels)
    windows = sum(map(window_memory, channels))
    fingerprints = sum(
        Fingerprints.bytes_needed(own.recognised_slots) * copies(own)
        for own in channels
        if not own.hat
    )
    return _BASE_MEMORY + windows + fingerprints + scratch + BYTES_PER_SERIES * _series(config)


def check_config(path: Path) -> None:
    config = load_config(path)
    for file, error in config.missing_files().items():
        if file.parent != path.absolute().parent:
            raise error
        click.echo(f"warning: {error}, unless systemd hands it over as a credential", err=True)
    channels = config.channels.values()
    for channel in channels:
        for warning in Channel(channel).intake.warnings().values():
            click.echo(f"warning: channel {channel.name}: {warning}", err=True)
    memory, windows = peak_memory(config), sum(map(window_memory, channels))
    slots = sum(max(c.retained_slots, c.needed_slots) * copies(c) for c in channels if not c.hat)
    click.echo(
        f"{path} is valid\n"
        f"channels: {sum(map(copies, channels))}\n"
        f"memory:   about {memory / 1e6:,.0f} MB, of which windows {windows / 1e6:,.1f} MB\n"
        f"series:   up to {_series(config):,}\n"
        f"disk:     about {slots * _DISK_BYTES_PER_SLOT / 1e6 + 8:,.0f} MB in {config.state_dir}"
    )
