"""The entries of the event log, and what the operator has decided about the channels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from stabvard.channel.spec import ChannelSpec
from stabvard.saved import checked
from stabvard.series.dates import iso
from stabvard.series.exclusions import Exclusion

EntryType = Literal[
    "alert", "step", "break", "lock", "outage",
    "note", "exclusion", "accept", "import",
    "start", "stop", "reload",
]  # fmt: skip
BY_THE_OPERATOR = "note", "exclusion", "accept", "import"


@dataclass(frozen=True)
class Entry:
    """One event. Times are Unix times, and are those at which it happened."""

    time: float
    channel: str | None
    """None for an event of the whole daemon."""
    type: EntryType
    message: str
    until: float | None = None
    """The end of an event that lasts."""
    details: Mapping[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        own = {"time": self.time, "date": iso(self.time), "channel": self.channel}
        own |= {"type": self.type, "message": self.message, "until": self.until}
        return own | {key: value for key, value in self.details.items() if key not in own}

    def text(self) -> str:
        """The message, which for an alert begins with its name and state."""
        if self.type != "alert":
            return self.message
        return f"{self.details.get('alert')} {self.details.get('state')}: {self.message}"


def entry_for(change: Mapping[str, Any]) -> Entry:
    """The entry for an alert's change, or for a change of lock, as a channel's log has it."""
    time, channel, message = change["time"], change["channel"], change["message"]
    if change["kind"] == "lock" and change["state"] == "noted":
        return Entry(time, channel, "lock", message, details={"event": change.get("event")})
    details = {key: change[key] for key in change if key not in ("time", "channel", "message")}
    return Entry(time, channel, "alert", message, details=details)


@dataclass(frozen=True)
class Decisions:
    """The operator's exclusions and acceptances, which hold beside the configuration."""

    exclusions: tuple[Exclusion, ...] = ()
    last_number: int = 0
    """The highest number that an exclusion has had, so that none is used twice."""
    accepted: dict[str, dict[str, float]] = field(default_factory=dict)
    """By channel and alert, when the present was last taken as the new normal."""

    @classmethod
    def from_parts(cls, parts: Mapping[str, object]) -> "Decisions":
        """Raises StateError if they are damaged."""
        return checked(cls, parts)

    def applied_to(self, specs: Mapping[str, ChannelSpec]) -> dict[str, ChannelSpec]:
        """The configured specs, parents first, with their exclusions and their parents'."""
        by_channel: dict[str, list[Exclusion]] = {}
        for exclusion in self.exclusions:
            by_channel.setdefault(exclusion.channel, []).append(exclusion)
        applied: dict[str, ChannelSpec] = {}
        for name, spec in specs.items():
            exclusions = [replace(each, channel=name) for each in spec.exclusions]
            exclusions += by_channel.get(name, ())
            for index, parent in enumerate(spec.parents):
                # Only a difference has a shift, which is that of its second channel.
                tau0, shift = float(spec.options.tau0), index * spec.shift
                exclusions += (each.inherited(tau0, shift) for each in applied[parent].exclusions)
            applied[name] = spec
            if exclusions or name in self.accepted:
                accepted = self.accepted.get(name, {})
                applied[name] = replace(spec, exclusions=tuple(exclusions), accepted=accepted)
        return applied
