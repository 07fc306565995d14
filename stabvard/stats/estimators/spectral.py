"""The periodogram, and the variances that Makdissi, Vernotte and De Clercq compute from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import isqrt
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from stabvard.errors import DataError, OptionError
from stabvard.series.arrays import Complexes, Floats, sum_of_products
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.time_domain import check_filter

Detrend = Literal["linear", "none", "circular"]
DETRENDS = get_args(Detrend)
_CACHED = 8192  # values that are worked on at once, so that they stay in the CPU's cache
_RAMP_BINS = 256  # under the taper, a line has nothing left beyond these


def centred_index(length: int) -> Floats:
    return np.arange(length, dtype=np.float64) - (length - 1) / 2


def slope_weights(length: int, detrend: Detrend) -> Floats:
    """Weights on the frequency samples that give the slope which `detrend` removes."""
    if detrend not in DETRENDS:
        raise OptionError("fft_detrend", f"{detrend!r} is not one of {', '.join(DETRENDS)}")
    if detrend == "linear":
        return centred_index(length) * (12 / (length**3 - length))
    weights = np.zeros(length)
    if detrend == "circular":
        weights[[0, -1]] = -1 / (length - 1), 1 / (length - 1)
    return weights


def detrended(frequency: Floats, detrend: Detrend) -> Floats:
    """Frequency less its mean and its least-squares line, or the line through its two ends."""
    # Taking a sample off first leaves exact zeros for constant input.
    residual = frequency - frequency[0]
    residual -= residual.mean()
    slope = sum_of_products(slope_weights(len(residual), detrend), residual)
    residual -= slope * centred_index(len(residual))
    return np.asarray(residual)


def _transform(values: Floats) -> Complexes:
    """The discrete Fourier transform Y_k of real values, for k from 0 to N/2.

    A window that is filling has any length, and a large prime factor makes one long FFT slow and
    hungry. Two rounds of short ones (Cooley and Tukey) stay in the cache. The transforms are
    NumPy's, since SciPy's would keep a large plan for each of the last 16 lengths.
    """
    length = len(values)
    divisors = np.arange(1, isqrt(length) + 1)
    rows = int(divisors[length % divisors == 0][-1])
    if length < _CACHED or rows == 1 or next_fast_len(length) == length:
        return np.fft.rfft(values)
    columns = length // rows
    partial = np.fft.rfft(values.reshape(rows, columns), axis=0)
    step, turn = np.exp(np.arange(columns) * (-2j * np.pi / length)), np.ones(columns, complex)
    for row in partial[1:]:
        turn *= step
        row *= turn
    np.fft.fft(partial, out=partial)
    half = columns // 2 + 1
    mirrored = partial[rows - len(partial) : 0 : -1, ::-1][:, :half].conj()
    return np.asarray(np.vstack((partial[:, :half], mirrored)).T.ravel()[: length // 2 + 1])


def _hann(transform: Complexes) -> Complexes:
    """From bin 0 to the last but one, the transform of the same record under a Hann taper."""
    tapered = 2 * transform[:-1]
    tapered -= transform[1:]
    tapered[1:] -= transform[:-2]
    tapered[0] -= transform[1].conj()
    return tapered


@dataclass(frozen=True)
class Spectrum:
    """One-sided densities at Fourier `frequency` in Hz: `s_y` in 1/Hz and `s_x` in s^2/Hz."""

    frequency: Floats
    s_y: Floats
    s_x: Floats
    l_dbc: Floats | None = None
    """The carrier's phase noise L(f), in dBc/Hz."""

    def for_a_carrier(self, nominal: float) -> "Spectrum":
        """The spectrum with L(f) = S_phi(f) / 2 (IEEE Std 1139), for a carrier of `nominal` Hz."""
        level = np.maximum((2 * np.pi * nominal) ** 2 * self.s_x / 2, 1e-300)
        return replace(self, l_dbc=10 * np.log10(level))

    def log_binned(self, per_decade: int = 10) -> "Spectrum":
        """The spectrum averaged over bands of equal width on a log axis."""
        decades = np.log10(self.frequency[-1] / self.frequency[0])
        edges = self.frequency[0] * 10 ** (
            (np.arange(decades * per_decade + 1e-8) - 1e-9) / per_decade
        )
        starts = np.unique(np.searchsorted(self.frequency, edges))
        starts = starts[starts < len(self.frequency)]
        sizes = np.diff(starts, append=len(self.frequency))
        columns = (self.frequency, self.s_y, self.s_x)
        return Spectrum(*(np.add.reduceat(column, starts) / sizes for column in columns))


class Periodogram:
    """One transform of an unbroken fractional-frequency record, shared by every tau."""

    def __init__(self, frequency: ArrayLike, detrend: Detrend = "linear") -> None:
        samples = np.asarray(frequency, dtype=float)
        if samples.ndim != 1 or len(samples) < 2 or not np.isfinite(samples).all():
            raise DataError("a periodogram needs two or more frequency samples and no gap")
        self.length = len(samples)
        self._transform = _transform(detrended(samples, detrend))
        self._power = np.abs(self._transform) ** 2
        self._power[0] = 0
        self._sine2 = np.sin(np.arange(len(self._power)) * (np.pi / self.length)) ** 2

    def spectrum(self, tau0: float = 1.0) -> Spectrum:
        """S_y = 2 tau0 |Y_k|^2 / N, and the sampled phase's S_x = S_y (tau0 / 2 sin pi k/N)^2."""
        s_y = self._power[1:] * (2 * tau0 / self.length)
        frequency = np.arange(1, len(self._power)) / (self.length * tau0)
        return Spectrum(frequency, s_y, s_y * tau0**2 / (4 * self._sine2[1:]))

    def tapered(self, tau0: float) -> Spectrum:
        """The densities under a Hann taper, from the second bin to the last but one.

        Without a taper, the seam where the record's ends meet buries the low end of phase noise.
        The mean and the slope are fitted under the taper too, and take much of the first bin.
        """
        if len(self._transform) < 5:
            return self.spectrum(tau0)
        tapered = _hann(self._transform)
        bins = np.arange(1, min(len(self._transform), _RAMP_BINS))
        ramp = np.append(0, 1 / (np.exp(bins * (-2j * np.pi / self.length)) - 1))
        shapes = np.array([_hann(np.append(1, 0j * bins)), _hann(ramp)])
        weights = np.append(1, np.full(len(bins) - 1, 2))  # each bin but the first has a mirror
        low, weighted = tapered[: len(bins)], shapes.conj() * weights
        low -= np.linalg.solve((weighted @ shapes.T).real, (weighted @ low).real) @ shapes
        s_y = np.abs(tapered[2:]) ** 2 * (2 * tau0 / self.length / 6)
        frequency = np.arange(2, len(tapered)) / (self.length * tau0)
        return Spectrum(frequency, s_y, s_y * tau0**2 / (4 * self._sine2[2:-1]))

    def variances(self, filters: Sequence[Filter], factors: Sequence[int]) -> Floats:
        """Variance for each filter (rows) and averaging factor m (columns).

        2^(2n+1) / (c_n^2 m^2 N^2) * sum of sin^(2n+2)(pi k m/N) / sin^2(pi k/N) |Y_k|^2 over
        0 < k <= N/2, the bin at N/2 at half weight. A modified variance has one more factor
        sin^2(pi k m/N) / (m sin(pi k/N))^2 (the paper, eq. 56). This equals the time-domain sum
        over the record repeated periodically.
        """
        inverse = np.concatenate(([0.0], 1 / self._sine2[1:]))
        weighted = {False: self._power * inverse}
        if self.length % 2 == 0:
            weighted[False][-1] /= 2
        if any(filter.modified for filter in filters):
            weighted[True] = weighted[False] * inverse
        exponents = [filter.order + 1 + filter.modified for filter in filters]
        result = np.zeros((len(filters), len(factors)))
        for column, sine2 in enumerate(self._lagged(factors)):
            for start in range(0, len(sine2), _CACHED):
                powers = [sine2[start : start + _CACHED]]
                while len(powers) < max(exponents):
                    powers.append(powers[-1] * powers[0])
                for index, filter in enumerate(filters):
                    weights = weighted[filter.modified][start : start + _CACHED]
                    result[index, column] += powers[exponents[index] - 1] @ weights
        for index, filter in enumerate(filters):
            averaging = np.array(factors, dtype=float) ** (4 if filter.modified else 2)
            result[index] *= 2 * 4**filter.order / (filter.norm * averaging)
        return result / self.length**2

    def _lagged(self, factors: Sequence[int]) -> Iterator[Floats]:
        """sin^2(pi k m/N) for each m, looked up rather than computed again."""
        table, previous = self._sine2, 1
        for factor in factors:
            if factor == 2 * previous:
                rising = table[::2]
                top = self.length - 2 * len(rising)
                table = np.concatenate((rising, table[top::-2][: len(table) - len(rising)]))
            elif factor != previous:
                index = np.arange(len(table)) * factor % self.length
                table = self._sine2[np.minimum(index, self.length - index)]
            previous = factor
            yield table


def fft_variance(
    frequency: ArrayLike,
    factor: int,
    *,
    order: int = 1,
    modified: bool = False,
    detrend: Detrend = "linear",
) -> float:
    """The frequency-domain variance of difference order n; see `Periodogram.variances`."""
    check_filter(factor, order)
    filters = [Filter(order, modified)]
    return float(Periodogram(frequency, detrend).variances(filters, [factor])[0, 0])


def periodogram(frequency: ArrayLike, tau0: float = 1.0, detrend: Detrend = "linear") -> Spectrum:
    """The one-sided periodogram of fractional-frequency samples, as S_y(f) and S_x(f)."""
    return Periodogram(frequency, detrend).spectrum(tau0)
