"""Keeps a channel's time map true, by adding an anchor wherever its slots leave their times."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from stabvard.saved import snapshot
from stabvard.series.arrays import Floats, leading_count
from stabvard.series.dates import UNIX_TIME
from stabvard.series.time_map import Anchor, TimeMap

_TAG_SLACK = 0.2  # slots; two maps then differ by well under the half slot that would mispair them
_ARRIVAL_SLACK, _LEAST_SLACK = 0.15, 0.03  # slots, and seconds: a quiet host's own jitter
_MOST_SLACK = 2.0  # slots, and seconds
_CHECK_EVERY = 60.0  # seconds of arrivals, of which the least delayed one shows the true time
_FEWEST_CHECKED = 16  # slots, for a channel that has fewer in that time
_LEAD = 0.6  # slots; u-blox receivers announce a pulse early in the interval before it
_AGREEMENT = 0.7  # slots; a little more than an announcement can be from that
_BURST = 10.0  # seconds for which a backlog may keep moving the date of one anchor back


@dataclass
class DatingState:
    host_offset: float = 0.0
    """Unix time less the clock of arrivals, which is not 0 once the host's clock was stepped."""
    slack: float = 0.0
    """Seconds by which arrivals may stray. It widens for a sender whose delay swings to and fro."""
    check_at: float = -inf
    least_lateness: float = inf
    """Of the arrivals since the last check; -inf if they came faster than their slots."""
    anchored_at: float = -inf
    """When the newest anchor was made."""
    was_late: bool = False
    """Whether that was because the arrivals had fallen behind."""


class Dating:
    """Dates the slots: by their tags if those are dates, and otherwise by when the readings came.

    A reading can be delayed on its way, but cannot come early. So an early arrival corrects the map
    at once, and late ones do so only if they stay late.
    """

    def __init__(self, times: TimeMap, *, tags_are_arrivals: bool, announces: bool = False) -> None:
        """With `announces`, each reading comes during the interval before its slot."""
        self._lead = _LEAD * times.tau0 if announces else 0.0
        self.times, self._tau0 = times, times.tau0
        self._tags_are_arrivals = tags_are_arrivals
        self.unsaved: dict[int, Anchor] = {}
        """By slot, the anchors that are new or changed. Whoever stores them empties it."""
        self.first_date: float | None = None
        """What a file's header gives as the date of its first reading."""
        self.is_interrupted = False
        """Whether the next slot begins a time base, whatever its times."""
        self._state = DatingState()

    def state(self) -> DatingState:
        return snapshot(self._state)

    def resume(self, state: DatingState) -> None:
        self._state = replace(state)

    def set_host_offset(self, offset: float) -> None:
        offset += self._lead
        if abs(offset - self._state.host_offset) > _LEAST_SLACK / 10:
            self._state.host_offset = offset

    def add(self, anchor: Anchor) -> None:
        self.times.add(anchor)
        self.unsaved[anchor.slot] = anchor

    def start_time_base(self, slot: int, tag: float | None, arrival: float | None) -> None:
        """The times from this slot on say nothing about those before."""
        state, date = self._state, self.times.date_of(slot) or self.first_date
        if tag is not None and tag > UNIX_TIME and self._trusts(tag, arrival):
            date = tag
        elif arrival is not None:
            date = arrival + state.host_offset
        self.add(Anchor(slot, date, tag, arrival))
        self.is_interrupted = False
        slack = max(_ARRIVAL_SLACK * self._tau0, _LEAST_SLACK)
        self._state = DatingState(state.host_offset, slack, anchored_at=arrival or 0.0)

    def _trusts(self, tag: float, arrival: float | None) -> bool:
        """Whether a tag that looks like a date is to date its slot.

        A receiver's pulses must pair with a counter's, which the host's clock dates. So where that
        clock disagrees with the receiver, they too are dated by it.
        """
        if self._lead and arrival is not None:
            return abs(arrival + self._state.host_offset - tag) < _AGREEMENT * self._tau0
        return not self._tags_are_arrivals

    def follow(self, slot: int, tag: float | None, arrival: float | None) -> None:
        """Take note of the newest slot. `tag` is its place on the grid of tags."""
        anchors = self.times.anchors
        anchor = anchors[-1] if anchors else None
        if tag is None and arrival is None and anchor is not None:
            return
        if anchor is None or self.is_interrupted or (tag is None) != (anchor.tag is None):
            self.start_time_base(slot, tag, arrival)
            return
        elapsed = (slot - anchor.slot) * self._tau0
        is_dated_by_tags = anchor.tag == anchor.date and not self._tags_are_arrivals
        if tag is not None and abs(tag - (anchor.tag or 0.0) - elapsed) > _TAG_SLACK * self._tau0:
            moved = anchor.moved_to(slot, self._tau0)
            self.add(moved._replace(tag=tag, date=tag if is_dated_by_tags else moved.date))
        elif arrival is None or (is_dated_by_tags and tag is not None):
            return
        elif anchor.date is None or anchor.arrival is None:  # the slots so far were imported
            self.start_time_base(slot, tag, arrival)
        else:
            self._follow_arrival(anchor, slot, arrival, anchor.date + elapsed)

    def count_on_the_map(self, slot: int, tags: Floats) -> int:
        """How many of these tags, of the slots from `slot` on, `follow` would do nothing about."""
        anchor = self.times.anchors[-1]
        if anchor.tag is None or self.is_interrupted:
            return 0
        elapsed = (slot - anchor.slot + np.arange(len(tags))) * self._tau0
        return leading_count(np.abs(tags - anchor.tag - elapsed) <= _TAG_SLACK * self._tau0)

    def _follow_arrival(self, anchor: Anchor, slot: int, arrival: float, mapped: float) -> None:
        state = self._state
        lateness = arrival + state.host_offset - mapped
        if lateness < -state.slack:
            self._move_back(anchor, slot, arrival, lateness)
            return
        if lateness < state.least_lateness:
            state.least_lateness = lateness
        if arrival >= state.check_at:
            if state.check_at > -inf and state.least_lateness > -inf:
                self._settle(anchor.moved_to(slot, self._tau0), state.least_lateness, arrival)
            # All channels check at the same moments, so that they follow a shared delay together.
            interval = max(_CHECK_EVERY, _FEWEST_CHECKED * self._tau0)
            state.check_at, state.least_lateness = (arrival // interval + 1) * interval, inf

    def _move_back(self, anchor: Anchor, slot: int, arrival: float, lateness: float) -> None:
        """The slots are dated too late: a backlog is coming, or the host's clock was put back."""
        state = self._state
        if arrival - state.anchored_at > _BURST:
            anchor, state.anchored_at = anchor.moved_to(slot, self._tau0), arrival
            if state.was_late:
                state.slack = min(2 * state.slack, _MOST_SLACK * max(self._tau0, 1))
        self.add(anchor._replace(date=(anchor.date or 0.0) + lateness))
        state.least_lateness, state.was_late = -inf, False

    def _settle(self, mapped: Anchor, lateness: float, now: float) -> None:
        """Anchor a stream that has kept its pace, if the map has left its least delayed arrival."""
        state = self._state
        date = (mapped.date or 0.0) + lateness
        arrival = date - state.host_offset
        if lateness > state.slack or abs(arrival - (mapped.arrival or 0.0)) > state.slack:
            self.add(mapped._replace(date=date, arrival=arrival))
            state.anchored_at, state.was_late = now, lateness > state.slack
