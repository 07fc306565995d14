"""A channel's health in a few words, for the page and for `status`."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from stabvard.alerts.alert import AlertStatus
from stabvard.serve.views import ChannelView

Tone = Literal["bad", "warn", "unknown", "good"]


class Health(NamedTuple):
    tone: Tone
    text: str


def health_of(view: ChannelView, blamed_reference: str | None) -> Health:
    """Only a clock that every alert has judged and passed is good."""

    def names(is_wanted: Callable[[AlertStatus], bool]) -> str:
        return ", ".join(status.name for status in view.alerts if is_wanted(status))

    if firing := names(lambda status: status.firing):
        return Health(
            "bad", f"firing: {firing}" + "; its reference is blamed" * bool(blamed_reference)
        )
    if view.exclusion:
        return Health("unknown", "excluded")
    if view.locked is False:
        return Health("warn", "not locked")
    if not view.up:
        return Health("unknown", "waiting for samples")
    if blind := names(lambda status: status.blind or status.failed):
        return Health("warn", f"up, but blind: {blind}")
    if pending := names(lambda status: status.pending):
        return Health("warn", f"up, pending: {pending}")
    if view.warnings:
        return Health("warn", "up, with warnings")
    if waiting := names(lambda status: not status.informed):
        return Health("unknown", f"up, not yet judged: {waiting}")
    return Health("good", "up")
