"""A fit of sensors to a frequency whose noise is red, each through a lag. Units are bins.

The cosine transform makes power-law noise nearly independent from one coefficient to the next. So
least squares there, weighted by the residual's own spectrum, is nearly the best fit, and its
uncertainty is that of the few slow swings that the record really has.
"""

from collections.abc import Sequence
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.optimize import minimize_scalar, nnls

from stabvard.series.arrays import Bools, Floats
from stabvard.series.filling import filled
from stabvard.stats.estimators.spectral import centred_index

_EXPONENTS = np.array([2.0, 0.0, -1.0, -2.0])  # white PM, and white, flicker and random-walk FM
LONGEST_LAG = 1 / 8  # of the record
_LAGS_IN_AN_OCTAVE = 3
_EVIDENCE_FOR_A_LAG = 16.0  # chi-square; the best of many lags would pass less by chance
_CAUTION = 1.25  # the residual's spectrum is an estimate too; the `sensors` study sets this
_MODEL_ERROR = 0.012  # of a coefficient: the rms that interpolating a noisy sensor leaves
_FEWEST_IN_A_BAND = 4
FEWEST_COEFFICIENTS = 16


class Lag(NamedTuple):
    """How a clock follows a sensor."""

    bins: float
    is_a_delay: bool
    """If not, `bins` is the time constant of a first-order response, as of an insulated mass."""

    @property
    def reach(self) -> float:
        """How far back its input still matters."""
        return self.bins * (1 if self.is_a_delay else 4)

    def applied_to(self, values: Floats) -> Floats:
        if not self.bins:
            return values
        slots = np.arange(len(values))
        if self.is_a_delay:
            return np.asarray(np.interp(slots - self.bins, slots, values))
        from scipy.signal import lfilter  # slow to import, and few channels have a sensor

        # Exact for an input that is linear between its samples.
        pole = np.exp(-1 / self.bins)
        mean = self.bins * (1 - pole)
        change = lfilter([1 - mean, mean - pole], [1, -pole], values - values[0])
        return np.asarray(change + values[0])


class Fit(NamedTuple):
    coefficient: float
    uncertainty: float
    lag: Lag


def banded(power: Floats) -> Floats:
    """Each value as the mean of its half octave."""
    edges = [0]
    while edges[-1] < len(power):
        edges.append(max(edges[-1] + _FEWEST_IN_A_BAND, round(edges[-1] * 2**0.5)))
    sizes = np.diff(edges[:-1], append=len(power))
    return np.repeat(np.add.reduceat(power, edges[:-1]) / sizes, sizes)


def _spectrum(residual: Floats) -> Floats:
    """The residual's spectrum: power laws, raised to what it has in each band or in a line."""
    power = np.maximum(residual**2, 1e-40 * (residual**2).max() + 1e-300)
    design, local = np.arange(1.0, len(power) + 1)[:, None] ** _EXPONENTS, banded(power)
    model = local
    for _ in range(4):
        weighted = design / model[:, None]
        scales = np.linalg.norm(weighted, axis=0)
        model = np.sqrt(model * (design @ (nnls(weighted / scales, power / model)[0] / scales)))
    return np.asarray(np.maximum(np.maximum(model, local), power / 8))


class Regression:
    """The weighted least-squares fit of several sensors and a drift to a frequency with gaps."""

    def __init__(
        self, frequency: Floats, sensors: Sequence[Floats], lead: int, bands: Sequence[Bools]
    ) -> None:
        """`sensors` begin `lead` bins before the frequency. Each has a band of cosines to fit."""
        self._missing, self._length = np.isnan(frequency), len(frequency)
        self._lead, self._sensors, self._bands = lead, sensors, bands
        self._usable = np.any(bands, axis=0)
        self._target = self._transformed(frequency)
        self._drift = self._transformed(centred_index(len(frequency)))
        self._lags = [Lag(0.0, True)] * len(sensors)
        self._columns = [self._column(index, lag) for index, lag in enumerate(self._lags)]
        self._weights = np.ones(len(self._target))

    def _transformed(self, values: Floats) -> Floats:
        """The cosine transform. The sensors go through the same filling as the frequency."""
        bridged = filled(np.where(self._missing, np.nan, values), "line").values
        return np.asarray(dct(bridged - bridged[0], norm="ortho")[1:])

    def _column(self, index: int, lag: Lag) -> Floats:
        return self._transformed(lag.applied_to(self._sensors[index])[self._lead :])

    def _design(self, columns: Sequence[Floats]) -> Floats:
        """The sensors' columns, each within its band, and then what else is fitted with them.

        Beyond its band a sensor shows only a part of its effect, so that has a size of its own.
        Any further columns are taken as they are.
        """
        pairs = list(zip(columns, self._bands, strict=False))
        within = [column * band for column, band in pairs]
        beyond = [column * ~band for column, band in pairs if (self._usable & ~band).any()]
        return np.array([*within, *columns[len(pairs) :], *beyond, self._drift])

    def _solved(self, columns: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
        """The coefficients, their variances and the residual."""
        design = self._design(columns)
        weighted = design * self._weights
        scales = np.maximum(np.linalg.norm(weighted, axis=1), 1e-300)
        weighted /= scales[:, None]
        inverse = np.linalg.inv(weighted @ weighted.T + 1e-12 * np.eye(len(design)))
        found = inverse @ (weighted @ (self._target * self._weights)) / scales
        return found, inverse.diagonal() / scales**2, self._target - found @ design

    def _reweigh(self, residual: Floats) -> None:
        self._weights = self._usable / np.sqrt(_spectrum(residual))

    def _misfit(self, index: int, lag: Lag) -> float:
        columns = [*self._columns[:index], self._column(index, lag), *self._columns[index + 1 :]]
        return float(((self._solved(columns)[2] * self._weights) ** 2).sum())

    def _best_lag(self, index: int) -> Lag:
        octaves = np.arange(-2, np.log2(LONGEST_LAG * self._length), 1 / _LAGS_IN_AN_OCTAVE)
        lags = (
            Lag(float(2**octave), is_a_delay) for octave in octaves for is_a_delay in (True, False)
        )
        rough = min(lags, key=lambda lag: self._misfit(index, lag))
        found = minimize_scalar(
            lambda bins: self._misfit(index, rough._replace(bins=bins)),
            bounds=(rough.bins / 1.3, rough.bins * 1.3),
            options={"xatol": rough.bins * 1e-3},
        )
        gain = self._misfit(index, none := Lag(0.0, True)) - found.fun
        return rough._replace(bins=float(found.x)) if gain > _EVIDENCE_FOR_A_LAG else none

    def fits(self) -> list[Fit]:
        self._reweigh(self._target)
        self._reweigh(self._solved(self._columns)[2])
        for _ in range(3):
            before = list(self._lags)
            for index in range(len(self._sensors)):
                lag = self._lags[index] = self._best_lag(index)
                self._columns[index] = self._column(index, lag)
            self._reweigh(self._solved(self._columns)[2])
            if self._lags == before:
                break
        # A lag that is a little out adds the sensor's slope, and so shares in the uncertainty.
        slopes = [
            self._column(index, lag._replace(bins=1.02 * lag.bins)) - self._columns[index]
            for index, lag in enumerate(self._lags)
            if lag.bins
        ]
        found, variances = (
            self._solved(self._columns)[0],
            self._solved([*self._columns, *slopes])[1],
        )
        variances /= 1 - self._missing.mean()  # filled bins have made the residual look quiet
        return [
            Fit(value, hypot(_CAUTION * variance**0.5, _MODEL_ERROR * value), lag)
            for lag, value, variance in zip(
                self._lags, found.tolist(), variances.tolist(), strict=False
            )
        ]
