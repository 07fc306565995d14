"""A receiver's sawtooth comes off the right pulse, and a wrong sign or shift is told."""

import struct

import numpy as np
import pytest
import yaml

from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Reading
from stabvard.formats.parser import Selection
from stabvard.intake.correction_check import CorrectionCheck, Pairing
from tests.support import oracle, recordings
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.instruments import TICC_BOOT, TICC_START, tim_tp
from tests.support.runs import Run, document

COLUMNS = "--input", "phase", "--column", "1", "--correction", "2"


def events(data, size, select="qerr"):
    decoder = Decoder(Selection("ubx", select=select))
    return [e for at in range(0, len(data), size) for e in decoder.feed(data[at : at + size])]


def test_a_real_receivers_log_whole_and_a_byte_at_a_time(cli):
    path = recordings.path("ubx/m8t.log")
    data = path.read_bytes()
    whole = events(data, len(data))
    assert whole == events(data, 1)
    assert [float(reading.value) for reading in whole[:3]] == [-4331e-12, 9862e-12, 2873e-12]
    assert abs(whole[0].time - 1614103468) < 30  # gpsd's note of when it began, in the file
    payloads = data.split(b"\xb5b\x0d\x01\x10\0")[1:]
    errors = np.array([1e-12 * struct.unpack_from("<i", payload, 8)[0] for payload in payloads])
    assert curve(cli.analyze(path))[1] == close(oracle.naive(errors, "phase", "oadev", 1)[0])


def test_the_receivers_own_clock():
    body = b"\x01\x22\x14\0" + struct.pack("<IiiII", 5000, -123456, 78, 0, 0)
    sums = np.cumsum(list(body))
    frame = b"\xb5b" + body + bytes([sums[-1] % 256, sums.sum() % 256])
    for select, value in (("clock_bias", -123456e-9), ("clock_drift", 78e-9)):
        [reading] = events(tim_tp(T0, 1) + frame, 7, select)
        assert (float(reading.value), reading.time) == (value, 5)


def test_damaged_and_invalid_messages():
    cut, invalid = tim_tp(T0, 1)[:11], tim_tp(T0 + 2, 3, flags=0x10)
    damaged, *readings = events(cut + tim_tp(T0 + 1, 2) + b"$GPGGA,*00\r\n" + invalid, 5)
    assert damaged.reason == "checksum"
    assert readings == [Reading("2e-12", T0 + 1), Reading("nan", T0 + 2)]


def test_a_correction_that_is_added(cli):
    path = recordings.case("sawtooth-added.csv")
    for shift in (0, 1):
        cli.analyze(path, *COLUMNS, "--correction-shift", shift)
        assert "give --correction-sign -1 and --correction-shift 1" in cli.err
    report = cli.analyze(path, *COLUMNS, "--correction-shift", 1, "--correction-sign", -1)
    assert (curve(report)[1], "warning" in cli.err) == (close(2.90e-10, 0.002), False)
    assert cli("init", path, *COLUMNS) == 0
    keys = yaml.safe_load(cli.out)["channels"]["clock"]
    assert (keys["correction_sign"], keys["correction_shift"]) == (-1, 1)


def verdicts(readings, corrections):
    check, found = CorrectionCheck(Pairing(1, 0)), set()
    for row in zip(range(len(readings)), readings, corrections, strict=True):
        check.add(*row)
        found.add(check.best)
    return found - {None}


@pytest.mark.parametrize("size", [0.1, 1, 3, 30])
def test_a_right_correction_is_never_blamed(size):
    rng = np.random.default_rng(0)
    for rate in rng.uniform(0, 1, 25) ** 3:  # many are slow, as in a hanging bridge
        sawtooth = size * (np.cumsum(rate + 0.001 * rng.standard_normal(1000)) % 1 - 0.5)
        steps = 1e4 * np.cumsum(rng.random(1000) < 0.005)
        readings = sawtooth + steps + rng.standard_normal(1000)
        assert verdicts(readings, sawtooth) <= {Pairing(1, 0)}


def test_a_correction_for_other_readings():
    readings, corrections = np.random.default_rng(0).standard_normal((2, 600))
    assert verdicts(readings, 10 * corrections) == {Pairing(0, 0)}
    assert verdicts(np.ones(600), corrections) == set()


@pytest.mark.parametrize(
    ("host_error", "announced_after"),
    [(0, 0.05), (0, 0.95), (0.3, 0.2), (-400.5, 0.05), (7e6, 0.7)],
)
def test_qerr_stays_with_its_pulse(tmp_path, host_error, announced_after):
    """Through lost messages, a restart of each of the three, and a counter that is 10 ppm off."""
    rng, pulses = np.random.default_rng(0), np.arange(1500)
    errors, noise = rng.integers(-10_000, 10_000, 1501), 3e-10 * rng.standard_normal(1500)
    port = {"kind": "serial", "device": "/dev/null"}
    corrected = {"correction_channel": "q", "correction_sign": -1}
    run = Run(
        tmp_path,
        {
            "sources": {"counter": port, "receiver": port | {"device": "/dev/zero"}},
            "channels": {
                "c": {"source": "counter", "format": "ticc", **corrected},
                "q": {"source": "receiver", "format": "ubx"},
            },
        },
    )
    is_stamped, is_announced = rng.random((2, 1501)) > 0.01
    is_stamped[600:620] = is_announced[600:621] = False  # the daemon is away
    is_stamped[900:912] = is_announced[1200:1240] = is_announced[0] = False
    for k in pulses.tolist():
        now = T0 + k + host_error + rng.uniform(0, 0.02)
        if k == 620:
            run.restart()
        run.tick(now)
        if k == 905:
            run["c.raw"].feed((TICC_BOOT + TICC_START).encode(), now)
        if is_stamped[k]:
            fraction = 0.2 + 1e-5 * k + noise[k] - 1e-12 * errors[k]
            stamp = f"{k - 910 * (k > 905)}{f'{fraction:.12f}'[1:]} chA\r\n"
            run["c.raw"].feed(stamp.encode(), now + 0.01)
        if is_announced[k + 1]:
            run["q"].feed(tim_tp(T0 + k + 1, errors[k + 1]), now + announced_after)
    beneath = np.where((is_stamped & is_announced)[:-1], noise, np.nan)
    assert run.curve("c")[1] == close(oracle.naive(beneath, "phase", "oadev", 1)[0], 1e-3)
    assert run["c"].intake.warnings() == {}


def test_a_corrected_channel_names_the_part_that_is_silent(tmp_path):
    channels = {"c": {"select": "c", "correction_channel": "q"}, "q": {"select": "q"}}
    run = Run(tmp_path, document(channels, input="phase"))
    for k in range(40):
        run.send([f"{T0 + k} {name} {k % 3}e-9" for name in ("cq" if k < 5 else "c")], at=T0 + k)
        run.tick(T0 + k)
        for channel in run.channels.members.values():
            channel.look_for_silence()
    assert run["c"].staleness.status.text.endswith("none comes from q")
