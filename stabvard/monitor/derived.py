"""Channels made from other channels: a difference, and one corner of a three-cornered hat."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import NamedTuple

from stabvard.formats.events import Break, Event, Reading
from stabvard.monitor.analysis import Analysis
from stabvard.monitor.intake import Intake
from stabvard.monitor.options import Options
from stabvard.monitor.report import Point, Report
from stabvard.stats.bounds import bound_ratios

_MAX_WAITING = 200_000
_PATIENCE = 40  # times stale_after
_LIKE_TERMS = 0.9


class _Sample(NamedTuple):
    when: float
    tag: float
    value: float
    epoch: int
    arrival: float


class Difference:
    """Feeds `target` with one channel less another, pairing samples under half a slot apart.

    Tagged samples are matched by their tags, and untagged ones by their arrival, in order.
    """

    def __init__(self, parents: Sequence[Intake], target: Intake) -> None:
        self._parents, self._target = parents, target
        self._tau0 = float(target.settings.conversion.tau0)
        self._waiting: list[OrderedDict[int, list[_Sample]]] = [OrderedDict(), OrderedDict()]
        self._sizes = [0, 0]
        self._tag = target.newest_time() or 0.0
        self._epochs = [parent.timeline.epoch for parent in parents]
        for side, parent in enumerate(parents):
            parent.timeline.listeners[self] = partial(self._add, side)

    def close(self) -> None:
        for parent in self._parents:
            del parent.timeline.listeners[self]

    def _add(self, side: int, slot: int, time: float | None, value: float) -> None:
        parent = self._parents[side]
        timeline, arrival = parent.timeline, parent.timeline.last_arrival
        tag = slot * self._tau0 if time is None else time
        when = tag if time is not None or arrival is None else arrival
        own = _Sample(when, tag, value, timeline.epoch, arrival or 0.0)
        key = round(when / self._tau0)
        if (other := self._partner(1 - side, key, own)) is None:
            self._wait(side, key, own)
            return
        first, second = (other, own) if side else (own, other)
        difference = first.value - second.value
        if parent.settings.conversion.input == "timestamp":
            difference = timeline.nearest_branch(difference, 0.0)
        events: list[Event] = [Reading(repr(difference), first.tag)]
        if self._epochs != [first.epoch, second.epoch]:
            self._epochs = [first.epoch, second.epoch]
            events.insert(0, Break("one of its two channels had a break", first.tag <= self._tag))
        self._tag = first.tag
        self._target.take(events, arrival)

    def _partner(self, side: int, key: int, own: _Sample) -> _Sample | None:
        waiting = self._waiting[side]
        for near in (key, key - 1, key + 1):
            queue = waiting.get(near)
            if queue and abs(queue[0].when - own.when) < self._tau0 / 2:
                # After a restart the same tags come round again, and must not meet the old ones.
                if queue[0].epoch < self._epochs[side]:
                    continue
                self._sizes[side] -= 1
                if len(queue) == 1:
                    del waiting[near]
                return queue.pop(0)
        return None

    def _wait(self, side: int, key: int, sample: _Sample) -> None:
        waiting = self._waiting[side]
        if key in waiting and waiting[key][0].epoch != sample.epoch:
            self._sizes[side] -= len(waiting.pop(key))
        waiting.setdefault(key, []).append(sample)
        self._sizes[side] += 1
        expired = sample.arrival - _PATIENCE * self._target.settings.stale_after
        while waiting and (
            self._sizes[side] > _MAX_WAITING or next(iter(waiting.values()))[0].arrival < expired
        ):
            self._sizes[side] -= len(waiting.popitem(last=False)[1])


def hat_report(pairs: Sequence[Report], options: Options) -> Report:
    """Clock A alone, from the reports of A-B, A-C and B-C: var A = (AB + AC - BC) / 2.

    The clocks must be independent. The edf is the pairs' times 2a^2 / (2a^2 + ab + ac + bc), the
    letters being the three variances (Ekstrom and Koppang, 2006).
    """
    tables = [{(point.estimator, point.tau): point for point in pair.points} for pair in pairs]
    names = [estimator.name for estimator in options.estimators]
    points = [
        _hat_point([table[key] for table in tables], options.confidence)
        for key in tables[0]
        if key[0] in names and all(key in table for table in tables)
    ]
    least = min(pairs, key=lambda pair: pair.samples)
    return Report(
        least.tau0,
        least.samples,
        least.missing,
        tuple(points),
        fill_ratio=least.fill_ratio,
        confidence=options.confidence,
    )


def _hat_point(pairs: list[Point], confidence: float | None) -> Point:
    ab, ac, bc = ((point.value or 0.0) ** 2 for point in pairs)
    a, b, c = (ab + ac - bc) / 2, max((ab + bc - ac) / 2, 0), max((ac + bc - ab) / 2, 0)
    terms = [point.terms for point in pairs]
    point = Point(pairs[0].estimator, pairs[0].tau, None, None, min(terms), reliable=False)
    if a <= 0:
        return point
    # Pairs that cover different stretches of time do not cancel.
    alike = min(terms) >= _LIKE_TERMS * max(terms) and all(pair.reliable for pair in pairs)
    point = replace(point, value=sqrt(a), raw=sqrt(a), reliable=alike)
    if confidence is None or not all(pair.edf for pair in pairs):
        return point
    edf = min(pair.edf or 0.0 for pair in pairs) * 2 / (2 + (b + c) / a + (b / a) * (c / a))
    if edf < 1:
        return replace(point, edf=edf, reliable=False)
    low, high = bound_ratios(edf, confidence)
    return replace(point, edf=edf, lower=sqrt(a) * float(low), upper=sqrt(a) * float(high))


class Hat:
    """One corner of a three-cornered hat, which answers as a channel's analysis does."""

    def __init__(self, pairs: Sequence[Analysis], options: Options) -> None:
        self.pairs = pairs
        self.options = options

    @property
    def head(self) -> int:
        return self.pairs[0].head

    @property
    def first(self) -> int:
        return self.pairs[0].first

    def report(self, length: int, *, bounds: bool = True) -> Report:
        return hat_report([pair.report(length, bounds=bounds) for pair in self.pairs], self.options)
