"""Bias and degrees of freedom of the modified and Hadamard total variances and of Theo1.

Each averages a quadratic form over all runs of samples. The mean follows exactly from the form's
terms. The scatter depends on little but tau over the record's length, so it is computed for a
scaled-down record, with dense matrices.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats, Ints
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Filter
from stabvard.stats.estimators.theo1 import TAU_RATIO, theo_lags
from stabvard.stats.estimators.total import reflected_terms
from stabvard.stats.noise.power_law import (
    ALPHAS,
    RANDOM_WALK,
    convergent_levels,
    covariance,
    term_covariance,
)
from stabvard.stats.uncertainty.bounds import Quality

_MOST_TERMS = 384  # of a run, that its mean is taken over; more are slower. A round number
# The scaled-down problem has runs of up to this many slots, and a record of about this many runs
# end to end. Larger is closer and slower. Both are round numbers.
_SMALL_RUN, _SMALL_RECORD = 48, 4
_NOISES = ALPHAS[: RANDOM_WALK + 1]


class Terms(NamedTuple):
    """A run's estimate is the sum of `weights` times the squares of these combinations."""

    places: Ints
    taps: Floats
    weights: Floats


def _total_terms(factor: int) -> Terms:
    count = min(3 * factor, _MOST_TERMS)
    places, taps = reflected_terms(
        factor, ((np.arange(count) + 0.5) * 3 * factor / count).astype(int)
    )
    weights = np.full(2 * count, 1 / (2 * count * factor**2))
    return Terms(np.vstack((places, 3 * factor - places)), np.vstack((taps, taps)), weights)


def _theo_terms(factor: int) -> Terms:
    lags, weights = theo_lags(factor, exact=False)
    places = np.array([0 * lags, lags, factor - lags, 0 * lags + factor]).T
    return Terms(
        places, np.tile([1.0, -1, -1, 1], (len(lags), 1)), weights / (TAU_RATIO * factor**2)
    )


class Form(NamedTuple):
    """An estimator as a quadratic form over one run of samples.

    `target` is the variance that it estimates. If that is a modified one, the terms' places are in
    the summed phase.
    """

    terms: Callable[[int], Terms]
    target: Filter
    taus_in_a_run: int
    tau_ratio: float = 1.0


MTOT, HTOT = Form(_total_terms, MODIFIED, 3), Form(_total_terms, HADAMARD, 3)
THEO1 = Form(_theo_terms, ALLAN, 1, TAU_RATIO)


def _covariance(form: Form, alpha: int, lags: Ints) -> Floats:
    return covariance(alpha - 2 * form.target.modified, lags)


@lru_cache(maxsize=4096)
def _unit_means(form: Form, factor: int) -> tuple[Floats, Floats]:
    """For a level of one of each noise: the estimate's mean, and the true variance."""
    places, taps, weights = form.terms(factor)
    lags = places[:, :, None] - places[:, None]
    means = [
        np.einsum("j,jp,jpq,jq", weights, taps, _covariance(form, a, lags), taps) for a in _NOISES
    ]
    norm = {MODIFIED: 2 * factor**2, HADAMARD: 6}.get(form.target, 1)
    true = [term_covariance(alpha, form.target, form.tau_ratio * factor, 0) for alpha in _NOISES]
    return np.array(means) / norm, np.array(true)


@lru_cache(maxsize=1024)
def _unit_spreads(form: Form, factor: int, runs: int) -> Floats:
    """1 / edf for each pair of noises, with each one's mean set to 1."""
    (places, taps, weights), size = form.terms(factor), form.taus_in_a_run * factor + 1
    dense = np.zeros((len(places), size))
    np.add.at(dense, (np.arange(len(places))[:, None], places), taps)
    of_one_run, whole = dense.T * weights @ dense, np.zeros((size + runs - 1, size + runs - 1))
    for start in range(runs):
        whole[start : start + size, start : start + size] += of_one_run
    slots = np.arange(len(whole))
    products = np.array([whole @ _covariance(form, a, slots[:, None] - slots) for a in _NOISES])
    products /= np.trace(products, axis1=1, axis2=2)[:, None, None]
    return np.asarray(np.einsum("aij,bji->ab", products, products))


def _convergent(levels: Floats, factor: int) -> Floats:
    return convergent_levels(levels, ALLAN, factor)[: RANDOM_WALK + 1]


def run_bias(form: Form, factor: int, levels: Floats) -> float:
    """The estimator's mean over the true variance, under these noise levels."""
    means, true = _unit_means(form, factor)
    return float(_convergent(levels, factor) @ means / (_convergent(levels, factor) @ true))


def run_quality(form: Form, factor: int, runs: int, levels: Floats) -> Quality:
    """The edf and the bias of an estimate from `runs` runs, under these noise levels.

    The bias is the estimator's nature, so it is given as `calibration`: however large it is, the
    point stays reliable.
    """
    small = min(factor, _SMALL_RUN // form.taus_in_a_run)
    shares = _convergent(levels, factor) * _unit_means(form, factor)[0]
    shares /= shares.sum()
    # Single samples of white phase noise stay independent, however many a tau has.
    crowding = np.ones((len(shares), len(shares)))
    if not form.target.modified:
        crowding[0] = crowding[:, 0] = min(1 + (runs - 1) * small / factor, runs) / runs

    def edf(count: int) -> float:
        return float(1 / (shares @ (_unit_spreads(form, small, count) * crowding) @ shares))

    wanted, most = 1 + (runs - 1) * small / factor, _SMALL_RECORD * form.taus_in_a_run * small
    if wanted <= most:
        degrees = edf(round(wanted))
    else:
        degrees = edf(most) + (edf(most) - edf(most // 2)) * (wanted - most) / (most - most // 2)
    return Quality(max(degrees, 1.0), 1.0, calibration=run_bias(form, factor, levels))
