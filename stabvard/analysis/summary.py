"""A window's running sums, and the report that follows from them with no pass over its samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from stabvard.analysis.noise_model import Evidence, NoiseModel, evidence_of, noise_model_of
from stabvard.analysis.offset_and_drift import fitted_trend
from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.analysis.points import Estimate, make_points
from stabvard.analysis.report import Line, Report
from stabvard.analysis.variances import family_of, variance_of
from stabvard.running.accumulator import Accumulator, WindowSums
from stabvard.running.block_sums import Family, TermSums
from stabvard.stats.estimators.definitions import ALLAN, Estimator, Filter
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.uncertainty.bounds import Quality
from stabvard.stats.uncertainty.edf_time import TermLayout
from stabvard.units import SECONDS_PER_DAY

_FEWEST_TO_MEND = 32  # samples


def is_scant(sums: TermSums | None, family: Family, factor: int, length: int, share: float) -> bool:
    """Whether holes have taken most of the terms that `share` of a record's samples should give."""
    possible = length - family.filter.span(factor) + 1
    kept = sums.layout.size * (factor if family.decimated else 1) if sums else 0
    return 2 * kept < share * possible


@dataclass(frozen=True)
class Summary:
    """Turns one window's sums into variances, a noise model and a report."""

    options: AnalysisOptions
    length: int
    """Intervals in the window when it is full."""
    window: WindowSums
    evidence: Evidence | None = None
    known: NoiseModel | None = None
    """From a window so like this one that it need not be judged again. With neither this nor
    evidence, there are no bounds."""

    def with_evidence(self, accumulator: Accumulator) -> "Summary":
        """Ready to judge the record's character, if bounds are wanted."""
        if self.options.confidence is None or not self.window.samples:
            return self
        return replace(
            self, evidence=evidence_of(accumulator, self.length, self.window, self.scale)
        )

    @property
    def scale(self) -> float:
        return self.options.scale

    @property
    def removed_drift(self) -> float:
        """The drift taken out of the time-domain estimators, in the ring's unit per slot^2."""
        return self.fitted_drift if self.options.remove_drift else 0.0

    @property
    def fitted_drift(self) -> float:
        trend = self.character and self.character.trend
        return trend[1] / self.scale if trend else self.window.trend.drift or 0.0

    @property
    def shortest_variance(self) -> float:
        sums = self.window.terms.get(Family(ALLAN), {}).get(1)
        return sums.mean_square if sums else 0.0

    @property
    def can_allow_for_gaps(self) -> bool:
        """It has gaps, and enough samples to show the noise that their bias depends on."""
        is_enough = _FEWEST_TO_MEND <= self.window.samples < self.window.slots
        return is_enough and self.options.confidence is not None

    @property
    def has_lost_taus(self) -> bool:
        """Whether holes in frequency data have taken taus away, which a pass can give back."""
        window, options = self.window, self.options
        if options.kind == "phase" or not self.can_allow_for_gaps:
            return False
        share = window.samples / window.slots
        return any(
            is_scant(window.terms[family_of(row)].get(m), family_of(row), m, window.slots, share)
            for row in options.estimators
            if row.incremental
            for m in options.factors(row, window.intervals)
        )

    def variance(self, row: Filter, factor: int, sums: TermSums, drift: float = 0.0) -> float:
        return variance_of(self.window, self.scale, row, factor, sums, drift)

    @cached_property
    def character(self) -> NoiseModel | None:
        if self.evidence is None:
            return self.known
        return noise_model_of(self.options, self.window, self.scale, self.evidence)

    @property
    def noise(self) -> PowerLawFit | None:
        return self.character.noise if self.character else None

    def estimates(self, estimator: Estimator, drift: float) -> list[Estimate]:
        sums = self.window.terms[family_of(estimator)]
        factors = [m for m in self.options.factors(estimator, self.window.intervals) if m in sums]
        layouts = [sums[factor].layout for factor in factors]
        qualities = self.qualities(estimator, factors, layouts, drift_removed=bool(drift))
        return [
            Estimate(
                estimator, m, self.variance(estimator.filter, m, sums[m], drift), own.size, quality
            )
            for m, own, quality in zip(factors, layouts, qualities, strict=True)
        ]

    def qualities(
        self,
        estimator: Estimator,
        factors: list[int],
        layouts: list[TermLayout],
        *,
        drift_removed: bool,
    ) -> Sequence[Quality | None]:
        if self.character is None:
            return [None] * len(factors)
        from_phase = self.options.kind == "phase" if drift_removed else None
        qualities = self.character.qualities(
            estimator, factors, layouts, self.window.intervals, drift_from_phase=from_phase
        )
        for index, factor in enumerate(factors):
            if (most := self.window.most_edf.get(factor, inf)) < qualities[index].edf:
                qualities[index] = qualities[index]._replace(edf=most, cubes=0.0)
        return qualities

    def _power_law_taus(self) -> tuple[float, float] | None:
        if self.noise is None or not self.noise.departures:
            return None
        described = [
            m for m in octaves(self.window.intervals // 2) if m not in self.noise.departures
        ]
        return (
            (self.options.tau(described[0]), self.options.tau(described[-1])) if described else None
        )

    @cached_property
    def report(self) -> Report:
        """Everything but the estimators that need a pass over the window."""
        options, character, tau0 = self.options, self.character, float(self.options.tau0)
        trend, per_day = fitted_trend(options, self.window, character), SECONDS_PER_DAY / tau0
        estimates = [
            estimate
            for estimator in options.estimators
            if estimator.incremental
            for estimate in self.estimates(estimator, self.removed_drift)
        ]
        return Report(
            tau0=tau0,
            samples=self.window.samples,
            missing=self.window.slots - self.window.samples,
            points=tuple(make_points(estimates, options, self.noise)),
            fill_ratio=self.window.samples / (self.length + (options.kind == "phase")),
            confidence=options.confidence,
            frequency_offset=trend.offset,
            frequency_offset_uncertainty=trend.offset_error,
            drift_per_day=trend.drift and trend.drift * per_day,
            drift_per_day_uncertainty=trend.drift_error and trend.drift_error * per_day,
            drift_per_day_by_walk=trend.drift_by_walk and trend.drift_by_walk * per_day,
            noise_model=self.noise.h(tau0) if self.noise else {},
            noise_model_taus=self._power_law_taus(),
            lines=tuple(
                Line(tau0 / own.frequency, own.amplitude, own.uncertainty)
                for own in (character.lines if character else ())
            ),
        )
