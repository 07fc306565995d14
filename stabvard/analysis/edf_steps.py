"""Every adjustment of an estimate's edf and bias, as one ordered list of steps.

An estimate starts with the `Quality` that pure power-law noise would give it, from one of the
`stats.uncertainty.edf_*` modules. Each step then allows for one more thing that is known of the
record, and changes nothing where its `Circumstances` do not have that thing.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from stabvard.analysis.noise_model import NoiseModel
from stabvard.series.arrays import Floats
from stabvard.series.strip import Kind
from stabvard.stats.estimators.definitions import ALLAN, Estimator
from stabvard.stats.estimators.lossy_frequency import Gains
from stabvard.stats.estimators.theo1 import TAU_RATIO
from stabvard.stats.noise.lines import Terms, added_variance, with_lines
from stabvard.stats.noise.power_law import (
    FREQUENCY_NOISES,
    RANDOM_WALK,
    true_variance,
    unit_variances,
)
from stabvard.stats.uncertainty.bounds import HoleNoise, Quality
from stabvard.stats.uncertainty.edf_time import (
    TermLayout,
    after_drift_removal,
    time_domain_qualities,
)

_FEW_TERMS = 32  # taus; with more, each noise's share of a variance is well measured


class Holes(NamedTuple):
    """How the terms of a frequency record with holes differ from whole ones."""

    gains: Gains
    by_noise: Floats
    """Each noise's part of the true variance."""
    steady: float
    """The variance of the lines and the drift, which the holes do not raise."""


class TimeDomain(NamedTuple):
    """The time-domain estimate beside one that joins or reflects the record's ends."""

    quality: Quality
    ratio: float
    """The other estimate's variance over this one's."""
    has_lines: bool


class Filling(NamedTuple):
    """What filling a record's holes does to the time-domain estimate that is most like another."""

    ratio: float
    """Its variance in the filled record over that from the readings alone."""
    with_holes: Quality
    edf_if_whole: float
    at_the_same_tau: Quality
    """The ratio is measured at a shorter tau where the longest have too few terms."""


class Circumstances(NamedTuple):
    """What is known about one estimate, beyond the power laws of its noise."""

    estimator: Estimator
    factor: int
    model: NoiseModel | None = None
    """For its lines and its scatter, where the estimate's own terms are judged."""
    layout: TermLayout | None = None
    """Where its terms lie, for a time-domain estimator."""
    intervals: int = 0
    drift_fitted_to: Kind | None = None
    """The kind of samples whose fitted drift was taken out, if one was."""
    holes: Holes | None = None
    most_edf: float = inf
    """What thinning has left."""
    time_domain: TimeDomain | None = None
    filling: Filling | None = None


def _with_more_scatter(quality: Quality, excess: float) -> Quality:
    """Add a variance, which is relative to the square of the estimate."""
    if excess <= 0:
        return quality
    edf = max(2 / (2 / quality.edf + excess), 1.0)
    return quality._replace(edf=edf, cubes=0.0, from_scatter=True)


def _for_drift_removal(quality: Quality, case: Circumstances) -> Quality:
    """A fitted drift takes some of the long-term noise with it."""
    if case.drift_fitted_to is None or case.model is None:
        return quality
    levels, from_phase = case.model.power_laws.levels_at(case.factor), case.drift_fitted_to
    return after_drift_removal(
        quality, case.estimator, case.factor, levels, case.intervals, from_phase == "phase"
    )


def _for_a_hidden_noise(quality: Quality, case: Circumstances) -> Quality:
    """A frequency noise that sets in beneath a phase noise has only a few terms to show it."""
    if case.layout is None or case.model is None:
        return quality
    filter, factor = case.estimator.filter, case.factor
    slots = case.layout.size * (factor if case.estimator.method == "decimated" else 1)
    if slots > _FEW_TERMS * factor:
        return quality
    levels = case.model.power_laws.levels_at(factor)
    total = true_variance(levels, filter, factor)
    fitted_share = true_variance(levels * FREQUENCY_NOISES, filter, factor) / total
    if fitted_share > 0.999:
        return quality
    walk_level, walk_edf = case.model.hinted_walk
    hinted_share = min(walk_level * float(unit_variances(filter, factor)[RANDOM_WALK]) / total, 1.0)
    if hinted_share > fitted_share and fitted_share < 0.5:
        return quality._replace(headroom=hinted_share, headroom_edf=walk_edf)
    return quality._replace(headroom=fitted_share, headroom_edf=1 + slots / factor)


def _for_lines(quality: Quality, case: Circumstances) -> Quality:
    """A line adds to a variance, and scatters otherwise than noise does."""
    estimator, factor, model = case.estimator, case.factor, case.model
    if model is None or not model.lines:
        return quality
    if case.layout is not None:
        noise = true_variance(model.power_laws.levels_at(factor), estimator.filter, factor)
        terms = Terms(estimator, factor, case.layout.size, case.intervals)
        return with_lines(quality, model.lines, noise, terms)
    # Theo1's filter is not Allan's and passes a line quite differently, so its share is in doubt.
    allan_factor = round(TAU_RATIO * factor)
    lines = max(added_variance(model.lines, ALLAN, m) for m in (allan_factor, factor, factor // 2))
    noise = true_variance(model.power_laws.levels_at(allan_factor), ALLAN, allan_factor)
    return _with_more_scatter(quality, (lines / (lines + noise)) ** 2)


def _for_excess_scatter(quality: Quality, case: Circumstances) -> Quality:
    """The parts of a real record may differ more than any steady noise would let them."""
    if case.model is None or not case.model.excess:
        return quality
    factor = round(TAU_RATIO * case.factor) if case.estimator.method == "theo" else case.factor
    return _with_more_scatter(quality, case.model.excess_at(case.estimator, factor))


def _for_holes(quality: Quality, case: Circumstances) -> Quality:
    """A term that averages fewer readings is noisier, and some terms more so than others."""
    if case.holes is None:
        return quality
    gains, by_noise, steady = case.holes
    noise = float(by_noise.sum())
    biases = gains.ratios @ by_noise / noise
    bias = 1 + (float(biases.mean()) - 1) * noise / (noise + steady)
    unevenness = float(biases.var() / biases.mean() ** 2)
    spread = 2 * (1 + unevenness) / quality.edf + unevenness * gains.share_unweighed / len(biases)
    phase_noise = by_noise * ~FREQUENCY_NOISES
    added = max(float((gains.ratios.mean(axis=0) - 1) @ phase_noise), 0)
    other_bias = bias - added / (noise + steady)
    return quality._replace(
        edf=max(2 / spread, 1.0),
        bias_ratio=bias * (quality.bias_ratio or 1),
        holes=HoleNoise(added, other_bias, float(phase_noise.sum())) if added else None,
    )


def _for_thinning(quality: Quality, case: Circumstances) -> Quality:
    """Cells cannot give more degrees of freedom than they have themselves."""
    if case.most_edf < quality.edf:
        return quality._replace(edf=case.most_edf, cubes=0.0)
    return quality


def _for_the_seam(quality: Quality, case: Circumstances) -> Quality:
    """An FFT or total estimate is no surer than the time-domain one, which knows the lines.

    What a line does at the seam depends on its phase there, so that bias is measured. Any other
    difference between the two estimates counts as scatter.
    """
    if case.time_domain is None:
        return quality
    plain, ratio, has_lines = case.time_domain
    measured_bias = ratio * (plain.bias_ratio or 1)
    if has_lines:
        return plain._replace(bias_ratio=measured_bias)
    miss = 1 - (quality.bias_ratio or 1) * quality.calibration / measured_bias
    spread = max(2 / plain.edf + miss**2, 2 / quality.edf)
    return quality._replace(edf=max(2 / spread, 1.0), cubes=0.0, from_scatter=plain.from_scatter)


def _for_filling(quality: Quality, case: Circumstances) -> Quality:
    """An estimate of a filled record is scaled by a time-domain one, and takes on its scatter."""
    if case.filling is None:
        return quality
    ratio, with_holes, edf_if_whole, at_the_same_tau = case.filling
    edf = min(quality.edf, quality.edf * with_holes.edf / edf_if_whole, with_holes.edf)
    return Quality(
        max(edf, 1.0),
        (quality.bias_ratio or 1) * (at_the_same_tau.bias_ratio or 1),
        holes=at_the_same_tau.holes,
        from_scatter=with_holes.from_scatter,
        calibration=quality.calibration * ratio,
    )


STEPS: tuple[Callable[[Quality, Circumstances], Quality], ...] = (
    _for_drift_removal,
    _for_a_hidden_noise,
    _for_lines,
    _for_excess_scatter,
    _for_holes,
    _for_thinning,
    _for_the_seam,
    _for_filling,
)


def adjusted(quality: Quality, case: Circumstances) -> Quality:
    for step in STEPS:
        quality = step(quality, case)
    return quality


def qualities_in_time_domain(model: NoiseModel, cases: Sequence[Circumstances]) -> list[Quality]:
    """The qualities of one time-domain estimator at several factors, each with its `layout`."""
    if not cases:
        return []
    factors = [case.factor for case in cases]
    levels = [model.power_laws.levels_at(factor) for factor in factors]
    layouts = [case.layout for case in cases if case.layout is not None]
    qualities = time_domain_qualities(cases[0].estimator, factors, levels, layouts)
    return list(map(adjusted, qualities, cases))


def edf_for_a_verdict(edf: float, averages: float) -> float:
    """The edf by which a limit is judged, where a record holds so many averages of the tau.

    An excess at long tau may be a steeper noise than the fit has seen, which has fewer.
    """
    return min(edf, max(averages - 1, 1.0))
