"""Periodic disturbances, and what they add to an estimate. Units are slots."""

from collections.abc import Sequence
from math import hypot, pi, sin
from typing import NamedTuple

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import Estimator, Filter
from stabvard.stats.estimators.time_domain import parabolic_taps
from stabvard.stats.noise.power_law import ALPHAS
from stabvard.stats.uncertainty.bounds import Quality

_RESOLVED_CYCLES = 6  # from which a line's fitted uncertainty is trusted. A round number
_NEGLIGIBLE = 0.01  # of the noise's own scatter: lines that add less are ignored


class Sinusoid(NamedTuple):
    """A line in the spectrum, or a narrow band of them."""

    frequency: float
    """Cycles in a slot."""
    amplitude: float
    """Peak fractional frequency."""
    uncertainty: float
    wanders: bool = False
    """Whether its period wanders, so that it is a band. Subtracting a band leaves its skirts."""

    @property
    def phase_amplitude(self) -> float:
        return self.amplitude / (2 * pi * self.frequency)

    @property
    def loudest_factor(self) -> int:
        """The averaging factor at which the line's Allan variance peaks."""
        return max(round(0.37 / self.frequency), 1)

    def no_surer_than(self, levels: Floats, slots: int) -> "Sinusoid":
        """The line, with at least the uncertainty that these noise levels give in `slots`.

        The few bins beside a slow line say less of the noise there than a fitted model does.
        """
        density = float(levels @ (2 * sin(pi * self.frequency)) ** np.array(ALPHAS, dtype=float))
        return self._replace(uncertainty=max(self.uncertainty, (2 * density / slots) ** 0.5))

    def variance(self, filter: Filter, factor: int) -> float:
        """The variance that the line alone gives at this averaging factor.

        For Allan's filter this is y0^2 sin^4(pi f tau) / (pi f tau)^2.
        """
        turn = sin(pi * self.frequency * factor)
        gain = (2 * turn) ** (filter.order + 1) / factor
        if filter.modified:
            gain *= turn / (factor * sin(pi * self.frequency))
        return (gain * self.phase_amplitude) ** 2 / (2 * filter.norm)

    def variance_in(self, estimator: Estimator, factor: int) -> float:
        if estimator.method != "parabolic":
            return self.variance(estimator.filter, factor)
        taps = parabolic_taps(factor)
        response = taps @ np.exp(2j * pi * self.frequency * np.arange(len(taps)))
        return float(abs(response) * self.phase_amplitude) ** 2 / 2


def added_variance(lines: Sequence[Sinusoid], filter: Filter, factor: int) -> float:
    return sum(line.variance(filter, factor) for line in lines)


class Terms(NamedTuple):
    """The terms of one estimate: `size` of them, at this averaging factor."""

    estimator: Estimator
    factor: int
    size: int
    intervals: int
    """The length of the whole record."""


def _scatter(line: Sinusoid, added: float, noise: float, edf: float, terms: Terms) -> float:
    """What a line adds to the standard deviation of a mean of squared terms, in quadrature.

    `added` and `noise` are the two parts of that mean, and `edf` is the noise's alone.
    """
    spacing = terms.factor if terms.estimator.method == "decimated" else 1
    # The terms cover no whole number of half cycles, so their mean depends on the line's phase.
    turn = 2 * pi * line.frequency * spacing
    swing = min(1 / max(abs(terms.size * sin(turn)), 1e-300), 1.0)
    # A full swing is near zero as often as a chi-square of one degree, which is twice as wide.
    unevenness = swing * (1 + swing**2) / 2**0.5
    # Line times noise is the error of an amplitude, measured in these terms alone. Terms that are
    # spaced out or cover few cycles mix more noise with the line, and only its upper limit holds.
    product = 2 * (added * noise / (edf if spacing > 1 else edf**0.5)) ** 0.5
    if spacing == 1:
        error = (
            2 * added * line.uncertainty / line.amplitude * (terms.intervals / terms.size) ** 0.5
        )
        is_resolved = terms.size * line.frequency >= _RESOLVED_CYCLES
        product = min(product, error) if is_resolved else max(product, error)
    return hypot(added * unevenness, product)


def with_lines(quality: Quality, lines: Sequence[Sinusoid], noise: float, terms: Terms) -> Quality:
    """An estimate's quality with these lines in it, from that of the noise alone.

    `noise` is the variance that the noise gives without the lines.
    """
    added = [line.variance_in(terms.estimator, terms.factor) for line in lines]
    if sum(added) < _NEGLIGIBLE * noise / quality.edf**0.5:
        return quality
    spread = 2 * noise**2 / quality.edf + sum(
        _scatter(line, variance, noise, quality.edf, terms) ** 2
        for line, variance in zip(lines, added, strict=True)
    )
    total = noise + sum(added)
    bias = quality.bias_ratio
    if bias:  # only the noise's part is biased
        bias = 1 + (bias - 1) * noise / total
    return Quality(max(2 * total**2 / spread, 1.0), bias)
