"""Finds from the data whether a correction has the right sign and shift."""

from math import exp
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stabvard.series.arrays import Floats

FIRST_CHECK = 48
"""Readings: soon for a new set-up. Later checks wait for more, and so cost little."""
_LATER_CHECKS = 256
_REACH = 20  # slots either way, which takes in GPS time's 18 s from UTC
_FEWEST_TERMS = 16
_WILD = 10  # times the usual size of a term: a step or a glitch, which would drown the sawtooth
# A variance is clearly lower under this share of the other, and under exp(-_CHANCE / terms). The
# second keeps chance out: it is about 4.5 standard deviations of the ratio, at the worst.
_CLEARLY_LOWER, _CHANCE = 0.8, 40


class Pairing(NamedTuple):
    """How a correction is applied. With a sign of 0 it is not."""

    sign: int
    shift: int


def _variance_ratios(readings: Floats, corrections: Floats, sign: int) -> dict[Pairing, float]:
    """For each other pairing that is clearly better or worse, its variance over the present one's.

    The variances are of second differences, as Allan's is. Shifts count from the present one.
    """
    terms_as_read, correction_terms = np.diff(readings, 2), np.diff(corrections, 2)
    if np.count_nonzero(~np.isnan(terms_as_read - correction_terms)) < _FEWEST_TERMS:
        return {}
    terms_as_read -= np.nanmedian(terms_as_read)
    if not np.nanmax(
        np.abs(terms_as_read)
    ):  # a reading that is stuck says nothing of its correction
        return {}
    terms_as_read[
        np.abs(terms_as_read)
        > _WILD * np.nanmedian(np.abs(terms_as_read)) + 2 * np.nanmax(np.abs(correction_terms))
    ] = np.nan
    shifted = sliding_window_view(
        np.pad(correction_terms, _REACH, constant_values=np.nan), len(correction_terms)
    )[::-1]
    shifts = range(-_REACH, _REACH + 1)
    pairings = [Pairing(0, 0), *(Pairing(way, shift) for way in (1, -1) for shift in shifts)]
    others, present = (
        np.vstack([terms_as_read, terms_as_read - shifted, terms_as_read + shifted]) ** 2,
        (terms_as_read - sign * correction_terms) ** 2,
    )
    is_shared = ~np.isnan(others + present)
    sums = (np.where(is_shared, squares, 0).sum(axis=1).tolist() for squares in (others, present))
    ratios = {}
    for pairing, terms, other, own in zip(
        pairings, is_shared.sum(axis=1).tolist(), *sums, strict=True
    ):
        if terms >= _FEWEST_TERMS and own:
            threshold = min(_CLEARLY_LOWER, exp(-_CHANCE / terms))
            if not threshold <= other / own <= 1 / threshold:
                ratios[pairing] = other / own
    return ratios


class CorrectionCheck:
    """Compares the pairing in use with the others, on the newest readings."""

    def __init__(self, in_use: Pairing) -> None:
        self.in_use = in_use
        self.best: Pairing | None = None
        """None until the readings have shown one."""
        self._gain = 1.0
        self._rows: list[tuple[int, float, float]] = []
        self._due = FIRST_CHECK

    def add(self, slot: int, reading: float, correction: float) -> None:
        """Take an uncorrected reading and its correction, before the sign is applied."""
        if self._rows and not 0 < slot - self._rows[0][0] < 4 * _LATER_CHECKS:
            self._rows = []
        self._rows.append((slot, reading, correction))
        if len(self._rows) >= self._due:
            self.check()
            self._due = min(2 * self._due, _LATER_CHECKS)
            if len(self._rows) >= _LATER_CHECKS:
                self._rows = []

    def check(self) -> None:
        """Judge the readings in hand. If they show nothing, `best` stays as it was."""
        if len(self._rows) < _FEWEST_TERMS:
            return
        slots, *columns = np.transpose(self._rows)
        places = (slots - slots[0]).astype(int)
        series = np.full((2, places.max() + 1), np.nan)
        series[:, places] = columns
        ratios = _variance_ratios(series[0], series[1], self.in_use.sign)
        if (least := min(ratios.values(), default=1)) < 1:
            # A regular sawtooth repeats itself, so of the shifts that are as good take the nearest.
            as_good = (key for key, ratio in ratios.items() if ratio <= min(2 * least, least**0.5))
            best = min(as_good, key=lambda key: (abs(key.shift), ratios[key]))
            self.best = best._replace(shift=self.in_use.shift + best.shift)
            self._gain = max(ratios[best], 1e-12) ** -0.5
        elif Pairing(0, 0) in ratios:  # the pairing in use clearly beats leaving it uncorrected
            self.best = self.in_use

    def warning(self) -> str | None:
        if self.best is None or self.best == self.in_use:
            return None
        if not self.best.sign:
            return (
                f"the correction makes the noise {self._gain:.2g} times as large, and no other "
                "sign or shift does better; check that it is for these readings, and its unit"
            )
        return (
            f"the noise would be {self._gain:.3g} times smaller with the correction applied "
            f"otherwise; give correction_sign {self.best.sign} and correction_shift "
            f"{self.best.shift}"
        )
