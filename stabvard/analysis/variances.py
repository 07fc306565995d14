"""Which running sums an analysis needs, and the variances that they give."""

from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.running.accumulator import Layout, WindowSums
from stabvard.running.block_sums import Family, TermSums
from stabvard.running.thinning.digest import Thinning
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Estimator, Filter
from stabvard.stats.estimators.piecewise import piecewise_name

NOISE_FAMILIES = (Family(ALLAN), Family(HADAMARD), Family(MODIFIED))
"""What identifying the noise needs, at the octave factors."""


def family_of(estimator: Estimator) -> Family:
    return Family(estimator.filter, estimator.method == "decimated")


def layout_for(options: AnalysisOptions, longest: int) -> Layout:
    """The running sums that these options call for."""
    incremental = [estimator for estimator in options.estimators if estimator.incremental]
    families = [family_of(estimator) for estimator in incremental]
    factors = {m for estimator in incremental for m in options.factors(estimator, longest)}
    if options.confidence is not None:
        families += NOISE_FAMILIES
        factors |= set(octaves(longest // 2))
        for estimator in options.estimators:
            if estimator.biased:  # each is checked against its time-domain estimate
                factors |= set(options.factors(estimator, longest))
    needs_means = options.confidence is not None or options.remove_drift
    return Layout(
        longest,
        options.kind == "frequency",
        frozenset(factors),
        tuple(dict.fromkeys(families or [Family(ALLAN)])),
        (ALLAN, MODIFIED) if needs_means else (),
    )


def thinned_layout(options: AnalysisOptions, thinning: Thinning) -> Layout:
    """The sums of a thinned window, with every short tau, since a digest outlasts its windows."""
    longest = max(thinning.longest, thinning.exact)
    layout, piecewise = layout_for(options, longest), set()
    # The other estimators' short taus are plain sums, or are added up piece by piece.
    families, factors = [*layout.families, Family(ALLAN)], {*layout.factors, 1}
    for estimator in (each for each in options.estimators if not each.incremental):
        short = [m for m in options.factors(estimator, longest) if m < thinning.first_long_factor]
        if name := piecewise_name(estimator):
            piecewise |= {(name, factor) for factor in short}
        else:
            families.append(Family(estimator.filter))
            factors.update(short)
    return layout._replace(
        factors=frozenset(factors),
        families=tuple(dict.fromkeys(families)),
        means=(ALLAN, MODIFIED),
        piecewise=tuple(sorted(piecewise)),
    )


def variance_of(
    window: WindowSums,
    scale: float,
    filter: Filter,
    factor: int,
    sums: TermSums,
    drift: float = 0.0,
) -> float:
    """The variance of fractional frequency, less `drift` in the ring's unit per slot^2."""
    mean_square, trend = sums.mean_square, window.trend
    # Summing a constant frequency into phase leaves rounding where there should be zero.
    if trend.drift == 0 and mean_square < (1e-15 * (trend.offset or 0) * factor) ** 2:
        return 0.0
    if drift and filter.order == 1:
        shift = drift * factor**2
        mean_square = max(mean_square - shift * (2 * sums.mean - shift), 0.0)
    return mean_square * scale**2 / (filter.norm * factor**2)
