"""Pairs the samples of two channels, for the channel that is their difference."""

from collections import OrderedDict
from dataclasses import dataclass
from math import remainder
from typing import NamedTuple

from stabvard.formats.events import Break
from stabvard.intake.intake import Intake
from stabvard.intake.timeline import Placed

_MAX_WAITING = 200_000  # samples on each side; some 40 MB
_PATIENCE = 40  # times stale_after: ten minutes by default, which covers a sender's reconnection
_PAGE = 256  # slots of time whose unpaired samples are saved together


class _Sample(NamedTuple):
    when: float
    """The time tag, or without one the arrival."""
    tag: float
    value: float
    origin: int
    arrival: float


class Unpaired(NamedTuple):
    """The samples of one channel that wait near one slot of time."""

    turn: int
    """Which of these began to wait first."""
    side: int
    key: int
    samples: tuple[_Sample, ...]


@dataclass(frozen=True)
class PairingState:
    origins: tuple[int, int] | None
    """Of the two channels' phase in the newest pair. With None, the next pair is a break."""
    newest_tag: float | None = None
    tag_of_break: float | None = None
    turns: int = 0


class Pairing:
    """Feeds `target` with one channel less another, pairing samples under half a slot apart.

    Tagged samples are matched by their tags, and untagged ones by their arrival, in order.
    """

    def __init__(
        self,
        target: Intake,
        first: Intake,
        shift: int,
        state: PairingState,
        pages: dict[str, tuple[Unpaired, ...]],
    ) -> None:
        """The second channel's samples belong `shift` slots later than they say."""
        self._target = target
        # Timestamps are known only within their cycle, and a mixer's gain may be the target's own.
        own, parent = target.options.conversion, first.options.conversion
        self._cycle = parent.cycle if parent.input == "timestamp" else None
        self._gain = float(own.scale / abs(parent.scale)) if own.beat else 1.0
        self._delay = shift * float(own.tau0)
        self._tau0 = float(target.options.conversion.tau0)
        self._origins, self._newest_tag = state.origins, state.newest_tag
        self._tag_of_break, self._turns = state.tag_of_break, state.turns
        self._waiting: list[OrderedDict[int, Unpaired]] = [OrderedDict(), OrderedDict()]
        self._sizes = [0, 0]
        self._pages = dict(pages)
        self._changed_pages: set[int] = set()
        for queue in sorted(queue for page in pages.values() for queue in page):
            self._waiting[queue.side][queue.key] = queue
            self._sizes[queue.side] += len(queue.samples)

    def state(self) -> PairingState:
        return PairingState(self._origins, self._newest_tag, self._tag_of_break, self._turns)

    def pages(self) -> dict[str, tuple[Unpaired, ...]]:
        for number in self._changed_pages:
            keys = range(number * _PAGE, (number + 1) * _PAGE)
            page = tuple(side[key] for side in self._waiting if side for key in keys if key in side)
            self._pages.pop(str(number), None)
            if page:
                self._pages[str(number)] = page
        self._changed_pages.clear()
        return dict(self._pages)

    def add(self, side: int, placed: Placed) -> None:
        slot, time, value, origin, arrival = placed
        tag = slot * self._tau0 if time is None else time
        when = tag if time is not None or arrival is None else arrival
        when += self._delay * side
        own, key = _Sample(when, tag, value, origin, arrival or 0.0), round(when / self._tau0)
        if (other := self._partner(1 - side, key, own)) is None:
            self._wait(side, key, own)
        elif side:
            self._subtract(other, own, arrival)
        else:
            self._subtract(own, other, arrival)

    def _subtract(self, first: _Sample, second: _Sample, arrival: float | None) -> None:
        is_earlier = self._newest_tag is not None and first.tag <= self._newest_tag
        if self._origins != (first.origin, second.origin):
            self._origins, self._tag_of_break = (first.origin, second.origin), first.tag
            self._target.take([Break("one of its two channels had a break", is_earlier)])
        elif self._lies_just_before_the_break(first.tag):
            return  # it is late, and has the new origin
        self._newest_tag = first.tag
        difference = first.value - second.value
        if self._cycle:
            difference = remainder(difference, self._cycle)
        self._target.place(difference * self._gain, first.tag, arrival)

    def _lies_just_before_the_break(self, tag: float) -> bool:
        reach = self._target.timeline.horizon * self._tau0
        return self._tag_of_break is not None and 0 < self._tag_of_break - tag <= reach

    def _partner(self, side: int, key: int, own: _Sample) -> _Sample | None:
        for near in (key, key - 1, key + 1):
            queue = self._waiting[side].get(near)
            if queue is None or abs(queue.samples[0].when - own.when) >= self._tau0 / 2:
                continue
            # After a counter's restart the same tags come round again, and must not meet old ones.
            if self._origins is None or queue.samples[0].origin >= self._origins[side]:
                self._replace(queue, queue.samples[1:])
                return queue.samples[0]
        return None

    def _wait(self, side: int, key: int, sample: _Sample) -> None:
        waiting = self._waiting[side]
        if key in waiting and waiting[key].samples[0].origin != sample.origin:
            self._replace(waiting[key], ())
        if (queue := waiting.get(key)) is None:
            queue, self._turns = Unpaired(self._turns, side, key, ()), self._turns + 1
        self._replace(queue, (*queue.samples, sample))
        expired = sample.arrival - _PATIENCE * self._target.options.stale_after
        while oldest := next(iter(waiting.values()), None):
            if self._sizes[side] <= _MAX_WAITING and oldest.samples[0].arrival >= expired:
                break
            self._replace(oldest, ())

    def _replace(self, queue: Unpaired, samples: tuple[_Sample, ...]) -> None:
        turn, side, key, old = queue
        self._sizes[side] += len(samples) - len(old)
        self._changed_pages.add(key // _PAGE)
        if samples:
            self._waiting[side][key] = Unpaired(turn, side, key, samples)
        else:
            del self._waiting[side][key]


def inferred_state(parents: list[Intake], target: Intake) -> PairingState:
    """For a difference with samples but no record of its parents' origins at the newest one.

    They still have those origins if each parent's last break lies before that sample.
    """
    tau0, newest = float(target.options.conversion.tau0), target.newest_time()
    if newest is None:
        return PairingState(None)
    for side, parent in enumerate(parents):
        timeline = parent.timeline
        if (time := parent.newest_time()) is not None:
            lead = time - newest
        elif side == 0:
            lead = (timeline.head - 1) * tau0 - newest
        else:
            lead = (timeline.last_arrival or 0.0) - (target.timeline.last_arrival or 0.0)
        if not -1 < lead / tau0 < timeline.head - timeline.origin - 0.5:
            return PairingState(None, newest)
    return PairingState((parents[0].timeline.origin, parents[1].timeline.origin), newest)
