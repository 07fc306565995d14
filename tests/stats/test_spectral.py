import numpy as np
import pytest
from scipy import signal

import stabvard
from stabvard import stats
from tests.support import oracle
from tests.support.channels import close

FFT = ["f_oadev", "f_ohdev", "f_mdev"]


@pytest.mark.parametrize("length", [96, 97, 1000, 1001, 40_001, 10_007, 10_078, 9_452, 65_536])
@pytest.mark.parametrize("how", ["none", "linear", "circular"])
@pytest.mark.parametrize("taus", ["octave", "decade"])
def test_each_fft_estimator_is_the_periodic_time_domain_sum(length, how, taus):
    y = np.random.default_rng(length).standard_normal(length) + 1e-3 * np.arange(length)
    options = {"estimators": FFT, "taus": taus, "fft_detrend": how, "confidence": None}
    points = stabvard.analyze(y, input="frequency", **options).points
    assert {point.estimator for point in points} == set(FFT)
    residual = oracle.detrend(y, how)
    for point in points:
        order, modified, _ = oracle.FILTERS[point.estimator]
        terms = oracle.periodic_terms(residual - residual.mean(), int(point.tau), order, modified)
        assert point.raw**2 == close(np.mean(terms**2))


@pytest.mark.parametrize("order", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("modified", [False, True])
def test_any_difference_order_in_both_domains(order, modified):
    y = np.random.default_rng(order).standard_normal(301)
    x, how = oracle.integrate(y), {"order": order, "modified": modified}
    expected = np.mean(oracle.filtered(x, 7, order, modified) ** 2)
    assert stats.variance(0.5 * x, 7, 0.5, **how) == close(expected)
    periodic = np.mean(oracle.periodic_terms(y - y.mean(), 7, order, modified) ** 2)
    assert stats.fft_variance(y, 7, detrend="none", **how) == close(periodic)


def test_the_periodogram_is_scipys():
    y = np.random.default_rng(0).standard_normal(999)
    frequency, density = signal.periodogram(y, fs=10, detrend="linear")
    spectrum = stats.periodogram(y, 0.1)
    assert spectrum.frequency.tolist() == close(frequency[1:].tolist())
    assert spectrum.s_y.tolist() == close(density[1:].tolist())


def test_the_reported_spectrum_of_white_pm_is_flat_in_phase():
    x = 1e-9 * np.random.default_rng(1).standard_normal(100_000)
    spectrum = stabvard.analyze(x, tau0=2, input="phase").to_dict()["spectrum"]
    assert len(spectrum["frequency"]) < 50
    assert spectrum["s_x"][-5:] == close([2 * 2 * 1e-18] * 5, 0.05)


def test_fft_estimators_bridge_short_gaps_and_otherwise_take_the_longest_stretch():
    x = oracle.noise(np.random.default_rng(2), 0, 1000)
    holed = x.copy()
    holed[200:250] = holed[600:603] = np.nan
    x[599:604] = np.linspace(x[599], x[603], 5)
    for point in stabvard.analyze(holed, input="phase", estimators="f_oadev").points:
        terms = oracle.terms_of("f_oadev", x[250:], int(point.tau), "linear")
        assert (point.raw**2, point.terms) == (close(np.mean(terms**2)), 749)


@pytest.mark.parametrize("length", [29184, 31232, 61440])
def test_a_filters_zero_within_a_band_does_not_spoil_the_bounds(length):
    """At these lengths a band's mean gain rounds to zero or less."""
    white = np.random.default_rng(0).standard_normal(length)
    options = {"estimators": "ohdev,f_ohdev", "taus": [2, 4], "noise": 0}
    report = stabvard.analyze(white, input="frequency", **options)
    widths = [[p.upper / p.lower - 1 for p in report.curve(name)] for name in ("ohdev", "f_ohdev")]
    assert widths[1] == pytest.approx(widths[0], rel=0.02)
