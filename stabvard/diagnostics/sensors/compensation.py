"""The deviations that a clock would have had without its sensors' effect."""

from dataclasses import replace

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.summary import Summary
from stabvard.diagnostics.sensors.environment import Environment
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Strip


def _raw_deviations(strip: Strip, options: AnalysisOptions) -> dict[tuple[str, float], float]:
    length = options.intervals_in(len(strip.values))
    analysis = Analysis(options, length)
    analysis.add(strip)
    report = (
        analysis.window_pass(length).run().joined_to(analysis.report(length), options.estimators)
    )
    return {(point.estimator, point.tau): point.raw or 0.0 for point in report.points}


def compensation(
    record: PhaseRecord, summary: Summary, environment: Environment
) -> dict[tuple[str, float], float]:
    """By estimator and tau, the share of the deviation that is left without the effects."""
    options = summary.options
    if not summary.has_lost_taus:  # only the taus across holes need a noise model
        options = replace(options, confidence=None)
    as_read = record.as_strip(options.kind)
    compensated = environment.without_the_effects(as_read)
    before, after = _raw_deviations(as_read, options), _raw_deviations(compensated, options)
    return {key: deviation / before[key] for key, deviation in after.items() if before.get(key)}
