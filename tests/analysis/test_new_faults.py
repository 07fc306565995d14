"""A fault in the last minutes of a long window must not make its trend look surer."""

import numpy as np
import pytest

import stabvard


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("seconds", [155, 300, 900])
def test_the_drift_of_a_clock_that_has_none_stays_within_its_uncertainty(seed, seconds):
    rng = np.random.default_rng(seed)
    frequency = 1e-11 * rng.standard_normal(86_400)
    frequency[-seconds:] += 1e-8 * (1 + rng.standard_normal(seconds))
    monitor = stabvard.Monitor(input="phase", windows=["1d"], estimators="oadev")
    monitor.add(frequency.cumsum())
    report = monitor.report()
    assert abs(report.drift_per_day) < 3 * report.drift_per_day_uncertainty
    assert abs(report.frequency_offset) < 3 * report.frequency_offset_uncertainty
