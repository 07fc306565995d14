"""Finds a stored series' excluded slots, and whether the phase ran on across them."""

from collections.abc import Mapping

import numpy as np

from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import ChannelState
from stabvard.series.alignment import FAR
from stabvard.series.exclusions import ExcludedRun, excluded_runs, without_runs
from stabvard.stats.events.step_in_gap import SIDE, joining_reach, phase_continues
from stabvard.store.reader import Reader
from stabvard.store.schema import owner_of


def stored_runs(reader: Reader, number: int, spec: ChannelSpec, slots: range) -> list[ExcludedRun]:
    """The excluded runs that have any of these slots. Those that the channel has judged stay so."""
    if not spec.exclusions or (extent := reader.extent(number)) is None:
        return []
    first = min([extent[0], *reader.thinned_extents(number).values()])
    runs = excluded_runs(spec.exclusions, reader.times(number, spec), range(first, FAR))
    judged = _judged_by_the_channel(reader.state(owner_of(spec.series)))
    verdicts = {(max(run.start, first), run.stop): run.is_joined for run in judged}
    found = []
    for run in (run for run in runs if run.overlaps(slots.start, slots.stop)):
        is_joined = verdicts.get((run.start, run.stop))
        if is_joined is None and run.stop < extent[1]:
            is_joined = spec.options.kind != "phase" or _ran_on(
                reader, number, run, runs, extent[1]
            )
        found.append(run._replace(is_joined=is_joined))
    return found


def _judged_by_the_channel(parts: Mapping[str, object]) -> tuple[ExcludedRun, ...]:
    return ChannelState.from_parts({"excluded": parts.get("excluded", ())})[0].excluded


def _ran_on(
    reader: Reader, number: int, run: ExcludedRun, runs: list[ExcludedRun], end: int
) -> bool | None:
    """None if too few samples have come after the run to tell."""
    first = reader.sample_from(number, run.stop)
    for later in runs:
        if first is not None and later.overlaps(first, first + 1):
            first = reader.sample_from(number, later.stop)
    if first is None:
        return None
    reach = joining_reach(first - run.start)
    stop = min([first + reach, end, *(later.start for later in runs if later.start > first)])
    after = reader.strip(number, first, stop)
    if stop == end and np.count_nonzero(~np.isnan(after.values)) < SIDE:
        return None
    return phase_continues(
        without_runs(reader.strip(number, run.start - reach, run.start), runs), after
    )
