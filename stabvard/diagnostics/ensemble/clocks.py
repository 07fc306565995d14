"""From the sums of an ensemble's common terms to each clock's points."""

from collections.abc import Mapping
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Point
from stabvard.analysis.short_window import unit_of
from stabvard.analysis.variances import family_of
from stabvard.diagnostics.ensemble.common_terms import CommonSums, Company
from stabvard.diagnostics.ensemble.solver import (
    Method,
    Resolved,
    bounds_of,
    pairs_of,
    resolved,
    sign_of_a_hat,
)
from stabvard.running.block_sums import Family
from stabvard.series.arrays import Bools, Floats
from stabvard.stats.estimators.definitions import Estimator

_LEAST_SHARE = 0.5  # of the other clocks' terms; with fewer, a point is of another time than theirs


class ResolvedTau(NamedTuple):
    """One estimator at one factor, for every clock. The variances are in the estimator's unit."""

    estimator: Estimator
    factor: int
    clocks: Resolved
    terms: Floats
    is_reliable: Bools


def _roles(company: Company, method: Method) -> tuple[Bools, Bools]:
    """For each clock, whether it serves to resolve others, and whether these sums resolve it."""
    usable = np.array([*company.witnesses, True] if method == "group" else company.witnesses)
    return usable, usable if company.guest is None else np.arange(len(usable)) == company.guest


def _sign(sums: Mapping[tuple[Family, int], CommonSums]) -> int:
    """How a hat's pairs were measured, judged at the tau that has the most terms."""
    candidates = (products for of_a_tau in sums.values() for products in of_a_tau.values())
    best = max(candidates, key=lambda products: products.terms, default=None)
    return 1 if best is None else sign_of_a_hat(best.mean_products(best.totals / best.terms))


def resolved_taus(
    options: AnalysisOptions,
    length: int,
    sums: Mapping[tuple[Family, int], CommonSums],
    method: Method,
    drifts: Floats | None,
) -> list[ResolvedTau]:
    """Resolve the clocks in each company of channels, and pool the results by their terms.

    `drifts` are taken out of the channels, and are in the unit of their phase per slot^2.
    """
    sign = _sign(sums) if method == "covariance" else 1
    places: list[tuple[Estimator, int, slice]] = []
    pairs: list[Floats] = []
    roles, counts, edf = [], [], []
    for estimator in options.estimators:
        family = family_of(estimator)
        for factor in options.factors(estimator, length):
            shifts = None if drifts is None or family.filter.order > 1 else drifts * factor**2
            start, unit = len(pairs), unit_of(options, estimator, factor)
            for company, products in sums[family, factor].items():
                pairs.append(unit * pairs_of(products.mean_products(shifts), method, sign))
                roles.append(_roles(company, method))
                counts.append(products.terms)
                edf.append(1 + products.terms / (1 if family.decimated else factor))
            if len(pairs) > start:
                places.append((estimator, factor, slice(start, len(pairs))))
    if not places:
        return []
    usable, is_resolved = np.array(roles).swapaxes(0, 1)
    solutions = resolved(np.array(pairs), usable, np.array(edf))
    terms = np.array(counts, dtype=float)[:, None] * is_resolved
    weighted = np.where(is_resolved, solutions, 0) * terms
    taus = []
    for estimator, factor, rows in places:
        total = terms[rows].sum(axis=0)
        pooled = Resolved(*weighted[:, rows].sum(axis=1) / np.maximum(total, 1))
        taus.append(
            ResolvedTau(estimator, factor, pooled, total, total >= _LEAST_SHARE * total.max())
        )
    return taus


def point_of(
    options: AnalysisOptions, tau: ResolvedTau, clock: int, like: Point | None
) -> Point | None:
    """One clock's point. `like` is a channel's, whose edf and bias stand for those of the terms."""
    variance, terms = float(tau.clocks.variances[clock]), int(tau.terms[clock])
    if not terms:
        return None
    point = Point(tau.estimator.name, options.tau(tau.factor), None, None, terms, reliable=False)
    if not variance > 0:
        return point
    is_reliable = bool(tau.is_reliable[clock]) and (like is None or like.reliable)
    point = replace(point, value=sqrt(variance), raw=sqrt(variance), reliable=is_reliable)
    if options.confidence is None or like is None or not like.edf:
        return point
    bias = like.bias_ratio or 1  # of taking the drift out
    variance, from_others = variance / bias, float(tau.clocks.from_others[clock]) / bias**2
    degrees = max(like.edf * min(terms / like.terms, 1), 1.0)
    edf = degrees / (1 + from_others / (2 * variance**2))
    point = replace(
        point, value=sqrt(variance), edf=edf, bias_ratio=like.bias_ratio, edf_source=like.edf_source
    )
    if edf < 1:
        return replace(point, reliable=False)
    lower, upper = bounds_of(variance, degrees, from_others, options.confidence)
    return replace(point, lower=lower, upper=upper)
