"""Merges logs, which have been read into a scratch store, into a channel's history."""

import contextlib
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from stabvard.channel.spec import ChannelSpec, Series
from stabvard.channel.state import ChannelState
from stabvard.errors import DataError, StoreInUse
from stabvard.intake.tagged import rollover_warning
from stabvard.series.alignment import Link
from stabvard.series.arrays import count_present
from stabvard.series.dates import WEEK_ROLLOVER, rollovers_between
from stabvard.series.strip import Strip
from stabvard.series.time_map import Anchor, TimeMap
from stabvard.store import opening
from stabvard.store.importing.derived import hull, update_derived
from stabvard.store.importing.merge import Merge
from stabvard.store.importing.placement import added_anchors, placement
from stabvard.store.ownership import give_to_the_owner_of
from stabvard.store.past import reading
from stabvard.store.reader import Reader
from stabvard.store.schema import FILE_NAME, SCRATCH_NAME, owner_of
from stabvard.store.store import Store


class Log(NamedTuple):
    """Files that follow on from each other, and are one series of the scratch store."""

    series: Series
    samples: int
    hash: str
    """Of these files and those before them."""


@contextlib.contextmanager
def scratch_store(folder: Path) -> Iterator[Store]:
    """An empty store in a state folder. If a kill leaves it behind, the next start removes it."""
    scratch = folder / SCRATCH_NAME
    if scratch.exists():
        try:
            opening.lock(scratch).close()
        except StoreInUse:
            raise OSError("another import is under way; wait for it to end") from None
        shutil.rmtree(scratch)
    scratch.mkdir()
    try:
        give_to_the_owner_of(folder, scratch)
        with contextlib.closing(Store(scratch)) as store:
            yield store
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@dataclass
class Import:
    """One import into one channel, and into those that are made from it."""

    store: Store
    specs: Mapping[str, ChannelSpec]
    spec: ChannelSpec
    start: float | None
    """The date of the first reading, for logs that have none."""
    counts: Counter[str] = field(default_factory=Counter)
    derived: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    was_imported_before: bool = False

    def run(self, logs: Sequence[Log]) -> None:
        """All takes effect together, or nothing does."""
        scratch = self.store.path.parent / SCRATCH_NAME / FILE_NAME
        with reading(scratch) as reader, self.store.one_transaction():
            # Pruning goes by what was stored before any of the logs.
            before_the_import = Merge(self.store, self.spec)
            for log in logs:
                self._add(reader, log)
            before_the_import.prune()
        if self.counts["too old"]:
            self.remarks.append(
                "to keep older samples, raise the channel's retention and import again"
            )

    def summary(self) -> str:
        if self.was_imported_before:
            return "0 samples added; these files were imported before"
        counts = self.counts
        others = (
            f"{count:,} {what}" for what, count in counts.items() if count and what != "added"
        )
        return "; ".join([f"{counts['added']:,} samples added", *others])

    def _add(self, reader: Reader, log: Log) -> None:
        intake = ChannelState.from_parts(reader.state(owner_of(log.series)))[0].intake
        if (found := reader.find(log.series)) is None or intake is None:
            raise DataError("the readings have gone from the scratch store; import them again")
        merge, slots = Merge(self.store, self.spec), reader.sample_extent(found.number)
        times = self._dated(reader.times(found.number, self.spec), slots.start)
        is_dated = times.date_of(slots.start) is not None
        if not is_dated and not self._is_new(log):
            self.was_imported_before = True
            return
        if count := _rollovers_behind(times, slots.start, merge):
            self.remarks.append(f"warning: {rollover_warning(count)}")
            dates = ((each, (each.date or 0) + count * WEEK_ROLLOVER) for each in times.anchors)
            times = times.with_anchors(
                anchor._replace(date=date, tag=date) for anchor, date in dates
            )
            intake = replace(intake, tagged=intake.tagged.behind_by(count))
        links = placement(times, slots, merge.times, merge.extent)
        if is_dated or not merge.extent:
            merge.add_anchors(
                each for link in links for each in added_anchors(times, link, merge.extent)
            )
        end = max((link.other_slots.stop for link in links), default=0)
        in_order = sorted(links, key=lambda link: link.other_slots.start)
        merge.add(_moved(reader, found.number, in_order), end, is_dated=is_dated)
        placed = sum(count_present(strip.values) for strip in _moved(reader, found.number, links))
        merge.counts["with no slot at their time"] += log.samples - placed
        merge.finish(intake, links[-1].offset if links else 0)
        self.derived.update(
            update_derived(self.store, self.specs, self.spec.name, hull(merge.covered))
        )
        self.counts.update(merge.counts)

    def _dated(self, times: TimeMap, first: int) -> TimeMap:
        if self.start is not None and not times.anchors[0].is_dated_by_its_tag:
            return times.with_anchors([Anchor(first, self.start)])
        if self.start is not None:
            self.remarks.append("warning: --start has no effect: the readings have their own dates")
        return times

    def _is_new(self, undated: Log) -> bool:
        """Whether a log with no dates is imported for the first time, which the store records."""
        imports = f"imports of {owner_of(self.spec.series)}"
        if undated.hash in self.store.state(imports):
            return False
        self.store.set_state(imports, {undated.hash: True})
        self.remarks.append(
            "the readings have no dates, so they go before all that is stored; see --start"
        )
        return True


def _moved(reader: Reader, number: int, links: Sequence[Link]) -> Iterator[Strip]:
    """A log's samples, in the slots of the series that they are linked to."""
    for slots, offset in links:
        for strip in reader.strips(number, slots.start, slots.stop):
            yield strip.moved(offset)


def _rollovers_behind(times: TimeMap, first: int, merge: Merge) -> int:
    """By how many week rollovers the log's dates have fallen behind the stored ones."""
    date, newest = times.date_of(first), merge.times.date_of(merge.extent.stop)
    return max(rollovers_between(date, newest), 0) if date and newest and merge.extent else 0
