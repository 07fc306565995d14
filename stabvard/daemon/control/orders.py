"""Carries out the operator's orders on a store. The daemon and the commands both do it this way."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from stabvard.channel.logbook import Decisions, Entry
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState
from stabvard.channel.topics import instance_named
from stabvard.daemon.control.requests import (
    Accept,
    Answer,
    Commit,
    Exclude,
    ImportLogs,
    Note,
    Order,
    Undo,
)
from stabvard.errors import DataError, OptionError
from stabvard.series.dates import iso
from stabvard.series.exclusions import Exclusion
from stabvard.store.importing.logs import Import
from stabvard.store.past import Past
from stabvard.store.schema import OPERATOR
from stabvard.store.store import Store
from stabvard.units import readable

Specs = Mapping[str, ChannelSpec]

MOST_EXCLUSIONS = 1000  # of one channel; each start looks at them all. A round number
_LISTED_NAMES = 20
_CLOCKS_AGREE = 10.0  # seconds; more than a reading's delay, and less than GPS time is ahead of UTC


def channel_named(specs: Specs, name: str) -> ChannelSpec:
    """A configured channel, or one that a template would make."""
    templates = (spec for spec in specs.values() if spec.is_template)
    instances = (instance_named(template, name) for template in templates)
    spec = specs.get(name) or next(filter(None, instances), None)
    if spec is None or spec.is_template:
        known = [name for name, spec in specs.items() if not spec.members][:_LISTED_NAMES]
        raise OptionError("channel", f"{name[:200]!r} is no channel; there are {', '.join(known)}")
    return spec


def channel_with_samples(specs: Specs, name: str) -> ChannelSpec:
    if (spec := channel_named(specs, name)).has_samples:
        return spec
    channels = ", ".join((specs[spec.ensemble.channel] if spec.ensemble else spec).parents)
    raise OptionError("channel", f"{name!r} is no channel with samples; it is made from {channels}")


class Orders:
    """Carries out orders at the time `now`. `specs` are as configured."""

    def __init__(self, store: Store, specs: Specs, now: float) -> None:
        self._store, self._specs, self._now = store, specs, now
        self.decisions = store.reader().decisions()

    def carry_out(self, order: Order) -> Answer:
        """It is on disk when this returns. If this raises, nothing has changed."""
        match order:
            case Commit():
                return Answer()
            case Note():
                return self._note(order)
            case Exclude():
                return self._exclude(order)
            case Undo():
                return self._undo(order)
            case Accept():
                return self._accept(order)
            case ImportLogs():
                return self._import(order)

    def _record(self, decisions: Decisions, *entries: Entry) -> None:
        with self._store.one_transaction():
            self._store.set_state(OPERATOR, vars(decisions))
            self._store.log(entries)
        self.decisions = decisions

    def _note(self, note: Note) -> Answer:
        if note.channel is not None:
            channel_named(self._specs, note.channel)
        entry = Entry(note.time, note.channel, "note", note.text, details={"made_at": self._now})
        self._record(self.decisions, entry)
        return Answer(lines=[f"noted at {iso(note.time)}"])

    def _exclude(self, order: Exclude) -> Answer:
        if order.stop < order.start:
            raise OptionError("to", "it is before --from")
        decisions, answer, entries = self.decisions, Answer(), []
        for name in dict.fromkeys(order.channels):
            spec, number = channel_with_samples(self._specs, name), decisions.last_number + 1
            if sum(each.channel == name for each in decisions.exclusions) >= MOST_EXCLUSIONS:
                raise OptionError("channel", f"{name} has {MOST_EXCLUSIONS} exclusions; undo some")
            exclusion = Exclusion(order.start, order.stop, name, order.reason, number, self._now)
            exclusion, remarks = self._placed(exclusion, spec)
            exclusions = (*decisions.exclusions, exclusion)
            decisions = replace(decisions, exclusions=exclusions, last_number=number)
            details = {"exclusion": number, "made_at": self._now}
            entries.append(Entry(order.start, name, "exclusion", order.reason, order.stop, details))
            answer.lines.append(f"exclusion {number}: channel {name}, {exclusion.dates()}")
            answer.remarks += remarks
        self._record(decisions, *entries)
        return answer

    def _placed(self, exclusion: Exclusion, spec: ChannelSpec) -> tuple[Exclusion, list[str]]:
        """The exclusion with the date of a slot near it, and what there is to say about it."""
        try:
            past = Past(self._store.reader(), spec)
        except DataError:  # the channel has no samples yet
            return exclusion, []
        runs = past.times.slots_in([(exclusion.start, exclusion.stop)], past.extent)
        slot = runs[0].start if runs else past.extent.stop
        exclusion = replace(exclusion, grid_date=past.times.date_of(slot))
        remarks = (
            *self._remarks_on(exclusion, past, runs),
            *self._cautions(exclusion, spec, past, runs),
        )
        return exclusion, list(remarks)

    def _cautions(
        self, exclusion: Exclusion, spec: ChannelSpec, past: Past, runs: list[range]
    ) -> Iterator[str]:
        heard = ChannelState.from_parts(self._store.state(spec.series))[0].stale.last_sample
        newest = past.times.date_of(past.extent.stop - 1)
        is_live = heard is not None and self._now - heard < spec.intake.stale_after
        ahead = newest - heard if is_live and heard and newest else 0.0
        if exclusion.stop >= self._now and abs(ahead) > max(_CLOCKS_AGREE, 2 * past.times.tau0):
            yield (
                f"warning: an exclusion goes by the dates of {spec.name}, which are "
                f"{readable(ahead, signed=True)} from this host's clock"
            )
        if runs and spec.intake.conversion.wrap:
            yield (
                f"if the phase of {spec.name} slipped by whole cycles in that time, its time error "
                "stays off by those from then until now"
            )

    def _remarks_on(self, exclusion: Exclusion, past: Past, runs: list[range]) -> Iterator[str]:
        if not runs and exclusion.stop < self._now:
            dates = (past.times.date_of(slot) for slot in (past.extent.start, past.extent.stop - 1))
            stored = " to ".join("no date" if date is None else iso(date) for date in dates)
            yield f"warning: {exclusion.channel} has no sample in that time; there is {stored}"
        for run in runs:
            if (slots := past.widened(run)) != run:
                start, stop = (iso(past.times.date_of(at) or 0) for at in (slots[0], slots[-1]))
                yield (
                    f"only the thinned record of {exclusion.channel} is left of that time, so the "
                    f"exclusion is widened to what that can resolve: {start} to {stop}"
                )

    def _undo(self, order: Undo) -> Answer:
        exclusions = self.decisions.exclusions
        undone = next((each for each in exclusions if each.number == order.number), None)
        if undone is None:
            raise OptionError("undo", f"there is no exclusion {order.number}; --list shows them")
        message = f"{undone.title()} of {undone.dates()} is undone"
        details = {"exclusion": undone.number, "undone": True}
        self._record(
            replace(
                self.decisions, exclusions=tuple(each for each in exclusions if each != undone)
            ),
            Entry(self._now, undone.channel, "exclusion", message, details=details),
        )
        return Answer(lines=[f"channel {undone.channel}: {message}"])

    def _accept(self, order: Accept) -> Answer:
        spec = channel_named(self._specs, order.channel)
        rules = {} if spec.members else spec.rules
        if not (order.alert in rules and rules[order.alert].can_accept):
            fitting = ", ".join(name for name, rule in rules.items() if rule.can_accept) or "none"
            raise OptionError(
                "alert",
                f"{order.alert!r} is no degradation or jump alert of {spec.name}, which has "
                f"{fitting}. Only those judge by the clock's past; for another, change its limit",
            )
        accepted = self.decisions.accepted
        accepted = accepted | {spec.name: accepted.get(spec.name, {}) | {order.alert: self._now}}
        message = f"alert {order.alert} takes the present as the new normal"
        entry = Entry(self._now, spec.name, "accept", message, details={"alert": order.alert})
        self._record(replace(self.decisions, accepted=accepted), entry)
        return Answer(lines=[f"channel {spec.name}: {message}"])

    def _import(self, order: ImportLogs) -> Answer:
        spec = channel_with_samples(self._specs, order.series.channel)
        if spec.series != order.series:
            raise OptionError("config", f"the daemon has other settings for {spec.name}; reload it")
        specs = self.decisions.applied_to({**self._specs, spec.name: spec})
        work = Import(self._store, specs, specs[spec.name], order.start)
        work.run(order.logs)
        if work.counts["added"]:
            self._record(self.decisions, Entry(self._now, spec.name, "import", work.summary()))
        derived = (
            f"channel {name}: {count:,} samples derived" for name, count in work.derived.items()
        )
        return Answer(
            lines=[f"channel {spec.name}: {work.summary()}", *derived], remarks=work.remarks
        )
