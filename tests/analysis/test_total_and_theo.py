"""MTOT, TTOT, HTOT, Theo1 and TheoH against Stable32's tables and against their definitions."""

import numpy as np
import pytest

import stabvard
from tests.support import oracle, recordings
from tests.support.channels import close


def raw(phase, estimator, taus="octave"):
    report = stabvard.analyze(phase, input="phase", estimators=estimator, taus=taus)
    return {point.tau: point.raw for point in report.points}


@pytest.mark.parametrize("estimator", ["mtotdev", "ttotdev", "htotdev", "theo1"])
def test_stable32s_tables(estimator):
    text = recordings.path(f"phase-dat/{estimator}.txt").read_text()
    rows = (line.lstrip("# ").split() for line in text.splitlines())
    table = np.array([row for row in rows if len(row) == 7 and row[0].isdigit()], dtype=float)
    found = raw(recordings.samples("phase-dat")[0], estimator, table[:, 0].tolist())
    assert found == {row[1]: close(row[5], 1e-4) for row in table}


@pytest.mark.parametrize("alpha", [2, 0, -2])
def test_the_definitions(alpha):
    noise = oracle.noise(np.random.default_rng(0), alpha, 700)
    phase, factors = noise + 1e3 * np.arange(700), [2, 3, 7, 64, 233]
    assert raw(phase, "mtotdev", [1, *factors]) == {
        m: close((oracle.total_runs(noise, m) / 2) ** 0.5 / m, 1e-6) for m in (1, *factors)
    }
    assert raw(phase, "htotdev", factors) == {
        m: close((oracle.total_runs(np.diff(noise), m) / 6) ** 0.5, 1e-6) for m in factors
    }
    assert raw(phase, "theo1", [2, 3, 64, 698]) == {
        0.75 * m: close(oracle.theo1(noise, m) ** 0.5, 1e-6) for m in (2, 64, 698)
    }


def test_theoh_is_allan_and_then_scaled_theo1_to_three_quarters_of_the_record():
    phase = oracle.noise(np.random.default_rng(1), -1, 601)
    allan = {m: oracle.naive(phase, "phase", "oadev", m)[0] for m in range(1, 65)}
    ratio = np.mean([allan[9 + 3 * i] ** 2 / oracle.theo1(phase, 12 + 4 * i) for i in range(18)])
    expected = {m: close(allan[m]) for m in (1, 2, 4, 8, 16, 32, 64)}
    expected |= {
        0.75 * m: close((ratio * oracle.theo1(phase, m)) ** 0.5) for m in (128, 256, 512, 600)
    }
    assert raw(phase, "theoh") == expected


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_theo1_of_a_long_record_strays_by_under_a_tenth_of_its_error_bar(alpha):
    phase = oracle.noise(np.random.default_rng(2), alpha, 12_000)
    report = stabvard.analyze(phase, input="phase", estimators="theo1", taus=[256, 2048, 8192])
    for point in report.points:
        moved = abs(point.raw / oracle.theo1(phase, round(point.tau / 0.75)) ** 0.5 - 1)
        assert moved < 0.1 * (point.upper - point.lower) / 2 / point.value
