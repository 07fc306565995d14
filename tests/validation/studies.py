"""Seeded Monte Carlo studies. The tests run them briefly and `make validate` in full.

The noise comes from the oracle's generator, not the product's, and is never periodic.
"""

from collections import defaultdict

import numpy as np

import stabvard
from tests.support import oracle

COVERAGE_ESTIMATORS = ["oadev", "mdev", "ohdev", "f_oadev", "f_ohdev"]
COVERAGE_FACTORS = [1, 16, 256, 1024]
CROSSOVER = 64


# The two edf tables of Makdissi, Vernotte and De Clercq, at N = 65536 and tau = 1, 2, 4, ... N/2.
PAPER_EDF = {
    (0, "oadev", "none"): "46591 40640 24186 11870 5865 2937 1493 746 383 199 93 43 20 10 4 1.0",
    (0, "f_oadev", "none"): "42297 37232 23639 12338 6786 3255 1515 740 372 194 89 43 22 12 6.4 3.0",
    (0, "totdev", "none"): "45368 34379 22460 11451 6375 2945 1555 832 414 215 104 53 26 12 6.2 2.9",
    (-2, "oadev", "none"): "68540 35289 15498 7324 3621 1812 900 455 225 110 52 25 12 5.3 2.4 1.0",
    (-2, "f_oadev", "linear"): "39 39 39 38 38 37 36 35 34 31 25 17 10 4.8 2.0 1.5",
    (-2, "f_oadev", "circular"): "56735 27589 13009 6392 3258 1737 860 436 224 109 50 23 11 5.3 2.6 2.1",
    (-2, "f_oadev", "none"): "65660 33269 15410 7725 3997 2091 1040 477 219 106 54 28 14 6.7 3.1 2.0",
}  # fmt: skip
ROUGH_COLUMN = -2, "f_oadev", "none"


def paper_column(alpha, estimator, detrend):
    """(the paper's edf, ours) at each tau."""
    [phase] = records({alpha: 1.0}, 65536, 1)
    report = stabvard.analyze(
        phase, input="phase", estimators=estimator, fft_detrend=detrend, noise=alpha
    )
    published = np.array(PAPER_EDF[alpha, estimator, detrend].split(), dtype=float)
    return published, np.array([point.edf for point in report.points])


def mixture(first, second):
    """Two noises with equal Allan variance at the crossover factor."""
    return {a: 1 / oracle.true_variance("oadev", a, CROSSOVER) for a in (first, second)}


NOISES = {
    "white PM": {2: 1.0},
    "flicker PM": {1: 1.0},
    "white FM": {0: 1.0},
    "flicker FM": {-1: 1.0},
    "random-walk FM": {-2: 1.0},
    "white PM + random-walk FM": mixture(2, -2),
    "white FM + flicker FM": mixture(0, -1),
}


def records(levels, intervals, trials, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(trials):
        yield sum(np.sqrt(v) * oracle.noise(rng, a, intervals + 1) for a, v in levels.items())


def true_deviation(name, levels, m):
    return np.sqrt(sum(v * oracle.true_variance(name, a, m) for a, v in levels.items()))


def identification(levels, trials):
    """How often the fit finds just the true noises, and the right one at the longest tau."""
    reports = [
        stabvard.analyze(phase, input="phase", estimators="oadev")
        for phase in records(levels, 10_000, trials)
    ]
    found = [
        (set(r.noise_model) == set(levels), r.points[-1].alpha == min(levels)) for r in reports
    ]
    return np.mean(found, axis=0)


def onset_coverage(levels, intervals, trials, seed=0):
    """How often the 95 % bounds of oadev hold the truth at the three longest taus."""
    curves = [
        stabvard.analyze(phase, input="phase", estimators="oadev", confidence=0.95).points[-3:]
        for phase in records(levels, intervals, trials, seed)
    ]
    truth = {p.tau: true_deviation("oadev", levels, int(p.tau)) for p in curves[0]}
    return np.mean(
        [[p.lower <= truth[p.tau] <= p.upper for p in curve] for curve in curves], axis=0
    )


def coverage(levels, trials, seed=0):
    """{(estimator, m): (share in the 68.3 % bounds, in the 95 % bounds, share reliable)}."""
    truth = {
        (name, m): true_deviation(name, levels, m)
        for name in COVERAGE_ESTIMATORS
        for m in COVERAGE_FACTORS
    }
    outcomes = defaultdict(list)
    for phase in records(levels, 4096, trials, seed):
        narrow, wide = (
            stabvard.analyze(
                phase,
                input="phase",
                estimators=COVERAGE_ESTIMATORS,
                taus=COVERAGE_FACTORS,
                confidence=confidence,
            ).points
            for confidence in (0.683, 0.95)
        )
        for inner, outer in zip(narrow, wide, strict=True):
            key = inner.estimator, int(inner.tau)
            held = [point.lower <= truth[key] <= point.upper for point in (inner, outer)]
            outcomes[key].append([*held, inner.reliable])
    return {key: tuple(np.mean(rows, axis=0)) for key, rows in outcomes.items()}


def coverage_of_the_others(alpha, trials, seed=0):
    """{(estimator, tau): share in the 95 % bounds}, for the estimators that are not the default."""
    names, outcomes, truth = "totdev,pdev,mtotdev,htotdev,theo1,theoh", defaultdict(list), {}
    for phase in records({alpha: 1.0}, 1024, trials, seed):
        options = {"estimators": names, "taus": [4, 32, 256, 1024], "confidence": 0.95}
        for point in stabvard.analyze(phase, input="phase", **options).points:
            if (key := (point.estimator, int(point.tau))) not in truth:
                truth[key] = true_deviation(key[0], {alpha: 1.0}, key[1])
            outcomes[key].append(point.lower <= truth[key] <= point.upper)
    return {key: np.mean(held) for key, held in outcomes.items()}


def coverage_targets(estimator):
    """The allowed range of each of the three shares. Only the FFT estimators can be unreliable."""
    return (0.633, 0.733), (0.92, 0.98), (0.80 if estimator.startswith("f_") else 1.0, 1.0)


def scatter(alpha, intervals, factors, estimators, trials, detrend="linear"):
    """{(estimator, m): (edf found, edf reported, bias found, bias reported)}, the noise given."""
    options = {"input": "phase", "estimators": estimators, "taus": factors, "fft_detrend": detrend}
    variances = []
    for phase in records({alpha: 1.0}, intervals, trials):
        report = stabvard.analyze(phase, confidence=None, **options)
        variances.append([point.raw**2 for point in report.points])
    means, spreads = np.mean(variances, axis=0), np.var(variances, axis=0, ddof=1)
    points = stabvard.analyze(phase, noise=alpha, **options).points
    return {
        (point.estimator, int(point.tau)): (
            2 * mean**2 / spread,
            point.edf,
            mean / oracle.true_variance(point.estimator, alpha, int(point.tau)),
            point.bias_ratio or 1.0,
        )
        for point, mean, spread in zip(points, means, spreads, strict=True)
    }


def with_losses(levels, trials):
    """{(estimator, m): mean with 1 % lost and an hour's outage / mean with nothing lost}."""
    rng = np.random.default_rng(1)
    taus = [1 << power for power in range(12)]
    whole, holed = [], []
    for phase in records(levels, 86400, trials):
        whole.append(stabvard.analyze(phase, input="phase", taus=taus).points)
        phase[rng.random(len(phase)) < 0.01] = np.nan
        phase[rng.integers(len(phase) - 3600) :][:3600] = np.nan
        holed.append(stabvard.analyze(phase, input="phase", taus=taus).points)
    before, after = (
        np.mean([[point.value for point in points] for points in runs], axis=0)
        for runs in (whole, holed)
    )
    reliable = np.mean([[point.reliable for point in points] for points in holed], axis=0)
    keys = [(point.estimator, int(point.tau)) for point in whole[0]]
    return dict(zip(keys, zip(after / before, reliable, strict=True), strict=True))


def trend_coverage(levels, kind, trials, loss=0.0):
    """Share of trials with the drift, truly zero, within one and two stated uncertainties."""
    rng = np.random.default_rng(2)
    scores = []
    for phase in records(levels, 4096, trials):
        values = phase if kind == "phase" else np.diff(phase)
        values[rng.random(len(values)) < loss] = np.nan
        report = stabvard.analyze(values, input=kind, estimators=["oadev"])
        scores.append(abs(report.drift_per_day) / report.drift_per_day_uncertainty)
    return np.mean(np.less(scores, 1)), np.mean(np.less(scores, 2))
