"""Asks a group's samples whether they were paired rightly, where their times could not tell."""

from collections.abc import Callable, Iterable
from math import exp, sqrt

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.estimators.terms import terms_of

_FURTHEST = 40  # slots; at 1 Hz, enough for tags in TAI or GPS time beside tags in UTC
_FEWEST_TERMS = 64
_MARGIN = 15.0
"""The least log ratio of two misfits, times sqrt(terms). By chance that scatters by up to 2.4,
under white PM. Six times as much makes a false finding unlikely in a year of checks."""
_CLIPPED_AT = 2.0  # times the terms' 90 % quantile, so that one step does not outweigh all the rest
_LONG, _SHORT = 512, 128  # slots; a long run shows a quiet reference, and a short one shows sooner
_CHECKED_EVERY = 32  # slots; a round number
_MOST_RUNS = 128  # that are checked in one window; it bounds the work

Lags = dict[int, int]
"""For each channel that is out of step, by how many slots."""


def _likeliest_lags(terms: Floats, others: Floats) -> list[int]:
    """For each row, the lag at which it correlates best with that row of `others`."""
    size = 1 << (terms.shape[1] + _FURTHEST).bit_length()
    ours, theirs = (np.fft.rfft(np.nan_to_num(rows), size) for rows in (terms, others))
    lags = np.arange(-_FURTHEST, _FURTHEST + 1)
    correlations = np.fft.irfft(ours * theirs.conj(), size)[:, lags]
    return [int(lag) for lag in lags[correlations.argmax(axis=1)]]


def out_of_step(terms: Floats) -> Lags:
    """The channels that match the others better when they are moved.

    `terms` has a row of second differences for each channel. They share the reference's noise,
    which cancels only between samples of the same moment.
    """
    present, found = ~np.isnan(terms), {}
    if terms.shape[1] < _FEWEST_TERMS:
        return {}
    limits = _CLIPPED_AT * np.quantile(np.abs(np.nan_to_num(terms)), 0.9, axis=1, keepdims=True)
    terms = np.clip(terms, -limits, limits)
    known = np.where(present, terms, 0)
    counts = present.sum(axis=0) - present
    others = (known.sum(axis=0) - known) / np.where(counts, counts, np.nan)
    for channel, lag in enumerate(_likeliest_lags(terms, others)):
        if not lag:
            continue
        slots = np.arange(max(-lag, 0), terms.shape[1] - max(lag, 0))
        squares = (terms[channel, [slots, slots + lag]] - others[channel, slots]) ** 2
        squares = squares[:, ~np.isnan(squares).any(axis=0)]
        count, (as_paired, moved) = squares.shape[1], squares.sum(axis=1)
        if count >= _FEWEST_TERMS and moved * exp(_MARGIN / sqrt(count)) < as_paired:
            found[channel] = lag
    return found


class PairingChecks:
    """Finds a group's members that are out of step, in runs of slots that are checked once."""

    def __init__(self, record: Callable[[range], PhaseRecord]) -> None:
        self._record = record
        self._kept: dict[range, Lags] = {}

    def forget_from(self, slot: int) -> None:
        """The samples from this slot on have changed."""
        self._kept = {run: lags for run, lags in self._kept.items() if run.stop <= slot}

    def _in(self, runs: Iterable[range]) -> Lags:
        found: Lags = {}
        for run in runs:
            if run not in self._kept:
                if len(self._kept) > 8 * _MOST_RUNS:
                    del self._kept[next(iter(self._kept))]
                self._kept[run] = out_of_step(terms_of(self._record(run), ALLAN, 1))
            found |= self._kept[run]
        return found

    def at_the_end_of(self, slots: range) -> Lags:
        stop = slots.stop // _CHECKED_EVERY * _CHECKED_EVERY
        runs = (range(max(stop - length, slots.start), stop) for length in (_SHORT, _LONG))
        return self._in(run for run in runs if len(run) > _FEWEST_TERMS)

    def anywhere_in(self, slots: range) -> Lags:
        step = _LONG << (len(slots) // (_LONG * _MOST_RUNS)).bit_length()
        starts = range(-(-slots.start // step) * step, slots.stop - _LONG + 1, step)
        return self._in(range(at, at + _LONG) for at in starts) | self.at_the_end_of(slots)
