"""Closed forms and integrals of Makdissi, Vernotte and De Clercq. Densities are one-sided."""

from collections.abc import Callable
from math import log, pi

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, roots_legendre, zeta

from stabvard.errors import OptionError
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.time_domain import check_filter
from stabvard.stats.noise.power_law import alpha_of

Density = Callable[[Floats], ArrayLike]
_MAX_LOBES = 200_000


def transfer_function(
    f: ArrayLike, tau: float, *, order: int = 1, modified: bool = False, tau0: float | None = None
) -> Floats:
    """|H(f)|^2 of the filter on fractional frequency, f in Hz: sigma^2 = integral of |H|^2 S_y.

    It is (2 sin(pi f tau))^(2n) / C(2n, n) times the moving average's response, squared again for
    a modified variance. That response is sinc^2(f tau) in continuous time, and
    sin^2(pi f tau) / (m sin(pi f tau0))^2 for samples `tau0` apart.
    """
    check_filter(1, order)
    hz = np.asarray(f, dtype=float)
    if tau0 is None:
        average = np.sinc(hz * tau)
    else:
        hz = hz - np.round(hz * tau0) / tau0
        average = np.sinc(hz * tau) / np.sinc(hz * tau0)
    differences = (2 * np.sin(pi * hz * tau)) ** (2 * order) / Filter(order).norm
    return np.asarray(differences * average ** (4 if modified else 2))


def _bandwidth(alpha: int, f_high: float | None) -> float:
    if f_high is None or f_high <= 0:
        raise OptionError("f_high", f"alpha = {alpha} diverges without a cut-off frequency in Hz")
    return f_high


def allan_variance(alpha: int, h: float, tau: float, f_high: float | None = None) -> float:
    """AVAR of S_y = h f^alpha, alpha from -2 to 2. Phase noise needs tau >> 1 / (2 pi f_high)."""
    if alpha_of(alpha, "alpha") < -2:
        raise OptionError("alpha", f"the Allan variance diverges for alpha = {alpha}")
    if alpha == 2:
        return 3 * _bandwidth(alpha, f_high) * h / (2 * pi * tau) ** 2
    if alpha == 1:
        band = np.euler_gamma + log(2 * pi * _bandwidth(alpha, f_high) * tau)
        return (3 * band - log(2)) * h / (2 * pi * tau) ** 2
    return h * {0: 1 / (2 * tau), -1: 2 * log(2), -2: 2 * pi**2 * tau / 3}[alpha]


def hadamard_variance(alpha: int, h: float, tau: float, f_high: float | None = None) -> float:
    """HVAR of S_y = h f^alpha, alpha from -4 to 2. Phase noise needs tau >> 1 / (2 pi f_high)."""
    if alpha_of(alpha, "alpha") == 2:
        return 5 * _bandwidth(alpha, f_high) * h / (6 * (pi * tau) ** 2)
    if alpha == 1:
        band = np.euler_gamma + log(2 * pi * _bandwidth(alpha, f_high) * tau)
        return (10 * band + log(3 / 64)) * h / (12 * (pi * tau) ** 2)
    per_h = {
        0: 1 / (2 * tau),
        -1: log(256 / 27) / 2,
        -2: pi**2 * tau / 3,
        -3: 8 * (pi * tau) ** 2 / 3 * (27 / 16 * log(3) - log(4)),
        -4: 11 * pi**4 * tau**3 / 15,
    }
    return h * per_h[alpha]


def sampled_psd(
    f: ArrayLike, alpha: int, h: float, tau0: float, f_high: float | None = None
) -> Floats:
    """Density in 1/Hz of S_Y = h f^alpha once averaged over `tau0` and sampled, aliases included.

    With u = f tau0 it is h tau0^-alpha sin^2(pi u) / pi^2 times the sum of |u - n|^(alpha - 2)
    over all n: two Hurwitz zeta functions, or a finite sum below `f_high`. The paper calls this
    T S_y(f); its table is wrong for alpha = -1 and -3, where half the aliases have the wrong sign.
    """
    u = np.asarray(f, dtype=float) * tau0
    if np.any((u <= 0) | (u > 0.5 + 1e-12)):
        raise OptionError("f", "frequencies must be above 0 and at most 1 / (2 tau0)")
    if alpha_of(alpha, "alpha") <= 0 and f_high is None:
        aliases = zeta(2 - alpha, u) + zeta(2 - alpha, 1 - u)
    else:
        limit = _bandwidth(alpha, f_high) * tau0
        aliases = np.zeros_like(u)
        for first in (u, 1 - u):
            count = np.maximum(np.floor(limit - first) + 1, 0)
            if alpha == 2:
                aliases = aliases + count
            elif alpha == 1:
                aliases = aliases + digamma(first + count) - digamma(first)
            else:
                aliases = aliases + zeta(2 - alpha, first) - zeta(2 - alpha, first + count)
    return np.asarray(h * tau0**-alpha * (np.sin(pi * u) / pi) ** 2 * aliases)


def variance_from_psd(
    s_y: Density,
    tau: float,
    *,
    order: int = 1,
    modified: bool = False,
    f_high: float | None = None,
    tau0: float | None = None,
) -> float:
    """Integrate `transfer_function` against the density `s_y(f)`, which takes an array in Hz.

    In continuous time the integral ends at `f_high`. With `tau0`, `s_y` is the density of the
    samples and it ends at 1 / (2 tau0). `s_y` must be smooth over 1 / tau: lines are not resolved.
    """
    top = 1 / (2 * tau0) if tau0 is not None else f_high
    if top is None or top <= 0:
        raise OptionError("f_high", "give the cut-off frequency in Hz, or tau0 for sampled data")
    # Panels halve towards f = 0, where the density may be singular, then follow the lobes.
    lobe = min(1 / (2 * tau), top)
    resolved = min(top, _MAX_LOBES * lobe)
    edges = np.concatenate(
        (lobe * 0.5 ** np.arange(60, 0, -1), np.arange(lobe, resolved, lobe), [resolved])
    )

    def response(hz: Floats) -> Floats:
        return transfer_function(hz, tau, order=order, modified=modified, tau0=tau0)

    def mean_response(hz: Floats) -> Floats:
        return np.asarray(np.mean([response(hz + k / (16 * tau)) for k in range(-8, 8)], axis=0))

    total = _integral(lambda hz: response(hz) * np.asarray(s_y(hz)), edges)
    if top > resolved:
        tail = np.geomspace(resolved, top, 200)
        total += _integral(lambda hz: mean_response(hz) * np.asarray(s_y(hz)), tail)
    return total


def _integral(function: Callable[[Floats], Floats], edges: Floats) -> float:
    nodes, weights = roots_legendre(12)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (nodes + 1)
    return float((function(points.ravel()).reshape(points.shape) * half * weights).sum())


def paper_edf(
    length: int, factor: int, alpha: float, *, order: int = 1, modified: bool = False
) -> float:
    """The paper's edf of an FFT variance, eq. B17: 2 (sum k^alpha H_k)^2 / sum (k^alpha H_k)^2.

    It assumes periodic noise, and so overstates the edf of real records up to a hundredfold for
    phase noise and random-walk FM. Reports use `edf_spectral` instead.
    """
    check_filter(factor, order)
    k = np.arange(1.0, length // 2 + 1)
    response = transfer_function(k / length, factor, order=order, modified=modified, tau0=1.0)
    weights = k**alpha * response
    return float(2 * weights.sum() ** 2 / (weights**2).sum())
