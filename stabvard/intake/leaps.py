"""Tells a leap second from a reading that came twice."""

from datetime import UTC, datetime

from stabvard.units import SECONDS_PER_DAY

_FIRST_LEAP = 78796800  # 1972-07-01


def is_at_a_leap(time: float, newest: float, tau0: float) -> bool:
    """Whether Unix time has repeated a second at the end of a UTC month, between these two tags."""
    midnight = round(time / SECONDS_PER_DAY) * SECONDS_PER_DAY
    return (
        -1 - tau0 / 2 <= time - midnight < max(tau0, 1)
        and abs(time - newest - tau0 + 1) < min(tau0, 1) / 2
        and _FIRST_LEAP <= midnight < 1e10
        and datetime.fromtimestamp(midnight, UTC).day == 1
    )
