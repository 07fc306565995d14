"""Everything that a channel needs, beside its samples, to carry on as if it had never stopped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self, get_args, get_origin, get_type_hints

from stabvard.alerts.alert import AlertState
from stabvard.alerts.stale import StaleState
from stabvard.channel.backlog import Progress
from stabvard.channel.lock import LockState
from stabvard.channel.logbook import Entry
from stabvard.channel.spec import Series
from stabvard.channel.subtraction import SubtractionState
from stabvard.errors import StateError
from stabvard.intake.intake import IntakeState
from stabvard.intake.timeline import MOST_WANTED
from stabvard.running.thinning.digest import Digest
from stabvard.saved import checked
from stabvard.series.exclusions import ExcludedRun
from stabvard.series.strip import Position, Strip
from stabvard.series.time_map import Anchor

_FOR_THE_HISTORY = ("progress", "intake")

VERSION = 3
"""A change to any part needs a new version, and a step in `store.migrations`."""


@dataclass(frozen=True)
class Provenance:
    """Where the readings came from, and how they were unwrapped. After a change comes a break."""

    origin: str | None
    wrap: str | None = None
    """None if it is not known."""


class Pivot(NamedTuple):
    """The channel whose slots an ensemble goes by."""

    channel: int
    shift: int
    """That channel's slots less the ensemble's."""
    usable_from: int | None = None
    """The slot before which the channels cannot be aligned, where store format 2 had one."""


class PlannedLook(NamedTuple):
    """A look of an ensemble's alerts, and how far each channel's input had come by then."""

    head: int
    positions: tuple[Position, ...]
    pivot: Pivot


class Wait(NamedTuple):
    """The first channel to reach a look, and how far its input had come then."""

    channel: int
    head: int
    arrival: float | None


@dataclass(frozen=True)
class EnsemblePlan:
    """When the alerts of a hat or a group look. Slots are the ensemble's."""

    pivot: Pivot | None = None
    head: int = 0
    """The slot up to which it has planned."""
    due: int | None = None
    """The slot at which it will plan again."""
    looks: tuple[PlannedLook, ...] = ()
    """The looks that the channels' analyses have yet to reach."""
    wait: Wait | None = None
    absent: tuple[int, ...] = ()
    """The channels that it no longer waits for."""


@dataclass(frozen=True)
class ChannelState:
    """A channel's one saved state. Each field is a part, and so is each entry of a dict.

    A commit writes only the parts that have changed, and an unusable part costs only itself. The
    intake's fields are parts too, since few change with each sample, but they are used together.
    """

    version: int = VERSION
    provenance: Provenance | None = None
    intake: IntakeState | None = None
    batches: tuple[int, ...] = ()
    progress: Progress | None = None
    subtraction: SubtractionState | None = None
    ensemble: EnsemblePlan | None = None
    lock: LockState | None = None
    excluded: tuple[ExcludedRun, ...] = ()
    """The excluded runs across which the phase has been joined or broken."""
    known_exclusions: tuple[tuple[float, float], ...] = ()
    """The dates of those that its alerts have allowed for."""
    stale: StaleState = field(default_factory=StaleState)
    alerts: dict[str, AlertState] = field(default_factory=dict)
    changes: tuple[dict[str, Any], ...] = ()

    def parts(self) -> dict[str, object]:
        parts: dict[str, object] = {}
        for name, value in vars(self).items():
            if isinstance(value, dict):
                parts.update((f"{name} {key}", entry) for key, entry in value.items())
            elif isinstance(value, IntakeState):
                parts.update(parts_of_the_intake(value))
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
        for label, loaded in _with_the_intake_joined(parts).items():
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


_KINDS = {part.name: get_type_hints(ChannelState)[part.name] for part in fields(ChannelState)}
_INTAKE_LABELS = [f"intake {part.name}" for part in fields(IntakeState)]


def parts_of_the_intake(intake: IntakeState) -> dict[str, object]:
    """An intake's state as parts. Those that are None are not stored."""
    return dict(zip(_INTAKE_LABELS, vars(intake).values(), strict=True))


def _with_the_intake_joined(parts: Mapping[str, object]) -> dict[str, object]:
    joined = {label: part for label, part in parts.items() if label not in _INTAKE_LABELS}
    intake = {label.split()[1]: parts[label] for label in _INTAKE_LABELS if label in parts}
    return joined | {"intake": intake} if intake else joined


@dataclass
class History:
    """What an earlier run, or the channel that a reload replaces, has left."""

    first: int = 0
    strips: list[Strip] = field(default_factory=list)
    """A strip has the last word over those before it."""
    parts: Mapping[str, object] = field(default_factory=dict)
    """The parts of the state, as `json.loads` gives them."""
    digests: list[Digest] = field(default_factory=list)
    """The thinned record, all of one stride. A later digest of an era has the last word."""
    anchors: list[Anchor] = field(default_factory=list)
    excluded: list[ExcludedRun] = field(default_factory=list)
    """The excluded runs that bear on the strips and the digests."""


class Update(NamedTuple):
    """What a channel has that the store does not. All must be written together."""

    series: Series
    parts: dict[str, object]
    """The parts of the state that have changed, with None for one that is no more."""
    strips: Sequence[Strip] = ()
    kept_slots: int = 0
    digests: Sequence[Digest] = ()
    kept_thinned: int = 0
    anchors: Sequence[Anchor] = ()
    lost_from: int | None = None
    """The slot from which the stored anchors belong to samples that the store has lost."""
    entries: Sequence[Entry] = ()
    """For the event log."""


def needed_slots(parts: Mapping[str, object], stored: range, length: int) -> range:
    """The stored slots that a channel must read again, up to the slot that its alerts had reached.

    They are the `length` slots before that, and any that a difference has yet to pair.
    """
    wanted = {label: part for label, part in parts.items() if label.startswith(_FOR_THE_HISTORY)}
    state, _ = ChannelState.from_parts(wanted)
    end = stored.stop if state.progress is None else min(stored.stop, state.progress.watched)
    start = end - length
    if state.intake and (wanted_from := state.intake.timeline.wanted_from) is not None:
        start = min(start, max(wanted_from, stored.stop - MOST_WANTED))
    return range(max(start, stored.start), end)
