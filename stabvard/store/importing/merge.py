"""Adds samples to a stored series, and overwrites none."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from stabvard.channel.backlog import Progress
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, Update, parts_of_the_intake
from stabvard.intake.intake import IntakeState
from stabvard.running.thinning import cells as cell
from stabvard.running.thinning.digest import Digest
from stabvard.series.alignment import FAR
from stabvard.series.arrays import Bools, Ints, count_present, true_runs
from stabvard.series.strip import Strip, in_pieces
from stabvard.series.time_map import Anchor
from stabvard.store.importing.seams import Seam, ran_on
from stabvard.store.store import Store
from stabvard.store.stored_digests import missing_digests

_ALL = 1 << 60  # slots to keep; nothing is pruned while samples are added before the oldest
_MOST_SEAMS_TESTED = 256  # more are samples that fill the losses among the stored ones
_SHORT_GAP = 64  # slots; a round number. So few are not worth the terms that two breaks cost


def _in_short_gaps(present: Bools) -> Bools:
    """The slots of each short gap that has samples on both sides."""
    found = np.zeros(len(present), dtype=bool)
    for start, stop in zip(*true_runs(~present), strict=True):
        found[start:stop] = start > 0 and stop < len(present) and stop - start < _SHORT_GAP
    return found


class Merge:
    """One import into one series. Slots are the stored series'."""

    def __init__(self, store: Store, spec: ChannelSpec) -> None:
        self._store, self._spec, self._reader = store, spec, store.reader()
        self._number = store.number_of(spec.series)
        self.times = self._reader.times(self._number, spec)
        self._stored = self._reader.sample_extent(self._number)
        thinned_from = self._reader.thinned_extents(self._number).values()
        self.extent = range(min([self._stored.start, *thinned_from]), self._stored.stop)
        """The slots that the series had before, thinned ones included."""
        self.counts = Counter[str]()
        """How many samples were added, how many not and why, and what became of breaks."""
        self.covered: list[range] = []
        """The slots that it was given samples for."""
        self.changed: list[range] = []
        self._seams: dict[int, Seam] = {}
        self._turns = 0.0
        """The whole cycles between the log's unwrapping of a phase and the stored one."""
        self._last_added: int | None = None

    def add_anchors(self, anchors: Iterable[Anchor]) -> None:
        """Add anchors for slots outside `extent`. The stored slots keep their times."""
        if (anchors := list(anchors)) and self.extent and self.times.anchors:
            first = self.extent.start
            if anchors[0].slot < first:
                self._store.forget_anchors(self._number, stop=first)
                anchors.append(self.times.times_of(first)._replace(starts_time_base=True))
        self._store.update([Update(self._spec.series, {}, anchors=anchors)])

    def add(self, strips: Iterable[Strip], end: int, *, is_dated: bool) -> None:
        """Add strips in the order of their slots, which end at `end`."""
        spec, end = self._spec, max(end, self.extent.stop) if self.extent else end
        oldest = end - max(spec.retained_slots, spec.needed_slots, spec.retained_thinned_slots)
        pieces: Iterable[Strip] = in_pieces(strips)
        if cycle := spec.intake.conversion.cycle:
            pieces = list(pieces)
            self._turns = cycle * round(self._nearest_miss(pieces) / cycle)
        for piece in pieces:
            self.counts["too old"] += count_present(piece.part(piece.first, oldest).values)
            piece = piece.part(oldest, piece.end)
            if piece.heard_flags().any() or piece.breaks:
                self.covered.append(range(piece.first, piece.end))
                self._add_piece(piece, is_dated=is_dated)

    def _add_piece(self, new: Strip, *, is_dated: bool) -> None:
        reader, number = self._reader, self._number
        old = reader.strip(number, new.first, new.end)
        if (cycle := self._spec.intake.conversion.cycle) and count_present(old.values - new.values):
            self._turns = cycle * round(float(np.nanmedian(old.values - new.values)) / cycle)
        values = new.values + self._turns
        is_new, is_old = ~np.isnan(values), ~np.isnan(old.values)
        same = np.isclose(values, old.values, rtol=1e-9, atol=0)
        is_free = np.isnan(old.readings)
        added, differing = is_new & is_free, int((is_new & is_old & ~same).sum())
        if differing and self._spec.options.kind == "phase" and differing >= same.sum():
            would_break = added & _in_short_gaps(is_old)
            self.counts["left out, as they would break the stored phase"] += int(would_break.sum())
            added &= ~would_break
        slots = np.arange(new.first, new.end)
        was_thinned = int(added[(slots >= self.extent.start) & (slots < self._stored.start)].sum())
        self.counts["added"] += int(added.sum()) - was_thinned
        self.counts["stored already"] += int(same.sum()) + was_thinned
        self.counts["stored with another value"] += differing
        agrees = int(same.sum()) > differing
        breaks = set(old.breaks)
        if self._spec.options.kind == "phase":
            if agrees or not differing:
                breaks.update(new.breaks)
            if agrees:
                self._note_what_the_log_joins(new, old, is_new)
            elif added.any():
                self._note_the_seams(slots, added, is_old, differing > 0 or not is_dated)
        added_unlocked = new.unlocked_flags() & ~old.heard_flags()
        if added.any() or added_unlocked.any() or breaks != set(old.breaks):
            readings = np.where(added | added_unlocked, new.readings + self._turns, old.readings)
            is_unlocked = old.unlocked_flags() & ~added | added_unlocked
            self._write(Strip.of_readings(new.first, readings, is_unlocked, tuple(sorted(breaks))))
            self._last_added = int(slots[added][-1]) if added.any() else self._last_added

    def _write(self, strip: Strip) -> None:
        self._store.add(self._spec.series, [strip], _ALL)
        self._store.flush()
        self.changed.append(range(strip.first, strip.end))

    def _nearest_miss(self, pieces: Iterable[Strip]) -> float:
        """The stored phase less the log's, where their samples come closest in time."""
        reader, number, candidates = self._reader, self._number, [(FAR, 0.0)]
        for piece in pieces:
            fresh = piece.first + np.flatnonzero(~np.isnan(piece.values))
            for end in fresh[[0, -1]].tolist() if len(fresh) else ():
                for stored in (reader.sample_before(number, end), reader.sample_from(number, end)):
                    if stored is not None:
                        nearest = int(fresh[np.abs(fresh - stored).argmin()])
                        [strip] = reader.strips(number, stored, stored + 1)
                        miss = strip.values[0] - piece.values[nearest - piece.first]
                        candidates.append((abs(stored - nearest), float(miss)))
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def _note_the_seams(self, slots: Ints, added: Bools, is_old: Bools, apart: bool) -> None:
        """Each slot whose sample follows one of the other origin, in this piece or beside it."""
        reader, number = self._reader, self._number
        present, is_added = slots[added | is_old], added[added | is_old]
        seams = present[1:][is_added[1:] != is_added[:-1]].tolist()
        before = reader.sample_before(number, int(present[0]))
        if is_added[0] and before not in (None, self._last_added):
            seams.append(int(present[0]))
        if is_added[-1] and (after := reader.sample_from(number, int(present[-1]) + 1)) is not None:
            seams.append(after)
        self._seams |= dict.fromkeys(seams, Seam.APART if apart else Seam.UNKNOWN)

    def _note_what_the_log_joins(self, new: Strip, old: Strip, is_new: Bools) -> None:
        """A log that agrees with the store has its origin, and may show a break to be false."""
        first, last = (new.first + np.flatnonzero(is_new)[[0, -1]]).tolist()
        self._seams = {
            slot: seam for slot, seam in self._seams.items() if slot not in range(first, last + 1)
        }
        suspects = [slot for slot in old.breaks if first <= slot <= last and slot not in new.breaks]
        if self._reader.has_a_break_at(self._number, last + 1) and last + 1 not in new.breaks:
            suspects.append(last + 1)
        for slot in suspects:
            dates = self.times.date_of(slot - 1), self.times.date_of(slot)
            if abs((dates[1] or 0) - (dates[0] or 0) - self.times.tau0) < self.times.tau0 / 2:
                self._seams[slot] = Seam.BROKEN

    def _set_break(self, slot: int, is_a_break: bool) -> None:
        [strip] = self._reader.strips(self._number, slot, slot + 1)
        self._write(strip._replace(breaks=(slot,) if is_a_break else ()))

    def _close_the_seams(self) -> None:
        tested = 0
        for slot, seam in sorted(self._seams.items()):
            if seam is Seam.APART:
                self.counts["break(s) added"] += not self._reader.has_a_break_at(self._number, slot)
                self._set_break(slot, True)
            elif self._reader.sample_before(self._number, slot) is None:
                continue  # nothing is there to show whether the phase ran on
            elif seam is Seam.BROKEN or (tested := tested + 1) <= _MOST_SEAMS_TESTED:
                is_joined = ran_on(self._reader, self._number, slot)
                if is_joined == self._reader.has_a_break_at(self._number, slot):
                    self._set_break(slot, not is_joined)
                    self.counts["false break(s) mended" if is_joined else "break(s) added"] += 1

    def finish(self, imported: IntakeState, offset: int) -> None:
        """`imported` is the intake after the newest sample, whose slots are `offset` earlier."""
        self._close_the_seams()
        if self.changed:
            end = (self._reader.extent(self._number) or (0, 0))[1]
            self._carry_on_from(end, imported, offset)
            self._thin(end)

    def _carry_on_from(self, end: int, imported: IntakeState, offset: int) -> None:
        """The channel goes on after the newest sample, and its alerts learn from all before."""
        state, _ = ChannelState.from_parts(self._store.state(self._spec.series))
        changed: dict[str, object] = {"version": state.version, **relearning(state)}
        changed["excluded"] = None  # the new samples may show that the phase ran on
        is_first = not self._stored or state.intake is None
        intake = imported if is_first or state.intake is None else state.intake
        timeline = replace(intake.timeline, origin=None)
        if is_first or end > intake.timeline.head:
            later = (end - timeline.head) * self.times.tau0
            arrival = timeline.last_arrival and timeline.last_arrival + later
            timeline = replace(timeline, head=end, last_arrival=arrival, unwrapping=None)
            if is_first:
                is_counted = imported.tagged.origin is None and not self._spec.difference
                timeline = replace(timeline, broken=is_counted, corrections=0)
            if imported.tagged.origin is not None and intake.tagged.origin is not None:
                origin_slot = imported.tagged.origin_slot + offset
                intake = replace(intake, tagged=replace(imported.tagged, origin_slot=origin_slot))
            changed["progress"] = Progress(end)
        changed |= parts_of_the_intake(replace(intake, timeline=timeline))
        self._store.set_state(self._spec.series, changed)
        self._store.flush()

    def _thin(self, end: int) -> None:
        """Make the digests of the eras that have changed."""
        spec, reader, number = self._spec, self._reader, self._number
        if spec.thinning() is None:
            return
        full_rate_from = end - max(spec.retained_slots, spec.needed_slots)
        slots = range(min(full_rate_from, end - spec.retained_thinned_slots), end)
        known = {
            (digest.stride, digest.era): digest
            for stride in reader.thinned_extents(number)
            for digest in reader.digests(number, stride, slots.start, end)
        }
        untouched = [
            digest
            for digest in known.values()
            if not any(new.start < digest.end and digest.first < new.stop for new in self.changed)
        ]
        made = [
            digest
            for digest in missing_digests(reader, number, spec, slots, untouched)
            if self._may_replace(known.get((digest.stride, digest.era)), digest)
        ]
        self._store.update([Update(spec.series, {}, digests=made, kept_thinned=_ALL)])

    def prune(self) -> None:
        """Of the samples that were added before the retention, keep only the digests."""
        spec, extent = self._spec, self._reader.extent(self._number)
        if spec.thinning() is None or extent is None:
            return
        keep_from = extent[1] - max(spec.retained_slots, spec.needed_slots)
        if self.extent.start < self._stored.start:  # no full-rate sample may precede a thinned one
            keep_from = self._stored.start
        self._store.prune(
            self._number, min(keep_from, self._stored.start) if self._stored else keep_from
        )

    def _may_replace(self, old: Digest | None, new: Digest) -> bool:
        """An era whose own samples have gone is made again only from a log that has them all."""
        if new.first >= self._stored.start or new.end <= self.extent.start or not self._stored:
            return True
        if old is None or new.cells.shape[1] < old.cells.shape[1]:
            return False
        before, after = (old.whole or old).cells, (new.whole or new).cells[:, : old.cells.shape[1]]
        had_samples = before[cell.COUNT] > 0
        is_same = np.isclose(after[cell.VALUE], before[cell.VALUE], rtol=1e-6, atol=0)
        has_them_all = (2 * after[cell.COUNT] >= before[cell.COUNT]).all()  # less any outliers
        return bool(has_them_all and 2 * is_same.sum() > had_samples.sum())


def relearning(state: ChannelState) -> dict[str, object]:
    """The parts to delete so that the alerts learn from imported samples. One that fires stays."""
    return {f"alerts {name}": None for name, alert in state.alerts.items() if not alert.firing}
