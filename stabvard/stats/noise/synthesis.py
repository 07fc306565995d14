"""Simulated clocks: endless, seeded, and the same however they are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import boxcox

from stabvard.errors import OptionError
from stabvard.series.arrays import Floats
from stabvard.stats.estimators.definitions import ALLAN, HADAMARD
from stabvard.stats.noise.power_law import ALPHAS, alpha_of, converges, h_per_level, unit_variances
from stabvard.units import SECONDS_PER_DAY

# The response of (1 - B)^(-1/2) is the integral of exp(-k u) / (pi sqrt(exp(u) - 1)) over u > 0.
# A sum over these rates follows it to 1e-3 for a billion samples, with no period.
_RATES = np.exp(np.arange(-22.0, 3.0))
_POLES = np.exp(-_RATES)
_GAINS = _RATES / (np.pi * np.sqrt(np.expm1(_RATES)))
_GAINS[0] /= -np.expm1(-0.5)  # stands in for all slower rates
# A receiver's TCXO follows the room: these many ticks a second, over these periods in seconds.
_WANDER_TICKS, _WANDER_PERIODS = np.array([0.3, 1, 3, 8]), np.array([710, 3100, 17_000, 86_400])


class PowerLawNoise:
    """Phase of one noise type, driven by white noise of variance one."""

    def __init__(self, alpha: int, rng: np.random.Generator, tails: float | None = None) -> None:
        self._rng, self._tails = rng, tails
        integrations, flicker = divmod(2 - alpha, 2)
        self._sums = [0.0] * integrations
        self._states = self._settled_states() if flicker else None

    def _settled_states(self) -> Floats:
        """Random states for the flicker filters, as if the noise had always been running."""
        spread = 1 / np.sqrt(-np.expm1(-2 * _RATES))
        correlation = 1 / -np.expm1(-np.add.outer(_RATES, _RATES)) / np.outer(spread, spread)
        draw = np.linalg.cholesky(correlation) @ self._rng.standard_normal(len(_RATES))
        return np.asarray(_POLES * spread * draw)

    def take(self, count: int, gain: Floats | float = 1.0) -> Floats:
        """The next `count` phase values. `gain` multiplies the white noise that drives them."""
        if (degrees := self._tails) is None:
            white = phase = self._rng.standard_normal(count) * gain
        else:
            white = phase = self._rng.standard_t(degrees, count) * (1 - 2 / degrees) ** 0.5 * gain
        if self._states is not None:
            from scipy.signal import lfilter  # slow to import, and a daemon seldom needs it

            phase = white * (1 - _GAINS.sum())
            for index, (pole, weight) in enumerate(zip(_POLES, _GAINS, strict=True)):
                decay, state = lfilter([1.0], [1.0, -pole], white, zi=self._states[[index]])
                self._states[index] = state[0]
                phase += weight * decay
        for index, carry in enumerate(self._sums):
            phase = np.cumsum(np.append(carry, phase))[1:]
            self._sums[index] = float(phase[-1])
        return np.asarray(phase)


def h_for_deviation(alpha: int, deviation: float, tau0: float = 1.0, factor: int = 1) -> float:
    """The h_alpha that gives this ADEV at tau = factor * tau0; HDEV for alpha below -2."""
    filter = ALLAN if converges(alpha, ALLAN.order) else HADAMARD
    unit = float(unit_variances(filter, factor)[ALPHAS.index(alpha)])
    return deviation**2 / unit * h_per_level(alpha, tau0)


@dataclass(frozen=True)
class ClockModel:
    """What to simulate. Events are (seconds from the start, size)."""

    tau0: float = 1.0
    h: Mapping[int, float] = field(default_factory=dict)
    offset: float = 0.0
    drift_per_day: float = 0.0
    phase_steps: Sequence[tuple[float, float]] = ()
    frequency_steps: Sequence[tuple[float, float]] = ()
    noise_steps: Sequence[tuple[float, float]] = ()
    """From each time on, the noise's amplitude is multiplied by the size."""
    gaps: Sequence[tuple[float, float]] = ()
    loss: float = 0.0
    """The chance that any one sample is lost."""
    cycles: Sequence[tuple[float, float]] = ()
    """Periodic disturbances, each a period and a peak fractional frequency."""
    steering: float | None = None
    """The time constant of a loop that steers all the above to zero."""
    sawtooth: float = 0.0
    """The tick of a GNSS receiver's own clock, on whose edges it puts its pulse."""
    tails: float | None = None
    """The noises are driven by Student's t with this many degrees of freedom."""
    quantum: float = 0.0
    """The step to which the readings are rounded."""
    warm_ups: Sequence[tuple[float, float]] = ()
    """Frequency errors at the start that die away, each a time constant and a size."""
    ageing: tuple[float, float, float] | None = None
    """A size, an age and a power: the frequency moves at size / age * (1 + t / age)^-power.

    With a power of 1 it is size * ln(1 + t / age), as in MIL-PRF-55310.
    """


class Steering:
    """What a critically damped second-order loop leaves of a phase."""

    def __init__(self, time_constant: float) -> None:
        self._pole = np.exp(-1 / time_constant)
        self._state = np.zeros(2)

    def residual(self, phase: Floats) -> Floats:
        from scipy.signal import lfilter

        feedback = [1.0, -2 * self._pole, self._pole**2]
        residual, self._state = lfilter([1.0, -2.0, 1.0], feedback, phase, zi=self._state)
        return np.asarray(residual, dtype=float)


def _sawtooth(time: Floats, turns: Floats) -> Floats:
    """A GNSS receiver's sawtooth error, from -1/2 to 1/2 of a tick.

    `turns` are random numbers: the phase of each wander, and last the steady rate.
    """
    angles = 2 * np.pi * (time[:, None] / _WANDER_PERIODS + turns[:-1])
    wander = (np.sin(angles) * (_WANDER_TICKS * _WANDER_PERIODS / (2 * np.pi))).sum(axis=1)
    return np.asarray((turns[-1] * time + wander) % 1 - 0.5)


class SimulatedClock:
    """Gives the readings of a ClockModel piece by piece. The seed decides them all."""

    def __init__(self, model: ClockModel, seed: int = 0) -> None:
        for alpha, h in model.h.items():
            alpha_of(alpha, "h")
            if not 0 <= h < np.inf:
                raise OptionError("h", f"the level of alpha = {alpha} must be zero or more")
        if not 0 <= model.loss < 1:
            raise OptionError("loss", "give a probability from 0 to below 1")
        if model.tails is not None and not model.tails > 2:
            raise OptionError("tails", "give more than 2 degrees of freedom; 3 is very heavy")
        if any(period <= 0 for period, _ in model.cycles):
            raise OptionError("cycle", "a period must be more than zero")
        if any(time_constant <= 0 for time_constant, _ in model.warm_ups):
            raise OptionError("warm_up", "a time constant must be more than zero")
        if model.ageing and not (model.ageing[1] > 0 and 0 <= model.ageing[2] < 2):
            raise OptionError(
                "ageing", "the age must be more than zero, and the power from 0 to below 2"
            )
        self.model = model
        self._losses, *streams, others = np.random.default_rng(seed).spawn(2 + len(ALPHAS))
        self._turns = others.random(len(_WANDER_PERIODS) + 1)
        self._steering = Steering(model.steering / model.tau0) if model.steering else None
        self._noises = [
            (
                PowerLawNoise(alpha, streams[ALPHAS.index(alpha)], model.tails),
                model.tau0 * np.sqrt(h / h_per_level(alpha, model.tau0)),
            )
            for alpha, h in sorted(model.h.items())
        ]
        self._slot = 0
        self._last_phase: Floats | None = None

    def phase(self, count: int) -> Floats:
        """The next `count` time errors in seconds, NaN where lost."""
        return self._as_read(self._next_phase(count), self._slot - count)

    def frequency(self, count: int) -> Floats:
        """The next `count` fractional frequencies, NaN where lost."""
        before = self._next_phase(1) if self._last_phase is None else self._last_phase
        steps = np.diff(self._next_phase(count), prepend=before)
        return self._as_read(steps / self.model.tau0, self._slot - count - 1)

    def _next_phase(self, count: int) -> Floats:
        model = self.model
        if not count:
            return np.empty(0)
        time = np.arange(self._slot, self._slot + count, dtype=np.float64) * model.tau0
        self._slot += count
        gain = np.ones(count)
        for start, size in model.noise_steps:
            gain[time >= start] *= size
        phase = model.offset * time + model.drift_per_day / SECONDS_PER_DAY * time**2 / 2
        for time_constant, size in model.warm_ups:
            phase -= size * time_constant * np.expm1(-time / time_constant)
        if model.ageing:
            size, age, power = model.ageing
            phase += size * ((time + age) * boxcox(1 + time / age, 1 - power) - time) / (2 - power)
        for start, size in model.phase_steps:
            phase += size * (time >= start)
        for start, size in model.frequency_steps:
            phase += size * np.maximum(time - start, 0)
        for noise, scale in self._noises:
            phase += scale * noise.take(count, gain)
        for period, amplitude in model.cycles:
            phase += amplitude * period / (2 * np.pi) * (1 - np.cos(2 * np.pi * time / period))
        if self._steering is not None:
            phase = self._steering.residual(phase)
        if model.sawtooth:
            phase += model.sawtooth * gain * _sawtooth(time, self._turns)
        self._last_phase = phase[-1:].copy()
        return np.asarray(phase)

    def _as_read(self, values: Floats, first_slot: int) -> Floats:
        time = (first_slot + np.arange(len(values))) * self.model.tau0
        if quantum := self.model.quantum:
            values = np.round(values / quantum) * quantum
        for start, length in self.model.gaps:
            values[(time >= start) & (time < start + length)] = np.nan
        values[self._losses.random(len(values)) < self.model.loss] = np.nan
        return values
