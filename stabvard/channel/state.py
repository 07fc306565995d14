"""Everything that a channel needs, beside its samples, to carry on as if it had never stopped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self, get_args, get_origin, get_type_hints

from stabvard.alerts.alert import AlertState
from stabvard.alerts.stale import StaleState
from stabvard.channel.backlog import Progress
from stabvard.channel.pairing import PairingState, Unpaired
from stabvard.channel.spec import Series
from stabvard.errors import StateError
from stabvard.intake.intake import IntakeState
from stabvard.running.thinning.digest import Digest
from stabvard.saved import checked
from stabvard.series.strip import Position, Strip
from stabvard.series.time_map import Anchor

VERSION = 2
"""A change to any part needs a new version, and a step in `store.migrations`."""


@dataclass(frozen=True)
class Provenance:
    """Phase that came from elsewhere, or was unwrapped otherwise, must not be joined on."""

    origin: str | None
    wrap: str | None = None
    """None if it is not known."""


@dataclass(frozen=True)
class HatPlan:
    """When a hat's alerts look, as positions in the input of its three pairs."""

    heads: tuple[int, ...]
    """Where the pairs were at the last look that was planned."""
    wait: int
    """By how many slots each must move on for the next."""
    looks: tuple[tuple[Position, ...], ...] = ()
    """Those that the pairs have yet to reach."""


class Offset(NamedTuple):
    """One channel's slots less the group's."""

    slots: int
    since: int | None
    """Its own slot from which that holds, if not always."""
    origin: int
    is_doubted: bool = False


Offsets = tuple[Offset | None, ...]
"""None for a channel that has had no sample."""


class PlannedLook(NamedTuple):
    head: int
    positions: tuple[Position, ...]
    offsets: Offsets


class Wait(NamedTuple):
    """The first channel to reach a look, and how far its input had come then."""

    index_of_channel: int
    head: int
    arrival: float | None


@dataclass(frozen=True)
class GroupPlan:
    """Slots are the group's, and positions its channels'."""

    offsets: Offsets
    head: int
    due: int | None = None
    """Where it will plan again."""
    looks: tuple[PlannedLook, ...] = ()
    wait: Wait | None = None
    absent: tuple[int, ...] = ()
    """The channels that it no longer waits for."""


@dataclass(frozen=True)
class ChannelState:
    """A channel's one saved state. Each field is a part, and so is each entry of a dict.

    A commit writes only the parts that have changed, and an unusable part costs only itself.
    """

    version: int = VERSION
    provenance: Provenance | None = None
    intake: IntakeState | None = None
    batches: tuple[int, ...] = ()
    progress: Progress | None = None
    pairing: PairingState | None = None
    unpaired: dict[str, tuple[Unpaired, ...]] = field(default_factory=dict)
    anchor: Anchor | None = None
    """The newest that the store has."""
    plan: HatPlan | None = None
    group: GroupPlan | None = None
    stale: StaleState = field(default_factory=StaleState)
    alerts: dict[str, AlertState] = field(default_factory=dict)
    changes: tuple[dict[str, Any], ...] = ()

    def parts(self) -> dict[str, object]:
        parts: dict[str, object] = {}
        for name, value in vars(self).items():
            if isinstance(value, dict):
                parts.update((f"{name} {key}", entry) for key, entry in value.items())
            elif value:
                parts[name] = value
        return parts

    @classmethod
    def from_parts(cls, parts: Mapping[str, object]) -> tuple[Self, list[str]]:
        """The parts that pass their check, and what is wrong with the others."""
        if parts and parts.get("version", VERSION) != VERSION:
            return cls(), [f"its saved state has version {parts['version']}, so it starts afresh"]
        values: dict[str, Any] = {}
        problems = []
        for label, loaded in parts.items():
            name, _, key = label.partition(" ")
            try:
                kind = _KINDS.get(name)
                if kind is None:
                    raise StateError("there is no such part")
                if get_origin(kind) is dict:
                    values.setdefault(name, {})[key] = checked(get_args(kind)[1], loaded)
                else:
                    values[name] = checked(kind, loaded)
            except StateError as error:
                problems.append(f"its saved {label} is unusable ({error}), and starts afresh")
        return cls(**values), problems


_KINDS = {own.name: get_type_hints(ChannelState)[own.name] for own in fields(ChannelState)}


@dataclass
class History:
    """What an earlier run, or the channel that a reload replaces, has left."""

    first: int = 0
    strips: list[Strip] = field(default_factory=list)
    """A strip has the last word over those before it."""
    parts: Mapping[str, object] = field(default_factory=dict)
    """Of the state, as `json.loads` gives them."""
    digests: list[Digest] = field(default_factory=list)
    """The thinned record, all of one stride. Again, the later has the last word."""


class Update(NamedTuple):
    """What a channel has that the store does not. All must be written together."""

    series: Series
    parts: dict[str, object]
    """None for a part that is no more."""
    strips: Sequence[Strip] = ()
    kept_slots: int = 0
    digests: Sequence[Digest] = ()
    kept_thinned: int = 0
    anchors: Sequence[Anchor] = ()


def watched_to(parts: Mapping[str, object]) -> int | None:
    """The slot that the alerts had reached. The history that they need ends there."""
    try:
        return checked(Progress, parts.get("progress")).watched
    except StateError:
        return None
