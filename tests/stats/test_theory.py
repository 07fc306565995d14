"""The closed forms against integrals and sums that are written out here."""

import numpy as np
import pytest

from stabvard import OptionError, stats
from tests.support import oracle
from tests.support.channels import close


def integrated(alpha, order, tau, f_high):
    f = np.concatenate((np.geomspace(1e-9, 0.01, 20_000), np.linspace(0.01, f_high, 1_000_000)))
    gain = np.sinc(f * tau) ** 2 * (2 * np.sin(np.pi * f * tau)) ** (2 * order) / (2, 6)[order - 1]
    return np.trapezoid(gain * 3 * f**alpha, f)


@pytest.mark.parametrize(
    ("order", "alpha"), [(1, a) for a in range(-2, 3)] + [(2, a) for a in range(-4, 3)]
)
def test_closed_forms_and_the_variance_from_a_density(order, alpha):
    closed = (stats.allan_variance, stats.hadamard_variance)[order - 1](alpha, 3, 10, f_high=200)
    assert closed == close(integrated(alpha, order, 10, 200), 1e-3)
    numeric = stats.variance_from_psd(lambda f: 3 * f**alpha, 10, order=order, f_high=200)
    assert numeric == close(closed, 1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("modified", [False, True])
def test_the_transfer_function_is_the_response_to_a_sine(order, modified):
    y = np.sqrt(2) * np.cos(2 * np.pi * 7 / 200 * np.arange(200))
    expected = np.mean(oracle.periodic_terms(y, 5, order, modified) ** 2)
    response = stats.transfer_function(7 / 200 / 0.5, 2.5, order=order, modified=modified, tau0=0.5)
    assert response == close(expected)


@pytest.mark.parametrize("alpha", range(-4, 3))
def test_the_sampled_density_is_the_sum_of_its_aliases(alpha):
    f, tau0, f_high = np.array([0.01, 0.3, 0.999]), 0.5, 5000.0
    aliases = np.abs(f[:, None] + np.arange(-5000, 5001) / tau0)
    expected = np.sum(
        3 * aliases**alpha * np.sinc(aliases * tau0) ** 2 * (aliases <= f_high), axis=1
    )
    assert stats.sampled_psd(f, alpha, 3, tau0, f_high).tolist() == close(expected.tolist(), 1e-6)
    if alpha <= 0:
        assert stats.sampled_psd(f, alpha, 3, tau0).tolist() == close(expected.tolist(), 1e-3)


@pytest.mark.parametrize("alpha", [0, -1, -2])
def test_sampling_leaves_the_allan_variance_unchanged(alpha):
    sampled = stats.variance_from_psd(lambda f: stats.sampled_psd(f, alpha, 3, 0.5), 2, tau0=0.5)
    assert sampled == close(stats.allan_variance(alpha, 3, 2), 1e-6)


@pytest.mark.parametrize(
    ("alpha", "m", "edf"), [(0, 2048, 3.0), (0, 1024, 6.0), (2, 256, 1944), (-2, 1, 3871)]
)
def test_the_papers_edf_formula(alpha, m, edf):
    assert stats.paper_edf(4096, m, alpha) == close(edf, 0.01)


def test_divergent_cases_are_errors():
    with pytest.raises(OptionError, match="diverges"):
        stats.allan_variance(-3, 1, 1)
    with pytest.raises(OptionError, match="cut-off"):
        stats.allan_variance(2, 1, 1)
