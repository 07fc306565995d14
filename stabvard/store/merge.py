"""Adds the samples of one store to a series in another, and overwrites none."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stabvard.channel.backlog import Progress
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState, Update
from stabvard.series.arrays import Bools, Floats, count_present, true_runs
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap
from stabvard.stats.events.joining import across
from stabvard.store.reader import Reader
from stabvard.store.store import Store
from stabvard.store.stored_digests import made_up

_ALL = 1 << 60  # slots to keep; nothing is pruned while samples are added before the oldest
_PIECE = 240 * 256  # slots
_AROUND_A_SEAM = 8192  # slots
_MOST_SEAMS = 64  # that are tested in one piece; more are lost samples amid the stored ones


class Run(NamedTuple):
    """Slots of the source with no break among them, and how much later they are in the target."""

    slots: range
    shift: int


def _values(reader: Reader, number: int, slots: range) -> Strip:
    """With NaN where nothing is stored."""
    result = Strip(slots.start, np.full(len(slots), np.nan))
    for strip in reader.strips(number, slots.start, slots.stop):
        result = result.overlaid(strip) if len(strip.values) else result
    return result


class Merge:
    """`counts` has how many samples were added, were there already, differ or are too old."""

    def __init__(self, source: Reader, number: int, target: Store, spec: ChannelSpec) -> None:
        self._source, self._from, self._store, self._spec = source, number, target, spec
        self._reader, self.counts = target.reader(), Counter[str]()
        found = self._reader.find(spec.series)
        self._number = found.number if found else -1
        self._stored = range(*self._reader.extent(self._number) or (0, 0))
        self._times = self._reader.times(found) if found and self._stored else None
        thinned = self._reader.thinned_extents(self._number).values()
        self._thinned = range(min([self._stored.start, *thinned]), self._stored.start)
        self._added: list[range] = []

    def run(self, times: TimeMap | None, state: ChannelState) -> None:
        """`times` and `state` are the source's. With no times, it goes before all the rest."""
        runs, spec = list(self._runs(times)), self._spec
        end = max(run.slots.stop + run.shift for run in runs)
        end = max(end, self._stored.stop) if self._stored else end
        full = max(spec.retained_slots, spec.needed_slots)
        oldest = end - max(full, spec.retained_thinned_slots)
        for run in runs:
            self._copy(run, oldest, breaks=len(runs) > 1 or not (times and self._times))
            if times is not None:
                self._anchor(run, times)
        if self._added:
            self._carry_on_from(end, state)
            self._store.reader()
            self._thin(oldest, end - full)

    def _runs(self, times: TimeMap | None) -> Iterator[Run]:
        start, end = self._source.extent(self._from) or (0, 0)
        breaks = [at for strip in self._source.strips(self._from, start) for at in strip.breaks]
        for slots in (range(*pair) for pair in pairwise([start, *breaks, end])):
            shift = self._thinned.start - end if self._stored else 0
            if slots and times and self._times:
                # Both grids follow the same tags where they overlap, and are matched nearest there.
                nearest = round(times.position_of(self._times.time_of(self._stored.start)))
                nearest = min(max(nearest, slots.start), slots.stop - 1)
                shift = round(self._times.position_of(times.time_of(nearest))) - nearest
            if slots:
                yield Run(slots, shift)

    def _anchor(self, run: Run, times: TimeMap) -> None:
        """The stored slots keep their times."""
        own = {run.slots.start, *(slot for slot, _ in times.anchors if slot in run.slots)}
        anchors = [Anchor(slot + run.shift, times.time_of(slot)) for slot in own]
        if self._times is not None:
            kept = range(self._thinned.start, self._stored.stop)
            anchors = [anchor for anchor in anchors if anchor.slot not in kept]
            anchors += [*self._times.anchors, Anchor(kept.start, self._times.time_of(kept.start))]
        self._store.update([Update(self._spec.series, {}, anchors=anchors)])

    def _copy(self, run: Run, oldest: int, *, breaks: bool) -> None:
        """With `breaks`, the run's phase has an origin of its own."""
        turns = None
        for start in range(run.slots.start, run.slots.stop, _PIECE):
            slots = range(start, min(start + _PIECE, run.slots.stop))
            new = _values(self._source, self._from, slots).values
            first = start + run.shift
            where = np.arange(first, first + len(new))
            self.counts["too old"] += count_present(new[where < oldest])
            new[where < oldest] = np.nan
            is_thinned = (where >= self._thinned.start) & (where < self._thinned.stop)
            self.counts["stored already"] += count_present(new[is_thinned])
            new[is_thinned] = np.nan
            if not count_present(new):
                continue
            around = range(first - _AROUND_A_SEAM, first + len(new) + _AROUND_A_SEAM)
            old = _values(self._reader, self._number, around)
            new = np.pad(new, _AROUND_A_SEAM, constant_values=np.nan)
            turns = self._turns(old.values, new) if turns is None else turns
            self._add(old, new + (turns or 0.0), run.slots.start + run.shift, breaks=breaks)

    def _turns(self, old: Floats, new: Floats) -> float | None:
        """The whole cycles between two unwrappings of a phase, once stored samples are near."""
        cycle, known = self._spec.intake.conversion.cycle, np.flatnonzero(~np.isnan(old))
        if not cycle or not len(known):
            return None
        fresh = np.flatnonzero(~np.isnan(new))
        apart = np.interp(fresh, known, known) - fresh
        at = fresh[np.abs(apart).argmin()]
        return float(cycle * np.round((np.interp(at, known, old[known]) - new[at]) / cycle))

    def _add(self, old: Strip, new: Floats, origin: int, *, breaks: bool) -> None:
        is_new, is_old = ~np.isnan(new), ~np.isnan(old.values)
        differ = int((is_new & is_old & ~np.isclose(new, old.values, rtol=1e-9, atol=0)).sum())
        self.counts["stored with another value"] += differ
        self.counts["stored already"] += int((is_new & is_old).sum()) - differ
        if not (added := is_new & ~is_old).any():
            return
        self.counts["added"] += int(added.sum())
        values, marks = np.where(added, new, old.values), set(old.breaks)
        if self._spec.options.kind == "phase":
            agrees = bool((is_new & is_old).any()) and 2 * differ < (is_new & is_old).sum()
            is_foreign = not agrees and (breaks or bool(differ))
            ours = added.copy()
            if self._added and self._added[-1].stop > origin:  # this run's piece before
                ours[max(origin - old.first, 0) : _AROUND_A_SEAM] = True
            seams = () if agrees else self._stepped(values, ours, is_foreign)
            marks |= {old.first + index for index in seams}
        present = np.flatnonzero(~np.isnan(values))
        strip = Strip(old.first, values, tuple(sorted(marks)))
        strip = strip.part(old.first + int(present[0]), old.first + int(present[-1]) + 1)
        self._store.add(self._spec.series, [strip], _ALL)
        self._reader = self._store.reader()
        found = self._reader.find(self._spec.series)
        self._number = found.number if found else self._number
        fresh = old.first + np.flatnonzero(added)
        self._added.append(range(int(fresh[0]), int(fresh[-1]) + 1))

    def _stepped(self, values: Floats, ours: Bools, is_foreign: bool) -> Iterator[int]:
        """Where the new phase meets the stored one, and does not run on from it."""
        present = np.flatnonzero(~np.isnan(values))
        starts, stops = true_runs(ours[present])
        for count, edge in enumerate(sorted({*starts.tolist(), *stops.tolist()})):
            if edge == len(present):
                continue
            index = int(present[edge])
            if edge == 0:
                yield from [index] * (is_foreign and bool(ours[index]))
                continue
            end = int(present[edge - 1]) + 1
            past, forecast = values[max(end - _AROUND_A_SEAM, 0) : end], None
            if not is_foreign and count < _MOST_SEAMS:
                forecast = across(past, values[index:], index - end, 0.5)
            if is_foreign or (forecast and not forecast.ran_on):
                yield index

    def _carry_on_from(self, end: int, imported: ChannelState) -> None:
        """The channel goes on after the newest sample, and its alerts learn from all before."""
        parts = self._store.state(self._spec.series)
        state, _ = ChannelState.from_parts(parts)
        changed: dict[str, object] = {"version": state.version, "anchor": None}
        changed |= {f"alerts {name}": None for name, own in state.alerts.items() if not own.firing}
        if not self._stored and (intake := imported.intake):
            is_untagged = intake.tagged.origin is None
            timeline = replace(intake.timeline, broken=is_untagged, corrections=0)
            changed |= {"intake": replace(intake, timeline=timeline), "progress": Progress(end)}
        elif end > self._stored.stop and (intake := state.intake):
            later = float((end - self._stored.stop) * self._spec.options.tau0)
            arrival = intake.timeline.last_arrival and intake.timeline.last_arrival + later
            timeline = replace(intake.timeline, head=end, last_arrival=arrival, unwrapping=None)
            changed |= {"intake": replace(intake, timeline=timeline), "progress": Progress(end)}
        self._store.set_state(self._spec.series, changed)

    def _thin(self, oldest: int, full_from: int) -> None:
        """Make the digests again, and keep only those of what is older than the retention."""
        spec, store = self._spec, self._store
        if spec.thinning() is None:
            return
        end = (self._reader.extent(self._number) or (0, 0))[1]
        slots = range(oldest, end)
        strides = self._reader.thinned_extents(self._number)
        known = [own for k in strides for own in self._reader.digests(self._number, k, oldest, end)]
        # An era whose own samples have gone cannot be made again.
        untouched = [
            own
            for own in known
            if own.first < self._thinned.stop
            or not any(new.start < own.end and own.first < new.stop for new in self._added)
        ]
        made = list(made_up(self._reader, self._number, spec, slots, untouched))
        store.update([Update(spec.series, {}, digests=made, kept_thinned=_ALL)])
        store.prune(self._number, min(full_from, self._stored.start) if self._stored else full_from)
