"""A clock for arrival times that is never stepped, within a run or from one run to the next."""

import contextlib
import time
from pathlib import Path
from typing import Any

# Unlike the monotonic clock, this one counts the time that the machine is asleep.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_offset = time.time() - time.clock_gettime(_STEADY)
_boot = None
with contextlib.suppress(OSError):
    _boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def now() -> float:
    return time.clock_gettime(_STEADY) + _offset


def unix_time(moment: float) -> float:
    return time.time() - (now() - moment)


def state() -> dict[str, Any]:
    return {"boot": _boot, "offset": _offset, "behind": round(time.time() - now(), 2)}


def carry_on(saved: dict[str, Any]) -> None:
    """Continue an earlier run's clock. Across a reboot only the host's time can bridge the two."""
    global _offset
    if saved and _boot is not None and saved["boot"] == _boot:
        _offset = saved["offset"]
    elif saved:
        _offset = time.time() - time.clock_gettime(_STEADY) - saved["behind"]
