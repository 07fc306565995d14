"""Finds from the data whether a correction has the right sign, shift and unit."""

from dataclasses import dataclass, replace
from math import exp, log10
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stabvard.series.arrays import Floats

FIRST_CHECK = 48
"""Readings: soon for a new set-up. Later checks wait for more, and so cost little."""
_LATER_CHECKS = 256
_LONGEST_SPAN = 1024  # slots in one check; with more, its readings are too sparse to make terms
_REACH = 20  # slots either way, which takes in GPS time's 18 s from UTC
_FEWEST_TERMS = 16
_WILD = 10  # times the usual size of a term: a step or a glitch, which would drown the sawtooth
# A variance is clearly lower under this share of the other, and under exp(-_CHANCE / terms). The
# second keeps chance out: it is about 4.5 standard deviations of the ratio, at the worst.
_CLEARLY_LOWER, _CHANCE = 0.8, 40
_AS_GOOD = 2  # times the least variance; a round number


class Pairing(NamedTuple):
    """How a correction is applied. With a sign of 0 it is not."""

    sign: int
    shift: int


_UNCORRECTED = Pairing(0, 0)


def _variance_ratios(readings: Floats, corrections: Floats, sign: int) -> dict[Pairing, float]:
    """For each other pairing that is clearly better or worse, its variance over the present one's.

    The variances are of second differences, as Allan's is. Shifts count from the present one.
    """
    terms, correction_terms = np.diff(readings, 2), np.diff(corrections, 2)
    if np.count_nonzero(~np.isnan(terms - correction_terms)) < _FEWEST_TERMS:
        return {}
    terms -= np.nanmedian(terms)
    sizes = np.abs(terms)
    if not np.nanmax(sizes):  # a reading that is stuck says nothing of its correction
        return {}
    terms[sizes > _WILD * np.nanmedian(sizes) + 2 * np.nanmax(np.abs(correction_terms))] = np.nan
    shifts = range(-_REACH, _REACH + 1)
    padded = np.pad(correction_terms, _REACH, constant_values=np.nan)
    # A window that starts further on has later corrections, which is a shift the other way.
    shifted = sliding_window_view(padded, len(terms))[::-1]
    pairings = [_UNCORRECTED, *(Pairing(way, shift) for way in (1, -1) for shift in shifts)]
    other_squares = np.vstack([terms, terms - shifted, terms + shifted]) ** 2
    present_squares = (terms - sign * correction_terms) ** 2
    is_shared = ~np.isnan(other_squares + present_squares)
    counts = is_shared.sum(axis=1).tolist()
    other_sums = np.where(is_shared, other_squares, 0).sum(axis=1).tolist()
    present_sums = np.where(is_shared, present_squares, 0).sum(axis=1).tolist()
    ratios = {}
    for pairing, count, other, present in zip(
        pairings, counts, other_sums, present_sums, strict=True
    ):
        if count >= _FEWEST_TERMS and present:
            threshold = min(_CLEARLY_LOWER, exp(-_CHANCE / count))
            if not threshold <= other / present <= 1 / threshold:
                ratios[pairing] = other / present
    return ratios


def _nearest_of_the_best(ratios: dict[Pairing, float]) -> Pairing:
    """The smallest shift among those that do about best, for a regular sawtooth repeats itself."""
    least = min(ratios.values())
    halfway_to_the_present = least**0.5  # on a scale of ratios
    limit = min(_AS_GOOD * least, halfway_to_the_present)
    as_good = (pairing for pairing, ratio in ratios.items() if ratio <= limit)
    return min(as_good, key=lambda pairing: (abs(pairing.shift), ratios[pairing]))


def _missing_factor(readings: Floats, corrections: Floats) -> float | None:
    """The power of 1000 by which corrections that do nothing would take off the readings' noise."""
    terms, correction_terms = np.diff(readings, 2), np.diff(corrections, 2)
    is_known = ~np.isnan(terms + correction_terms)
    if np.count_nonzero(is_known) < _FEWEST_TERMS:
        return None
    noise = float(np.median(np.abs(terms[is_known])))
    size = float(np.abs(correction_terms[is_known]).max())
    if not 0 < size < noise:
        return None
    factor = 1000.0 ** round(log10(noise / size) / 3)
    ratios = _variance_ratios(readings, factor * corrections, _UNCORRECTED.sign)
    return factor if factor > 1 and min(ratios.values(), default=1) < 1 else None


@dataclass
class CorrectionVerdict:
    """What the checks have found."""

    fault: str | None = None
    """What was wrong at the latest check that found a fault."""
    is_over: bool = False
    """Whether a later check has found the correction right."""
    slots_since: int = 0


class CorrectionCheck:
    """Compares the pairing in use with the others, on the newest readings.

    A fault that has passed is told of for `memory` slots, while its samples are in the windows.
    """

    def __init__(self, in_use: Pairing, memory: int) -> None:
        self.in_use, self._memory = in_use, memory
        self.best: Pairing | None = None
        """None until the readings have shown one."""
        self._verdict = CorrectionVerdict()
        self._rows: list[tuple[int, float, float]] = []
        self._due = FIRST_CHECK
        self._has_changed = False

    def state(self) -> CorrectionVerdict | None:
        return replace(self._verdict) if self._verdict.fault else None

    def resume(self, verdict: CorrectionVerdict | None) -> None:
        self._verdict = replace(verdict or CorrectionVerdict())

    def add(self, slot: int, reading: float, correction: float) -> None:
        """Take an uncorrected reading and its correction, before the sign is applied."""
        self._verdict.slots_since += max(slot - self._rows[-1][0], 0) if self._rows else 1
        if self._rows and not 0 < slot - self._rows[0][0] < _LONGEST_SPAN:
            self._rows = []
        self._rows.append((slot, reading, correction))
        if len(self._rows) >= self._due:
            self.check()
            self._due = min(2 * self._due, _LATER_CHECKS)
            if len(self._rows) >= _LATER_CHECKS:
                self._rows = []

    def check(self) -> None:
        """Judge the readings in hand. If they show nothing, the verdict stays as it was."""
        if len(self._rows) < _FEWEST_TERMS:
            return
        slots, *columns = np.transpose(self._rows)
        places = (slots - slots[0]).astype(int)
        readings, corrections = series = np.full((2, places.max() + 1), np.nan)
        series[:, places] = columns
        known = corrections[~np.isnan(corrections)]
        self._has_changed |= bool(np.diff(known).any())
        ratios = _variance_ratios(readings, corrections, self.in_use.sign)
        if min(ratios.values(), default=1) < 1:
            better = _nearest_of_the_best(ratios)
            self.best = better._replace(shift=self.in_use.shift + better.shift)
            self._blame(_about_a_better_pairing(self.best, ratios[better]))
        elif _UNCORRECTED in ratios:  # the pairing in use clearly beats none
            self.best, self._verdict.is_over = self.in_use, True
        elif self.best is None and (factor := _missing_factor(readings, corrections)):
            self._blame(
                f"the correction does nothing, and would if it were {factor:g} times as large; "
                "check its unit"
            )
        elif len(known) >= 2 * FIRST_CHECK and not self._has_changed:
            self._blame("the correction never changes, so it does nothing; check where it is from")

    def _blame(self, fault: str) -> None:
        self._verdict = CorrectionVerdict(fault)

    def warning(self) -> str | None:
        verdict = self._verdict
        if verdict.fault is None or not verdict.is_over:
            return verdict.fault
        if verdict.slots_since > self._memory:
            return None
        return (
            f"the correction fits now, but did not {verdict.slots_since:,} slots ago, so the "
            "deviations are too high while those readings count"
        )


def _about_a_better_pairing(best: Pairing, variance_ratio: float) -> str:
    gain = max(variance_ratio, 1e-12) ** -0.5
    if not best.sign:
        return (
            f"the correction makes the noise {gain:.2g} times as large, and no other sign or "
            "shift does better; check that it is for these readings, and its unit"
        )
    return (
        f"the noise would be {gain:.3g} times smaller with the correction applied otherwise; "
        f"give correction_sign {best.sign} and correction_shift {best.shift}"
    )
