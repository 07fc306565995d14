"""A bounded view of a window: the means of every few samples, over its newest part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stabvard.series.arrays import Bools, Floats, Ints
from stabvard.stats.estimators.lossy_frequency import filled


@dataclass(frozen=True)
class AveragedRecord:
    """Units are slots and fractional frequency, so phase is in units of tau0."""

    stride: int
    means: Floats
    """Of `stride` samples each. NaN where too many are missing."""
    origins: Ints | None
    """For phase, a number for each mean that changes at a break. None for frequency."""

    @property
    def is_phase(self) -> bool:
        return self.origins is not None

    @cached_property
    def present(self) -> Bools:
        return np.asarray(~np.isnan(self.means))

    def frequency_of(self, means: Floats) -> Floats:
        """The unbroken frequency record that these means would give, had they our gaps and breaks.

        It is linear in `means`, so a model goes through just what the data went through.
        """
        if self.origins is None:
            return filled(means, ~self.present)
        if self.present.all():
            return filled(np.diff(means) / self.stride, np.diff(self.origins) != 0)
        known = np.flatnonzero(self.present)
        bridged = np.interp(np.arange(len(means)), known, means[known])
        widths, unknown = np.diff(known), np.ones(len(means) - 1, dtype=bool)
        unknown[known[0] : known[-1]] = np.repeat(np.diff(self.origins[known]) != 0, widths)
        return filled(np.diff(bridged) / self.stride, unknown)
