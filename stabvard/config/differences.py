"""Expands one section of `channels` into the several channels that it stands for."""

from collections.abc import Mapping
from typing import Any

from stabvard.alerts.rules.stuck import STUCK_ALERT
from stabvard.config.channels import ChannelKeys, ReadingKeys
from stabvard.config.document import Document
from stabvard.config.sources import SourceConfig

# The keys that a difference passes on to its two parts.
_OF_THE_PARTS = {*ReadingKeys.model_fields, "tau0", "stale_after", "horizon", "windows"}
PAIRING_KEYS = {"correction_channel", "correction_sign", "correction_shift"}
"""The keys that a corrected channel keeps, of those that are otherwise for readings."""


def _alerts_of_a_part(defaults: dict[str, Any], whole: ChannelKeys) -> dict[str, Any]:
    """The alerts of a measured part: `stuck`, and None for each default, which turns it off."""
    alerts: dict[str, Any] = dict.fromkeys(defaults.get("alerts", ()))
    stuck = (defaults.get("alerts", {}) | whole.alerts).get(STUCK_ALERT, {"kind": "stuck"})
    is_the_usual = isinstance(stuck, dict) and stuck.get("kind") == "stuck"
    return alerts | {STUCK_ALERT: stuck if is_the_usual else None}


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
        key = "channels", name, "correction_channel"
        if keys.correction_channel == name or keys.correction_channel not in channels:
            raise document.error(key, "name another channel, which has the corrections")
        if keys.hat or keys.correction or raw in channels or set(keys.topic or "") & set("+#"):
            problem = f"it needs no hat, correction or wildcard, and the name {raw} for itself"
            raise document.error(key, problem)
        of_the_raw = {*_OF_THE_PARTS, "difference", "shift", "delay"} - PAIRING_KEYS
        result[raw] = {k: v for k, v in data.items() if k in of_the_raw}
        result[raw]["alerts"] = _alerts_of_a_part(defaults, keys)
        document.lines["channels", raw] = document.lines["channels", name]
        dropped = {*ReadingKeys.model_fields, "shift"} - PAIRING_KEYS
        result[name] = {k: v for k, v in data.items() if k not in dropped}
        result[name]["difference"] = [raw, keys.correction_channel]
    return result


def with_their_parts(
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
        reading = {key: value for key, value in data.items() if key in _OF_THE_PARTS}
        parts = [f"{name}.{part}" for part in keys.difference]
        for part, label in zip(parts, keys.difference, strict=True):
            if part in channels or set(keys.topic or "") & set("+#"):
                problem = f"it needs a topic with no wildcard, and the name {part} for itself"
                raise document.error(("channels", name, "difference"), problem)
            result[part] = reading | {"column" if is_a_table else "select": label}
            result[part]["alerts"] = _alerts_of_a_part(defaults, keys)
            document.lines["channels", part] = document.lines["channels", name]
        kept = {k: v for k, v in data.items() if k not in ReadingKeys.model_fields}
        result[name] = kept | {"difference": parts}
    return result
