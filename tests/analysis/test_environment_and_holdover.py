"""What a sensor explains, and where the phase will be."""

import numpy as np
import pytest

import stabvard
from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.runs import Run, document
from tests.validation import diagnosis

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
    assert [own.coefficient for own in report.sensitivities] == close([2e-11, -1e-11], 0.03)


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
    assert 0.88 <= diagnosis.holdover(alpha, 70, seed=100).mean() <= 0.99
