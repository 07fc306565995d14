"""The front of a channel: bytes in, strips of samples on the time grid out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import blake2b
from math import isnan, nan
from typing import Any

import numpy as np

from stabvard.errors import StateError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Break, Event, Notice, Reading, Rejected, Run, quoted
from stabvard.formats.row_search import FEWEST_REGULAR
from stabvard.formats.text.numbers import LATEST_TAG
from stabvard.intake import warning_signs
from stabvard.intake.beat import Beat, BeatState
from stabvard.intake.cadence import ArrivalCadence, TagCadence, cadence_warning
from stabvard.intake.correction import Corrector, Row
from stabvard.intake.correction_check import CorrectionCheck, CorrectionVerdict, Pairing
from stabvard.intake.dating import Dating, DatingState
from stabvard.intake.options import IntakeOptions
from stabvard.intake.tagged import TaggedPlacer, TaggedState, rollover_warning
from stabvard.intake.timeline import Timeline, TimelineState
from stabvard.intake.troubles import Troubles
from stabvard.intake.untagged import UntaggedPlacer, UntaggedState
from stabvard.series.arrays import Floats
from stabvard.series.strip import MAX_MAGNITUDE, Strip, Unlocked, Value, reading_of
from stabvard.series.time_map import TimeMap

_REMEMBERED_BATCHES = 256  # messages; a round number
_FAR_BEYOND_THE_WRAP = 4  # cycles; a round number
_WILD_READINGS = 16  # more than the tame ones, before that is a warning
_MOST_AT_ONCE = 8192  # readings; what follows an odd one among them is worked out in vain
_NOT_LOCKED = "the clock was not locked"
_BEAT_ERROR = 0.01  # of the beat, which scales every deviation
# How much of each tag's residual the grid follows. Timestamps are the measurement itself, and may
# be far off frequency. Arrival times jitter, and other tags are steadier than either.
_TIMESTAMP_GAIN, _ARRIVAL_GAIN, _TAG_GAIN = 1 / 4, 1 / 16, 1 / 256


def _grid_gain(options: IntakeOptions) -> float:
    if options.conversion.input == "timestamp" or options.conversion.beat:
        return _TIMESTAMP_GAIN
    if options.by_arrival:
        return _ARRIVAL_GAIN
    return 0 if options.carries_phase else _TAG_GAIN


@dataclass(frozen=True)
class IntakeState:
    """What a later run needs, beside the samples, to carry on as if it had not stopped."""

    timeline: TimelineState
    tagged: TaggedState
    untagged: UntaggedState
    parser: Any
    """The parser's memory, whose type it checks itself."""
    notices: dict[str, str]
    beat: BeatState | None = None
    uncorrected: tuple[Row, ...] = ()
    dating: DatingState = field(default_factory=DatingState)
    correction: CorrectionVerdict | None = None


class Intake:
    """Parses a channel's input, converts each reading, and finds its slot.

    Arrival times are seconds on a clock that never steps; None for a recording. A reading that is
    sent again is recognised for `memory` slots.
    """

    def __init__(
        self,
        options: IntakeOptions,
        decoder: Decoder | None,
        times: TimeMap,
        first_slot: int,
        memory: int,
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
        self.times = times
        self.dating = Dating(
            times, tags_are_arrivals=options.by_arrival, announces=options.announces
        )
        placing = self.timeline, self.dating, self.troubles
        self._tagged = TaggedPlacer(*placing, slack=stale_after, gain=_grid_gain(options))
        joins = options.kind == "phase" and not conversion.beat
        self._untagged = UntaggedPlacer(*placing, stale_after=stale_after, joins=joins)
        self._tag_cadence, self._arrivals = TagCadence(tau0), ArrivalCadence(tau0, stale_after)
        self.beat = Beat(conversion.beat_cycle, tau0) if conversion.beat_cycle else None
        self.correction_check = CorrectionCheck(
            Pairing(options.correction_sign, options.correction_shift), memory
        )
        self._corrector = Corrector(self.correction_check, tau0)
        self._wrap = float(conversion.wrap / conversion.unit) if conversion.wrap else None
        self._last_wrapped, self._wild_readings = 0.0, 0
        self._passed_over, self._silence = 0, 0.0
        """The decoder's count at the last reading, and the seconds since that."""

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
        self.dating.first_date = self.decoder.parser.header.start
        for event in events:
            if type(event) is Reading:
                self._read(event, arrival)
            elif isinstance(event, Rejected):
                self.troubles.reject(event)
            elif isinstance(event, Notice):
                self.troubles.notice(event)
            elif isinstance(event, Break):
                self._break(event)
            elif isinstance(event, Run):
                self._read_a_run(event, arrival)

    def _read_a_run(self, run: Run, arrival: float | None) -> None:
        """Take many readings, with the same outcome as one by one. A recording's go faster."""
        is_quick = arrival is None and self.options.takes_runs
        samples = self._conversion.samples(run) if is_quick else None
        times = run.values * float(self._conversion.unit) if self._stamps else run.times
        if samples is None or (times is not None and not np.abs(times).max() < LATEST_TAG):
            self.take(run.readings(), arrival)
        elif times is None:
            self._passed_over, self._silence = self.decoder.passed_over, 0.0
            self.extend(samples)
        else:
            self._place_a_tagged_run(run, times, samples)

    def _place_a_tagged_run(self, run: Run, times: Floats, samples: Floats) -> None:
        """Place the readings that follow each other by tau0 together, and the others singly."""
        modulus, done = self._modulus or run.modulus, 0
        steps = np.diff(times) % modulus if modulus else np.diff(times)
        irregular = np.flatnonzero(np.abs(steps / self._tau0 - 1) >= 0.5) + 1
        for stop in [*irregular.tolist(), len(times)]:
            singly = 1
            while done < stop:
                self.take(run.readings(done, min(done + singly, stop)))
                done = min(done + singly, stop)
                if stop - done >= FEWEST_REGULAR:
                    part = slice(done, min(done + _MOST_AT_ONCE, stop))
                    placed = self._tagged.place_many(times[part], samples[part], modulus)
                    self._tag_cadence.extend(times[part][:placed], samples[part][:placed])
                    done += placed
                    singly = 1 if placed >= FEWEST_REGULAR else 2 * singly

    def extend(self, samples: Floats) -> None:
        """Place many samples of a recording, which have no tags and need no conversion."""
        if len(samples):
            self._untagged.release()
            self.dating.follow(self.timeline.head, None, None)
            self.timeline.extend(samples)

    def _read(self, reading: Reading, arrival: float | None) -> None:
        number, time = self._conversion.sample(reading.value), reading.time
        if self._stamps and number is not None:
            if isnan(number):
                return  # the next timestamp will show the gap
            time = float(reading.value) * float(self._conversion.unit)
            number = number if abs(time) < LATEST_TAG else None
        if number is None:
            self.troubles.reject(Rejected("out_of_range", f"no reading is {quoted(reading.value)}"))
            return
        value = number if reading.is_locked else self._unlocked(number)
        self._passed_over, self._silence = self.decoder.passed_over, 0.0
        if self._wrap and not self._stamps:
            self._check_the_wrap(float(reading.value), self._wrap)
        if reading.is_leap_second and time is not None:
            self._tagged.leaps(time)
        if reading.correction is not None:
            self.decoder.parser.used.add("correction")
            size = reading.correction * float(self._conversion.scale)
            size = size if abs(size) <= MAX_MAGNITUDE else nan
            if (corrected := self._corrector.add(Row(time, value, size))) is None:
                return
            time, value = corrected
        self._place(value, time, arrival, self._modulus or reading.modulus, reading.turn)

    def _unlocked(self, number: float) -> Value:
        """The value for a reading of a clock that is not locked."""
        if self.timeline.has_samples and not self.timeline.broken:
            self.troubles.broke(self.timeline.head, _NOT_LOCKED)
        if self.beat is not None:
            self.beat.interrupted()
        return Unlocked(number)

    def _check_the_wrap(self, reading: float, wrap: float) -> None:
        is_wild = (
            abs(reading) > _FAR_BEYOND_THE_WRAP * wrap and abs(reading - self._last_wrapped) > wrap
        )
        count = self._wild_readings + (1 if is_wild else -1)
        self._last_wrapped, self._wild_readings = reading, min(max(count, 0), 2 * _WILD_READINGS)

    def _place(
        self,
        value: Value,
        time: float | None,
        arrival: float | None,
        modulus: float | None,
        turn: int | None,
    ) -> None:
        if time is None and self.options.by_arrival:
            time = arrival
        if self.beat is not None and not isinstance(value, Unlocked):
            value = self.beat.unwrapped(value, time)
        if time is None:
            self._untagged.place(value, arrival, turn)
            if arrival is not None:
                self._arrivals.add(arrival)
        else:
            if self.options.carries_phase:
                self.decoder.parser.used.add("timing")
            self._tag_cadence.add(time, reading_of(value))
            self._tagged.place(time, value, arrival, modulus)

    def place_in(self, slot: int, value: Value, time: float | None, arrival: float | None) -> None:
        """Place a difference's sample, whose slot is known. `time` is needed only with a beat."""
        if isinstance(value, Unlocked):
            value = self._unlocked(value.reading)
        elif self.beat is not None and not isnan(value):
            value = self.beat.unwrapped(value, time)
        if slot >= self.timeline.head:
            self.timeline.put(slot, value, arrival)
        else:
            self.timeline.fill(slot, value, arrival)

    def _break(self, event: Break) -> None:
        self._untagged.release()
        timeline = self.timeline
        if timeline.head > timeline.first and not timeline.broken:
            self.troubles.broke(timeline.head, event.why)
        timeline.broken, self._corrector.rows = True, ()
        if self.beat is not None:
            self.beat.interrupted()
        if event.new_time_base:
            self._tagged.new_time_base()
            self._untagged.interrupted(backlog=False)

    def interrupted(self, *, backlog: bool) -> None:
        """The source was away. With `backlog` it may still deliver what was sent meanwhile."""
        self._untagged.interrupted(backlog=backlog)
        self._arrivals.interrupted()
        if backlog:
            self._tagged.forget_pace()

    def nothing_waited(self) -> None:
        self._untagged.nothing_waited()

    def tick(self, now: float) -> None:
        self._silence = now - (self.timeline.last_arrival or now)
        self._tagged.tick(now)
        self._untagged.tick(now)

    def finish(self) -> None:
        """The end of a recording."""
        self.take(self.decoder.finish())
        self._tagged.finish()
        self._untagged.release()
        self._tag_cadence.finish()
        self.correction_check.check()

    def newest_held(self) -> float | None:
        """The arrival of the newest sample that waits for its slot, as those of a backlog do."""
        return self._untagged.newest_held

    def newest_tag(self) -> float | None:
        """The time tag of the newest slot, if readings have tags."""
        return self._tagged.time_of(self.timeline.head - 1)

    def warnings(self) -> dict[str, str]:
        """Why the numbers may not be what they seem, by topic."""
        options, decoder, timeline = self.options, self.decoder, self.timeline
        found = {topic: text for topic, text in options.notices if text} | self.troubles.notices
        found.update(self._about_the_timing())
        if options.conversion.input != "environment":
            found.update(warning_signs.about_the_counter(options))
            found.update(warning_signs.about_the_heading(options, decoder))
            found.update(
                warning_signs.about_the_samples(options, timeline.newest(), decoder.parser)
            )
        if timeline.accepted and not options.has_a_correction_channel:
            found.update(warning_signs.about_idle_options(options, decoder.parser.used))
        if not timeline.accepted or self._silence > options.stale_after:
            found.update(
                warning_signs.about_the_lines(decoder, decoder.passed_over - self._passed_over)
            )
        if text := self.correction_check.warning():
            found["correction"] = text
        if self._wild_readings >= _WILD_READINGS:
            found["wrap"] = (
                "the readings lie far outside wrap, and move by more than it; check it and unit, "
                "or for a dual mixer give beat in its place"
            )
        if self.beat and abs((self.beat.ratio or 1) - 1) > _BEAT_ERROR:
            true = float(self._conversion.beat or 0) * (self.beat.ratio or 1)
            found["beat"] = (
                f"the wraps show a beat of {true:.5g} Hz, so the scale is off; give that"
            )
        return found

    def _about_the_timing(self) -> Iterator[warning_signs.Caution]:
        options, is_frequency = self.options, self.options.kind == "frequency"
        for what, step in (
            ("readings arrive", self._arrivals.wrong_step),
            ("the time tags are", self._tag_cadence.wrong_step),
        ):
            if step is not None and not (options.carries_phase and 0.7 < step / self._tau0 < 1.4):
                yield "tau0", cadence_warning(what, step, self._tau0, is_frequency)
        if self._tagged.rollovers:
            yield "rollover", rollover_warning(self._tagged.rollovers)
        is_uncarried = self._conversion.input == "phase" and options.timing == "auto"
        if is_uncarried and self._tag_cadence.moves_with_the_tags and not self.beat:
            text = "the phase moves with the jitter of its time tags, which then passes for noise"
            yield "timing", f"{text}; if the tags are the readings' true times, give timing exact"

    def state(self) -> IntakeState:
        return IntakeState(
            self.timeline.state(),
            self._tagged.state(),
            self._untagged.state(),
            self.decoder.parser.state(),
            dict(self.troubles.notices),
            self.beat.state if self.beat else None,
            self._corrector.rows,
            self.dating.state(),
            self.correction_check.state(),
        )

    def resume(self, strips: Iterable[Strip], state: IntakeState | None) -> bool:
        """Carry on after an earlier run. Without a state that fits its samples, that is a break."""
        if state and state.tagged.origin is None:
            self._untagged.keep_a_past()
        if not self.timeline.resume(strips, state.timeline if state else None) or state is None:
            return False
        self.dating.resume(state.dating)
        self._tagged.resume(state.tagged)
        self._untagged.resume(state.untagged)
        self._corrector.rows = state.uncorrected
        self.correction_check.resume(state.correction)
        if self.beat is not None and state.beat is not None:
            self.beat.state = state.beat
        try:
            if self.decoder.parser.resume(state.parser):
                self.troubles.notices |= state.notices
        except StateError as error:
            self.take([Break(f"the parser's saved state is unusable ({error})", True)])
        return True
