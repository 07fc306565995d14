"""Reads the `alerts` of a channel or a group, with those that it inherits."""

from typing import Any

from stabvard.alerts.rule import Rule
from stabvard.alerts.stale import STALE_ALERT
from stabvard.config.alerts import ALERT_KINDS, AlertConfig, Watchable
from stabvard.config.document import Document, Key
from stabvard.config.section import is_name, read_kind
from stabvard.errors import OptionError

HAT_ALERTS = "mask", "degradation"
GROUP_ALERTS = *HAT_ALERTS, "jump"


def _why_it_is_unsuited(kind: str, channel: Watchable) -> str | None:
    """Why a channel cannot have this kind of alert; None if it can."""
    if channel.only_kinds is not None and kind not in channel.only_kinds:
        return f"this can only have {' or '.join(channel.only_kinds)}"
    if channel.sensors_unit is not None:
        return None if kind == "limit" else "this can only have limit, and the stale alert"
    if kind in ("limit", "standard") and channel.options.kind != "phase":
        return "it needs phase, since a frequency has no time error; use offset or mask"
    if kind == "lock" and not channel.tells_of_lock:
        return "the readings do not say whether the clock is locked; give the channel a status"
    return None


def read_rules(
    document: Document,
    section: Key,
    given: dict[str, Any],
    defaults: dict[str, Any],
    channel: Watchable,
) -> dict[str, Rule]:
    """A section's alert rules. It also gets those of `defaults` that it can have."""
    rules = {}
    for name, data in (defaults | given).items():
        inherited = name not in given
        key: Key = (*(("defaults",) if inherited else section), "alerts", name)
        if data is None:
            continue
        if name == STALE_ALERT or not is_name(name):
            raise document.error(key, "this name is taken or not printable; change it")
        alert: AlertConfig = read_kind(ALERT_KINDS, data, document, key)
        if unsuited := _why_it_is_unsuited(alert.kind, channel):
            if inherited:
                continue
            raise document.error(key, unsuited)
        try:
            rules[name] = alert.rule(channel)
        except OptionError as error:
            problem = f"{error.problem} (for channel {section[1]})" if inherited else error.problem
            raise document.error((*key, error.key), problem) from None
    return rules
