"""The averaged record: the newest part of a window, as the means of every few samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stabvard.series.arrays import Bools, Floats, Ints
from stabvard.series.filling import filled
from stabvard.series.phase_record import PhaseRecord


@dataclass(frozen=True)
class AveragedRecord:
    """The means of every `stride` samples. Frequency is fractional, and phase in units of tau0."""

    stride: int
    means: Floats
    """NaN where too many samples are missing."""
    origins: Ints | None
    """For phase, a number for each mean that changes at a break. None for frequency."""

    @property
    def is_phase(self) -> bool:
        return self.origins is not None

    @cached_property
    def present(self) -> Bools:
        return np.asarray(~np.isnan(self.means))

    def frequency_of(self, means: Floats) -> Floats:
        """The unbroken frequency that `means` give when they have this record's gaps and breaks.

        It is linear in `means`, so a model goes through just what the data went through.
        """
        means = np.where(self.present, means, np.nan)
        if self.origins is not None:
            means = PhaseRecord(means[None], self.origins).bridged_steps().values / self.stride
        return np.nan_to_num(filled(means, "mean").values)
