"""Which running sums an analysis needs, and the variances that they give."""

from collections.abc import Sequence

from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.running.accumulator import Accumulator, Layout, WindowSums
from stabvard.running.block_sums import Family, TermSums
from stabvard.running.thinning.digest import Digest, Thinning
from stabvard.running.thinning.thinned_accumulator import ThinnedAccumulator
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Estimator, Filter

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
            if estimator.biased:  # each is checked against its time-domain twin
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
    """With every short tau, since a digest outlasts the windows that it was made for."""
    return layout_for(options, max(thinning.longest, thinning.exact))


def accumulator_for(
    options: AnalysisOptions,
    longest: int,
    first_slot: int,
    thinning: Thinning | None,
    digests: Sequence[Digest] = (),
    *,
    is_alone: bool = False,
) -> Accumulator:
    if thinning is None:
        return Accumulator(layout_for(options, longest)._replace(is_alone=is_alone), first_slot)
    return ThinnedAccumulator(thinned_layout(options, thinning), thinning, first_slot, digests)


def variance_of(
    window: WindowSums, scale: float, row: Filter, factor: int, sums: TermSums, drift: float = 0.0
) -> float:
    """Of fractional frequency. `drift` is taken out, and is in the ring's unit per slot^2."""
    mean_square, trend = sums.mean_square, window.trend
    # Summing a constant frequency into phase leaves rounding where there should be zero.
    if trend.drift == 0 and mean_square < (1e-15 * (trend.offset or 0) * factor) ** 2:
        return 0.0
    if drift and row.order == 1:
        shift = drift * factor**2
        mean_square = max(mean_square - shift * (2 * sums.mean - shift), 0.0)
    return mean_square * scale**2 / (row.norm * factor**2)
