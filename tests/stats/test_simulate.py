import allantools
import numpy as np
import pytest
from scipy.stats import t as student

import stabvard
from stabvard import stats
from stabvard.stats.noise.synthesis import ClockModel, SimulatedClock, h_for_deviation
from tests.support.channels import close

REAL = {"cycles": [(100, 1e-11)], "steering": 30, "sawtooth": 8e-9, "tails": 3, "quantum": 1e-12}


@pytest.mark.parametrize("alpha", [2, 0, -1, -2, -3, -4])
def test_the_level_is_the_closed_forms(alpha):
    phase = SimulatedClock(ClockModel(tau0=0.5, h={alpha: 1e-22}), seed=1).phase(100_000)
    measured = allantools.ohdev(phase, rate=2, taus=[16])[1][0]
    assert measured**2 == close(stats.hadamard_variance(alpha, 1e-22, 16, f_high=1), 0.12)


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2, -3, -4])
def test_the_noise_is_identified_with_its_level(alpha):
    h = h_for_deviation(alpha, 1e-11)
    phase = SimulatedClock(ClockModel(h={alpha: h}), seed=2).phase(30_000)
    report = stabvard.analyze(phase, input="phase", estimators="oadev" if alpha > -3 else "ohdev")
    assert report.points[0].value == close(1e-11, 0.03)
    assert [point.alpha for point in report.points[:8]] == [alpha] * 8
    assert report.noise_model[alpha] == close(h, 0.1)


def test_the_stream_is_the_same_however_it_is_read():
    model = ClockModel(h={1: 1e-20, -2: 1e-26}, loss=0.01, gaps=[(50, 10)], **REAL)
    clock = SimulatedClock(model, seed=3)
    pieces = np.concatenate([clock.phase(size) for size in (1, 0, 7, 992)])
    np.testing.assert_allclose(pieces, SimulatedClock(model, seed=3).phase(1000), rtol=1e-9)
    assert np.isnan(pieces[50:60]).all()


def test_offset_drift_and_steps():
    model = ClockModel(
        offset=1, drift_per_day=2 * 86400, phase_steps=[(2, 10)], frequency_steps=[(3, 100)]
    )
    assert SimulatedClock(model).phase(5).tolist() == close([0, 2, 16, 22, 130])
    assert SimulatedClock(model).frequency(4).tolist() == close([2, 14, 6, 108])


def simulated(cli, *options):
    assert cli("simulate", "--count", 100_000, *options) == 0, cli.err
    return np.loadtxt(cli.out.splitlines())


def test_a_cycle(cli):
    frequency = simulated(cli, "--cycle", "20m=3e-12", "--input", "frequency")
    expected = 3e-12 * np.sin(2 * np.pi * (np.arange(100_000) + 0.5) / 1200)
    np.testing.assert_allclose(frequency, expected, atol=1e-16)


def test_a_sawtooth_is_uniform_and_hangs_still_at_times(cli):
    phase = simulated(cli, "--sawtooth", "8ns")
    assert (np.ptp(phase), phase.std()) == close((8e-9, 8e-9 / 12**0.5), 0.03)
    assert np.ptp(np.lib.stride_tricks.sliding_window_view(phase, 20), axis=1).min() < 1e-9


def test_steering_turns_the_deviation_down(cli):
    options = "--adev", "white_fm=1e-11", "--offset", 1e-11, "--steering", "100s"
    found = allantools.oadev(simulated(cli, *options)[2000:], taus=[1, 2000, 4000])[1]
    # Beyond the loop the phase has the variance of a second-order filter, level * T / 4.
    assert found.tolist() == close([1e-11, *(75**0.5 * 1e-11 / m for m in (2000, 4000))], 0.1)


def test_heavy_tails_and_a_last_digit(cli):
    phase = simulated(cli, "--adev", "white_pm=1.732e-8", "--tails", 5, "--quantum", "1ns")
    np.testing.assert_allclose(phase * 1e9, np.round(phase * 1e9), atol=1e-9)
    assert phase.std() == close(1e-8, 0.03)
    assert np.mean(np.abs(phase) > 4.05e-8) == close(2 * student.sf(4.05 / 0.6**0.5, 5), 0.2)
