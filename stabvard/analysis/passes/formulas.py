"""How each method in the table of estimators is computed from a copy of the window."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from stabvard.analysis.passes.theo_estimates import TheoRecord, theo1_quality
from stabvard.analysis.passes.window_copy import WindowCopy
from stabvard.analysis.points import Estimate
from stabvard.analysis.summary import Summary
from stabvard.running.block_sums import TermSums
from stabvard.series.arrays import Floats, mean_square
from stabvard.stats.estimators.definitions import ESTIMATORS, HADAMARD, Estimator, Filter
from stabvard.stats.estimators.spectral import Detrend, centred_index, detrended
from stabvard.stats.estimators.terms import terms_of
from stabvard.stats.estimators.time_domain import (
    excursions,
    parabolic_terms,
    total_variance,
)
from stabvard.stats.estimators.total import total_variance_over_runs
from stabvard.stats.uncertainty.bounds import Quality
from stabvard.stats.uncertainty.edf_runs import HTOT, MTOT, run_quality
from stabvard.stats.uncertainty.edf_time import TermLayout, layout_of

Formula = Callable[[WindowCopy, list[Estimator]], Iterator[Estimate]]
"""A formula is given all the estimators of its method at once, so that they can share work."""
FORMULAS: dict[str, Formula] = {}


def formula(method: str) -> Callable[[Formula], Formula]:
    return lambda function: FORMULAS.setdefault(method, function)


def _present(terms: Floats) -> Floats:
    absent = np.isnan(terms)
    return terms[~absent] if absent.any() else terms


def _with_qualities(
    window: WindowCopy, estimator: Estimator, measured: dict[int, tuple[float, TermLayout]]
) -> Iterator[Estimate]:
    """Estimates from a variance and the layout of its terms for each averaging factor."""
    summary, layouts = window.summary, [layout for _, layout in measured.values()]
    drift_removed = bool(summary.removed_drift)
    qualities = summary.qualities(estimator, list(measured), layouts, drift_removed=drift_removed)
    for (factor, (mean, layout)), quality in zip(measured.items(), qualities, strict=True):
        yield Estimate(estimator, factor, mean, layout.size, quality)


@formula("overlapping")
def overlapping(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """The paper's eq. 48, for a filter that has no running sums. Gaps are treated as in those."""
    summary = window.summary
    for estimator in estimators:
        filter, measured = estimator.filter, {}
        for factor in window.options.factors(estimator, summary.window.intervals):
            terms = terms_of(window.record, filter, factor)
            if len(kept := _present(terms)):
                sums = TermSums(mean_square(kept), float(kept.mean()), layout_of(~np.isnan(terms)))
                mean = summary.variance(filter, factor, sums, summary.removed_drift)
                measured[factor] = mean, sums.layout
        yield from _with_qualities(window, estimator, measured)


@formula("fft")
def by_fft(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """The paper's eq. 56, on the longest unbroken stretch."""
    if window.periodogram is None:
        return
    length, bridged = window.periodogram.length, window.longest[1]
    wanted = [window.options.factors(estimator, length) for estimator in estimators]
    filters = [estimator.filter for estimator in estimators]
    variances = window.periodogram.variances(filters, max(wanted, key=len))
    quality = window.spectral_quality(window.options.fft_detrend, reflected=False)
    for estimator, factors, row in zip(estimators, wanted, variances.tolist(), strict=True):
        for factor, mean in zip(factors, row, strict=False):
            judged = quality.at(estimator.filter, factor, bridged) if quality else None
            yield Estimate(estimator, factor, mean, length, judged)


def _unbroken_phase(window: WindowCopy) -> Floats:
    """The longest stretch's phase in units of tau0, less its drift if that is asked for."""
    detrend: Detrend = "linear" if window.options.remove_drift else "none"
    return np.append(0, np.cumsum(detrended(window.longest[0], detrend)))


@formula("total")
def total(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """NIST SP 1065, eq. 25, on the longest unbroken stretch."""
    [estimator], (frequency, bridged) = estimators, window.longest
    factors = window.options.factors(estimator, len(frequency))
    if not factors:
        return
    detrend: Detrend = "linear" if window.options.remove_drift else "none"
    phase = _unbroken_phase(window)
    quality = window.spectral_quality(detrend, reflected=True)
    for factor in factors:
        judged = quality.at(estimator.filter, factor, bridged) if quality else None
        yield Estimate(estimator, factor, total_variance(phase, factor), len(frequency) - 1, judged)


def _quality_over_runs(summary: Summary, filter: Filter, factor: int, runs: int) -> Quality | None:
    if filter == HADAMARD and factor == 1:  # by definition the plain Hadamard variance
        layouts = [TermLayout(runs)]
        return summary.qualities(ESTIMATORS["ohdev"], [1], layouts, drift_removed=False)[0]
    if summary.power_laws is None:
        return None
    form = MTOT if filter.modified else HTOT
    return run_quality(form, factor, runs, summary.power_laws.levels_at(factor))


def quality_of_totals(
    summary: Summary, estimator: Estimator, factor: int, terms: int
) -> Quality | None:
    """The quality of an estimate whose terms were added up piece by piece."""
    if estimator.method == "runs":
        return _quality_over_runs(summary, estimator.filter, factor, terms)
    if estimator.method == "theo":
        return theo1_quality(summary, estimator, factor, terms)
    layouts, drift_removed = [TermLayout(terms)], bool(summary.removed_drift)
    return summary.qualities(estimator, [factor], layouts, drift_removed=drift_removed)[0]


@formula("runs")
def total_over_runs(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """MTOT of the phase and HTOT of the frequency, on the longest unbroken stretch."""
    if (intervals := len(window.longest[0])) < 2:
        return
    phase = _unbroken_phase(window)

    @cache
    def estimate(filter: Filter, factor: int) -> tuple[float, int, Quality | None]:
        runs = len(phase) - filter.span(factor)
        quality = _quality_over_runs(window.summary, filter, factor, runs)
        return total_variance_over_runs(phase, filter, factor), runs, quality

    for estimator in estimators:
        for factor in window.options.factors(estimator, intervals):
            yield Estimate(estimator, factor, *estimate(estimator.filter, factor))


@formula("theo")
def theo(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """Theo1, and TheoH, on the longest unbroken stretch."""
    if len(window.longest[0]) >= 2:
        record = TheoRecord(_unbroken_phase(window), window.summary)
        for estimator in estimators:
            yield from (record.hybrid if 1.0 in estimator.tau_ratios else record.plain)(estimator)


@formula("parabolic")
def parabolic(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """PVAR of Vernotte, Lenczner, Bourgeois and Rubiola (2016), over every unbroken stretch."""
    [estimator], frequency = estimators, window.bridged.values
    if drift := window.summary.removed_drift * window.summary.scale:
        frequency = frequency - drift * centred_index(len(frequency))
    phases = [
        np.append(0, np.cumsum(frequency[stretch] - frequency[stretch.start]))
        for stretch in window.stretches
    ]
    measured = {}
    for factor in window.options.factors(estimator, len(window.longest[0])):
        terms = np.concatenate([parabolic_terms(x, factor) for x in phases if len(x) > 2 * factor])
        measured[factor] = mean_square(terms), TermLayout(len(terms))
    yield from _with_qualities(window, estimator, measured)


@formula("mtie")
def mtie(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """The largest peak-to-peak time error within tau (ITU-T G.810)."""
    [estimator] = estimators
    factors = window.options.factors(estimator, window.summary.window.intervals)
    for factor, spreads in zip(factors, excursions(window.time_error, factors), strict=True):
        if len(terms := _present(window.record.without_breaks(spreads, factor))):
            yield Estimate(estimator, factor, float(terms.max()) ** 2, len(terms))


@formula("tierms")
def tie_rms(window: WindowCopy, estimators: list[Estimator]) -> Iterator[Estimate]:
    """The root mean square of x(t + tau) - x(t) (ITU-T G.810)."""
    [estimator], phase = estimators, window.time_error
    for factor in window.options.factors(estimator, window.summary.window.intervals):
        if len(
            terms := _present(
                window.record.without_breaks(phase[factor:] - phase[:-factor], factor)
            )
        ):
            yield Estimate(estimator, factor, mean_square(terms), len(terms))
