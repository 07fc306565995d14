"""What `degradation` and `jump` make of clocks that are no plain power law."""

import gzip
import json

import numpy as np
import pytest

from tests.support import clocks, oracle, recordings
from tests.support.channels import Driven, close
from tests.validation import real_clocks
from tests.validation.alert_studies import STEPS, after_history, with_gain
from tests.validation.real_clocks import USUAL_ALERTS, fired

each_kind = pytest.mark.parametrize("kind", clocks.KINDS)


def watched(alerts=USUAL_ALERTS, kind="phase", **keys):
    return Driven(input=kind, estimators="oadev", alerts=alerts, **keys)


def noise(alpha, count):
    return 1e-11 * oracle.noise(np.random.default_rng(0), alpha, count)


@pytest.mark.parametrize("name", ["counter-floor", "ocxo", "gnss-pps"])
def test_healthy_recordings_raise_nothing(name):
    values, kind = recordings.samples(name)
    channel = watched(kind=kind).add(values)
    assert (fired(channel), channel.states()) == ([], ["ok", "ok", "ok"])


@each_kind
def test_a_healthy_clocks_first_hours_raise_nothing(kind):
    assert real_clocks.false_alerts(kind, 0.15, seed=500) == []


@each_kind
def test_doubled_noise_and_a_step_fire_one_alert_each(kind):
    louder, step = real_clocks.simulated_delays(kind, seed=500)
    assert (louder <= 900, step <= 120) == (True, True)


def test_faults_put_into_a_recording_fire():
    louder, step = real_clocks.recorded_delays(recordings.samples("gnss-pps")[0], seed=500)
    assert (louder <= 900, step <= 120) == (True, True)


def test_each_glitch_of_ts2phc_is_reported(cli):
    path = recordings.path("ts2phc/outages.log.gz")
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    times = [float(line[7:].partition("]")[0]) for line in lines]
    glitches = [
        round(t - times[0]) for t, line in zip(times, lines, strict=True) if " 1000000000 " in line
    ]
    config = "sources: {s: {kind: file, path: x}}\nchannels: {c: {source: s, format: linuxptp, "
    config += "alerts: {steps: {kind: jump, hold: 10s}}}}"
    assert cli("replay", path, "--config", cli.file(config, "c.yaml"), "--channel", "c") == 0
    changes = [json.loads(line) for line in cli.out.splitlines()]
    assert len(glitches) == 3
    assert [change["at"] for change in changes if "at" in change] == pytest.approx(glitches, abs=3)


@pytest.mark.parametrize("alpha", [2, 0, -2])
@pytest.mark.parametrize("fault", ["outlier", "phase step", "frequency step"])
def test_one_event_is_one_alert_at_most(alpha, fault):
    phase, after = noise(alpha, 5500), np.arange(5500) - 4000
    phase += 1e-6 * {"outlier": after == 0, "phase step": after >= 0}.get(fault, after.clip(0))
    changes = fired(after_history(USUAL_ALERTS, phase, 3500))
    assert [change.alert for change in changes] == ["steps"] * (fault != "outlier")


def test_an_old_glitch_does_not_blind_the_degradation_alert():
    gain = np.repeat([1.0, 2.5], [6000, 900])
    phase = with_gain({0: 1e-22}, gain, np.random.default_rng(0))
    phase[3000] += 1
    [change] = fired(after_history(USUAL_ALERTS, phase, 5900))
    assert change.alert == "worse"
    assert change.details["baseline"] == close(1e-11 / change.details["tau"] ** 0.5, 0.35)


@pytest.mark.parametrize("estimator", ["oadev", "tdev", "hdev"])
def test_a_long_window_is_judged_from_the_running_sums(estimator):
    alerts = {"worse": {"kind": "degradation", "window": "20s", "baseline": "100s"}}
    channel = Driven(input="phase", tau0="1ms", estimators=estimator, windows=[100], alerts=alerts)
    phase = with_gain(
        {0: 1e-22}, np.repeat([1.0, 2.5], [160_000, 25_000]), np.random.default_rng(0)
    )
    phase[130_000:] += 1e-6
    [change] = fired(channel.add(phase))
    assert change.slot > 160_000


def test_a_lasting_change_can_become_the_new_normal():
    alert = {"kind": "degradation", "window": 300, "baseline": 3000, "accept_after": 1500}
    gain = np.repeat([1.0, 3, 9], [3000, 4000, 600])
    news = watched({"a": alert}).add(with_gain({0: 1e-22}, gain, np.random.default_rng(0))).news()
    assert [change.state for change in news] == ["firing", "resolved", "firing"]
    assert 1500 <= news[1].slot - news[0].slot <= 1600
    assert "new normal" in news[1].text
    assert news[2].slot > 7000


def test_a_last_digit_that_begins_to_flicker_is_no_degradation():
    drifting = np.linspace(0, 0.6, 9000) + 0.05 * np.random.default_rng(0).standard_normal(9000)
    assert fired(watched().add(1e-9 * np.round(drifting))) == []


def test_recurring_steps_are_mentioned_once_and_a_larger_one_fires():
    slots = np.arange(9000)
    phase = noise(2, 9000) + 6e-10 * (slots // 700 % 2) + 2e-9 * (slots >= 8700)
    news = watched().add(phase).news()
    assert [change.state for change in news] == ["firing", "resolved"] * 2 + ["noted", "firing"]
    size, unit = news[4].text.split()[4:6]
    assert (float(size), unit) == (close(600, 0.05), "ps")
    assert "quantisation error" in news[4].text
    assert news[5].details["size"] == close(2e-9, 0.05)
    explicit = watched({"steps": STEPS | {"min_phase": "0.1ns"}}).add(phase)
    assert sum(change.state != "resolved" for change in explicit.news()) == 13


@pytest.mark.parametrize("alpha", [2, 0, -2])
@pytest.mark.parametrize(("gap", "where"), [(5, 2), (5, -10), (100, 110), (7000, 50)])
@pytest.mark.parametrize("steps", [False, True])
def test_a_step_in_or_beside_a_gap(alpha, gap, where, steps):
    slots = np.arange(20_200 + gap)
    phase = noise(alpha, len(slots)) + 1e-9 * slots
    span = gap + 100
    size = 1e-11 * 3000 * span ** max((1 - alpha) / 2, 0) * max(span / 600, 1) ** 2
    phase += size * steps * (slots >= 20_000 + where)
    phase[20_000 : 20_000 + gap] = np.nan
    changes = fired(after_history({"steps": STEPS}, phase, 19_000))
    assert [change.details["size"] for change in changes] == close([size] * steps, 0.1)


def test_a_small_step_in_a_short_gap_and_none_across_a_break():
    phase = noise(0, 5000) + 1e-9 * (np.arange(5000) >= 4500)
    phase[4490:4510] = np.nan
    [change] = fired(after_history({"steps": STEPS}, phase, 4000))
    assert (change.details["slot"], change.details["size"]) == (4510, close(1e-9, 0.2))
    broken = after_history({"steps": STEPS}, phase[:4500], 4000)
    broken.intake.timeline.broken = True
    assert fired(broken.add(phase[4500:])) == []


@pytest.mark.parametrize("alpha", [2, 0, -2])
def test_many_gaps_raise_nothing(alpha):
    rng, phase = np.random.default_rng(1), noise(alpha, 12_000)
    for start in rng.integers(12_000, size=60):
        phase[start : start + rng.integers(4, 60)] = np.nan
    assert fired(watched().add(phase)) == []


@pytest.mark.parametrize("kind", ["GNSS sawtooth", "heavy tails"])
def test_a_long_backlog_is_watched_as_live_samples_are(kind):
    """Only with a backlog are looks that would find nothing left out."""
    gain = np.where(abs(np.arange(16_000) - 13_000) < 500, 2.0, 1.0)
    phase = clocks.KINDS[kind](np.random.default_rng(3), gain)
    phase[11_000:] += 30 * np.abs(np.diff(phase, 2)).max()
    phase[[9000, 15_000]] += 1e-6
    phase[10_000:10_020] = np.nan
    alerts = {"worse": {"kind": "degradation", "window": 240, "baseline": "1d"}, "steps": STEPS}
    at_once, live = watched(alerts).add(phase), watched(alerts)
    for part in np.split(phase, 320):
        live.add(part)
    assert {("worse", "firing"), ("steps", "firing")} <= set(live.changes())
    assert at_once.news() == live.news()
    assert [alert.state for alert in at_once.channel.alerts] == [
        alert.state for alert in live.channel.alerts
    ]
