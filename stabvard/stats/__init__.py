"""Arrays in, numbers out: estimators, noise models, degrees of freedom and theory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stabvard.stats.estimators.spectral import Spectrum, fft_variance, periodogram
    from stabvard.stats.estimators.time_domain import variance
    from stabvard.stats.noise.theory import (
        allan_variance,
        hadamard_variance,
        paper_edf,
        sampled_psd,
        transfer_function,
        variance_from_psd,
    )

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


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the table of estimators can be read without NumPy."""
    if name in __all__:
        for home in ("estimators.time_domain", "estimators.spectral", "noise.theory"):
            if hasattr(module := import_module(f"stabvard.stats.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'stabvard.stats' has no attribute {name!r}")
