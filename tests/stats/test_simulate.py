import allantools
import numpy as np
import pytest

import stabvard
from stabvard import stats
from stabvard.stats.simulate import ClockModel, SimulatedClock, h_for_deviation
from tests.support.channels import close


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
    model = ClockModel(h={1: 1e-20, -2: 1e-26}, loss=0.01, gaps=[(50, 10)])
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
