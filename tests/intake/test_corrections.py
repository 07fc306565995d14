"""A receiver's sawtooth comes off the right pulse, and a wrong sign or shift is told."""

import json
import struct

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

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
    check, found = CorrectionCheck(Pairing(1, 0), 10_000), set()
    for row in zip(range(len(readings)), readings, corrections, strict=True):
        check.add(*row)
        found.add(check.best)
        assert check.best or not check.warning()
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
    [(0, 0.05), (0, 0.95), (0.3, 0.2), (0.3, 0.95), (-400.5, 0.05), (7e6, 0.7)],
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
    if (host_error, announced_after) == (0.3, 0.95):  # qErr seems to come after its own pulse
        assert (
            "correction_sign -1 and correction_shift -1" in run["c"].intake.warnings()["correction"]
        )
        return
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


def sawtooth_rows(corrections_of=lambda errors: errors):
    rng = np.random.default_rng(0)
    errors = rng.uniform(-8, 8, 3000)
    readings = errors + 0.3 * rng.standard_normal(3000)
    rows = zip(readings, corrections_of(errors.copy()), strict=True)
    return [f"{T0 + k} {reading} {correction}" for k, (reading, correction) in enumerate(rows)]


def test_a_correction_that_slipped_for_a_while_is_told_of_while_it_counts(cli, tmp_path):
    def slipped(errors):
        errors[600:1200] = errors[601:1201].copy()
        return errors

    rows = sawtooth_rows(slipped)
    cli.analyze(rows, *COLUMNS, "--unit", "ns")
    assert "fits now, but did not" in cli.err
    keys = {"input": "phase", "unit": "ns", "column": 1, "correction": 2, "windows": "1h"}
    run = Run(tmp_path, document({"c": keys})).send(rows).restart()
    assert "fits now, but did not" in run["c"].intake.warnings()["correction"]
    for lap in (1, 2):
        run.send(
            f"{float(row.split()[0]) + 3000 * lap} {row.split(' ', 1)[1]}"
            for row in sawtooth_rows()
        )
    assert run["c"].intake.warnings() == {}


@pytest.mark.parametrize(
    ("factor", "complaint"),
    [
        (1e-3, "times 1e+03"),
        (-1e-9, "times -1e+09"),
        (2, "times 0.5"),
        (0.5, "times 2"),
        (0, "does not change"),
        (np.arange(3000) < 2000, "does not change"),
    ],
)
def test_a_correction_of_the_wrong_size(cli, factor, complaint):
    cli.analyze(sawtooth_rows(lambda errors: factor * errors), *COLUMNS, "--unit", "ns")
    assert complaint in cli.err


def test_the_unit_in_the_name_of_a_correction_and_a_column_that_corrects_itself(cli):
    rows = np.loadtxt(sawtooth_rows())
    records = [json.dumps({"time": t, "offsetNs": x, "qerr_ps": 1e3 * q}) for t, x, q in rows]
    report = cli.analyze(records, "--input", "phase", "--correction", "qerr_ps")
    beneath = 1e-9 * (rows[:, 1] - rows[:, 2])
    assert curve(report)[1] == close(oracle.naive(beneath, "phase", "oadev", 1)[0])
    assert "themselves" in cli.refusal(sawtooth_rows(), *COLUMNS[:-1], "1", code=2)


def test_a_log_of_a_corrected_channel_is_replayed_with_its_unit_and_correction(cli):
    rows = np.loadtxt(sawtooth_rows())
    rows[2000:, 1] += 50
    log = cli.file([f"{time} {reading}" for time, reading, _ in rows])
    qerr = cli.file(b"".join(tim_tp(time, round(1e3 * q)) for time, _, q in rows), "q.ubx")
    keys = {"input": "phase", "unit": "ns", "correction_channel": "q"}
    channels = {"c": keys | {"alerts": {"j": {"kind": "jump"}}}, "q": {"format": "ubx"}}
    command = "replay", "--config", cli.file(yaml.dump(document(channels)), "c.yaml"), "--channel"
    assert (cli(*command, "c", log), "--file q=FILE" in cli.err) == (2, True)
    for named in ([log], ["--file", f"c={log}"]):
        assert cli(*command, "c", *named, "--file", f"q={qerr}") == 0, cli.err
        assert json.loads(cli.out.splitlines()[0])["size"] == close(50e-9, 0.03)
    half = cli.file(qerr.read_bytes()[: 24 * 1500], "half.ubx")
    assert cli(*command, "c", log, "--file", f"q={half}") == 0
    assert "1,500 samples of c.raw have none of q" in cli.err
    place = "--config", command[2], "--state-dir", cli.folder / "state", "--channel"
    assert [cli("import", path, *place, name) for path, name in ((qerr, "q"), (log, "c"))] == [0, 0]
    assert cli("export", *place, "c") == 0
    beneath = 1e-9 * (rows[:, 1] - rows[:, 2])
    assert np.loadtxt(cli.out.splitlines()) == pytest.approx(beneath, abs=1e-12)


@given(st.lists(st.binary(max_size=30) | st.sampled_from([b"\xb5b\x0d\x01\x10\0", b"\xb5b"])))
def test_junk_between_messages_hides_none_and_makes_none(junk):
    data = b"".join(each + tim_tp(T0 + k, k) for k, each in enumerate(junk))
    readings = [event for event in events(data, 7) if isinstance(event, Reading)]
    assert readings == [Reading(f"{k}e-12", T0 + k) for k in range(len(junk))]


@given(st.binary(min_size=20, max_size=20), st.sampled_from(["qerr", "clock_bias"]))
def test_any_payload_with_a_true_checksum_is_parsed(payload, select):
    for body in (b"\x0d\x01\x10\0" + payload[:16], b"\x01\x22\x14\0" + payload):
        sums = np.cumsum(list(body))
        frame = b"\xb5b" + body + bytes([sums[-1] % 256, sums.sum() % 256])
        assert all(isinstance(event, Reading) for event in events(frame, 9, select))


def test_captures_as_followed_files(lab):
    (lab.folder / "q").write_bytes(b"".join(tim_tp(T0 + k, k % 7) for k in range(50)))
    (lab.folder / "c").write_text("".join(f"{k}.{k % 3:012} chA\n" for k in range(50)))
    sources = {name: {"kind": "file", "path": str(lab.folder / name)} for name in "cq"}
    corrected = {"source": "c", "format": "ticc", "correction_channel": "q", "stale_after": 2}
    daemon = lab.daemon(
        sources=sources, channels={"c": corrected, "q": {"source": "q", "format": "ubx"}}
    )
    daemon.until("samples_total", 50, channel="q").logged("no samples of c.raw and q have the same")
