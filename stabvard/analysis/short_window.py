"""A short window's variances, as `degradation` compares them. They need no noise model."""

from typing import NamedTuple

import numpy as np

from stabvard.analysis.options import AnalysisOptions
from stabvard.running.block_sums import BlockSums
from stabvard.series.arrays import Floats, Ints
from stabvard.series.strip import Strip
from stabvard.stats.estimators.definitions import Estimator
from stabvard.stats.estimators.time_domain import moving_mean, repeated_differences
from stabvard.stats.events.steady_variance import last_digit, without_events

_SETTLING = 0.04  # of the window, which an event may take beyond the terms that span it
_STICKY = 0.4  # the share of differences that are zero, from which the last digit is the noise
_FLICKER_OF_A_DIGIT = 1.0
"""The Allan variance of readings that flicker between two values is at most 3/4 of their distance
squared. This leaves room for its scatter."""


class WindowVariance(NamedTuple):
    """One tau of one window. The variances are in the square of the estimator's unit."""

    tau: float
    variance: float
    steady: float
    """Without its loudest moments."""
    terms: int
    floor: float = 0.0
    """What it could reach with no change in the clock, however quiet it has been so far."""


def unit_of(options: AnalysisOptions, estimator: Estimator, factor: int) -> float:
    """What turns a mean of squared terms into a variance."""
    unit = (options.scale / factor) ** 2 / estimator.filter.norm
    return unit * (options.tau(factor) ** 2 / 3 if estimator.in_seconds else 1)


def _levels(
    options: AnalysisOptions, estimator: Estimator, length: int, sums: BlockSums
) -> list[WindowVariance]:
    factors, squares, counts, block = sums
    if not squares.size:
        return []
    spans = np.array([estimator.span(factor) for factor in factors.tolist()])
    widths = (spans + int(_SETTLING * length)) // block + 2
    steady, kept = without_events(squares, counts, widths)
    terms = counts.sum(axis=1)
    units = np.array([unit_of(options, estimator, factor) for factor in factors.tolist()])
    plain = units * squares.sum(axis=1) / np.maximum(terms, 1)
    rows = zip(
        factors.tolist(), plain.tolist(), (units * steady).tolist(), terms, kept, strict=True
    )
    return [
        WindowVariance(options.tau(m), v, own, int(count))
        for m, v, own, count, left in rows
        if left
    ]


def variances_of_blocks(
    options: AnalysisOptions, estimator: Estimator, length: int, sums: BlockSums
) -> list[WindowVariance]:
    wanted = np.isin(sums.factors, options.factors(estimator, length))
    own = BlockSums(sums.factors[wanted], sums.squares[wanted], sums.counts[wanted], sums.block)
    return _levels(options, estimator, length, own)


def variances_of_samples(
    options: AnalysisOptions, estimator: Estimator, length: int, strip: Strip
) -> list[WindowVariance]:
    """Every term counts, even for an estimator that keeps only each m-th."""
    row, phase, origins = estimator.filter, *_phase_and_origins(options, strip)
    factors = [m for m in options.factors(estimator, length) if 2 * row.span(m) < len(phase)]
    terms = np.full((len(factors), len(phase)), np.nan)
    for own, factor in zip(terms, factors, strict=True):
        found, span = repeated_differences(phase, factor, row.order), row.span(factor)
        own[span:] = moving_mean(found, factor) if row.modified else found
        if origins is not None:
            own[span:][origins[span:] != origins[:-span]] = np.nan
    present = ~np.isnan(terms)
    sums = BlockSums(np.array(factors), np.where(present, terms, 0) ** 2, present.astype(float))
    levels = _levels(options, estimator, length, sums)
    if digit := _coarse_digit(options, strip.values):
        return [own._replace(floor=_floor(options, estimator, digit, own.tau)) for own in levels]
    return levels


def sliding_variances(
    options: AnalysisOptions, estimator: Estimator, length: int, strip: Strip, heads: Ints
) -> dict[float, Floats]:
    """By tau, `Level.variance` of the windows that end at `heads`. The strip must be whole."""
    row, phase, variances = estimator.filter, _phase_and_origins(options, strip)[0], {}
    starts = heads - strip.end + len(phase) - length - 1
    for factor in options.factors(estimator, length):
        if 2 * row.span(factor) <= length:
            terms = repeated_differences(phase, factor, row.order)
            running = np.append(
                0, np.cumsum((moving_mean(terms, factor) if row.modified else terms) ** 2)
            )
            count = length + 1 - row.span(factor)
            mean_squares = (running[starts + count] - running[starts]) / count
            variances[options.tau(factor)] = unit_of(options, estimator, factor) * mean_squares
    return variances


def _phase_and_origins(options: AnalysisOptions, strip: Strip) -> tuple[Floats, Floats | None]:
    if options.kind == "phase":
        slots = np.arange(strip.first, strip.end)
        origins = np.searchsorted(strip.breaks, slots, "right") if strip.breaks else None
        return strip.values, None if origins is None else origins.astype(float)
    missing = np.isnan(strip.values)
    frequency = np.where(missing, 0, strip.values - strip.values[missing.argmin()])
    return np.append(0, frequency.cumsum()), np.append(
        0, missing.cumsum()
    ) if missing.any() else None


def _coarse_digit(options: AnalysisOptions, samples: Floats) -> float:
    """The last digit of readings that mostly stand still, and 0 for others."""
    differences = np.diff(samples, 2 if options.kind == "phase" else 1)
    digit = last_digit(samples, differences)
    still = np.count_nonzero(np.abs(differences) < digit / 2)
    return digit if still > _STICKY * np.count_nonzero(~np.isnan(differences)) else 0.0


def _floor(options: AnalysisOptions, estimator: Estimator, digit: float, tau: float) -> float:
    deviation = digit / tau if options.kind == "phase" else digit
    return _FLICKER_OF_A_DIGIT * deviation**2 * (tau**2 / 3 if estimator.in_seconds else 1)
