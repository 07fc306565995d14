"""Expands a difference of two columns or labels of one source into a channel for each part."""

from collections.abc import Mapping
from typing import Any

from stabvard.alerts.rules.stuck import STUCK_ALERT
from stabvard.config.channels import ChannelKeys, ReadingKeys
from stabvard.config.document import Document
from stabvard.config.sources import SourceConfig

# The keys that a difference passes on to its two parts.
_OF_THE_PARTS = {*ReadingKeys.model_fields, "tau0", "stale_after", "horizon", "windows"}


def with_their_parts(
    channels: dict[str, Any],
    defaults: dict[str, Any],
    sources: Mapping[str, SourceConfig],
    document: Document,
) -> dict[str, Any]:
    """The `channels` section with the parts of each such difference added, as `name.part`.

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
            result[part]["alerts"] = dict.fromkeys(defaults.get("alerts", ()))
            # It is the two parts that are measured, so they have the `stuck` alert.
            stuck = (defaults.get("alerts", {}) | keys.alerts).get(STUCK_ALERT, {"kind": "stuck"})
            is_the_usual = isinstance(stuck, dict) and stuck.get("kind") == "stuck"
            result[part]["alerts"][STUCK_ALERT] = stuck if is_the_usual else None
            document.lines["channels", part] = document.lines["channels", name]
        kept = {k: v for k, v in data.items() if k not in ReadingKeys.model_fields}
        result[name] = kept | {"difference": parts}
    return result
