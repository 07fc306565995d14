"""Each clock of a group alone: its points, and its levels in a short window."""

from collections.abc import Mapping
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Point
from stabvard.analysis.short_window import WindowVariance, unit_of, variances_of_blocks
from stabvard.analysis.variances import family_of
from stabvard.diagnostics.ensemble.hat import CHANCE_SIGMAS, LIKE_TERMS
from stabvard.diagnostics.ensemble.pair_sums import PairSums, Phases, pair_sums
from stabvard.diagnostics.ensemble.solver import Resolved, bounds_of, less_the_others, resolved
from stabvard.running.block_sums import BlockSums, Family
from stabvard.series.arrays import Bools, Floats
from stabvard.stats.estimators.definitions import Estimator

Sums = Mapping[tuple[Family, int], PairSums]


class Tau(NamedTuple):
    """One estimator at one factor, for every clock. The variances are in its unit."""

    estimator: Estimator
    factor: int
    clocks: Resolved
    terms: list[int]
    usable: Bools


def _pairs(sums: PairSums) -> tuple[Floats, Floats, Bools]:
    """Their mean squares, each row's number of terms, and the rows that cover the same time."""
    counts = np.broadcast_to(sums.counts, sums.squares.shape)
    terms = counts.diagonal().copy()
    terms[-1] = np.sort(terms[:-1])[-2]  # the reference needs two channels
    usable = terms >= max(LIKE_TERMS * terms[-1], 1)
    return sums.squares / np.maximum(counts, 1), terms, usable


def _of_a_hat(pairs: Floats, usable: Bools) -> Resolved:
    """The Groslambert covariance of A-B with A-C, whichever way round each pair was measured."""
    own = pairs[:3, 3]
    covariances = (own + own[:, None] - pairs[:3, :3]) / 2
    ab, ac, bc = covariances[0, 1], covariances[0, 2], covariances[1, 2]
    # The right signs are those under which the three pairs add up to the least.
    closures = {(s, t): s * ab + t * ac - s * t * bc for s in (1, -1) for t in (1, -1)}
    variance = max(closures, key=closures.__getitem__)[0] * ab if usable.all() else np.nan
    return Resolved(np.array([variance]), np.array([max(own[0] * own[1] - ab**2, 0)]), np.ones(1))


def taus_of(options: AnalysisOptions, length: int, sums: Sums, *, is_a_hat: bool) -> list[Tau]:
    taus = []
    for estimator in options.estimators:
        family = family_of(estimator)
        factors = [m for m in options.factors(estimator, length) if (family, m) in sums]
        if not factors:
            continue
        pairs, terms, usable = map(
            np.array, zip(*(_pairs(sums[family, m]) for m in factors), strict=True)
        )
        pairs *= np.array([unit_of(options, estimator, m) for m in factors])[:, None, None]
        edf = 1 + terms[:, -1] / (1 if family.decimated else np.array(factors))
        if is_a_hat:
            rows = list(map(_of_a_hat, pairs, usable))
        else:
            rows = list(map(Resolved, *resolved(pairs, usable, edf)))
        counts = terms.astype(int).tolist()
        taus += [Tau(estimator, *own) for own in zip(factors, rows, counts, usable, strict=True)]
    return taus


def point_of(options: AnalysisOptions, tau: Tau, index: int, like: Point | None) -> Point | None:
    """`like` is a channel's point, whose degrees of freedom stand for those of the terms."""
    variance, terms = float(tau.clocks.variances[index]), tau.terms[index]
    if not terms:
        return None
    point = Point(tau.estimator.name, options.tau(tau.factor), None, None, terms, reliable=False)
    if not variance > 0:
        return point
    point = replace(
        point, value=sqrt(variance), raw=sqrt(variance), reliable=bool(tau.usable[index])
    )
    if options.confidence is None or like is None or not like.edf:
        return point
    degrees = max(like.edf * min(terms / like.terms, 1), 1.0)
    from_others = float(tau.clocks.from_others[index])
    edf = degrees / (1 + from_others / (2 * variance**2))
    point = replace(point, edf=edf, edf_source=like.edf_source)
    if edf < 1:
        return replace(point, reliable=False)
    lower, upper = bounds_of(variance, degrees, from_others, options.confidence)
    return replace(point, lower=lower, upper=upper)


def levels_of_clocks(
    options: AnalysisOptions, estimator: Estimator, length: int, phases: Phases, clocks: int
) -> list[list[WindowVariance]]:
    """For each clock. Its floor is what the others could add by chance."""
    family, levels = Family(estimator.filter), [list[WindowVariance]() for _ in range(clocks)]
    for factor in options.factors(estimator, length):
        if 2 * family.filter.span(factor) > length:
            break
        terms = phases.terms(family, factor)
        pairs, counts, usable = _pairs(pair_sums(terms))
        if np.count_nonzero(usable) < 3:
            continue
        found = resolved(pairs, usable, np.array(1 + counts[-1] / factor))
        alone = less_the_others(terms, found.weights)
        present, unit = ~np.isnan(alone), unit_of(options, estimator, factor)
        squares, kept = np.where(present, alone, 0) ** 2, present.astype(float)
        rows = np.flatnonzero(usable)
        sums = BlockSums(np.full(len(rows), factor), squares[rows], kept[rows])
        own = variances_of_blocks(options, estimator, length, sums)
        for index, level in zip(rows.tolist(), own if len(own) == len(rows) else (), strict=False):
            variance = unit * float(found.variances[index])
            chance = unit * sqrt(found.from_others[index] * factor / level.terms)
            # An event in this clock blurs the estimate of the others' share, but hardly raises it.
            share = min(max(level.variance - variance, 0), level.steady)
            steady = level.steady - share
            levels[index].append(
                WindowVariance(level.tau, variance, steady, level.terms, CHANCE_SIGMAS * chance)
            )
    return levels
