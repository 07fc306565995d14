"""Faults that people measuring clocks have met. Those that need a live port are in system/."""

import pytest

from tests.support import recordings
from tests.support.channels import Driven, close, curve, driven_set

BANNER = "# TAPR TICC Timestamping Counter"
TWO_INPUTS = """
sources: {ticc: {kind: serial, device: /dev/null, format: ticc}}
channels:
  a: {source: ticc, select: chA}
  b: {source: ticc, select: B}
  b-a: {difference: [b, a]}
"""


def ticc_pair(*lines):
    a, b, difference = driven_set(TWO_INPUTS)
    for line in lines:
        a.send(line)
        b.send(line)
    return a, b, difference


def test_two_ticc_channels_print_in_either_order():
    a, b, difference = ticc_pair(
        "5.10000300000 chA", "5.10000100000 chB", "6.10000100000 chB", "6.10000300000 chA"
    )
    assert (a.samples(), b.samples()) == (close([0.100003] * 2), close([0.100001] * 2))
    assert difference.samples() == close([-2e-6] * 2)


def test_a_difference_across_the_half_second_a_loss_and_a_restart():
    stamps = [f"{k}.49999999000 chA\r\n{k}.50000001000 chB" for k in (5, 6, 7, 8)]
    stamps[2] = "7.49999999000 chA"
    difference = ticc_pair(*stamps, BANNER, "2.10000000000 chA", "2.10000003000 chB")[2]
    assert difference.samples() == [close(2e-8, 1e-6)] * 2 + [
        None,
        close(2e-8, 1e-6),
        close(3e-8, 1e-6),
    ]
    assert difference.breaks() == [4]


@pytest.mark.parametrize("fragment", ["3456 chA", "400.25000000012 chA", "2 chA", "hA"])
def test_the_port_opens_mid_line(fragment):
    channel = Driven(format="ticc")
    channel.intake.decoder.reopened(mid_line=True)
    assert channel.send(fragment).send("86400.25000000012 chA").samples() == [0.25000000012]


def test_the_counter_restarts():
    channel = Driven(format="ticc")
    channel.send(*(f"{86398 + k}.25000000012 chA" for k in range(3)), BANNER, "# ....")
    report = channel.send(*(f"{2 + k}.71000000040 chA" for k in range(4))).report()
    assert (channel.breaks(), report.samples) == ([3], 7)
    assert [(point.value, point.terms) for point in report.curve("oadev")] == [(0, 3)]


def test_timestamps_outgrow_float64(cli):
    lines = ["1000000.00000000001 chA", "1000001.00000000003 chA", "1000002.00000000001 chA"]
    assert curve(cli.analyze(lines)) == {1: close(4e-11 / 2**0.5)}


def test_picoseconds_on_a_ten_digit_timestamp(cli):
    lines = ["1772619307.000000000001", "1772619308.000000000003", "1772619309.000000000001"]
    assert curve(cli.analyze(lines, "--input", "timestamp")) == {1: close(4e-12 / 2**0.5)}


def test_millihertz_on_an_optical_frequency(cli):
    lines = ["429228004229873.001", "429228004229873.003", "429228004229873.001"]
    report = cli.analyze(lines, "--input", "frequency", "--nominal", "429228004229873")
    assert curve(report) == {1: close(0.002 / 429228004229873 / 2**0.5)}


def test_firmware_overflow():
    channel = Driven(format="ticc").send("9223371.00000000001 chA", "9223372.-18446743 chA")
    assert (len(channel.samples()), channel.rejected) == (1, {"overflow": 1})


def test_a_hole_in_frequency_data(cli):
    report = cli.analyze(["1e-12", "3e-12", "NaN", "2e-12", "6e-12"], "--input", "frequency")
    assert (curve(report), curve(report, field="terms")) == ({1: close(5**0.5 * 1e-12)}, {1: 2})


def test_nobody_said_what_the_numbers_are(cli):
    lines = ["0.999999995", "1.000000015", "0.999999995"]
    assert curve(cli.analyze(lines, "--input", "phase")) == {1: close(2.83e-8, 1e-3)}
    assert curve(cli.analyze(lines, "--input", "period")) == {1: close(1.414e-8, 1e-3)}
    message = cli.refusal(lines, code=2)
    assert all(word in message for word in ("--input", "phase", "frequency", "period"))


def test_taus_off_the_grid(cli):
    lines, options = [0, 1, 0, 1, 0], ("--input", "phase", "--unit", "ns", "--tau0", "300")
    assert curve(cli.analyze(lines, *options, "--taus", "300")) == {300: close(4.714e-12, 1e-4)}
    for tau in ("1", "301"):
        assert "not a multiple of tau0" in cli.refusal(lines, *options, "--taus", tau, code=2)


@pytest.mark.parametrize("timing", ["auto", "arrival"])
def test_the_counter_skips_pulses_as_its_edges_cross(timing):
    channel = Driven(input="phase", wrap="1s", timing=timing)
    readings = {0: "25e-9", 1: "15e-9", 2: "5e-9", 4: "0.999999985", 6: "0.999999965"}
    for time, value in readings.items():
        channel.send(value if timing == "arrival" else f"{time} {value}", at=1000.1 + time)
    assert channel.samples() == [25e-9, 15e-9, 5e-9, None, -15e-9, None, -35e-9]


def test_a_timed_out_reading():
    channel = Driven(input="frequency", nominal="10MHz")
    channel.send("+1.00000000000000E+007", "+9.91000000000000E+037", "+1.00000001000000E+007")
    assert (channel.samples(), channel.rejected) == ([0, None, close(1e-8)], {})


def test_zero_is_a_gap_only_to_stable32():
    lines = "2e-9", "0", "3e-9"
    assert Driven(input="phase", format="stable32").send(*lines).samples() == [2e-9, None, 3e-9]
    assert Driven(input="phase").send(*lines).samples() == [2e-9, 0, 3e-9]
    ptp = Driven(format="linuxptp").send("ptp4l[1.0]: master offset 0 s2 freq +1 path delay 5")
    assert ptp.samples() == [0]


def test_ptp4l_logs_mix_summaries_and_chatter():
    summary = "ptp4l[10.100]: [a] rms 4 max 9 freq +120 +/- 3"
    channel = Driven(format="linuxptp").send(
        "ptp4l[9.100]: [a] config item (null).utc_offset is 37",
        summary,
        "ptp4l[11.100]: [a] master offset -7 s2 freq +118 path delay 500",
    )
    assert (channel.samples(), channel.intake.warnings()) == ([-7e-9], {})
    assert "summary_interval" in channel.send(summary, summary).intake.warnings()["summaries"]


def test_the_real_ticc_capture(cli):
    report = cli.analyze(recordings.path("ticc/loopback-debug.txt"), "--taus", "1,10,100")
    assert curve(report) == close(recordings.TICC_OADEV, 1e-6)
    assert curve(report, field="terms") == {1: 997, 10: 980, 100: 800}
