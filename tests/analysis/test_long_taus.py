"""Holes and thinning leave the long taus in place."""

import numpy as np
import pytest

import stabvard
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD, MODIFIED
from stabvard.stats.estimators.lossy_frequency import LossyFrequency
from tests.support import oracle
from tests.support.channels import Driven, close
from tests.support.marks import slow
from tests.validation import long_taus

RNG = np.random.default_rng(5)
FREQUENCY = 1e-11 * RNG.standard_normal(20_000)


def points(report, estimator="oadev"):
    return {point.tau: point for point in report.curve(estimator)}


def test_a_few_lost_readings_keep_every_tau_and_change_little():
    holed = FREQUENCY + 1e-7
    holed[[3000, 9000, 9001, 15_000]] = np.nan
    names = ["oadev", "mdev", "hdev", "mhdev", "f_oadev", "f_ohdev", "totdev", "pdev"]
    before, after = (
        stabvard.analyze(samples, input="frequency", estimators=names)
        for samples in (FREQUENCY, holed)
    )
    assert [(p.estimator, p.tau) for p in after.points] == [
        (p.estimator, p.tau) for p in before.points
    ]
    for name in names:
        assert points(after, name)[4096].value == close(points(before, name)[4096].value, 0.05)
    assert points(after)[16].value == close(oracle.naive(holed, "frequency", "oadev", 16)[0], 1e-6)


def test_raw_is_the_allan_deviation_of_the_readings_that_exist():
    holed = np.where(RNG.random(2000) < 0.2, np.nan, FREQUENCY[:2000])
    means = np.array([np.nanmean(holed[k : k + 64]) for k in range(len(holed) - 63)])
    expected = np.mean((means[64:] - means[:-64]) ** 2 / 2) ** 0.5
    point = points(stabvard.analyze(holed, input="frequency"))[64]
    assert (point.raw, point.bias_ratio) == (close(expected, 2e-3), close(1 / 0.8, 0.03))


def test_each_term_is_the_difference_of_two_means_of_the_readings_that_exist():
    holed = np.where(np.arange(40) % 7 == 3, np.nan, FREQUENCY[:40])
    means = np.array([np.nanmean(holed[k : k + 8]) for k in range(33)])
    assert LossyFrequency(holed).terms(ALLAN, 8) == close(means[8:] - means[:-8])


def test_holes_in_phase_leave_just_the_terms_that_exist():
    holed = np.where(np.random.default_rng(0).random(3000) < 0.5, np.nan, FREQUENCY[:3000].cumsum())
    found = points(stabvard.analyze(holed, input="phase", estimators="oadev"))
    for tau in (1, 16, 32, 256):
        expected = oracle.naive(holed, "phase", "oadev", tau)
        assert (found[tau].value, found[tau].terms) == close(expected)
    assert not Driven(input="phase", estimators="oadev").add(holed).analysis.has_lost_taus(86400)


def test_with_no_noise_model_holes_in_frequency_leave_just_the_whole_terms():
    holed = np.where(np.arange(3000) % 97 == 50, np.nan, FREQUENCY[:3000])
    found = points(stabvard.analyze(holed, input="frequency", estimators="oadev", confidence=None))
    assert {tau: (point.value, point.terms) for tau, point in found.items()} == {
        m: close(oracle.naive(holed, "frequency", "oadev", m)) for m in (1, 2, 4, 8, 16, 32)
    }


@pytest.mark.parametrize(
    ("row", "name"), [(ALLAN, "oadev"), (MODIFIED, "mdev"), (HADAMARD, "ohdev")]
)
def test_the_gain_of_each_noise_is_that_of_the_dense_quadratic_form(row, name):
    lost = np.random.default_rng(1).random(60) < 0.3
    unit_responses = [
        LossyFrequency(np.where(lost, np.nan, impulse)).terms(row, 8) for impulse in np.eye(60)
    ]
    weights = np.array(unit_responses)[:, 7]
    gains = LossyFrequency(np.where(lost, np.nan, 0)).gains(row, 8, np.array([7])).ratios[0]
    for gain, alpha in zip(gains, (2, 1, 0, -1, -2), strict=False):
        variance = np.sum((weights @ np.diff(oracle.noise_matrix(alpha, 61), axis=0)) ** 2)
        assert gain == close(variance / row.norm / oracle.true_variance(name, alpha, 8), 0.01)


def test_a_point_that_the_holes_dominate_is_not_reliable():
    white_phase = np.diff(FREQUENCY)
    white_phase[RNG.random(len(white_phase)) < 0.05] = np.nan
    found = points(stabvard.analyze(white_phase, input="frequency"))
    assert [found[tau].reliable for tau in (4, 16, 256, 4096)] == [True, True, False, False]


def test_a_mask_sees_a_long_tau_across_holes():
    holed = np.where(RNG.random(20_000) < 0.05, np.nan, FREQUENCY)
    mask = {"kind": "mask", "limits": {"256s": 2e-13, "512s": 1e-13}}
    channel = Driven(input="frequency", windows=[20_000], estimators="oadev", alerts={"m": mask})
    assert channel.add(holed[:6000]).changes() == [("m", "firing")]


@pytest.mark.parametrize(
    ("alpha", "kind", "taus"),
    [(0, "frequency", "octave"), slow(1, "phase", "octave"), slow(2, "phase", "decade")],
)
def test_thinned_values_are_within_a_third_of_their_error_bar(alpha, kind, taus):
    names = "oadev,mdev,ohdev" + ",f_oadev" * (alpha == 0)
    errors = long_taus.thinning_errors(alpha, kind, taus=taus, estimators=names)
    assert len(errors) > 50
    assert {key: error for key, error in errors.items() if error > 1 / 3} == {}
