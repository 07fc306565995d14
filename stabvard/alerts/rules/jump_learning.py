"""What the search for jumps remembers, and how it learns the clock's noise."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stabvard.alerts.rule import Subject
from stabvard.analysis.options import AnalysisOptions
from stabvard.series.arrays import Floats
from stabvard.stats.events.matched_filter import (
    FEWEST_TO_LEARN,
    SHAPES,
    LearnedNoise,
    Part,
    learn_noise,
    rough_usual,
    second_differences,
    stretch_levels,
    with_a_sawtooth,
    without_loud_stretches,
)
from stabvard.stats.events.sawtooth import sawtooth_height
from stabvard.stats.events.steady_variance import last_digit

HISTORY = 4096  # slots; the thresholds are then known to a per cent or two
_RELEARN_AFTER = 512  # slots; sooner would follow the noise better, and cost more. A round number
_KEPT_LEVELS = 24  # one for each HISTORY, which at 1 Hz makes about a day
_NEWEST_STRETCHES = 8  # a louder noise that has lasted for half of them is learned
_SAWTOOTH_KEPT = 64 * HISTORY  # slots, which are three days at 1 Hz


class Finding(NamedTuple):
    """One event in a channel's samples."""

    slot: int
    kind: str
    """outlier, phase_step, frequency_step or glitch."""
    size: float
    """Seconds of phase, or fractional frequency."""


@dataclass(frozen=True)
class Search:
    """How far the search has come, and what it has learned on the way."""

    scanned_to: int | None = None
    noise: LearnedNoise | None = None
    learned_at: int = -_RELEARN_AFTER
    explained: tuple[Part, ...] = ()
    """What has been found, to be taken out of the samples so that it is found only once."""
    glitches: tuple[tuple[int, int], ...] = ()
    """The first and the last slot of each glitch. No shape explains one, so it is passed over."""
    last_step: int | None = None
    levels: tuple[tuple[int, float], ...] = ()
    """A slot and the noise's level up to it, for each HISTORY of the clock's past."""
    sawtooth: tuple[int, float] = (0, 0.0)
    """The slot at which a sawtooth was last seen, and its height."""
    usual: float | None = None
    """The learned noise's `usual`, or a guess at it until then."""
    large_to: int | None = None
    """The slot from which large steps have yet to be looked for."""
    large: tuple[Finding, ...] = ()
    """The latest large steps, which the slower searches will find again."""


def difference_order(options: AnalysisOptions) -> int:
    """How often the samples must be differenced to give second differences of the phase."""
    return 2 if options.kind == "phase" else 1


def relearning_interval(slots: int) -> int:
    """The slots after which the noise is learned again, for a channel with this much history."""
    return min(_RELEARN_AFTER, max(slots // 8, 32))


def relearned(subject: Subject, search: Search, slot: int, sigma: float) -> Search:
    """Learn the noise again if that is due, which is more often while the history is short.

    After an outage, what was known before it stays.
    """
    if slot - search.learned_at < relearning_interval(slot - subject.first):
        return search
    explained = tuple(part for part in search.explained if part.position >= slot - HISTORY)
    search = replace(search, learned_at=slot, explained=explained)
    history = unexplained_differences(subject, search, slot - HISTORY, slot)
    digit, levels = _last_digit(subject, slot - HISTORY, slot), stretch_levels(history)
    if not len(known := levels[~np.isnan(levels)]):
        return search
    past = (*search.levels, (slot, float(np.median(known))))
    normal = max(np.median([level for _, level in past]), np.median(known[-_NEWEST_STRETCHES:]))
    if slot - (search.levels[-1][0] if search.levels else subject.first) >= HISTORY:
        search = replace(search, levels=past[-_KEPT_LEVELS:])
    noise = learn_noise(without_loud_stretches(history, levels, max(normal, digit)), digit, sigma)
    noise = noise or search.noise or learn_noise(history, digit, sigma)
    search = replace(search, sawtooth=_sawtooth(subject, search, slot))
    return replace(search, noise=noise and with_a_sawtooth(noise, search.sawtooth[1]))


def _sawtooth(subject: Subject, search: Search, slot: int) -> tuple[int, float]:
    """`Search.sawtooth`, brought up to this slot."""
    phase = subject.recent(slot - 2 * _RELEARN_AFTER, slot).values
    if subject.options.kind == "phase" and (height := sawtooth_height(phase)):
        return slot, height
    return search.sawtooth if slot - search.sawtooth[0] < _SAWTOOTH_KEPT else (0, 0.0)


def unexplained_differences(subject: Subject, search: Search, start: int, stop: int) -> Floats:
    """Second differences, less the events that have been found in them."""
    result = second_differences(subject.recent(start, stop), subject.options.kind)
    for slot, shape, size in search.explained:
        if start <= slot < stop:
            affected = result[slot - start : slot - start + 3]
            affected -= size * SHAPES[shape][: len(affected)]
    for first, end in search.glitches:
        result[max(first - start, 0) : max(end - start, 0)] = np.nan
    return result


def guessed_usual(subject: Subject, search: Search, stop: int) -> float | None:
    history = unexplained_differences(subject, search, stop - 2 * FEWEST_TO_LEARN, stop)
    return rough_usual(history, _last_digit(subject, stop - 2 * FEWEST_TO_LEARN, stop))


def _last_digit(subject: Subject, start: int, stop: int) -> float:
    values = subject.recent(start, stop).values
    return last_digit(values, np.diff(values, difference_order(subject.options)))
