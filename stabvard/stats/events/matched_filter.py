"""Tells outliers, phase steps and frequency steps from noise, and from each other.

An autoregression fitted to the recent second differences of the phase whitens them, whatever the
noise. Each kind of event then has a known shape, which a matched filter finds (Tsay, 1988).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr, ndtri, stdtrit

from stabvard.series.arrays import Bools, Floats, mean_square, moving_sum
from stabvard.series.filling import filled
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind, Strip

OUTLIER, PHASE_STEP, FREQUENCY_STEP = range(3)
SHAPES = np.array([[1.0, -2, 1], [1, -1, 0], [1, 0, 0]])
"""What an outlier, a phase step and a frequency step leave in the second differences."""

ORDER = 16  # of the autoregression; a round number
SPAN = ORDER + 3  # slots that an event covers once it is whitened
LOOK_BACK = 4 * ORDER
LOOK_AHEAD = 2 * SPAN
FEWEST_TO_LEARN = 256  # second differences; fewer would start sooner and fit worse. A round number
BRIDGED = 3  # slots; a longer gap is judged by `step_in_gap`
# The numbers below are round. The `real_alerts` study checks the false alerts and delays they give.
_LOUDER = 1.5  # times the learned noise, from which the thresholds rise with it
_MAX_PARTS = 10  # shapes fitted around one suspect
_SAME_EVENT = 4  # slots; parts this close are one event
_STEP_HANDICAP = 2.0  # in z^2: an unclear event is taken for an outlier, which wakes nobody
_QUANTILES = np.array([0.25, 0.5, 0.75, 0.9, 0.995])
_GAUSSIAN_WITHIN = 0.12  # the share by which the quantiles may disagree on a Gaussian's width
# Of the usual second difference. The larger still sees a step of ten times a white phase noise.
_LEAST_GAUSSIAN_STEP, _LEAST_OTHER_STEP = 0.6, 1.2
_LEAST_DIGITS = 2.5  # the least step, in units of the readings' last digit
_STRETCH, _LOUD_STRETCH = 64, 3  # slots, and times the normal level from which one is not learned
_NO_NOISE = 300  # times the 90 % quantile; no sawtooth or tail is that large, only an event
_FEWEST_FOR_A_GUESS = 24  # second differences
_GUESS_MARGIN = 15  # times their 90 % quantile, since a sawtooth may be hiding in so few
_HEAVY_TAIL = 4.6  # the usual second difference over the median one; 4.16 for Gaussian noise


class Part(NamedTuple):
    """One shape at one position; `size` is in the unit of the second differences."""

    position: int
    shape: int
    size: float


def second_differences(strip: Strip, kind: Kind) -> Floats:
    """The second difference of the phase that ends at each sample, with short gaps bridged.

    The noise is learned from bridged samples too, so that the filter expects what bridging does.
    """
    origins = strip.break_flags().cumsum() if strip.breaks else None
    frequency = filled(strip.values, "line", longest=BRIDGED, origins=origins).values
    if kind == "phase":
        frequency = np.append(np.nan, PhaseRecord(frequency[None], origins).steps())
    return np.append(np.nan, frequency[1:] - frequency[:-1])


def _loudness(whitened: Floats, parts: Floats, strengths: Floats) -> float:
    """How far the noise here has grown since it was learned, which is no jump.

    Only the parts that stand out from the louder noise are taken out before measuring it again.
    """
    loudness = 0.0
    for _ in range(3):
        residual = whitened - parts[:, strengths >= loudness].sum(axis=1)
        stretches = residual[-LOOK_AHEAD - 2 * SPAN : -LOOK_AHEAD], residual[-LOOK_AHEAD:]
        loudness = max(mean_square(part) ** 0.5 for part in (*stretches, residual[-SPAN:]))
        if loudness < _LOUDER:
            return 1.0
    return float(loudness)


@dataclass(frozen=True)
class LearnedNoise:
    """The filter that whitens the second differences, and the threshold for each shape."""

    taps: tuple[float, ...]
    offset: float
    limits: tuple[float, ...]
    usual: float
    """The largest second difference that the clock makes in the ordinary way."""
    least_step: float
    """A smaller step may be the clock's own noise, however plain it is to the filter."""
    has_tails: bool


def _usual_and_least_step(sizes: Floats) -> tuple[float, float]:
    """`LearnedNoise.usual` and `least_step`, from the sorted sizes of the second differences.

    A sawtooth looks like white noise until it slows down, and then makes steps of its height, which
    is the top of its second differences. Where they look Gaussian a step is under half of that.
    """
    quantiles = sizes[(_QUANTILES * len(sizes)).astype(int)]
    usual, shape = float(quantiles[-1]), quantiles / ndtri((1 + _QUANTILES) / 2)
    is_gaussian = np.ptp(shape) < (_GAUSSIAN_WITHIN + 4 / len(sizes) ** 0.5) * np.median(shape)
    caution = 1 + FEWEST_TO_LEARN / len(sizes) / 2
    return usual, usual * caution * (_LEAST_GAUSSIAN_STEP if is_gaussian else _LEAST_OTHER_STEP)


def stretch_levels(history: Floats) -> Floats:
    """How loud each stretch of some second differences is: the upper quartile of their sizes."""
    rows = history[len(history) % _STRETCH :].reshape(-1, _STRETCH)
    present = rows[~np.isnan(rows)]
    sizes = np.sort(np.abs(rows - (np.median(present) if len(present) else 0.0)), axis=1)
    counts = np.count_nonzero(~np.isnan(sizes), axis=1)
    return np.where(counts >= _STRETCH // 4, sizes[np.arange(len(rows)), counts * 3 // 4], np.nan)


def without_loud_stretches(history: Floats, levels: Floats, normal: float) -> Floats:
    """Second differences without any warm-up, burst or earlier fault, which would dull a search.

    `levels` are their `stretch_levels`, and `normal` is the level that the clock usually has.
    """
    is_loud = levels > _LOUD_STRETCH * normal
    is_loud[1:] |= is_loud[:-1].copy()  # its two ends may lie in the stretches beside it
    is_loud[:-1] |= (levels > _LOUD_STRETCH * normal)[1:]
    left_out = np.append(np.full(len(history) % _STRETCH, is_loud[0]), is_loud.repeat(_STRETCH))
    return np.where(left_out, np.nan, history)


def rough_usual(history: Floats, digit: float) -> float | None:
    """A cautious `LearnedNoise.usual`, from too few second differences to learn the noise."""
    present = history[~np.isnan(history)]
    if len(present) < _FEWEST_FOR_A_GUESS:
        return None
    sizes = np.sort(np.abs(present - np.median(present)))
    return _GUESS_MARGIN * max(float(sizes[len(sizes) * 9 // 10]), digit) or None


def with_a_sawtooth(noise: LearnedNoise, height: float) -> LearnedNoise:
    """The noise of a clock that has a sawtooth of this height, even if it is hiding just now."""
    least_step = max(noise.least_step, _LEAST_OTHER_STEP * height)
    return replace(noise, usual=max(noise.usual, height), least_step=least_step)


def learn_noise(history: Floats, digit: float, sigma: float) -> LearnedNoise | None:
    """Learn the noise of a history of second differences, given the readings' last digit.

    Returns None if there are too few differences, or all are the same.
    """
    present = history[~np.isnan(history)]
    if len(present) < FEWEST_TO_LEARN:
        return None
    middle = float(np.partition(present, len(present) // 2)[len(present) // 2])
    sizes = np.sort(np.abs(present - middle))
    sizes = sizes[sizes <= _NO_NOISE * max(float(sizes[len(sizes) * 9 // 10]), digit)]
    usual, least_step = _usual_and_least_step(sizes)
    usual, least_step = max(usual, digit), max(least_step, _LEAST_DIGITS * digit)
    has_tails = usual > _HEAVY_TAIL * float(sizes[len(sizes) // 2])
    wild = 4 * max(float(sizes[len(sizes) * 9 // 10]), digit)
    history = np.where(np.abs(history - middle) > wild, np.nan, history)
    absent = np.isnan(history)
    if not (unit := float(history[~absent].std())) > 1e-100:
        return None
    lagged = sliding_window_view((history - middle) / unit, len(history) - ORDER)[::-1].copy()
    if absent.any():
        lagged = lagged.compress(moving_sum(absent.astype(float), ORDER + 1) == 0, axis=1)
    if (count := lagged.shape[1]) < FEWEST_TO_LEARN or not np.ptp(lagged[0]) > 0:
        return None
    means = lagged.mean(axis=1)
    gram = lagged @ lagged.T - count * np.outer(means, means)
    means += middle / unit
    gram += 1e-9 * gram[0, 0] * np.eye(ORDER + 1)
    weights = np.append(1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0]))
    # The fit flatters the data it was made from, and does worse on new data.
    optimism = ((count + ORDER) / (count - ORDER)) ** 0.5
    spread = float(weights @ gram @ weights / count) ** 0.5 * optimism
    taps, offset = weights / (spread * unit), float(means @ weights) / spread
    # On a coarse counter one step of the last digit is no event.
    coarseness = max(digit / (unit * (gram[0, 0] / count) ** 0.5), 1)
    whitened = np.append(np.zeros(ORDER), np.convolve(history, taps, "valid") - offset)
    whitened[np.isnan(whitened)] = 0
    limits = []
    for shape in SHAPES:
        matched = np.convolve(taps, shape)
        matched /= np.linalg.norm(matched)
        scores = np.correlate(whitened, matched)
        scale = max(float(scores @ scores / count) ** 0.5 * optimism, 1)
        overlap = np.correlate(matched, matched, "full")
        degrees = (count - ORDER) / float(overlap @ overlap)
        limits.append(float(-stdtrit(degrees, float(ndtr(-sigma))) * scale * coarseness))
    return LearnedNoise(tuple(taps.tolist()), offset, tuple(limits), usual, least_step, has_tails)


class JumpModel:
    """Finds and sizes events in second differences of a known noise."""

    def __init__(self, noise: LearnedNoise) -> None:
        self._taps, self._offset = np.array(noise.taps), noise.offset
        self._limits = np.array(noise.limits)
        self._shapes = np.array([np.convolve(self._taps, shape) for shape in SHAPES])
        self._norms = np.linalg.norm(self._shapes, axis=1)
        self._shapes /= self._norms[:, None]

    def _whitened(self, differences: Floats) -> Floats:
        valid = np.convolve(differences, self._taps, "valid") - self._offset
        return np.concatenate((np.full(ORDER, np.nan), valid))

    def first_suspect(self, differences: Floats, start: int, stop: int) -> int | None:
        """The first position from `start` to `stop` at which any shape passes its threshold."""
        whitened = self._whitened(differences)[start : stop + SPAN - 1]
        whitened[np.isnan(whitened)] = 0
        scores = np.array([np.correlate(whitened, shape) for shape in self._shapes])
        over = np.flatnonzero((np.abs(scores) > self._limits[:, None]).any(axis=0))
        return start + int(over[0]) if len(over) else None

    def explain(
        self, differences: Floats, suspect: int
    ) -> Iterator[tuple[list[Part], Part | None]]:
        """Each event near `suspect`: its parts, and what they amount to, if that can be told."""
        start = suspect - LOOK_BACK + ORDER
        whitened = self._whitened(differences)[start : suspect + LOOK_AHEAD]
        seen = ~np.isnan(whitened)
        whitened = np.nan_to_num(whitened)
        chosen, columns, fitted = self._pursued(whitened, seen)
        strengths = np.abs(fitted) / self._limits[[shape for shape, _ in chosen]]
        loudness = _loudness(whitened, columns * fitted, strengths)
        covariance = np.linalg.pinv(columns.T @ columns)
        order = sorted(range(len(chosen)), key=lambda index: chosen[index][1])
        apart = np.diff([chosen[index][1] for index in order]) > _SAME_EVENT
        for members in np.split(np.array(order, dtype=int), np.flatnonzero(apart) + 1):
            parts = [
                Part(start + chosen[i][1], chosen[i][0], fitted[i] / self._norms[chosen[i][0]])
                for i in members
            ]
            if not parts or parts[0].position > suspect + SPAN - 1:
                return
            first, last = parts[0].position - start, parts[-1].position - start
            if strengths[members].max() < loudness:
                continue
            in_view = first >= 2 and seen[first - 2 : last + SPAN].all()
            errors = covariance[np.ix_(members, members)]
            yield parts, self._net(parts, errors, loudness) if in_view else None

    def _pursued(
        self, whitened: Floats, seen: Bools
    ) -> tuple[list[tuple[int, int]], Floats, Floats]:
        """Fit shapes one by one, each explaining most of what is left, until nothing stands out.

        Returns the (shape, position) of each, their whitened forms as columns, and their sizes.
        """
        length = len(whitened)
        shifted = np.zeros((len(SHAPES), length, length + SPAN))
        for position in range(length):
            shifted[:, position, position : position + SPAN] = self._shapes
        candidates = (shifted[..., :length] * seen).reshape(-1, length)
        limits = np.repeat(self._limits, length)
        handicaps = np.repeat([0, _STEP_HANDICAP, _STEP_HANDICAP], length)
        picked: list[int] = []
        fitted: Floats = np.empty(0)
        residual, free = whitened, candidates
        while len(picked) < _MAX_PARTS:
            room = np.einsum("cl,cl->c", free, free)
            scores = np.where(room > 1e-6, (free @ residual) ** 2 / np.maximum(room, 1e-6), 0)
            if not (scores > (limits * (0.7 if picked else 1)) ** 2).any():
                break
            picked.append(int(np.argmax(scores - handicaps)))
            direction = free[picked[-1]] / room[picked[-1]] ** 0.5
            free = free - np.outer(free @ direction, direction)
            fitted = np.asarray(np.linalg.lstsq(candidates[picked].T, whitened)[0], dtype=float)
            residual = whitened - fitted @ candidates[picked]
        return [divmod(index, length) for index in picked], candidates[picked].T, fitted

    def _net(self, parts: list[Part], covariance: Floats, loudness: float) -> Part:
        """The one event that these parts amount to.

        Steps that undo each other within a few slots leave only an outlier.
        """
        largest = max(parts, key=lambda part: abs(part.size))
        for shape in (FREQUENCY_STEP, PHASE_STEP):
            weights = np.array([part.shape == shape for part in parts], dtype=float)
            size = sum(part.size for part in parts if part.shape == shape)
            if shape == PHASE_STEP:  # frequency steps that cancel leave the phase they gained
                lever = np.array([-p.position * (p.shape == FREQUENCY_STEP) for p in parts], float)
                lever += parts[0].position * (lever != 0)
                size += float(lever @ [part.size for part in parts])
                weights += lever * self._norms[PHASE_STEP] / self._norms[FREQUENCY_STEP]
            error = max(float(weights @ covariance @ weights), 0) ** 0.5 / self._norms[shape]
            if weights.any() and abs(size) > self._limits[shape] * loudness * error:
                return Part(parts[0].position, shape, float(size))
        return Part(largest.position, OUTLIER, float(largest.size))


@lru_cache(maxsize=2048)
def model_of(noise: LearnedNoise) -> JumpModel:
    return JumpModel(noise)
