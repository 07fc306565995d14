"""Healthy clocks that are no plain power law. Nothing here shares code with the product.

Each maker draws its parameters from `rng`, and returns phase at 1 Hz. `gain` multiplies the noise
that drives it, sample by sample.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def wander(rng, count, memory):
    """Of variance one, and correlated over `memory` samples."""
    pole = np.exp(-1 / memory)
    drive = np.sqrt(1 - pole**2) * rng.standard_normal(count)
    return lfilter([1], [1, -pole], drive, zi=[pole * rng.standard_normal()])[0]


def smooth_wander(rng, count, memory):
    pole = np.exp(-4 / memory)
    rough = wander(rng, count, memory)
    return lfilter([1 - pole], [1, -pole], rough, zi=[pole * rough[0]])[0]


def cycling(rng, gain):
    """White FM in a room whose thermostat is neither pure nor steady."""
    count, period = len(gain), between(rng, 200, 4000)
    rate = (1 + rng.uniform(0, 0.08) * wander(rng, count, 10 * period)) / period
    angle = 2 * np.pi * (rate.cumsum() + rng.random())
    room = np.sin(angle) + rng.uniform(0, 0.3) * np.sin(2 * angle + 1) + np.sin(3 * angle) / 9
    frequency = 1e-11 * (gain * rng.standard_normal(count) + between(rng, 0.1, 3) * room)
    return frequency.cumsum() + between(rng, 1e-12, 2e-11) * gain * rng.standard_normal(count)


def sawtooth(rng, gain):
    """A receiver's pulse, on the nearest edge of a clock that wanders with the temperature."""
    count, tick = len(gain), between(rng, 4e-9, 40e-9)
    ticks_a_second = rng.random() + between(rng, 2, 20) * smooth_wander(rng, count, 5000)
    ticks_a_second += between(rng, 1e-4, 2e-3) * rng.standard_normal(count).cumsum()
    error = tick * (ticks_a_second.cumsum() % 1 - 0.5) + 0.3e-9 * rng.standard_normal(count)
    return gain * error + between(rng, 1e-9, 5e-9) * wander(rng, count, between(rng, 3e3, 2e4))


def locked(free, time_constant, damping=0.7):
    """What a second-order loop leaves of a clock's phase."""
    proportional, integral = 2 * damping / time_constant, 1 / time_constant**2
    return lfilter([1, -2, 1], [1, proportional + integral - 2, 1 - proportional], free)


def steered(rng, gain):
    count = len(gain)
    white = gain * rng.standard_normal((2, count))
    frequency = white[0] + between(rng, 0.003, 0.1) * white[1].cumsum()
    phase = locked(1e-11 * frequency.cumsum(), between(rng, 5, 500), rng.uniform(0.5, 1.2))
    return phase + between(rng, 1e-12, 3e-11) * gain * rng.standard_normal(count)


def heavy_tailed(rng, gain):
    """PTP offsets: whole nanoseconds, with a queue now and then and a servo that answers it."""
    delays = between(rng, 5, 100) * gain * rng.standard_t(rng.uniform(2.5, 6), len(gain))
    return 1e-9 * np.round(locked(delays, between(rng, 3, 100)))


def quantised(rng, gain):
    count, digit = len(gain), 1e-11 * between(rng, 0.5, 3)
    white = gain * rng.standard_normal((2, count))
    phase = 1e-11 * (white[0] + between(rng, 0.01, 1) * white[1].cumsum())
    return digit * np.round((phase + between(rng, 1e-15, 1e-10) * np.arange(count)) / digit)


KINDS = {
    "cycling room": cycling,
    "GNSS sawtooth": sawtooth,
    "steered": steered,
    "heavy tails": heavy_tailed,
    "quantised": quantised,
}


def largest_usual_step(phase):
    steps = np.diff(phase)
    return float(np.abs(steps - np.median(steps)).max())


def oven_warm_up(count):
    """A real crystal oven's fractional frequency from power-on. Its noise is 2e-10 at 1 s."""
    seconds = [5, 30, 60, 120, 180, 300, 600, 1200, 3600, 7200, 14400, 28800, 86400]
    ppb = [1100, 490, 110, -42, -20, -13, -8.8, -6.1, -3.2, -2, -0.9, -0.4, 0]
    curve = PchipInterpolator(np.log(seconds), ppb)
    return 1e-9 * curve(np.log(np.clip(np.arange(count), 5, 86400)))


def quiet_counter(rng, count):
    """Noise of a hundredth to one last digit, on a phase that wanders over a few digits or none."""
    phase = between(rng, 0.01, 1) * rng.standard_normal(count) + rng.random()
    phase += between(rng, 0.01, 20) * smooth_wander(rng, count, between(rng, 300, 30_000))
    phase += between(rng, 1e-4, 0.1) * rng.standard_normal(count).cumsum()
    return "phase", 1e-9 * np.round(
        phase + between(rng, 1e-6, 3) * np.arange(count) * rng.integers(2)
    )


def coarse_frequency_counter(rng, count):
    """A crystal from power-on, read to between 1e-10 and 1e-7."""
    digit = between(rng, 1e-10, 1e-7)
    frequency = oven_warm_up(count) + 1e-10 * rng.standard_normal(count) + rng.random() * digit
    frequency += between(rng, 1e-11, 1e-9) * smooth_wander(rng, count, 5000)
    if rng.random() < 0.5:  # with no dead time, what one gate rounds away is in the next
        return "frequency", digit * np.diff(np.round(frequency.cumsum() / digit), prepend=0)
    return "frequency", digit * np.round(frequency / digit)


def coarse_sawtooth(rng, count):
    """A receiver's pulse, on a counter that resolves 0.1 to 10 ns."""
    digit = between(rng, 1e-10, 1e-8)
    return "phase", digit * np.round(sawtooth(rng, np.ones(count)) / digit)


def slow_sawtooth(rng, count):
    """A receiver in a steady room, whose sawtooth hangs and ramps for many minutes on end."""
    tick = rng.choice([8e-9, 21e-9, 40e-9])
    ticks_a_second = rng.random() + between(rng, 0.2, 3) * smooth_wander(rng, count, 20_000)
    ticks_a_second += between(rng, 2e-5, 5e-4) * rng.standard_normal(count).cumsum()
    error = tick * (ticks_a_second.cumsum() % 1) + 0.3e-9 * rng.standard_normal(count)
    return "phase", error + between(rng, 1e-9, 5e-9) * smooth_wander(rng, count, 10_000)


def quiet_servo(rng, count):
    """Whole nanoseconds that are mostly 0, as ts2phc's offsets are."""
    noise = between(rng, 0.15, 1) * rng.standard_normal(count)
    return "phase", 1e-9 * np.round(locked(noise + 0.02 * rng.normal(size=count).cumsum(), 10))


COARSE_KINDS = {
    "quiet counter": quiet_counter,
    "coarse frequency counter": coarse_frequency_counter,
    "sawtooth on a coarse counter": coarse_sawtooth,
    "slow sawtooth": slow_sawtooth,
    "quiet servo": quiet_servo,
}
"""Healthy clocks whose readings rest or repeat. Each maker gives its input, and the readings."""


def logarithmic(count, age, power):
    """A frequency whose rate falls as (t + age)^-power. It is that of each slot's middle."""
    ratio = 1 + (np.arange(count) + 0.5) / age
    return np.log(ratio) if power == 1 else ratio ** (1 - power) - 1


def kinked(rng, count):
    """A frequency whose drift changes by about a half, some three times. It rises by about 1."""
    changes = 0.5 * rng.standard_normal(count) * (rng.random(count) < 3 / count)
    return np.cumsum(1 + changes.cumsum()) / count
