"""edf and bias against dense matrices: each estimator is a quadratic form of Gaussian noise."""

import numpy as np
import pytest

import stabvard
from stabvard.stats.estimators.definitions import ALLAN
from stabvard.stats.noise.power_law import pure
from stabvard.stats.uncertainty.edf_spectral import SpectralQuality
from tests.support import oracle
from tests.support.channels import close
from tests.validation.long_taus import lost as lost_slots

TIME_DOMAIN = ["adev", "oadev", "mdev", "hdev", "ohdev", "mhdev", "pdev", "totdev"]


def assert_matches(point, edf, bias):
    assert point.edf == close(edf, 0.25), point
    assert (point.bias_ratio or 1) == close(bias, 0.05), point
    assert point.value == close(point.raw / (point.bias_ratio or 1) ** 0.5)
    assert point.lower < point.value * 1.01 < point.upper * 1.01


def analysed(alpha, length, **options):
    phase = oracle.noise(np.random.default_rng(0), alpha, length + 1)
    phase[options.pop("lost", [])] = np.nan
    return stabvard.analyze(phase, input="phase", noise=alpha, **options).points


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_time_domain(alpha):
    for point in analysed(alpha, 128, estimators=TIME_DOMAIN, taus=[1, 4, 32]):
        assert_matches(
            point, *oracle.dense_quality(point.estimator, {alpha: 1}, 128, int(point.tau))
        )


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
@pytest.mark.parametrize("how", ["linear", "none", "circular"])
@pytest.mark.parametrize("length", [128, 101])
def test_fft(alpha, how, length):
    for point in analysed(
        alpha, length, estimators="f_oadev,f_ohdev,f_mdev", taus=[1, 4, 32], fft_detrend=how
    ):
        edf, bias = oracle.dense_quality(point.estimator, {alpha: 1}, length, int(point.tau), how)
        assert_matches(point, edf, bias)
        assert point.reliable <= (1 / 3.1 < bias < 3.1)


@pytest.mark.parametrize("alpha", [-3, -4])
def test_the_steepest_noises(alpha):
    for point in analysed(alpha, 128, estimators="ohdev,mhdev,f_ohdev", taus=[1, 4, 32]):
        how = "linear" if point.estimator == "f_ohdev" else "none"
        assert_matches(
            point, *oracle.dense_quality(point.estimator, {alpha: 1}, 128, int(point.tau), how)
        )


@pytest.mark.parametrize("alpha", [2, 0, -2])
def test_with_gaps(alpha):
    lost = [20, 77, 78, 150, 201, 260, 333]
    present = np.ones(401)
    present[lost] = np.nan
    kept = np.flatnonzero(present == 1)

    def bridged(matrix):
        return np.array([np.interp(np.arange(401), kept, column[kept]) for column in matrix.T]).T

    for point in analysed(alpha, 400, estimators="oadev,ohdev,f_oadev", taus=[1, 8, 64], lost=lost):
        name, m = point.estimator, int(point.tau)
        if name == "f_oadev":
            expected = oracle.dense_quality(name, {alpha: 1}, 400, m, "linear", prepare=bridged)
        else:
            keep = ~np.isnan(oracle.differences(present, m, oracle.FILTERS[name][0]))
            expected = oracle.dense_quality(name, {alpha: 1}, 400, m, keep=keep)
        assert_matches(point, *expected)


@pytest.mark.parametrize("alpha", [2, 0, -2])
def test_with_the_drift_removed(alpha):
    t = np.arange(129.0)[:, None]

    def without_drift(x):
        return x - t**2 * np.polyfit(t.ravel(), x, 2)[0]

    for point in analysed(alpha, 128, estimators="oadev,mdev", taus=[4, 32], remove_drift=True):
        name, m = point.estimator, int(point.tau)
        assert_matches(
            point, *oracle.dense_quality(name, {alpha: 1}, 128, m, prepare=without_drift)
        )


@pytest.mark.parametrize(("share", "burst"), [(0.1, 1), (0.3, 4), (0.3, 20)])
def test_with_many_gaps(share, burst):
    is_lost = lost_slots(np.random.default_rng(0), 601, share, burst)
    present, gaps = np.where(is_lost, np.nan, 1), np.flatnonzero(is_lost)
    for point in analysed(0, 600, estimators="oadev", taus=[4, 16, 64], lost=gaps):
        keep = ~np.isnan(oracle.differences(present, int(point.tau), 1))
        assert_matches(
            point, *oracle.dense_quality("oadev", {0: 1}, 600, int(point.tau), keep=keep)
        )


def test_the_edf_of_a_noise_that_was_measured():
    phase = oracle.noise(np.random.default_rng(0), 0, 513)
    for point in stabvard.analyze(phase, input="phase", estimators="f_oadev", taus=[1, 8]).points:
        assert_matches(
            point, *oracle.dense_quality("f_oadev", {0: 1}, 512, int(point.tau), "linear")
        )


def test_two_samples_less_their_line_leave_nothing():
    assert SpectralQuality(2, pure(0, 1.0), "linear").at(ALLAN, 1).bias_ratio == 0


def test_bursts_of_noise_make_an_fft_estimate_no_surer_than_its_scatter():
    def estimate(rng):
        gains = np.repeat(np.where(rng.random(64) < 0.25, 5, 1), 64)
        frequency = gains * rng.standard_normal(len(gains))
        return stabvard.analyze(frequency, input="frequency", estimators="f_oadev").points[0]

    # A burst's variance is 25 or 1, with a mean of 7 and a variance of 108. There are 64 of them.
    edf_of_the_scatter = 2 * 7**2 / (108 / 64)
    found = np.median([estimate(np.random.default_rng(seed)).edf for seed in range(15)])
    assert 1 / 3 < found / edf_of_the_scatter < 1
