"""The samples that have found their slots, and wait for the analysis and the alerts."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from stabvard.series.arrays import Floats
from stabvard.series.strip import Correction, Position, Strip, flattened

_SHORT = 256  # slots; shorter strips are joined, since each piece costs far more than its samples
_LONGEST_PIECE = 32768  # slots; some ten milliseconds of work


@dataclass(frozen=True)
class Progress:
    """The slot that the alerts have reached, and the corrections that they have yet to see.

    The store holds only each slot's latest value. With these, a restart shows them in their turn.
    """

    watched: int
    unseen: tuple[Correction, ...] = ()


class Backlog:
    """A queue of strips and corrections in the order in which they happened.

    It hands them out in pieces that end where an alert is due. What an alert sees therefore depends
    on the readings alone, and not on when they were read, folded or saved.
    """

    def __init__(
        self,
        first: int,
        stored: list[Strip],
        progress: Progress,
        end: Position,
        masked: Callable[[Strip], Strip],
    ) -> None:
        """Queue the stored samples from slot `first` on, as the alerts have yet to see them.

        `stored` is flat and reaches `end`, so it has the unseen corrections in it already.
        `masked` gives a strip without its excluded readings.
        """
        self._masked = masked
        self.watched = progress.watched
        """The alerts take no notice of the slots before this."""
        corrections = deque(unseen for unseen in progress.unseen if unseen.slot >= first)
        self.position = Position(first, end.corrections - len(corrections))
        """How much has been handed out."""
        self.slots = 0
        """How many slots wait in the queue."""
        self._queue: deque[Strip | Correction] = deque()
        self._unseen: deque[Correction] = deque()
        undone = [correction.strip(undone=True) for correction in reversed(corrections)]
        for strip in flattened([*stored, *undone]):
            while corrections and corrections[0].head <= strip.end:
                cut = corrections[0].head
                self.extend([strip.part(strip.first, cut), corrections.popleft()])
                strip = strip.part(cut, strip.end)
            self.extend([strip])

    def __bool__(self) -> bool:
        return bool(self._queue)

    @property
    def is_rebuilding(self) -> bool:
        """Whether the next samples are ones that the alerts saw in an earlier run."""
        return bool(self._queue) and self.position.head < self.watched

    def progress(self) -> Progress:
        return Progress(max(self.position.head, self.watched), tuple(self._unseen))

    def extend(self, items: Iterable[Strip | Correction]) -> None:
        for item in items:
            if isinstance(item, Correction):
                self._unseen.append(item)
                self._queue.append(item)
            elif len(item.values):
                self.slots += len(item.values)
                last = self._queue[-1] if self._queue else None
                if (
                    isinstance(last, Strip)
                    and last.end == item.first
                    and item.end - last.first < _SHORT
                ):
                    self._queue[-1] = last.overlaid(item)
                else:
                    self._queue.append(item)

    def has_reached(self, limit: Position) -> bool:
        """Whether all that is queued before `limit` has been handed out."""
        if not self._queue:
            return True
        if isinstance(item := self._queue[0], Correction):
            return self.position.corrections >= limit.corrections
        return item.first >= limit.head

    def whole_samples_ahead(self, most: int) -> Floats:
        """The samples that come next, up to the first gap, break or correction."""
        item = self._queue[0] if self._queue else None
        if not isinstance(item, Strip) or item.first != self.position.head:
            return np.empty(0)
        values = self._masked(item.part(item.first, min((item.first + most, *item.breaks)))).values
        absent = np.isnan(values)
        return values[: absent.argmax()] if absent.any() else values

    def peek(self, limit: Position, due: int | None) -> Strip | None:
        """What `next_piece` would hand out, less excluded readings. None for a correction."""
        item = self._queue[0]
        if isinstance(item, Correction):
            return None
        stop = min(item.end, item.first + _LONGEST_PIECE, limit.head)
        if item.first < self.watched:
            stop = min(stop, self.watched)
        elif due is not None and due < stop:
            absent = ~self._masked(item.part(due - 1, stop)).heard_flags()
            if not absent.all():
                stop = max(due - 1, item.first) + int(absent.argmin()) + 1
        return self._masked(item.part(item.first, stop))

    def next_piece(self, limit: Position, due: int | None) -> Strip:
        """Hand out slots, up to the first reading that brings the head to `due`. A gap does not."""
        piece, item = self.peek(limit, due), self._queue.popleft()
        if isinstance(item, Correction):
            self._unseen.popleft()
            self.position = Position(self.position.head, self.position.corrections + 1)
            return item.strip()
        assert piece is not None
        if piece.end < item.end:
            self._queue.appendleft(item.part(piece.end, item.end))
        self.slots -= len(piece.values)
        self.position = Position(piece.end, self.position.corrections)
        return item.part(piece.first, piece.end)
