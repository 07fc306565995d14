"""Studies of frequency data with holes, and of thinned windows."""

from collections import defaultdict

import numpy as np

import stabvard
from tests.support import oracle
from tests.validation.studies import records, true_deviation

INTERVALS = 4096
FACTORS = [1, 4, 16, 64, 256, 1024]
LOSSES = {
    "5 % at random": (0.05, 1),
    "5 % in bursts": (0.05, 30),
    "50 % at random": (0.5, 1),
    "50 % in bursts": (0.5, 30),
}


def lost(rng, count, share, burst):
    """Runs of geometric lengths, `burst` slots on average."""
    if burst == 1:
        return rng.random(count) < share
    lengths = rng.geometric([share / (1 - share) / burst, 1 / burst], (count, 2)).ravel()
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)[count : 2 * count]


def with_holes(alpha, share, burst, trials, seed=0):
    """{(estimator, m): (mean over the loss-free mean, share within 95 % bounds, reliable)}."""
    rng, outcomes = np.random.default_rng(seed + 1), defaultdict(list)
    options = {"input": "frequency", "taus": FACTORS, "confidence": 0.95}
    truth = {}
    for phase in records({alpha: 1.0}, INTERVALS, trials, seed):
        frequency = np.diff(phase)
        whole = stabvard.analyze(frequency, **options).points
        frequency[lost(rng, INTERVALS, share, burst)] = np.nan
        found = {(p.estimator, p.tau): p for p in stabvard.analyze(frequency, **options).points}
        for before in whole:
            key = before.estimator, int(before.tau)
            if key not in truth:
                truth[key] = true_deviation(key[0], {alpha: 1.0}, key[1])
            point = found[key]
            holds = point.lower <= truth[key] <= point.upper
            outcomes[key].append((point.value, before.value, holds, point.reliable))
    means = {key: np.mean(rows, axis=0) for key, rows in outcomes.items()}
    return {key: (mean[0] / mean[1], mean[2], mean[3]) for key, mean in means.items()}


def thinning_errors(alpha, kind, seed=0, count=4_500_000, **options):
    """{(estimator, tau): |thinned - exact| over the thinned value's own error bar}."""
    phase = 1e-11 * oracle.noise(np.random.default_rng(seed), alpha, count + 200_000)
    phase += 1e-9 * np.arange(len(phase))
    values, reports = phase if kind == "phase" else np.diff(phase), []
    for thin in (True, False):
        monitor = stabvard.Monitor(input=kind, windows=[count], thin=thin, **options)
        monitor.add(values)
        reports.append(monitor.report())
    thinned, exact = ({(p.estimator, p.tau): p for p in report.points} for report in reports)
    assert (thinned.keys(), reports[0].samples) == (exact.keys(), reports[1].samples)
    return {
        key: abs(point.value - exact[key].value) / ((point.upper - point.lower) / 2)
        for key, point in thinned.items()
        if point.reliable and exact[key].reliable
    }
