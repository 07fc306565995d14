"""Goes through a text in turns: a few lines one by one, and then all the rows like them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from stabvard.formats.events import Event, Reading, Run
from stabvard.formats.parser import Parser
from stabvard.formats.regular_rows import (
    END,
    RowShape,
    leading_run,
    pattern_of_another_series,
    shape_of,
)

FEWEST_REGULAR = 32  # lines; for fewer, finding their shape takes longer than parsing them
_MOST_EXAMPLES = 24  # lines, which must hold two readings; enough for eight series in turn
_MOST_SINGLY = 1024  # lines between tries of the quick path, while it fails. A round number

ParseLines = Callable[[list[str]], list[Event]]


class _Examples(NamedTuple):
    """Lines that have been parsed one by one, and what they show of those to come."""

    events: list[Event]
    shape: RowShape | None = None
    others: tuple[str, ...] = ()
    """Expressions for the lines of other series."""


class _Cursor:
    """A place at the start of a line, in a text of whole lines."""

    def __init__(self, text: str) -> None:
        self.text, self.offset, self._end = text + END, 0, len(text)

    @property
    def is_at_the_end(self) -> bool:
        return self.offset == self._end

    def lines(self, most: int) -> Iterator[str]:
        """The next lines. The place moves past each as it is given."""
        for _ in range(most):
            if self.is_at_the_end:
                return
            start, self.offset = self.offset, self.text.index("\n", self.offset) + 1
            yield self.text[start : self.offset - 1]


def in_runs(
    text: str, parser: Parser, one_by_one: ParseLines
) -> Iterator[tuple[list[Event], Run | None, int]]:
    """For each turn: the events of its single lines, the run after them, and that run's lines.

    Each line of `text` ends with a line feed. `one_by_one` parses lines in the general way.
    """
    cursor, singly = _Cursor(text), 0
    while not cursor.is_at_the_end:
        events = one_by_one(list(cursor.lines(singly)))
        examples, run, count = _examples(cursor.lines(_MOST_EXAMPLES), parser, one_by_one), None, 0
        if examples.shape is not None:
            run, count, cursor.offset = leading_run(
                cursor.text, cursor.offset, examples.shape, examples.others, parser
            )
        yield events + examples.events, run, count
        singly = 0 if count >= FEWEST_REGULAR else min(2 * singly + 8, _MOST_SINGLY)


def _examples(lines: Iterator[str], parser: Parser, one_by_one: ParseLines) -> _Examples:
    """Parse lines up to the second reading, to learn the shape that the two share."""
    events, shapes, others = list[Event](), list[RowShape | None](), list[str]()
    for line in lines:
        unselected = parser.unselected_lines
        events += (parsed := one_by_one([line]))
        if (syntax := parser.row_syntax()) is None:
            break
        if len(parsed) == 1 and type(reading := parsed[0]) is Reading:
            shapes.append(shape_of(line.strip(" "), reading, syntax, parser))
        elif not parsed and parser.unselected_lines > unselected:
            others.append(pattern_of_another_series(line.strip(" "), syntax, parser))
        else:
            break
        if len(shapes) == 2:
            shape = shapes[0] if shapes[0] == shapes[1] else None
            return _Examples(events, shape, tuple(dict.fromkeys(others)))
    return _Examples(events)
