"""A clock for arrival times that is never stepped, within a run or from one run to the next."""

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path

from stabvard.alerts.stale import Now

# Unlike the monotonic clock, this one counts the time that the machine is asleep.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_offset = time.time() - time.clock_gettime(_STEADY)
_boot = None
with contextlib.suppress(OSError):
    _boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def now() -> float:
    """Seconds on the steady clock, which starts out as Unix time."""
    return time.clock_gettime(_STEADY) + _offset


def moment() -> Now:
    """The present, on the steady clock and in Unix time."""
    return Now(now(), time.time())


@dataclass(frozen=True)
class ClockState:
    """What the next run needs in order to continue the steady clock."""

    boot: str | None
    offset: float
    behind: float
    """By how much the host's time has been stepped since this clock began."""


def state() -> ClockState:
    return ClockState(_boot, _offset, round(time.time() - now(), 2))


def carry_on(saved: ClockState) -> None:
    """Continue an earlier run's clock. Across a reboot only the host's time can bridge the two."""
    global _offset
    if _boot is not None and saved.boot == _boot:
        _offset = saved.offset
    else:
        _offset = time.time() - time.clock_gettime(_STEADY) - saved.behind
