"""What kind of record a window is: its lines, the noise beneath them, and how steady that is."""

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
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED, Estimator, Filter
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
from stabvard.stats.noise.lines import Sinusoid, Terms, added_variance, with_lines
from stabvard.stats.noise.power_law import (
    FREQUENCY_NOISES,
    RANDOM_WALK,
    true_variance,
    unit_variances,
)
from stabvard.stats.uncertainty.bounds import Quality
from stabvard.stats.uncertainty.edf_time import (
    TermLayout,
    after_drift_removal,
    time_domain_qualities,
)

_MODIFIED_HADAMARD = Filter(2, modified=True)
_NEGLIGIBLE_SHARE = 0.01  # of a variance; the noise fit is no closer than 3 %
_FEW_TERMS = 32  # taus; with more, each noise's share of a variance is well measured


class Evidence(NamedTuple):
    """Copies of what a character is judged from, beside the window's sums."""

    averaged_records: Sequence[AveragedRecord]
    blocks: Mapping[Filter, BlockSums]


def evidence_of(
    accumulator: Accumulator, length: int, window: WindowSums, scale: float
) -> Evidence:
    averaged_records = accumulator.averaged_records(length, window.trend.offset or 0.0, scale)
    return Evidence(
        averaged_records, {own.filter: accumulator.blocks(own, length) for own in NOISE_FAMILIES}
    )


@dataclass(frozen=True)
class NoiseModel:
    """Units are slots and fractional frequency."""

    noise: PowerLawFit
    lines: tuple[Sinusoid, ...] = ()
    trend: tuple[float, float] | None = None
    """Offset and drift without the lines, if there are any."""
    trend_allowances: tuple[float, float] = (0.0, 0.0)
    """The variance that the lines still leave in each."""
    hinted_walk: tuple[float, float] = (0.0, 1.0)
    """The level and the edf of a random walk that the data hint at, too weakly to enter the fit."""
    excess: Mapping[tuple[Filter, int], float] = field(default_factory=dict)
    """See `excess_scatter`."""
    _latest: dict[Estimator, tuple[object, list[Quality]]] = field(
        default_factory=dict, init=False, compare=False
    )
    """A full window asks the same at each report, until it has a new character."""

    def excess_at(self, estimator: Estimator, factor: int) -> float:
        averages = estimator.filter.modified or estimator.method == "parabolic"
        like = MODIFIED if averages else ALLAN if estimator.filter.order == 1 else HADAMARD
        return self.excess.get((like, 1 << round(log2(factor))), 0.0)

    def qualities(
        self,
        estimator: Estimator,
        factors: Sequence[int],
        layouts: Sequence[TermLayout],
        intervals: int,
        *,
        drift_from_phase: bool | None = None,
    ) -> list[Quality]:
        """Of a time-domain estimator. `drift_from_phase` is None if no drift was taken out."""
        asked = tuple(factors), tuple(layouts), intervals, drift_from_phase
        if (latest := self._latest.get(estimator)) and latest[0] == asked:
            return list(latest[1])
        levels = [self.noise.levels_at(factor) for factor in factors]
        qualities = time_domain_qualities(estimator, factors, levels, layouts)
        for index, (factor, layout) in enumerate(zip(factors, layouts, strict=True)):
            quality, own = qualities[index], levels[index]
            if drift_from_phase is not None:
                quality = after_drift_removal(
                    quality, estimator, factor, own, intervals, drift_from_phase
                )
            quality = self._with_headroom(quality, estimator, factor, layout)
            if self.lines:
                noise = true_variance(own, estimator.filter, factor)
                where = Terms(estimator, factor, layout.size, intervals)
                quality = with_lines(quality, self.lines, noise, where)
            qualities[index] = with_more_scatter(quality, self.excess_at(estimator, factor))
        self._latest[estimator] = asked, list(qualities)
        return qualities

    def _with_headroom(
        self, quality: Quality, estimator: Estimator, factor: int, layout: TermLayout
    ) -> Quality:
        """A frequency noise that sets in beneath a phase noise has only a few terms to show it."""
        slots = layout.size * (factor if estimator.method == "decimated" else 1)
        if slots > _FEW_TERMS * factor:
            return quality
        levels, row = self.noise.levels_at(factor), estimator.filter
        total = true_variance(levels, row, factor)
        fitted = true_variance(levels * FREQUENCY_NOISES, row, factor) / total
        if fitted > 0.999:
            return quality
        level, edf = self.hinted_walk
        hinted = min(level * float(unit_variances(row, factor)[RANDOM_WALK]) / total, 1.0)
        if hinted > fitted and fitted < 0.5:
            return quality._replace(headroom=hinted, headroom_edf=edf)
        return quality._replace(headroom=fitted, headroom_edf=1 + slots / factor)


def with_more_scatter(quality: Quality, excess: float) -> Quality:
    """`excess` is a variance, relative to the square of the estimate."""
    if excess <= 0:
        return quality
    edf = max(2 / (2 / quality.edf + excess), 1.0)
    return quality._replace(edf=edf, cubes=0.0, from_scatter=True)


def noise_model_of(
    options: AnalysisOptions, window: WindowSums, scale: float, evidence: Evidence
) -> NoiseModel | None:
    """None if the record has no noise."""
    cleaned = [own for averaged in evidence.averaged_records if (own := without_lines(averaged))]
    lines = tuple(distinct_lines(evidence.averaged_records, cleaned))
    observations, lag1 = _observations(window, scale, lines, cleaned)
    noise = fit_noise(observations, lag1, options.noise, of_phase=options.kind == "phase")
    if noise is None:
        return None
    lines = tuple(
        own.no_surer_than(noise.levels_at(own.loudest_factor), window.samples) for own in lines
    )
    character = NoiseModel(noise, lines)
    if lines:
        whole = next(
            (own for own in cleaned if own.averaged is evidence.averaged_records[-1]), None
        )
        character = _with_the_trend(character, window, scale, whole, options.kind == "phase")
    if options.noise is not None:  # the user has said what the noise is
        return character
    excess = excess_scatter(noise, lines, window, evidence.blocks)
    return replace(character, excess=excess, hinted_walk=_hinted_walk(noise, observations))


def _hinted_walk(noise: PowerLawFit, observations: Sequence[Observation]) -> tuple[float, float]:
    """What the model leaves of the last modified variance that has a few degrees of freedom."""
    usable = [own for own in observations if own.filter.modified and own.terms >= 2 * own.factor]
    if not usable:
        return 0.0, 1.0
    row, factor, measured, *_ = last = usable[-1]
    left = max(measured - true_variance(noise.levels_at(factor), row, factor), 0)
    return left / float(unit_variances(row, factor)[RANDOM_WALK]), last.rough_edf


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
                row, factor, variance_of(window, scale, row, factor, sums), sums.layout.size
            )
            for row, sums in ((MODIFIED, modified.get(factor)), (HADAMARD, hadamard.get(factor)))
            if sums
        ]
        if any(added_variance(lines, row, m) > _NEGLIGIBLE_SHARE * v for row, m, v, *_ in measured):
            bands = [line for line in lines if line.wanders]
            observations += (
                own
                for own in _of_the_residual(cleaned, factor)
                if added_variance(bands, own.filter, factor) < own.variance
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
    """Third differences, since a cycle too slow for a sketch to see is a drift to it."""
    usable = [own for own in cleaned if own.averaged.stride <= max(factor // 2, 1)]
    if not usable:
        return []
    averaged, phase = usable[-1].averaged, np.append(0, usable[-1].residual.cumsum())
    # Means of phase give the modified variances, and means of frequency the plain ones.
    rows = [_MODIFIED_HADAMARD] * (averaged.stride == 1 or averaged.is_phase)
    rows += [HADAMARD] * (averaged.stride == 1 or not averaged.is_phase)
    m, slots = factor // averaged.stride, averaged.stride * float(averaged.present.mean())
    return [
        Observation(row, factor, variance(phase, m, order=2, modified=row.modified), terms)
        for row in rows
        if (terms := round((len(phase) - row.span(m)) * slots)) > 0
    ]


def _with_the_trend(
    character: NoiseModel, window: WindowSums, scale: float, whole: Cleaned | None, of_phase: bool
) -> NoiseModel:
    """Take off what the same fit makes of the lines alone. `whole` covers the whole window."""
    offset, drift, _ = window.trend
    if offset is None or drift is None:
        return character
    shifts = whole.trend_of_the_lines() if whole else (0.0, 0.0)
    length, allowances = window.intervals, np.zeros(2)
    for line in character.lines:
        # A least-squares fit sees a sinusoid only through its two ends.
        ends = np.array([1 / length, 6 / length**2]) * line.phase_amplitude
        if of_phase:
            ends *= np.array([6, 10]) / (np.pi * line.frequency * length)
        missed = 2 * np.pi * line.frequency * whole.averaged.stride if whole else 1.0
        left = min(np.hypot(missed, 2 * line.uncertainty / line.amplitude), 1.0)
        allowances += (left * ends) ** 2
    trend = offset * scale - shifts[0], drift * scale - shifts[1]
    return replace(character, trend=trend, trend_allowances=(allowances[0], allowances[1]))
