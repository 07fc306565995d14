"""Adds the measured channels that a corrected channel, or a difference of two columns, needs."""

from collections.abc import Mapping
from typing import Any

from stabvard.alerts.rules.stuck import STUCK_ALERT
from stabvard.channel.spec import has_a_wildcard
from stabvard.config.channels import ChannelKeys, ReadingKeys
from stabvard.config.document import Document
from stabvard.config.sources import SourceConfig

# The keys that a channel passes on to the measured channels that are added for it.
_PASSED_ON = {*ReadingKeys.model_fields, "tau0", "stale_after", "horizon", "windows"}
PAIRING_KEYS = {"correction_channel", "correction_sign", "correction_shift"}
"""The keys that a corrected channel keeps, of those that are otherwise for readings."""


def _alerts_of_an_added_channel(defaults: dict[str, Any], derived: ChannelKeys) -> dict[str, Any]:
    """The alerts of a channel added for `derived`: `stuck`, and None to disable each default."""
    alerts: dict[str, Any] = dict.fromkeys(defaults.get("alerts", ()))
    stuck = (defaults.get("alerts", {}) | derived.alerts).get(STUCK_ALERT, {"kind": "stuck"})
    is_of_that_kind = isinstance(stuck, dict) and stuck.get("kind") == "stuck"
    return alerts | {STUCK_ALERT: stuck if is_of_that_kind else None}


def _check_that_it_can_be_added(
    name: str,
    keys: ChannelKeys,
    channels: dict[str, Any],
    document: Document,
    place: tuple[str, ...],
) -> None:
    """Raise an error at `place` unless a channel with these `keys` can bring one called `name`."""
    if has_a_wildcard(keys.topic):
        raise document.error(place, "it does not work in a template; give a topic with no wildcard")
    if name in channels:
        raise document.error(
            place, f"it makes a channel called {name}; rename the one that you have"
        )


def with_their_raw_readings(
    channels: dict[str, Any], defaults: dict[str, Any], document: Document
) -> dict[str, Any]:
    """The `channels` section with `name.raw` added for each that has a `correction_channel`.

    The channel itself becomes the difference of those two.
    """
    result: dict[str, Any] = {}
    for name, data in channels.items():
        keys, raw = ChannelKeys.read(data or {}, document, ("channels", name)), f"{name}.raw"
        if keys.correction_channel is None:
            result[name] = data
            continue
        place = "channels", name, "correction_channel"
        if keys.correction_channel == name or keys.correction_channel not in channels:
            raise document.error(place, "name another channel, which has the corrections")
        if keys.hat or keys.correction:
            other = "hat" if keys.hat else "correction"
            raise document.error(place, f"give it or {other}, not both")
        _check_that_it_can_be_added(raw, keys, channels, document, place)
        for_the_raw_channel = {*_PASSED_ON, "difference", "shift", "delay"} - PAIRING_KEYS
        result[raw] = {k: v for k, v in data.items() if k in for_the_raw_channel}
        result[raw]["alerts"] = _alerts_of_an_added_channel(defaults, keys)
        document.lines["channels", raw] = document.lines["channels", name]
        dropped = {*ReadingKeys.model_fields, "shift"} - PAIRING_KEYS
        result[name] = {k: v for k, v in data.items() if k not in dropped}
        result[name]["difference"] = [raw, keys.correction_channel]
    return result


def with_a_channel_for_each_operand(
    channels: dict[str, Any],
    defaults: dict[str, Any],
    sources: Mapping[str, SourceConfig],
    document: Document,
) -> dict[str, Any]:
    """The `channels` section with `name.part` added for a difference of a source's two series.

    A difference between channels that are configured already is left as it is.
    """
    result = dict(channels)
    for name, data in channels.items():
        keys = ChannelKeys.read(data or {}, document, ("channels", name))
        if not keys.difference or not (keys.source or defaults.get("source")):
            continue
        if keys.source is None and any(part in channels for part in keys.difference):
            continue
        source = sources.get(keys.source or defaults["source"])
        source_format = source.format if source else None
        format = keys.format or source_format or defaults.get("format")
        is_a_table = format in (None, "columns", "stable32", "kk") and keys.column is None
        reading = {key: value for key, value in data.items() if key in _PASSED_ON}
        parts = [f"{name}.{part}" for part in keys.difference]
        for part, label in zip(parts, keys.difference, strict=True):
            place = "channels", name, "difference"
            _check_that_it_can_be_added(part, keys, channels, document, place)
            result[part] = reading | {"column" if is_a_table else "select": label}
            result[part]["alerts"] = _alerts_of_an_added_channel(defaults, keys)
            document.lines["channels", part] = document.lines["channels", name]
        kept = {k: v for k, v in data.items() if k not in ReadingKeys.model_fields}
        result[name] = kept | {"difference": parts}
    return result
