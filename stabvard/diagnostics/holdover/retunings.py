"""Takes a record's retunings, phase steps and glitches out, so that a forecast starts afresh.

The newest samples are searched first and most finely. Units are slots, and the samples' own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind, Strip
from stabvard.stats.ageing.bins import BINS, Bins, bins_of, without_gaps_at_the_ends
from stabvard.stats.ageing.changes import Change, with_changes_fitted
from stabvard.stats.events.outliers import LEAD, REACH, SCALE_BLOCK, find_outliers

_COARSER = 6  # times longer than the last is each stretch that is searched. A round number
_BINS_OF_A_STEP = 8  # over which its phase is held against the clock's habits
_BEYOND_HABIT = 2.0  # times the 90 % quantile, which leaves out a sawtooth's teeth and ramps
_MOST_COMPARED = 2048  # such moves, which bounds the work
_WILD = 15.0  # sigmas: beyond the heavy tails of any healthy clock. A round number


class Retuning(NamedTuple):
    """A step of the frequency."""

    slot: int
    size: float
    uncertainty: float


class Mended(NamedTuple):
    """A record as it would be if its clock had always had its present tuning."""

    strip: Strip
    retunings: tuple[Retuning, ...] = ()
    changes: int = 0
    unsettled: float = 0.0
    """How far off the frequency is in the last few samples, which may be a glitch or a step."""


def _lengths(total: int) -> Iterator[int]:
    length = BINS + 1
    while 2 * length < total:
        yield length
        length *= _COARSER
    yield total


def _is_a_habit(earlier: Strip, kind: Kind, change: Change, bins: Bins) -> bool:
    """Whether the clock's earlier phase has often moved as far as this change moves it."""
    lag = max(bins.length // BINS, 1) * (_BINS_OF_A_STEP if change.kind == "step" else 1)
    if len(earlier.values) < BINS + 2 * lag:
        return False
    record = PhaseRecord.of_strip(
        earlier.part(earlier.end - _MOST_COMPARED * lag, earlier.end), kind
    )
    phase = record.phase()
    terms = record.without_breaks(
        phase[2 * lag :] - 2 * phase[lag:-lag] + phase[: -2 * lag], 2 * lag
    )
    if not len(terms := terms[~np.isnan(terms)]):
        return False
    usual = float(np.quantile(np.abs(terms - np.median(terms)), 0.9))
    return abs(change.size) * lag < _BEYOND_HABIT * usual


def _without(strip: Strip, kind: Kind, slots: range, step: float) -> Strip:
    """The strip with a gap and a break in these slots, and with a step added to all before."""
    values, start = strip.values.copy(), slots.start - strip.first
    values[:start] += step * (np.arange(-start, 0) if kind == "phase" else 1)
    values[start : slots.stop - strip.first] = np.nan
    return Strip(strip.first, values, tuple(sorted({*strip.breaks, slots.stop} - {strip.end})))


def without_wild_readings(strip: Strip, kind: Kind) -> Strip:
    """The strip less its readings and short bursts that are far beyond the noise.

    The last few readings stay, and so does a lone phase step.
    """
    lead = LEAD + -len(strip.values) % SCALE_BLOCK  # so that the newest block is a whole one
    padded = np.append(np.full(lead, np.nan), strip.values)
    breaks = np.array(strip.breaks, dtype=np.int64) - strip.first + lead
    samples, steps = find_outliers(padded, breaks, phase=kind == "phase", sigma=_WILD)
    if not len(wild := np.union1d(samples, steps)):
        return strip
    last, after_bursts = len(padded) - 1 - REACH, []
    padded[samples[samples <= last]] = np.nan
    for burst in np.split(wild, np.flatnonzero(np.diff(wild) > 2 * REACH) + 1):
        if len(burst) > 2 and burst[-1] < last:  # the rest of it is missed, as its own median
            padded[burst[0] - REACH : burst[-1] + REACH] = np.nan
            after_bursts.append(strip.first - lead + int(burst[-1]) + REACH)
    return Strip(strip.first, padded[lead:], tuple(sorted({*strip.breaks, *after_bursts})))


def _changes_in_the_newest(strip: Strip, kind: Kind, length: int) -> Iterator[tuple[Change, range]]:
    """The changes in so many of the newest slots, each with the slots that it lies in."""
    first = strip.end - length
    if (bins := bins_of(strip.part(first, strip.end), kind)) is None:
        return
    for change in with_changes_fitted(bins, kinds=("wild", "step"), may_bend=False).changes:
        if not _is_a_habit(strip.part(strip.first, first), kind, change, bins):
            slots = bins.slots_of(change.unusable)
            # Between single phase samples, those at both ends of a change are good.
            margin = int(bins.of_phase and not bins.averages_phase)
            stop = slots.stop - margin * (slots.stop < length)
            yield change, range(first + slots.start + margin, first + stop)


def mended(strip: Strip, kind: Kind) -> Mended:
    """The record without the changes that are beyond its noise. It must end with a sample."""
    retunings, count, unsettled, end = [], 0, 0.0, strip.end
    for length in _lengths(len(strip.values)):
        for change, slots in list(_changes_in_the_newest(strip, kind, length)):
            if slots.stop >= end:
                if length > BINS + 1:  # finer bins have seen nothing there
                    continue
                unsettled = max(unsettled, abs(change.size))
            elif change.kind == "step":
                retunings.append(Retuning(slots.stop, change.size, change.uncertainty))
            is_a_retuning = change.kind == "step" and slots.stop < end
            strip = _without(strip, kind, slots, change.size if is_a_retuning else 0.0)
            count += 1
    strip = strip.part(strip.first, without_gaps_at_the_ends(strip).end)
    return Mended(strip, tuple(retunings), count, unsettled)
