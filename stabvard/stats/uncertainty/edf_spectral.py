"""Bias and degrees of freedom of the FFT variances and TOTVAR, for records that are not periodic.

Each is a weighted sum of squared Fourier coefficients, sum H_i Y_i^2, so with C the coefficients'
covariance its mean is sum H_i C_ii and edf = mean^2 / sum H_i H_j C_ij^2. The paper keeps only the
diagonal of C, and takes it from the spectrum. Here C is the true covariance of the detrended
record, which carries the seam where its ends meet.

Measured from the record's centre, cosine and sine coefficients are uncorrelated. For frequency
noise of autocovariance K, and G(w) the sum over 0 < k < N of K(k) sin(wk), two of one kind have
C = -(G1 - G2) / sin((w1 - w2)/2) -/+ (G1 + G2) / sin((w1 + w2)/2), up to signs that cancel. That
is smooth, so all but the lowest bins are taken in bands. Detrending changes the sines by rank two.
"""

from collections.abc import Mapping
from functools import lru_cache
from math import comb, isqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stabvard.series.arrays import Floats, Ints, sum_of_products
from stabvard.stats.estimators.definitions import Filter
from stabvard.stats.estimators.spectral import Detrend, slope_weights
from stabvard.stats.noise.power_law import (
    ALPHAS,
    RANDOM_WALK,
    convergent_levels,
    covariance,
    term_covariance,
    true_variance,
)
from stabvard.stats.uncertainty.bounds import Quality

# The lowest bins are taken singly, and the rest in bands that widen by this factor. Finer is closer
# and slower. Both are round numbers; the `quality` study checks the edf that results.
_SINGLE_BINS = 32
_BAND_GROWTH = 1.07
_EXACT_LENGTH = 256  # a longer record shares the tables of a nearby length


class _Bands(NamedTuple):
    """Coefficients of one kind, at angular frequency pi * centre / N, two indices apart."""

    centre: Ints
    size: Ints
    sign: int
    """+1 for the cosines, -1 for the sines."""


class _Moments(NamedTuple):
    """Everything about one kind of coefficient that is linear in the noise levels."""

    variance: Floats
    sine_sum: Floats
    with_slope: Floats
    slope_variance: Floats


def _bands(length: int, first: int, sign: int) -> _Bands:
    total = (length - first) // 2 + 1
    edges = list(range(min(total, _SINGLE_BINS) + 1))
    while edges[-1] < total - 1:
        odd_width = int(edges[-1] * (_BAND_GROWTH - 1)) | 1
        room = total - 1 - edges[-1]
        edges.append(edges[-1] + min(odd_width, room - 1 + room % 2))
    # The highest bin stands alone, since at the Nyquist frequency it has half the weight.
    bounds = np.unique([*edges, total])
    return _Bands(first + bounds[:-1] + bounds[1:] - 1, np.diff(bounds), sign)


@lru_cache(maxsize=64)
def _layout(length: int, reflected: bool) -> tuple[_Bands, _Bands]:
    """The bands of the cosine and of the sine coefficients.

    A reflected record has period 2N, which puts its sines between the cosines.
    """
    return _bands(length, 2, 1), _bands(length, 1 if reflected else 2, -1)


def _transform_at(values: Floats, indices: Ints) -> NDArray[np.complex128]:
    """The sum of values[k] exp(-i pi k index / N), at a few hundred indices.

    As two matrix products this is quicker than the FFT of a long window, and needs no scratch.
    """
    length = len(values)
    width = isqrt(length) + 1
    whole = length // width

    def turns(steps: Ints) -> NDArray[np.complex128]:
        return np.asarray(np.exp(steps[:, None] * indices % (2 * length) * (-1j * np.pi / length)))

    inner = turns(np.arange(width)).view(np.float64)
    rest = values[whole * width :]
    rows = np.vstack(
        (values[: whole * width].reshape(whole, width) @ inner, rest @ inner[: len(rest)])
    )
    return np.asarray((rows.view(np.complex128) * turns(np.arange(whole + 1) * width)).sum(axis=0))


def _with_the_slope(autocovariance: Floats, lags: Floats, detrend: Detrend) -> Floats:
    """Each sample's covariance with the slope that `detrend` removes."""
    length = len(lags)
    if detrend != "linear":
        return (autocovariance[::-1] - autocovariance) * ((detrend == "circular") / (length - 1))
    half = np.cumsum(autocovariance)
    half -= autocovariance[0] / 2
    half *= lags - (length - 1) / 2
    half -= np.cumsum(lags * autocovariance)
    return np.asarray((half - half[::-1]) * (12 / (length**3 - length)))


@lru_cache(maxsize=128)
def _unit_moments(
    alpha: int, length: int, reflected: bool, detrend: Detrend
) -> tuple[_Moments, _Moments]:
    bands_of_both = _layout(length, reflected)
    wanted = np.unique(np.concatenate([bands.centre for bands in bands_of_both]))
    lags = np.arange(length, dtype=np.float64)
    autocovariance = covariance(alpha + 2, lags)
    sine_sums = -_transform_at(autocovariance, wanted).imag
    cosine_sums = 2 * _transform_at((length - lags) * autocovariance, wanted).real
    cosine_sums -= length * autocovariance[0]
    # Detrending is done with the least-squares or end-point slope. A generalised covariance
    # serves for it, because only combinations that cancel a line are ever formed.
    smeared = _with_the_slope(autocovariance, lags, detrend)
    slope_variance = sum_of_products(slope_weights(length, detrend), smeared)
    with_slope = _transform_at(smeared, wanted)

    def moments(bands: _Bands) -> _Moments:
        index = bands.centre
        angle = np.pi * index / length
        at = np.searchsorted(wanted, index)
        sums = sine_sums[at]
        parity = np.where(index % 2, -1, 1)
        # At the Nyquist frequency one kind of coefficient vanishes and the other has it all.
        mirrored = np.where(index == length, cosine_sums[at] / 2, sums / np.sin(angle))
        variance = cosine_sums[at] / 2 - bands.sign * parity * mirrored
        centred = -(with_slope[at] * np.exp(0.5j * angle * (length - 1))).imag
        return _Moments(
            variance,
            sums,
            centred * _alternating(index),
            np.full(len(index), slope_variance),
        )

    cosines, sines = bands_of_both
    return moments(cosines), moments(sines)


def _alternating(index: Ints) -> Floats:
    """The sign that makes a centred coefficient's covariances smooth in frequency."""
    return np.where(index // 2 % 2, -1.0, 1.0)


def _covariances(
    length: int, bands: _Bands, moments: _Moments, detrended: bool
) -> tuple[Floats, Floats]:
    """The diagonal of C, and C between two different coefficients of any two bands."""
    angle = np.pi * bands.centre / length
    odd = bool(bands.centre[0] % 2)
    sums, variance = moments.sine_sum, moments.variance
    apart = np.sin((angle[:, None] - angle) / 2)
    np.fill_diagonal(apart, 1)
    difference = (sums[:, None] - sums) / apart
    together = np.maximum(np.sin((angle[:, None] + angle) / 2), 1 / length**2)
    mirror = -bands.sign if odd else bands.sign
    between = -(difference + mirror * (sums[:, None] + sums) / together) / 2
    if detrended and bands.sign < 0:
        half = angle / 2
        ramp = np.cos(half) / (2 * np.sin(half) ** 2) if odd else -length / (2 * np.sin(half))
        shared = np.outer(ramp, moments.with_slope - moments.slope_variance * ramp / 2)
        between -= shared + shared.T
        variance = variance - 2 * np.diag(shared)
    np.fill_diagonal(between, 0)
    wide = np.flatnonzero(bands.size > 1)
    between[wide, wide] = (between[wide, wide - 1] + between[wide, wide + 1]) / 2
    return np.maximum(variance, 0), between


def _cubes(weight: Floats, squared_weight: Floats, alone: Floats, between: Floats) -> float:
    """tr((HC)^3), where C is `between` for any two bands and has `alone` more on its diagonal."""
    shared = weight[:, None] * between
    typical = squared_weight / np.maximum(weight, 1e-300) * alone
    square = shared @ shared
    mixed = 3 * typical @ square.diagonal() + 3 * typical**2 @ shared.diagonal()
    return float(np.vdot(square, shared.T) + mixed + typical**2 @ (weight * alone))


def _mean_sine_power(angle: Floats, step: float, count: Ints, power: int) -> Floats:
    """Mean of sin^(2 power) over `count` angles `step` apart, centred on `angle`."""
    harmonics = np.arange(1, power + 1)[:, None]
    taps = np.array([2 * (-1) ** j * comb(2 * power, power + j) for j in range(1, power + 1)])
    turn = harmonics * step / np.pi
    turn = turn - np.round(turn)
    dirichlet = np.sinc(turn * count) / np.sinc(turn)
    mean = (comb(2 * power, power) + taps @ (np.cos(2 * harmonics * angle) * dirichlet)) / 4**power
    return np.where((count == 1) | (angle < 0.7), np.sin(angle) ** (2 * power), mean)


@lru_cache(maxsize=256)
def _filter_weights(
    length: int, reflected: bool, filter: Filter, factor: int
) -> list[tuple[Floats, Floats]]:
    """For the cosines and the sines: each band's sum of H, and of H^2."""
    power, step, result = filter.order + 1 + filter.modified, np.pi * factor / length, []
    for bands in _layout(length, reflected):
        half = np.pi * bands.centre / (2 * length)
        scale = 2 * 4**filter.order / (filter.norm * length**2)
        gain = scale / (factor * np.sin(half)) ** (4 if filter.modified else 2)
        gain[bands.centre == length] /= 2
        angle, count = half * factor, bands.size
        # Near a zero of the filter, rounding could make a mean negative or the higher power larger.
        mean = np.maximum(_mean_sine_power(angle, step, count, power), 0)
        of_squares = np.clip(_mean_sine_power(angle, step, count, 2 * power), 0, mean)
        result.append((gain * count * mean, gain**2 * count * of_squares))
    return result


def _nearby_length(length: int) -> int:
    """A length within 1 %, so that a filling window and its neighbours share their tables."""
    if length <= _EXACT_LENGTH:
        return length
    grain = 1 << (length.bit_length() - 7)
    return round(length / grain) * grain


class SpectralQuality:
    """Bias and edf at any tau for one record: `length` frequency samples of a given noise."""

    def __init__(
        self, length: int, levels: Floats, detrend: Detrend, *, reflected: bool = False
    ) -> None:
        self._length, self._levels = length, levels / levels.max()
        shape = tuple(self._levels.tolist())
        self._whole = _whole_record(_nearby_length(length), shape, detrend, reflected)

    def at(self, filter: Filter, factor: int, bridged: Mapping[int, int] | None = None) -> Quality:
        """The quality of the variance with this filter at this averaging factor.

        `bridged` says how many gaps of each length were filled by a straight line.
        """
        mean, edf, cubes = self._whole.moments(filter, factor)
        if mean <= 0:
            return Quality(1.0, 0.0)
        for gap, gaps in (bridged or {}).items():
            convergent = convergent_levels(self._levels, Filter(1), factor)
            mean += gaps * float(convergent @ _bridging(filter, factor, gap)) / self._length
        return Quality(edf, mean / true_variance(self._levels, filter, factor), cubes)


class _WholeRecord:
    """The moments of the estimates from a record with no gap.

    Records of one length share them if their noise levels are in the same proportions, `shape`.
    """

    def __init__(
        self, length: int, shape: tuple[float, ...], detrend: Detrend, reflected: bool
    ) -> None:
        self._length, self._reflected, levels = length, reflected, np.array(shape)
        if detrend == "none":  # with the line left in, the steepest noises have no finite mean
            levels = convergent_levels(levels, Filter(1), length // 2)
        units = [
            level * np.array(moments)
            for alpha, level in zip(ALPHAS, levels, strict=True)
            if level
            for moments in _unit_moments(alpha, length, reflected, detrend)
        ]
        self._covariances = [
            _covariances(
                length, bands, _Moments(*np.sum(units[kind::2], axis=0)), detrend != "none"
            )
            for kind, bands in enumerate(_layout(length, reflected))
        ]
        self._known: dict[tuple[Filter, int], tuple[float, float, float]] = {}

    def moments(self, filter: Filter, factor: int) -> tuple[float, float, float]:
        """The estimate's mean, its edf, and its `Quality.cubes`."""
        if (filter, factor) not in self._known:
            self._known[filter, factor] = self._moments(filter, factor)
        return self._known[filter, factor]

    def _moments(self, filter: Filter, factor: int) -> tuple[float, float, float]:
        length, mean, spread, cubes = self._length, 0.0, 0.0, 0.0
        weights = _filter_weights(length, self._reflected, filter, factor)
        for (weight, squared_weight), (variance, between) in zip(
            weights, self._covariances, strict=True
        ):
            within = between.diagonal()
            mean += sum_of_products(weight, variance)
            spread += sum_of_products(squared_weight, variance**2 - within**2)
            spread += float(np.vecdot(between * between, weight) @ weight)
            cubes += _cubes(weight, squared_weight, variance - within, between)
        if mean <= 0 or spread <= 0:
            return 0.0, 1.0, 0.0
        # TOTVAR leaves out the two terms that are always zero.
        more = length / (length - 1) if self._reflected else 1.0
        return mean * more, max(mean**2 / spread, 1.0), cubes / mean**3


_whole_record = lru_cache(maxsize=16)(_WholeRecord)


@lru_cache(maxsize=4096)
def _bridging(filter: Filter, factor: int, gap: int) -> Floats:
    """For each noise, the change in the sum of squared terms when one gap is bridged.

    Bridging adds e = P x to the phase, and so 2 tr(A P K) + tr(A P K P') to the form x'Ax.
    """
    slots = np.arange(gap + 2)
    lags = slots[:, None] - slots
    error = -np.eye(gap + 2)
    error[:, 0] += 1 - slots / (gap + 1)
    error[:, -1] += slots / (gap + 1)
    form = term_covariance(2, filter, factor, lags)
    change = np.zeros(len(ALPHAS))
    for index, alpha in enumerate(ALPHAS[: RANDOM_WALK + 1]):
        change[index] = 2 * np.sum(error * term_covariance(alpha, filter, factor, lags))
        change[index] += np.sum(form * (error @ covariance(alpha, lags) @ error.T))
    return change
