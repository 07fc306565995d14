"""The front of a channel: bytes in, strips of samples on the time grid out."""

from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b
from math import isnan
from typing import Any

from stabvard.errors import StateError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Break, Event, Notice, Reading, Rejected, quoted
from stabvard.intake.cadence import ArrivalCadence, TagCadence, cadence_warning
from stabvard.intake.options import IntakeOptions
from stabvard.intake.tagged import TaggedPlacer, TaggedState
from stabvard.intake.timeline import Timeline, TimelineState
from stabvard.intake.troubles import Troubles
from stabvard.intake.untagged import UntaggedPlacer, UntaggedState
from stabvard.slots import Strip

_REMEMBERED_BATCHES = 256
_ABSURD_FREQUENCY = 1e3  # as a fraction: only readings in Hz are this large
_FAR_FROM_NOMINAL = 0.01  # a hundred times the error of a poor crystal
# How much of each tag's residual the grid follows. Timestamps are the measurement itself, and may
# be far off frequency. Arrival times jitter, and other tags are steadier than either.
_TIMESTAMP_GAIN, _ARRIVAL_GAIN, _TAG_GAIN = 1 / 4, 1 / 16, 1 / 256
_AVERAGING = {
    "lambda": "the counter averages inside its gate (Lambda type), so the Allan deviation reads "
    "low at short tau and tends to the modified one",
    "omega": "the counter fits a line inside its gate (Omega type), so the Allan deviation reads "
    "low at short tau and tends to the parabolic one",
}


@dataclass(frozen=True)
class IntakeState:
    """What a later run needs, beside the samples, to carry on as if it had not stopped."""

    timeline: TimelineState
    tagged: TaggedState
    untagged: UntaggedState
    parser: Any
    """The parser's memory, whose type it checks itself."""
    notices: dict[str, str]


class Intake:
    """Parses a channel's input, converts each reading, and finds its slot.

    Arrival times are seconds on a clock that never steps; None for a recording. A reading that is
    sent again is recognised for `memory` slots.
    """

    def __init__(
        self, options: IntakeOptions, decoder: Decoder | None, first_slot: int, memory: int
    ) -> None:
        self.options = options
        self.decoder = decoder or Decoder(options.selection)
        self.troubles = Troubles()
        self.batches: tuple[int, ...] = ()
        """A digest of each of the latest messages that held several tagged readings."""
        conversion = self._conversion = options.conversion
        tau0, stale_after = float(conversion.tau0), options.stale_after
        self._tau0, self._stamps = tau0, conversion.input == "timestamp"
        self._modulus = float(conversion.wrap) if self._stamps and conversion.wrap else None
        self.timeline = Timeline(options.horizon, conversion.cycle, first_slot, memory)
        gain = _ARRIVAL_GAIN if options.by_arrival else _TAG_GAIN
        self._tagged = TaggedPlacer(
            self.timeline,
            self.troubles,
            tau0=tau0,
            slack=stale_after,
            gain=_TIMESTAMP_GAIN if self._stamps else gain,
        )
        self._untagged = UntaggedPlacer(self.timeline, tau0=tau0, stale_after=stale_after)
        self._tag_cadence, self._arrivals = TagCadence(tau0), ArrivalCadence(tau0, stale_after)

    def message(self, payload: bytes, arrival: float | None = None) -> None:
        events = self.decoder.message(payload)
        # A batch that is sent again may reach further back than any sample that is remembered.
        if len(events) > 2 and type(events[-1]) is Reading and events[-1].time is not None:
            digest = int.from_bytes(blake2b(payload, digest_size=6).digest())
            if digest in self.batches:
                self.troubles.reject(Rejected("duplicate", "a message came twice"), len(events))
                return
            self.batches = (*self.batches[1 - _REMEMBERED_BATCHES :], digest)
        self.take(events, arrival)

    def take(self, events: Iterable[Event], arrival: float | None = None) -> None:
        for event in events:
            if type(event) is Reading:
                self._read(event, arrival)
            elif isinstance(event, Rejected):
                self.troubles.reject(event)
            elif isinstance(event, Notice):
                self.troubles.notice(event)
            elif isinstance(event, Break):
                self._break(event)
            elif not isinstance(event, Reading):
                samples = self._conversion.samples(event.values)
                if lost := len(event.values) - len(samples):
                    self.troubles.reject(Rejected("out_of_range", "a number is too large"), lost)
                self.timeline.extend(samples, arrival)

    def _read(self, reading: Reading, arrival: float | None) -> None:
        value, time = self._conversion.sample(reading.value), reading.time
        if self._stamps and value is not None:
            if isnan(value):
                return  # the next timestamp will show the gap
            time = float(reading.value) * float(self._conversion.unit)
            value = value if abs(time) < 1e12 else None
        if value is None:
            self.troubles.reject(Rejected("out_of_range", f"no reading is {quoted(reading.value)}"))
        else:
            self.place(value, time, arrival, self._modulus or reading.modulus)

    def place(
        self, value: float, time: float | None, arrival: float | None, modulus: float | None = None
    ) -> None:
        """Find the slot of a sample that needs no conversion."""
        if time is None and self.options.by_arrival:
            time = arrival
        if time is None:
            self._untagged.place(value, arrival)
            if arrival is not None:
                self._arrivals.add(arrival)
        else:
            self._tag_cadence.add(time)
            self._tagged.place(time, value, arrival, modulus)

    def _break(self, event: Break) -> None:
        self._untagged.release()
        timeline = self.timeline
        if timeline.head > timeline.first and not timeline.broken:
            self.troubles.breaks.append(event.why)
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

    def finish(self) -> None:
        """The end of a recording."""
        self.take(self.decoder.finish())
        self._tagged.finish()
        self._tag_cadence.finish()

    def newest_time(self) -> float | None:
        """The time tag of the newest slot, if readings have tags."""
        return self._tagged.time_of(self.timeline.head - 1)

    def warnings(self) -> dict[str, str]:
        """Why the numbers may not be what they seem, by topic."""
        options = self.options
        found = {topic: text for topic, text in options.notices if text} | self.troubles.notices
        frequency = options.kind == "frequency"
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
        if frequency and options.gate and options.gate < self._conversion.tau0:
            found["dead_time"] = (
                f"the gate is {float(options.gate):g} s of each {self._tau0:g} s, and with dead "
                "time the result is not a true Allan deviation"
            )
        if frequency and options.averaging in _AVERAGING:
            found["averaging"] = _AVERAGING[options.averaging]
        return found

    def state(self) -> IntakeState:
        return IntakeState(
            self.timeline.state(),
            self._tagged.state(),
            self._untagged.state(),
            self.decoder.parser.state(),
            dict(self.troubles.notices),
        )

    def resume(self, strips: Iterable[Strip], state: IntakeState | None) -> bool:
        """Carry on after an earlier run. Without a state that fits its samples, that is a break."""
        if not self.timeline.resume(strips, state.timeline if state else None) or state is None:
            return False
        self._tagged.resume(state.tagged)
        self._untagged.resume(state.untagged)
        try:
            if self.decoder.parser.resume(state.parser):
                self.troubles.notices |= state.notices
        except StateError as error:
            self.take([Break(f"the parser's saved state is unusable ({error})", True)])
        return True
