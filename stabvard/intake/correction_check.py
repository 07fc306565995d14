"""Finds from the data whether a correction has the right sign, shift and unit."""

from dataclasses import dataclass, replace
from math import exp, inf
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stabvard.series.arrays import Floats

FIRST_CHECK = 48
"""Readings until the first check. It comes soon; later ones wait for more, and so cost little."""
_LATER_CHECKS = 256
_LONGEST_SPAN = 1024  # slots in one check; with more, its readings are too sparse to make terms
_REACH = 20  # slots either way, which takes in GPS time's 18 s from UTC
_FEWEST_TERMS = 16
_WILD = 10  # times the usual size of a term: a step or a glitch, which would drown the sawtooth
# One variance is clearly lower than another if their ratio is under _CLEARLY_LOWER. With few terms
# chance alone does that, so it must also be under exp(-_CHANCE / terms), which is 4.5 sigmas.
_CLEARLY_LOWER, _CHANCE = 0.7, 40
_LOUDER = 4  # times the variance that a correction has given; a round number
_AS_GOOD = 2  # times the least variance; a round number


class Pairing(NamedTuple):
    """How a correction is applied. With a sign of 0 it is not."""

    sign: int
    shift: int


_UNCORRECTED = Pairing(0, 0)


def _is_clearly_lower(variance_ratio: float, terms: int) -> bool:
    return terms >= _FEWEST_TERMS and variance_ratio < min(_CLEARLY_LOWER, exp(-_CHANCE / terms))


def _terms(readings: Floats, corrections: Floats) -> tuple[Floats, Floats] | None:
    """The second differences of both, as in Allan's variance, less any that are wild.

    None if they can show nothing: they are too few, or the reading is stuck.
    """
    terms, correction_terms = np.diff(readings, 2), np.diff(corrections, 2)
    if np.count_nonzero(~np.isnan(terms - correction_terms)) < _FEWEST_TERMS:
        return None
    terms -= np.nanmedian(terms)
    if not np.nanmax(sizes := np.abs(terms)):
        return None
    terms[sizes > _WILD * np.nanmedian(sizes) + 2 * np.nanmax(np.abs(correction_terms))] = np.nan
    return terms, correction_terms


def _variance_ratios(terms: Floats, correction_terms: Floats, sign: int) -> dict[Pairing, float]:
    """For each other pairing that is clearly better or worse, its variance over the present one's.

    Shifts count from the present one.
    """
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
        if present and _is_clearly_lower(min(other, present) / max(other, present), count):
            ratios[pairing] = other / present
    return ratios


def _nearest_of_the_best(ratios: dict[Pairing, float]) -> Pairing:
    """The smallest shift among those that do about best, for a regular sawtooth repeats itself."""
    least = min(ratios.values())
    limit = min(_AS_GOOD * least, least**0.5)  # where little is gained, half of that must be kept
    as_good = (pairing for pairing, ratio in ratios.items() if ratio <= limit)
    return min(as_good, key=lambda pairing: (abs(pairing.shift), ratios[pairing]))


def _better_size(terms: Floats, applied: Floats) -> float | None:
    """The least-squares factor for the corrections, if it does clearly better than 1."""
    is_known = ~np.isnan(terms + applied)
    terms, applied = terms[is_known], applied[is_known]
    if not (applied.any() and (present := float(np.sum((terms - applied) ** 2)))):
        return None
    factor = float(terms @ applied / (applied @ applied))
    best = float(np.sum((terms - factor * applied) ** 2))
    return factor if _is_clearly_lower(best / present, len(terms)) else None


@dataclass
class CorrectionVerdict:
    """What the checks have found."""

    fault: str | None = None
    """What was wrong at the latest check that found a fault."""
    has_passed: bool = False
    """Whether a later check has found the correction right."""
    slots_since_the_fault: int = 0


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
        self._rows_to_check = FIRST_CHECK
        self._corrected_variance = 0.0
        """The least that the terms have had at a check that found the correction right."""

    def state(self) -> CorrectionVerdict | None:
        return replace(self._verdict) if self._verdict.fault else None

    def resume(self, verdict: CorrectionVerdict | None) -> None:
        self._verdict = replace(verdict or CorrectionVerdict())

    def add(self, slot: int, reading: float, correction: float) -> None:
        """Take an uncorrected reading and its correction, before the sign is applied."""
        self._verdict.slots_since_the_fault += max(slot - self._rows[-1][0], 0) if self._rows else 1
        if self._rows and not 0 < slot - self._rows[0][0] < _LONGEST_SPAN:
            self._rows = []
        self._rows.append((slot, reading, correction))
        if len(self._rows) >= self._rows_to_check:
            self.check()
            self._rows_to_check = min(2 * self._rows_to_check, _LATER_CHECKS)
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
        if terms := _terms(readings, corrections):
            self._judge(*terms)

    def _judge(self, terms: Floats, correction_terms: Floats) -> None:
        ratios = _variance_ratios(terms, correction_terms, self.in_use.sign)
        better = _nearest_of_the_best(ratios) if min(ratios.values(), default=1) < 1 else None
        applied = self.in_use.sign * correction_terms
        squares = (terms - applied)[~np.isnan(terms - applied)] ** 2
        best = better and better._replace(shift=self.in_use.shift + better.shift)
        self.best = best or self.best
        if better and best and best.sign:
            self._blame(_about_a_better_pairing(best, ratios[better]))
        elif factor := _better_size(terms, applied):
            self._blame(_about_a_better_size(factor))
        elif _UNCORRECTED in ratios and better is None:  # the pairing in use clearly beats none
            self.best, self._verdict.has_passed = self.in_use, True
            self._corrected_variance = min(float(squares.mean()), self._corrected_variance or inf)
        elif self._has_stopped(applied, squares):
            self._blame("the correction does not change, so it does nothing; check its source")

    def _has_stopped(self, applied: Floats, squares: Floats) -> bool:
        """Whether the correction rests while the readings are noisy. A sawtooth may rest too."""
        is_at_rest = len(squares) > FIRST_CHECK and not np.nanmax(np.abs(applied))
        return is_at_rest and bool(squares.mean() > _LOUDER * self._corrected_variance)

    def _blame(self, fault: str) -> None:
        self._verdict = CorrectionVerdict(fault)

    def warning(self) -> str | None:
        verdict = self._verdict
        if verdict.fault is None or not verdict.has_passed:
            return verdict.fault
        if verdict.slots_since_the_fault > self._memory:
            return None
        return (
            f"the correction fits now, but did not {verdict.slots_since_the_fault:,} slots ago, "
            "so the deviations are too high while those readings count"
        )


def _about_a_better_pairing(best: Pairing, variance_ratio: float) -> str:
    gain = max(variance_ratio, 1e-12) ** -0.5
    return (
        f"the noise would be {gain:.3g} times smaller with the correction applied otherwise; "
        f"give correction_sign {best.sign} and correction_shift {best.shift}"
    )


def _about_a_better_size(factor: float) -> str:
    return (
        f"the readings follow the correction times {factor:.2g}, and not 1; check its unit, and "
        "that it is for these readings"
    )
