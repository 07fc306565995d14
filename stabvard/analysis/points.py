"""From a measured variance and its quality to a published point."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

from stabvard.analysis.options import DEFAULT_CONFIDENCE, AnalysisOptions
from stabvard.analysis.report import Point
from stabvard.stats.estimators.definitions import Estimator
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.uncertainty.bounds import MAX_BIAS_RATIO, Quality, bound_ratios, refined


class Estimate(NamedTuple):
    """A variance as it was measured, with no correction."""

    estimator: Estimator
    factor: int
    variance: float
    """Of fractional frequency, or for a time error its square in s^2."""
    terms: int
    quality: Quality | None = None
    tau_ratio: float = 1.0
    """Its tau over m tau0."""
    is_representative: bool = True
    """False if it rests on a part of the window that differs from the rest."""


KnownBounds = dict[Quality, tuple[float, float]]
"""The ratios of the lower and the upper bound to the deviation."""


def _renew(bounds: KnownBounds, qualities: Sequence[Quality], confidence: float) -> None:
    """Add the bounds of any new qualities, and then drop those of qualities no longer in use."""
    if new := [quality for quality in qualities if quality not in bounds]:
        for old in bounds.keys() - set(qualities):
            del bounds[old]
        lows, highs = bound_ratios([quality.edf for quality in new], confidence)
        for quality, low, high in zip(new, lows.tolist(), highs.tolist(), strict=True):
            bounds[quality] = refined(quality, confidence, low, high)


def make_points(
    estimates: Sequence[Estimate],
    options: AnalysisOptions,
    power_laws: PowerLawFit | None,
    known_bounds: KnownBounds | None = None,
) -> list[Point]:
    """Correct each estimate for its bias, and give it bounds.

    `known_bounds` spares working them out again, and is brought up to date.
    """
    qualities = [estimate.quality for estimate in estimates if estimate.quality]
    bounds = {} if known_bounds is None else known_bounds
    _renew(bounds, qualities, options.confidence or DEFAULT_CONFIDENCE)
    factors = {estimate.factor for estimate in estimates}
    alphas = {m: power_laws.alpha(m) for m in factors} if power_laws else {}
    points = []
    for estimate in estimates:
        estimator, factor, variance, terms, quality, ratio, is_reliable = estimate
        tau = options.tau(factor) * ratio
        raw = sqrt(variance) * (tau / sqrt(3) if estimator.quantity == "sigma_x" else 1)
        if quality is None:
            alpha = alphas.get(factor)
            points.append(
                Point(estimator.name, tau, raw, raw, terms, alpha=alpha, reliable=is_reliable)
            )
            continue
        bias = quality.bias_ratio
        # Detrending can leave an estimate with nothing in it, and then there is nothing to correct.
        if bias is not None and bias < 1e-6:
            points.append(Point(estimator.name, tau, raw, raw, terms, reliable=False))
            continue
        value = raw / sqrt((bias or 1) * quality.calibration)
        low, high = bounds[quality]
        is_reliable &= bias is None or 1 / MAX_BIAS_RATIO <= bias <= MAX_BIAS_RATIO
        if quality.holes and variance:
            measured = variance / quality.calibration
            low, high = quality.holes.widened(sqrt(measured / (bias or 1)), bias or 1, low, high)
            is_reliable &= not quality.holes.may_dominate(measured, quality.edf)
        points.append(
            Point(
                estimator.name,
                tau,
                value,
                raw,
                terms,
                lower=value * low,
                upper=value * high,
                edf=quality.edf,
                alpha=alphas[factor],
                bias_ratio=bias and bias * quality.calibration,
                reliable=is_reliable,
                edf_source="scatter" if quality.from_scatter else "model",
            )
        )
    return points
