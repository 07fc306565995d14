"""What a channel is to be, checked and with nothing left to default."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any, Literal, NamedTuple

from stabvard.alerts.rule import Rule
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.screening import CONTEXT_SLOTS, RECENT_SLOTS, Screening
from stabvard.diagnostics.ensemble.solver import Method
from stabvard.intake.options import IntakeOptions
from stabvard.running.thinning.digest import Thinning, thinning_for
from stabvard.series.exclusions import Exclusion
from stabvard.units import plain

DEFAULT_MAX_CHANNELS = 64
_MOST_FINGERPRINTS = 1 << 22  # 8 MB, and seven weeks at 1 Hz


Role = Literal["member", "clock", "reference"]


def has_a_wildcard(topic: str | None) -> bool:
    return bool(set(topic or "") & set("+#"))


class Series(NamedTuple):
    """Samples that may be joined: those of one channel while they mean one thing."""

    channel: str
    meaning: str


@dataclass(frozen=True)
class ChannelSpec:
    """Two channels with equal specs behave alike, so a reload leaves such a channel alone."""

    name: str
    options: AnalysisOptions
    intake: IntakeOptions
    windows: Mapping[str, int]
    """The lengths that are published, by their label. With none, the window is the whole record."""
    screening: Screening = field(default_factory=Screening)
    rules: Mapping[str, Rule] = field(default_factory=dict)
    source: str | None = None
    topic: str | None = None
    instrument: str | None = None
    tag_source: str | None = None
    """The source whose clock wrote its time tags, which for a difference is a parent's."""
    max_channels: int = DEFAULT_MAX_CHANNELS
    template: str | None = None
    """The name of the template that made it."""
    difference: tuple[Series, ...] = ()
    shift: int = 0
    """For a difference: by how many slots its second channel's samples belong later."""
    hat: tuple[Series, ...] = ()
    """For the clock of a hat: its three pairs."""
    members: tuple[Series, ...] = ()
    """For the ensemble of a hat or a group, whose rules only set its pace: its channels."""
    method: Method = "group"
    ensemble: Series | None = None
    """For a clock alone: the ensemble that resolves it."""
    clock: int = 0
    """For a group's clock: which member it is measured by. The reference comes after the last."""
    role: tuple[str, Role] | None = None
    """The group that it belongs to, and as what."""
    sensors: tuple[str, ...] = ()
    needed_lengths: frozenset[int] = frozenset()
    """The windows that other channels need of this one."""
    retention: int = 0
    thin: bool = False
    """Whether its longest windows may be thinned."""
    thinned_retention: int = 0
    tells_of_lock: bool = False
    """Whether its readings say if the clock is locked. A difference's do if a parent's do."""
    has_a_true_zero: bool = False
    """Whether its phase keeps its meaning across a break, as a servo's offset does."""
    exclusions: tuple[Exclusion, ...] = ()
    """Its own, and those of the channels that it is made from."""
    accepted: Mapping[str, float] = field(default_factory=dict)
    """By alert, when the operator last took the present as its new normal."""

    @property
    def parents(self) -> list[str]:
        return [series.channel for series in self._made_from]

    @property
    def _made_from(self) -> tuple[Series, ...]:
        return (self.ensemble,) if self.ensemble else self.hat or self.difference or self.members

    @property
    def is_a_sensor(self) -> bool:
        return self.intake.conversion.input == "environment"

    @property
    def has_samples(self) -> bool:
        return not (self.hat or self.members or self.ensemble)

    @cached_property
    def lengths(self) -> list[int]:
        for_rules = (length for rule in self.rules.values() for length in rule.lengths)
        return sorted({*self.windows.values(), *for_rules, *self.needed_lengths})

    @property
    def retained_slots(self) -> int:
        """The history that the user has asked for."""
        asked = max(self.retention, self.exact_length) if self.retention else max(self.lengths)
        return self.options.samples_in(asked)

    @property
    def retained_thinned_slots(self) -> int:
        return max(self.thinned_retention, self.retention, *self.lengths)

    def thinning(self, stride: int | None = None, whole_record: int = 0) -> Thinning | None:
        """How it is thinned, if at all. `stride` is that of its stored digests, if it has any."""
        limits = self.options.limits
        longest = max(self.lengths or [whole_record])
        if self.options.thins(longest, self.thin):
            return thinning_for(self.lengths or [whole_record], limits, stride)
        if not self.thinned_retention:
            return None
        for_the_store = thinning_for([], limits, stride)
        return for_the_store._replace(exact=max(for_the_store.exact, longest))

    @cached_property
    def exact_length(self) -> int:
        """The longest window that is held at the full rate."""
        return thinning.exact if (thinning := self.thinning()) else max(self.lengths, default=0)

    @cached_property
    def needed_slots(self) -> int:
        """How far back the samples go that any report or alert depends on."""
        return max(RECENT_SLOTS, self.exact_length + 1) + CONTEXT_SLOTS

    @property
    def recognised_slots(self) -> int:
        """How far back a reading that is sent again is known for what it is."""
        return min(self.needed_slots, _MOST_FINGERPRINTS) if self.lengths else _MOST_FINGERPRINTS

    def label_of(self, length: int) -> str:
        published = (label for label, window in self.windows.items() if window == length)
        return next(published, f"{plain(length * self.options.tau0)}s")

    @property
    def is_template(self) -> bool:
        return has_a_wildcard(self.topic)

    def instance(self, topic: str, captured: str) -> "ChannelSpec":
        """The channel that a template makes for one topic."""
        pattern = self.name if "{}" in self.name else self.name + "-{}"
        return replace(self, name=pattern.replace("{}", captured), topic=topic, template=self.name)

    @property
    def origin(self) -> str | None:
        """Where its readings come from. Phase from elsewhere may be another clock's."""
        return self.topic or self.instrument

    @cached_property
    def series(self) -> Series:
        """Its series, whose meaning has every setting that picks the numbers or scales them."""
        conversion, selection = self.intake.conversion, self.intake.selection
        counts_the_first_column = selection.time == "none" and isinstance(selection.column, int)
        facts = {
            "input": conversion.input,
            "tau0": conversion.tau0,
            "unit": conversion.unit,
            "nominal": conversion.nominal,
            "scale": conversion.scale,
            "select": selection.select,
            "column": selection.column,
            "field": selection.field,
            "difference": " - ".join(self.parents) if self.difference else None,
            "hat": ", ".join(pair.channel for pair in self.hat) or None,
            "pattern": selection.pattern,
            "time": "none" if counts_the_first_column else None,
            "time_column": selection.time_column,
            "correction": selection.correction,
            "correction_unit": selection.correction_unit,
            "shift": self.shift or self.intake.correction_shift or None,
            "correction_sign": -1 if self.intake.correction_sign < 0 else None,
        }
        meaning: dict[str, Any] = {
            key: str(fact) for key, fact in facts.items() if fact is not None
        }
        if self.members or (self.ensemble and not self.hat):
            # A hash, since each of a group's clocks would repeat all its members.
            digest = blake2b(json.dumps([self._made_from, self.clock]).encode(), digest_size=12)
            meaning["group"] = digest.hexdigest()
        elif parents := self.hat or self.difference:
            meaning["parents"] = {parent.channel: json.loads(parent.meaning) for parent in parents}
        return Series(self.name, json.dumps(meaning))


def clocks_of(ensemble: ChannelSpec, names: Sequence[str]) -> list[ChannelSpec]:
    """The channels of an ensemble's clocks: a hat's one, or a group's and then its reference."""
    alone = replace(ensemble, members=(), method="group", ensemble=ensemble.series)
    if ensemble.method == "variance":  # its series is named by its pairs
        return [replace(alone, name=names[0], hat=ensemble.members)]
    if ensemble.method == "covariance":
        return [replace(alone, name=names[0])]
    roles: list[Role] = ["clock" for _ in ensemble.members]
    roles.append("reference")
    return [
        replace(alone, name=name, clock=index, role=(ensemble.name, role))
        for index, (name, role) in enumerate(zip(names, roles, strict=True))
    ]
