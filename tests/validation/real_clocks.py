"""Alerts and bounds on clocks that are no plain power law, simulated and recorded."""

from collections import defaultdict

import numpy as np

import stabvard
from tests.support import clocks, oracle
from tests.validation.alert_studies import DAY, STEPS, WORSE, after_history, watched
from tests.validation.studies import records, true_deviation

USUAL_ALERTS = {"worse": WORSE, "steps": STEPS}
HOUR_TAUS = [1, 4, 16, 64]


def fired(channel):
    return [change for change in channel.news() if change.state == "firing"]


def false_alerts(kind, days, seed):
    """From the clock's first sample on, when the alerts know least."""
    phase = clocks.KINDS[kind](np.random.default_rng(seed), np.ones(round(days * DAY)))
    return fired(watched(USUAL_ALERTS).add(phase))


def _delay(changes, start):
    """Infinite unless just one alert fired, and after the fault."""
    return changes[0].slot - start if len(changes) == 1 and changes[0].slot >= start else np.inf


def delays(healthy, noisier, start):
    """Seconds until doubled noise fires, and until a step of three times the largest does."""
    stepped = healthy[: start + 700] + 3 * clocks.largest_usual_step(healthy) * (
        np.arange(start + 700) >= start
    )
    louder = fired(after_history(USUAL_ALERTS, noisier[: start + 960], start - 200))
    steps = fired(after_history(USUAL_ALERTS, stepped, start - 200))
    return (
        _delay([change for change in louder if change.alert == "worse"], start),
        _delay(steps, start) if all(change.alert == "steps" for change in steps) else np.inf,
    )


def simulated_delays(kind, seed):
    """The fault comes after three to twelve hours."""
    start = int(np.random.default_rng([seed, 1]).integers(3 * 3600, 12 * 3600))
    slots = np.arange(start + 1000)
    healthy, noisier = (
        clocks.KINDS[kind](np.random.default_rng(seed), 1.0 + more * (slots >= start))
        for more in (0, 1)
    )
    return delays(healthy, noisier, start)


def recorded_delays(phase, seed):
    start = int(np.random.default_rng(seed).integers(3 * 3600, len(phase) - 1000))
    noisier = phase.copy()
    noisier[start:] += phase[start:] - phase[start - 30 : start + 30].mean()
    return delays(phase, noisier, start)


def hourly_coverage(values, kind="phase", taus=HOUR_TAUS):
    """At each tau, how often an hour's 95 % bounds hold the whole record's value."""
    options = {"input": kind, "estimators": "oadev", "taus": taus, "confidence": 0.95}
    whole = stabvard.analyze(values, **options).points
    hours = values[: len(values) // 3600 * 3600].reshape(-1, 3600)
    held = [
        [
            point.lower <= all_.value <= point.upper
            for point, all_ in zip(points, whole, strict=True)
        ]
        for points in (stabvard.analyze(hour, **options).points for hour in hours)
    ]
    return np.mean(held, axis=0)


def widening(levels, trials, seed=0):
    """The worst median, over the taus, of an interval's width over that for the true noise."""
    [alpha], ratios = levels, []
    options = {"input": "phase", "estimators": "oadev", "confidence": 0.95}
    for phase in records(levels, 3600, trials, seed):
        found, known = (
            stabvard.analyze(phase, noise=noise, **options).points for noise in (None, alpha)
        )
        ratios.append(
            [
                np.log(a.upper / a.lower) / np.log(b.upper / b.lower)
                for a, b in zip(found, known, strict=True)
            ]
        )
    return np.median(ratios, axis=0).max()


def cycle_deviation(name, amplitude, period, m):
    time = np.arange(round(40 * period) + 4 * m)
    phase = amplitude * period / (2 * np.pi) * np.exp(2j * np.pi * time / period)
    order, modified, _ = oracle.FILTERS[name]
    return float(np.abs(oracle.filtered(phase, m, order, modified)[0]) / 2**0.5)


def doubling_amplitude(levels, period):
    """Of the weakest cycle that doubles the Allan deviation at some tau."""
    factors = {max(round(share * period), 1) for share in (0.25, 0.3, 0.37, 0.45, 0.5)}
    return min(
        3**0.5 * true_deviation("oadev", levels, m) / cycle_deviation("oadev", 1, period, m)
        for m in factors
    )


def under_a_cycle(levels, intervals, cycles, strength, trials, seed=0):
    """The coverage of the reliable 95 % bounds, and the shares of found and of well measured lines.

    The cycle is `strength` times as strong as one that doubles the deviation.
    """
    rng, period = np.random.default_rng([seed, 1]), intervals / cycles
    amplitude = strength * doubling_amplitude(levels, period)
    held, found, truth = defaultdict(list), [], {}
    for phase in records(levels, intervals, trials, seed):
        angle = 2 * np.pi * (np.arange(intervals + 1) / period + rng.random())
        report = stabvard.analyze(
            phase + amplitude * period / (2 * np.pi) * np.sin(angle), input="phase", confidence=0.95
        )
        truth = truth or {
            (p.estimator, p.tau): np.hypot(
                true_deviation(p.estimator, levels, int(p.tau)),
                cycle_deviation(p.estimator, amplitude, period, int(p.tau)),
            )
            for p in report.points
        }
        for p in (p for p in report.points if p.reliable):
            held[p.estimator, p.tau].append(p.lower <= truth[p.estimator, p.tau] <= p.upper)
        lines = [line for line in report.lines if abs(line.period / period - 1) < 0.02]
        found.append(
            [bool(lines), any(abs(line.amplitude / amplitude - 1) < 0.1 for line in lines)]
        )
    shares = {key: np.mean(hits) for key, hits in held.items() if len(hits) >= trials / 2}
    return shares, *np.mean(found, axis=0)


def false_lines(levels, intervals, trials, seed=0):
    return sum(
        bool(stabvard.analyze(phase, input="phase", estimators="oadev").lines)
        for phase in records(levels, intervals, trials, seed)
    )


def ageing_under_a_cycle(rng):
    """A day at 10 s: white FM, 1e-10 a day, and an air conditioner of 1e-11 and 1200 s."""
    time = 10.0 * np.arange(8640)
    cycle = 1e-11 * np.sin(2 * np.pi * (time / 1200 + rng.random()))
    return 1e-10 * time / DAY + cycle + 1e-12 * rng.standard_normal(len(time))


def steered_laser(rng):
    """A day of frequency: 2.35e-14 off, locked so that each hour's mean is within 2 % of that."""
    white = rng.standard_normal((2, DAY + 1))
    phase = clocks.locked(2e-14 * (white[0] + 0.2 * white[1].cumsum()).cumsum(), 20)
    return 2.35e-14 + np.diff(phase)


def gnss_pulse(rng):
    """Six hours of one receiver: a tick of 8 ns, and 3 ns of wander with an hour's memory."""
    ticks = (rng.random() + 5 * clocks.smooth_wander(rng, DAY // 4, 5000)).cumsum()
    slow = 3e-9 * clocks.wander(rng, len(ticks), 3600)
    return 8e-9 * (ticks % 1) + 0.3e-9 * rng.standard_normal(len(ticks)) + slow


TREND_CASES = {
    "Ageing under a cycle": (ageing_under_a_cycle, "frequency", 10),
    "The same, as phase": (lambda rng: 10 * ageing_under_a_cycle(rng).cumsum(), "phase", 10),
    "Steered laser": (steered_laser, "frequency", 1),
    "The same laser, as phase": (lambda rng: steered_laser(rng).cumsum(), "phase", 1),
    "GNSS pulse": (gnss_pulse, "phase", 1),
}


def trend_ratios(make, kind, tau0, trials, seed=0):
    """For the offset and the drift: the median stated uncertainty over the true scatter."""
    rng = np.random.default_rng(seed)
    values = (make(rng) for _ in range(trials))
    reports = [
        stabvard.analyze(record, input=kind, tau0=tau0, estimators="oadev") for record in values
    ]
    found = np.array([[r.frequency_offset, r.drift_per_day] for r in reports])
    stated = [[r.frequency_offset_uncertainty, r.drift_per_day_uncertainty] for r in reports]
    return np.median(stated, axis=0) / found.std(axis=0, ddof=1)
