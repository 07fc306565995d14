"""Several files, several columns, awkward times, and the signs that a file was misread."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support import oracle
from tests.support.channels import Driven, close, curve
from tests.support.daemons import T0

PHASE = ("--input", "phase")
A, B, C = 1e-9 * np.random.default_rng(2).standard_normal((3, 300)) * [[3], [1], [2]]
TAGGED = [f"{T0 + k} {x}" for k, x in enumerate(A)]


def oadev(values, tau0=1):
    return close(oracle.naive(values, "phase", "oadev", 1, tau0=tau0)[0], 1e-6)


def test_files_are_one_record_in_the_order_of_their_tags(cli):
    days = [cli.file(["time phase", *TAGGED[k : k + 100]], f"{k}.txt") for k in (200, 0, 100)]
    report = cli.analyze(*days, *PHASE)
    assert (curve(report)[1], report["samples"], report["rejected"]) == (oadev(A), 300, 0)
    assert cli.err == ""


def test_files_with_no_tags_keep_the_order_given(cli):
    halves = [cli.file(A[:150].tolist(), "z.txt"), cli.file(A[150:].tolist(), "a.txt")]
    assert curve(cli.analyze(*halves, *PHASE))[1] == oadev(A)


def test_files_that_contradict_each_other_are_refused(cli):
    first = cli.file(["phase (ns)", *A.tolist()], "first.txt")
    assert "cannot be joined" in cli.refusal(["phase (ps)", *A.tolist()], first, *PHASE)


def test_a_difference_of_two_columns_or_two_labels(cli):
    table = ["time,a,b", *(f"{T0 + k},{A[k]},{B[k]}" for k in range(300))]
    labelled = [f"{T0 + k} {n} {x[k]}" for k in range(300) for n, x in (("a", A), ("b", B))]
    for content in (table, labelled):
        assert curve(cli.analyze(content, *PHASE, "--difference", "b,a"))[1] == oadev(B - A)


def test_a_hat_of_three_columns(cli):
    pairs = A - B, A - C, B - C
    table = ["ab ac bc", *(" ".join(map(str, row)) for row in zip(*pairs, strict=True))]
    ab, ac, bc = (oracle.naive(pair, "phase", "oadev", 1)[0] ** 2 for pair in pairs)
    found = curve(cli.analyze(table, *PHASE, "--hat", "ab,ac,bc"))[1]
    assert found == close(((ab + ac - bc) / 2) ** 0.5)


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2026-03-29T00:00Z"),
        ("Europe/Berlin", "2026-10-24T23:00Z"),
        ("America/Denver", "2026-11-01T06:00Z"),
        ("Australia/Lord_Howe", "2026-04-04T13:00Z"),
    ],
)
def test_local_time_across_a_change_of_the_clocks(cli, zone, start):
    times = (datetime.fromisoformat(start) + timedelta(minutes=k) for k in range(300))
    local = (f"{time.astimezone(ZoneInfo(zone)):%F %T}" for time in times)
    lines = [f"{time},{x}" for time, x in zip(local, A, strict=True)]
    report = cli.analyze(lines, *PHASE, "--timezone", zone)
    assert (curve(report)[60], report["samples"], report["missing"]) == (oadev(A, 60), 300, 0)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %T", "%m/%d/%Y %T"])
def test_midnight_shows_the_order_of_day_and_month(cli, spelling):
    start = datetime(2026, 3, 4, 22)
    lines = [f"{start + timedelta(minutes=k):{spelling}} {x}" for k, x in enumerate(A)]
    live = Driven(input="phase", tau0=60).send(*lines).report().to_dict()
    for report in (cli.analyze(lines, *PHASE), live):
        assert (curve(report)[60], report["missing"]) == (oadev(A, 60), 0)


@pytest.mark.parametrize("shift", [-1, 0, 1, 2])
@pytest.mark.parametrize("tag", ["{} ", ""])
def test_a_correction_belongs_to_the_reading_that_the_shift_says(cli, shift, tag):
    lines = [f"{tag.format(T0 + k)}{B[k] + A[k]} {1e12 * A[(k + shift) % 300]}" for k in range(300)]
    options = ["--column", 1, "--correction", 2, "--correction-unit", "ps"]
    report = cli.analyze(lines, *PHASE, *options, "--correction-shift", shift)
    assert curve(report)[1] == oadev(B[max(shift, 0) : 300 + min(shift, 0)])


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (np.ravel([A, B + 1e-4], "F").tolist(), [], "2 series took turns"),
        (["phase (furlongs)", *A.tolist()], [], "'furlongs', which is no unit"),
        ((1e9 * A).tolist(), [], "which no clock has"),
        ((1e3 * A).tolist(), ["--wrap", "100ns"], "far outside wrap"),
        (TAGGED, ["--timezone", "Europe/Berlin"], "timezone has no effect"),
        (TAGGED, ["--gate", "1s"], "--gate has no effect"),
        (A.tolist(), ["--timing", "exact"], "timing has no effect"),
        ([*TAGGED[:9], *["x=1"] * 90], ["--pattern", r" (?P<value>\S+)"], "most lines gave no"),
    ],
)
def test_evidence_of_a_misreading_is_a_warning(cli, content, options, words):
    cli.analyze(content, *PHASE, *options)
    assert words in cli.err


def test_a_source_with_lines_and_no_sample_shows_one():
    channel = Driven(format="linuxptp").send(*["hello there"] * 3)
    assert "such as 'hello there'" in channel.intake.warnings()["no_samples"]
    channel.send("ptp4l[1.0]: master offset 1 s2 freq +1 path delay 5")
    assert channel.intake.warnings() == {}


@pytest.mark.parametrize("heading", ["time,phase", "Time (s);Offset (s)", "MJD\tvalue"])
def test_a_heading_is_no_rejected_reading(heading):
    channel = Driven(input="phase").send(heading, *TAGGED[:3])
    assert (len(channel.samples()), channel.rejected) == (3, {})
