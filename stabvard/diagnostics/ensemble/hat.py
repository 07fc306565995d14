"""One clock's own variance, from those of three pairs."""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Point, Report
from stabvard.analysis.short_window import WindowVariance
from stabvard.stats.uncertainty.bounds import bound_ratios

LIKE_TERMS = 0.9
"""The least ratio of the pairs' numbers of terms. Ordinary losses stay above it."""
CHANCE_SIGMAS = 8  # as for the other alerts, and more since trimming leaves fewer terms


def hat_report(pairs: Sequence[Report], options: AnalysisOptions) -> Report:
    """Clock A alone, from the reports of A-B, A-C and B-C: var A = (AB + AC - BC) / 2.

    The clocks must be independent (Gray and Allan, 1974). The edf is the pairs' times
    2a^2 / (2a^2 + ab + ac + bc), the letters being the three variances (Ekstrom and Koppang, 2006).
    """
    tables = [{(point.estimator, point.tau): point for point in pair.points} for pair in pairs]
    names = [estimator.name for estimator in options.estimators]
    points = [
        _hat_point([table[key] for table in tables], options.confidence)
        for key in tables[0]
        if key[0] in names and all(key in table for table in tables)
    ]
    least = min(pairs, key=lambda pair: pair.samples)
    return Report(
        least.tau0,
        least.samples,
        least.missing,
        tuple(points),
        fill_ratio=least.fill_ratio,
        confidence=options.confidence,
    )


def hat_levels(
    pairs: Sequence[list[WindowVariance]], options: AnalysisOptions
) -> list[WindowVariance]:
    """As `hat_report`. The floor is what the other two clocks could add by chance."""
    tables = [{level.tau: level for level in pair} for pair in pairs]
    levels = []
    for tau in (tau for tau in tables[0] if all(tau in table for table in tables)):
        ab, ac, bc = (table[tau] for table in tables)
        terms = sorted(pair.terms for pair in (ab, ac, bc))
        if terms[0] >= LIKE_TERMS * terms[-1]:
            own = (ab.steady + ac.steady - bc.steady) / 2
            a, b, c = (max(clock, 0) for clock in (own, ab.steady - own, ac.steady - own))
            chance = sqrt((a * b + a * c + b * c) * tau / float(options.tau0) / terms[0])
            variance = (ab.variance + ac.variance - bc.variance) / 2
            floor = max(CHANCE_SIGMAS * chance, ab.floor, ac.floor)
            levels.append(WindowVariance(tau, variance, own, terms[0], floor))
    return levels


def _hat_point(pairs: list[Point], confidence: float | None) -> Point:
    ab, ac, bc = ((point.value or 0.0) ** 2 for point in pairs)
    a, b, c = (ab + ac - bc) / 2, max((ab + bc - ac) / 2, 0), max((ac + bc - ab) / 2, 0)
    terms = [point.terms for point in pairs]
    point = Point(pairs[0].estimator, pairs[0].tau, None, None, min(terms), reliable=False)
    if a <= 0:
        return point
    # Pairs that cover different stretches of time do not cancel.
    alike = min(terms) >= LIKE_TERMS * max(terms) and all(pair.reliable for pair in pairs)
    point = replace(point, value=sqrt(a), raw=sqrt(a), reliable=alike)
    if confidence is None or not all(pair.edf for pair in pairs):
        return point
    scatters = any(pair.edf_source == "scatter" for pair in pairs)
    point = replace(point, edf_source="scatter" if scatters else "model")
    edf = min(pair.edf or 0.0 for pair in pairs) * 2 / (2 + (b + c) / a + (b / a) * (c / a))
    if edf < 1:
        return replace(point, edf=edf, reliable=False)
    low, high = bound_ratios(edf, confidence)
    return replace(point, edf=edf, lower=sqrt(a) * float(low), upper=sqrt(a) * float(high))
