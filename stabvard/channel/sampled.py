"""A channel with samples, from its bytes to its alerts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import isnan
from typing import NamedTuple, Protocol

import numpy as np

from stabvard.alerts.alert import Change, Doubt
from stabvard.alerts.causes import explanation
from stabvard.alerts.rule import Rule
from stabvard.alerts.rules.stuck import NEVER_CHANGED, StuckMemory
from stabvard.alerts.stale import Now
from stabvard.analysis.excluder import DatedExcluder
from stabvard.analysis.excluding_analysis import ExcludingAnalysis
from stabvard.analysis.passes.result import Pass
from stabvard.analysis.report import Report
from stabvard.analysis.screening import RECENT_SLOTS
from stabvard.channel.backlog import Backlog, Progress
from stabvard.channel.lock import LockState, LockWatch
from stabvard.channel.looks import Looks
from stabvard.channel.outages import Outages
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, History, Provenance, Update
from stabvard.channel.watched import PassJob, Watched
from stabvard.diagnostics.ageing import AgeingPass
from stabvard.diagnostics.full_pass import FullPass, full_report
from stabvard.diagnostics.sensors.environment import fitted_environment
from stabvard.diagnostics.sensors.readings import readings_beside
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Break, Event
from stabvard.intake.intake import Intake
from stabvard.intake.timeline import MOST_WANTED, Timeline
from stabvard.series.arrays import Floats
from stabvard.series.exclusions import ExcludedRun, Exclusion, excluded_runs
from stabvard.series.strip import Correction, Position, Strip, flattened
from stabvard.series.time_map import SLACK, TimeMap
from stabvard.units import readable

MAX_WATCHED_BACKLOG = 3_000_000
"""With more samples than this waiting, alerts skip ahead to the newest."""
_LONGEST_EXPLAINED = 1 << 18  # slots; an alert that fires waits some 0.1 s for the sensors' fit


class Follower(Protocol):
    """A channel that is made from this one."""

    def follow(self, parent: "Channel", corrected: Sequence[int]) -> None:
        """The parent has had input, and late readings have changed the slots `corrected`."""

    def wanted_from(self, parent: "Channel") -> int | None:
        """The slot from which the parent's timeline must keep its samples for the follower."""

    def needs_to_see(self, parent: "Channel") -> Position | None:
        """Where the parent's analysis must wait until the follower has looked."""


class Counts(NamedTuple):
    samples: int
    missing: int
    outliers: int


class Channel(Watched):
    """One series from its bytes to its alerts: intake, running sums, analysis and one state.

    Input only finds each reading its slot, which is quick. The rest waits in a backlog, and is done
    step by step. Time is always an argument: arrivals are seconds on a clock that never steps, and
    None for a recording.
    """

    def __init__(
        self,
        spec: ChannelSpec,
        history: History | None = None,
        *,
        decoder: Decoder | None = None,
        first_slot: int = 0,
    ) -> None:
        """With no `history`, not even an empty one, its samples are not kept for a store."""
        self._unsaved: list[Strip] | None = None if history is None else []
        history = history or History(first_slot)
        super().__init__(spec, history)
        self.parents: Sequence[Channel] = ()
        self.sensors: list[Channel] = []
        self._followers: list[Follower] = []
        anchors = {anchor.slot: anchor for anchor in history.anchors}.values()
        self.times = TimeMap(float(spec.options.tau0), anchors, spec.tag_source)
        self.intake = Intake(spec.intake, decoder, self.times, history.first, spec.recognised_slots)
        self.timeline: Timeline = self.intake.timeline
        wrap, delay = spec.intake.conversion.wrap, spec.options.delay
        self.timeline.expected = delay if wrap else 0.0
        self._digests = list({digest.era: digest for digest in history.digests}.values())
        self._first = history.first
        self._accepted = 0
        self._lost_from: int | None = None
        saved, strips = self._resumed, flattened(history.strips)
        is_new = not strips and saved.intake is None
        self.is_whole = is_new or self.intake.resume(strips, saved.intake)
        """Whether it carries on exactly where its history ends."""
        self.intake.batches, self._saved_subtraction = saved.batches, saved.subtraction
        self.lock = LockWatch(saved.lock or LockState(), self.times.tau0)
        self._stored_to = self.position
        self._counts_at_start: Counts | None = None
        progress = (self.is_whole and saved.progress) or Progress(self.position.head)
        self._excluder = DatedExcluder(spec.exclusions, self.times, history.first, history.excluded)
        self._backlog = Backlog(
            history.first, strips, progress, self.position, self._excluder.masked
        )
        self._outages = Outages(spec.intake.stale_after / self.times.tau0)
        lost = saved.intake is not None and saved.intake.timeline.head > self.position.head
        earliest = min([history.first, *(digest.first for digest in self._digests)])
        self._resume_alerts(earliest, progress.watched, samples_were_lost=lost)
        if not self.is_whole:
            self._forget_the_times_of_lost_slots()
            self.notes.append("its saved time grid does not fit its samples, so there is a break")
        self._provenance = Provenance(
            spec.origin, f"{wrap} at {delay}" if wrap and delay else str(wrap)
        )
        if saved.provenance is not None:
            self._break_if_moved(saved.provenance)
        if spec.exclusions and self.timeline.cycle:
            self.timeline.is_excluded = lambda slot: self._excluder.touches(slot, slot + 1)
            if saved.known_exclusions != self._dates_of_exclusions:
                self._break_if_slipped(strips, history.excluded)
        self._resumed = ChannelState()  # all that is of use has been taken from it

    def _forget_the_times_of_lost_slots(self) -> None:
        """Whatever comes next begins a time base, and no anchor beyond the head can be right."""
        del self.times.anchors[self.times.count_before(self.timeline.head) :]
        self.intake.dating.is_interrupted, self._lost_from = True, self.timeline.head

    def _break_if_moved(self, old: Provenance) -> None:
        new = self._provenance
        if old.origin != new.origin:
            self.intake.take([Break(f"the readings came from {old.origin}, and now {new.origin}")])
        elif old.wrap not in (None, new.wrap):
            self.intake.take([Break("wrap, or the delay of a wrapped phase, has changed")])

    def _break_if_slipped(self, strips: Sequence[Strip], runs: Sequence[ExcludedRun]) -> None:
        """Take wrapped phase back to its own cycle, if a past exclusion has left it in another."""
        for run in runs:
            earlier = Strip.of_strips(strips, run.start - RECENT_SLOTS, run.start).values
            earlier = earlier[~np.isnan(earlier)]
            is_suspect = run.is_joined is False and self.timeline.origin < run.stop and len(earlier)
            if is_suspect and self.timeline.has_slipped_since(float(earlier[-1])):
                self.intake.take([Break("the phase slipped by whole cycles in an exclusion")])

    # Input

    def feed(self, data: bytes, arrival: float | None = None) -> None:
        """Take any part of a byte stream."""
        self.take(self.intake.decoder.feed(data), arrival)

    def message(self, payload: bytes, arrival: float | None = None) -> None:
        """Take whole lines, or one document."""
        self.intake.message(payload, arrival)
        self._hand_on()

    def take(self, events: Sequence[Event], arrival: float | None = None) -> None:
        self.intake.take(events, arrival)
        self._hand_on()

    def extend(self, samples: Floats) -> None:
        """Take untagged samples that need no conversion."""
        self.intake.extend(samples)
        self._hand_on()

    def opened(self, *, mid_line: bool) -> None:
        """A byte stream begins, perhaps in the middle of a line."""
        self.intake.decoder.reopened(mid_line=mid_line)

    def heading(self, data: bytes) -> None:
        """The start of a stream that is joined further on."""
        self.intake.decoder.heading(data)

    def interrupted(self, *, backlog: bool) -> None:
        """The source was away. With `backlog` it may still deliver what was sent meanwhile."""
        self.intake.interrupted(backlog=backlog)
        self._is_saved = False

    def nothing_waited(self) -> None:
        """There could have been a backlog, and there is none."""
        self.intake.nothing_waited()
        self._is_saved = False

    def finish(self) -> None:
        """The end of a recording."""
        self.intake.finish()
        self._hand_on()

    def set_host_clock(self, now: Now) -> None:
        """Tell it how arrival times turn into dates."""
        self.intake.dating.set_host_offset(now.unix - now.steady)

    def tick(self, now: Now) -> None:
        super().tick(now)
        self.set_host_clock(now)
        timeline, before = self.timeline, self.position
        self.intake.tick(now.steady)
        if self.position != before:
            self._hand_on()
        # Gaps, which a counter with no signal sends, do not keep a channel up.
        if timeline.accepted != self._accepted:
            self._accepted, self._is_saved = timeline.accepted, False
            arrival, self.intake.troubles.since_a_sample = timeline.last_arrival, None
            self.staleness.hear(now.steady if arrival is None else arrival, now)
        if (arrival := self.intake.newest_held()) and arrival > self.staleness.heard(now):
            self.intake.troubles.since_a_sample = None
            self.staleness.hear(arrival, now)

    def set_followers(self, followers: list[Follower]) -> None:
        self._followers = followers
        self._keep_what_is_wanted()

    def _keep_what_is_wanted(self) -> None:
        wanted = [follower.wanted_from(self) for follower in self._followers]
        self.timeline.wanted_from = min((slot for slot in wanted if slot is not None), default=None)

    def _hand_on(self) -> None:
        """Tell the followers that there has been input."""
        self._is_saved, timeline = False, self.timeline
        if self._followers or timeline.wanted_from is not None:
            corrected, timeline.corrected = timeline.corrected, []
            for follower in self._followers:
                follower.follow(self, corrected)
            self._keep_what_is_wanted()

    # Analysis and alerts

    @cached_property
    def analysis(self) -> ExcludingAnalysis:
        spec, digests, self._digests = self.spec, self._digests, []
        thinning = spec.thinning(digests[0].stride if digests else None, self.longest)
        digests = digests if thinning else []
        excluder = self._excluder if spec.exclusions else None
        analysis = ExcludingAnalysis(
            spec.options, self.longest, spec.screening, self._first, thinning, digests, excluder
        )
        analysis.count_outliers_from(self._stored_to.head)
        return analysis

    @cached_property
    def longest(self) -> int:
        """The longest window in intervals. With none given, it is all the input so far."""
        slots = self.position.head - self._first
        return max(self.spec.lengths or [self.spec.options.intervals_in(slots), 1])

    @property
    def position(self) -> Position:
        """How far the input has come."""
        return self.timeline.position

    @property
    def is_rebuilding(self) -> bool:
        return self._backlog.is_rebuilding

    @property
    def watched_to(self) -> int:
        return self.analysis.head

    def take_as_past(self) -> None:
        """The input so far is history: it fills the windows, and raises no alert."""
        self._backlog.watched, self._is_saved = self.position.head, False

    def has_reached(self, limit: Position) -> bool:
        if not self._backlog:
            self._collect()
        return self._backlog.has_reached(limit)

    def step(self, limit: Position | None) -> PassJob | bool:
        backlog, looks = self._backlog, self._looks
        if self._counts_at_start is None and backlog.has_reached(self._stored_to):
            self._counts_at_start = self._totals()
        watching = backlog.slots < MAX_WATCHED_BACKLOG and not backlog.is_rebuilding
        if watching and (looking := looks.take_due_alerts()):
            if job := looks.pass_to_run(looking):
                return job
            self._look(looks.take_view())
            looks.skip_quiet_looks(looking)
            return True
        limits = [limit, *(follower.needs_to_see(self) for follower in self._followers)]
        limits.append(self._stored_to if self._counts_at_start is None else self.position)
        nearest = min(position for position in limits if position is not None)
        if self.has_reached(nearest):
            return False
        self._is_saved = False
        is_new = not backlog.is_rebuilding
        piece = looks.next_piece(nearest) if watching else backlog.next_piece(nearest, None)
        if piece.first >= self.analysis.head:
            outages = self._outages.ended_in(piece)
            if is_new:
                self._tell_what_happened(piece, outages)
        self.analysis.take(piece)
        return True

    def _tell_what_happened(self, piece: Strip, outages: Sequence[range]) -> None:
        """Tell of the outages, breaks and changes of lock in new slots, and follow exclusions."""
        for slots in outages:
            start, stop = self.time_of(slots.start - 1) + self.times.tau0, self.time_of(slots.stop)
            length = readable(len(slots) * self.times.tau0)
            self._log("outage", f"there were no readings for {length}", start, stop)
        for slot in piece.breaks if self.spec.options.kind == "phase" else ():
            cause = self.intake.troubles.cause_of_the_break_at(slot)
            text = "the phase has a new origin" + (f": {cause}" if cause else "")
            self._log("break", text, self.time_of(slot))
        since = self.analysis.head  # an exclusion may lie in a gap, which need have no piece
        for run in self._excluder.runs:
            if run.overlaps(since, piece.end):
                date = self.time_of(max(run.start, since))
                if exclusion := self._exclusion_at(date):
                    self._silence(exclusion, date)
        if self.spec.tells_of_lock:
            for event in self.lock.follow(self._excluder.masked(piece)):
                self._tell(event, self.time_of(event.slot))

    def _exclusion_at(self, date: float, lasting: float = 0.0) -> Exclusion | None:
        """The exclusion that has this date, or ended less than `lasting` seconds before it."""
        slack = SLACK * self.times.tau0
        return next(
            (
                exclusion
                for exclusion in self.spec.exclusions
                if exclusion.start - slack <= date <= exclusion.stop + slack + lasting
            ),
            None,
        )

    def exclusion_now(self) -> Exclusion | None:
        """A channel that is silent goes by the host's clock, and has `stale_after` to come back."""
        if not self.spec.exclusions:
            return None
        stale_after = self.spec.intake.stale_after
        heard = self.timeline.last_arrival  # of any reading, locked or not
        if self._now.unix and (heard is None or self._now.steady - heard > stale_after):
            return self._exclusion_at(self._now.unix, stale_after)
        return self._exclusion_at(self.time_of(self.analysis.head - 1))

    def _slots_of(self, exclusions: Sequence[Exclusion], head: int) -> list[ExcludedRun]:
        return excluded_runs(
            exclusions, self.times, range(self._first - max(self.spec.lengths, default=0), head)
        )

    @cached_property
    def _looks(self) -> Looks:
        return Looks(self.alerts, self.analysis, self._backlog, self._ageing_pass)

    def _ageing_pass(self, length: int) -> Pass:
        return AgeingPass(self.series, length, [sensor.series for sensor in self.sensors])

    @property
    def stuck_memory(self) -> StuckMemory | None:
        memories = (alert.state.memory for alert in self.alerts)
        return next((memory for memory in memories if isinstance(memory, StuckMemory)), None)

    def doubt_at(self, head: int) -> Doubt | None:
        if (memory := self.stuck_memory) is None:
            return None
        if (frozen_from := memory.frozen_since(head)) is not None:
            return Doubt(f"the reading of {self.spec.name} is stuck", frozen_from)
        if any(alert.state.firing for alert in self.alerts if alert.state.memory is memory):
            return Doubt(f"the reading of {self.spec.name} keeps getting stuck")
        return Doubt(NEVER_CHANGED) if memory.checked_to and not memory.has_changed else None

    def _collect(self) -> None:
        items = self.intake.timeline.take()
        self._backlog.extend(items)
        if self._unsaved is not None:
            self._unsaved += (
                item.strip() if isinstance(item, Correction) else item for item in items
            )

    # Results

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        return self.analysis.report(length, bounds=bounds, refit=refit)

    @property
    def series(self) -> TimedSeries:
        return TimedSeries(self.spec.name, self.analysis, self.times)

    def full_report(self, length: int) -> Report:
        """A window's report, with a pass made here and now."""
        sensors = [sensor.series for sensor in self.sensors]
        return self.vetted(full_report(self.series, length, sensors))

    def vetted(self, report: Report) -> Report:
        """The report with no promise in it if a reading is stuck, which its pass may predate."""
        return report.of_stuck_readings(why) if (why := self.freeze_now()) else report

    def window_pass(self, length: int) -> Pass:
        return FullPass(self.series, length, [sensor.series for sensor in self.sensors])

    def _explained(self, change: Change, rule: Rule) -> Change:
        if change.state != "firing" or not self.sensors:
            return change
        length, options = min(self.longest, _LONGEST_EXPLAINED), self.spec.options
        slots = self.analysis.held(length)
        readings = [readings_beside(self.times, slots, sensor.series) for sensor in self.sensors]
        environment = fitted_environment(self.analysis.record(length), options, readings)
        window = rule.lengths[0] if rule.lengths else length
        cause = explanation(change, window, environment, float(options.tau0))
        return change._replace(text=change.text + cause)

    def reading(self) -> float | None:
        """A sensor's newest reading."""
        head = self.analysis.head
        if not self.spec.is_a_sensor or head == self.analysis.first:
            return None
        value = float(self.analysis.recent(head - 1, head).values[0])
        return None if isnan(value) else value

    def time_error(self) -> float | None:
        """The newest phase less the delay, whether or not the clock is locked."""
        head, options = self.analysis.head, self.spec.options
        if options.kind != "phase" or self.exclusion_now():
            return None
        readings = self.analysis.recent(head - RECENT_SLOTS, head).readings
        known = readings[~np.isnan(readings)]
        return float(known[-1]) - options.delay if len(known) else None

    def alert_warnings(self) -> dict[str, str]:
        warnings = super().alert_warnings()
        if self.lock.state.is_locked is False:
            warnings["unlocked"] = "the clock is not locked, so its readings give no samples"
        return warnings

    def _totals(self, *, screens: bool = True) -> Counts:
        analysis = self.analysis
        slots = range(self._first, analysis.head)
        excluded = sum(
            len(slots[max(run.start - slots.start, 0) : max(run.stop - slots.start, 0)])
            for run in self._excluder.runs
        )
        missing = analysis.head - analysis.first - analysis.samples - excluded
        return Counts(
            analysis.samples, missing, analysis.outliers if screens else analysis.outliers_so_far
        )

    def counts(self, *, screens: bool = True) -> Counts:
        """The counts since this run began, and so without the history.

        Unless it `screens` the newest samples, the outliers are those up to the last report.
        """
        if self._counts_at_start is None:
            return Counts(0, 0, 0)
        pairs = zip(self._totals(screens=screens), self._counts_at_start, strict=True)
        return Counts(*(now - then for now, then in pairs))

    def time_of(self, slot: int) -> float:
        date = self.times.date_of(slot)
        return (
            self._now.unix - (self.timeline.head - 1 - slot) * self.times.tau0
            if date is None
            else date
        )

    def _silence_hint(self) -> str | None:
        if self.lock.state.is_locked is False:
            return "its newest reading says that the clock is not locked"
        rejection = self.intake.troubles.since_a_sample
        hint = self.intake.decoder.parser.silence_hint()
        return hint or (rejection and f"what comes is rejected ({rejection.detail})")

    # Saving

    def state(self) -> ChannelState:
        self._collect()
        return self._state_with(
            provenance=self._provenance,
            intake=self.intake.state(),
            batches=self.intake.batches,
            lock=self.lock.state if self.spec.tells_of_lock else None,
            progress=self._backlog.progress(),
            excluded=self._excluder.settled(),
        )

    def take_update(self) -> Update | None:
        if (update := super().take_update()) is None:
            return None
        strips, self._unsaved = self._unsaved or [], []
        spec, digests = self.spec, self.analysis.take_digests() if self._has_begun else []
        # Samples that wait for the alerts are kept too, so that a restart can show them.
        kept = spec.needed_slots + min(self._backlog.slots, MAX_WATCHED_BACKLOG)
        if (wanted_from := self.timeline.wanted_from) is not None:
            kept = max(kept, min(self.timeline.head - wanted_from, MOST_WANTED))
        anchors, self.intake.dating.unsaved = list(self.intake.dating.unsaved.values()), {}
        lost_from, self._lost_from = self._lost_from, None
        if anchors and spec.lengths:
            self.times.forget_before(self.timeline.head - kept)
        return update._replace(
            strips=strips,
            kept_slots=max([kept, spec.retained_slots] if spec.lengths else [kept]),
            digests=digests,
            kept_thinned=spec.retained_thinned_slots if digests else 0,
            anchors=anchors,
            lost_from=lost_from,
        )

    @property
    def _has_begun(self) -> bool:
        """Whether the analysis has been made, which fixes its window's length."""
        return "analysis" in vars(self)

    def handed_over(self, stored: History) -> History:
        # The stored digests may have been made again, for other settings than this channel's.
        settings = {
            (digest.stride, digest.keys, digest.outlier_sigma) for digest in stored.digests[-1:]
        }
        newer = [
            digest
            for digest in (self.analysis.changed_digests() if self._has_begun else ())
            if (digest.stride, digest.keys, digest.outlier_sigma) in settings
        ]
        return replace(
            super().handed_over(stored),
            strips=[*stored.strips, *(self._unsaved or ())],
            digests=[*stored.digests, *newer],
            anchors=[*stored.anchors, *self.intake.dating.unsaved.values()],
        )
