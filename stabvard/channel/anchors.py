"""Ties a channel's slots to Unix time: by their tags if those are dates, or else by arrival."""

from stabvard.alerts.stale import Now
from stabvard.intake.intake import Intake
from stabvard.series.time_map import UNIX_TIME, Anchor

_TAG_SLACK, _ARRIVAL_SLACK = 0.2, 2.0
"""Slots by which time may stray from the last anchor. By arrival, as many seconds at least."""


def _newest_date(intake: Intake) -> float | None:
    newest = intake.newest_time()
    return None if newest is None or newest < UNIX_TIME or intake.options.by_arrival else newest


def time_of(intake: Intake, now: Now, slot: int) -> float:
    timeline = intake.timeline
    newest = _newest_date(intake) or now.unix_time_of(timeline.last_arrival or now.steady)
    return newest - (timeline.head - 1 - slot) * float(intake.options.conversion.tau0)


def new_anchor(intake: Intake, now: Now, old: Anchor | None) -> Anchor | None:
    """None as long as the old one still gives the time of the newest slot."""
    timeline, tau0 = intake.timeline, float(intake.options.conversion.tau0)
    newest = Anchor(timeline.head - 1, time_of(intake, now, timeline.head - 1))
    if not timeline.accepted or newest.time < UNIX_TIME or (old and old.slot == newest.slot):
        return None
    slack = _TAG_SLACK * tau0 if _newest_date(intake) else _ARRIVAL_SLACK * max(tau0, 1)
    if old and abs(newest.time - old.time - (newest.slot - old.slot) * tau0) < slack:
        return None
    if old and old.slot < timeline.origin:  # the new time base began at the break
        return Anchor(timeline.origin, time_of(intake, now, timeline.origin))
    return newest
