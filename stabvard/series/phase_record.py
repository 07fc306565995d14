"""Consecutive slots as phase, which is the form that every estimator starts from."""

from dataclasses import dataclass
from math import inf

import numpy as np

from stabvard.series.arrays import Bools, Floats, Origins
from stabvard.series.filling import Filled, filled
from stabvard.series.strip import Kind, Strip


@dataclass(frozen=True)
class PhaseRecord:
    """Phase in seconds, or for frequency samples their running sum. Slots are the last axis.

    A missing phase sample is NaN. A missing frequency sample is a break between two phase slots.
    """

    parts: Floats
    """One or two rows that add up to the phase. The second holds what the first rounded away."""
    origins: Origins | None
    """None if the record has no break."""

    @classmethod
    def of_samples(cls, samples: Floats, breaks: Bools | None, kind: Kind) -> "PhaseRecord":
        """From one series, or from a row for each of several. A frequency loses its offset."""
        phase = samples
        if kind == "frequency":
            missing = np.isnan(samples)
            first_present = np.take_along_axis(samples, missing.argmin(axis=-1, keepdims=True), -1)
            phase = np.zeros((*samples.shape[:-1], samples.shape[-1] + 1))
            np.cumsum(np.where(missing, 0, samples - first_present), axis=-1, out=phase[..., 1:])
            breaks = np.zeros(phase.shape, dtype=bool)
            breaks[..., 1:] = missing
        if breaks is None or not breaks.any():
            return cls(phase[None], None)
        return cls(phase[None], breaks.cumsum(axis=-1, dtype=np.uint32))

    @classmethod
    def of_strip(cls, strip: Strip, kind: Kind) -> "PhaseRecord":
        return cls.of_samples(strip.values, strip.break_flags() if strip.breaks else None, kind)

    def __len__(self) -> int:
        return int(self.parts.shape[-1])

    def part(self, start: int, stop: int) -> "PhaseRecord":
        origins = None if self.origins is None else self.origins[..., start:stop]
        return PhaseRecord(self.parts[..., start:stop], origins)

    def phase(self) -> Floats:
        """The parts added up. Summed frequency counts from its last slot."""
        if len(self.parts) == 1:
            return np.asarray(self.parts[0])
        return np.asarray((self.parts - self.parts[:, -1:]).sum(axis=0))

    def steps(self) -> Floats:
        """Phase differences between neighbouring slots; NaN across a gap or a break."""
        steps: Floats = np.diff(self.parts[0])
        for part in self.parts[1:]:
            steps += np.diff(part)
        if self.origins is not None:
            steps[self.origins[..., 1:] != self.origins[..., :-1]] = np.nan
        return steps

    def as_strip(self, kind: Kind) -> Strip:
        """The samples that it was made of, from slot 0 on."""
        if kind == "frequency":
            return Strip(0, self.steps())
        return Strip(0, self.phase(), tuple(self.break_indices()))

    def bridged_steps(self, longest: float = inf) -> Filled:
        """`steps`, with the mean step across each gap in the phase of up to `longest` slots."""
        phase, invented = filled(self.parts[0], "line", longest=longest, origins=self.origins)
        bridged = PhaseRecord(phase[None], self.origins) if invented.any() else self
        return Filled(bridged.steps(), invented[1:] | invented[:-1])

    def without_breaks(self, terms: Floats, span: int) -> Floats:
        """Of one term for each run of `span` intervals, make those NaN that hold a break."""
        if self.origins is None:
            return terms
        return np.where(self.origins[..., span:] == self.origins[..., :-span], terms, np.nan)

    def break_indices(self) -> list[int]:
        if self.origins is None:
            return []
        return list((np.flatnonzero(self.origins[1:] != self.origins[:-1]) + 1).tolist())
