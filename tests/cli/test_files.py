"""Files as people save them give the clean file's result, or a message that names the cause."""

import gzip
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support import oracle, recordings
from tests.support.channels import close, curve

VALUES = [f"{x:.6e}" for x in 1e-9 * np.random.default_rng(0).standard_normal(60)]
TIMES = [1772619300 + 10 * k for k in range(60)]
EXPECTED = {
    10.0 * m: close(oracle.naive([*map(float, VALUES)], "phase", "oadev", m, tau0=10)[0])
    for m in (1, 2, 4, 8, 16)
}


def rows(template, time=str, value=str):
    return "".join(
        template.format(t=time(t), x=value(x)) for t, x in zip(TIMES, VALUES, strict=True)
    )


def comma(number):
    return str(number).replace(".", ",")


def iso(time, separator="T"):
    return datetime.fromtimestamp(time, UTC).isoformat(separator)


def mjd(time):
    return f"{time / 86400 + 40587:.8f}"


def spelled(time, spelling):
    return datetime.fromtimestamp(time, UTC).strftime(spelling)


DATE_SPELLINGS = [
    *("%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%-m/%-d/%Y %-I:%M:%S %p", "%d %b %Y %H:%M:%S"),
    *("%Y/%m/%d,%H:%M:%S", "%Y%m%dT%H%M%S", "%a %b %e %H:%M:%S %Y", "%d-%b-%y %H:%M:%S.000"),
    *("%b %d %H:%M:%S", "%H:%M:%S", "%Y-%m-%d %H:%M:%S UTC", '"%B %-d, %Y %H:%M:%S"'),
]
CLEAN, TAGGED = rows("{x}\n"), rows("{t} {x}\n")
UNTAGGED_FILES = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no bom": CLEAN.encode("utf-16-be"),
    "code page": ("# 23 \N{DEGREE SIGN}C\n" + CLEAN).encode("cp1252"),
    "cr": rows("{x}\r"),
    "crlf": rows("{x}\r\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Maser 2 against GPS, 2026\n\nphase\n" + CLEAN,
    "blank rows": rows("{x}\n\n  \n"),
    "quotes": rows('"{x}"\n'),
    "quoted decimal commas": rows('"{x}"\n', value=comma),
    "decimal commas": rows("{x}\n", value=comma),
    "trailing separator": rows("{x},\n"),
    "fortran": rows("  {x}\n", value=lambda x: x.replace("e", "D")),
    "no last line ending": CLEAN.rstrip(),
    "index column": rows("{t},{x}\n", time=lambda t: TIMES.index(t)),
    "unit in the heading": "phase (ns)\n" + rows("{x}\n", value=lambda x: f"{float(x) * 1e9:.12f}"),
    "a unit word": rows("{x} s\n"),
}
TAGGED_FILES = {
    "unix": TAGGED,
    "unix in ms": rows("{t}000,{x}\n"),
    "elapsed": "t\tx\n" + rows("{t}\t{x}\n", time=lambda t: t - TIMES[0]),
    "mjd": rows("{t} {x}\n", time=mjd),
    "iso": "time,phase\n" + rows("{t},{x}\n", time=iso),
    "iso with a space": rows("{t} {x}\n", time=lambda t: iso(t, " ")[:19]),
    "semicolons": "Zeit;Phase\n" + rows("{t};{x}\n", lambda t: comma(mjd(t)), comma) + ";\n",
    "spaces and decimal commas": rows("{t} {x}\n", value=comma),
    "quotes": '"time","phase"\n' + rows('"{t}","{x}"\n'),
    "sent twice": TAGGED + TAGGED,
    "json": rows('{{"time": {t}, "value": {x}}}\n'),
    "json document": "[\n" + rows(' {{"time": {t},\n  "value": {x}}},\n')[:-2] + "\n]\n",
    "line protocol": rows("tic phase={x} {t}000000000\n"),
    "tags in a later column": "phase,time\n" + rows("{x},{t}\n"),
    "a name before the date": rows("cs1,{t},{x}\n", time=iso),
    "elapsed in ms": "time (ms),x\n" + rows("{t}000,{x}\n", time=lambda t: t - TIMES[0]),
    **{
        spelling: rows("{t},{x}\n", time=lambda t, style=spelling: spelled(t, style))
        for spelling in DATE_SPELLINGS
    },
    "header": "# tau0: 10 s\n" + CLEAN,
}


@pytest.mark.parametrize("content", UNTAGGED_FILES.values(), ids=UNTAGGED_FILES)
def test_untagged(cli, content):
    report = cli.analyze(content, "--input", "phase", "--tau0", "10")
    assert (curve(report), report["samples"], report["rejected"]) == (EXPECTED, 60, 0)


@pytest.mark.parametrize("content", TAGGED_FILES.values(), ids=TAGGED_FILES)
def test_tau0_comes_from_the_file(cli, content):
    report = cli.analyze(content, "--input", "phase")
    assert (curve(report), report["samples"], report["missing"]) == (EXPECTED, 60, 0)
    assert "warning" not in cli.err


def test_a_stable32_header_says_what_the_numbers_are(cli):
    header = "File: a.phd\nType: Phase\nTau: 1.000000e+01\nMultiplier: 1.000000e+00\n# Header End\n"
    assert curve(cli.analyze(header + rows("{t} {x}\n", time=mjd))) == EXPECTED
    assert cli.err == ""
    assert "it says that it holds phase" in cli.refusal(header + CLEAN, "--input", "frequency")


@pytest.mark.parametrize(
    "content", [CLEAN + "-1.23", CLEAN + "1.234567e-0", TAGGED + "17726", TAGGED + "1772619900 1.2"]
)
def test_a_torn_last_line(cli, content):
    report = cli.analyze(content, "--input", "phase", "--tau0", "10")
    assert (curve(report), report["rejected"]) == (EXPECTED, 1)


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", '""'])
def test_empty_cells_are_gaps(cli, cell):
    report = cli.analyze(f"1,1\n2,2\n3,{cell}\n4,4\n5,5\n", "--input", "phase")
    assert (report["samples"], report["missing"], report["rejected"]) == (4, 1, 0)


def test_skipped_lines_are_counted_and_the_first_is_shown(cli):
    lines = [*VALUES[:7], "oops", *VALUES[7:], "again"]
    report = cli.analyze(lines, "--input", "phase", "--tau0", "10")
    assert (curve(report), report["rejected"]) == (EXPECTED, 2)
    assert "skipped 2 (unreadable), first line 8: not a reading: 'oops'" in cli.err


@pytest.mark.parametrize("column", ["2", "b"])
@pytest.mark.parametrize("content", ["t,a,b\n" + rows("{t},7,{x}\n"), "# a b\n" + rows("7 {x}\n")])
def test_choosing_a_column(cli, content, column):
    assert (
        curve(cli.analyze(content, "--input", "phase", "--tau0", "10", "--column", column))
        == EXPECTED
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("words\n" * 90 + "1\n" * 10, "90 readings are unusable"),
        ("NaN\n" * 5, "no sample"),
        (bytes(range(256)) * 20, "no sample"),
        (b"PK\x03\x04...", "save it as CSV"),
        (gzip.compress(CLEAN.encode())[:-20], "ended before"),
        (rows("{t},7,{x}\n"), "--column"),
        ("5,25\n3,75\n4,5\n", "--decimal comma"),
        ("time,phase\n" + rows("{t},\n"), "only 'time' has numbers"),
        ("61103 1\n61104 2\n61105 1\n", "--time mjd"),
        (rows("{x} ChA\n{x} ChB\n"), "--select"),
        ("04/03/2026 1\n05/03/2026 2\n", "--date-order dmy or --date-order mdy"),
        (rows("{t} {x}\n{t} 1{x}\n", value=lambda x: x.lstrip("-")), "two series took turns"),
    ],
)
def test_what_cannot_be_read_is_an_error_that_names_the_cause(cli, content, words):
    assert words in cli.refusal(content, "--input", "phase")


def test_tau0_from_timestamps_in_another_unit_or_around_a_restart(cli):
    stamps = [1772619307_000000000 + 10**8 * k + k % 2 for k in range(9)]
    report = cli.analyze(stamps, "--input", "timestamp", "--unit", "ns")
    assert curve(report)[0.1] == close(2e-8 / 2**0.5)
    report = cli.analyze(["3456 chA", "86400.2 chA", "# TAPR TICC Timestamping Counter", "2.7 chA"])
    assert (report["tau0"], report["samples"], report["rejected"]) == (1, 2, 1)


def test_two_ticc_inputs_need_select(cli):
    lines = [f"{k}.{k % 2}0000000000 chA\n{k}.5 chB" for k in range(9)]
    assert "chA; chB" in cli.refusal(lines)
    assert curve(cli.analyze(lines, "--select", "chA"))[1] == close(0.2 / 2**0.5)


def test_tags_that_contradict_tau0(cli):
    cli.analyze(TAGGED, "--input", "phase", "--tau0", "5")
    assert "10 s apart, but tau0 is 5 s" in cli.err
    assert "10 s apart" in cli.refusal(TAGGED, "--input", "phase", "--tau0", "100")


@pytest.mark.parametrize(
    ("line", "options", "tau0"),
    [
        ("ptp4l[{t}.125]: master offset {n} s2 freq +1 path delay 5", [], 10),
        (
            "source 0 - assert {t}.00000000{n}, sequence: 1 - clear  0.000000000, sequence: 0",
            [],
            10,
        ),
        ("{iso}.000000 PPS 3 N 1 1e-9 {n}e-9 1e-6", [], 10),
        ("0.00{n},0 us", ["--input", "phase"], 1),
        ("0.00000000{n}00 TI(A->B)", [], 1),
    ],
)
def test_formats_are_recognised(cli, line, options, tau0):
    lines = [line.format(t=t, n=k % 2, iso=iso(t, " ")[:19]) for k, t in enumerate(TIMES)]
    assert curve(cli.analyze(lines, *options))[tau0] == close(2e-9 / 2**0.5 / tau0)


def test_a_long_file_takes_the_fast_path_to_the_same_samples(cli):
    values = np.random.default_rng(1).standard_normal(40_000)
    lines = [*map(repr, values.tolist())]
    lines[30_000:30_000] = ["junk", "inf"]
    lines[20_000], values[20_000] = "nan", np.nan
    report = cli.analyze(lines, "--input", "phase", "--taus", "1,100")
    assert curve(report) == {
        m: close(oracle.naive(values, "phase", "oadev", m)[0]) for m in (1, 100)
    }
    assert "line 30001" in cli.err
    assert report["rejected"] == 2


@pytest.mark.parametrize(
    ("name", "options"),
    [("ocxo", ["--input", "frequency", "--nominal", "10e6"]), ("phase-dat", ["--input", "phase"])],
)
def test_recordings_give_stable32s_values(cli, name, options):
    table = recordings.table(name, "oadev")[:8]
    taus = ",".join(f"{tau:g}" for tau in table[:, 1])
    report = cli.analyze(
        recordings.path(f"{name}/{recordings.FILES[name]}"), *options, "--taus", taus
    )
    assert list(curve(report).values()) == close(table[:, 5].tolist(), 1e-4)
