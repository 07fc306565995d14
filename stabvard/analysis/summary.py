"""A window's running sums, and the report that follows from them with no pass over its samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from stabvard.analysis.edf_steps import Circumstances, qualities_in_time_domain
from stabvard.analysis.noise_model import Evidence, NoiseModel, evidence_of, noise_model_of
from stabvard.analysis.offset_and_drift import fitted_trend, variances_of_the_trend
from stabvard.analysis.options import AnalysisOptions, octaves
from stabvard.analysis.points import Estimate, KnownBounds, make_points
from stabvard.analysis.report import Ageing, Line, Report
from stabvard.analysis.variances import family_of, variance_of
from stabvard.running.accumulator import Accumulator, WindowSums
from stabvard.running.block_sums import Family, TermSums
from stabvard.stats.estimators.definitions import ALLAN, Estimator, Filter
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.uncertainty.bounds import Quality
from stabvard.stats.uncertainty.edf_time import TermLayout
from stabvard.units import SECONDS_PER_DAY, readable

_FEWEST_FOR_GAPS = 32  # samples; fewer do not show the noise that the bias of a gap depends on

_SAME_LAYOUT = 0.01  # of a count of terms; the bounds' width then changes by half of that
_SAME_SAMPLES = 0.002  # of their count; the drift's uncertainty then changes by 0.5 % at most


class _Terms(NamedTuple):
    """All that an estimator's qualities depend on, beside the noise model."""

    factors: list[int]
    layouts: list[TermLayout]
    intervals: int
    drift_removed: bool
    most_edf: Mapping[int, float]

    def are_like(self, earlier: "_Terms") -> bool:
        if self._replace(layouts=earlier.layouts, intervals=earlier.intervals) != earlier:
            return False
        now, then = (np.append(each.layouts, each.intervals) for each in (self, earlier))
        return bool((np.abs(now - then) <= _SAME_LAYOUT * then).all())


@dataclass
class KnownUncertainties:
    """The qualities and bounds under one noise model, kept for later reports that rest on it."""

    qualities: dict[Estimator, tuple[_Terms, list[Quality]]] = field(default_factory=dict)
    bounds: KnownBounds = field(default_factory=dict)
    trend: tuple[int, tuple[float, float]] | None = None
    """A window's number of samples, and the variances of its offset and drift."""


def is_scant(sums: TermSums | None, family: Family, factor: int, length: int, share: float) -> bool:
    """Whether holes have taken most of the terms that `share` of a record's samples should give."""
    possible = length - family.filter.span(factor) + 1
    kept = sums.layout.size * (factor if family.decimated else 1) if sums else 0
    return 2 * kept < share * possible


@dataclass(frozen=True)
class Summary:
    """Turns one window's sums into variances, a noise model and a report.

    With neither `evidence` nor `known_model`, the report has no bounds.
    """

    options: AnalysisOptions
    length: int
    """Intervals in the window when it is full."""
    window: WindowSums
    evidence: Evidence | None = None
    known_model: NoiseModel | None = None
    """From a window so like this one that the model need not be fitted again."""
    known: KnownUncertainties = field(default_factory=KnownUncertainties)
    is_fitted: bool = False
    """Whether `known_model` was fitted to this very window."""

    def with_evidence(self, accumulator: Accumulator) -> "Summary":
        """This summary, ready to fit its noise model if bounds are wanted."""
        if self.options.confidence is None or not self.window.samples:
            return self
        evidence = evidence_of(accumulator, self.length, self.window, self.scale)
        return replace(self, evidence=evidence, known=KnownUncertainties())

    def without_evidence(self) -> "Summary":
        """This summary with its model fitted. The evidence takes more memory than all else."""
        return replace(self, evidence=None, known_model=self.model, is_fitted=True)

    @property
    def scale(self) -> float:
        return self.options.scale

    @property
    def removed_drift(self) -> float:
        """The drift taken out of the time-domain estimators, in the ring's unit per slot^2."""
        return self.fitted_drift if self.options.remove_drift else 0.0

    @property
    def fitted_drift(self) -> float:
        if self.model is not None and self.model.trend is not None:
            return self.model.trend[1] / self.scale
        return self.window.trend.drift or 0.0

    @property
    def shortest_variance(self) -> float:
        sums = self.window.terms.get(Family(ALLAN), {}).get(1)
        return sums.mean_square if sums else 0.0

    @property
    def can_allow_for_gaps(self) -> bool:
        """Whether the window has gaps, and a noise model can tell what they do."""
        is_enough = _FEWEST_FOR_GAPS <= self.window.samples < self.window.slots
        return is_enough and self.options.confidence is not None

    @property
    def has_lost_taus(self) -> bool:
        """Whether holes in frequency data have taken taus away, which a pass can give back."""
        window, options = self.window, self.options
        if options.kind == "phase" or not self.can_allow_for_gaps:
            return False
        share = window.samples / window.slots
        return any(
            is_scant(window.terms[family].get(factor), family, factor, window.slots, share)
            for estimator in options.estimators
            if estimator.incremental
            for family in [family_of(estimator)]
            for factor in options.factors(estimator, window.intervals)
        )

    def variance(self, filter: Filter, factor: int, sums: TermSums, drift: float = 0.0) -> float:
        return variance_of(self.window, self.scale, filter, factor, sums, drift)

    @cached_property
    def model(self) -> NoiseModel | None:
        if self.evidence is None:
            return self.known_model
        return noise_model_of(self.options, self.window, self.scale, self.evidence)

    @property
    def power_laws(self) -> PowerLawFit | None:
        return self.model.power_laws if self.model else None

    def estimates(self, estimator: Estimator, drift: float) -> list[Estimate]:
        """An estimator's values from the running sums, with `drift` taken out."""
        family = family_of(estimator)
        sums, unrepresentative = self.window.terms[family], self.window.unrepresentative
        factors = [m for m in self.options.factors(estimator, self.window.intervals) if m in sums]
        layouts = [sums[factor].layout for factor in factors]
        qualities = self.qualities(estimator, factors, layouts, drift_removed=bool(drift))
        return [
            Estimate(
                estimator,
                factor,
                self.variance(estimator.filter, factor, sums[factor], drift),
                layout.size,
                quality,
                is_representative=(family, factor) not in unrepresentative,
            )
            for factor, layout, quality in zip(factors, layouts, qualities, strict=True)
        ]

    def qualities(
        self,
        estimator: Estimator,
        factors: list[int],
        layouts: list[TermLayout],
        *,
        drift_removed: bool,
    ) -> Sequence[Quality | None]:
        """The edf and bias of a time-domain estimator whose terms lie so."""
        model, window = self.model, self.window
        if model is None:
            return [None] * len(factors)
        asked = _Terms(factors, layouts, window.intervals, drift_removed, window.most_edf)
        known = self.known.qualities.get(estimator)
        if known and (known[0] == asked or (self._borrows_its_model and asked.are_like(known[0]))):
            return known[1]
        drift_fitted_to = self.options.kind if drift_removed else None
        cases = [
            Circumstances(
                *(estimator, factor, model, layout, window.intervals, drift_fitted_to),
                most_edf=window.most_edf.get(factor, inf),
            )
            for factor, layout in zip(factors, layouts, strict=True)
        ]
        qualities = qualities_in_time_domain(model, cases)
        self.known.qualities[estimator] = asked, qualities
        return qualities

    @property
    def _borrows_its_model(self) -> bool:
        return self.known_model is not None and not self.is_fitted

    def _trend_variances(self) -> tuple[float, float] | None:
        window, known = self.window, self.known
        if self.model is None or window.trend.drift is None:
            return None
        if not known.trend or abs(window.samples - known.trend[0]) > _SAME_SAMPLES * window.samples:
            known.trend = window.samples, variances_of_the_trend(self.options, window, self.model)
        return known.trend[1]

    def _power_law_taus(self) -> tuple[float, float] | None:
        """The first and the last tau that the power laws describe, unless they describe all."""
        if self.power_laws is None or not (departures := self.power_laws.departures):
            return None
        factors = [m for m in octaves(self.window.intervals // 2) if m not in departures]
        return (self.options.tau(factors[0]), self.options.tau(factors[-1])) if factors else None

    def _warnings(self) -> dict[str, str]:
        warnings = {}
        if slots := self.window.screened_otherwise:
            warnings["thinned_outliers"] = (
                f"{readable(self.options.tau(slots))} of the window were thinned under another "
                "setting of outliers, and their samples are no longer stored, so that setting "
                "holds for them until they leave the window or are imported again"
            )
        if self.options.kind == "phase" and (slots := self.window.without_extremes):
            warnings["thinned_extremes"] = (
                f"{readable(self.options.tau(slots))} of the window were thinned by an earlier "
                "release, so the extremes of their time error are only those of its short means"
            )
        if slots := self.window.widened:
            warnings["widened_exclusion"] = (
                f"an exclusion is widened to {readable(self.options.tau(slots))}, since only the "
                "thinned record of that time is left, and it resolves nothing shorter"
            )
        if self.window.unrepresentative:
            warnings["thinned_taus"] = (
                "some short taus were added after part of the window had been thinned, and that "
                "part has another noise than the rest, so they are not reliable until it has left"
            )
        return warnings

    @cached_property
    def report(self) -> Report:
        """Everything but the estimators that need a pass over the window."""
        options, model, tau0 = self.options, self.model, float(self.options.tau0)
        trend = fitted_trend(options, self.window, model, self._trend_variances())
        per_day = SECONDS_PER_DAY / tau0
        estimates = [
            estimate
            for estimator in options.estimators
            if estimator.incremental
            for estimate in self.estimates(estimator, self.removed_drift)
        ]
        drift, drift_error = (each and each * per_day for each in (trend.drift, trend.drift_error))
        return Report(
            tau0=tau0,
            samples=self.window.samples,
            missing=self.window.slots - self.window.samples,
            points=tuple(make_points(estimates, options, self.power_laws, self.known.bounds)),
            fill_ratio=self.window.samples / options.samples_in(self.length),
            confidence=options.confidence,
            frequency_offset=trend.offset,
            frequency_offset_uncertainty=trend.offset_error,
            drift_per_day=drift,
            drift_per_day_uncertainty=drift_error,
            ageing=Ageing("linear", drift, drift_error, 0.0, options.tau(self.window.intervals)),
            drift_per_day_by_walk=trend.drift_by_walk and trend.drift_by_walk * per_day,
            noise_model=self.power_laws.h(tau0) if self.power_laws else {},
            noise_model_taus=self._power_law_taus(),
            lines=tuple(
                Line(tau0 / line.frequency, line.amplitude, line.uncertainty)
                for line in (model.lines if model else ())
            ),
            warnings=self._warnings(),
        )
