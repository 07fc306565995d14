"""Each clock's variances in a short window of an ensemble, for the `degradation` alert.

A clock's floor is what the other clocks could add to its estimate by chance.
"""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.short_window import (
    WindowVariance,
    unit_of,
    variances_of_terms,
    with_the_last_digit,
)
from stabvard.diagnostics.ensemble.common_terms import LIKE_TERMS, common_sums
from stabvard.diagnostics.ensemble.solver import less_the_others, pairs_of_a_group, resolved
from stabvard.series.alignment import Aligned
from stabvard.series.arrays import Floats
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import Estimator
from stabvard.stats.estimators.terms import terms_of

_CHANCE_SIGMAS = 8  # as for the other alerts, and more since trimming leaves fewer terms


def _terms_by_factor(
    options: AnalysisOptions, estimator: Estimator, length: int, samples: Aligned
) -> Iterator[tuple[int, Floats]]:
    record = PhaseRecord.of_samples(*samples, options.kind)
    for factor in options.factors(estimator, length):
        if 2 * estimator.filter.span(factor) <= length:
            yield factor, terms_of(record, estimator.filter, factor)


def variances_in_a_group(
    options: AnalysisOptions, estimator: Estimator, length: int, samples: Aligned
) -> list[list[WindowVariance]]:
    """A list for each clock, with the reference's last."""
    variances = [list[WindowVariance]() for _ in range(len(samples.values) + 1)]
    for factor, terms in _terms_by_factor(options, estimator, length, samples):
        for company, products in common_sums(terms, needs_all=False).items():
            usable, edf = np.append(company.witnesses, True), np.array(1 + products.terms / factor)
            solution = resolved(pairs_of_a_group(products.mean_products()), usable, edf)
            clocks = np.flatnonzero(usable).tolist() if company.guest is None else [company.guest]
            alone = less_the_others(terms, solution.weights)[clocks]
            factors, unit = [factor] * len(clocks), unit_of(options, estimator, factor)
            with_others = variances_of_terms(options, estimator, length, factors, alone)
            # All have the same terms, so either all have a variance or none has.
            for clock, measured in zip(clocks, with_others, strict=False):
                variance = unit * float(solution.variances[clock])
                chance = unit * sqrt(solution.from_others[clock] * factor / measured.terms)
                # An event here blurs the estimate of the others' share, but hardly raises it.
                others_share = min(max(measured.variance - variance, 0), measured.steady)
                steady, floor = measured.steady - others_share, _CHANCE_SIGMAS * chance
                variances[clock].append(
                    measured._replace(variance=variance, steady=steady, floor=floor)
                )
    return variances


def pairs_on_common_terms(
    options: AnalysisOptions, estimator: Estimator, length: int, samples: Aligned
) -> list[list[WindowVariance]]:
    """The variances of each pair of a hat, over the terms that all three have."""
    by_factor = dict(_terms_by_factor(options, estimator, length, samples))
    rows = np.full((3, len(by_factor), length + 1), np.nan)
    for index, terms in enumerate(by_factor.values()):
        rows[:, index, -terms.shape[1] :] = np.where(np.isnan(terms).any(axis=0), np.nan, terms)
    variances = (variances_of_terms(options, estimator, length, [*by_factor], row) for row in rows)
    return [
        with_the_last_digit(options, estimator, of_a_pair, values)
        for of_a_pair, values in zip(variances, samples.values, strict=True)
    ]


def variances_in_a_hat(pairs: Sequence[list[WindowVariance]], tau0: float) -> list[WindowVariance]:
    """Clock A's, from those of A-B, A-C and B-C: var A = (AB + AC - BC) / 2."""
    tables, variances = [{entry.tau: entry for entry in pair} for pair in pairs], []
    for tau in (tau for tau in tables[0] if all(tau in table for table in tables)):
        ab, ac, bc = (table[tau] for table in tables)
        fewest, _, most = sorted(pair.terms for pair in (ab, ac, bc))
        if fewest >= LIKE_TERMS * most:
            steady = (ab.steady + ac.steady - bc.steady) / 2
            a, b, c = (max(clock, 0) for clock in (steady, ab.steady - steady, ac.steady - steady))
            chance = sqrt((a * b + a * c + b * c) * tau / tau0 / fewest)
            variance = (ab.variance + ac.variance - bc.variance) / 2
            floor = max(_CHANCE_SIGMAS * chance, ab.floor, ac.floor)
            variances.append(WindowVariance(tau, variance, steady, fewest, floor))
    return variances
