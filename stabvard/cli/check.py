"""`check`."""

from pathlib import Path

import click

from stabvard.config.load import copies, load_config, window_memory
from stabvard.monitor.intake import Intake
from stabvard.serve.catalogue import most_series

_BASE_MEMORY = 110e6
_BYTES_PER_SERIES = 700
_PASS_BYTES_PER_SLOT = 110
_DISK_BYTES_PER_SLOT = 9.1


def check_config(path: Path) -> None:
    config = load_config(path)
    for file, error in config.missing_files().items():
        if file.parent != path.absolute().parent:
            raise error
        click.echo(f"warning: {error}, unless systemd hands it over as a credential", err=True)
    channels = config.channels.values()
    for channel in channels:
        for warning in Intake(channel.intake).warnings().values():
            click.echo(f"warning: channel {channel.name}: {warning}", err=True)
    series = sum(most_series(channel) * copies(channel) for channel in channels)
    windows = sum(map(window_memory, channels))
    scratch = _PASS_BYTES_PER_SLOT * max(max(channel.lengths) for channel in channels)
    memory = _BASE_MEMORY + windows + scratch + _BYTES_PER_SERIES * series
    slots = sum(c.kept_slots * copies(c) for c in channels if not c.hat)
    click.echo(
        f"{path} is valid\n"
        f"channels: {sum(map(copies, channels))}\n"
        f"memory:   about {memory / 1e6:,.0f} MB, of which windows {windows / 1e6:,.1f} MB\n"
        f"series:   up to {series:,}\n"
        f"disk:     about {slots * _DISK_BYTES_PER_SLOT / 1e6 + 8:,.0f} MB in {config.state_dir}"
    )
