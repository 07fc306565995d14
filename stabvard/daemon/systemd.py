"""systemd's notification protocol: a datagram of text to the socket that it names."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Iterator
from resource import RUSAGE_SELF, getrusage

_REPORT_EVERY = 1.0  # seconds
_EXTENSION_USEC = 120_000_000  # longer than a slow card stalls on one request
_BUSY = 0.02  # seconds of processor time between two reports; far more than reporting takes


def notify(*fields: str, patience: float = 0.5) -> None:
    """Send these fields to systemd, if it listens, waiting up to `patience` seconds.

    A busy systemd's queue may be full, and a lost READY=1 would have us killed.
    """
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.settimeout(patience)
        sender.connect("\0" + address[1:] if address.startswith("@") else address)
        sender.send("\n".join(fields).encode())


def watchdog_interval() -> float | None:
    """Seconds between our reports, if systemd wants them."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    is_for_us = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 3e6 if is_for_us and microseconds.isdecimal() else None


@contextlib.contextmanager
def extending_the_start() -> Iterator[None]:
    """Ask systemd for more time for as long as the process computes or uses the disk.

    SQLite's check of a large file is one call that cannot report, so a thread watches from outside.
    A start that hangs does neither, and still times out.
    """
    ended = threading.Event()

    def work_done() -> tuple[float, int]:
        usage = getrusage(RUSAGE_SELF)
        return time.process_time(), usage.ru_inblock + usage.ru_oublock

    def report() -> None:
        before = work_done()
        while not ended.wait(_REPORT_EVERY):
            now = work_done()
            if now[0] - before[0] > _BUSY or now[1] > before[1]:
                notify(f"EXTEND_TIMEOUT_USEC={_EXTENSION_USEC}")
            before = now

    threading.Thread(target=report, name="starting", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
