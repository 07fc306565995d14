"""The front half of a channel: bytes in, blocks of samples on the time grid out."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Break, Event, Notice, Reading, Rejected, quoted
from stabvard.monitor.cadence import ArrivalCadence, TagCadence, cadence_warning
from stabvard.monitor.journal import Journal
from stabvard.monitor.settings import IntakeSettings
from stabvard.monitor.tagged import TaggedPlacer
from stabvard.monitor.timeline import Block, Timeline
from stabvard.monitor.untagged import UntaggedPlacer

_REMEMBERED_BATCHES = 256
_ABSURD_FREQUENCY = 1e3
_FAR_FROM_NOMINAL = 0.01
_AVERAGING = {
    "lambda": "the counter averages inside its gate (Lambda type), so the Allan deviation reads "
    "low at short tau and tends to the modified one",
    "omega": "the counter fits a line inside its gate (Omega type), so the Allan deviation reads "
    "low at short tau and tends to the parabolic one",
}


class Intake:
    """Arrival times are seconds on a clock that never steps; None for a recording."""

    def __init__(
        self, settings: IntakeSettings, decoder: Decoder | None = None, first_slot: int = 0
    ) -> None:
        self.settings = settings
        self.decoder = decoder or Decoder(settings.selection)
        self.journal = Journal()
        self.recall: Callable[[int], float | None] = lambda slot: None
        """Looks up a sample that has been analysed, to tell a duplicate from a stepped clock."""
        conversion = self._conversion = settings.conversion
        tau0, stale_after = float(conversion.tau0), settings.stale_after
        self._tau0, self._stamps = tau0, conversion.input == "timestamp"
        self._modulus = float(conversion.wrap) if self._stamps and conversion.wrap else None
        self.timeline = Timeline(settings.horizon, conversion.cycle, first_slot)
        self._tagged = TaggedPlacer(
            self.timeline,
            self.journal,
            lambda slot: self.recall(slot),
            tau0=tau0,
            slack=stale_after,
            gain=1 / 4 if self._stamps else 1 / 16 if settings.by_arrival else 1 / 256,
        )
        self._untagged = UntaggedPlacer(self.timeline, tau0=tau0, stale_after=stale_after)
        self._tag_cadence, self._arrivals = TagCadence(tau0), ArrivalCadence(tau0, stale_after)
        self._batches: deque[int] = deque(maxlen=_REMEMBERED_BATCHES)

    def feed(self, data: bytes, arrival: float | None = None) -> None:
        self.take(self.decoder.feed(data), arrival)

    def message(self, payload: bytes, arrival: float | None = None) -> None:
        events = self.decoder.message(payload)
        # A batch that is sent again may reach further back than any sample still in memory.
        if len(events) > 2 and type(events[-1]) is Reading and events[-1].time is not None:
            if hash(payload) in self._batches:
                self.journal.reject(Rejected("duplicate", "a message came twice"), len(events))
                return
            self._batches.append(hash(payload))
        self.take(events, arrival)

    def take(self, events: Iterable[Event], arrival: float | None = None) -> None:
        for event in events:
            if type(event) is Reading:
                self._place(event, arrival)
            elif isinstance(event, Rejected):
                self.journal.reject(event)
            elif isinstance(event, Notice):
                self.journal.warnings[event.topic] = event.text
            elif isinstance(event, Break):
                self._break(event)
            elif not isinstance(event, Reading):
                samples = self._conversion.samples(event.values)
                if lost := len(event.values) - len(samples):
                    self.journal.reject(Rejected("out_of_range", "a number is too large"), lost)
                self.timeline.extend(samples)

    def _place(self, reading: Reading, arrival: float | None) -> None:
        value, time = self._conversion.sample(reading.value), reading.time
        if self._stamps and value is not None:
            if value != value:
                return  # the next timestamp will show the gap
            time = float(reading.value) * float(self._conversion.unit)
            value = value if abs(time) < 1e12 else None
        if value is None:
            self.journal.reject(Rejected("out_of_range", f"no reading is {quoted(reading.value)}"))
            return
        if time is None and self.settings.by_arrival:
            time = arrival
        if time is None:
            self._untagged.place(value, arrival)
            if arrival is not None:
                self._arrivals.add(arrival)
        else:
            self._tag_cadence.add(time)
            self._tagged.place(time, value, arrival, self._modulus or reading.modulus)

    def _break(self, event: Break) -> None:
        self._untagged.release()
        timeline = self.timeline
        if timeline.head > timeline.first and not timeline.broken:
            self.journal.breaks.append(event.why)
        timeline.broken = True
        if event.new_time_base:
            self._tagged.new_time_base()
            self._untagged.interrupted(backlog=False)

    def interrupted(self, *, backlog: bool) -> None:
        """The source was away. With `backlog` it may still deliver what was sent meanwhile."""
        self._untagged.interrupted(backlog=backlog)
        if backlog:
            self._tagged.forget_pace()

    def nothing_waited(self) -> None:
        self._untagged.nothing_waited()

    def tick(self, now: float) -> None:
        self._tagged.tick(now)
        self._untagged.tick(now)
        self.timeline.seal()

    def finish(self) -> None:
        """The end of a recording."""
        self.take(self.decoder.finish())
        self._tagged.finish()
        self._tag_cadence.finish()
        self.timeline.seal()

    def newest_time(self) -> float | None:
        """The time tag of the newest slot, if readings have tags."""
        return self._tagged.time_of(self.timeline.head - 1)

    def warnings(self) -> dict[str, str]:
        """Why the numbers may not be what they seem, by topic."""
        settings = self.settings
        found = dict(settings.notices) | self.journal.warnings
        frequency = settings.kind == "frequency"
        for what, step in (
            ("readings arrive", self._arrivals.wrong_step),
            ("the time tags are", self._tag_cadence.wrong_step),
        ):
            if step is not None:
                found["tau0"] = cadence_warning(what, step, self._tau0, frequency)
        if frequency and (size := self.timeline.newest_size()) > _ABSURD_FREQUENCY:
            found["nominal"] = (
                f"a fractional frequency of {size:.3g} is absurd; readings in Hz need nominal"
            )
        elif frequency and self._conversion.nominal and size > _FAR_FROM_NOMINAL:
            found["nominal"] = (
                f"the readings are {100 * size:.3g} % from nominal; check it and unit"
            )
        if frequency and settings.gate and settings.gate < self._conversion.tau0:
            found["dead_time"] = (
                f"the gate is {float(settings.gate):g} s of each {self._tau0:g} s, and with dead "
                "time the result is not a true Allan deviation"
            )
        if frequency and settings.averaging in _AVERAGING:
            found["averaging"] = _AVERAGING[settings.averaging]
        return found

    def state(self) -> dict[str, Any]:
        """What a later run needs, beside the samples, to carry on with the same grid."""
        return {
            "head": self.timeline.head,
            "last_arrival": self.timeline.last_arrival,
            "broken": self.timeline.broken,
            "followed": self.decoder.parser.followed,
            "tagged": self._tagged.state(),
            "untagged": self._untagged.state(),
        }

    def restore(self, blocks: Iterable[Block], state: dict[str, Any] | None) -> None:
        for block in blocks:
            self.timeline.remember(block)
        if state is None or state["head"] != self.timeline.head:  # the store was damaged
            self.timeline.broken = True
            return
        self.timeline.last_arrival = state["last_arrival"]
        self.timeline.broken = state["broken"]
        if self.settings.selection.select is None:
            self.decoder.parser.followed = state["followed"]
        self._tagged.restore(state["tagged"])
        if state["untagged"]:
            self._untagged.restore(state["untagged"])
