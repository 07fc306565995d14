"""Reads the `groups` section, and joins hats, groups and clocks to the channels they need."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Annotated, Any

from pydantic import Field, field_validator

from stabvard.analysis.options import AnalysisOptions
from stabvard.channel.spec import ChannelSpec, clocks_of
from stabvard.config.channels import MAX_WINDOWS
from stabvard.config.section import Probability, Section, Text, listed
from stabvard.diagnostics.sensors.readings import LEAD
from stabvard.errors import OptionError

MOST_MEMBERS = 128
# Slots by which a member may be ahead of the slowest, and still have its window. A round number.
_AHEAD = 1024

Specs = dict[str, ChannelSpec]


class GroupKeys(Section):
    channels: Annotated[tuple[Text, ...], Field(min_length=2, max_length=MOST_MEMBERS)]
    reference: Text = "reference"
    windows: Annotated[tuple[Text, ...], Field(min_length=1, max_length=MAX_WINDOWS)] | None = None
    estimators: tuple[Text, ...] | None = None
    confidence: Probability | None = None
    alerts: dict[str, Any] = Field(default_factory=dict)

    _listed = field_validator("channels", "windows", "estimators", mode="before")(listed)


def members_of(specs: Specs, names: Sequence[str], key: str) -> list[ChannelSpec]:
    """The specs of the named channels, checked to be clocks that can be compared."""
    members = []
    for name in names:
        spec = specs.get(name)
        if not spec or not spec.has_samples or spec.is_template or spec.is_a_sensor:
            raise OptionError(key, f"{name!r} must be a clock's channel, with samples")
        members.append(spec)
    if len(set(names)) < len(names):
        raise OptionError(key, "name each channel once")
    if len({(member.options.tau0, member.options.kind) for member in members}) > 1:
        raise OptionError(key, "they must have the same tau0, and be all phase or all frequency")
    return members


def group_options(members: Sequence[ChannelSpec], keys: GroupKeys) -> AnalysisOptions:
    """A group's analysis options: its first member's, with the estimators that all share."""
    first = members[0]
    shared = [
        estimator
        for estimator in first.options.estimators
        if estimator.incremental
        and all(estimator in member.options.estimators for member in members)
    ]
    chosen = [
        estimator for estimator in shared if estimator.name in (keys.estimators or [estimator.name])
    ]
    if len(chosen) < len(keys.estimators or [None]):
        raise OptionError("estimators", "a group takes time-domain ones that all its channels have")
    if len({member.options.taus for member in members}) > 1:
        raise OptionError("channels", "they must have the same taus")
    options = replace(first.options.without_forecasts(), estimators=tuple(chosen), standard=None)
    return replace(options, confidence=keys.confidence or options.confidence)


def add_ensemble(specs: Specs, ensemble: ChannelSpec, names: Sequence[str]) -> None:
    """Add a hat or a group, and a channel of each name for its clocks."""
    needed, longest = set(ensemble.lengths), max(ensemble.lengths) + _AHEAD
    most = ensemble.options.limits.most_exact
    if longest <= most:
        needed.add(longest)
    elif ensemble.method != "variance":  # which alone can do with the pairs' thinned sums
        problem = f"a group's hold at most {most - _AHEAD:,} samples"
        raise OptionError("windows", problem)
    for name in ensemble.parents:
        member = specs[name]
        role = member.role or ((ensemble.name, "member") if ensemble.method == "group" else None)
        specs[name] = replace(member, needed_lengths=member.needed_lengths | needed, role=role)
    for spec in (ensemble, *clocks_of(ensemble, names)):
        if spec.name in specs:
            raise OptionError("name", f"there is a channel {spec.name} already; rename one")
        specs[spec.name] = spec


def join_sensors(specs: Specs, clock: ChannelSpec) -> None:
    """Have each of a clock's sensors keep enough readings for the clock's window."""
    for name in clock.sensors:
        sensor = specs.get(name)
        if not sensor or not sensor.is_a_sensor or sensor.is_template:
            raise OptionError("environment", f"{name!r} must be a channel with input: environment")
        length = ceil((1 + LEAD) * clock.exact_length * clock.options.tau0 / sensor.options.tau0)
        needed = sensor.needed_lengths | {min(length + 2, sensor.options.limits.most_exact)}
        specs[name] = replace(sensor, needed_lengths=needed)
