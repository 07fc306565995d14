"""Identifies the power-law noises in a record, from its Hadamard and modified Allan variances.

The fit and the lag-1 rule both work on running sums alone, so they cost the same for any length of
window.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import log2
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from stabvard.series.arrays import Bools, Floats
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Filter
from stabvard.stats.estimators.time_domain import variance
from stabvard.stats.noise.power_law import (
    ALPHAS,
    RANDOM_WALK,
    h_per_level,
    pure,
    true_variance,
    unit_variances,
)

LAG1_MIN_AVERAGES = 30  # the fewest frequency averages from which the lag-1 rule is trusted
_MAX_EDF = 2000  # no real clock follows a power law to better than 3 % in variance
# Deviance that a term must save to stay in the model. Neighbouring taus share their data, so
# these are about twice a chi-square's. The steepest noises are rare and must earn their place.
# So must the drift, which comes last: a random walk mistaken for it gets bounds far too narrow.
# The `identification` study counts how often just the true noises are found.
_TERM_COST = np.array([6.0, 7.0, 6.0, 7.0, 6.0, 14.0, 14.0, 10.0])
_DRIFT = len(ALPHAS)
_FEWEST_BLOCKS = 16  # block means that a noise is fitted to. A round number
# A variance departs from the model if the log of their ratio is beyond _MISFIT plus this many
# standard deviations. Less would take chance for a departure. Both are round numbers.
_MISFIT = 0.25
_MISFIT_SIGMAS = 4
_ROUGH_FIT = 2.6  # mean deviance of an observation; power-law noise passes it once in 200
_LONG_TERM_OCTAVES = 5  # fewer cannot tell the noises apart, and more reach into another regime


class Observation(NamedTuple):
    """A measured variance in slot units, and how many terms it has."""

    filter: Filter
    factor: int
    variance: float
    terms: int
    gains: tuple[float, ...] = (1.0,) * len(ALPHAS)
    """How many times its true variance each noise gives, where the terms have holes."""

    @property
    def rough_edf(self) -> float:
        """An edf that is near enough, for any noise, to weight a fit with."""
        return min(1 + 0.9 * (self.terms - 1) / self.factor, _MAX_EDF)


def lag1_alpha(second_differences: float, third_differences: float) -> int:
    """Riley and Greenhall's (2004) rule, from the variances of two successive difference orders.

    The second differences of phase have lag-1 autocorrelation r = 1 - var3 / (2 var2); then
    delta = r / (1 + r) and alpha = 2 - 2 (delta + 2).
    """
    correlation = max(1 - third_differences / (2 * second_differences), -0.99)
    delta = correlation / (1 + correlation)
    return min(max(round(-2 - 2 * delta), ALPHAS[-1]), ALPHAS[0])


@dataclass(frozen=True)
class PowerLawFit:
    """A record's noise model: a sum of power laws, and where the record departs from it."""

    levels: Floats
    """The level of each noise in ALPHAS, in the units that `power_law` defines."""
    departures: dict[int, Floats] = field(default_factory=dict)
    """The levels to use instead, at the octave factors where the data depart from `levels`."""
    long_term: Floats | None = None
    """The levels that the longest taus show alone, if no one sum of power laws fits the record."""

    def levels_at(self, factor: int) -> Floats:
        """The mixture that decides how terms correlate at this factor."""
        octave = 1 << round(log2(factor))
        return self.departures.get(octave, self.levels)

    def alpha(self, factor: int) -> int:
        """The noise that gives most of the Allan variance here."""
        levels = self.levels_at(factor)
        return ALPHAS[(levels * _column_variances(ALLAN, factor)).argmax()]

    def h(self, tau0: float) -> dict[int, float]:
        """The h_alpha of S_y(f) = sum of h_alpha f^alpha, for the noises that were found."""
        pairs = zip(ALPHAS, self.levels.tolist(), strict=True)
        return {alpha: level * h_per_level(alpha, tau0) for alpha, level in pairs if level}


@lru_cache(maxsize=8192)
def _column_variances(filter: Filter, factor: int) -> Floats:
    """Each noise's variance at a level of one, with a finite stand-in where it diverges."""
    units = unit_variances(filter, factor)
    if filter.order > 1:
        return units
    hadamard = unit_variances(HADAMARD, factor)
    return np.where(units > 0, units, hadamard * (units[RANDOM_WALK] / hadamard[RANDOM_WALK]))


class _Fit(NamedTuple):
    coefficients: Floats
    expected: Floats
    cost: float


class _Problem:
    """Maximum likelihood for variances that are each their expectation times chi-square / edf."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        # The last column is a steady drift, which the Hadamard variance does not see.
        design = np.empty((len(observations), len(_TERM_COST)))
        design[:, :-1] = [_column_variances(filter, factor) for filter, factor, *_ in observations]
        design[:, :-1] *= [observation.gains for observation in observations]
        design[:, -1] = [factor**2 * (filter.order == 1) for filter, factor, *_ in observations]
        measured = np.array([observation.variance for observation in observations])
        self.unit = measured.max()
        # A periodic signal can null a variance exactly, and a zero has no likelihood.
        self.measured = np.maximum(measured / self.unit, 1e-20 * design[:, 0] / design[0, 0])
        self.scales = 1 / np.maximum((design / self.measured[:, None]).max(axis=0), 1e-300)
        self.design = design * self.scales
        self.edf = np.array([observation.rough_edf for observation in observations])

    def solve(self, allowed: Bools, expected: Floats, rounds: int) -> _Fit:
        """Fit the `allowed` columns by reweighted least squares, starting from `expected`."""
        design = self.design * allowed
        weights = np.sqrt(self.edf)
        coefficients = np.zeros(len(allowed))
        fitted = expected
        for _ in range(rounds):
            scale = weights / expected
            coefficients = nnls(design * scale[:, None], self.measured * scale, maxiter=200)[0]
            fitted = np.maximum(design @ coefficients, 1e-100)
            expected = np.sqrt(expected * fitted)
        ratio = self.measured / fitted
        deviance = float(self.edf @ (ratio - 1 - np.log(ratio)))
        return _Fit(coefficients, fitted, deviance + float(_TERM_COST @ (coefficients > 0)))

    def departs(self, fit: _Fit) -> bool:
        """Whether any measured variance is grossly far from the fit."""
        misfit = np.abs(np.log(self.measured / fit.expected))
        return bool((misfit > _MISFIT + _MISFIT_SIGMAS * np.sqrt(2 / self.edf)).any())

    def is_rough(self, fit: _Fit) -> bool:
        """Whether the misfit, though nowhere gross, is more than chance."""
        return fit.cost - float(_TERM_COST @ (fit.coefficients > 0)) > _ROUGH_FIT * len(self.edf)

    def with_every_noise(self) -> _Fit:
        return self.solve(np.ones(len(_TERM_COST), dtype=bool), self.measured, rounds=5)

    def levels(self, fit: _Fit) -> Floats:
        return np.asarray(fit.coefficients * self.scales * self.unit)[:-1]

    def _without(self, column: int, fit: _Fit, allowed: Bools) -> Iterator[_Fit]:
        """Trial fits with one noise dropped: with its neighbours free to take over, and not."""
        others, columns = fit.coefficients > 0, np.arange(len(allowed))
        others[column] = False
        near = columns == RANDOM_WALK if column == _DRIFT else abs(columns - column) == 1
        if (with_neighbours := others | near & allowed)[:-1].any():
            yield (trial := self.solve(with_neighbours, fit.expected, rounds=2))
            if others[:-1].any() and trial.coefficients[~others].any():
                yield self.solve(others, fit.expected, rounds=2)

    def simplest(self) -> _Fit:
        """Fit every noise, then drop those that the data do not call for."""
        allowed = np.ones(len(_TERM_COST), dtype=bool)
        best = self.with_every_noise()
        while True:
            present = best.coefficients > 0
            trials = [
                (trial, column)
                for column in np.flatnonzero(present).tolist()
                for trial in self._without(column, best, allowed)
            ]
            trial, column = min(trials, key=lambda pair: pair[0].cost, default=(best, 0))
            if trial.cost >= best.cost:
                return self.solve(present, best.expected, rounds=2)
            best, allowed[column] = trial, False


def fit_noise(
    observations: Sequence[Observation],
    lag1: dict[int, int],
    pinned: int | None = None,
    *,
    of_phase: bool = True,
) -> PowerLawFit | None:
    """The simplest sum of power laws that explains the variances; None if they are all zero.

    `lag1` gives the lag-1 noise type by octave factor, for where no such sum fits. With `pinned`,
    only that noise's level is fitted. The observations go by rising factor.
    """
    if not any(observation.variance > 0 for observation in observations):
        return None
    problem = _Problem(observations)
    if pinned is None and len(observations) < 4:
        pinned = 0  # a handful of samples cannot tell; white FM is the middle of the range
    if pinned is not None:
        column = ALPHAS.index(pinned)
        level = np.average(problem.measured / problem.design[:, column], weights=problem.edf)
        return PowerLawFit(pure(pinned, float(level * problem.scales[column] * problem.unit)))
    fit = problem.simplest()
    levels = problem.levels(fit)
    if not levels.any():
        return None
    departs = problem.departs(fit)
    if not departs and not problem.is_rough(fit):
        return PowerLawFit(levels)
    long_term = _long_term(observations, of_phase)
    if not departs:
        return PowerLawFit(levels, {}, long_term)
    described = max(
        _power_law_prefix(observations), _power_law_prefix(observations[::-1]), key=_information
    )
    departures, last = {}, max(observation.factor for observation in observations)
    departing = [observation for observation in observations if observation not in described]
    for filter, factor, measured, *_ in departing:
        departures[factor] = long_term
        if factor in lag1 and measured > 0:
            alone = pure(lag1[factor])
            departures[factor] = alone * measured / true_variance(alone, filter, factor)
    if last in departures:  # the Allan variance reaches further than these
        departures |= dict.fromkeys((2 * last, 4 * last), long_term)
    return PowerLawFit(_simplest_levels(described), departures, long_term)


def _simplest_levels(observations: Sequence[Observation]) -> Floats:
    if not any(observation.variance > 0 for observation in observations):
        return pure(2, 1e-300)
    problem = _Problem(observations)
    levels = problem.levels(problem.simplest())
    return levels if levels.any() else pure(2, 1e-300)


def _follows_power_laws(observations: Sequence[Observation]) -> bool:
    if not any(observation.variance > 0 for observation in observations):
        return True
    problem = _Problem(observations)
    return not problem.departs(problem.with_every_noise())


def _power_law_prefix(observations: Sequence[Observation]) -> Sequence[Observation]:
    """The first observations, in as many whole octaves as a sum of power laws describes."""
    factors = [observation.factor for observation in observations]
    ends = [
        end for end in range(1, len(factors) + 1) if factors[end : end + 1] != [factors[end - 1]]
    ]
    count = bisect_left(ends, True, key=lambda end: not _follows_power_laws(observations[:end]))
    return observations[: ends[max(count - 1, 0)]]


def _information(observations: Sequence[Observation]) -> float:
    """A score of how much these observations tell, to choose between two runs of them."""
    return sum(log2(observation.rough_edf) for observation in observations)


def _long_term(observations: Sequence[Observation], of_phase: bool) -> Floats:
    """The noise that the longest taus show to a fit of offset and drift.

    A fit to the phase averages it, as the modified variances do. A fit to the frequency leans on
    single phase samples, as the others do. Under a steering loop the two differ by its bandwidth.
    """
    alike = [
        observation for observation in observations if observation.filter.modified == of_phase
    ] or list(observations)
    measured = [
        observation for observation in alike if observation.terms >= observation.factor
    ] or alike
    return _simplest_levels(_power_law_prefix(measured[: -_LONG_TERM_OCTAVES - 1 : -1]))


def with_hidden_random_walk(levels: Floats, factor: int) -> Floats:
    """The levels, plus a random-walk FM that overtakes the other noises at `factor`.

    A drift estimate depends on taus beyond the longest that was measured, where such a noise
    could have gone unnoticed.
    """
    walk = true_variance(levels, MODIFIED, factor) / unit_variances(MODIFIED, factor)[RANDOM_WALK]
    return np.maximum(levels, pure(-2, walk))


def levels_of_block_means(means: Floats, block: int) -> Floats | None:
    """The long-term noise of frequency data whose holes leave no term at long tau."""
    present = np.flatnonzero(~np.isnan(means))
    if len(present) < _FEWEST_BLOCKS or len(present) < 0.7 * (present[-1] - present[0]):
        return None
    frequency = np.interp(np.arange(present[0], present[-1] + 1), present, means[present])
    phase = np.append(0, np.cumsum(frequency - frequency[0]))
    observations = [
        Observation(
            filter, m, variance(phase, m, order=filter.order, modified=filter.modified), terms
        )
        for m in (1 << power for power in range(len(phase).bit_length()))
        for filter in (MODIFIED, HADAMARD)
        if (terms := len(phase) - filter.span(m)) > 0
    ]
    if (model := fit_noise(observations, {}, of_phase=False)) is None:
        return None
    levels = model.levels if model.long_term is None else model.long_term
    return np.asarray(levels * float(block) ** (np.array(ALPHAS) + 1))
