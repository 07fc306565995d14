"""A channel with samples: measured, or the difference of two others."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import isnan
from typing import NamedTuple, Protocol

from stabvard.alerts.alert import Change
from stabvard.alerts.causes import explanation
from stabvard.alerts.rule import Rule
from stabvard.alerts.stale import Now
from stabvard.analysis.analysis import Analysis
from stabvard.analysis.passes.window_pass import Pass
from stabvard.analysis.report import Report
from stabvard.channel.alert_view import View, ahead_of
from stabvard.channel.anchors import new_anchor, time_of
from stabvard.channel.backlog import Backlog, Progress, flattened
from stabvard.channel.pairing import Pairing, PairingState, inferred_state
from stabvard.channel.sensors import readings_of
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, History, Provenance, Update
from stabvard.channel.watched import PassJob, Watched
from stabvard.diagnostics.sensors.environment import Environment, Sensor
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Break, Event
from stabvard.intake.intake import Intake
from stabvard.intake.timeline import Placed
from stabvard.running.thinning.digest import Digest
from stabvard.series.arrays import Floats, count_present
from stabvard.series.strip import Correction, Position, Strip

MAX_WATCHED_BACKLOG = 3_000_000
"""With more samples than this waiting, alerts skip ahead to the newest."""
_LONGEST_EXPLAINED = 1 << 18  # slots; an alert that fires waits some 0.1 s for the sensors' fit


class Follower(Protocol):
    """A channel that is made from this one."""

    def follow(self, parent: "Channel", placed: list[Placed]) -> None:
        """The parent has had input."""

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
        parents: Sequence["Channel"] = (),
        *,
        decoder: Decoder | None = None,
        first_slot: int = 0,
    ) -> None:
        """With no `history`, not even an empty one, its samples are not kept for a store."""
        self._unsaved: list[Strip] | None = None if history is None else []
        history = history or History(first_slot)
        super().__init__(spec, history)
        self.parents = parents
        self.sensors: list[Channel] = []
        self.followers: list[Follower] = []
        self.intake = Intake(spec.intake, decoder, history.first, spec.recognised_slots)
        self._digests = list({digest.era: digest for digest in history.digests}.values())
        self._first = history.first
        self._passes: dict[int, PassJob] = {}
        self._accepted = 0
        saved, strips = self._resumed, flattened(history.strips)
        is_new = not strips and saved.intake is None
        self.is_whole = is_new or self.intake.resume(strips, saved.intake)
        """Whether it carries on exactly where its history ends."""
        self.intake.batches, self._anchor = saved.batches, saved.anchor
        self._stored_to = self.position
        self._counts_at_start: Counts | None = None
        progress = (self.is_whole and saved.progress) or Progress(self.position.head)
        self._backlog = Backlog(history.first, strips, progress, self.position)
        lost = saved.intake is not None and saved.intake.timeline.head > self.position.head
        earliest = min([history.first, *(digest.first for digest in self._digests)])
        self._resume_alerts(earliest, progress.watched, samples_were_lost=lost)
        if not self.is_whole:
            self.notes.append("its saved time grid does not fit its samples, so there is a break")
        self._provenance = Provenance(spec.origin, str(spec.intake.conversion.wrap))
        if saved.provenance is not None:
            self._break_if_moved(saved.provenance)
        self._pairing = self._resumed_pairing() if parents else None
        self._resumed = ChannelState()  # all that is of use has been taken from it

    def _break_if_moved(self, old: Provenance) -> None:
        new = self._provenance
        if old.origin != new.origin:
            self.intake.take([Break(f"the readings came from {old.origin}, and now {new.origin}")])
        elif old.wrap not in (None, new.wrap):
            self.intake.take([Break("wrap has changed")])

    def _resumed_pairing(self) -> Pairing:
        saved, intakes = self._resumed, [parent.intake for parent in self.parents]
        state = saved.pairing or inferred_state(intakes, self.intake)
        unpaired = saved.unpaired
        origins = zip(state.origins or (), intakes, strict=False)
        if any(origin > intake.timeline.origin for origin, intake in origins) or not (
            self.is_whole and all(parent.is_whole for parent in self.parents)
        ):
            state, unpaired = PairingState(None, self.intake.newest_time()), {}
        return Pairing(self.intake, intakes[0], self.spec.shift, state, unpaired)

    # Input

    def feed(self, data: bytes, arrival: float | None = None) -> None:
        """Any part of a byte stream."""
        self.take(self.intake.decoder.feed(data), arrival)

    def message(self, payload: bytes, arrival: float | None = None) -> None:
        """Whole lines, or one document."""
        self.intake.message(payload, arrival)
        self._hand_on()

    def take(self, events: Sequence[Event], arrival: float | None = None) -> None:
        self.intake.take(events, arrival)
        self._hand_on()

    def extend(self, samples: Floats) -> None:
        """Untagged samples that need no conversion."""
        self.intake.timeline.extend(samples)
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

    def tick(self, now: Now) -> None:
        super().tick(now)
        timeline, before = self.intake.timeline, self.position
        self.intake.tick(now.steady)
        if self.position != before:
            self._hand_on()
        # Gaps, which a counter with no signal sends, do not keep a channel up.
        if timeline.accepted != self._accepted:
            self._accepted, self._is_saved = timeline.accepted, False
            arrival = timeline.last_arrival
            self.staleness.hear(now.steady if arrival is None else arrival, now)

    def set_followers(self, followers: list[Follower], *, of_samples: bool) -> None:
        """With `of_samples`, some of them need each sample as it is placed."""
        self.followers = followers
        self.intake.timeline.placed = [] if of_samples else None

    def _hand_on(self) -> None:
        self._is_saved = False
        if self.followers:
            timeline = self.intake.timeline
            placed = timeline.placed or []
            if placed:
                timeline.placed = []
            for follower in self.followers:
                follower.follow(self, placed)

    def follow(self, parent: "Channel", placed: list[Placed]) -> None:
        if placed and self._pairing is not None:
            side = self.parents.index(parent)
            for sample in placed:
                self._pairing.add(side, sample)
            self._hand_on()

    def needs_to_see(self, parent: "Channel") -> None:
        """A difference takes its samples as they are placed, and so holds nothing up."""

    # Analysis and alerts

    @cached_property
    def analysis(self) -> Analysis:
        spec, digests, self._digests = self.spec, self._digests, []
        thinning = spec.thinning(digests[0].stride if digests else None, self.longest)
        digests = digests if thinning else []
        return Analysis(spec.options, self.longest, spec.screening, self._first, thinning, digests)

    @cached_property
    def longest(self) -> int:
        """The longest window in intervals. With none given, it is all the input so far."""
        slots = self.position.head - self._first
        return max(self.spec.lengths or [slots - (self.spec.options.kind == "phase"), 1])

    @property
    def position(self) -> Position:
        """How far the input has come."""
        return self.intake.timeline.position

    @property
    def is_rebuilding(self) -> bool:
        return self._backlog.is_rebuilding

    def take_as_past(self) -> None:
        """The input so far is history: it fills the windows, and raises no alert."""
        self._backlog.watched, self._is_saved = self.position.head, False

    def has_reached(self, limit: Position) -> bool:
        if not self._backlog:
            self._collect()
        return self._backlog.has_reached(limit)

    def step(self, limit: Position | None) -> PassJob | bool:
        analysis, backlog = self.analysis, self._backlog
        if self._counts_at_start is None and backlog.has_reached(self._stored_to):
            self._counts_at_start = self._totals()
        watching = backlog.slots < MAX_WATCHED_BACKLOG and not backlog.is_rebuilding
        due = min((alert.due for alert in self.alerts), default=None) if watching else None
        head = analysis.head
        if (
            due is not None
            and due <= head
            and count_present(analysis.recent(head - 1, head).values)
        ):
            return self._pass_for_alerts() or self._look_now()
        limits = [limit, *(follower.needs_to_see(self) for follower in self.followers)]
        limits.append(self._stored_to if self._counts_at_start is None else self.position)
        nearest = min(own for own in limits if own is not None)
        if self.has_reached(nearest):
            return False
        self._is_saved = False
        analysis.add(backlog.next_piece(nearest, due))
        return True

    def _pass_for_alerts(self) -> PassJob | None:
        for alert in self.alerts:
            if alert.due <= self.analysis.head and (estimator := alert.rule.reads_points_of):
                length = alert.rule.lengths[0]
                if estimator.incremental and not self.analysis.has_lost_taus(length):
                    continue
                if length not in self._passes:
                    self._passes[length] = PassJob(self.analysis.window_pass(length))
                if not self._passes[length].is_done:
                    return self._passes[length]
        return None

    def _look_now(self) -> bool:
        analysis, passes, self._passes = self.analysis, self._passes, {}
        looking = [alert for alert in self.alerts if alert.due <= analysis.head]
        self._look(View(analysis, passes, analysis.options, analysis.first, analysis.head))
        if ahead := ahead_of(analysis, self._backlog):
            for alert in looking:
                alert.pass_over_the_quiet(ahead)
        return True

    def _collect(self) -> None:
        items = self.intake.timeline.take()
        self._backlog.extend(items)
        if self._unsaved is not None:
            self._unsaved += (own.strip() if isinstance(own, Correction) else own for own in items)

    # Results

    def report(self, length: int, *, bounds: bool = True, refit: bool = True) -> Report:
        return self.analysis.report(length, bounds=bounds, refit=refit)

    def full_report(self, length: int) -> Report:
        return self.analysis.full_report(length, self._readings(length))

    def window_pass(self, length: int) -> Pass:
        return self.analysis.window_pass(length, self._readings(length))

    def _readings(self, length: int) -> list[Sensor]:
        return [readings_of(own, self, self.analysis.held(length)) for own in self.sensors]

    def _explained(self, change: Change, rule: Rule) -> Change:
        if change.state != "firing" or not self.sensors:
            return change
        length, options = min(self.longest, _LONGEST_EXPLAINED), self.spec.options
        environment = Environment(self.analysis.record(length), options, self._readings(length))
        window = rule.lengths[0] if rule.lengths else length
        cause = explanation(change, window, environment, float(options.tau0))
        return change._replace(text=change.text + cause)

    def reading(self) -> float | None:
        """A sensor's newest."""
        head = self.analysis.head
        if not self.spec.is_a_sensor or head == self.analysis.first:
            return None
        value = float(self.analysis.recent(head - 1, head).values[0])
        return None if isnan(value) else value

    def _totals(self) -> Counts:
        analysis = self.analysis
        missing = analysis.head - analysis.first - analysis.samples
        return Counts(analysis.samples, missing, analysis.outliers)

    def counts(self) -> Counts:
        """Since the start, and so without the history."""
        if self._counts_at_start is None:
            return Counts(0, 0, 0)
        pairs = zip(self._totals(), self._counts_at_start, strict=True)
        return Counts(*(now - then for now, then in pairs))

    def time_of(self, slot: int) -> float:
        return time_of(self.intake, self._now, slot)

    def _silence_hint(self) -> str | None:
        return self.intake.decoder.parser.silence_hint()

    # Saving

    def state(self) -> ChannelState:
        self._collect()
        pairing = self._pairing
        return replace(
            super().state(),
            provenance=self._provenance,
            intake=self.intake.state(),
            batches=self.intake.batches,
            anchor=self._anchor,
            progress=self._backlog.progress(),
            pairing=pairing.state() if pairing else None,
            unpaired=pairing.pages() if pairing else {},
        )

    def take_update(self) -> Update | None:
        anchor = None if self._is_saved else new_anchor(self.intake, self._now, self._anchor)
        self._anchor = anchor or self._anchor
        if (update := super().take_update()) is None:
            return None
        strips, self._unsaved = self._unsaved or [], []
        spec, digests = self.spec, list(self._unsaved_digests().values())
        self._unsaved_digests().clear()
        # Samples that wait for the alerts are kept too, so that a restart can show them.
        kept = spec.needed_slots + min(self._backlog.slots, MAX_WATCHED_BACKLOG)
        return update._replace(
            strips=strips,
            kept_slots=max([kept, spec.retained_slots] if spec.lengths else [kept]),
            digests=digests,
            kept_thinned=spec.retained_thinned_slots if digests else 0,
            anchors=[anchor] if anchor else [],
        )

    def _unsaved_digests(self) -> dict[int, Digest]:
        return self.analysis.unsaved_digests if "analysis" in vars(self) else {}

    def handed_over(self, stored: History) -> History:
        history, strides = super().handed_over(stored), {own.stride for own in stored.digests}
        newer = (own for own in self._unsaved_digests().values() if own.stride in strides)
        strips = [*stored.strips, *(self._unsaved or ())]
        return replace(history, strips=strips, digests=[*stored.digests, *newer])
