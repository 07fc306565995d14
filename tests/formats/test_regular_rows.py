"""The quick path for regular rows gives what the parsers and the intake give one line at a time."""

from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabvard.channel.sampled import Channel
from stabvard.formats.decoder import MAX_LINE_LENGTH, Decoder
from stabvard.formats.events import Rejected, Run
from stabvard.formats.parser import Selection
from stabvard.series.strip import Correction, Strip
from tests.support.channels import channel_config
from tests.support.daemons import T0

PHASE = {"input": "phase"}
BERLIN = ZoneInfo("Europe/Berlin")
MIDNIGHT, END_OF_SUMMER, LEAP = 1772668800, 1792890000, 1782864000
STARTS = T0, MIDNIGHT - 300, MIDNIGHT + 43200 - 300, END_OF_SUMMER - 300, LEAP - 300


def dated(form, zone=UTC):
    return lambda t, x: f"{datetime.fromtimestamp(t, zone):{form}}".format(x=x)


def ptp4l(t, x):
    return f"[{t % 1e5:.3f}] master offset {1e9 * x:10.0f} s2 freq {1e10 * x:+7.0f} path delay {t % 7 + 600:.0f}"


def stamp(t, x, wrap=1e9, width=0):
    return (
        f"{int(t - T0 + 2e8) % wrap:0{width}.0f}{f'{(0.9999 + 1e-6 * (t - T0) + x) % 1:.11f}'[1:]}"
    )


# The channel's keys, and the line or lines for a time and a phase.
KINDS = {
    "plain": (PHASE, lambda t, x: f"{x:.6e}"),
    "hertz": ({"input": "frequency", "nominal": "10e6"}, lambda t, x: f"{1e7 + 1e6 * x:.9f}"),
    "tagged": (PHASE | {"unit": "ns"}, lambda t, x: f"{t:.3f}  {1e9 * x:8.3f}"),
    "milliseconds": (PHASE, lambda t, x: f"{1e3 * t:.0f},{x: .4e}"),
    "mjd": (PHASE | {"time": "mjd"}, lambda t, x: f"{t / 86400 + 40587:.8f}\t{x:.4e}"),
    "columns": (PHASE | {"column": 2}, lambda t, x: f"{t:.0f};{t % 5:.0f};{x:.4e};ok"),
    "labels": (PHASE | {"select": "ch-1"}, lambda t, x: f"{t:.0f} ch-1 {x:.4e}\n{t:.0f} ch-2 7"),
    "wide": (PHASE | {"select": "a", "column": 1}, lambda t, x: f"{t:.0f} a {x:.4e}\n{t:.0f} b {'12 ' * 40}end"),
    "wrapped": (PHASE | {"wrap": "3ns"}, lambda t, x: f"{t:.0f} {x % 3e-9:.4e}"),
    "iso": (PHASE, dated("%Y-%m-%dT%H:%M:%S.%fZ,{x:.4e}")),
    "csv": (PHASE, dated("%Y-%m-%d %H:%M:%S,{x:.4e}")),
    "offset": (PHASE, dated("%Y-%m-%d %H:%M:%S%z {x:.4e}", BERLIN)),
    "zone": (PHASE | {"timezone": "Europe/Berlin"}, dated("%d.%m.%Y %H:%M:%S {x:.4e}", BERLIN)),
    "no zone": (PHASE, dated("%d.%m.%Y %H:%M:%S {x:.4e}", BERLIN)),
    "american": (PHASE, dated('"%m/%d/%Y %-I:%M:%S %p","{x:.4e}"')),
    "time of day": (PHASE, dated("{x:.4e} %H:%M:%S")),
    "commas": (PHASE, lambda t, x: dated("%Y-%m-%d;%H:%M:%S.%f;{x:.4e}")(t, x).replace(".", ",")),
    "json": (PHASE | {"format": "json"}, lambda t, x: f'{{"time": {t:.1f}, "n": {t % 9:.0f}, "value": {x:.4e}}}'),
    "stable32": (PHASE | {"format": "stable32"}, lambda t, x: f"{x:.4e}" if t % 50 > 2 else ("0", "1e-99")[int(t) % 2]),
    "ticc": ({"format": "ticc"}, lambda t, x: f"{stamp(t, x)} chA"),
    "ticc wrap": ({"format": "ticc"}, lambda t, x: f"{stamp(t, x, 100, 2)} chA"),
    "ticc of two": ({"format": "ticc", "select": "B"}, lambda t, x: f"{stamp(t, 0)} chA\n{stamp(t, x)} chB"),
    "ticc interval": (PHASE | {"format": "ticc"}, lambda t, x: f"{x:.11f} TI(A->B)"),
    "ptp4l": ({"format": "linuxptp"}, lambda t, x: f"Mar  4 {datetime.fromtimestamp(t, UTC):%X} h ptp4l[812]: {ptp4l(t, x)}"),
    "domains": ({"format": "linuxptp", "select": "24"}, lambda t, x: "\n".join(
        f"ptp4l[{t % 1e5:.3f}]: domain {domain} master offset {size * x:.0f} s2 freq +1" for domain, size in ((24, 1e9), (44, 1e11)))),
}  # fmt: skip
EDITS = {
    "lost": lambda lines: [],
    "twice": lambda lines: lines * 2,
    "swapped": lambda lines: lines[::-1],
    "torn": lambda lines: [lines[0][: len(lines[0]) // 2], *lines[1:]],
    "remark": lambda lines: [f"{line} !" for line in lines],
    "comment": lambda lines: ["# 12", "", *lines],
    "garbled": lambda lines: [lines[0].replace("e-", "e--").replace("1", "1.", 1), *lines[1:]],
    "unlocked": lambda lines: [line.replace(" s2 ", " s0 ") for line in lines],
    "overload": lambda lines: [line.replace("e-", "e+3") for line in lines],
}
JUMPS = st.sampled_from([-3600, -40, -1, 0.4, 1, 200, 3600, 1e6])
PLACES = st.integers(0, 590)


def played(spec, pieces):
    """All that the intake has made of the pieces, and how many readings came in runs."""
    decoder, in_runs = Decoder(spec.intake.selection, bulk=True), 0
    channel = Channel(spec, decoder=decoder)
    for piece in pieces:
        events = decoder.feed(piece.encode())
        in_runs += sum(len(event.texts) for event in events if isinstance(event, Run))
        channel.take(events)
    channel.finish()
    intake, items = channel.intake, channel.timeline.take()
    strips = [item.strip() if isinstance(item, Correction) else item for item in items]
    whole = Strip.of_strips(strips, 0, channel.timeline.head)
    state = replace(intake.state(), parser=decoder.parser.memory.calendar, untagged=None)
    samples = whole.readings.tobytes(), whole.breaks, whole.unlocked_flags().tobytes()
    troubles = intake.troubles.rejected, intake.troubles.examples, intake.warnings()
    return (samples, channel.times.anchors, repr(state), troubles, decoder.passed_over), in_runs


def lines_of(kind, times, seed=0):
    phase = 1e-9 * np.random.default_rng(seed).standard_normal(len(times)).cumsum()
    return "\n".join(map(KINDS[kind][1], times.tolist(), phase.tolist())).split("\n")


@pytest.mark.parametrize("kind", KINDS)
def test_nearly_all_regular_rows_take_the_quick_path(kind):
    text = "".join(f"{line}\r\n" for line in lines_of(kind, T0 + np.arange(1000.0)))
    assert played(channel_config(**KINDS[kind][0]), [text])[1] > 850


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(
    start=st.sampled_from(STARTS),
    rate=st.sampled_from([1, 1, 1.001]),
    jitter=st.sampled_from([0, 0.02, 0.25]),
    jumps=st.lists(st.tuples(PLACES, JUMPS), max_size=2),
    edits=st.lists(st.tuples(PLACES, st.sampled_from(list(EDITS))), max_size=4),
    seed=st.integers(0, 9),
)
def test_it_equals_the_general_path(kind, start, rate, jitter, jumps, edits, seed):
    times = start + rate * np.arange(600.0) + jitter * np.random.default_rng(seed).random(600)
    for place, jump in jumps:
        times[place:] += jump
    lines = lines_of(kind, times, seed)
    for place, edit in edits:
        lines[place : place + 2] = EDITS[edit](lines[place : place + 2] or [""])
    spec, lines = channel_config(**KINDS[kind][0]), [f"{line}\n" for line in lines]
    one_by_one, in_runs = played(spec, lines)
    assert not in_runs
    assert played(spec, ["".join(lines[:450]), "".join(lines[450:])])[0] == one_by_one


@pytest.mark.parametrize("length", [MAX_LINE_LENGTH, MAX_LINE_LENGTH + 1])
def test_a_line_that_is_too_long_is_rejected_among_regular_rows_too(length):
    rows = "1e-9\n" * 100
    events = Decoder(Selection(input="phase")).feed(f"{rows}{'2e-9':>{length}}\n{rows}".encode())
    reasons = [event.reason for event in events if isinstance(event, Rejected)]
    assert (len(events), reasons) == (201, ["too_long"] * (length > MAX_LINE_LENGTH))
