"""A set of channels, with each derived one joined to those that it is made from."""

from collections.abc import Iterable, Iterator, Mapping

from stabvard.alerts.stale import Now
from stabvard.channel.group import Group, GroupClock
from stabvard.channel.hat import Hat
from stabvard.channel.sampled import Channel, Follower
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History, Update
from stabvard.channel.watched import PassJob

Member = Channel | Hat | Group | GroupClock


class ChannelSet:
    """What the daemon, `replay` and the tests drive. Parents always come before their followers.

    A reload is a restart of the channels that it changes: each new one is built from the saved
    state of the old one, by the code that a new process would use.
    """

    def __init__(self, members: Iterable[Member] = ()) -> None:
        self.members = {member.spec.name: member for member in members}
        self._families: dict[str, list[Member]] = {}
        self._of_the_retired: list[Update] = []
        self._join()

    def outdated(self, specs: Mapping[str, ChannelSpec]) -> list[ChannelSpec]:
        """Those of `specs` whose channels `apply` will make anew, and so needs the history of."""
        found: dict[str, ChannelSpec] = {}
        for name, spec in specs.items():
            old = self.members.get(name)
            is_same = old is not None and (old.spec is spec or old.spec == spec)
            if not is_same or any(parent in found for parent in spec.parents):
                found[name] = spec
        return list(found.values())

    def apply(self, specs: Mapping[str, ChannelSpec], stored: Mapping[str, History]) -> None:
        """All or nothing. `stored` holds all the updates taken, those of the last call included."""
        assert not self._of_the_retired
        members, outdated = {}, {spec.name for spec in self.outdated(specs)}
        for name, spec in specs.items():
            old = self.members.get(name)
            if old is not None and name not in outdated:
                members[name] = old
                continue
            history = stored.get(name) or History()
            if old is not None and old.spec.series == spec.series:
                history = old.handed_over(history)
            members[name] = _made(spec, history, members)
        retired = (old for name, old in self.members.items() if members.get(name) is not old)
        self._of_the_retired += filter(None, (old.take_update() for old in retired))
        self.members = members
        self._join()

    def add(self, spec: ChannelSpec, history: History | None = None) -> Member:
        """One more, whose parents are here already."""
        member = self.members[spec.name] = _made(spec, history, self.members)
        if spec.parents or spec.sensors:
            self._join()
        return member

    def _join(self) -> None:
        followers: dict[Member, list[Follower]] = {}
        self._families = {}
        for member in self.members.values():
            if isinstance(member, GroupClock):
                member.group.clocks.append(member)
                self._families[member.spec.name] = family = self._families[member.group.spec.name]
                family.append(member)
                continue
            for parent in member.parents:
                followers.setdefault(parent, []).append(member)
            if isinstance(member, Group):
                member.clocks = []
            if isinstance(member, Channel):
                sensors = (self.members.get(name) for name in member.spec.sensors)
                member.sensors = [own for own in sensors if isinstance(own, Channel)]
            else:
                joined = (self.family(pair.spec.name) for pair in member.parents)
                family = [*dict.fromkeys(kin for own in joined for kin in own), member]
                self._families |= {kin.spec.name: family for kin in family}
        for member in self.members.values():
            if isinstance(member, Channel) and (member.followers or member in followers):
                own = followers.get(member, [])
                member.set_followers(own, of_samples=any(isinstance(f, Channel) for f in own))

    def family(self, name: str) -> list[Member]:
        """The channels that hats and groups tie to this one, which can only advance together."""
        return self._families.get(name) or [self.members[name]]

    def advance(self, name: str) -> Iterator[PassJob | None]:
        """Bring a channel up to its present input. Each item is a moment to do other work.

        A job must be run before the next item is asked for.
        """
        family = self.family(name)
        for sensor in {own for kin in family if isinstance(kin, Channel) for own in kin.sensors}:
            yield from self.advance(sensor.spec.name)
        limits = [kin.position if isinstance(kin, Channel) else None for kin in family]
        busy = True
        while busy:
            busy = False
            for member, limit in zip(family, limits, strict=True):
                while outcome := member.step(limit):
                    busy = True
                    yield outcome if isinstance(outcome, PassJob) else None

    def catch_up(self) -> None:
        """Do all the work that waits, here and now."""
        for name in self.members:
            for job in self.advance(name):
                if job is not None:
                    job.run()

    def tick(self, now: Now) -> None:
        for member in self.members.values():
            member.tick(now)

    def take_updates(self) -> list[Update]:
        """The samples and states of one instant, in the order in which they must be written."""
        updates, self._of_the_retired = self._of_the_retired, []
        return [*updates, *filter(None, (own.take_update() for own in self.members.values()))]


def _made(spec: ChannelSpec, history: History | None, members: Mapping[str, Member]) -> Member:
    """A channel of whichever kind `spec` describes. Its parents must be among `members`."""
    if spec.group and isinstance(group := members[spec.group.channel], Group):
        return GroupClock(spec, history or History(), group)
    parents = [parent for name in spec.parents if isinstance(parent := members[name], Channel)]
    if spec.has_samples:
        return Channel(spec, history, parents)
    return (Hat if spec.hat else Group)(spec, history or History(), parents)
