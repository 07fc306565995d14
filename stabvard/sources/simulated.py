"""A simulated clock that keeps time with the real one, for the demo and for trying things out."""

import asyncio
import time
from dataclasses import dataclass

import numpy as np

from stabvard.config.sources import SimulatedConfig
from stabvard.saved import checked
from stabvard.series.arrays import Floats
from stabvard.sources.source import Outlet, Source
from stabvard.stats.noise.power_law import alpha_of
from stabvard.stats.noise.synthesis import ClockModel, SimulatedClock, h_for_deviation

_LONGEST_BACKLOG = 1000  # slots that are delivered late after a stop; older ones are skipped
_PIECE = 65536


class _Clock:
    """A configured clock, with what it follows and what it is measured against."""

    def __init__(self, config: SimulatedConfig, tau0: float) -> None:
        self._config, self._tau0 = config, tau0
        levels = {alpha_of(name): level for name, level in config.adev.items()}
        model = ClockModel(
            tau0=tau0,
            h={alpha: h_for_deviation(alpha, level, tau0) for alpha, level in levels.items()},
            offset=config.offset,
            drift_per_day=config.drift_per_day,
            noise_steps=config.noise_steps,
            cycles=[(float(period), amplitude) for period, amplitude in config.cycles],
            warm_ups=[(float(time_constant), size) for time_constant, size in config.warm_ups],
            ageing=config.ageing and (config.ageing[0], float(config.ageing[1]), 1.0),
            sawtooth=float(config.sawtooth or 0),
            steering=float(config.steering) if config.steering else None,
            tails=config.tails,
            quantum=float(config.quantum or 0),
        )
        self._clock = SimulatedClock(model, config.seed)
        self._reference, self._room = (
            _Clock(other, tau0) if other else None for other in (config.reference, config.room)
        )
        self._lagging, self._slot = np.zeros(1), 0

    def phase(self, count: int) -> Floats:
        phase = self._clock.phase(count)
        if self._room is not None and self._config.room is not None:
            from scipy.signal import lfilter  # slow to import

            times = (self._slot + np.arange(count)) * self._tau0
            warmth = self._room.phase(count) - self._config.room.offset * times
            pole = np.exp(-self._tau0 / float(self._config.lag or 1e-9))
            lagged, self._lagging = lfilter([1 - pole], [1, -pole], warmth, zi=self._lagging)
            phase += self._config.sensitivity * lagged
        self._slot += count
        return phase - self._reference.phase(count) if self._reference else phase


class SimulatedLog:
    """Lines of `unix_time value`, one for each slot from the epoch on."""

    def __init__(self, config: SimulatedConfig, epoch: float) -> None:
        self._tau0, self._epoch, self.slot = float(config.tau0), epoch, 0
        self._clock = _Clock(config, self._tau0)
        self._last = None if config.output == "phase" else self._clock.phase(1)

    def values(self, count: int) -> Floats:
        """The next readings, as numbers."""
        phase = self._clock.phase(count)
        self.slot += count
        if self._last is None:
            return phase
        before, self._last = self._last, phase[-1:]
        return np.asarray(np.diff(phase, prepend=before) / self._tau0)

    def due(self) -> int:
        """How many lines the present time calls for."""
        return max(int((time.time() - self._epoch) / self._tau0) + 1 - self.slot, 0)

    def skip(self, count: int) -> None:
        for done in range(0, count, _PIECE):
            self.values(min(_PIECE, count - done))

    def take(self, count: int) -> bytes:
        """The next `count` readings, as lines of text."""
        first = self.slot
        slots = enumerate(self.values(count).tolist(), first)
        return "".join(f"{self._epoch + k * self._tau0:.6f} {x!r}\n" for k, x in slots).encode()


@dataclass(frozen=True)
class SimulatedState:
    epoch: float
    slot: int


class SimulatedSource(Source):
    backlog = True

    def __init__(self, name: str, config: SimulatedConfig, outlet: Outlet) -> None:
        super().__init__(name, outlet)
        self._config = config
        self._epoch, self._slot = config.epoch or time.time(), 0

    def state(self) -> SimulatedState:
        return SimulatedState(self._epoch, self._slot)

    def resume(self, loaded: object) -> None:
        state = checked(SimulatedState, loaded)
        if self._config.epoch in (None, state.epoch):
            self._epoch, self._slot = state.epoch, state.slot

    async def session(self) -> None:
        lines = SimulatedLog(self._config, self._epoch)
        await asyncio.to_thread(lines.skip, max(self._slot, lines.due() - _LONGEST_BACKLOG))
        self.connected()
        while True:
            if due := lines.due():
                self.outlet.data(lines.take(min(due, 4096)))
                self._slot = lines.slot
            await asyncio.sleep(min(max(float(self._config.tau0) / 2, 0.02), 0.5))
