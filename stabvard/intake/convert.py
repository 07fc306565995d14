"""From a reading's decimal text to seconds of phase or to fractional frequency."""

from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from functools import cached_property
from itertools import repeat
from math import isnan, nan

import numpy as np

from stabvard.errors import OptionError
from stabvard.formats.events import Run
from stabvard.formats.parser import Input
from stabvard.series.arrays import Floats
from stabvard.series.strip import MAX_MAGNITUDE, Kind
from stabvard.units import ANGLE_UNITS, FREQUENCY_UNITS, RATIO_UNITS, TIME_UNITS, hertz, seconds

_EXACT = Context(prec=80)
_NO_VALUE = 9.8e37, 1e38
"""SCPI instruments say "timed out" and "overload" with 9.91e37 and 9.9e37."""


def kind_of(input: Input) -> Kind:
    """The kind of sample that readings of this input become.

    A sensor's readings count as frequency, since they too have no arbitrary origin.
    """
    return "phase" if input in ("phase", "timestamp") else "frequency"


def _decimal(fraction: Fraction) -> Decimal:
    return _EXACT.divide(fraction.numerator, fraction.denominator)


@dataclass(frozen=True)
class Conversion:
    """What a channel's readings are, and the arithmetic that makes samples of them."""

    input: Input
    tau0: Fraction
    unit: Fraction = Fraction(1)
    """Seconds, Hz or fractional frequency for each unit of a reading."""
    nominal: Fraction | None = None
    scale: Fraction = Fraction(1)
    wrap: Fraction | None = None
    beat: Fraction | None = None
    """A dual mixer's rough beat frequency. Its gain is part of `scale`."""

    @property
    def beat_cycle(self) -> float | None:
        """About where a dual mixer's phase samples wrap."""
        return float(abs(self.scale) / self.beat) if self.beat and self.input == "phase" else None

    @property
    def cycle(self) -> float | None:
        """The ambiguity of the phase samples, which are known only up to multiples of it."""
        cycle = self.tau0 if self.input == "timestamp" else self.wrap
        return None if cycle is None else float(cycle * abs(self.scale))

    @cached_property
    def plain(self) -> bool:
        """Whether floats hold all the precision that the readings have to give."""
        if self.input == "phase":
            return self.wrap is None
        return self.input in ("frequency", "environment") and self.nominal is None

    @cached_property
    def _ratio(self) -> tuple[float, float]:
        factor = self.unit * self.scale
        return float(factor.numerator), float(factor.denominator)

    @cached_property
    def _terms(self) -> tuple[Decimal, Decimal, float]:
        """The unit, what is taken off or wrapped at, and the scale."""
        reference = {
            "phase": self.wrap,
            "timestamp": self.tau0,
            "frequency": self.nominal,
            "period": 1 / self.nominal if self.nominal else self.tau0,
        }[self.input]
        return _decimal(self.unit), _decimal(reference or Fraction(1)), float(self.scale)

    def sample(self, text: str) -> float | None:
        """The sample for a reading's text: NaN for a gap, None for what cannot be a reading."""
        value = float(text)
        if not abs(value) <= MAX_MAGNITUDE:
            return nan if isnan(value) or _NO_VALUE[0] < abs(value) < _NO_VALUE[1] else None
        if self.plain:
            times, over = self._ratio
            value = value * times / over
        else:
            unit, reference, scale = self._terms
            try:
                exact = _EXACT.multiply(Decimal(text), unit)
                if self.input == "frequency":
                    value = float(_EXACT.subtract(exact, reference)) / float(reference) * scale
                elif self.input == "period":
                    value = float(_EXACT.subtract(reference, exact)) / float(exact) * scale
                else:
                    value = float(_EXACT.remainder_near(exact, reference)) * scale
            except ArithmeticError:
                return None
        return value if abs(value) <= MAX_MAGNITUDE else None

    def samples(self, run: Run) -> Floats | None:
        """What `sample` gives for each reading of a run. None if any is out of range."""
        if (np.abs(run.values) > MAX_MAGNITUDE).any():
            return None
        if self.plain:
            times, over = self._ratio
            samples = run.values * times / over
        elif self.input in ("phase", "timestamp") and not np.isnan(run.values).any():
            unit, reference, scale = self._terms
            exact = map(Decimal, run.texts)
            exact = exact if unit == 1 else map(_EXACT.multiply, exact, repeat(unit))
            try:
                rests = map(float, map(_EXACT.remainder_near, exact, repeat(reference)))
                samples = np.fromiter(rests, float, len(run.texts)) * scale
            except ArithmeticError:
                return None
        elif None in (each := list(map(self.sample, run.texts))):
            return None
        else:
            samples = np.array(each, dtype=float)
        return None if (np.abs(samples) > MAX_MAGNITUDE).any() else samples


def _unit_factor(input: Input, unit: str | None, nominal: Fraction | None) -> Fraction:
    if unit is None or input == "environment":  # a sensor's unit is only a name
        return Fraction(1)
    choices = {"frequency": FREQUENCY_UNITS | RATIO_UNITS, "phase": TIME_UNITS | ANGLE_UNITS}
    known = choices.get(input, TIME_UNITS)
    if unit not in known:
        raise OptionError("unit", f"{unit!r} is no unit of {input}; use one of {', '.join(known)}")
    if unit in RATIO_UNITS and nominal is not None:
        raise OptionError("nominal", f"readings in {unit} are relative already; remove it")
    if unit in ANGLE_UNITS | FREQUENCY_UNITS and nominal is None:
        raise OptionError("nominal", f"readings in {unit} need the signal's frequency, as in 10e6")
    return known[unit] / nominal if unit in ANGLE_UNITS and nominal else known[unit]


def make_conversion(
    input: Input,
    tau0: Fraction,
    *,
    unit: str | None = None,
    nominal: str | None = None,
    scale: str = "1",
    wrap: str | None = None,
    beat: str | None = None,
) -> Conversion:
    """The conversion that these settings describe. Raises OptionError if they conflict."""
    frequency = None if nominal is None else hertz(nominal, "nominal")
    try:
        gain = Fraction(scale) if "/" in scale or 1e-30 < abs(float(scale)) < 1e30 else None
    except (ValueError, ZeroDivisionError):
        gain = None
    if not gain:
        raise OptionError("scale", f"{scale!r} is not a number other than 0, such as -1 or 1/1000")
    if wrap is not None and kind_of(input) != "phase":
        raise OptionError("wrap", f"{input} readings do not wrap; remove it")
    if wrap == "cycle" and frequency is None:
        raise OptionError("nominal", "wrap: cycle needs the signal's frequency, as in 10e6")
    modulus = None
    if wrap is not None:
        modulus = 1 / frequency if wrap == "cycle" and frequency else seconds(wrap, "wrap")
    if input == "timestamp" and modulus and (modulus % tau0 or modulus < 4 * tau0):
        raise OptionError("wrap", "timestamps must wrap at a multiple of tau0, 4 or more")
    factor = _unit_factor(input, unit, frequency)
    if beat is None:
        carrier = frequency if input in ("frequency", "period") else None
        return Conversion(input, tau0, factor, carrier, gain, modulus)
    if kind_of(input) != "phase":
        raise OptionError("beat", "a dual mixer gives intervals (phase) or timestamps; remove it")
    if input == "phase" and wrap is not None:
        raise OptionError("wrap", "beat sets it; remove it")
    gain *= mixer_gain(beat, nominal)
    return Conversion(input, tau0, factor, None, gain, modulus, hertz(beat, "beat"))


def mixer_gain(beat: str, nominal: str | None) -> Fraction:
    """The factor from a dual mixer's intervals to the clocks' time difference: beat / nominal."""
    if nominal is None:
        raise OptionError("nominal", "a dual mixer needs its signals' frequency, as in 10MHz")
    return hertz(beat, "beat") / hertz(nominal, "nominal")
