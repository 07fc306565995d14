"""The levels of a noise model, against those that a record was made with."""

import numpy as np

from stabvard.stats.noise.fit import PowerLawFit, levels_of_block_means
from stabvard.stats.noise.power_law import pure
from tests.support.channels import close


def test_a_departure_holds_for_the_factors_nearest_its_octave():
    model = PowerLawFit(pure(0, 1.0), {8: pure(-2, 1.0)})
    assert [model.alpha(factor) for factor in (4, 5, 6, 8, 11, 12, 16)] == [0, 0, -2, -2, -2, 0, 0]


def test_block_means_give_the_level_of_white_frequency_noise():
    frequency = 1e-7 + 3e-11 * np.random.default_rng(0).standard_normal((2000, 50))
    means = frequency.mean(axis=1)
    means[[5, 700]] = np.nan
    assert levels_of_block_means(means, 50) == close(pure(0, 9e-22), 0.15)
