"""Files that were once misread, and a real file of each format, against independent results.

Each is read by `analyze`, and by a configured channel as the daemon's are.
"""

import gzip

import pytest

from tests.support import recordings
from tests.support.channels import close, curve, driven_set
from tests.support.runs import document

PHASE = {"input": "phase"}
NANOSECONDS = PHASE | {"unit": "ns"}
MIXER = {"nominal": "10MHz", "beat": "10Hz"}
# The file, its options, what only the daemon needs to be told, OADEV at tau0, and other results.
CASES = {
    "leap second as :60": ("leap-iso.txt", PHASE, {}, 2.0928e-11, {"samples": 200, "missing": 0}),
    "leap second repeated": ("leap-unix.txt", PHASE, {}, 2.0928e-11, {"samples": 200, "missing": 0}),
    "dates with dots": ("date-dots.csv", PHASE, {"unit": "ns"}, 8.3696e-9, {"rejected": 0}),
    "syslog": ("syslog.log", {}, {"format": "linuxptp"}, 1.6510e-8, {}),
    "escapes, first": ("influx-escapes.txt", PHASE | {"field": "phase", "select": "Cs 1"}, {"format": "influx"}, 1.6424e-10, {}),
    "escapes, second": ("influx-escapes.txt", PHASE | {"field": "phase", "select": "Cs 2"}, {"format": "influx"}, 1.5800e-10, {}),
    "brackets": ("bracketed.txt", NANOSECONDS | {"column": "2"}, {}, 3.6600e-9, {"samples": 60}),
    "ragged": ("ragged.txt", NANOSECONDS | {"column": "ns"}, {}, 3.6600e-9, {"samples": 60}),
    "milliseconds": ("milliseconds.txt", NANOSECONDS | {"tau0": "1s", "time": "ms"}, {}, 3.5899e-9, {"missing": 1}),
    "sawtooth": ("sawtooth.csv", PHASE | {"column": "1", "correction": "2", "correction_shift": 1}, {"unit": "ns"}, 5.0186e-10, {}),
    "sawtooth, uncorrected": ("sawtooth.csv", PHASE | {"column": "1"}, {"unit": "ns"}, 3.6587e-9, {}),
}  # fmt: skip
# The file, its options, its format, tau0, and OADEV at 1, 2 and 4 times that.
REAL_FILES = {
    "timelab": ("timelab/53100a.tim.gz", {}, "timelab", 1, [5.1949e-13, 3.0653e-13, 1.5547e-13]),
    "rinex E01": ("rinex/satellites-3.00.clk.gz", {"select": "E01"}, "rinex", 30, [2.0197e-13, 1.3005e-13, 7.9305e-14]),
    "rinex G01": ("rinex/satellites-3.00.clk.gz", {"select": "G01"}, "rinex", 30, [3.0742e-13, 1.9651e-13, 1.2243e-13]),
    "moku": ("moku/phasemeter.csv.gz", {"select": "1"}, "moku", 0.0268435456, [4.3050e-10, 5.8179e-10, 7.5010e-10]),
    "vla": ("observatories/vla2gps.clk", {}, "tempo2", 86400, [1.3789e-12, 1.0219e-12, 8.0278e-13]),
    "effelsberg": ("observatories/effix2gps.clk", {}, "tempo2", 86400, [1.0047e-7, 7.1201e-8, 5.0500e-8]),
    "nist": ("observatories/nist2utc.clk", {}, "tempo2", 432000, [3.3225e-15, 7.0566e-15, 6.5929e-15]),
    "ts2phc": ("ts2phc/outages.log.gz", {}, "linuxptp", 1, [2.4594e-2, 1.3503e-2, 5.2509e-3]),
}  # fmt: skip


def flags(keys):
    return [word for key, value in keys.items() for word in (f"--{key.replace('_', '-')}", value)]


def live(path, keys):
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    channels = driven_set(document({"c": {"estimators": "oadev", **keys}}))
    for line in data.splitlines(keepends=True) if len(channels) > 1 else [data]:
        for driven in (driven for driven in channels if not driven.channel.parents):
            driven.channel.feed(line)
    for driven in channels:
        driven.channel.finish()
    return channels[-1].report().to_dict()


def both_ways(cli, path, options, more=()):
    offline = cli.analyze(path, *flags(options))
    return offline, live(path, options | dict(more))


def first_value(report):
    return curve(report)[report["tau0"]]


@pytest.mark.parametrize(("name", "options", "more", "value", "facts"), CASES.values(), ids=CASES)
def test_cases(cli, name, options, more, value, facts):
    for report in both_ways(cli, recordings.case(name), options, more):
        assert first_value(report) == close(value, 1e-4)
        assert {key: report[key] for key in facts} == facts
    assert "warning" not in cli.err


@pytest.mark.parametrize(
    ("name", "options", "format", "tau0", "values"), REAL_FILES.values(), ids=REAL_FILES
)
def test_real_files(cli, name, options, format, tau0, values):
    more = {"format": format, "tau0": tau0, "windows": [20_000 * tau0]}
    for report in both_ways(cli, recordings.path(name), options, more):
        assert report["tau0"] == tau0
        assert list(curve(report).values())[:3] == close(values, 1e-4)
    assert "every tau is wrong" not in cli.err


def test_cggtts(cli):
    path = recordings.path("cggtts/GZGTR560.258")
    for report in both_ways(cli, path, {"select": "L1C"}, {"format": "cggtts", "windows": "2d"}):
        assert (report["tau0"], report["samples"]) == (960, 89)
        assert first_value(report) == close(1.43e-12, 0.03)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rinex/satellites-3.00.clk.gz", []),
        ("cggtts/GZGTR560.258", []),
        ("../cases/influx-escapes.txt", ["--input", "phase", "--field", "phase"]),
    ],
)
def test_interleaved_series_are_not_mixed(cli, name, options):
    assert "give --select" in cli.refusal(recordings.path(name).read_bytes(), *options)


def test_summer_time(cli):
    path = recordings.case("summer-time.csv")
    for report in both_ways(cli, path, PHASE | {"timezone": "Europe/Berlin"}, {"tau0": 60}):
        assert (report["missing"], report["frequency_offset"]) == (0, close(9.9985e-10, 1e-4))
    assert cli.analyze(path, *flags(PHASE))["frequency_offset"] == close(1e-9, 0.01)
    assert "1 break(s)" in cli.err
    assert "give --timezone" in cli.err


def test_a_break_after_a_loss_of_lock_names_that_cause(cli):
    states = [2] * 20 + [0] * 5 + [2] * 20
    log = "".join(
        f"ptp4l[{second}.125]: master offset {second % 7} s{state} freq +1 path delay 5\n"
        for second, state in enumerate(states)
    )
    assert cli.analyze(log.encode())["samples"] == 40
    assert "1 break(s): the clock was not locked" in cli.err


def test_tags_in_milliseconds_are_refused_with_the_remedy(cli):
    content = recordings.case("milliseconds.txt").read_bytes()
    assert "--time ms" in cli.refusal(content, *flags(NANOSECONDS), "--tau0", "1s")


def test_slow_pulses(cli):
    options = {"input": "timestamp", "nominal": "1Hz"}
    for report in both_ways(cli, recordings.case("slow-pulses.txt"), options):
        assert (report["tau0"], report["frequency_offset"]) == (1, close(2.9991e-4, 1e-4))


def test_uneven_polling(cli):
    path = recordings.case("polled.txt")
    for report in both_ways(cli, path, PHASE | {"timing": "exact"}, {"tau0": 0.125}):
        assert 5e-11 < first_value(report) < 1e-10
    assert "warning" not in cli.err
    cli.analyze(path, *flags(PHASE))
    assert "give --timing exact" in cli.err


@pytest.mark.parametrize(
    ("name", "options", "more"),
    [
        ("mixer-intervals.txt", PHASE, {}),
        ("mixer-ticc.txt", {"difference": "chB,chA"}, {"format": "ticc", "source": "s"}),
    ],
)
def test_dual_mixers(cli, name, options, more):
    for report in both_ways(cli, recordings.case(name), options | MIXER, more | {"windows": "1h"}):
        assert first_value(report) == close(3.02e-12, 0.03)
        assert report["frequency_offset"] == close(2.00e-9, 0.005)


def test_readings_far_outside_the_wrap(cli):
    options = PHASE | {"nominal": "10MHz", "scale": "1/1000000", "wrap": "cycle", "tau0": "0.1"}
    cli.analyze(recordings.case("mixer-intervals.txt"), *flags(options))
    assert "far outside wrap" in cli.err


def test_a_window_is_rounded_to_whole_slots():
    [channel] = driven_set(document({"c": PHASE | {"tau0": "0.0268435456"}}))
    assert channel.channel.spec.windows == {"1d": round(86400 / 0.0268435456)}


@pytest.mark.parametrize(("taus", "count"), [("all", 499), ("many", 45)])
def test_fractional_durations_and_dense_taus(cli, taus, count):
    options = PHASE | {"tau0": "1/60", "taus": taus, "estimators": "oadev"}
    found = curve(cli.analyze([k * k * 1e-9 for k in range(1000)], *flags(options)))
    assert len(found) == pytest.approx(count, rel=0.15)
    # A parabola's second difference over m slots is 2 m^2.
    assert list(found.values()) == close([2**0.5 * 1e-9 * 3600 * tau for tau in found], 1e-6)


@pytest.mark.parametrize(
    "option", ["--group a,b", "--difference a,b", "--hat a,b,c", "--environment b"]
)
def test_a_column_that_is_not_there_is_not_read_from_another(cli, option):
    lines = ["time,a", *(f"{k},{k * k}e-9" for k in range(100))]
    assert "has no readings of" in cli.refusal(lines, "--input", "phase", *option.split())


def test_an_empty_column_is_named(cli):
    lines = ["time,a,b", *(f"{k},{k * k}e-9," for k in range(100))]
    assert ": b: " in cli.refusal(lines, "--input", "phase", "--group", "a,b")
