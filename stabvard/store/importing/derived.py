"""Brings the channels that are made from an imported one up to date."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState
from stabvard.channel.subtraction import (
    Operand,
    Subtraction,
    SubtractionState,
    inferred_state,
    pairing_for,
)
from stabvard.intake.intake import Intake
from stabvard.intake.timeline import Timeline
from stabvard.series.alignment import Link, extent_in_the_grid, links
from stabvard.series.strip import Strip, in_pieces
from stabvard.series.time_map import TimeMap
from stabvard.store.importing.merge import Merge, relearning
from stabvard.store.importing.placement import added_anchors
from stabvard.store.store import Store


def update_derived(
    store: Store, specs: Mapping[str, ChannelSpec], name: str, slots: range
) -> dict[str, int]:
    """After an import into these slots of a channel. Gives the samples added to each difference."""
    changed, merges = {name: slots}, {}
    for spec in specs.values():  # parents come first
        if not changed.keys() & set(spec.parents):
            continue
        if not spec.difference:
            state, _ = ChannelState.from_parts(store.state(spec.series))
            store.set_state(spec.series, {"ensemble": None, **relearning(state)})
            changed[spec.name] = range(0)
        elif merge := _Derivation(store, spec, specs).run(changed):
            merges[spec.name], changed[spec.name] = merge, hull(merge.covered)
    for merge in merges.values():  # only now, since one difference may be made from another
        merge.prune()
    return {name: merge.counts["added"] for name, merge in merges.items() if merge.changed}


def hull(runs: list[range]) -> range:
    """From the first to the last slot of these runs."""
    starts, stops = [run.start for run in runs], [run.stop for run in runs]
    return range(min(starts, default=0), max(stops, default=0))


class _Derivation:
    """Subtracts two stored series, by the code that subtracts them live."""

    def __init__(self, store: Store, spec: ChannelSpec, specs: Mapping[str, ChannelSpec]) -> None:
        self._store, self._spec, self._reader = store, spec, store.reader()
        self._parents = [specs[name] for name in spec.parents]
        self._numbers = [store.number_of(parent.series) for parent in self._parents]
        self._times = list(map(self._reader.times, self._numbers, self._parents))
        paired = links(*self._times, **pairing_for(spec.intake))
        self._links = [link.delayed(spec.shift) for link in paired]

    def _slots(self, changed: Mapping[str, range]) -> range:
        """The slots of the first parent that both parents cover, and that may have changed."""
        first, second = map(self._reader.sample_extent, self._numbers)
        runs = [
            changed.get(self._parents[0].name),
            extent_in_the_grid(self._links, changed.get(self._parents[1].name, range(0))),
        ]
        covered = extent_in_the_grid(self._links, second)
        if not covered or not any(runs):
            return range(0)
        bounds = first, covered, hull([run for run in runs if run])
        return range(max(bound.start for bound in bounds), min(bound.stop for bound in bounds))

    def run(self, changed: Mapping[str, range]) -> Merge | None:
        """None if the two parents have no slots in common there."""
        if not (slots := self._slots(changed)):
            return None
        spec, merge = self._spec, Merge(self._store, self._spec)
        state = self._saved_state(merge) or SubtractionState(slots.start, slots.start)
        shift = slots.start if state.shift is None else state.shift
        intake = Intake(spec.intake, None, TimeMap(self._times[0].tau0), slots.start - shift, 1)
        merge.add(self._strips(intake, slots, shift), slots.stop - shift, is_dated=True)
        if not merge.covered:
            return None
        placed = Link(range(slots.start, intake.timeline.head + shift), -shift)
        merge.add_anchors(added_anchors(self._times[0], placed, merge.extent))
        merge.finish(intake.state(), 0)
        state = SubtractionState(max(state.next_slot, placed.slots.stop), shift)
        self._store.set_state(spec.series, {"subtraction": state})
        return merge

    def _saved_state(self, merge: Merge) -> SubtractionState | None:
        """How the stored difference lies along its first parent. None if it has no samples."""
        if not merge.extent:
            return None
        state = ChannelState.from_parts(self._store.state(self._spec.series))[0].subtraction
        state = state or inferred_state(merge.extent.stop, merge.times, self._times[0])
        if state is not None and state.shift is not None:
            return state
        by_time = links(merge.times, self._times[0])
        shift = by_time[-1].offset if by_time else 0
        return replace(state or SubtractionState(merge.extent.stop + shift), shift=shift)

    def _strips(self, intake: Intake, slots: range, shift: int) -> Iterator[Strip]:
        reader, (first_number, second_number) = self._reader, self._numbers
        conversion = self._parents[0].intake.conversion
        for link in self._links:
            if not (part := link.within(slots.start, slots.stop)).slots:
                continue
            first, second = (
                Timeline(1, None, start - 1, 1)
                for start in (part.slots.start, part.other_slots.start)
            )
            operands = Operand(first, self._times[0]), Operand(second, self._times[1])
            state = SubtractionState(part.slots.start, shift)
            subtraction = Subtraction(intake, operands, conversion, self._spec.shift, state, [link])
            for piece in in_pieces(reader.strips(first_number, part.slots.start, part.slots.stop)):
                for timeline in (first, second):
                    timeline.wanted_from = subtraction.wanted_from(timeline)
                first.take_over(piece)
                for strip in reader.strips(second_number, second.head, piece.end + link.offset):
                    second.take_over(strip)
                subtraction.advance(first)
                yield from (item for item in intake.timeline.take() if isinstance(item, Strip))
