"""Checks and converts the numbers that a caller of the Python API hands in."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from stabvard.errors import DataError, OptionError
from stabvard.series.arrays import Floats
from stabvard.series.strip import INPUT_CHOICE, MAX_MAGNITUDE, Kind
from stabvard.units import Duration, hertz, seconds

Converter = Callable[[Floats], Floats]


def as_samples(values: ArrayLike) -> Floats:
    """The values as a flat float array, in which masked entries are gaps."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        samples: Floats = np.ma.asarray(values, dtype=float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"the samples are not real numbers: {error}") from None
    if samples.ndim > 1:
        raise DataError(f"the samples have shape {samples.shape}; give one column")
    return np.asarray(np.atleast_1d(samples))


def checked_samples(values: ArrayLike) -> Floats:
    """The values as a flat float array. One that is infinite or absurdly large is refused."""
    samples = as_samples(values)
    if len(wild := np.flatnonzero((samples > MAX_MAGNITUDE) | (samples < -MAX_MAGNITUDE))):
        raise DataError(f"sample {wild[0]} is {samples[wild[0]]}; mark a gap with NaN")
    return samples


def converter(
    input: str | None, tau0: Duration, nominal: float | str | None
) -> tuple[Kind, Converter | None]:
    """Whether this input is analysed as phase or as frequency, and any conversion that it needs."""
    if input == "timestamp":
        raise OptionError(
            "input", "floats cannot hold timestamps; give phase, or use `stabvard analyze`"
        )
    if input not in ("phase", "frequency", "period"):
        raise OptionError("input", INPUT_CHOICE)
    if input == "phase":
        return "phase", None
    if input == "frequency" and nominal is None:
        return "frequency", None
    frequency = 1 / seconds(tau0, "tau0") if nominal is None else hertz(nominal, "nominal")
    if input == "frequency":
        return "frequency", lambda values: (values - float(frequency)) / float(frequency)

    def from_periods(values: Floats) -> Floats:
        if (values <= 0).any():
            raise DataError("a period is zero or less; mark a gap with NaN")
        return (float(1 / frequency) - values) / values

    return "frequency", from_periods
