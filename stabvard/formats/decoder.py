"""Cuts a byte stream or a message into lines for a parser."""

import codecs
from collections import deque
from collections.abc import Sequence

from stabvard.formats.events import Event, Reading, Rejected, quoted
from stabvard.formats.parser import Selection
from stabvard.formats.registry import make_parser
from stabvard.formats.row_search import FEWEST_REGULAR, in_runs
from stabvard.formats.text.encoding import LENIENT, decode, lost_its_end, lost_its_start

MAX_LINE_LENGTH = 65536
MAX_MESSAGE_LINES = 100_000
_TOO_LONG = Rejected("too_long", f"a line is longer than {MAX_LINE_LENGTH} characters")
# Flow-control bytes, padding after a power cut, DOS's end mark and a byte-order mark are noise.
_NOISE = " \x00\x11\x13\x1a\ufeff\xa0"
_LINES_TO_COMPARE = 20  # with a last line that may be cut short. A round number


def _with_line_feeds(text: str) -> str:
    """The text with each line ending as a line feed."""
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _may_have_a_long_line(text: str) -> bool:
    """Whether a line may be over the limit: some piece of half the limit has no line feed."""
    half = MAX_LINE_LENGTH // 2
    return any(text.find("\n", at, at + half) < 0 for at in range(0, len(text) - half, half))


def _crowded(text: str) -> bool:
    """Whether a message has too many lines to parse.

    A record of JSON counts as a line, and has a comma inside it and one after it.
    """
    lines = max(text.count("\n"), text.count("\r"), text.count(",") // 2)
    return lines > MAX_MESSAGE_LINES


class Decoder:
    """Gives a parser whole lines. With `bulk`, regular rows come out as one event, a `Run`."""

    def __init__(self, selection: Selection, *, bulk: bool = False):
        self.parser = make_parser(selection)
        self._bulk = bulk
        self._text = codecs.getincrementaldecoder("utf-8")(LENIENT)
        self._partial = ""
        self._overlong = self._after_return = False
        self.lines_read = 0
        self.passed_over = 0
        """How many lines gave no reading, comments not counted."""
        self.last_line = ""
        """The newest line that was passed over."""
        self._recent: deque[str] = deque(maxlen=_LINES_TO_COMPARE)
        self._first_may_be_cut = self._wait_for_second = False
        self._held_first_line: str | None = None

    def reopened(self, *, mid_line: bool) -> None:
        """The stream starts again. With `mid_line`, data was flowing as it opened."""
        self._text.reset()
        self._partial, self._overlong, self._held_first_line = "", False, None
        self._first_may_be_cut, self._wait_for_second = True, mid_line

    def heading(self, data: bytes) -> None:
        """Learn from the start of a stream that is joined further on, and take no reading."""
        if not (self.parser.memory.has_begun or self.parser.is_binary):
            self._one_by_one(_with_line_feeds(decode(data)).split("\n"))
            self.parser.finish()

    def message(self, payload: bytes) -> Sequence[Event]:
        """The events of one whole message, such as an MQTT payload."""
        if self.parser.is_binary:
            return self.feed(payload)
        text = decode(payload)
        if len(text) > MAX_MESSAGE_LINES and _crowded(text):
            return (
                Rejected("too_large", f"a message has over {MAX_MESSAGE_LINES} lines; split it"),
            )
        events = self.parser.document(text)
        if events is not None and not any(type(event) is Reading for event in events):
            self.passed_over, self.last_line = self.passed_over + 1, text[:200]
        return self._parsed(_with_line_feeds(text) + "\n") if events is None else events

    def feed(self, data: bytes) -> list[Event]:
        """The events of the lines that these bytes complete. An unfinished line is kept."""
        if self.parser.is_binary:
            return self._one_by_one(self.parser.frames(data))
        text = self._text.decode(data)
        if not text:
            return []
        # A CR LF that is split between two reads is one line ending.
        skip = self._after_return and text[0] == "\n"
        self._after_return = text[-1] == "\r"
        text = _with_line_feeds(self._partial + text[skip:])
        end = text.rfind("\n") + 1
        text, self._partial = text[:end], text[end:]
        if self._overlong and text:
            text, self._overlong = text[text.index("\n") :], False
        events: list[Event] = []
        if self._first_may_be_cut:
            lines = text.split("\n")[:-1]
            events = self._drop_opening_fragment(lines)
            text = "\n".join([*lines, ""])
        events += self._parsed(text)
        if len(self._partial) > MAX_LINE_LENGTH or self._overlong:
            if not self._overlong:
                events.append(_TOO_LONG._replace(line=self.lines_read + 1))
            self._partial, self._overlong = "", True
        return events

    def finish(self) -> list[Event]:
        """The last events of a recording: its unfinished line, and what the parser holds back."""
        return [*self.end_of_file(), *self.parser.finish()]

    def end_of_file(self) -> list[Event]:
        """The events of a file's unfinished last line. The next file's lines count from 1."""
        last, self._partial = self._partial.strip(_NOISE), ""
        earlier = [line.strip(_NOISE) for line in self._recent]
        events = self._one_by_one([last])
        if any(isinstance(e, Reading) for e in events) and lost_its_end(last, earlier):
            detail = f"the last line is cut short: {quoted(last)}"
            events = [Rejected("fragment", detail, self.lines_read)]
        self._recent.clear()
        self.lines_read = 0
        return events

    def _drop_opening_fragment(self, lines: list[str]) -> list[Event]:
        """Take a stream's first line out of `lines` if the second shows it to be cut short."""
        if self._held_first_line is not None:
            lines.insert(0, self._held_first_line)
            self._held_first_line = None
        lines[1:] = filter(None, lines[1:])
        if len(lines) == 1 and lines[0] and self._wait_for_second:
            self._held_first_line = lines.pop()
        self._first_may_be_cut = not lines
        if len(lines) > 1 and lines[0] and lost_its_start(lines[0].strip(), lines[1].strip()):
            return [Rejected("fragment", f"the stream opened mid-line: {quoted(lines.pop(0))}")]
        return []

    def _parsed(self, text: str) -> list[Event]:
        """The events of whole lines, each of which ends with a line feed."""
        *lines, _ = text.rsplit("\n", FEWEST_REGULAR)
        self._recent.extend(lines[-_LINES_TO_COMPARE:])
        if len(lines) < FEWEST_REGULAR:
            return self._one_by_one(lines)
        if not self.parser.has_regular_rows or _may_have_a_long_line(text):
            return self._one_by_one(text.split("\n")[:-1])
        events: list[Event] = []
        for singly, run, lines_in_the_run in in_runs(text, self.parser, self._one_by_one):
            events += singly
            if run is not None:
                events += [run] if self._bulk else run.readings()
                self.lines_read += lines_in_the_run
                self.passed_over += lines_in_the_run - len(run.texts)
        return events

    def _one_by_one(self, lines: list[str]) -> list[Event]:
        events: list[Event] = []
        parse, numbered = self.parser.line, enumerate(lines, self.lines_read + 1)
        needle = self.parser.needle()
        for line_number, line in (
            [pair for pair in numbered if needle.search(pair[1])] if needle else numbered
        ):
            text = line.strip(_NOISE)
            if not text or text.isspace():
                continue
            # Only in a table does a tab at the end mean anything: an empty cell.
            text = text if self.parser.tabular else text.strip()
            parsed = parse(text) if len(line) <= MAX_LINE_LENGTH else (_TOO_LONG,)
            if len(parsed) == 1 and type(parsed[0]) is Reading:
                events += parsed
                continue
            if text[0] not in "#%;" and not any(type(event) is Reading for event in parsed):
                self.passed_over, self.last_line = self.passed_over + 1, text[:200]
            events += (e._replace(line=line_number) if type(e) is Rejected else e for e in parsed)
        self.lines_read += len(lines)
        self.parser.memory.has_begun |= any(lines)
        return events
