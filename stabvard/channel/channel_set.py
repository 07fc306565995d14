"""A set of channels, with each derived one joined to those that it is made from."""

from collections.abc import Collection, Iterable, Iterator, Mapping

from stabvard.alerts.stale import Now
from stabvard.channel.difference import Difference
from stabvard.channel.ensemble import Ensemble, EnsembleClock
from stabvard.channel.sampled import Channel, Follower
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History, Update
from stabvard.channel.watched import PassJob

AnyChannel = Channel | Ensemble | EnsembleClock


class ChannelSet:
    """What the daemon, `replay` and the tests drive. Parents always come before their followers.

    A reload is a restart of the channels that it changes: each new one is built from the saved
    state of the old one, by the code that a new process would use.
    """

    def __init__(self, members: Iterable[AnyChannel] = ()) -> None:
        self.members = {member.spec.name: member for member in members}
        self._families: dict[str, list[AnyChannel]] = {}
        self._followed: set[Channel] = set()
        self._of_the_retired: list[Update] = []
        self._join()

    def outdated(self, specs: Mapping[str, ChannelSpec]) -> list[ChannelSpec]:
        """Those of `specs` whose channels `apply` will make anew, and so needs the history of."""
        found: dict[str, ChannelSpec] = {}
        for name, spec in specs.items():
            old = self.members.get(name)
            is_same = old is not None and (old.spec is spec or old.spec == spec)
            if not is_same or any(other in found for other in (*spec.parents, *spec.sensors)):
                found[name] = spec
        return list(found.values())

    def apply(self, specs: Mapping[str, ChannelSpec], stored: Mapping[str, History]) -> None:
        """Change to these specs, or raise and change nothing. `stored` has every update taken."""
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
        self._followed &= set(members.values())
        self._join()

    def forget(self, name: str) -> None:
        """Drop a channel and all that is made from it, for `apply` to take from the store."""
        gone = {name}
        for member in self.members.values():
            if gone & set(member.spec.parents):
                gone.add(member.spec.name)
        self.members = {key: member for key, member in self.members.items() if key not in gone}

    def add(self, spec: ChannelSpec, history: History | None = None) -> AnyChannel:
        """Add one channel, whose parents are here already."""
        member = self.members[spec.name] = _made(spec, history, self.members)
        if spec.parents or spec.sensors:
            self._join()
        return member

    def _join(self) -> None:
        """Tell each channel its followers and its sensors, and find the families."""
        followers: dict[Channel, list[Follower]] = {}
        self._families = {}
        for member in self.members.values():
            if isinstance(member, EnsembleClock):
                member.ensemble.clocks.append(member)
                family = self._families[member.spec.name] = self.family(member.ensemble.spec.name)
                family.append(member)
            if isinstance(member, Difference | Ensemble):
                for parent in member.parents:
                    followers.setdefault(parent, []).append(member)
            if isinstance(member, Channel):
                sensors = (self.members.get(name) for name in member.spec.sensors)
                member.sensors = [sensor for sensor in sensors if isinstance(sensor, Channel)]
            if isinstance(member, Ensemble):
                member.clocks = []
                families = (self.family(parent.spec.name) for parent in member.parents)
                family = [*dict.fromkeys(kin for joined in families for kin in joined), member]
                self._families |= {kin.spec.name: family for kin in family}
        for channel in self._followed - followers.keys():
            channel.set_followers([])
        for channel, its_followers in followers.items():
            channel.set_followers(its_followers)
        self._followed = set(followers)

    def family(self, name: str) -> list[AnyChannel]:
        """The channels that hats and groups tie to this one, which can only advance together."""
        return self._families.get(name) or [self.members[name]]

    def advance(self, name: str, begun: Collection[str] = ()) -> Iterator[PassJob | None]:
        """Bring a channel up to its present input. Each item is a moment to do other work.

        A job must be run before the next item is asked for. `begun` are the channels that are
        waiting for this one.
        """
        family = self.family(name)
        limits = [kin.position if isinstance(kin, Channel) else None for kin in family]
        begun = {*begun, *(kin.spec.name for kin in family)}
        # Its alerts ask whether a sensor explains a fault, and whether a parent is stuck.
        sampled = (kin for kin in family if isinstance(kin, Channel))
        for other in dict.fromkeys(
            each for kin in sampled for each in (*kin.sensors, *kin.parents)
        ):
            if other.spec.name not in begun:
                yield from self.advance(other.spec.name, begun)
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

    def saved_together(self) -> list[list[AnyChannel]]:
        """The channels in lists. The updates of one list must all be taken at one instant."""
        tied, alone = [], []
        for member in self.members.values():
            if member.spec.parents or member in self._followed:
                tied.append(member)
            else:
                alone.append([member])
        return [tied, *alone]

    def tick(self, now: Now, among: Iterable[AnyChannel] | None = None) -> None:
        for member in self.members.values() if among is None else among:
            member.tick(now)

    def take_updates(self, among: Iterable[AnyChannel] | None = None) -> list[Update]:
        """The samples and states of one instant, in the order in which they must be written."""
        members = self.members.values() if among is None else among
        updates, self._of_the_retired = self._of_the_retired, []
        return [*updates, *filter(None, (member.take_update() for member in members))]


def _made(
    spec: ChannelSpec, history: History | None, members: Mapping[str, AnyChannel]
) -> AnyChannel:
    """A channel of whichever kind `spec` describes. Its parents must be among `members`."""
    if spec.ensemble and isinstance(ensemble := members[spec.ensemble.channel], Ensemble):
        return EnsembleClock(spec, history or History(), ensemble)
    parents = [parent for name in spec.parents if isinstance(parent := members[name], Channel)]
    if spec.members:
        return Ensemble(spec, history or History(), parents)
    return Difference(spec, history, parents) if parents else Channel(spec, history)
