"""A clock for arrival times that reads like Unix time and is never stepped."""

import time

# Unlike the monotonic clock, this one counts the time that the machine is asleep.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_OFFSET = time.time() - time.clock_gettime(_STEADY)


def now() -> float:
    return time.clock_gettime(_STEADY) + _OFFSET
