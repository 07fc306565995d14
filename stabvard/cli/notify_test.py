"""The `notify-test` command."""

import socket
from pathlib import Path

import click

from stabvard.config.load import load_config
from stabvard.daemon.notifications.receivers import receivers_of


def send_a_test(path: Path) -> None:
    config = load_config(path)
    if not (receivers := receivers_of(config)):
        raise config.document.error(("notify",), "there is nobody to tell; add urls or url_file")
    failed = 0
    for receiver in receivers:
        body = (
            f"This is a test. The alerts of stabvard on {socket.gethostname()} will come this way."
        )
        problem = receiver.send("stabvard: a test message", body, is_bad_news=False)
        click.echo(f"{receiver.name}: {problem or 'sent'}")
        failed += problem is not None
    if failed:
        raise OSError(f"{failed} of {len(receivers)} receivers did not take the message")
