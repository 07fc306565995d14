"""Searches a channel's newest samples for outliers, steps and glitches."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from stabvard.alerts.rule import Ahead, Subject
from stabvard.alerts.rules.jump_learning import (
    HISTORY,
    Finding,
    Search,
    difference_order,
    guessed_usual,
    relearned,
    relearning_interval,
    unexplained_differences,
)
from stabvard.series.arrays import Floats, count_present, true_runs
from stabvard.stats.events import large_steps
from stabvard.stats.events.matched_filter import (
    BRIDGED,
    FREQUENCY_STEP,
    LOOK_AHEAD,
    LOOK_BACK,
    OUTLIER,
    PHASE_STEP,
    SPAN,
    LearnedNoise,
    Part,
    model_of,
)
from stabvard.stats.events.step_in_gap import PRESUME_NO_STEP, SIDE, slope_reach, step_in_gap

LONGEST_LOOK = 1024  # slots
_KEPT_PARTS, _KEPT_GLITCHES = 256, 16
_GLITCH_SIZE, _GLITCH_LENGTH = 50, 7
"""A glitch has second differences of over `_GLITCH_SIZE` times the usual one (a round number), and
at least `_GLITCH_LENGTH` of them: two outliers make only six."""
_SAME_STEP = 6  # slots; the matched filters may place a large step this far from where it began
_BAND = 1.25  # times the least step: a sawtooth's height, and room for a line that is fitted askew
_BLIND = SPAN + 1  # slots on each side of a gap in which the matched filters see no event whole
_LONGEST_HISTORY = 1 << 21  # slots; some tens of milliseconds of work after a gap


def searched(subject: Subject, search: Search, sigma: float) -> tuple[list[Finding], Search]:
    """The events in the samples that came since the last search, and the search's new state."""
    stop = subject.head - LOOK_AHEAD
    start = stop - SPAN if search.scanned_to is None else search.scanned_to
    start = max(start, stop - 2 * LONGEST_LOOK)
    search = relearned(subject, replace(search, scanned_to=stop), start, sigma)
    large, search = _large_steps(subject, search, start)
    if (noise := search.noise) is None:
        return large, search
    findings, search = _scanned(subject, search, noise, start, stop)
    for gap_end in _ends_of_gaps(subject, start - _BLIND - SIDE, stop - _BLIND - SIDE):
        if step := _step_in_the_gap(subject, search, noise, gap_end, sigma):
            findings.append(step)
            search = replace(search, last_step=gap_end)
    return [*large, *(each for each in findings if not _is_known(each, search.large))], search


def _is_known(finding: Finding, large: Iterable[Finding]) -> bool:
    """Whether a finding is only one of the large steps again."""
    near = (step for step in large if abs(step.slot - finding.slot) <= _SAME_STEP)
    return any(finding.kind in (step.kind, "outlier", "glitch") for step in near)


def _large_steps(subject: Subject, search: Search, scanned_to: int) -> tuple[list[Finding], Search]:
    """The steps that are far beyond the noise, up to the newest samples."""
    options, head = subject.options, subject.head
    start = max(scanned_to if search.large_to is None else search.large_to, head - 3 * LONGEST_LOOK)
    usual = search.noise.usual if search.noise else guessed_usual(subject, search, start)
    if usual is None:
        return [], replace(search, large_to=head)
    strip = subject.recent(start - 2 * large_steps.CONTEXT, head)
    if count_present(strip.part(strip.first, start).values) < large_steps.CONTEXT:
        strip = subject.recent(start - HISTORY, head)
    steps, large_to = large_steps.large_steps(strip, options.kind, usual, start)
    findings = [
        Finding(slot, kind, size * options.scale if kind == "frequency_step" else size)
        for slot, kind, size in steps
    ]
    recent = (step for step in (*search.large, *findings) if step.slot > head - 4 * LONGEST_LOOK)
    last_step = findings[-1].slot if findings else search.last_step
    large = tuple(recent)[-_KEPT_GLITCHES:]
    return findings, replace(
        search, usual=usual, large_to=large_to, large=large, last_step=last_step
    )


def first_alarm(upcoming: Ahead, head: int, search: Search) -> int | None:
    """The head at which a large step that begins from `head` on, or has begun, may be confirmed."""
    if search.usual is None or search.large_to is None:
        return None
    if search.scanned_to is not None and search.large_to < search.scanned_to + LOOK_AHEAD:
        return head + 1
    values, order = upcoming.samples.readings, difference_order(upcoming.options)
    is_wild = np.abs(np.diff(values, order))[2 - order :] > large_steps.WILD * search.usual
    return head + int(is_wild.argmax()) + 3 if is_wild.any() else None


def nothing_to_find_before(ahead: Ahead, search: Search, interval: int) -> int:
    """The last head at which a search finds nothing, and has no need to learn the noise again."""
    start, noise, samples = search.scanned_to, search.noise, ahead.samples
    if start is None or noise is None or (origin := start - 2 * LOOK_BACK) < samples.first:
        return 0
    next_learning = search.learned_at + relearning_interval(start - ahead.first)
    head = min(next_learning + LOOK_AHEAD + interval - 1, start + LONGEST_LOOK, samples.end)
    is_near_an_event = any(part.position > origin - SPAN for part in search.explained) or any(
        end > origin for _, end in search.glitches
    )
    if is_near_an_event or start >= next_learning:
        return 0
    differences = np.diff(samples.part(origin, head).values, difference_order(ahead.options))
    if np.abs(differences).max() > large_steps.WILD * noise.usual:
        return 0
    origin = head - len(differences)
    suspect = model_of(noise).first_suspect(differences, start - origin, head - LOOK_AHEAD - origin)
    return head if suspect is None else origin + suspect


def stands_out(subject: Subject, noise: LearnedNoise, step: Finding) -> bool:
    """Whether a step is larger than what the clock does from one sample to the next anyway."""
    size = abs(step.size)
    if step.kind == "frequency_step":  # by the phase that it gains while it is in view
        size *= SPAN / 2 / subject.options.scale
    if size <= noise.least_step:
        return False
    # The teeth of a sawtooth can add up to a frequency step, or to a phase step of several ticks.
    return subject.options.kind != "phase" or not _keeps_to_a_line(subject, noise, step.slot)


def _keeps_to_a_line(subject: Subject, noise: LearnedNoise, slot: int) -> bool:
    """Whether the phase about a slot stays in a narrow band, as on a sawtooth's ramps."""
    strip = subject.recent(slot - LOOK_BACK, min(slot + LOOK_AHEAD, subject.head))
    places = np.flatnonzero(~np.isnan(strip.values))
    if len(places) < 0.75 * len(strip.values):  # a line would fit any step across a long gap
        return False
    phase = strip.values[places] - strip.values[places[0]]
    residuals = phase - np.polyval(np.polyfit(places, phase, 1), places)
    return bool(np.ptp(residuals) < _BAND * noise.least_step)


def _scanned(
    subject: Subject, search: Search, noise: LearnedNoise, start: int, stop: int
) -> tuple[list[Finding], Search]:
    """The events that the matched filters and the glitch test find from `start` to `stop`."""
    origin, model = start - LOOK_BACK, model_of(noise)
    differences = unexplained_differences(subject, search, origin, subject.head)
    findings, search = _glitches(subject, search, noise, differences, origin)
    while start < stop:
        if search.glitches or origin < start - LOOK_BACK:
            differences = unexplained_differences(subject, search, origin, subject.head)
        suspect = model.first_suspect(differences, start - origin, stop - origin)
        if suspect is None:
            break
        for parts, net in model.explain(differences, suspect):
            placed = (part._replace(position=origin + part.position) for part in parts)
            search = replace(search, explained=(*search.explained, *placed)[-_KEPT_PARTS:])
            if net is not None:
                findings.append(
                    _finding(subject, origin, _unless_an_echo(search, noise, origin, net))
                )
                if findings[-1].kind != "outlier" and stands_out(subject, noise, findings[-1]):
                    search = replace(search, last_step=findings[-1].slot)
        start = origin + suspect + 1
    return findings, search


def _glitches(
    subject: Subject, search: Search, noise: LearnedNoise, differences: Floats, origin: int
) -> tuple[list[Finding], Search]:
    """Find glitches: many wild samples close together, as from a servo that has to settle."""
    wild = origin + np.flatnonzero(np.abs(differences) > _GLITCH_SIZE * noise.usual)
    glitches, findings = [slots for slots in search.glitches if slots[1] > origin - HISTORY], []
    for slots in np.split(wild, np.flatnonzero(np.diff(wild) > SPAN) + 1) if len(wild) else ():
        first, end = int(slots[0]), int(slots[-1]) + SPAN
        if glitches and first <= glitches[-1][1] + SPAN:
            glitches[-1] = glitches[-1][0], end
        elif len(slots) >= _GLITCH_LENGTH:
            glitches.append((first - 2, end))
            findings.append(Finding(first, "glitch", _glitch_size(subject, first, int(slots[-1]))))
    last_step = findings[-1].slot if findings else search.last_step
    return findings, replace(
        search, glitches=tuple(glitches[-_KEPT_GLITCHES:]), last_step=last_step
    )


def _glitch_size(subject: Subject, first: int, last: int) -> float:
    """The peak to peak of a glitch's samples, less what the frequency offset adds meanwhile."""
    values = subject.recent(first - 2, last + 1).values
    steps = np.diff(subject.recent(first - 2 - LOOK_BACK, first - 1).values)
    if subject.options.kind == "phase" and len(steps := steps[~np.isnan(steps)]):
        values = values - np.median(steps) * np.arange(len(values))
    return float(np.nanmax(values) - np.nanmin(values))


def _unless_an_echo(search: Search, noise: LearnedNoise, origin: int, net: Part) -> Part:
    """The event `net`, or the larger outlier beside it if `net` is only that outlier's echo.

    Where outliers are usual, as in PTP, a servo's answer to one looks like steps.
    """
    gain = abs(net.size) * (SPAN / 2 if net.shape == FREQUENCY_STEP else 1)
    for part in search.explained if noise.has_tails and net.shape != OUTLIER else ():
        is_near = -2 <= origin + net.position - part.position <= LOOK_AHEAD
        if is_near and part.shape == OUTLIER and abs(part.size) > gain:
            return Part(part.position - origin, OUTLIER, part.size)
    return net


def _finding(subject: Subject, origin: int, net: Part) -> Finding:
    """A matched filter's event, with its slot in the channel and its size in the user's unit."""
    slot, phase = origin + net.position, subject.options.kind == "phase"
    if net.shape == FREQUENCY_STEP:
        return Finding(slot, "frequency_step", net.size * subject.options.scale)
    # In frequency data a phase step is one wild reading, and nothing tells the two apart.
    return Finding(slot, "phase_step" if phase and net.shape == PHASE_STEP else "outlier", net.size)


def _ends_of_gaps(subject: Subject, start: int, stop: int) -> Iterable[int]:
    """The first slot after each gap that is too long to bridge."""
    missing = np.isnan(subject.recent(start - BRIDGED - 1, stop).values)
    if not missing.any():
        return ()
    firsts, ends = true_runs(missing)
    ends = ends[(ends - firsts > BRIDGED) & (ends < len(missing))]
    return (start - BRIDGED - 1 + int(end) for end in ends)


def _histories(subject: Subject, gap_end: int) -> Iterator[tuple[int, Floats]]:
    """Ever longer stretches around a gap, each with its first slot, and none over a break."""
    reach = HISTORY
    while True:
        start = max(gap_end - reach, subject.first)
        strip = subject.stretch(start, subject.head)
        origin = max((start, *(slot for slot in strip.breaks if slot <= gap_end)))
        end = min((subject.head, *(slot for slot in strip.breaks if slot > gap_end)))
        yield origin, strip.part(origin, end).values
        if origin > gap_end - reach or reach >= _LONGEST_HISTORY:
            return
        reach *= 8


def _step_in_the_gap(
    subject: Subject, search: Search, noise: LearnedNoise, gap_end: int, sigma: float
) -> Finding | None:
    """A step in the gap that ends at this slot, or else in the slots beside it."""
    for origin, samples in _histories(subject, gap_end):
        after = gap_end - origin
        before = 1 + int(np.flatnonzero(~np.isnan(samples[:after])).max(initial=-1))
        if before >= PRESUME_NO_STEP.spans_in_the_past * (after - before + 2 * _BLIND):
            break
    # Before a long gap, the last samples were never searched.
    blind = _BLIND + LOOK_AHEAD if after - before > LONGEST_LOOK else _BLIND
    if search.last_step is not None and search.last_step >= origin + before - blind - SIDE:
        return None
    kind = "phase_step" if subject.options.kind == "phase" else "frequency_step"
    for end, start, unsettled in ((before, after, blind), (before - blind, after + _BLIND, 0)):
        past, new = samples[: max(end, 0)], samples[start:]
        # The forecast's slope must not be taken across an earlier step.
        since = (search.last_step or 0) + SPAN - origin
        if search.last_step and len(past) - since < slope_reach(start - end, unsettled):
            past = past[max(since, 0) :]
        step = step_in_gap(past, new, start - end, sigma, PRESUME_NO_STEP, unsettled=unsettled)
        if step and step.is_significant and abs(step.size) > noise.least_step:
            return Finding(gap_end, kind, step.size)
    return None
