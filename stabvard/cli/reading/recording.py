"""Reads one or more files as one record."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from stabvard.cli.progress import progress
from stabvard.cli.reading.input_file import LONGEST_HEAD, READ_BYTES, File, naming_the_file
from stabvard.errors import DataError
from stabvard.formats.files.stable32 import EXPORT_MARK
from stabvard.formats.generic.tag_columns import order_of_days
from stabvard.formats.parser import Selection
from stabvard.formats.sniff import Sniffed, sniff, with_its_format
from stabvard.series.dates import WEEK_ROLLOVER, rollovers_between


class NextFile(NamedTuple):
    """Marks the start of a file among a recording's pieces."""

    first_reading: int
    """The line of the file's first reading. The lines before it are its title."""
    first_tag: float | None


class Recording(contextlib.ExitStack):
    """The files of one record: in the order of their time tags if they have any, or as given."""

    def __init__(self, names: Sequence[str], content: bytes | None = None) -> None:
        super().__init__()
        self._names, self.first_name = list(names), names[0]
        self._starts: dict[str, NextFile] = {}
        self._kept = {names[0]: self.enter_context(File(names[0], content))}
        self.name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
        self.head = self._kept[names[0]].head()[0]
        self.can_be_read_again = self._kept[names[0]].can_be_opened_again

    @property
    def is_an_export(self) -> bool:
        return self.head.lstrip("\ufeff").startswith(EXPORT_MARK)

    @contextlib.contextmanager
    def _file(self, name: str) -> Iterator[File]:
        """Open one of the files for a while. A pipe stays open, since it can be opened only once.

        Others but the first are closed again: a year of files is too many to keep open.
        """
        file = self._kept.get(name) or File(name)
        if name not in self._kept and not file.can_be_opened_again:
            self._kept[name], self.can_be_read_again = self.enter_context(file), False
        with contextlib.nullcontext(file) if name in self._kept else file:
            yield file

    def _sniffed(
        self, name: str, selection: Selection, find_format: bool, tau0: Fraction | None
    ) -> Sniffed:
        """What one file's head shows. More of it is read for as long as that would help."""
        with self._file(name) as file, naming_the_file(name):
            size = READ_BYTES
            while True:
                head, has_more = file.head(size)
                sniffed = sniff(head, selection, find_format=find_format, tau0=tau0)
                if not (sniffed.wants_more and has_more and size < LONGEST_HEAD):
                    return sniffed
                size *= 4

    def format_for(self, selection: Selection) -> str:
        return with_its_format(self.head, selection).format

    def sniffed(self, selection: Selection, *, find_format: bool, tau0: Fraction | None) -> Sniffed:
        """What the files' heads show. Also puts the files in order, and checks that they agree."""
        heads = {name: self._sniffed(name, selection, find_format, tau0) for name in self._names}
        orders = {head.selection.date_order for head in heads.values()}
        if len(orders) == 2 and None in orders:  # some files' dates show the order for all
            selection = replace(selection, date_order=next(filter(None, orders)))
            return self.sniffed(selection, find_format=find_format, tau0=tau0)
        dates = [head.unsettled_date for head in heads.values() if head.unsettled_date]
        if orders == {None} and (order := order_of_days(dates)):  # a file for each day
            selection = replace(selection, date_order=order)
            return self.sniffed(selection, find_format=find_format, tau0=tau0)
        self._starts = {
            name: NextFile(head.first_reading, head.first_tag) for name, head in heads.items()
        }
        if all(head.first_tag is not None for head in heads.values() if head.first_reading):
            starts = [head.first_tag for head in heads.values()]
            # Elapsed tags start again in each file, and say nothing of their order.
            if all(start is None or start > 1e8 for start in starts):
                latest = max(start or 0.0 for start in starts)
                self._names.sort(key=lambda name: _date(heads[name].first_tag or 0.0, latest))
        readable = [name for name in self._names if heads[name].first_reading] or self._names[:1]
        for name in readable[1:]:
            _check_alike(readable[0], heads[readable[0]], name, heads[name])
        intervals = Counter(filter(None, (head.tau0 for head in heads.values())))
        return replace(
            heads[readable[0]],
            tau0=next((interval for interval, _ in intervals.most_common(1)), None),
        )

    def pieces(self) -> Iterator[bytes | NextFile]:
        """The bytes of all the files in order, with a `NextFile` before each file."""
        bar = self.enter_context(contextlib.ExitStack())  # so that an error takes it away too
        total = len(self._names) if self.can_be_read_again else None
        set_done = bar.enter_context(progress("reading", total))
        for done, name in enumerate(self._names):
            with self._file(name) as file:
                yield self._starts.get(name, NextFile(0, None))
                for piece in file.pieces():
                    yield piece
                    set_done(done + file.share_read())
        bar.close()


def _date(tag: float, latest: float) -> float:
    """A file's first tag, put right if it has fallen behind the others by a week rollover."""
    return tag + rollovers_between(tag, latest) * WEEK_ROLLOVER


def _check_alike(first_name: str, first: Sniffed, name: str, later: Sniffed) -> None:
    """Refuse a later file that contradicts the first. It may leave its heading out."""
    facts = [
        (key, getattr(first.selection, key), fact) for key, fact in vars(later.selection).items()
    ]
    facts += [
        (key, getattr(first.header, key), fact)
        for key in ("input", "tau0", "unit")
        if (fact := getattr(later.header, key)) is not None
    ]
    for key, expected, fact in facts:
        if fact != expected:
            raise DataError(
                f"{name} cannot be joined to {first_name}: its {key.replace('_', ' ')} is "
                f"{fact}, and not {expected}"
            )
