"""A short window's variances, as the `degradation` alert compares them.

No noise model is needed.
"""

from typing import NamedTuple

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.running.block_sums import BlockSums
from stabvard.series.arrays import Floats, Ints
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Estimator
from stabvard.stats.estimators.terms import terms_of
from stabvard.stats.events.steady_variance import last_digit, without_events

_SETTLING = 0.04  # of the window, which an event may take beyond the terms that span it
_STICKY = 0.4  # the share of differences that are zero, from which the last digit is the noise
_ONLY_FLICKER = 0.98  # the same, for the share that is no more than a flicker between two values
_FLICKER_OF_A_DIGIT = 1.0
"""The Allan variance of readings that flicker between two values is at most 3/4 of their distance
squared. This leaves room for its scatter."""


class WindowVariance(NamedTuple):
    """One tau of one window. The variances are in the square of the estimator's unit."""

    tau: float
    variance: float
    steady: float
    """The variance without the window's loudest moments."""
    terms: int
    floor: float = 0.0
    """What the variance could reach with no change in the clock, however quiet it has been."""


def unit_of(options: AnalysisOptions, estimator: Estimator, factor: int) -> float:
    """What turns a mean of squared terms into a variance."""
    unit = (options.scale / factor) ** 2 / estimator.filter.norm
    return unit * (options.tau(factor) ** 2 / 3 if estimator.in_seconds else 1)


def _variances(
    options: AnalysisOptions, estimator: Estimator, length: int, sums: BlockSums
) -> list[WindowVariance]:
    factors, squares, counts, block = sums
    if not squares.size:
        return []
    spans = np.array([estimator.span(factor) for factor in factors.tolist()])
    event_widths = (spans + int(_SETTLING * length)) // block + 2
    steady, steady_terms = without_events(squares, counts, event_widths)
    terms = counts.sum(axis=1)
    units = np.array([unit_of(options, estimator, factor) for factor in factors.tolist()])
    variances = (units * squares.sum(axis=1) / np.maximum(terms, 1)).tolist()
    steady_variances = (units * steady).tolist()
    return [
        WindowVariance(options.tau(factor), variances[row], steady_variances[row], int(terms[row]))
        for row, factor in enumerate(factors.tolist())
        if steady_terms[row]
    ]


def variances_of_blocks(
    options: AnalysisOptions, estimator: Estimator, length: int, sums: BlockSums
) -> list[WindowVariance]:
    """A window's variances from its running sums."""
    wanted = np.isin(sums.factors, options.factors(estimator, length))
    sums = BlockSums(sums.factors[wanted], sums.squares[wanted], sums.counts[wanted], sums.block)
    return _variances(options, estimator, length, sums)


def variances_of_terms(
    options: AnalysisOptions, estimator: Estimator, length: int, factors: list[int], terms: Floats
) -> list[WindowVariance]:
    """A variance for each row of terms that has enough, with a factor for each row."""
    present = ~np.isnan(terms)
    sums = BlockSums(np.array(factors), np.where(present, terms, 0) ** 2, present.astype(float))
    return _variances(options, estimator, length, sums)


def variances_of_samples(
    options: AnalysisOptions, estimator: Estimator, length: int, strip: Strip
) -> list[WindowVariance]:
    """A window's variances from its samples. Every term counts, even for `adev` and `hdev`."""
    filter, record = estimator.filter, PhaseRecord.of_strip(strip, options.kind)
    factors = [m for m in options.factors(estimator, length) if 2 * filter.span(m) < len(record)]
    terms = np.full((len(factors), len(record)), np.nan)
    for row, factor in zip(terms, factors, strict=True):
        row[filter.span(factor) :] = terms_of(record, filter, factor)
    variances = variances_of_terms(options, estimator, length, factors, terms)
    return with_the_last_digit(options, estimator, variances, strip.values)


def with_the_last_digit(
    options: AnalysisOptions, estimator: Estimator, variances: list[WindowVariance], samples: Floats
) -> list[WindowVariance]:
    """Give the variances a floor if the samples mostly stand still, as a coarse counter's do."""
    if not (digit := _coarse_digit(options, samples)):
        return variances
    return [
        each._replace(floor=flicker_floor(options, estimator, digit, each.tau))
        for each in variances
    ]


def sliding_variances(
    options: AnalysisOptions, estimator: Estimator, length: int, strip: Strip, heads: Ints
) -> dict[float, Floats]:
    """By tau, the variance of each window that ends at one of `heads`. The strip has no gap."""
    filter, record, variances = estimator.filter, PhaseRecord.of_strip(strip, options.kind), {}
    starts = heads - strip.end + len(record) - length - 1
    for factor in options.factors(estimator, length):
        if 2 * filter.span(factor) <= length:
            running = np.append(0, np.cumsum(terms_of(record, filter, factor) ** 2))
            count = length + 1 - filter.span(factor)
            mean_squares = (running[starts + count] - running[starts]) / count
            variances[options.tau(factor)] = unit_of(options, estimator, factor) * mean_squares
    return variances


def _coarse_digit(options: AnalysisOptions, samples: Floats) -> float:
    """The last digit of readings that mostly stand still or flicker in it, and 0 for others."""
    differences = np.diff(samples, 2 if options.kind == "phase" else 1)
    digit = last_digit(samples, differences)
    sizes = np.abs(differences[~np.isnan(differences)])
    is_still = np.count_nonzero(sizes < digit / 2) > _STICKY * len(sizes)
    flicker = digit * (2.5 if options.kind == "phase" else 1.5)  # the most that two values make
    only_flickers = np.count_nonzero(sizes < flicker) > _ONLY_FLICKER * len(sizes)
    return digit if is_still or only_flickers else 0.0


def flicker_floor(
    options: AnalysisOptions, estimator: Estimator, digit: float, tau: float
) -> float:
    """The variance that readings reach when they begin to flicker in their last digit."""
    deviation = digit / tau if options.kind == "phase" else digit
    return _FLICKER_OF_A_DIGIT * deviation**2 * (tau**2 / 3 if estimator.in_seconds else 1)
