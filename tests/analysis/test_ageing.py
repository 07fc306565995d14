"""The present drift, warm-ups and projections."""

import numpy as np
import pytest

import stabvard
from tests.support import clocks
from tests.support.channels import Driven, close
from tests.support.daemons import T0
from tests.support.runs import SMALL, Run, document
from tests.validation import changing_clocks
from tests.validation.changing_clocks import DAY, analyzed

COUNT = 20_000
SLOTS = np.arange(COUNT)
NOISE = 1e-11 * np.random.default_rng(0).standard_normal(COUNT)
STEADY = NOISE + 1e-9 * SLOTS / DAY
KINDS = pytest.mark.parametrize("kind", ["phase", "frequency"])


def assert_drift(ageing, true, share):
    """Within three uncertainties, which are under this share of it."""
    assert abs(ageing.drift_per_day - true) < 3 * ageing.drift_per_day_uncertainty
    assert ageing.drift_per_day_uncertainty < share * abs(true)


@KINDS
def test_a_steady_drift_is_linear_and_is_projected_so(kind):
    report = analyzed(STEADY, kind, project="30d")
    assert (report.ageing.model, report.ageing.warm_up) == ("linear", 0)
    assert report.ageing.fitted_over == COUNT
    assert_drift(report.ageing, 1e-9, 0.01)
    assert report.projections[0].frequency_change == close(30e-9, 0.01)


@KINDS
@pytest.mark.parametrize("lost", [0, 0.2])
def test_the_law_of_mil_prf_55310(kind, lost):
    frequency = NOISE + 1e-7 - 2e-9 * np.log(SLOTS / 600 + 1)
    samples = frequency if kind == "frequency" else frequency.cumsum()
    samples[np.random.default_rng(1).random(COUNT) < lost] = np.nan
    samples[5000 : 5000 + int(lost * COUNT)] = np.nan
    report = stabvard.analyze(samples, input=kind, estimators="oadev", project=10 * COUNT)
    assert (report.ageing.model, report.ageing.warm_up) == ("logarithmic", 0)
    assert_drift(report.ageing, -2e-9 / (COUNT + 600) * DAY, 0.03)
    true = -2e-9 * np.log((11 * COUNT + 600) / (COUNT + 600))
    assert report.projections[0].frequency_change == close(true, 0.05)


@KINDS
@pytest.mark.parametrize("time_constant", [10, 100, 1000])
def test_a_warm_up_is_left_out_of_the_fit_and_not_of_the_deviations(kind, time_constant):
    frequency = STEADY + 1e-7 * np.exp(-SLOTS / time_constant)
    report = analyzed(frequency, kind)
    assert 5 * time_constant < report.ageing.warm_up < 20 * time_constant
    assert_drift(report.ageing, 1e-9, 0.1)
    assert report.points[0].value == close(np.sqrt(np.mean(np.diff(frequency) ** 2) / 2))


@KINDS
@pytest.mark.parametrize("hours", [0.5, 2, 6, 12])
def test_a_real_ovens_warm_up(kind, hours):
    count = int(3600 * hours)
    curve = clocks.oven_warm_up(count + 1)
    noise = 9e-11 * changing_clocks.noise(np.random.default_rng(2), -1, count, 30)
    ageing = analyzed(curve[:-1] + noise, kind).ageing
    assert 100 < ageing.warm_up < 1200
    assert_drift(ageing, (curve[-1] - curve[-2]) * DAY, 1)


@KINDS
@pytest.mark.parametrize("at", [0, 400, 10_000, 18_000, COUNT - 1])
@pytest.mark.parametrize("change", ["a retuning", "a phase step"])
def test_a_step_is_neither_drift_nor_a_warm_up(kind, at, change):
    added = 1e-9 * (at <= SLOTS) if change == "a retuning" else 1e-3 * (at == SLOTS)
    ageing = analyzed(STEADY + added, kind).ageing
    assert (ageing.model, ageing.warm_up) == ("linear", 0)
    assert_drift(ageing, 1e-9, 0.1)


@pytest.mark.parametrize("at", [6000, 17_000])
def test_the_drift_is_that_since_a_kink(at):
    ageing = analyzed(STEADY - 3e-9 * np.maximum(SLOTS - at, 0) / DAY, "phase").ageing
    assert (COUNT - at) / 2 < ageing.fitted_over <= COUNT - at
    assert_drift(ageing, -2e-9, 0.1)


def test_a_clock_that_is_switched_on_again():
    since = np.maximum(SLOTS - 10_000, 0)
    frequency = STEADY + (since > 0) * (1e-9 + 1e-7 * np.exp(-since / 200))
    frequency[9000:10_001] = np.nan
    ageing = analyzed(frequency, "frequency").ageing
    assert 11_000 < ageing.warm_up < 14_000
    assert_drift(ageing, 1e-9, 0.05)


@pytest.mark.parametrize("cycles", [1, 2, 5])
def test_a_swing_of_the_temperature_is_no_sure_drift(cycles):
    ageing = analyzed(NOISE + 1e-10 * np.sin(2 * np.pi * cycles * SLOTS / COUNT), "phase").ageing
    assert abs(ageing.drift_per_day) < 3 * ageing.drift_per_day_uncertainty


def test_a_mean_drift_that_its_quarters_contradict_is_unsure():
    """These are a real crystal's drifts, in 1e-9 a day."""
    quarters = np.array([-7.5, -5.9, -5.2, -2.7])
    report = analyzed(
        NOISE + np.repeat(quarters, COUNT // 4).cumsum() * 1e-9 / DAY, "phase", noise=0
    )
    assert report.drift_per_day == close(-5.4e-9, 0.05)
    assert report.drift_per_day_uncertainty == close(1e-9 * quarters.std(ddof=1) / 2, 0.1)
    assert_drift(report.ageing, -2.7e-9, 0.1)


ROOM = 2 * (SLOTS / COUNT) ** 2 + 0.2 * np.sin(SLOTS / 150) + 0.1 * np.sin(SLOTS / 410)


@KINDS
def test_the_drift_is_without_a_sensors_effect(kind):
    frequency = STEADY + 2e-10 * ROOM
    samples = frequency if kind == "frequency" else np.append(0, frequency[:-1].cumsum())
    report = stabvard.analyze(samples, input=kind, estimators="oadev", environment={"t": ROOM})
    assert report.drift_per_day > 2.5e-9
    assert_drift(report.ageing, 1e-9, 0.05)


@pytest.mark.parametrize("count", [0, 1, 2, 10, 24, 25, 64, 65, 130])
@KINDS
def test_the_ageing_is_always_there(kind, count):
    samples = 1e-9 * SLOTS[:count] ** (2 if kind == "phase" else 1) + NOISE[:count] / 100
    ageing = stabvard.analyze(samples, input=kind, project="1h").to_dict()["ageing"]
    assert (ageing["model"], ageing["warm_up"]) == ("linear", 0)
    if count > 2:
        assert ageing["drift_per_day"] == close((2e-9 if kind == "phase" else 1e-9) * DAY, 0.01)


@KINDS
def test_a_thinned_window_has_the_ageing_of_all_its_time(tmp_path, kind):
    slots = np.arange(200_000)
    frequency = np.tile(NOISE, 10) + 2e-9 * np.log(slots / 5000 + 1) + 1e-7 * np.exp(-slots / 900)
    keys = {"input": kind, "windows": [200_000], "estimators": "oadev"}
    run = Run(tmp_path, document({"c": keys}), SMALL)
    run["c"].extend(frequency if kind == "frequency" else frequency.cumsum())
    ageing = run.catch_up().report("c").ageing
    assert run["c"].analysis.exact < 50_000
    assert (ageing.model, 5000 < ageing.warm_up < 50_000) == ("logarithmic", True)
    assert_drift(ageing, 2e-9 / 205_000 * DAY, 0.05)


@pytest.mark.parametrize("alpha", [2, 0, -1, -2])
def test_steady_clocks_stay_linear(alpha):
    logarithmic, warm, held = np.mean(
        [changing_clocks.steady(alpha, k) for k in range(100, 140)], 0
    )
    assert (logarithmic + warm <= 0.05, held >= 0.88) == (True, True)


@pytest.mark.parametrize("power", [1, 0.5])
def test_the_drift_and_the_projection_hold(power):
    shares = np.mean([changing_clocks.ageing(power, seed) for seed in range(100, 130)], axis=0)
    assert min(shares[1:3]) >= 0.88


def watched(frequency, limit):
    alerts = {"a": {"kind": "drift", "max_per_day": limit}}
    keys = {"input": "frequency", "tau0": 10, "windows": [COUNT], "estimators": "oadev"}
    return Driven(**keys, alerts=alerts).add(frequency.reshape(-1, 10).mean(axis=1))


def test_the_alert_resolves_once_a_new_crystal_has_settled():
    """The rate is 2e-9 / (t + 600 s), which is 1.5e-8 a day at 10,920 s. The mean is over that."""
    channel = watched(NOISE + 2e-9 * np.log(SLOTS / 600 + 1), 1.5e-8)
    assert channel.changes() == [("a", "firing"), ("a", "resolved")]
    assert 10 * channel.news()[1].slot == close(2e-9 * DAY / (0.95 * 1.5e-8) - 600, 0.05)
    assert channel.report().drift_per_day > 1.5e-8


def test_the_alert_passes_over_a_retuning_and_sees_a_new_drift():
    assert watched(STEADY + 1e-8 * (SLOTS > 12_000), 3e-9).changes() == []
    [change] = watched(STEADY + 1e-8 * np.maximum(SLOTS - 17_000, 0) / DAY, 3e-9).news()
    assert 1700 < change.slot < 1900


def test_the_alert_judges_the_drift_without_the_sensor(tmp_path):
    clock = {"input": "frequency", "select": "c", "tau0": 10, "windows": [COUNT]}
    clock["alerts"] = {"a": {"kind": "drift", "max_per_day": 1.5e-9}}
    channels = {"alone": clock, "c": clock | {"environment": ["room"]}}
    channels["room"] = {"input": "environment", "select": "t", "tau0": 10}
    frequency = (
        NOISE / 10 + 1e-9 * SLOTS / DAY + 2e-10 * (2 * SLOTS / COUNT + 0.02 * np.sin(SLOTS / 50))
    )
    room = 2 * SLOTS / COUNT + 0.02 * np.sin(SLOTS / 50)
    run = Run(tmp_path, document(channels))
    run.send([f"{T0 + k} t {room[k]}" for k in range(0, 6000, 10)]).catch_up()
    run.send([f"{T0 + k} c {frequency[k]}" for k in range(0, 6000, 10)]).catch_up()
    assert [run[name].alerts[0].status().firing for name in ("alone", "c")] == [True, False]


def test_simulate_and_analyze(cli):
    options = "--ageing", "2e-9=1h@0.5", "--warm-up", "2m=1e-6", "--adev", "white_fm=1e-15"
    assert cli("simulate", *options, "--duration", "6h", "--input", "frequency") == 0
    middles = np.arange(21_600) + 0.5
    true = 4e-9 * (np.sqrt(1 + middles / 3600) - 1) + 1e-6 * np.exp(-middles / 120)
    assert np.loadtxt(cli.out.splitlines()) == close(true, 1e-4)
    assert cli("analyze", cli.file(cli.out), "--project", "30d", "--estimators", "oadev") == 0
    assert all(words in cli.out for words in ("a day, logarithmic", "warm-up", "after 30 days"))


@KINDS
@pytest.mark.parametrize("period", [500, 2000, 4500])
def test_regular_retunings_do_not_hide_the_drift(kind, period):
    assert_drift(
        analyzed(NOISE + 2e-8 * ((SLOTS + 170) % period) / DAY * 10, kind).ageing, 2e-7, 0.05
    )


def test_a_coarse_counters_stairs_are_the_drift_and_no_retunings():
    assert_drift(analyzed(np.round(100 * STEADY - 99 * NOISE, 9), "frequency").ageing, 1e-7, 0.05)


@KINDS
def test_frozen_readings_are_left_out_of_the_fits(kind):
    samples = STEADY.copy() if kind == "frequency" else STEADY.cumsum()
    samples[8000:19_500] = samples[8000]
    assert_drift(stabvard.analyze(samples, input=kind, estimators="oadev").ageing, 1e-9, 0.1)


def test_wild_readings_do_not_blind_the_fit():
    frequency = STEADY + 1e-5 * (np.random.default_rng(2).random(COUNT) < 0.002)
    assert_drift(analyzed(frequency, "frequency").ageing, 1e-9, 0.01)


@KINDS
def test_a_kink_that_is_too_new_to_fit_makes_the_drift_unsure(kind):
    ageing = analyzed(STEADY + 1e-7 * np.maximum(SLOTS - 19_600, 0) / DAY, kind).ageing
    assert abs(ageing.drift_per_day - 1.01e-7) < 2 * ageing.drift_per_day_uncertainty


@KINDS
@pytest.mark.parametrize("ago", [5, 20, 60])
def test_a_forecast_just_after_a_power_cycle_is_unsure(kind, ago):
    since = np.arange(COUNT + 60) - (COUNT - ago)
    warm_up = np.where(since >= 0, 1e-7 * np.exp(-np.abs(since) / 15), 0)
    frequency = np.append(STEADY, STEADY[-60:]) + warm_up
    report = analyzed(frequency[:COUNT], kind, holdover=60)
    true = frequency[COUNT if kind == "frequency" else 0 :].sum()
    assert "no_holdover" in report.warnings or (
        abs(report.holdover[0].phase - true) < 3 * report.holdover[0].uncertainty
    )


@KINDS
@pytest.mark.parametrize("period", [280, 300, 630])
def test_a_cycle_that_is_shorter_than_the_bins_leaves_the_drift_sure(kind, period):
    assert_drift(
        analyzed(STEADY + 1e-10 * np.sin(2 * np.pi * SLOTS / period), kind).ageing, 1e-9, 0.01
    )


SWINGS = (
    np.convolve(np.random.default_rng(3).standard_normal(COUNT + 1999), np.hanning(2000), "valid")
    / 20
)
HELD = np.repeat(SWINGS[::100], 100)


@pytest.mark.parametrize(
    ("followed", "read", "retuning"),
    [
        pytest.param(SWINGS, HELD, 0, id="a thermometer that repeats itself"),
        pytest.param(HELD, HELD, 0, id="a voltage that rests between its steps"),
        pytest.param(SWINGS, np.where(SLOTS % 7000 == 3000, 85, SWINGS), 0, id="wild readings"),
        pytest.param(SWINGS, SWINGS, 5e-8, id="a retuning"),
    ],
)
def test_a_sensor_that_misbehaves(followed, read, retuning):
    frequency = STEADY + 1e-10 * followed + retuning * (SLOTS > 12_000)
    [sensor] = analyzed(frequency, "frequency", environment={"room": read}).sensitivities
    assert sensor.significant and sensor.lag < 20
    assert sensor.coefficient == close(1e-10, 0.04)


def test_a_sensor_that_cannot_be_fitted_is_named():
    report = analyzed(STEADY, "frequency", environment={"room": np.full(COUNT, 22.0)})
    assert "sensor room is not fitted" in report.warnings["unused_sensor"]
