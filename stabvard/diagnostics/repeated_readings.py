"""Warnings for a record whose readings repeat: they froze, never changed, or are read too often."""

from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, Ints
from stabvard.series.strip import Kind, Strip
from stabvard.stats.events.frozen import (
    NEAR,
    SHORTEST_FREEZE,
    Runs,
    count_repeats,
    frozen_runs,
    runs_of,
)
from stabvard.stats.events.steady_variance import last_digit
from stabvard.units import plain, readable

_FEWEST_UPDATES = 12  # from which an instrument's pace is told. A round number
_LONG_REST = 10 * NEAR  # readings; a round number
_AT_THE_PACE = 0.6  # of the runs; the others are longer, where an update gave the same value again
_TOO_SHORT = 0.1  # of the runs, which lost readings may have cut short
_FEWEST_REPEATS = 0.15  # of the readings; fewer come of a poll that is only slightly too quick


class Repeats(NamedTuple):
    """What the repeated readings of a record mean for its results."""

    warnings: dict[str, str]
    ends_frozen: bool = False

    @property
    def why_nothing_passes(self) -> str | None:
        if "constant" in self.warnings:
            return "the readings do not change"
        return "some of the readings are stuck" if "stuck" in self.warnings else None


def _update_interval(runs: Runs, kind: Kind) -> float | None:
    """The readings for each update, if an instrument is read more often than it measures.

    Its runs are then all about as long. So are those of a coarse counter on a ramp, and some of a
    coarse counter's with noise, but those change by a last digit at a time.
    """
    lengths = runs.lengths[1:-1]
    if len(lengths) < _FEWEST_UPDATES:
        return None
    shortest = int(np.quantile(lengths, _TOO_SHORT))
    at_the_pace = lengths[(lengths >= shortest) & (lengths <= shortest + 1 + shortest // 10)]
    if shortest == 1:  # chance makes pairs as well, but triples with them
        is_paced = len(at_the_pace) >= 0.995 * len(lengths) and len(lengths) >= 200
        is_paced &= bool(at_the_pace.mean() > 1 + _FEWEST_REPEATS)
    else:
        is_paced = len(at_the_pace) >= _AT_THE_PACE * len(lengths)
    changes = np.diff(runs.values)
    scatter = np.diff(changes) if kind == "phase" else changes
    digit = last_digit(runs.values, np.append(changes, scatter))
    is_noisy = (
        np.mean(np.abs(scatter) > 1.5 * digit) > 0.25 and np.mean(np.abs(changes)) > 2 * digit
    )
    return float(at_the_pace.mean()) if is_paced and is_noisy else None


def _stuck_warning(runs: Runs, frozen: list[int], slots: Ints, tau0: float) -> str:
    longest = max(frozen, key=lambda index: runs.lengths[index])
    start = readable(float(slots[runs.starts[longest]]) * tau0)
    others = f", and so on {len(frozen) - 1} more occasion(s)" if len(frozen) > 1 else ""
    return (
        f"the reading is stuck at one value for {runs.lengths[longest]:,} samples, from {start} "
        f"after the start{others}; the deviations are too low while those samples are among them"
    )


def without_freezes(strip: Strip) -> Strip:
    """The strip with gaps for its frozen readings. It is the same strip if it has none."""
    present = ~np.isnan(strip.values)
    readings = strip.values if present.all() else strip.values[present]
    if count_repeats(readings) < SHORTEST_FREEZE - 1:
        return strip
    runs = runs_of(readings)
    if not (frozen := list(frozen_runs(runs))):
        return strip
    values, slots = strip.values.copy(), np.flatnonzero(present)
    for index in frozen:
        values[slots[runs.starts[index] : runs.starts[index] + runs.lengths[index]]] = np.nan
    return strip._replace(values=values)


def repeats_in(samples: Floats, kind: Kind, tau0: float) -> Repeats:
    """Look through a record's samples, in which NaN is a gap."""
    present = ~np.isnan(samples)
    readings = samples if present.all() else samples[present]
    repeats = count_repeats(readings)
    if repeats < SHORTEST_FREEZE - 1:
        return Repeats({})
    runs, warnings = runs_of(readings), {}
    if len(runs.starts) == 1:
        text = (
            f"all {len(readings):,} readings are the same, so they have frozen or are too coarse "
            "to show this clock, and a deviation of 0 says nothing about it"
        )
        return Repeats({"constant": text}, ends_frozen=True)
    if runs.starts[-1] <= NEAR and runs.lengths[-1] >= _LONG_REST:
        text = (
            f"the last {runs.lengths[-1]:,} readings are the same, and too few came before them to "
            "tell a freeze from a coarse counter; the deviations say nothing about this clock"
        )
        return Repeats({"constant": text}, ends_frozen=True)
    if frozen := list(frozen_runs(runs)):
        warnings["stuck"] = _stuck_warning(runs, frozen, np.flatnonzero(present), tau0)
    if repeats >= _FEWEST_REPEATS * len(readings) and (interval := _update_interval(runs, kind)):
        true_tau0 = plain(float(f"{interval * tau0:.2g}"))
        warnings["repeated"] = (
            f"each value comes about {interval:.3g} times, which makes false periodic lines and "
            f"short taus that are too low; read the instrument once in {true_tau0} s, and set "
            f"tau0 to {true_tau0} s"
        )
    return Repeats(warnings, ends_frozen=frozen[-1:] == [len(runs.starts) - 1])
