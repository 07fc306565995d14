"""Bad clocks that must not show green, with the alerts of the getting-started page."""

import json
import re

import numpy as np
import pytest

from tests.support import clocks, oracle, recordings
from tests.support.channels import Driven, close, curve
from tests.support.daemons import ptp4l_log
from tests.support.processes import ROOT
from tests.support.runs import Run, document
from tests.validation.alert_studies import STEPS, WORSE
from tests.validation.real_clocks import USUAL_ALERTS, fired


def firing(changes, alert=None):
    return [c for c in changes if c["state"] == "firing" and alert in (None, c["alert"])]


def white(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def test_a_constant_error_is_shown_and_fails_the_standard(cli):
    path = recordings.case("constant-error.log")
    assert cli("analyze", path, "--standard", "g8272_prtc_a", "--output", "json") == 3
    report = json.loads(cli.out)
    phase = [report["phase"][key] for key in ("mean", "min", "max")]
    assert phase == close([500.02e-9, 488e-9, 511e-9], 1e-5)
    assert report["compliance"]["verdict"] == "fail"
    assert cli("analyze", path) == 0
    assert "mean 500.02 ns, from 488 ns to 511 ns" in cli.out
    assert cli("replay", path, "--config", ROOT / "config/linuxptp.yaml", "--channel", "ptp") == 0
    assert [json.loads(line)["alert"] for line in cli.out.splitlines()] == ["prtc"]


def test_init_writes_a_limit_that_a_constant_error_fires(cli):
    path = recordings.case("constant-error.log")
    assert cli("init", path) == 0
    assert cli("replay", path, "--config", cli.file(cli.out, "c.yaml"), "--channel", "clock") == 0
    [change] = map(json.loads, cli.out.splitlines())
    assert (change["alert"], change["elapsed"], change["value"]) == ("far-off", 0, close(497e-9))


def test_a_servos_step_fires_with_its_size_and_the_loss_of_lock_is_told(cli):
    [change] = cli.replay(recordings.case("servo-step.log"), USUAL_ALERTS, format="linuxptp")
    assert (change["alert"], change["event"], change["at"]) == ("steps", "phase_step", 500)
    assert change["size"] == close(37, 1e-8)
    assert "at 500 s, lock: the clock has lost its lock" in cli.err
    assert "at 503 s, lock: the clock has locked, after 3 s" in cli.err


def test_each_flip_fires(cli):
    changes = firing(
        cli.replay(recordings.case("flipping.txt"), USUAL_ALERTS, input="phase", unit="ns")
    )
    assert [change["size"] for change in changes] == close(
        13.7e-6 * np.array([1, -1, 1, -1, 1]), 0.01
    )
    assert "sawtooth" not in cli.err


def test_a_frozen_reading_fires_and_is_a_warning(cli):
    path, options = recordings.case("stuck.txt"), ("--input", "phase", "--unit", "ns")
    [change] = cli.replay(path, USUAL_ALERTS, input="phase", unit="ns")
    assert (change["alert"], change["at"]) == ("stuck", 699)
    assert change["elapsed"] < 760
    report = cli.analyze(path, *options, "--holdover", "1m", "--holdover-limit", "1us")
    assert "warning: the reading is stuck at one value for 501 samples" in cli.err
    assert (report["holdover"], report["holdover_limits"], len(report["warnings"])) == ([], [], 1)
    live = cli.analyze(path, *options, "--to", "699s")
    assert (curve(live)[1], live["warnings"]) == (close(7.05e-9, 1e-3), [])


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("interval", [10, 2.5, 60])
def test_an_instrument_that_is_read_too_often_is_a_warning(cli, kind, interval):
    values = 1e-9 * white(3000)[(np.arange(3000) / interval).astype(int)]
    report = cli.analyze([f"{value:.5e}" for value in values], "--input", kind)
    [warning] = report["warnings"]
    assert warning.endswith(f"set tau0 to {interval} s")
    assert cli.replay([f"{value:.5e}" for value in values], {}, input=kind) == []


@pytest.mark.parametrize("hours", [1, 5])
def test_noise_after_a_warm_up_fires(hours):
    start = hours * 3600
    gain = np.where(np.arange(start + 900) >= start, 10, 1)
    frequency = clocks.oven_warm_up(len(gain)) + 2e-10 * gain * white(len(gain))
    channel = Driven(input="phase", alerts={"worse": WORSE}).add(frequency.cumsum())
    [change] = fired(channel)
    assert change.slot > start


def test_a_masers_reset_is_a_phase_step_and_is_told_at_once(cli):
    lines = recordings.path("observatories/gbt2gps.clk").read_text().splitlines()
    lines = [line for line in lines if line[0].isdigit() and 56000 < float(line.split()[0]) < 57970]
    changes = cli.replay(
        lines, {"steps": STEPS}, input="phase", time="mjd", tau0="1d", windows=["1y"]
    )
    at = (57931.5 - float(lines[0].split()[0])) * 86400
    step, rate = (change for change in firing(changes) if abs(change["at"] - at) < 2 * 86400)
    assert (step["event"], step["size"]) == ("phase_step", close(-2.8e-6, 0.02))
    assert step["message"] == "a phase step of -2.82 us, 2 days before this alert"
    assert (rate["event"], rate["size"]) == ("frequency_step", close(-2.7e-13, 0.1))


@pytest.mark.parametrize("levels", [(1, 1, 1, 1), (1, 5, 8, 0.3), (3, 1, 1, 0.1), (1, 3, 3, 5)])
def test_a_group_of_daily_clocks_names_the_one_that_steps(tmp_path, levels):
    phase = 1e-9 * (white((4, 560)) * np.array(levels)[:, None]).cumsum(axis=1)
    phase[0, 500:] += 70e-9 * levels[0]
    phase[0, 501:] += 30e-9 * levels[0]
    members = {name: {"column": k} for k, name in enumerate("abc", 1)}
    groups = {"groups": {"lab": {"channels": list("abc"), "alerts": {"steps": STEPS}}}}
    run = Run(tmp_path, document(members, input="phase", tau0="1d", windows=["1000d"]) | groups)
    for day, row in enumerate((phase[:3] - phase[3]).T.tolist()):
        run.send([" ".join(map(repr, [1_500_000_000 + 86400 * day, *row]))])
    [(name, change)] = [news for news in run.catch_up().news if news[1].state != "resolved"]
    assert (name, change.details["event"], change.slot) == ("lab.a", "phase_step", 503)


def test_a_fast_ptp_stream_with_jitter_passes(cli):
    log = cli.file(ptp4l_log(5 * white(16 * 1400), tau0=1 / 16))
    config = (ROOT / "config/linuxptp.yaml").read_text().replace("tau0: 1s", "tau0: 1/16")
    assert cli("replay", log, "--config", cli.file(config, "c.yaml"), "--channel", "ptp") == 0
    assert not cli.out
    assert "prtc is ok: it passes g8272_prtc_a" in cli.err


def test_a_limit_on_a_sensor_fires(cli):
    alerts = {"pump": {"kind": "limit", "max": 150}}
    [change] = cli.replay([90] * 50 + [170] * 50, alerts, input="environment", unit="uA")
    assert (change["elapsed"], change["value"], change["limit"]) == (50, 170, 150)
    assert change["message"] == "the reading is 170 uA, beyond the limit of 150 uA"


def test_a_degradations_message_has_the_numbers_of_its_verdict(cli):
    path = recordings.path("timestamper/gpsdo-rubidium.txt.gz")
    changes = cli.replay(path, {"worse": WORSE}, input="timestamp")
    assert {change["state"] for change in changes} == {"firing", "resolved"}
    for change in changes:
        times = float(re.search(r"([\d.]+) times the baseline", change["message"])[1])
        assert times == close(change["value"] / change["baseline"], 0.01)
        is_firing = change["state"] == "firing"
        assert (change["value"] > change["limit"]) == is_firing
        assert times > 1.5 or not is_firing


def test_a_spell_of_bursts_is_one_alert_with_a_count(cli):
    path = recordings.path("resonator/ppm.txt.gz")
    changes = firing(cli.replay(path, USUAL_ALERTS, input="frequency", unit="ppm"))
    assert 1 <= len(firing(changes, "steps")) <= 4
    assert len(changes) <= 8
    assert int(re.search(r"steps is firing: .*; (\d+) times in", cli.err)[1]) > 100


def test_a_glitchs_size_is_without_the_frequency_offset():
    slots = np.arange(2100)
    phase = 4e-8 * slots + 1e-11 * white(2100) + 1e-8 * white(2100, 1) * (slots >= 2000)
    [change] = fired(Driven(input="phase", alerts={"steps": STEPS}).add(phase))
    assert change.details["event"] == "glitch"
    seen = phase[1998 : change.slot + 1] - 4e-8 * slots[1998 : change.slot + 1]
    assert change.details["size"] == close(np.ptp(seen), 0.02)


@pytest.mark.parametrize("alpha", [2, 0, -2])
@pytest.mark.parametrize("start", [100, 1003, 1008])
@pytest.mark.parametrize(
    ("shape", "told"),
    [
        (lambda after: after >= 0, [("phase_step", 1)]),
        (lambda after: np.clip(after + 1, 0, 3) / 3, [("phase_step", 1)]),
        (lambda after: np.maximum(after + 0.6, 0), [("frequency_step", 1)]),
        (
            lambda after: (after >= 0) * (1 + after / 5),
            [("phase_step", 0.8), ("frequency_step", 0.2)],
        ),
        (lambda after: after == 0, []),
    ],
    ids=["step", "step over three samples", "frequency step", "both", "outlier"],
)
def test_a_large_step_is_named_within_a_few_samples(alpha, start, shape, told):
    phase = 1e-11 * oracle.noise(np.random.default_rng(0), alpha, 1200)
    channel = Driven(input="phase", alerts={"steps": STEPS})
    channel.add(phase + 1e-6 * shape(np.arange(1200) - start))
    news = [change for change in channel.news() if change.state != "resolved"]
    assert [change.slot <= start + 5 for change in news] == [True] * bool(told)
    found = [step[1:] for step in channel.channel.findings() if step.kind != "outlier"]
    assert found == [(kind, close(1e-6 * size, 0.01)) for kind, size in told]
