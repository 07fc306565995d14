"""Which channels a template, whose MQTT topic has wildcards, makes."""

from stabvard.channel.spec import ChannelSpec


def captured_by(pattern: str, topic: str) -> str | None:
    """The levels of `topic` that the wildcards stand for, or None if it does not match."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        levels[len(wanted) - 1 :] = ["/".join(levels[len(wanted) - 1 :])]
    if len(wanted) != len(levels):
        return None
    pairs = list(zip(wanted, levels, strict=True))
    if any(want not in ("+", "#", level) for want, level in pairs):
        return None
    return "/".join(level for want, level in pairs if want in ("+", "#"))


def instance_named(template: ChannelSpec, name: str) -> ChannelSpec | None:
    """The channel of this name that the template would make, if it could."""
    pattern = template.name if "{}" in template.name else template.name + "-{}"
    before, _, after = pattern.partition("{}")
    if not (name.startswith(before) and name.endswith(after)):
        return None
    captured = name.removeprefix(before).removesuffix(after)
    levels = captured.split("/")
    filled = []
    for wanted in (template.topic or "").split("/"):
        if wanted == "#":
            filled.append("/".join(levels))
        elif wanted == "+" and levels:
            filled.append(levels.pop(0))
        else:
            filled.append(wanted)
    topic = "/".join(filled)
    fits = captured_by(template.topic or "", topic) == captured
    return template.instance(topic, captured) if fits else None
