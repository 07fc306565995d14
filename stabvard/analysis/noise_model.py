"""A window's noise model: its lines, the power laws beneath them, and how steady those are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import log2
from typing import NamedTuple

import numpy as np

from stabvard.analysis.excess_scatter import excess_scatter
from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.analysis.variances import NOISE_FAMILIES, variance_of
from stabvard.running.accumulator import Accumulator, WindowSums
from stabvard.running.block_sums import BlockSums
from stabvard.stats.estimators.definitions import (
    ALLAN,
    HADAMARD,
    MODIFIED,
    MODIFIED_HADAMARD,
    Estimator,
    Filter,
)
from stabvard.stats.estimators.time_domain import variance
from stabvard.stats.noise.averaged_record import AveragedRecord
from stabvard.stats.noise.fit import (
    LAG1_MIN_AVERAGES,
    Observation,
    PowerLawFit,
    fit_noise,
    lag1_alpha,
)
from stabvard.stats.noise.line_search import Cleaned, distinct_lines, without_lines
from stabvard.stats.noise.lines import Sinusoid, added_variance
from stabvard.stats.noise.power_law import RANDOM_WALK, true_variance, unit_variances

_NEGLIGIBLE_SHARE = 0.01  # of a variance; the noise fit is no closer than 3 %


class Evidence(NamedTuple):
    """Copies of what a noise model is fitted to, beside the window's sums."""

    averaged_records: Sequence[AveragedRecord]
    blocks: Mapping[Filter, BlockSums]


def evidence_of(
    accumulator: Accumulator, length: int, window: WindowSums, scale: float
) -> Evidence:
    averaged_records = accumulator.averaged_records(length, window.trend.offset or 0.0, scale)
    blocks = {family.filter: accumulator.blocks(family, length) for family in NOISE_FAMILIES}
    return Evidence(averaged_records, blocks)


@dataclass(frozen=True)
class NoiseModel:
    """All that a window's bounds rest on. Units are slots and fractional frequency."""

    power_laws: PowerLawFit
    lines: tuple[Sinusoid, ...] = ()
    trend: tuple[float, float] | None = None
    """The frequency offset and the drift without the lines, if there are any lines."""
    trend_allowances: tuple[float, float] = (0.0, 0.0)
    """The variance that the lines still leave in the offset and in the drift."""
    hinted_walk: tuple[float, float] = (0.0, 1.0)
    """The level and the edf of a random walk that the data hint at, too weakly to enter the fit."""
    excess: Mapping[tuple[Filter, int], float] = field(default_factory=dict)
    """By filter and octave, how much more a variance scatters than the power laws allow."""

    def excess_at(self, estimator: Estimator, factor: int) -> float:
        """The excess scatter of the filter and the octave that are most like this estimate's."""
        if estimator.filter.modified or estimator.method == "parabolic":
            nearest = MODIFIED
        else:
            nearest = ALLAN if estimator.filter.order == 1 else HADAMARD
        return self.excess.get((nearest, 1 << round(log2(factor))), 0.0)


def noise_model_of(
    options: AnalysisOptions, window: WindowSums, scale: float, evidence: Evidence
) -> NoiseModel | None:
    """Fit a window's lines, and then the noise that they leave. None if it has no noise."""
    records, of_phase = evidence.averaged_records, options.kind == "phase"
    cleaned = list(filter(None, map(without_lines, records)))
    lines = tuple(distinct_lines(records, cleaned))
    observations, lag1 = _observations(window, scale, lines, cleaned)
    power_laws = fit_noise(observations, lag1, options.noise, of_phase=of_phase)
    if power_laws is None:
        return None
    lines = tuple(
        line.no_surer_than(power_laws.levels_at(line.loudest_factor), window.samples)
        for line in lines
    )
    model = NoiseModel(power_laws, lines)
    if lines:
        coarsest = next((record for record in cleaned if record.averaged is records[-1]), None)
        model = _with_the_trend(model, window, scale, coarsest, of_phase)
    if options.noise is not None:  # the user has said what the noise is
        return model
    excess = excess_scatter(power_laws, lines, window, evidence.blocks)
    return replace(model, excess=excess, hinted_walk=_hinted_walk(power_laws, observations))


def _hinted_walk(
    power_laws: PowerLawFit, observations: Sequence[Observation]
) -> tuple[float, float]:
    """What the fit leaves of the last modified variance that has a few degrees of freedom."""
    usable = [
        point for point in observations if point.filter.modified and point.terms >= 2 * point.factor
    ]
    if not usable:
        return 0.0, 1.0
    last = usable[-1]
    fitted = true_variance(power_laws.levels_at(last.factor), last.filter, last.factor)
    per_level = float(unit_variances(last.filter, last.factor)[RANDOM_WALK])
    return max(last.variance - fitted, 0) / per_level, last.rough_edf


def _observations(
    window: WindowSums, scale: float, lines: Sequence[Sinusoid], cleaned: Sequence[Cleaned]
) -> tuple[list[Observation], dict[int, int]]:
    """The variances of the noise alone, and its lag-1 type where there are enough averages."""
    allan, hadamard, modified = (window.terms[family] for family in NOISE_FAMILIES)
    observations: list[Observation] = []
    lag1 = {}
    for factor in octaves(window.intervals):
        # At the first factor the modified variance is the plain one, and alone in tiny records.
        measured = [
            Observation(
                filter, factor, variance_of(window, scale, filter, factor, sums), sums.layout.size
            )
            for filter, sums in ((MODIFIED, modified.get(factor)), (HADAMARD, hadamard.get(factor)))
            if sums
        ]
        if any(
            added_variance(lines, point.filter, factor) > _NEGLIGIBLE_SHARE * point.variance
            for point in measured
        ):
            wandering = [line for line in lines if line.wanders]
            observations += (
                point
                for point in _of_the_residual(cleaned, factor)
                if added_variance(wandering, point.filter, factor) < point.variance
            )
            continue
        observations += measured
        third = hadamard.get(factor)
        if third and third.layout.size >= LAG1_MIN_AVERAGES * factor:
            spread = allan[factor].mean_square - allan[factor].mean ** 2
            if spread > 0:
                lag1[factor] = lag1_alpha(spread, third.mean_square)
    return observations, lag1


def _of_the_residual(cleaned: Sequence[Cleaned], factor: int) -> list[Observation]:
    """The Hadamard variances of a record less its lines.

    A cycle that is too slow for an averaged record to see is a drift to it, which these ignore.
    """
    usable = [record for record in cleaned if record.averaged.stride <= max(factor // 2, 1)]
    if not usable:
        return []
    averaged, phase = usable[-1].averaged, np.append(0, usable[-1].residual.cumsum())
    # Means of phase give the modified variances, and means of frequency the plain ones.
    filters = []
    if averaged.stride == 1 or averaged.is_phase:
        filters.append(MODIFIED_HADAMARD)
    if averaged.stride == 1 or not averaged.is_phase:
        filters.append(HADAMARD)
    m = factor // averaged.stride
    samples_per_mean = averaged.stride * float(averaged.present.mean())
    return [
        Observation(filter, factor, variance(phase, m, order=2, modified=filter.modified), terms)
        for filter in filters
        if (terms := round((len(phase) - filter.span(m)) * samples_per_mean)) > 0
    ]


def _with_the_trend(
    model: NoiseModel, window: WindowSums, scale: float, whole: Cleaned | None, of_phase: bool
) -> NoiseModel:
    """Take the lines' share off the offset and the drift. `whole` covers the whole window."""
    offset, drift, _ = window.trend
    if offset is None or drift is None:
        return model
    shifts = whole.trend_of_the_lines() if whole else (0.0, 0.0)
    length, allowances = window.intervals, np.zeros(2)
    for line in model.lines:
        # A least-squares fit sees a sinusoid only through its two ends.
        ends = np.array([1 / length, 6 / length**2]) * line.phase_amplitude
        if of_phase:
            ends *= np.array([6, 10]) / (np.pi * line.frequency * length)
        missed = 2 * np.pi * line.frequency * whole.averaged.stride if whole else 1.0
        left = min(np.hypot(missed, 2 * line.uncertainty / line.amplitude), 1.0)
        allowances += (left * ends) ** 2
    trend = offset * scale - shifts[0], drift * scale - shifts[1]
    return replace(model, trend=trend, trend_allowances=(allowances[0], allowances[1]))
