import numpy as np
import pytest

import stabvard
from tests.support import oracle
from tests.support.channels import Driven, close, driven_set
from tests.support.runs import document

KEYS = {"estimators": "oadev,mdev", "windows": [3000]}
SPIKES = [0, 127, 128, 1000, 2499]


def values_of(report):
    return [(point.value, point.terms) for point in report.points]


def expected(samples, kind):
    report = stabvard.analyze(samples, input=kind, estimators=KEYS["estimators"], confidence=None)
    return [(close(value), terms) for value, terms in values_of(report)]


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_plain_noise_with_drift_has_no_outliers(alpha):
    phase = oracle.noise(np.random.default_rng(0), alpha, 100_000) + 1e-3 * np.arange(100_000) ** 2
    assert Driven(input="phase").add(phase).analysis.outliers == 0


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("chunk", [1, 61, 2500])
def test_outliers_are_counted_and_dropped_only_when_asked(kind, chunk):
    samples = np.random.default_rng(1).standard_normal(2500)
    samples[SPIKES] += [50, -50, 500, 1e6, 50]
    kept, dropped = (Driven(input=kind, outliers=way, **KEYS) for way in ("count", "drop"))
    for start in range(0, 2500, chunk):
        for channel in (kept, dropped):
            assert channel.add(samples[start : start + chunk]).analysis.outliers <= 5  # it screens
    assert (kept.analysis.outliers, dropped.analysis.outliers) == (5, 5)
    assert kept.samples() == dropped.samples() == samples.tolist()
    assert values_of(kept.report()) == expected(samples, kind)
    samples[SPIKES] = np.nan
    assert values_of(dropped.report()) == expected(samples, kind)


def test_a_dropped_phase_step_is_a_break_and_a_frequency_step_stays():
    noise = np.random.default_rng(2).standard_normal(2000)
    stepped = noise + 1e3 * (np.arange(2000) >= 1000)
    phase = Driven(input="phase", outliers="drop", **KEYS).add(stepped)
    point = phase.report().curve("oadev")[0]
    assert (point.value, point.terms) == (close(3**0.5, 0.05), 1996)
    assert Driven(input="frequency", outliers="drop").add(stepped).analysis.outliers == 0


def test_a_coarse_counter_has_no_outliers():
    phase = np.round(0.2 * np.random.default_rng(3).standard_normal(5000) + 0.001 * np.arange(5000))
    assert Driven(input="phase").add(1e-7 * phase).analysis.outliers == 0


def hat_of(a, b, c, **options):
    pairs = {"ab": a - b, "ac": a - c, "bc": b - c}
    channels = dict.fromkeys(pairs, options) | {"a": {"hat": list(pairs)}}
    *measured, _, alone = driven_set(
        document(channels, input="phase", estimators="oadev", windows=[len(a)])
    )
    for channel, phase in zip(measured, pairs.values(), strict=True):
        channel.add(phase)
    return alone.report(len(a))


def test_a_hat_recovers_each_clock():
    rng = np.random.default_rng(4)
    clocks = [level * oracle.noise(rng, 0, 50_000) for level in (1e-12, 2e-12, 3e-12)]
    for index, level in enumerate((1e-12, 2e-12, 3e-12)):
        report = hat_of(*np.roll(clocks, -index, axis=0), taus=[1, 2, 4])
        assert [p.value for p in report.points] == close([level / t**0.5 for t in (1, 2, 4)], 0.1)


def test_a_negative_variance_is_unresolved():
    common = oracle.noise(np.random.default_rng(5), 0, 1000)
    points = hat_of(0 * common, common, -common).points
    assert {(p.value, p.raw, p.lower, p.reliable) for p in points} == {(None, None, None, False)}


def test_a_hats_edf_is_its_scatter():
    rng = np.random.default_rng(6)
    trials = [
        hat_of(
            *(level * oracle.noise(rng, 0, 500) for level in (1, 1.5, 2)), taus=[1], noise=0
        ).points[0]
        for _ in range(400)
    ]
    variances = [point.value**2 for point in trials]
    found = 2 * np.mean(variances) ** 2 / np.var(variances)
    assert np.median([point.edf for point in trials]) == close(found, 0.25)
