"""Gives back the taus that holes take from a window, with their bias and bounds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stabvard.analysis.edf_steps import (
    Circumstances,
    Filling,
    Holes,
    adjusted,
    qualities_in_time_domain,
)
from stabvard.analysis.noise_model import NoiseModel
from stabvard.analysis.options import octaves
from stabvard.analysis.passes.window_copy import WindowCopy
from stabvard.analysis.points import Estimate
from stabvard.analysis.summary import Summary, is_scant
from stabvard.analysis.variances import family_of
from stabvard.running.block_sums import Family, TermSums
from stabvard.series.arrays import mean_square
from stabvard.series.filling import filled
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Estimator
from stabvard.stats.estimators.lossy_frequency import Gains, LossyFrequency
from stabvard.stats.estimators.spectral import centred_index
from stabvard.stats.estimators.time_domain import variance
from stabvard.stats.noise.fit import Observation, PowerLawFit, fit_noise
from stabvard.stats.noise.lines import added_variance
from stabvard.stats.noise.power_law import convergent_levels, pure, true_variance, unit_variances
from stabvard.stats.uncertainty.edf_time import TermLayout, layout_of, time_domain_qualities

_STEADY_DRIFT = 30  # times the noise at half the record; a drift that large is not the noise's own
_CALIBRATED_UP_TO = 0.28
"""Of the record: a quarter, even if holes have trimmed its ends. The filling's effect grows with
tau, but beyond this too few terms are left to measure it."""


class _Measured(NamedTuple):
    sums: TermSums
    gains: Gains | None = None
    """What the holes do to the terms; None for terms that have no hole."""


class MissingData:
    """A window's estimates where the terms that touch no hole are too few.

    Terms of frequency then average the readings that exist. Estimators that need an unbroken record
    get a filled one, and are scaled by what the filling does to the time-domain estimate.
    """

    def __init__(self, window: WindowCopy, shortest_factor: int = 1) -> None:
        """The noise is fitted from `shortest_factor` on."""
        self._summary, self._options = window.summary, window.options
        self._shortest_factor = shortest_factor
        self._is_frequency = window.options.kind == "frequency"
        steps = window.record.bridged_steps().values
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
    def _lossy(self) -> LossyFrequency:
        return LossyFrequency(self._residual)

    def _measure(self, family: Family, factor: int) -> _Measured | None:
        """The terms with no hole if there are enough of them, and otherwise those across holes."""
        if (family, factor) not in self._measured:
            whole = self._summary.window.terms.get(family, {}).get(factor)
            measured = _Measured(whole) if whole else None
            if family.filter.span(factor) > self._length:
                measured = None
            elif self._is_frequency and is_scant(whole, family, factor, self._length, self._share):
                measured = self._across_holes(family, factor)
            self._measured[family, factor] = measured
        return self._measured[family, factor]

    def _across_holes(self, family: Family, factor: int) -> _Measured | None:
        filter, spacing = family.filter, factor if family.decimated else 1
        terms = self._lossy.terms(filter, factor)[::spacing]
        exists = ~np.isnan(terms)
        if not exists.any():
            return None
        kept = factor * (terms[exists] + (self._drift * factor if filter.order == 1 else 0))
        layout = TermLayout(len(kept)) if family.decimated else layout_of(exists)
        gains = self._lossy.gains(filter, factor, spacing * np.flatnonzero(exists))
        return _Measured(TermSums(mean_square(kept), float(kept.mean()), layout), gains)

    @cached_property
    def model(self) -> NoiseModel | None:
        """The window's noise model with its power laws fitted again, to the long taus too."""
        old, observations = self._summary.model, []
        if not self._is_frequency:
            return old
        for factor in (m for m in octaves(self._length) if m >= self._shortest_factor):
            for filter in (MODIFIED, HADAMARD):
                if (measured := self._measure(Family(filter), factor)) is None:
                    continue
                value = self._summary.variance(filter, factor, measured.sums)
                point = Observation(filter, factor, value, measured.sums.layout.size)
                if measured.gains is not None:
                    gains = tuple(measured.gains.ratios.mean(axis=0).tolist())
                    terms = max(round(point.terms * self._share), 1)
                    point = point._replace(terms=terms, gains=gains)
                if not old or added_variance(old.lines, filter, factor) < value / 10:
                    observations.append(point)
        power_laws = fit_noise(observations, {}, self._options.noise, of_phase=False)
        if power_laws is None:
            return old
        if old is None:
            return NoiseModel(power_laws)
        return replace(old, power_laws=power_laws, hinted_walk=(0.0, 1.0))

    def time_domain(self) -> Iterator[Estimate]:
        """The estimates across holes that take the place of the running sums'."""
        removes_drift = self._options.remove_drift
        for estimator in (each for each in self._options.estimators if each.incremental):
            for factor in self._options.factors(estimator, self._length):
                measured = self._measure(family_of(estimator), factor)
                if measured is None or measured.gains is None:
                    continue
                if estimate := self._estimate(estimator, factor, removes_drift=removes_drift):
                    yield estimate

    def _estimate(
        self, estimator: Estimator, factor: int, *, removes_drift: bool
    ) -> Estimate | None:
        """A time-domain estimate from the readings that exist."""
        measured, model = self._measure(family_of(estimator), factor), self.model
        if measured is None or model is None:
            return None
        filter, (sums, gains), summary = estimator.filter, measured, self._summary
        levels, holes = convergent_levels(model.power_laws.levels_at(factor), filter, factor), None
        if gains is not None:
            by_noise = levels * unit_variances(filter, factor)
            steady = added_variance(model.lines, filter, factor)
            if filter.order == 1 and not removes_drift:
                steady += self._of_the_drift(model, factor)
            holes = Holes(gains, by_noise, steady)
            # What the holes add is nearly white, whatever the noise that they cut into.
            added = max(float((gains.ratios @ by_noise).mean() - by_noise.sum()), 0)
            levels = levels + pure(0, added / true_variance(pure(0), filter, factor))
        model = replace(model, power_laws=PowerLawFit(levels))
        drift_fitted_to = self._options.kind if removes_drift else None
        case = Circumstances(
            estimator, factor, model, sums.layout, self._length, drift_fitted_to, holes
        )
        value = summary.variance(filter, factor, sums, summary.fitted_drift * removes_drift)
        [quality] = qualities_in_time_domain(model, [case])
        return Estimate(estimator, factor, value, sums.layout.size, quality)

    def _of_the_drift(self, model: NoiseModel, factor: int) -> float:
        """The Allan variance of the drift, unless the noise could have made that drift."""
        half = max(self._length // 2, 1)
        noise = true_variance(model.power_laws.levels_at(half), ALLAN, half)
        is_steady = (self._drift * half) ** 2 / 2 > _STEADY_DRIFT * noise
        return (self._drift * factor) ** 2 / 2 if is_steady else 0.0

    @cached_property
    def filled(self) -> WindowCopy | None:
        """The window with every hole filled. None for a phase with a break, which cannot be."""
        model, has_a_break = self.model, not self._is_frequency and np.isnan(self._residual).any()
        if model is None or self._length < 3 or has_a_break:
            return None
        steps = filled(self._residual, "mean").values + self._drift * centred_index(self._length)
        sums = self._summary.window._replace(intervals=self._length)
        summary = Summary(self._options, self._summary.length, sums, known_model=model)
        return WindowCopy(PhaseRecord(np.append(0, steps.cumsum())[None], None), summary)

    def calibrated(self, estimate: Estimate, *, removes_drift: bool) -> Estimate | None:
        """An estimate of the filled record, corrected for what the filling has done to it."""
        estimator, window, model = estimate.estimator, self.filled, self.model
        assert window is not None and model is not None
        filter = MODIFIED if estimator.method == "parabolic" else estimator.filter
        in_time_domain = Estimator("", "", "overlapping", filter)
        factor = min(estimate.factor, octaves(max(int(self._length * _CALIBRATED_UP_TO), 1))[-1])
        plain = self._estimate(in_time_domain, factor, removes_drift=removes_drift)
        if estimate.quality is None or plain is None or plain.quality is None or not plain.variance:
            return None
        phase = window.record.parts[0]
        if removes_drift:
            phase = phase - self._summary.fitted_drift * centred_index(len(phase)) ** 2 / 2
        of_filled = variance(phase, factor, order=filter.order, modified=filter.modified)
        if not of_filled:
            return None
        layout = TermLayout(self._length - filter.span(factor) + 1)
        [if_whole] = time_domain_qualities(
            in_time_domain,
            [factor],
            [model.power_laws.levels_at(factor)],
            [layout],
            with_skew=False,
        )
        at_its_tau = self._estimate(in_time_domain, estimate.factor, removes_drift=False)
        filling = Filling(
            of_filled * self._summary.scale**2 / plain.variance,
            plain.quality,
            if_whole.edf,
            (at_its_tau and at_its_tau.quality) or plain.quality,
        )
        case = Circumstances(estimator, estimate.factor, filling=filling)
        return estimate._replace(quality=adjusted(estimate.quality, case))

    def prefers(self, unbroken: Estimate | None, of_filled: Estimate) -> bool:
        """Whether an estimate of the filled record takes the place of one that touches no hole."""
        if unbroken is None:
            return True
        return self._is_frequency and 2 * unbroken.terms < self._share * of_filled.terms
