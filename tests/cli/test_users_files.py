"""Files as users have them: damaged, joined, oddly dated, or too large."""

import gzip
import json
import resource
import subprocess
import sys

import numpy as np
import pytest
import yaml

from stabvard.alerts.stale import Now
from tests.support import oracle, recordings
from tests.support.channels import Driven, close, curve
from tests.support.daemons import PHASE, T0

NOISE = np.random.default_rng(1).standard_normal(3000)


def oadev(values, input="phase", tau0=1):
    return oracle.naive(np.array(values), input, "oadev", 1, tau0=tau0)[0]


def first_value(report):
    return curve(report)[report["tau0"]]


@pytest.mark.parametrize(
    ("name", "options"),
    [("GZSY8259.506", []), ("57490.cctf", []), ("GZGTR560.258", ["--select", "L1C"])],
)
def test_cggtts_checksums(cli, name, options):
    text = recordings.path(f"cggtts/{name}").read_text()
    report = cli.analyze(text, *options)
    assert ("(checksum)" in cli.err, "reformatted" in cli.err) == (name == "GZSY8259.506", False)
    if name == "GZSY8259.506":
        assert first_value(report) == close(1.27e-12, 0.01)
    squeezed = [" ".join(line.split()) + " " for line in text.replace(" 0780", " 780").splitlines()]
    assert first_value(cli.analyze(squeezed, *options)) == first_value(report)
    assert "reformatted" in cli.err


def test_a_damaged_first_cggtts_row_does_not_pass_for_a_reformatted_file(cli):
    text = recordings.path("cggtts/GZSY8259.506").read_text()
    report = cli.analyze(text.replace("+9999989141", "+9999189141", 1))
    assert "skipped 2 (checksum)" in cli.err
    assert first_value(report) == close(1.27e-12, 0.03)


def test_nor_do_many_damaged_first_rows(cli):
    lines = recordings.path("cggtts/GZGTR560.258").read_text().splitlines()
    lines[19:49] = [f"{row[:53]}     +12345{row[64:]}" for row in lines[19:49]]
    assert first_value(cli.analyze(lines, "--select", "L1C")) == close(1.43e-12, 0.03)
    assert "skipped 30 (checksum)" in cli.err


@pytest.mark.parametrize("options", [[], ["--input", "frequency", "--column", "1"]])
def test_an_optical_link_with_no_header(cli, options):
    report = cli.analyze(recordings.case("link-no-header.dat"), *options)
    assert (first_value(report), report["missing"]) == (close(6.887e-14, 1e-4), 3)


def link_rows(values, flag=2):
    return [f"{61100 + k / 86400:.6f}\t{value}\t{flag}" for k, value in enumerate(values)]


def test_a_table_whose_good_rows_have_flag_0_is_no_optical_link(cli):
    rows = link_rows(1e-12 * NOISE[:100], flag=0)
    assert cli.analyze(rows, "--input", "frequency", "--column", "1")["samples"] == 100


def test_an_optical_link_that_numpy_has_saved_again(cli):
    np.savetxt(path := cli.folder / "link", np.loadtxt(recordings.case("link-no-header.dat")))
    assert first_value(cli.analyze(path)) == close(6.887e-14, 1e-4)


def test_a_sawtooth_is_one_series_and_a_status_may_be_hexadecimal():
    driven = Driven(format="ticc")
    driven.send(*(f"{k + 2e-8 * (0.333 * k % 1) + PHASE[k] / 10:.12f} chA" for k in range(64)))
    assert driven.channel.intake.warnings() == {}
    driven = Driven(input="phase", time="none", column=1, status={"column": 2, "locked": "0x54"})
    assert driven.send("1e-9 84", "2e-9 0x54", "3e-9 54").samples() == [1e-9, 2e-9, None]


def test_an_optical_link_in_hertz(cli):
    hertz = 3 + NOISE[:200]
    (cli.folder / "B-A").mkdir()
    path = cli.file(link_rows(hertz), "B-A/day.dat")
    report = cli.analyze(path, "--nominal", "194.4THz")
    assert first_value(report) == close(oadev(hertz / 194.4e12, "frequency"))
    entry = {"name": "B-A", "numrhoBA": "194.4e12", "denrhoBA": "400e12", "sB": -2.0}
    cli.file(yaml.dump([{"name": "C-A", "sB": 1}, entry]), "links.yml")
    assert (cli("analyze", path), "--nominal" in cli.err) == (2, True)
    cli.file(yaml.dump([entry | {"nu0A": "400e12"}]), "links.yml")
    for options in ([], ["--nominal", "194.4THz"], ["--scale", "-1"]):
        assert first_value(cli.analyze(path, *options)) == close(2 * first_value(report))
    assert cli("init", path) == 0
    assert float(yaml.safe_load(cli.out)["channels"]["clock"]["scale"]) == close(-2 / 194.4e12)
    cli.file("- name: [", "links.yml")
    assert (cli("analyze", path), "not valid YAML" in cli.err) == (65, True)


@pytest.mark.parametrize("a_file_a_day", [False, True])
def test_a_short_year_is_settled_by_a_late_midnight(cli, a_file_a_day):
    rows = recordings.case("short-year.txt").read_text().splitlines()
    parts = [rows[:1200], rows[1200:]] if a_file_a_day else [rows]
    paths = [cli.file(part, f"{k}.txt") for k, part in enumerate(parts)]
    options = "--input", "phase", "--unit", "ns", "--from", "2026-03-19T00:00:00Z"
    assert cli.analyze(*paths, *options)["samples"] == 100
    assert "warning" not in cli.err


def test_the_daemon_tells_of_a_wrong_guess_at_the_dates():
    driven = Driven(input="phase", unit="ns")
    driven.send(*recordings.case("short-year.txt").read_text().splitlines())
    assert "give date_order ymd" in driven.channel.intake.warnings()["date_order"]


@pytest.mark.parametrize("early", [0, 946_684_800, 1_700_000_000])
def test_a_host_whose_clock_is_set_late(cli, early):
    rows = np.loadtxt(recordings.case("boot-1970.txt"))
    rows[:30, 0] += early
    path = cli.file([f"{time:.0f} {value}" for time, value in rows])
    report = cli.analyze(path, "--input", "phase")
    terms = np.concatenate([np.diff(part, 2) for part in (rows[:30, 1], rows[30:, 1])])
    assert first_value(report) == close(np.sqrt(np.mean(terms**2) / 2))
    assert "the time tags stepped" in cli.err
    rest = cli.analyze(path, "--input", "phase", "--from", "2026-03-04T04:53:50Z")
    assert first_value(rest) == close(9.794e-12, 1e-4)


def test_init_turns_ntpds_sign(cli):
    rows = [
        f"61103 {16 * k}.204 {1e-6 * NOISE[k]:.9f} -12.3457 0.0000009 0.000871 4" for k in range(50)
    ]
    assert cli("init", cli.file(rows)) == 0
    assert float(yaml.safe_load(cli.out)["channels"]["clock"]["scale"]) == -1


def test_a_moku_lab_file(cli):
    heading = "% Time, Set frequency 1 (Hz), Frequency 1 (Hz), Phase 1 (cyc), I 1 (V), Q 1 (V)"
    rows = [f"{k / 2:.10e}, 1e7, 1e7, {1e7 * PHASE[k]}, 0.1, 0" for k in range(50)]
    report = cli.analyze(["% Moku:Phasemeter ", "% Acquisition rate: 2.0e+00 Hz", heading, *rows])
    assert first_value(report) == close(oadev(PHASE[:50], tau0=0.5))


@pytest.mark.parametrize("comments", [3000, 30_000])
def test_a_tempo2_file_with_thousands_of_comments(cli, comments):
    old = [f"# {20000 + k}.5 1.0e-6 a row that was commented out" for k in range(comments)]
    rows = [f"{55000 + k}.5 {PHASE[k]} remark" for k in range(50)]
    report = cli.analyze(["# UTC(PKS) UTC(GPS)", *old, *rows])
    assert first_value(report) == close(oadev(PHASE[:50], tau0=86400))


def test_days_of_rinex_clocks(cli):
    header = [f"{'     3.00           C':60}RINEX VERSION / TYPE", f"{'':60}END OF HEADER"]
    phases = [1e-11 * NOISE[:2880], 1e-9 + 1e-11 * NOISE[100:2980]]
    days = [
        [
            f"AS {name}  2026 03 0{day} {k // 120:2} {k // 2 % 60:2} {k % 2 * 30:9.6f}"
            f"  1   {x:19.12E}"
            for k, x in enumerate(phase)
            for name in ("G01", "G02")
        ]
        for day, phase in enumerate(phases, 4)
    ]
    paths = [cli.file(header + rows, f"{k}.clk") for k, rows in enumerate(days)]
    expected = np.sqrt(np.mean([oadev(phase, tau0=30) ** 2 for phase in phases]))
    for files in (paths, [cli.file(header + days[0] + header + days[1])]):
        assert first_value(cli.analyze(*files, "--select", "G01")) == close(expected)
        assert "warning" not in cli.err
    cli.analyze(header + days[0] + days[1], "--select", "G01")
    assert "over midnight" in cli.err


def test_single_series_are_not_taken_for_several():
    coarse = 1e-9 * (np.arange(64) % 4 == 0) + 1e-10 * np.arange(64) + 1e-6
    one_is_steady = np.where(np.arange(64) % 3 == 0, 1e-14, 1e-9) * NOISE[:64]
    staircase = np.round(np.arange(64) // 2 * 30.52) * 1e-9
    for phase in (coarse, one_is_steady, staircase):
        driven = Driven(input="phase")
        driven.send(*map(str, phase))
        assert "interleaved" not in driven.channel.intake.warnings()


def test_json_with_names_of_its_own(cli):
    records = [{"ts": 1000 * (T0 + 2 * k), "offset_ns": 10 * NOISE[k]} for k in range(60)]
    path = cli.file(list(map(json.dumps, records)))
    assert first_value(cli.analyze(path, "--input", "phase")) == close(
        oadev(1e-8 * NOISE[:60], tau0=2)
    )
    path = cli.file([json.dumps(record | {"delay_ns": 600}) for record in records])
    assert cli("init", path, "--input", "phase") == 65
    assert "(offset_ns, delay_ns); choose with --field" in cli.err
    assert cli("init", path, "--input", "phase", "--field", "offset_ns") == 0
    keys = yaml.safe_load(cli.out)["channels"]["clock"]
    assert (keys["time_field"], keys["unit"], keys["tau0"]) == ("ts", "ns", "2s")


def test_a_series_that_has_stopped_is_not_blamed_on_select():
    def row(second, name):
        return f"2026-03-04 10:15:{second:02}.000000 {name} 3 N 1 2.31e-07 2.27e-07 1.000e-06"

    driven = Driven(format="chrony", select="PPS")
    driven.send(row(0, "PPS"), *(row(second, "NMEA") for second in range(30)))
    assert "'PPS' has stopped" in driven.channel.intake.decoder.parser.silence_hint()
    driven.send(row(30, "PPS"), row(30, "NMEA"))
    assert driven.channel.intake.decoder.parser.silence_hint() is None


def test_chronys_measurements_and_statistics(cli):
    start = "2026-03-04 10:15:0{} 192.0.2.{}"
    measured = " N  2 111 111 11{}1  0  0 1.00 {:10.3e}  2.296e-01  1.577e-05  1.615e-01  7.446e-03 CB00717B 4B D K"  # noqa: E501
    estimated = "  6.261e-03 {:10.3e}  2.220e-03  1.874e-06  1.080e-06 7.8e-02  16   0   8  0.00"
    offsets = [(k, server, 1e-3 * server * (k + 1)) for k in range(5) for server in (1, 2)]
    rows = [start.format(k, at) + measured.format(int(k != 2), -x) for k, at, x in offsets]
    report = cli.analyze(rows, "--select", "192.0.2.2")
    assert (report["phase"]["mean"], report["missing"]) == (close(6e-3), 1)
    rows = [start.format(k, at) + estimated.format(x) for k, at, x in offsets]
    assert cli.analyze(rows, "--select", "192.0.2.1")["phase"]["mean"] == close(3e-3)


def refusal_under_caps(path, *options):
    """What `analyze` says with 2 GiB of address space and a minute of processor time."""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    command = [sys.executable, "-m", "stabvard", "analyze", path, "--input", "phase", *options]
    done = subprocess.run(
        command, preexec_fn=cap, capture_output=True, text=True, env={"OPENBLAS_NUM_THREADS": "1"}
    )
    assert (done.returncode, len(done.stderr) < 400) == (65, True), done.stderr[:1000]
    return done.stderr


WIDE = " ".join(["1"] * 30_000) + "\n"


@pytest.mark.parametrize(
    ("start", "piece", "count", "options", "remedy"),
    [
        pytest.param("", "1\n" * 10**6, 150, [], "split it", marks=pytest.mark.slow, id="rows"),
        pytest.param("[", "1," * 10**6, 150, [], "jq -c", id="one array"),
        pytest.param("", "1.5" * 10**6, 5, [], "a line of its own", id="no line end"),
        pytest.param("", WIDE, 20, [], "over 1,000 cells", id="columns"),
        pytest.param("", WIDE, 20, ["--group", "all"], "over 1,000 cells", id="group"),
        pytest.param("", WIDE.replace("1", "1.25e-9"), 20, [], "a line of its own", id="long rows"),
    ],
)
def test_limits(tmp_path, start, piece, count, options, remedy):
    path = tmp_path / "large.gz"
    path.write_bytes(gzip.compress(start.encode()) + gzip.compress(piece.encode()) * count)
    assert remedy in refusal_under_caps(path, *options)


@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
@pytest.mark.parametrize(("early", "as_json"), [(30, False), (300, False), (30, True)])
def test_unix_tags_in_small_units_from_a_host_that_boots_in_1970(cli, per_second, early, as_json):
    tags = [per_second * (25 + k + int(T0) * (k >= early)) for k in range(500)]
    row = '{{"time": {}, "value": {}}}' if as_json else "{} {}"
    report = cli.analyze(list(map(row.format, tags, 1e-9 * NOISE)), "--input", "phase")
    terms = np.concatenate([np.diff(part, 2) for part in np.split(1e-9 * NOISE[:500], [early])])
    assert curve(report)[1] == close(np.sqrt(np.mean(terms**2) / 2))


def test_a_guess_at_the_order_of_a_date_is_told(cli):
    rows = [f"03/04/2026 10:00:{k:02} {PHASE[k]}" for k in range(50)]
    cli.analyze(rows, "--input", "phase")
    assert "03/04/2026 is taken as 2026-04-03; give --date-order" in cli.err
    cli.analyze(rows, "--input", "phase", "--date-order", "mdy")
    assert "taken as" not in cli.err


def test_json_with_two_clocks_and_a_field_for_the_unit(cli):
    records = [
        json.dumps({"time": T0 + k, "clock": name, "value": size * NOISE[k], "unit": "ns"})
        for k in range(60)
        for name, size in (("a", 1), ("b", 5))
    ]
    for select in ("b", "clock=b"):
        report = cli.analyze(records, "--input", "phase", "--select", select)
        assert first_value(report) == close(oadev(5e-9 * NOISE[:60]))


def test_the_stale_message_shows_what_is_rejected():
    driven = Driven(input="phase", time="none", column=2).send("1;2e-9;")
    for second in range(20):
        driven.channel.tick(Now(second, T0 + second))
        driven.send("1;2.08 ns;", at=second).channel.look_for_silence()
    assert "rejected (not a reading: '1;2.08 ns;')" in driven.channel.staleness.status.text


def test_json_that_would_be_misread(cli):
    def records(**fields):
        rows = zip(*fields.values(), strict=True)
        return [json.dumps(dict(zip(fields, row, strict=True))) for row in rows]

    times, values = range(T0, T0 + 60), NOISE[:60]
    refusal = cli.refusal(records(time=times, host="ab" * 30, value=values), "--input", "phase")
    assert "--select host=a" in refusal
    changing = records(time=times, units=["ns"] * 40 + ["us"] * 20, value=values)
    assert first_value(cli.analyze(changing, "--input", "phase")) == close(oadev(1e-9 * NOISE[:40]))
    assert "skipped 20 (wrong_input)" in cli.err
    elapsed = records(elapsed_ms=range(0, 600_000, 10_000), offset_nanos=values)
    report = cli.analyze(elapsed, "--input", "phase", "--time-field", "elapsed_ms")
    assert curve(report)[10] == close(oadev(1e-9 * values, tau0=10))


@pytest.mark.parametrize(("count", "options"), [(50, ["--date-order", "ymd"]), (90, [])])
def test_a_short_year_before_slashes(cli, count, options):
    rows = [
        f"26/03/0{4 + k // 60} {('23:59', '00:00')[k // 60]}:{k % 60:02} {PHASE[k]}"
        for k in range(count)
    ]
    report = cli.analyze(rows, "--input", "phase", "--from", "2026-03-04T23:59:10Z", *options)
    assert (report["samples"], report["missing"]) == (count - 10, 0)
