"""Short runs of the studies. Each limit is the full study's, plus three standard errors."""

import numpy as np
import pytest

import stabvard
from tests.support.channels import close
from tests.support.marks import slow
from tests.validation import alert_studies, studies
from tests.validation.studies import NOISES

each_noise = pytest.mark.parametrize("levels", NOISES.values(), ids=NOISES)


def by_chance(share, trials):
    return 3 * np.sqrt(share * (1 - share) / trials)


@each_noise
def test_coverage(levels):
    trials = 100
    for (name, m), shares in studies.coverage(levels, trials).items():
        for share, (low, high) in zip(shares, studies.coverage_targets(name), strict=True):
            assert low - by_chance(low, trials) <= share <= high + by_chance(high, trials), (
                name,
                m,
            )


@each_noise
def test_the_fit_seldom_finds_a_noise_that_is_not_there(levels):
    assert min(studies.identification(levels, 60)) > 0.85 - by_chance(0.85, 60)


@pytest.mark.parametrize("alpha", [slow(2), slow(0), -2])
def test_edf_and_bias_against_monte_carlo(alpha):
    trials = 300
    cells = studies.scatter(alpha, 65536, [16, 4096], ["oadev", "f_oadev"], trials)
    for edf, stated_edf, bias, stated_bias in cells.values():
        # A variance that one term dominates is itself known only roughly.
        assert stated_edf == close(edf, 0.25 + 3 * np.sqrt((2 + 12 / min(edf, 4)) / trials))
        assert stated_bias == close(bias, 0.05 + 3 * np.sqrt(2 / edf / trials))


@pytest.mark.parametrize(
    "column", [key for key in studies.PAPER_EDF if key != studies.ROUGH_COLUMN]
)
def test_the_papers_edf_tables(column):
    published, ours = studies.paper_column(*column)
    # Monte Carlo sides with us in the two cells that miss; docs/validation.md has the figures.
    misses = [2048, 4096] if column == (-2, "f_oadev", "circular") else []
    assert (1 << np.flatnonzero(np.abs(ours / published - 1) > 0.25)).tolist() == misses


def test_drift_makes_the_undetrended_fft_variance_grow_as_tau():
    options = {"input": "frequency", "estimators": "f_oadev", "taus": [8, 80], "confidence": None}
    short, long = stabvard.analyze(np.arange(65536.0), fft_detrend="none", **options).points
    assert (long.raw / short.raw) ** 2 == close(10, 0.01)


def test_the_fft_mavar_is_biased_for_white_pm():
    _, _, bias, stated = studies.scatter(2, 4096, [256], ["f_mdev"], 1000)["f_mdev", 256]
    assert bias > 5
    assert stated == close(bias, 0.15)


@pytest.mark.parametrize("noise", [slow("white PM"), "white FM", slow("random-walk FM")])
def test_losses_and_an_outage(noise):
    trials, cells = 12, studies.with_losses(NOISES[noise], 12)
    assert len(cells) == 5 * 12
    for (_, m), (ratio, _) in cells.items():
        assert ratio == close(1, 0.05 + 3 * np.sqrt(m / 86400 / trials))


@pytest.mark.parametrize(("kind", "loss"), [("phase", 0), ("frequency", 0), ("frequency", 0.02)])
@pytest.mark.parametrize(
    "noise", [slow("white PM"), slow("flicker FM"), "white PM + random-walk FM"]
)
def test_the_drifts_uncertainty_covers_it(noise, kind, loss):
    within_one, within_two = studies.trend_coverage(NOISES[noise], kind, 80, loss)
    assert 0.68 - by_chance(0.68, 80) < within_one < 1
    assert within_two > 0.95 - by_chance(0.95, 80)


@pytest.mark.slow
def test_a_healthy_day_raises_no_alert():
    assert alert_studies.false_alerts(NOISES["white FM + flicker FM"], 1, seed=0) == []


@each_noise
def test_faults_are_reported_in_time(levels):
    assert all(0 < delay <= 900 for delay in alert_studies.doubled_noise(levels, seed=0))
    assert 0 < alert_studies.phase_step(levels, seed=0) <= 60
