"""Arrays in, numbers out: estimators, noise models, degrees of freedom and theory."""

from stabvard.stats.spectral import Spectrum, fft_variance, periodogram
from stabvard.stats.theory import (
    allan_variance,
    hadamard_variance,
    paper_edf,
    sampled_psd,
    transfer_function,
    variance_from_psd,
)
from stabvard.stats.timedomain import variance

__all__ = [
    "Spectrum",
    "allan_variance",
    "fft_variance",
    "hadamard_variance",
    "paper_edf",
    "periodogram",
    "sampled_psd",
    "transfer_function",
    "variance",
    "variance_from_psd",
]
