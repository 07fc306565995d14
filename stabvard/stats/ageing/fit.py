"""Fits a record's ageing, from after its last warm-up or kink. Units are slots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import hypot, pi

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind, Strip
from stabvard.stats.ageing.bins import Bins, bins_of, without_gaps_at_the_ends
from stabvard.stats.ageing.changes import with_changes_fitted
from stabvard.stats.ageing.clear_steps import clear_steps, without_spikes, without_steps
from stabvard.stats.ageing.new_drift import new_drift
from stabvard.stats.ageing.present import AgeingFit
from stabvard.stats.ageing.warm_up import end_of_the_warm_up

_MOST_ROUNDS, _MOST_CYCLES = 6, 3  # round numbers, which bound the work
_MANY_STEPS = 3  # fewer are measured better by the fit itself. A round number
_PARTS = 8  # of a record, whose drifts are compared


def _shapes_of_cycles(bins: Bins, frequencies: Sequence[float]) -> Iterator[Floats]:
    """The shapes that the slowest periodic disturbances leave in the bins.

    One that is shorter than two bins shows as a slower one, its alias. An alias of less than one
    cycle in the record is left alone, since it would hide the drift, and the bins average it away.
    """
    shown = []
    for frequency in sorted(frequencies):
        cycles, count = frequency * bins.length, len(bins.known)
        if abs(cycles - count * round(cycles / count)) > 1:
            shown.append(frequency)
    for frequency in shown[:_MOST_CYCLES]:
        yield from (wave(2 * pi * frequency * bins.times) for wave in (np.sin, np.cos))


def _fitted(strip: Strip, kind: Kind, cycle_frequencies: Sequence[float]) -> AgeingFit | None:
    """The fit of these samples, or of the newest if an outage leaves too few bins with any."""
    while len((strip := without_gaps_at_the_ends(strip)).values):
        if bins := bins_of(strip, kind):
            return AgeingFit(
                strip.first,
                bins,
                with_changes_fitted(bins, list(_shapes_of_cycles(bins, cycle_frequencies))),
            )
        strip = strip.part(strip.end - len(strip.values) // 2, strip.end)
    return None


def _fitted_up_to(strip: Strip, kind: Kind, stop: int) -> AgeingFit | None:
    return _fitted(strip.part(strip.first, stop), kind, ())


def fitted_ageing(
    strip: Strip, kind: Kind, cycle_frequencies: Sequence[float] = ()
) -> AgeingFit | None:
    """The fit of a record's ageing; None if it has too few samples.

    `cycle_frequencies` are those of its periodic disturbances, in cycles a slot.
    """
    if np.fmin.reduce(strip.values, initial=np.inf) == np.fmax.reduce(
        strip.values, initial=-np.inf
    ):
        return None
    if kind == "frequency":
        strip = strip._replace(values=without_spikes(strip.values))
    frequency = frequency_of(strip, kind)
    if len(steps := clear_steps(frequency)) >= _MANY_STEPS:
        strip, kind = Strip(strip.first, without_steps(frequency, steps)), "frequency"
    if (fit := _after_the_last_change(strip, kind, cycle_frequencies)) is None:
        return None
    if len(steps) >= _MANY_STEPS:  # their errors add up like a drift
        of_the_steps = hypot(*(step.uncertainty for step in steps)) / len(frequency)
        fit = replace(fit, swing=hypot(fit.swing, of_the_steps))
    if (newest := new_drift(frequency)) is not None:
        fit = replace(fit, unsettled=max(fit.unsettled, abs(newest - fit.drift().value)))
    return fit


def frequency_of(strip: Strip, kind: Kind) -> Floats:
    return strip.values if kind == "frequency" else PhaseRecord.of_strip(strip, kind).steps()


def _after_the_last_change(
    strip: Strip, kind: Kind, cycle_frequencies: Sequence[float]
) -> AgeingFit | None:
    """Fit the record, and then again and again what follows the warm-up or kink that it shows."""
    fit = _fitted(strip, kind, cycle_frequencies)
    for _ in range(_MOST_ROUNDS):
        if fit is None:
            break
        kinks = [change for change in fit.found.changes if change.kind == "kink"]
        fit_up_to = partial(_fitted_up_to, strip.part(fit.first, strip.end), kind)
        start = warm_from = end_of_the_warm_up(fit, fit_up_to)
        if start is None:
            if fit.wanders or len(kinks) > 1:
                fit = replace(fit, swing=max(fit.swing, _swing(fit)))
            lasting = (each for each in fit.found.changes if each.kind in ("kink", "warm_up"))
            ends = [fit.end_of(change) for change in lasting]
            if not (start := max(ends, default=None)):
                break
        if (rest := _fitted(strip.part(start, strip.end), kind, cycle_frequencies)) is None:
            break
        fit = replace(
            rest,
            warm_from=warm_from or fit.warm_from,
            swing=fit.swing,
            unsettled=max(fit.unsettled, fit.tail_of_a_warm_up()),
        )
    return fit


def drifts_of_parts(times: Floats, frequency: Floats, parts: int) -> Floats:
    """The slope of each of so many equal parts of the frequencies that are known."""
    pieces = np.array_split(np.flatnonzero(~np.isnan(frequency)), parts)
    return np.array(
        [np.polyfit(times[each], frequency[each], 1)[0] for each in pieces if len(each) > 1]
    )


def _swing(fit: AgeingFit) -> float:
    """Half of the most by which the drift has both risen and fallen."""
    drifts = drifts_of_parts(fit.bins.times, fit.without_changes(), _PARTS)
    rise, fall = drifts - np.minimum.accumulate(drifts), np.maximum.accumulate(drifts) - drifts
    return float(min(rise.max(initial=0), fall.max(initial=0))) / 2
