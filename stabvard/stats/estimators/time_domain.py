"""Time-domain estimators over a whole phase record, in seconds; NaN marks a missing sample."""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from stabvard.errors import DataError, OptionError
from stabvard.series.arrays import Floats, mean_square, moving_sum
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.terms import terms_of


def check_filter(factor: int, order: int) -> None:
    """Refuse an averaging factor or a difference order that no filter has."""
    if factor < 1:
        raise OptionError("factor", "the averaging factor must be 1 or more")
    if order < 0:
        raise OptionError("order", "the difference order must be 0 or more")


def variance(
    phase: ArrayLike,
    factor: int,
    tau0: float = 1.0,
    *,
    order: int = 1,
    modified: bool = False,
    overlapping: bool = True,
) -> float:
    """The stability variance of difference order n at tau = factor * tau0.

    sigma^2 = <(D^(n+1) x)^2> / (C(2n, n) tau^2), D being the difference at lag `factor`
    (the paper, eq. 48). Order 1 is Allan's and order 2 Hadamard's. `modified` averages `factor`
    neighbouring differences first. Terms that touch a missing sample are left out.
    """
    check_filter(factor, order)
    samples = np.asarray(phase, dtype=float)
    record = PhaseRecord(np.where(np.isfinite(samples), samples, np.nan)[None], None)
    terms = terms_of(record, Filter(order, modified), factor)
    if not overlapping:
        terms = terms[::factor]
    terms = terms[np.isfinite(terms)]
    if not terms.size:
        raise DataError(f"the record has no complete term at averaging factor {factor}")
    return mean_square(terms) / (Filter(order).norm * (factor * tau0) ** 2)


def total_variance(phase: Floats, factor: int, tau0: float = 1.0) -> float:
    """TOTVAR of an unbroken record: the Allan sum over it, reflected through both end points.

    NIST SP 1065, eq. 25, with no bias correction. It has one term for each inner sample.
    """
    before = 2 * phase[0] - phase[factor - 1 : 0 : -1]
    after = 2 * phase[-1] - phase[-2 : -factor - 1 : -1]
    return variance(np.concatenate((before, phase, after)), factor, tau0)


def parabolic_taps(factor: int) -> Floats:
    """Weights on the phase such that PVAR is the mean square of their output over tau0^2."""
    if factor == 1:
        return np.array([1.0, -2.0, 1.0], dtype=np.float64) * sqrt(0.5)
    ramp = ((factor - 1) / 2 - np.arange(factor)) * (np.sqrt(72) / factor**3)
    return np.concatenate((ramp, -ramp, [0.0]))


def parabolic_terms(phase: Floats, factor: int) -> Floats:
    """The N - 2m terms of PVAR (Vernotte, Lenczner, Bourgeois and Rubiola) of an unbroken record.

    PVAR = 72 / (m^4 tau^2) <(sum over k < m of ((m-1)/2 - k) (x[i+k] - x[i+k+m]))^2>, and AVAR
    at m = 1. Differencing first keeps a frequency offset out of the convolution's rounding.
    """
    steps = phase[:-factor] - phase[factor:]
    if factor == 1:
        return np.asarray(np.diff(steps) / np.sqrt(2))
    steps = steps[:-1] - steps[0]
    ramp = parabolic_taps(factor)[:factor]
    if factor <= 32:
        return np.correlate(steps, ramp)
    size = next_fast_len(len(steps), real=True)
    product = np.fft.rfft(steps, size) * np.fft.rfft(ramp, size).conj()
    return np.asarray(np.fft.irfft(product, size)[: len(steps) - factor + 1])


def excursions(phase: Floats, factors: Sequence[int]) -> Iterator[Floats]:
    """For each ascending factor m, the peak-to-peak phase of every m + 1 slots; MTIE is its top.

    Extremes over 2^k slots are built by doubling and shared between the factors. A stretch with
    fewer than two samples gives NaN.
    """
    present = np.isfinite(phase)
    complete = present.all()
    highest = lowest = phase
    width = 1
    for factor in factors:
        while 2 * width <= factor + 1:
            highest = np.fmax(highest[:-width], highest[width:])
            lowest = np.fmin(lowest[:-width], lowest[width:])
            width *= 2
        shift = factor + 1 - width
        count = max(len(phase) - factor, 0)
        spread = np.fmax(highest[:count], highest[shift:])
        spread -= np.fmin(lowest[:count], lowest[shift:])
        if not complete:
            spread[moving_sum(present.astype(float), factor + 1) < 2] = np.nan
        yield spread
