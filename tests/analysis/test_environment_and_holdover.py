"""What a sensor explains, and where the phase will be."""

import numpy as np
import pytest

import stabvard
from stabvard.diagnostics.holdover import kriging
from stabvard.diagnostics.holdover.past import Past
from stabvard.diagnostics.sensors.readings import readings_beside
from stabvard.stats.noise.power_law import pure
from tests.support import clocks, oracle
from tests.support.channels import Driven, close, curve
from tests.support.daemons import T0
from tests.support.runs import Run, document
from tests.validation import changing_clocks, diagnosis

RNG = np.random.default_rng(11)
ROOM = (
    22 + np.convolve(RNG.standard_normal(12_000).cumsum(), np.hanning(200) / 2000, "same")[500:-500]
)
NOISE = 2e-12 * RNG.standard_normal(10_000)
PHASE = np.cumsum(NOISE + 2e-11 * ROOM[880:10_880] + 1e-14 * np.arange(10_000))
READINGS = ROOM[1000:11_000]


def test_a_column_is_a_sensor(cli):
    lines = [
        "time,phase (s),temp (C)",
        *(f"{T0 + k},{PHASE[k]},{READINGS[k]:.3f}" for k in range(10_000)),
    ]
    report = cli.analyze(lines, "--input", "phase", "--environment", "temp", "--remove-drift")
    [found] = report["sensitivities"]
    assert (found["name"], found["coefficient"], found["lag"]) == (
        "temp",
        close(2e-11, 0.02),
        close(120, 0.05),
    )
    assert found["explained"] > 0.99
    alone = oracle.naive(NOISE, "frequency", "oadev", 128)[0]
    assert curve(report)[128] > 5 * alone
    assert curve(report, field="compensated")[128] == close(alone, 0.3)
    assert "warning" not in cli.err


def test_a_sensor_at_its_own_rate_explains_an_alert(tmp_path):
    swing = np.where(np.arange(10_000) > 8500, np.sin(np.arange(10_000) / 15), 0)
    phase, readings = np.cumsum(NOISE + 2e-11 * (swing + READINGS / 50)), swing + READINGS / 50
    worse = {"kind": "degradation", "window": 600}
    clock = {"select": "c", "input": "phase", "environment": ["room"], "alerts": {"worse": worse}}
    run = Run(
        tmp_path, document({"c": clock, "room": {"select": "t", "input": "environment", "tau0": 5}})
    )
    for start in range(0, 9500, 100):
        run.send([f"{T0 + k} t {readings[k]:.3f}" for k in range(start + 3, start + 100, 5)])
        run.send([f"{T0 + k} c {phase[k]}" for k in range(start, start + 100)]).catch_up()
    [(_, change)] = run.news
    assert "sensor room explains" in change.text
    assert "sensor room explains" in run.restart()["c"].alerts[0].status().text
    assert run.report("c").sensitivities[0].coefficient == close(2e-11, 0.05)


def test_ageing_is_not_taken_for_a_sensor_that_rises():
    rising = READINGS + 1e-3 * np.arange(10_000)
    report = stabvard.analyze(
        NOISE + 1e-13 * np.arange(10_000), input="frequency", environment={"t": rising}
    )
    assert not report.sensitivities[0].significant


def test_two_sensors_are_told_apart():
    other = READINGS[::-1] + READINGS / 2
    frequency = NOISE + 2e-11 * READINGS - 1e-11 * other
    report = stabvard.analyze(frequency, input="frequency", environment={"a": READINGS, "b": other})
    assert [sensor.coefficient for sensor in report.sensitivities] == close([2e-11, -1e-11], 0.03)


def test_white_frequency_noise_holds_over_as_the_root_of_the_time(cli):
    phase = np.cumsum(NOISE) + 1e-9 * np.arange(10_000)
    report = cli.analyze(
        phase.tolist(), "--input", "phase", "--holdover", "100s", "--holdover-limit", "40ps"
    )
    [forecast], [limit] = report["holdover"], report["holdover_limits"]
    assert forecast["phase"] - phase[-1] == close(1e-7, 1e-3)
    assert (forecast["uncertainty"], limit["after"]) == close((2e-11, 100), 0.08)


def test_a_forecast_follows_the_drift_and_a_cycle_across_a_break():
    slots = np.arange(10_500)
    phase = 1e-10 * np.sin(slots / 40) + 1e-15 * slots**2 + 1e-13 * oracle.noise(RNG, 0, 10_500)
    monitor = stabvard.Monitor(input="phase", windows=[10_000], holdover=[60, 500])
    monitor.add(phase[:7000] + 1e-6)
    monitor.add_break()
    monitor.add(phase[7000:10_000])
    for forecast in monitor.report().holdover:
        assert (
            abs(forecast.phase - phase[9999 + int(forecast.after)])
            < 3 * forecast.uncertainty
            < 1e-11
        )


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_forecasts_fall_within_two_uncertainties(alpha):
    rows = [changing_clocks.pure(alpha, seed) for seed in range(100, 170)]
    errors, uncertainties, ideal = np.transpose(rows)
    assert 0.88 <= np.mean(errors < 2 * uncertainties) <= 0.99
    assert np.mean(np.sqrt((errors**2).sum(axis=1) / (ideal**2).sum(axis=1))) < 1.15


@pytest.mark.parametrize("lost", [7200, 60, 5])
def test_holdover_from_a_drifting_frequency_soon_after_an_outage(lost):
    """Ten minutes have come since."""
    misses = []
    for rng in map(np.random.default_rng, range(20)):
        frequency = 1e-12 * rng.standard_normal(43_600) + 1e-10 / 86400 * np.arange(43_600)
        past = frequency[:40_000].copy()
        past[-600 - lost : -600] = np.nan
        [forecast] = stabvard.analyze(
            past, input="frequency", estimators="oadev", holdover=3600
        ).holdover
        assert forecast.uncertainty < 3 * 0.6e-10  # the noise of that hour alone gives 0.6e-10
        misses.append((forecast.phase - frequency[40_000:].sum()) / forecast.uncertainty)
    assert np.mean(np.abs(misses) < 2) >= 0.85


def test_the_forecast_is_less_sure_for_the_readings_that_were_filled_in():
    """The phase's white noise does not add up, until lost readings make steps of it."""
    misses = []
    for rng in map(np.random.default_rng, range(30)):
        frequency = np.diff(1e-10 * rng.standard_normal(4101))
        past = np.where(rng.random(4000) < 0.1, np.nan, frequency[:4000])
        past[-1] = frequency[3999]
        [forecast] = stabvard.analyze(
            past, input="frequency", estimators="oadev", holdover=100
        ).holdover
        misses.append((forecast.phase - frequency[4000:].sum()) / forecast.uncertainty)
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.4


@pytest.mark.parametrize("kind", ["phase", "frequency"])
def test_a_sensor_where_a_third_of_the_record_is_lost(kind):
    rng = np.random.default_rng(12)
    room = np.convolve(rng.standard_normal(90_000), np.hanning(3601) / 40, "valid")
    frequency = 1e-12 * rng.standard_normal(86_400) + 2e-11 * room
    samples = frequency if kind == "frequency" else np.append(0, frequency[:-1].cumsum())
    samples[30_000:58_800] = np.nan
    report = stabvard.analyze(samples, input=kind, estimators="oadev", environment={"room": room})
    assert report.sensitivities[0].coefficient == close(2e-11, 0.02)


def test_a_sensor_in_a_stretch_of_a_file(cli):
    """It has twice the effect in the second half."""
    phase = np.cumsum(NOISE + 2e-11 * (READINGS - 22) * np.where(np.arange(10_000) < 5000, 1, 2))
    lines = ["time,phase,temp", *(f"{T0 + k},{phase[k]},{READINGS[k]:.4f}" for k in range(10_000))]
    report = cli.analyze(lines, "--input", "phase", "--environment", "temp", "--from", T0 + 5001)
    assert report["sensitivities"][0]["coefficient"] == close(4e-11, 0.05)


@pytest.mark.parametrize("with_tags", [True, False])
def test_a_sensor_that_was_started_later_has_no_lag(tmp_path, with_tags):
    phase = np.append(0, np.cumsum(NOISE + 2e-11 * READINGS))
    clock = {"input": "phase", "environment": ["room"], "estimators": "oadev"}
    run = Run(tmp_path, document({"c": clock, "room": {"input": "environment", "tau0": 5}}))
    for second in range(6000):
        tag = f"{T0 + second} " * with_tags
        run.send([f"{tag}{phase[second]}"], at=T0 + second, to=["c"])
        if second >= 700 and second % 5 == 0:
            run.send([f"{tag}{READINGS[second]}"], at=T0 + second, to=["room"])
    for report in (run.report("c"), run.past("c", T0 + 1000)):
        [found] = report.sensitivities
        assert (found.coefficient, found.lag < 10) == (close(2e-11, 0.05), True)


def test_a_noisy_sensor_that_shows_only_a_slow_cycle():
    cycle = np.sin(2 * np.pi * np.arange(10_000) / 4000)
    readings = cycle + np.random.default_rng(0).standard_normal(10_000)
    frequency = NOISE + 2e-11 * cycle
    [found] = stabvard.analyze(
        frequency, input="frequency", environment={"t": readings}
    ).sensitivities
    assert (found.coefficient, found.significant) == (close(2e-11, 0.1), True)


@pytest.mark.parametrize(("sensor_starts", "expected"), [(0, range(1750, 3001)), (9000, range(0))])
def test_the_readings_beside_a_window_begin_a_quarter_earlier(sensor_starts, expected):
    clock = Driven(input="phase").send(f"{T0} 0").channel
    lines = (f"{T0 + k} {k}" for k in range(sensor_starts, sensor_starts + 4000))
    sensor = Driven(input="environment").send(*lines).fold().channel
    readings = readings_beside(clock.times, range(2000, 3000), sensor.series)
    assert readings.values[1:-1].tolist() == list(expected)
    assert readings.values.tolist() == (readings.times + 2000).tolist()


@pytest.mark.parametrize("count", [7, 8])
def test_it_takes_eight_samples_to_forecast_a_parabola(count):
    found = kriging.predictor(Past.unbroken(count), 2, pure(0, 1.0), [], 160)
    assert (
        found is None
        if count < 8
        else found.weights @ ((7 - found.ages) ** 2 - 7**2) == close(9**2 - 7**2)
    )


def test_a_slow_sensor_takes_nothing_from_a_fast_one():
    found = np.array([diagnosis.fast_and_slow(seed) for seed in range(100, 104)])
    (coefficients, uncertainties) = np.transpose(found)
    assert (np.abs(coefficients - 1) < 3 * uncertainties).all()
    assert (uncertainties[2:] < 1.25 * uncertainties[:2]).all()


def test_a_warm_up_is_left_out_of_a_sensors_fit():
    frequency = NOISE + 2e-11 * READINGS + 1e-6 * np.exp(-np.arange(10_000) / 100)
    report = stabvard.analyze(frequency, input="frequency", environment={"t": READINGS})
    assert report.sensitivities[0].coefficient == close(2e-11, 0.05)


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("ago", [20, 600, 5000])
@pytest.mark.parametrize("change", ["a retuning", "a phase step", "a glitch"])
def test_a_forecast_starts_afresh_after_a_change(kind, ago, change):
    misses, slots = [], np.arange(23_600) - (20_000 - ago)
    added = {
        "a retuning": 2e-11 * (slots >= 0),
        "a phase step": 1e-6 * (slots == 0),
        "a glitch": 1e-6 * np.sin(slots * np.pi / 5) * ((slots >= 0) & (slots < 10)),
    }[change]
    for rng in map(np.random.default_rng, range(4)):
        frequency = 1e-12 * rng.standard_normal(23_600) + added
        phase = np.append(0, frequency.cumsum())
        samples = frequency if kind == "frequency" else None
        [[error, uncertainty, _]] = changing_clocks.forecast_errors(
            phase, 0, 20_000, [3600], samples
        )
        # White FM, with a frequency that is known only from the time since a retuning.
        assert uncertainty < 4 * 1e-12 * np.sqrt(
            3600 + 3600**2 / (ago if "tun" in change else 5000)
        )
        misses.append(error / uncertainty)
    assert max(misses) < 3


def test_a_wild_last_reading_makes_the_forecast_unsure_and_not_wrong():
    phase = np.cumsum(NOISE) + 1e-6 * (np.arange(10_000) == 9999)
    [forecast] = stabvard.analyze(phase, input="phase", holdover=100).holdover
    assert abs(forecast.phase - phase[-2]) < 1e-10 < 1e-6 < forecast.uncertainty


def test_a_sawtooths_ramps_are_no_retunings():
    _, phase = clocks.slow_sawtooth(np.random.default_rng(0), 30_000)
    ends = range(10_000, 28_000, 1500)
    errors = np.vstack([changing_clocks.forecast_errors(phase, 0, end, [1800]) for end in ends])
    assert errors[:, 0].max() < np.ptp(phase)


@pytest.mark.parametrize("name", changing_clocks.SIMULATED)
def test_forecasts_of_clocks_that_change(name):
    errors = np.vstack([changing_clocks.simulated(name, seed) for seed in range(100, 120)])
    _, against_a_line, held, width = changing_clocks.scores(errors / errors[:, 1:2])
    assert (against_a_line < 1.3, held >= 0.85, width < 4) == (True, True, True)


def test_forecasts_of_a_maser_that_is_retuned_now_and_then():
    _, against_a_line, held, width = np.mean([*changing_clocks.recorded("gbt2gps", 8).values()], 0)
    assert (against_a_line < 1.3, held >= 0.9, width < 4) == (True, True, True)


def test_the_record_shows_forecasts_that_did_not_hold():
    """The noise grows fivefold just before the end, so the newest back-tests were too sure."""
    phase = np.cumsum(NOISE * np.where(np.arange(10_000) < 9700, 1, 5))
    steady, louder = (
        stabvard.analyze(each, input="phase", holdover=[60, 20_000]).holdover
        for each in (np.cumsum(NOISE), phase)
    )
    assert [(each.backtests, each.held) for each in steady[1:]] == [(0, None)]
    assert louder[0].held < 0.9 < steady[0].held and steady[0].backtests == 64
    assert louder[0].uncertainty == close(5 * 2e-12 * 60**0.5, 0.5)


@pytest.mark.parametrize("phase", [NOISE[:6], 1e-9 * np.arange(1000)], ids=["few", "noiseless"])
def test_no_forecast_is_not_a_holdover_of_no_time(phase):
    report = stabvard.analyze(phase, input="phase", holdover=60, holdover_limit="1us")
    assert all(limit.after > 0 for limit in report.holdover_limits)
    assert (
        report.holdover_limits
        or "no holdover forecast is possible" in report.warnings["no_holdover"]
    )
