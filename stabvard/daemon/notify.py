"""systemd's notification protocol: a datagram of text to the socket that it names."""

import contextlib
import os
import socket


def notify(*fields: str, patience: float = 0.5) -> None:
    """A busy systemd's queue may be full, and a lost READY=1 would have us killed."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
        own.settimeout(patience)
        own.connect("\0" + address[1:] if address.startswith("@") else address)
        own.send("\n".join(fields).encode())


def watchdog_interval() -> float | None:
    """Seconds between our reports, if systemd wants them."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 3e6 if ours and microseconds.isdecimal() else None
