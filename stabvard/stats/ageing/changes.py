"""Finds what no smooth ageing explains in a record's bins: wild bins, steps, kinks and warm-ups.

The likeliest change is fitted and taken out, and then the next, until none is beyond chance. So
many changes of like size hide each other, and count as the clock's noise.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import ceil, log, sqrt
from typing import Literal, NamedTuple, get_args

import numpy as np

from stabvard.series.arrays import Bools, Floats
from stabvard.stats.ageing.bins import Bins
from stabvard.stats.ageing.curves import FittedCurves, fitted_bends, fitted_line, log_sum
from stabvard.stats.ageing.mixtures import Regression

ChangeKind = Literal["wild", "step", "kink", "warm_up"]
"""Wild bins come of a glitch or a phase step. A step is of the frequency, a kink of the drift."""

_MOST_CHANGES, _LEAST_FREEDOM = 10, 16  # round numbers
_NEEDED_GAINS = {"wild": 10.0, "step": 11.0, "kink": 9.0, "warm_up": 7.0}
"""Of log likelihood. The `ageing` study counts how often a steady clock passes them."""
_TIME_CONSTANTS = 0.7 * 1.3 ** np.arange(10)  # of a warm-up, in bins: up to an eighth of the record
_SETTLED = 0.3  # of its own uncertainty, to which a warm-up must have died away
_MISFIT = 0.02  # of a logarithmic curve, which no real clock follows more closely
_SHORTEST_LEG = 3  # bins on each side of a kink
_MOST_OUTAGES = 4  # the latest, after which a warm-up is looked for
_CLEARLY_BETTER = 3.0  # log evidence


class Change(NamedTuple):
    """One change, and its shape in the bins."""

    kind: ChangeKind
    bin: int
    """Where it begins."""
    shape: Floats
    unusable: range = range(0)
    """The bins that say nothing of the clock, since the change lies somewhere in them."""
    time_constant: float = 0.0
    size: float = 0.0
    uncertainty: float = 0.0

    @property
    def settled_at(self) -> int:
        """The bin from which a warm-up no longer shows."""
        decays = log(max(abs(self.size) / (_SETTLED * self.uncertainty), 3))
        return self.bin + ceil(self.time_constant * decays)

    def unusable_shapes(self) -> Floats:
        return np.eye(len(self.shape))[self.unusable]


class ChangesFit(NamedTuple):
    """A record's changes, and the straight line and the logarithmic curves that fit beside them."""

    changes: list[Change]
    regression: Regression
    line: FittedCurves
    bends: FittedCurves | None


class _Candidates(NamedTuple):
    """Some changes, with their shapes as rows, and the gain that each needs."""

    changes: Sequence[Change]
    shapes: Floats
    needed_gains: Floats

    @classmethod
    def of(cls, changes: Sequence[Change]) -> "_Candidates":
        shapes = np.array([change.shape for change in changes])
        return cls(changes, shapes, np.array([_NEEDED_GAINS[change.kind] for change in changes]))


@lru_cache(maxsize=2)  # most records have all their bins, and no change
def _candidates(
    known: bytes, averages_phase: bool, after_steps: tuple[int, ...], kinds: tuple[ChangeKind, ...]
) -> _Candidates:
    possible = _possible_changes(np.frombuffer(known, dtype=bool), averages_phase, after_steps)
    return _Candidates.of([change for change in possible if change.kind in kinds])


def _possible_changes(
    is_known: Bools, averages_phase: bool, after_steps: Sequence[int]
) -> Iterator[Change]:
    """`after_steps` are the bins that follow the steps and glitches that have been found."""
    count, known = len(is_known), np.flatnonzero(is_known).tolist()
    since = np.arange(count) - np.arange(count, dtype=float)[:, None]
    spikes, steps, kinks = np.eye(count), (since >= 0) * 1.0, np.maximum(since, 0) / count
    yield from (Change("wild", k, spikes[k], range(k, k + 1)) for k in known)
    for k in known[1:] if averages_phase else ():  # a phase step is shared by two bins
        yield Change("wild", k - 1, spikes[k - 1] + spikes[k], range(k - 1, k + 1))
    yield from (Change("step", k, steps[k], range(k - 1, k + 1)) for k in known[2:-1])
    yield from (Change("kink", k, kinks[k]) for k in known[_SHORTEST_LEG:-_SHORTEST_LEG])
    # A clock is switched on at the start, after an outage, or with a step or a glitch.
    after_outages = [k for k in known if k and not is_known[k - 1]][-_MOST_OUTAGES:]
    for k in sorted(
        k for k in {known[0], *after_outages, *after_steps} if k < count - _SHORTEST_LEG
    ):
        for time_constant in _TIME_CONSTANTS.tolist():
            decay = steps[k] * np.exp(-np.abs(since[k]) / time_constant)
            yield Change("warm_up", k, decay, time_constant=time_constant)


def _likeliest(regression: Regression, candidates: _Candidates) -> tuple[float, Change]:
    """The change that gains the most beyond what its kind needs, and by how much."""
    changes, shapes, needed_gains = candidates
    trials = regression.with_each(shapes)
    gains = log_sum(trials.log_likelihoods, axis=0) - log_sum(regression.log_likelihoods())
    gains -= needed_gains
    best = int(gains.argmax())
    fit = int(trials.log_likelihoods[:, best].argmax()), best
    size, uncertainty = float(trials.sizes[fit]), sqrt(trials.variances[fit])
    return float(gains[best]), changes[best]._replace(size=size, uncertainty=uncertainty)


def _next_change(so_far: ChangesFit, kinds: Sequence[ChangeKind]) -> Change | None:
    """The likeliest further change, on top of a straight line or of the best bent curve."""
    found, regression, line, bends = so_far
    after_steps = tuple(change.unusable.stop for change in found if change.unusable)
    possible = _candidates(*regression.bins_key, after_steps, tuple(kinds))
    gain, change = _likeliest(regression.also_fitting(line.best_shape), possible)
    if bends and bends.log_evidence > line.log_evidence + _CLEARLY_BETTER:
        gain += line.log_evidence - bends.log_evidence
        on_the_bend = _likeliest(regression.also_fitting(bends.best_shape), possible)
        gain, change = max((gain, change), on_the_bend, key=lambda pair: pair[0])
        if not change.unusable and abs(change.size) < _MISFIT * abs(bends.best_size):
            return None
    return change if gain > 0 else None


def _allowing_for(regression: Regression, changes: Sequence[Change]) -> Regression:
    for change in changes:
        regression = regression.also_fitting(*change.unusable_shapes(), change.shape)
    return regression


def _measured_again(start: Regression, so_far: ChangesFit) -> list[Change]:
    """The changes, each with its size beside all the others. One that they explain is dropped."""
    with_the_line, kept = start.also_fitting(so_far.line.best_shape), list(so_far.changes)
    for change in so_far.changes:
        others = [each for each in kept if each is not change]
        if change.kind != "wild":
            with_the_others = _allowing_for(with_the_line, others).also_fitting(
                *change.unusable_shapes()
            )
            gain, measured = _likeliest(with_the_others, _Candidates.of([change]))
            if change.kind == "step" or gain > 0:
                others.append(measured)
            kept = others
    return kept


def with_changes_fitted(
    bins: Bins,
    cycles: Sequence[Floats] = (),
    *,
    kinds: Sequence[ChangeKind] = get_args(ChangeKind),
    may_bend: bool = True,
) -> ChangesFit:
    """Fit a record's changes and its ageing. `cycles` are shapes that it is known to hold."""
    start = Regression.of(bins).also_fitting(*cycles)

    def with_changes(changes: list[Change], regression: Regression) -> ChangesFit:
        bends = fitted_bends(regression, bins) if may_bend else None
        return ChangesFit(changes, regression, fitted_line(regression, bins), bends)

    result = with_changes([], start)
    while len(result.changes) < _MOST_CHANGES and result.regression.freedom >= _LEAST_FREEDOM:
        if (change := _next_change(result, kinds)) is None:
            break
        result = with_changes([*result.changes, change], _allowing_for(result.regression, [change]))
        if change.kind == "warm_up":  # all up to its end will be cut off
            return result
    if not result.changes:
        return result
    if len(kept := _measured_again(start, result)) < len(result.changes):
        return with_changes(kept, _allowing_for(start, kept))
    return result._replace(changes=kept)
