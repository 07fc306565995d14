"""What has been handed to the store, and waits in memory for a commit that succeeds."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from stabvard.channel.logbook import Entry
from stabvard.channel.spec import Series
from stabvard.running.thinning.digest import Digest
from stabvard.saved import as_json
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor
from stabvard.store.entries import MOST_ENTRIES
from stabvard.store.schema import CHUNK


def _slots_in(chunks: Iterable[list[Strip]]) -> int:
    return sum(len(part.values) for parts in chunks for part in parts)


@dataclass
class Unwritten:
    """The contents of the next commit. It is false while it has none."""

    chunks: dict[Series, dict[int, list[Strip]]] = field(default_factory=lambda: defaultdict(dict))
    """By chunk, strips in their order. Slots between them stay as stored."""
    states: dict[Series | str, dict[str, str | None]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """JSON by owner and part, and None for a part to be deleted."""
    digests: dict[Series, dict[tuple[int, int], Digest]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """By stride and era."""
    anchors: dict[Series, list[Anchor]] = field(default_factory=lambda: defaultdict(list))
    stale_anchors: dict[Series, int] = field(default_factory=dict)
    """The slot from which a series' stored anchors are of samples that were lost."""
    entries: deque[Entry] = field(default_factory=lambda: deque(maxlen=MOST_ENTRIES))

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @property
    def slots(self) -> int:
        return sum(_slots_in(chunks.values()) for chunks in self.chunks.values())

    def add_strips(self, series: Series, strips: Iterable[Strip]) -> None:
        chunks = self.chunks[series]
        for strip in strips:
            for number in range(strip.first // CHUNK, (strip.end - 1) // CHUNK + 1):
                part = strip.part(number * CHUNK, (number + 1) * CHUNK)
                parts = chunks.setdefault(number, [])
                if parts and parts[-1].first <= part.first <= parts[-1].end:
                    part = parts.pop().overlaid(part)
                parts.append(part)

    def keep_at_most(self, series: Series, count: int) -> int:
        """Drop a series' oldest chunks until `count` are left. Returns how many slots went."""
        chunks = self.chunks[series]
        return _slots_in(chunks.pop(number) for number in list(chunks)[:-count])

    def set_state(self, owner: Series | str, parts: Mapping[str, object]) -> None:
        for name, part in parts.items():
            self.states[owner][name] = None if part is None else as_json(part)

    def strips_of(self, series: Series) -> list[Strip]:
        chunks = sorted(self.chunks.get(series, {}).items())
        return [strip for _, strips in chunks for strip in strips]
