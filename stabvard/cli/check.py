"""The `check` command: validates a configuration, and says what memory and disk it needs."""

from pathlib import Path

import click

from stabvard.channel.sampled import Channel
from stabvard.config import sizes
from stabvard.config.load import load_config
from stabvard.config.web import load_web_config
from stabvard.daemon.notifications.receivers import receivers_of


def check_config(path: Path) -> None:
    config = load_config(path)
    missing = config.missing_files()
    for file, error in missing.items():
        if file.parent != path.absolute().parent:
            raise error
        click.echo(f"warning: {error}, unless systemd hands it over as a credential", err=True)
    if not (config.notify and Path(config.notify.url_file or "") in missing):
        receivers_of(config)
    exposure = (
        None
        if config.web_config in missing
        else config.exposure(load_web_config(config.web_config))
    )
    channels = config.channels.values()
    for channel in channels:
        for warning in Channel(channel).intake.warnings().values():
            click.echo(f"warning: channel {channel.name}: {warning}", err=True)
    for warning in filter(None, (*config.warnings, exposure)):
        click.echo(f"warning: {warning}", err=True)
    memory, request = sizes.peak_memory(channels) / 1e6, sizes.request_memory(channels) / 1e6
    windows = sum(map(sizes.window_memory, channels)) / 1e6
    disk = sum(map(sizes.disk_space, channels)) / 1e6 + 8
    click.echo(
        f"{path} is valid\n"
        f"channels: {sum(map(sizes.copies, channels))}\n"
        f"memory:   about {memory:,.0f} MB, of which windows {windows:,.1f} MB; "
        f"up to {request:,.0f} MB more while the past is asked for\n"
        f"series:   up to {sum(map(sizes.most_series, channels)):,}\n"
        f"disk:     about {disk:,.0f} MB in {config.state_dir}"
    )
