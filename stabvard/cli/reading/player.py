"""Feeds a recording to the same channel as the daemon's, and tells what went wrong with it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import count as counting

import click

from stabvard.analysis.options import MAX_WINDOW_SLOTS
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History
from stabvard.cli.reading.input_file import naming_the_file
from stabvard.cli.reading.recording import NextFile, Recording
from stabvard.errors import DataError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Rejected
from stabvard.formats.parser import Selection
from stabvard.formats.sniff import Sniffed
from stabvard.formats.text.dates import guess_at
from stabvard.intake.convert import Conversion
from stabvard.intake.intake import Intake
from stabvard.series.dates import UNIX_TIME
from stabvard.units import plain

_LONGEST_TITLE = 20  # lines
_LINES_BETWEEN_PAUSES = 4096
_NO_FAULT_OF_THE_FILE = ("unmatched", "unlocked", "duplicate", "surplus")
# Tags that span more slots than this, and so many for each sample, are a mistake. Round numbers.
_SPARSE_SLOTS, _SPARSE_RATIO = 10_000_000, 100
_SHARED_SLOTS = 0.9  # of the samples; so many second readings are a second series. A round number
_MOSTLY_PAIRED = 0.95  # of the first channel's samples. A round number
_KEYS = re.compile(r"\bgive (timezone|date_order|timing|time|unit|beat)(?: as(?= [mun]s\b))?\b")


def note(text: str) -> None:
    """Tell the user something on standard error."""
    click.echo(f"stabvard: {text}", err=True)


def as_options(text: str) -> str:
    """Spell the configuration keys in a message of the core as command-line options."""
    text = re.sub(r"\bcorrection_(?=(sign|shift) -?\d)", "--correction-", text)
    return _KEYS.sub(lambda key: f"give --{key[1].replace('_', '-')}", text)


def sniffed_for(recording: Recording, spec: ChannelSpec) -> Sniffed:
    """What the head of a recording shows, when it is read as this channel reads."""
    return recording.sniffed(spec.intake.selection, find_format=False, tau0=spec.options.tau0)


def reader_of(recording: Recording, spec: ChannelSpec) -> str:
    """The channel that reads a recording. A corrected one's log is for its `NAME.raw`."""
    is_raw = spec.intake.has_a_correction_channel and not recording.is_an_export
    return spec.parents[0] if is_raw else spec.name


def reading_from(sniffed: Sniffed, spec: ChannelSpec) -> ChannelSpec:
    """The spec by which a channel reads this file. An export has had unit and nominal applied."""
    intake, header = spec.intake, sniffed.header
    kind, tau0 = intake.kind, intake.conversion.tau0
    if header.tau0 not in (None, tau0):
        raise DataError(f"its tau0 is {plain(header.tau0 or 0)} s, which is not the channel's")
    if header.input not in (None, kind if sniffed.exported else intake.conversion.input):
        raise DataError(f"it holds {header.input}, which is not the channel's input")
    if sniffed.unsettled_date is not None:
        note(f"{guess_at(sniffed.unsettled_date)}; give date_order if it is not")
    intake = replace(intake, selection=sniffed.selection)
    if sniffed.exported:
        intake = replace(
            intake,
            selection=Selection("stable32", kind),
            conversion=Conversion(kind, tau0),
            timing="auto",
            correction_shift=0,
            correction_sign=1,
            has_a_correction_channel=False,
        )
    return replace(spec, intake=intake, difference=())


class Player:
    """One channel that reads a recording."""

    def __init__(
        self,
        recording: Recording,
        spec: ChannelSpec,
        sniffed: Sniffed,
        *,
        keeps: bool = False,
        after: "Player | None" = None,
    ) -> None:
        """Make the channel. With `keeps`, it also keeps its samples for its updates.

        `after` has read the earlier files, whose heading the later ones may leave out.
        """
        self._recording = recording
        self._decoder: Decoder = (
            after._decoder if after else Decoder(spec.intake.selection, bulk=True)
        )
        # `adev` and `hdev` take every m-th slot from 0, and Stable32 from the first sample.
        first = sniffed.header.first_slot - sniffed.slots_before_lock(spec.options.tau0)
        history = History(first) if keeps else None
        self.channel = Channel(spec, history, decoder=self._decoder, first_slot=first)
        self._title = self._lines_of_earlier_files = 0

    @property
    def readings(self) -> int:
        """About how many readings it has taken, gaps among them."""
        timeline, lines = self.channel.timeline, self._decoder.lines_read
        rows = min(timeline.head - timeline.first, self._lines_of_earlier_files + lines)
        return max(timeline.accepted, rows)

    def feed(self, piece: bytes | NextFile) -> None:
        if isinstance(piece, NextFile):
            self._lines_of_earlier_files += self._decoder.lines_read
            self.channel.take(self._decoder.end_of_file())
            self._title = piece.first_reading if piece.first_reading <= _LONGEST_TITLE else 0
            return
        title, in_the_title = self._title, self._decoder.lines_read < self._title
        events = self._decoder.feed(piece)
        if in_the_title:
            events = [
                e for e in events if not isinstance(e, Rejected) or (e.line or title) >= title
            ]
        self.channel.take(events)

    def finish(self, prefix: str = "") -> None:
        """End the input. Raises if it was unusable, and otherwise tells what was skipped."""
        self.channel.finish()
        with naming_the_file(f"{self._recording.name}: {prefix}".removesuffix(": ")):
            _check(self.channel.intake)
        tell_troubles(self.channel.intake, prefix)


def _lines(recording: Recording) -> Iterator[bytes | NextFile]:
    for piece in recording.pieces():
        yield from [piece] if isinstance(piece, NextFile) else piece.splitlines(keepends=True)


def in_step(players: dict[Recording, list[Player]], *, by_line: bool) -> Iterator[None]:
    """Play recordings to their players side by side. Each item is a moment to do other work.

    With `by_line`, lines come as they would have live, by their tags or else by their count.
    """

    def progress(recording: Recording) -> float:
        intake = players[recording][0].channel.intake
        time = intake.newest_tag() or 0.0
        return time if time > UNIX_TIME else intake.timeline.head - intake.timeline.first

    pieces = {
        recording: _lines(recording) if by_line else recording.pieces() for recording in players
    }
    for count in counting():
        if not pieces:
            return
        recording = min(pieces, key=progress) if len(pieces) > 1 else next(iter(pieces))
        if (piece := next(pieces[recording], None)) is None:
            del pieces[recording]
            continue
        for player in players[recording]:
            player.feed(piece)
        if not by_line or count % _LINES_BETWEEN_PAUSES == 0:
            yield


def finish_a_difference(difference: Channel) -> None:
    """End a difference channel's input. Raises if its two channels had no time in common."""
    difference.finish()
    if not difference.intake.timeline.accepted:
        parents = " and ".join(difference.spec.parents)
        raise DataError(f"no samples of {parents} have the same time, so there is no difference")
    first, paired = difference.parents[0], difference.timeline.accepted
    if paired < _MOSTLY_PAIRED * first.timeline.accepted:
        note(
            f"{difference.spec.name}: warning: {first.timeline.accepted - paired:,} samples of "
            f"{first.spec.name} have none of {difference.spec.parents[1]}, and are left out"
        )
    tell_troubles(difference.intake, f"{difference.spec.name}: ")


def _example(rejection: Rejected) -> str:
    if rejection.line is None:
        return rejection.detail
    return f"line {rejection.line}: {rejection.detail}"


def _check(intake: Intake) -> None:
    """Raise a DataError, with the likely cause, if the file did not give a usable record."""
    troubles, timeline, parser = intake.troubles, intake.timeline, intake.decoder.parser
    if "other_series" in troubles.rejected:
        raise DataError(f"it holds several series ({parser.shown_labels()}); give --select")
    warnings = {topic: as_options(text) for topic, text in intake.warnings().items()}
    faults = {why: n for why, n in troubles.rejected.items() if why not in _NO_FAULT_OF_THE_FILE}
    if not timeline.accepted or sum(faults.values()) > timeline.accepted:
        commonest = sorted(faults or troubles.rejected, key=lambda why: -troubles.rejected[why])[:1]
        causes = [_example(troubles.examples[why]) for why in commonest]
        causes += [text for topic, text in warnings.items() if topic != "no_samples" or not causes]
        causes += [hint for hint in [parser.silence_hint() or ""] if hint not in "".join(causes)]
        what = "it holds no sample"
        if timeline.accepted:
            what = (
                f"{sum(faults.values())} readings are unusable and only {timeline.accepted} usable"
            )
        raise DataError("; ".join([f"read as {parser.selection.format}, {what}", *causes]))
    if faults.get("slot_taken", 0) > max(_SHARED_SLOTS * timeline.accepted, 5):
        raise DataError(
            warnings.get("tau0")
            or "its time tags come twice with different values, as if two series took turns; "
            "choose one with --select, or give --time none if the tags are only coarse"
        )
    slots = timeline.head - timeline.first
    is_in_another_unit = "--time" in warnings.get("tau0", "")
    most_slots = min(max(_SPARSE_SLOTS, _SPARSE_RATIO * timeline.accepted), MAX_WINDOW_SLOTS)
    if is_in_another_unit or slots > most_slots:
        remedy = warnings.get("tau0") or "check tau0, or split it where the tags jump"
        raise DataError(
            f"its time tags span {slots:,} slots for {timeline.accepted:,} samples; {remedy}"
        )


def tell_troubles(intake: Intake, prefix: str) -> None:
    """Tell the user of the skipped readings, the breaks and the warnings of one channel."""
    troubles, decoder = intake.troubles, intake.decoder
    for reason, count in troubles.rejected.items():
        note(f"{prefix}skipped {count} ({reason}), first {_example(troubles.examples[reason])}")
    if breaks := intake.timeline.breaks:
        is_wrapped = intake.timeline.cycle is not None
        likely = (
            "a gap too long to unwrap across" if is_wrapped else "the timing of the rows changed"
        )
        causes = "; ".join(dict.fromkeys(troubles.breaks)) or likely
        note(f"{prefix}no term spans the {breaks} break(s): {causes}")
    warnings, selection = list(intake.warnings().values()), intake.options.selection
    is_a_choice = selection.select or selection.field or decoder.parser.passes_over_lines
    if not is_a_choice and decoder.passed_over > intake.timeline.accepted + _LONGEST_TITLE:
        warnings.append(
            f"most lines gave no reading ({decoder.passed_over:,} against "
            f"{intake.timeline.accepted:,}), such as {decoder.last_line[:100]!r}; check --format"
        )
    for warning in warnings:
        note(f"{prefix}warning: {as_options(warning)}")
