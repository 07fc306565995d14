"""The drift at a record's end, and the frequency to come, from all the curves that fit it.

Units are slots, and the samples' own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, hypot, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from stabvard.series.arrays import Floats
from stabvard.stats.ageing.bins import Bins
from stabvard.stats.ageing.changes import Change, ChangesFit
from stabvard.stats.ageing.curves import FittedCurves, log_sum

# What it takes to call the ageing logarithmic: log evidence over a line's, and uncertainties of
# the curve's size. The `ageing` study counts the steady clocks that pass.
_ODDS_FOR_A_BEND, _SIZE_OF_A_BEND = 1.0, 5.0
# Shares of a logarithmic curve's rate and projection. They allow for the exponents that lie between
# those that are tried, and no real crystal keeps to a law more closely.
_RATE_ERROR, _PROJECTION_ERROR = 0.01, 0.05
_LEAST_LEFT = 0.2  # of a record, after a warm-up that has not ended. A round number
_TWO_SIGMAS = 0.9545


class Estimate(NamedTuple):
    value: float
    uncertainty: float
    """Half of the distance within which the truth lies with a chance of 95 %."""


@dataclass(frozen=True)
class AgeingFit:
    """The curves that fit the newest part of a record in which its clock has aged smoothly."""

    first: int
    """The slot at which that part begins."""
    bins: Bins
    found: ChangesFit
    warm_from: int | None = None
    """The slot at which the last warm-up had ended, if there was one."""
    swing: float = 0.0
    """By how much the drift has gone to and fro, as it may with the temperature."""
    unsettled: float = 0.0
    """A drift at the record's end that may not last: a warm-up's, or that of a very new kink."""

    @property
    def is_logarithmic(self) -> bool:
        line, bends = self.found.line, self.found.bends
        if bends is None or bends.significance < _SIZE_OF_A_BEND:
            return False
        return bends.log_evidence > line.log_evidence + _ODDS_FOR_A_BEND

    @property
    def chosen(self) -> FittedCurves:
        return self.found.bends if self.found.bends and self.is_logarithmic else self.found.line

    @property
    def _both(self) -> list[FittedCurves]:
        return [each for each in (self.found.line, self.found.bends) if each]

    @property
    def wanders(self) -> bool:
        """Whether the drift changes in a way that no curve follows."""
        evidences, wanders = self.chosen.trials.log_evidences, self.found.regression.wanders
        return bool(log_sum(evidences[wanders]) > log_sum(evidences[~wanders]))

    def end_of(self, change: Change) -> int:
        """The slot from which a kink or a warm-up no longer shows."""
        if change.kind == "kink":
            return self.first + self.bins.slots_of(range(change.bin, change.bin + 1)).stop
        latest = _latest_end(change, len(self.bins.known))
        return self.first + int(self.bins.edges[min(change.settled_at, latest)])

    def tail_of_a_warm_up(self) -> float:
        """The drift that a warm-up which has not ended still has, in the part that is left."""
        count, tails = len(self.bins.known), [0.0]
        for change in self.found.changes:
            if change.kind == "warm_up" and change.settled_at > _latest_end(change, count):
                decays = (_latest_end(change, count) - change.bin) / change.time_constant
                tails.append(abs(change.size) * exp(-decays) / change.time_constant)
        return max(tails) * count / self.bins.length

    def without_changes(self) -> Floats:
        """The bins' frequency as it would be with no steps, and with NaN in the unusable bins."""
        frequency = self.bins.frequency.copy()
        for change in self.found.changes:
            if change.kind == "step":
                frequency += change.size * (1 - change.shape)
            frequency[change.unusable] = np.nan
        return frequency

    def drift(self) -> Estimate:
        """The change of the frequency in a slot, at the record's end."""
        gains = [each.curves.final_rates() / self.bins.length for each in self._both]
        value, uncertainty = self._estimate(gains, np.zeros(1))
        of_the_law = _RATE_ERROR * value * self.is_logarithmic
        return Estimate(value, hypot(uncertainty, of_the_law, self.swing, self.unsettled))

    def change_after(self, slots: float) -> Estimate:
        """The change of the frequency over so many slots from the record's end."""
        ahead = slots / self.bins.length
        gains = [each.curves.frequency_at(1 + ahead)[:, 0] - 1 for each in self._both]
        noise = self.found.regression.future_variances(ahead * len(self.bins.known))
        value, uncertainty = self._estimate(gains, noise)
        of_the_law = _PROJECTION_ERROR * value * self.is_logarithmic
        return Estimate(
            value, hypot(uncertainty, of_the_law, hypot(self.swing, self.unsettled) * slots)
        )

    def _estimate(self, gains: Sequence[Floats], noise: Floats) -> Estimate:
        """What is `gains` times each curve's size, and has each mixture's `noise` on top of that.

        The value is that of the chosen kind of curve. The uncertainty allows for the other too.
        """
        means, variances, evidences, value = [], [], [], 0.0
        for fitted, gain in zip(self._both, gains, strict=True):
            trials = fitted.trials
            means.append(trials.sizes * gain)
            variances.append(trials.variances * gain**2 + trials.noise_scales * noise[:, None])
            evidences.append(trials.log_evidences)
            if fitted is self.chosen:
                value = float((means[-1] * _shares(trials.log_evidences)).sum())
        shares = _shares(np.hstack(evidences))
        matters = shares > 1e-6
        misses, sigmas = np.hstack(means)[matters] - value, np.sqrt(np.hstack(variances)[matters])
        return Estimate(value, _reach(misses, sigmas, shares[matters]) / 2)


def _latest_end(warm_up: Change, bins: int) -> int:
    """The bin at which a warm-up is taken to end, if it has not by then."""
    return warm_up.bin + round((1 - _LEAST_LEFT) * (bins - warm_up.bin))


def _shares(log_evidences: Floats) -> Floats:
    return np.asarray(np.exp(log_evidences - log_sum(log_evidences)))


def _reach(means: Floats, sigmas: Floats, shares: Floats) -> float:
    """The distance from zero that holds 95 % of a mixture of normal distributions."""
    mean_square = float(shares @ (means**2 + sigmas**2) / shares.sum())
    widest = sqrt(mean_square / (1 - _TWO_SIGMAS))  # by Chebyshev's inequality

    def excess(share_of_the_widest: float) -> float:
        reach = share_of_the_widest * widest
        held = ndtr((reach - means) / sigmas) - ndtr((-reach - means) / sigmas)
        return float(shares @ held / shares.sum() - _TWO_SIGMAS)

    return widest * float(brentq(excess, 0, 1, xtol=1e-12, rtol=1e-3))
