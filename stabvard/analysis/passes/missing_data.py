"""Gives back the taus that holes take from a window, with their bias and bounds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import octaves
from stabvard.analysis.passes.window_copy import WindowCopy
from stabvard.analysis.points import Estimate
from stabvard.analysis.summary import is_scant
from stabvard.analysis.variances import family_of
from stabvard.running.block_sums import Family, TermSums
from stabvard.running.ring import Record
from stabvard.series.arrays import Floats, mean_square
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Estimator
from stabvard.stats.estimators.lossy_frequency import Gains, LossyFrequency, filled
from stabvard.stats.estimators.spectral import centred_index
from stabvard.stats.estimators.time_domain import variance
from stabvard.stats.noise.fit import Observation, PowerLawFit, fit_noise
from stabvard.stats.noise.lines import added_variance
from stabvard.stats.noise.power_law import (
    FREQUENCY_NOISES,
    convergent_levels,
    pure,
    true_variance,
    unit_variances,
)
from stabvard.stats.uncertainty.bounds import HoleNoise, Quality
from stabvard.stats.uncertainty.edf_time import TermLayout, layout_of, time_domain_qualities

_STEADY_DRIFT = 30  # times the noise at half the record; a drift that large is not the noise's own
_CALIBRATED_UP_TO = 0.28
"""Of the record: a quarter, even if holes have trimmed its ends. The filling's effect grows with
tau, but beyond this too few terms are left to measure it."""


class _Measured(NamedTuple):
    sums: TermSums
    gains: Gains | None = None
    """None for terms that have no hole."""


class MissingData:
    """A window's estimates where the terms that touch no hole are too few.

    Terms of frequency then average the readings that exist. Estimators that need an unbroken record
    get a filled one, and are scaled by what the filling does to their time-domain twin.
    """

    def __init__(self, window: WindowCopy, shortest: int = 1) -> None:
        """The noise is fitted from the factor `shortest` on."""
        self._summary, self._options, self._shortest = window.summary, window.options, shortest
        self._is_frequency = window.options.kind == "frequency"
        steps = window.record.steps() if self._is_frequency else steps_across_gaps(window.record)
        known = np.flatnonzero(~np.isnan(steps))
        steps = steps[known[0] : known[-1] + 1] if len(known) else steps[:0]
        self._length = len(steps)
        self._share = min(self._summary.window.samples / max(len(steps), 1), 1)
        # Left in, the drift would make noise of each hole. It is put back into the terms.
        offset, drift, _ = self._summary.window.trend
        self._drift = drift or 0.0
        self._residual = steps - (offset or 0.0) - self._drift * centred_index(len(steps))
        self._measured: dict[tuple[Family, int], _Measured | None] = {}

    @cached_property
    def _record(self) -> LossyFrequency:
        return LossyFrequency(self._residual)

    def _measure(self, family: Family, factor: int) -> _Measured | None:
        if (family, factor) not in self._measured:
            whole = self._summary.window.terms.get(family, {}).get(factor)
            found = _Measured(whole) if whole else None
            if family.filter.span(factor) > self._length:
                found = None
            elif self._is_frequency and is_scant(whole, family, factor, self._length, self._share):
                found = self._across_holes(family, factor)
            self._measured[family, factor] = found
        return self._measured[family, factor]

    def _across_holes(self, family: Family, factor: int) -> _Measured | None:
        row, spacing = family.filter, factor if family.decimated else 1
        terms = self._record.terms(row, factor)[::spacing]
        exists = ~np.isnan(terms)
        if not exists.any():
            return None
        kept = factor * (terms[exists] + (self._drift * factor if row.order == 1 else 0))
        layout = TermLayout(len(kept)) if family.decimated else layout_of(exists)
        gains = self._record.gains(row, factor, spacing * np.flatnonzero(exists))
        return _Measured(TermSums(mean_square(kept), float(kept.mean()), layout), gains)

    @cached_property
    def character(self) -> NoiseModel | None:
        """With its noise fitted again, now that the long taus are there."""
        old, observations = self._summary.character, []
        if not self._is_frequency:
            return old
        for factor in (m for m in octaves(self._length) if m >= self._shortest):
            for row in (MODIFIED, HADAMARD):
                if (found := self._measure(Family(row), factor)) is None:
                    continue
                measured = self._summary.variance(row, factor, found.sums)
                own = Observation(row, factor, measured, found.sums.layout.size)
                if found.gains is not None:
                    gains = tuple(found.gains.ratios.mean(axis=0).tolist())
                    own = own._replace(terms=max(round(own.terms * self._share), 1), gains=gains)
                if not old or added_variance(old.lines, row, factor) < measured / 10:
                    observations.append(own)
        noise = fit_noise(observations, {}, self._options.noise, of_phase=False)
        if noise is None:
            return old
        return replace(old, noise=noise, hinted_walk=(0.0, 1.0)) if old else NoiseModel(noise)

    def time_domain(self) -> Iterator[Estimate]:
        """Those that take the place of the running sums'."""
        for estimator in (own for own in self._options.estimators if own.incremental):
            for factor in self._options.factors(estimator, self._length):
                found = self._measure(family_of(estimator), factor)
                if found is not None and found.gains is not None:
                    yield from filter(None, [self._twin(estimator, factor, removes_drift=None)])

    def _twin(
        self, estimator: Estimator, factor: int, *, removes_drift: bool | None
    ) -> Estimate | None:
        found, character = self._measure(family_of(estimator), factor), self.character
        if found is None or character is None:
            return None
        row, (sums, gains), summary = estimator.filter, found, self._summary
        removes_drift = self._options.remove_drift if removes_drift is None else removes_drift
        measured = summary.variance(row, factor, sums, summary.fitted_drift * removes_drift)
        levels = convergent_levels(character.noise.levels_at(factor), row, factor)
        parts = levels * unit_variances(row, factor)
        biases = gains.ratios @ parts / parts.sum() if gains else np.ones(1)
        bias = float(biases.mean())
        # What the holes add is nearly white, whatever the noise that they cut into.
        added = max(bias - 1, 0) * parts.sum() / true_variance(pure(0), row, factor)
        [quality] = replace(character, noise=PowerLawFit(levels + pure(0, added))).qualities(
            estimator,
            [factor],
            [sums.layout],
            self._length,
            drift_from_phase=not self._is_frequency if removes_drift else None,
        )
        if gains is not None:
            steady = added_variance(character.lines, row, factor)
            steady += 0 if removes_drift or row.order > 1 else self._of_the_drift(character, factor)
            bias = 1 + (bias - 1) * parts.sum() / (parts.sum() + steady)
            unevenness = float(biases.var() / biases.mean() ** 2)
            spread = 2 * (1 + unevenness) / quality.edf
            spread += unevenness * gains.share_unweighed / len(biases)
            of_phase = parts * ~FREQUENCY_NOISES
            added = max(float((gains.ratios.mean(axis=0) - 1) @ of_phase), 0)
            other_bias = float(bias - added / (parts.sum() + steady))
            quality = quality._replace(
                edf=max(2 / spread, 1.0),
                bias_ratio=float(bias) * (quality.bias_ratio or 1),
                holes=HoleNoise(added, other_bias, float(of_phase.sum())) if added else None,
            )
        return Estimate(estimator, factor, measured, sums.layout.size, quality)

    def _of_the_drift(self, character: NoiseModel, factor: int) -> float:
        half = max(self._length // 2, 1)
        noise = true_variance(character.noise.levels_at(half), ALLAN, half)
        is_steady = (self._drift * half) ** 2 / 2 > _STEADY_DRIFT * noise
        return is_steady * (self._drift * factor) ** 2 / 2

    @cached_property
    def filled(self) -> WindowCopy | None:
        """None if there is nothing to fill, or no way to."""
        holes, character = np.isnan(self._residual), self.character
        if character is None or self._length < 3 or (holes.any() and not self._is_frequency):
            return None
        steps = filled(self._residual, holes) + self._drift * centred_index(self._length)
        summary = replace(self._summary, evidence=None, known=character)
        summary = replace(summary, window=summary.window._replace(intervals=self._length))
        return WindowCopy(Record(np.append(0, steps.cumsum())[None], None), summary)

    def calibrated(self, estimate: Estimate, *, removes_drift: bool) -> Estimate | None:
        """`estimate` is of the filled record."""
        estimator, own, window = estimate.estimator, estimate.quality, self.filled
        assert window is not None and self.character is not None
        row = MODIFIED if estimator.method == "parabolic" else estimator.filter
        in_time = Estimator("", "", "overlapping", row)
        longest = octaves(max(int(self._length * _CALIBRATED_UP_TO), 1))[-1]
        factor = min(estimate.factor, longest)
        twin = self._twin(in_time, factor, removes_drift=removes_drift)
        if own is None or twin is None or twin.quality is None or not twin.variance:
            return None
        phase = window.record.parts[0]
        if removes_drift:
            phase = phase - self._summary.fitted_drift * centred_index(len(phase)) ** 2 / 2
        of_filled = variance(phase, factor, order=row.order, modified=row.modified)
        layout = TermLayout(self._length - row.span(factor) + 1)
        levels = self.character.noise.levels_at(factor)
        [whole] = time_domain_qualities(in_time, [factor], [levels], [layout], with_skew=False)
        at_its_tau = self._twin(in_time, estimate.factor, removes_drift=False)
        holed = (at_its_tau and at_its_tau.quality) or twin.quality
        # The twin's scatter comes in with the scaling, so the estimate is no surer than it.
        edf = min(own.edf, own.edf * twin.quality.edf / whole.edf, twin.quality.edf)
        quality = Quality(
            max(edf, 1.0),
            (own.bias_ratio or 1) * (holed.bias_ratio or 1),
            holes=holed.holes,
            from_scatter=twin.quality.from_scatter,
            calibration=own.calibration * of_filled * self._summary.scale**2 / twin.variance,
        )
        return estimate._replace(quality=quality) if of_filled else None

    def prefers(self, whole: Estimate | None, other: Estimate) -> bool:
        """Whether `other`, of the filled record, takes the place of one that touches no hole."""
        if whole is None:
            return True
        return self._is_frequency and 2 * whole.terms < self._share * other.terms


def steps_across_gaps(record: Record) -> Floats:
    """Along straight lines across the gaps in a phase. A break stays NaN."""
    phase = record.phase()
    known = np.flatnonzero(~np.isnan(phase))
    if len(known) < 2:
        return record.steps()
    bridged = np.interp(np.arange(len(phase)), known, phase[known], np.nan, np.nan)
    return Record(bridged[None], record.segments).steps()
