"""Finds the outages in a channel's readings, for the event log."""

import numpy as np

from stabvard.series.strip import Strip


class Outages:
    """Follows a channel's readings, for silences of more than `longest` slots."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._last_heard: int | None = None

    def ended_in(self, strip: Strip) -> list[range]:
        """The empty slots of each outage that a reading in the channel's next strip ends."""
        follows_on = self._last_heard in (None, strip.first - 1) and self._longest >= 1
        if follows_on and len(strip.values) and not np.isnan(strip.values).any():
            self._last_heard = strip.end - 1
            return []
        if not len(heard := strip.first + np.flatnonzero(strip.heard_flags())):
            return []
        last, self._last_heard = self._last_heard, int(heard[-1])
        heard = heard if last is None else np.append(last, heard)
        places = np.flatnonzero(np.diff(heard) > self._longest).tolist()
        return [range(int(heard[place]) + 1, int(heard[place + 1])) for place in places]
