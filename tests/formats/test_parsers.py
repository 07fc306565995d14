"""Each format on lines written from its documentation, and on junk."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabvard.formats.decoder import MAX_LINE_LENGTH, Decoder
from stabvard.formats.instruments.scpi import reply_readings, split_reply
from stabvard.formats.registry import FORMATS
from tests.support.channels import Driven, channel_config, close


def with_checksum(row):
    return f"{row}{sum(row.encode()) % 256:02X}"


TEN_MHZ = {"input": "frequency", "nominal": "10e6"}
PHASE = {"input": "phase"}
PULSE = "source 0 - assert {}, sequence: {} - clear  0.000000000, sequence: 0"
# The format, its settings, the lines, and the samples that they mean.
STREAMS = {
    "columns": ("columns", PHASE, ["# note", "10 1e-9", "11,2e-9", "12;3,5D-9", "14\t-4e-9"], [1e-9, 2e-9, 3.5e-9, None, -4e-9]),
    "columns by name": ("columns", PHASE | {"column": "b"}, ["t,a,b", "1,5,6", "2,7,", "3,8,9"], [6, None, 9]),
    "columns untagged": ("columns", PHASE | {"column": 2, "time": "none"}, ["5 6", "7 ?", "8 9"], [6, None, 9]),
    "columns labelled": ("columns", PHASE | {"select": "ChA"}, ["1e-9 ChA", "5 ChB", "0 ChA"], [1e-9, 0]),
    "iso": ("columns", PHASE, ["2026-03-04T10:15:07Z 1", "2026-03-04 11:15:09+01:00 2"], [1, None, 2]),
    "json": ("json", PHASE, ['{"time": 5, "value": 1.2e-8}', '[{"time": 6, "value": null}, {"time": 7, "value": 2}]'], [1.2e-8, None, 2]),
    "json fields": ("json", PHASE | {"field": "a.x", "time_field": "t"}, ['{"t": 5, "a": {"x": 1}}', '{"t": 7, "a": {"x": 2}}'], [1, None, 2]),
    "telegraf": ("telegraf", PHASE | {"select": "ch=A", "field": "phase"}, [
        '{"name":"tic","tags":{"ch":"A"},"fields":{"phase":1.234e-08,"n":1},"timestamp":1772619307}',
        '{"metrics":[{"name":"tic","tags":{"ch":"B"},"fields":{"phase":9},"timestamp":1772619308},'
        '{"name":"tic","tags":{"ch":"A"},"fields":{"phase":2e-08},"timestamp":1772619309}]}',
    ], [1.234e-8, None, 2e-8]),
    "influx": ("influx", PHASE | {"select": "tic,ch=A", "field": "phase"}, [
        "tic,ch=A phase=1.234e-08 1772619307000000000",
        "tic,ch=B phase=9 1772619308000000000",
        "cpu,ch=A idle=9 1772619308000000000",
        'tic,ch=A note="a, b=c",phase=3i 1772619309000000000',
    ], [1.234e-8, None, 3]),
    "ticc wrap": ("ticc", {}, ["98.04550008765 chA", "99.04550008765 chA", "00.04550008771 chA", "02.04550008771 chA"],
        [0.04550008765, 0.04550008765, 0.04550008771, None, 0.04550008771]),
    "ticc one-digit wrap": ("ticc", {}, ["# Timestamp Wrap: 1 (wraps at 10 seconds)", "8.1 chA", "9.1 chA", "0.1 chA"], [0.1] * 3),
    "ticc interval": ("ticc", PHASE, ["#time interval A->B (seconds)", "0.00000002438 TI(A->B)", "-0.00000000317 TI(A->B)"], [2.438e-8, -3.17e-9]),
    "ticc period": ("ticc", {"input": "period"}, ["# period (seconds)", "0.99999999871 chA"], [1.29e-9 / 0.99999999871]),
    "ticc timelab": ("ticc", {"select": "B"}, ["1.1 A", "1.2 B", "1.1chC (B-A)", "No config found.", "2.1 A", "2.2 B"], [0.2, 0.2]),
    "ticc ninth input": ("ticc", {"select": "C"}, ["1.3 chC", "2.1 chC (B-A)", "2.3 chC"], [0.3, 0.3]),
    "hp53131 time": ("hp53131", PHASE, ["0.123,4 us", "MEAN: 0.1 us", "123.5 ns", "- 0.000,000,12* s"], [1.234e-7, 1.235e-7, -1.2e-7]),
    "hp53131 frequency": ("hp53131", TEN_MHZ, ["10.000,000,012,3 MHz", "9,999.999,990 kHz"], [1.23e-9, -1e-9]),
    "kk": ("kk", {"nominal": "10.47e6", "column": 2}, [
        "", "240331*015958.861  20000000.01234567890  10470000.00000001047",
        "Measurement interval (re-)synchronized!",
        "240331 015959.846 FFFFFFFF  20000000.01198765430 10470000.00000002094",
        "240331 030000.855 FFFFFFFF  20000000.01198765430 10470000.00000000000",
    ], [1e-15, 2e-15, 0]),
    "stable32": ("stable32", PHASE | {"tau0": 10}, ["File: x.phd", "Tau: 1.000000e+01", "# Header End",
        "61103.42708333 3.1415e-09", "61103.42719907 0", "61103.42731481 1e-99"], [3.1415e-9, None, 0]),
    "ptp4l through syslog": ("linuxptp", {}, [
        "Mar  4 10:15:07 host ptp4l[812]: [5021.337] master offset        -23 s2 freq   +4117 path delay       612",
        "Mar  4 10:15:08 host ptp4l[812]: [5021.900] port 1 (eth0): UNCALIBRATED to SLAVE on MASTER_CLOCK_SELECTED",
        "ptp4l[812]: [5023.337] master\xa0offset\xa0        5 s3 freq   +4117 path delay       612",
    ], [-23e-9, None, 5e-9]),
    "phc2sys": ("linuxptp", {"select": "CLOCK_REALTIME"}, [
        "phc2sys[5021.502]: CLOCK_REALTIME phc offset        14 s2 freq  -20331 delay    987",
        "phc2sys[5021.503]: eth1 phc offset        99 s2 freq  -20331 delay    987",
        "phc2sys[5022.502]: CLOCK_REALTIME phc offset        15 s2 freq  -20331",
    ], [14e-9, 15e-9]),
    "ts2phc": ("linuxptp", {}, ["ts2phc[5022.001]: /dev/ptp1 offset         -3 s2 freq     +58",
        "ts2phc[5023.001]: /dev/ptp1 offset 4 s2 freq +58 holdover", "ts2phc[5024.001]: /dev/ptp1 offset 7"], [-3e-9, 4e-9, 7e-9]),
    "chrony refclocks": ("chrony", {"select": "PPS"}, ["=" * 20, "   Date (UTC) Time         Refid  DP L P",
        "2026-03-04 10:15:07.000000 PPS     3 N 1  2.310000e-07  2.270000e-07  1.000e-06",
        "2026-03-04 10:15:07.300000 GPS     3 N 0  2.310000e-02  2.270000e-02  1.000e-06",
        "2026-03-04 10:15:08.000000 PPS     - N -       -        1.940000e-07  3.100e-08",
        "2026-03-04 10:15:08.000000 PPS     4 N 1 -1.000000e-07 -1.100000e-07  1.000e-06",
    ], [-2.27e-7, 1.1e-7]),
    "chrony tracking": ("chrony", {}, [
        f"2026-03-04 10:15:{second} PPS    1    -12.345      0.004 -1.870e-07 {leap}  1  4.100e-08  2.000e-10  1.000e-09  1.200e-05  2.600e-05"
        for second, leap in (("09", "N"), ("10", "?"), ("11", "N"))
    ], [-1.87e-7, None, -1.87e-7]),
    "ppstest": ("ppstest", {}, ['trying PPS source "/dev/pps0"', PULSE.format("1772619307.000000412", 8841),
        PULSE.format("1772619307.000000412", 8841), PULSE.format("1772619307.999999873", 8842),
        "time_pps_fetch() error -1 (Connection timed out)", PULSE.format("1772619310.000000001", 8844)], [412e-9, -127e-9, None, 1e-9]),
    "loopstats": ("ntpd", {"tau0": 16}, ["61103 86391.204 0.000000412 -12.345678 0.000000953 0.000871 4",
        "61104 7.204 -0.000000127 -12.345702 0.000000911 0.000866 4"], [412e-9, -127e-9]),
    "peerstats": ("ntpd", {"tau0": 16, "select": "127.127.22.0"}, [
        "61103 10.500 127.127.22.0 971a 0.000000412 0.000000000 0.000233 0.000000953",
        "61103 11.500 192.0.2.7 9324 0.004000000 0.021000000 0.000933 0.000400000",
        "61103 42.500 127.127.22.0 971a -0.000000127 0.000000000 0.000233 0.000000911",
    ], [412e-9, None, -127e-9]),
    "timelab": ("timelab", {"tau0": 0.5}, ["; TimeLab", 'DBL 0x00000000 "Sample Interval" 0.5', "TIC 2",
        "   4.2100000000000000E-011", "   3.9700000000000000E-011", "FPN 2", "   1.0", "   2.0"], [4.21e-11, 3.97e-11]),
    "rinex": ("rinex", {"tau0": 30, "select": "G07"}, [
        f"{'     3.00           C':<60}RINEX VERSION / TYPE", f"{'':<60}END OF HEADER",
        "AS G07  2026 03 04 10 15 30.000000  2   -0.123456789012E-03  0.210000000000E-10",
        "AR BRUX 2026 03 04 10 15 30.000000  1    0.500000000000E-06",
        "AS G07  2026 03 04 10 16 30.000000  4   -0.123456789014D-03  0.210000000000D-10",
        "    0.100000000000E-11  0.100000000000E-13",
    ], [-0.123456789012e-3, None, -0.123456789014e-3]),
    "cggtts": ("cggtts", {"select": "L1C"}, ["CGGTTS     GENERIC DATA FORMAT VERSION = 2E", "CKSUM = 0A", "", *(
        with_checksum(f"G{satellite} FF 61103 {start}  780 245 2954    +1513042    +28 {offset:>11}     +2    3 042  192  -49   99  -14   57  -29   5  0  0 {signal} ")
        for satellite, start, offset, signal in [("08", "001000", "-280", "L1C"), ("08", "001000", "+50", "L2P"),
            ("10", "001000", "-300", "L1C"), ("10", "002600", "+9999999990", "L1C"), ("11", "002600", "+9999999999", "L1C"), ("10", "004200", "0", "L1C")]
    )], [-29e-9, -1e-9]),
    "moku": ("moku", {"tau0": 0.5, "select": "2"}, ["% Moku:Pro Phasemeter", "% Acquisition rate: 2.0 Hz",
        "% Time (s), " + ", ".join(f"Input {k} {name}" for k in (1, 2) for name in ("Set Frequency (Hz)", "Frequency (Hz)", "Phase (cyc)", "I (V)", "Q (V)")),
        "0.0, 1e7, 1e7, 0.5, 1, 0, 2e7, 2e7, 0.5, 1, 0", "0.5, 1e7, 1e7, 0.7, 1, 0, 2e7, 2e7, 0.7, 1, 0"], [2.5e-8, 3.5e-8]),
    "tempo2": ("tempo2", {"tau0": "1d"}, ["# UTC(here) UTC(GPS)", "61103.5 1e-7 new maser 2", "#61104.5 9e-7", "61105.5 3e-7 # 4", "99999 0"], [1e-7, None, 3e-7]),
    "gpsd": ("gpsd", {}, ['{"class":"TPV","mode":3}', *(
        f'{{"class":"PPS","device":"/dev/pps0","real_sec":{real},"real_nsec":0,"clock_sec":{second},"clock_nsec":{nanoseconds},"precision":-20}}'
        for real, second, nanoseconds in [(1772619307, 1772619307, 412), (1772619308, 1772619307, 999999873)]
    )], [412e-9, -127e-9]),
    "optical link": ("optical_link", {}, ["# Data for A-B", "61103.000000 2e-15 2", "61103.000012 9e-9 0", "61103.000023 3e-15 1 1e-17"], [2e-15, None, 3e-15]),
    "picpet": ("regex", {"input": "timestamp", "wrap": 100, "pattern": r"^(?P<value>\d+\.\d+) [0-9A-F]{2}$"},
        ["98.1234564 FE", "99.1234568 FF", "00.1234568 00"], [0.1234564, 0.1234568, 0.1234568]),
    "loopstats by pattern": ("regex", PHASE | {"tau0": 16, "pattern": r"^(?P<mjd>\d+) (?P<time>\S+) (?P<value>\S+)"},
        ["61103 86391.204 0.000000412 -12.345678", "61104 7.204 -0.000000127 -12.345702"], [412e-9, -127e-9]),
    "regex with units": ("regex", PHASE | {"pattern": r"TI (?P<value>\S+) (?P<unit>\w+)"}, ["TI 1.5 ns", "hello", "TI 2e3 ps"], [1.5e-9, 2e-9]),
    "degrees": ("columns", PHASE | {"unit": "degrees", "nominal": "10MHz", "wrap": "cycle"}, ["144", "-144", "-72"], [4e-8, 6e-8, 8e-8]),
    "radians": ("columns", PHASE | {"unit": "radians", "nominal": "5e6"}, ["3.141592653589793"], [1e-7]),
    "mixer gain": ("columns", PHASE | {"unit": "ms", "scale": "-1/1000000"}, ["2"], [-2e-9]),
    "ppb": ("columns", {"input": "frequency", "unit": "ppb"}, ["2.5"], [2.5e-9]),
}  # fmt: skip
each_stream = pytest.mark.parametrize(
    ("name", "keys", "lines", "samples"), STREAMS.values(), ids=STREAMS
)


def test_every_text_format_has_a_stream():
    of_text = {name for name, kind in FORMATS.items() if not kind.is_binary}
    assert {stream[0] for stream in STREAMS.values()} == of_text


@each_stream
def test_samples(name, keys, lines, samples):
    channel = Driven(format=name, **keys).send(*lines)
    assert channel.samples() == [value and close(value, 1e-12) for value in samples]
    assert channel.breaks() == []


@each_stream
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_whole_and_a_byte_at_a_time(name, keys, lines, samples, ending):
    selection = channel_config(format=name, **keys).intake.selection
    data = "".join(line + ending for line in [*lines, "1 \N{MICRO SIGN} junk"]).encode()
    whole, piecemeal = Decoder(selection), Decoder(selection)
    events = [event for byte in data for event in piecemeal.feed(bytes([byte]))]
    assert events == whole.feed(data) != []


@each_stream
@settings(max_examples=25)
@given(data=st.data())
def test_junk_never_stops_a_channel(name, keys, lines, samples, data):
    pieces = st.sampled_from(
        [
            b"-",
            b".",
            b",",
            b";",
            b'"',
            b"\t",
            b" ",
            b"e999",
            b"9" * 400,
            b"nan",
            b"inf",
            b"[",
            b"{",
            b"\0",
            b"\xff",
            b"\xd9\xa3",
        ]
    ) | st.binary(max_size=8)
    channel = Driven(format=name, **keys)
    for _ in range(6):
        line = data.draw(st.sampled_from(lines)).encode()
        start = data.draw(st.integers(0, len(line)))
        junk = line[:start] + data.draw(pieces) + line[start + data.draw(st.integers(0, 6)) :]
        channel.channel.feed(junk + b"\n", 0.0)
        channel.channel.message(junk, 0.0)
    channel.channel.finish()
    report = channel.report()
    assert report.samples == channel.intake.timeline.accepted
    assert all(0 <= point.value < 1e40 for point in report.points)


def test_two_series_are_never_mixed():
    channel = Driven(format="ticc").send("1.1 chA", "1.2 chB", "2.2 chB", "2.1 chA")
    assert (channel.samples(), channel.rejected) == (close([0.1, 0.1]), {"other_series": 2})


def test_a_ticc_in_another_mode_is_refused():
    channel = Driven(format="ticc").send("# period (seconds)", "0.99999999871 chA", "0.1 TI(A->B)")
    assert (channel.samples(), channel.rejected) == ([], {"wrong_input": 2})


@pytest.mark.parametrize(
    ("free_running", "samples"), [(False, [1, None, None, 4]), (True, [1, 2, None, 4])]
)
def test_an_unlocked_servo_is_a_break(free_running, samples):
    channel = Driven(format="linuxptp", free_running=free_running, scale="1e9")
    for second, state in enumerate("2012", 1):
        channel.send(f"ptp4l[{second}.0]: master offset {second} s{state} freq +1 path delay 5")
    assert (channel.samples(), channel.breaks()) == (samples, [3])


def test_a_torn_row_does_not_pass_for_a_value():
    channel = Driven(**PHASE).send("1772619307 1e-9", "1772619308", "1772619309 3e-9")
    assert (channel.samples(), channel.rejected) == ([1e-9, None, 3e-9], {"unreadable": 1})


def test_rows_of_a_new_shape_are_followed_and_none_is_lost():
    assert Driven(**PHASE).send("7 1", "2", "3", "4", "5").samples() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [
        ("56699585915", "10000000.127979800105095", False),
        ("0000.126856699585915", "10000000.127979800105095", False),
        ("1.2e-9", "1772619308 1.3e-9", False),
        ("1.25e-9", "-1.26e-9", False),
        ("9999999.99", "10000000.01", True),
        ("1.25e-9", "-3.5e-9", True),
    ],
)
def test_the_first_line_from_a_port(first, second, kept):
    channel = Driven(**PHASE)
    channel.intake.decoder.reopened(mid_line=True)
    assert len(channel.send(first).send(second).samples()) == 1 + kept


def test_limits_on_lines_and_nesting():
    channel = Driven(**PHASE)
    for _ in range(50):
        channel.channel.feed(b"1" * MAX_LINE_LENGTH)
    channel.channel.message(b"[" * 100_000)
    channel.channel.message(b"1\n" * 100_001)
    assert channel.send("", "2").samples() == [2]
    assert channel.rejected == {"too_large": 1, "too_long": 1, "too_deep": 1}


def test_json_payloads_may_be_pretty_or_one_to_a_line():
    channel = Driven(**PHASE)
    channel.channel.message(b'[\n {"time": 1,\n  "value": 1},\n {"time": 2, "value": 2}\n]\n')
    channel.channel.message(
        b'{"time": 3, "value": 3}\n{"time": 4, "value": true}\n{"time": 5, "value": 5}'
    )
    assert (channel.samples(), channel.rejected) == ([1, 2, 3, None, 5], {"unreadable": 1})


def test_scpi_blocks_are_read_by_count():
    block = b"#245+1.00000000012340E+007,+9.99999999987650E+006"
    assert all(split_reply(block[:size]) is None for size in range(len(block)))
    reply, rest = split_reply(block + b"\n#10\n+1\r\n")
    assert reply_readings(reply) == [b"+1.00000000012340E+007", b"+9.99999999987650E+006"]
    assert split_reply(rest) == (b"", b"\n+1\r\n")
    assert reply_readings(b"+1E+07,+4.1E+01", timestamps=True) == [b"+4.1E+01 +1E+07"]
