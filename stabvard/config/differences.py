"""A difference of two columns or labels of its own source gets a channel for each."""

from collections.abc import Mapping
from typing import Any

from stabvard.config.channels import ChannelKeys, ReadingKeys
from stabvard.config.document import Document
from stabvard.config.sources import SourceConfig

_OF_THE_PARTS = {*ReadingKeys.model_fields, "tau0", "stale_after", "horizon", "windows"}


def with_their_parts(
    channels: dict[str, Any],
    defaults: dict[str, Any],
    sources: Mapping[str, SourceConfig],
    document: Document,
) -> dict[str, Any]:
    result = dict(channels)
    for name, data in channels.items():
        own = ChannelKeys.read(data or {}, document, ("channels", name))
        if not own.difference or not (own.source or defaults.get("source")):
            continue
        if own.source is None and any(part in channels for part in own.difference):
            continue
        source = sources.get(own.source or defaults["source"])
        format = own.format or (source and source.format) or defaults.get("format")
        is_a_table = format in (None, "columns", "stable32", "kk") and own.column is None
        reading = {key: value for key, value in data.items() if key in _OF_THE_PARTS}
        parts = [f"{name}.{part}" for part in own.difference]
        for part, label in zip(parts, own.difference, strict=True):
            if part in channels or set(own.topic or "") & set("+#"):
                problem = f"it needs a topic with no wildcard, and the name {part} for itself"
                raise document.error(("channels", name, "difference"), problem)
            result[part] = reading | {"column" if is_a_table else "select": label}
            result[part]["alerts"] = dict.fromkeys(defaults.get("alerts", ()))
            document.lines["channels", part] = document.lines["channels", name]
        kept = {k: v for k, v in data.items() if k not in ReadingKeys.model_fields}
        result[name] = kept | {"difference": parts}
    return result
