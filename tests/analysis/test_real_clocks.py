"""Lines, bounds, trends and spectra of records that are no plain power law."""

import numpy as np
import pytest

import stabvard
from tests.support import clocks, oracle, recordings
from tests.support.channels import Driven, close
from tests.validation import real_clocks
from tests.validation.real_clocks import fired

each_input = pytest.mark.parametrize("kind", ["phase", "frequency"])


def analysed(frequency, kind, **options):
    values = np.append(0, np.cumsum(frequency)) if kind == "phase" else frequency
    return stabvard.analyze(values, input=kind, **{"estimators": "oadev"} | options)


def cycle(count, period, amplitude):
    """Its mean over each slot."""
    angle = 2 * np.pi * np.arange(count + 1) / period + 1
    return np.diff(amplitude * period / (2 * np.pi) * np.sin(angle))


def white(count):
    return 1e-11 * np.random.default_rng(0).standard_normal(count)


@each_input
def test_an_air_conditioner_misleads_neither_noise_type_nor_edf(kind):
    report = analysed(white(86400) + cycle(86400, 1200, 3e-12), kind, taus=[512])
    [line], [point] = report.lines, report.points
    assert (line.period, line.amplitude) == (close(1200, 0.002), close(3e-12, 0.06))
    assert line.amplitude_uncertainty == close(1e-11 * (2 / 86400) ** 0.5, 0.3)
    assert report.noise_model == {0: close(2e-22, 0.05)}
    assert (point.alpha, point.edf, point.edf_source) == (0, close(2200, 0.3), "model")


@each_input
@pytest.mark.parametrize(
    ("count", "periods"),
    [(600, [10]), (50_000, [16.4]), (50_000, [128]), (50_000, [2000, 37]), (600_000, [86400, 900])],
)
def test_each_line_is_reported_once(kind, count, periods):
    frequency = white(count) + 1e-8
    for rank, period in enumerate(periods, 1):
        frequency += cycle(count, period, 1e-10 / rank)
    found = [(line.period, line.amplitude) for line in analysed(frequency, kind).lines]
    assert found == [(close(p, 0.01), close(1e-10 / k, 0.03)) for k, p in enumerate(periods, 1)]


@each_input
def test_a_line_is_found_through_gaps_and_breaks(kind):
    frequency = white(40_000) + cycle(40_000, 700, 1e-11) + 1e-7
    values = np.cumsum(frequency) if kind == "phase" else frequency
    values[np.random.default_rng(1).random(40_000) < 0.02] = np.nan
    values[9000:12_000] = np.nan
    monitor = stabvard.Monitor(input=kind, windows=[40_000], estimators="oadev")
    monitor.add(values[:25_000])
    monitor.add_break()
    monitor.add(values[25_000:] + 1e-3 * (kind == "phase"))
    line = monitor.report().lines[0]
    assert (line.period, line.amplitude) == (close(700, 0.005), close(1e-11, 0.05))


def test_regular_gaps_make_no_line():
    phase = oracle.noise(np.random.default_rng(0), -2, 30_000)
    phase[np.arange(30_000) % 500 < 20] = np.nan
    assert stabvard.analyze(phase, input="phase", estimators="oadev").lines == ()


def test_a_thermostat_that_wanders_is_one_line():
    rng = np.random.default_rng(0)
    angle = 2 * np.pi * np.cumsum(1 + 0.04 * clocks.wander(rng, 86400, 8000)) / 1200
    report = analysed(white(86400) + 5e-12 * np.sin(angle), "phase")
    assert [(line.period, line.amplitude) for line in report.lines] == [
        (close(1200, 0.05), close(5e-12, 0.1))
    ]
    assert {point.alpha for point in report.points[:12]} == {0}


@pytest.mark.parametrize(("cycles", "strength"), [(3, 5), (40.5, 1), (409.6, 3)])
def test_bounds_hold_under_a_cycle(cycles, strength):
    held, found, _ = real_clocks.under_a_cycle({0: 1.0}, 4096, cycles, strength, 30, seed=500)
    assert np.mean(list(held.values())) > 0.88
    assert found > 0.75


def test_an_hours_bounds_hold_a_gnss_receivers_deviation():
    held = real_clocks.hourly_coverage(recordings.samples("gnss-pps")[0])
    assert (held.mean() >= 0.88, held.min() >= 0.8) == (True, True)


def test_a_level_that_breathes_lowers_the_edf_and_says_so():
    gain = 1 + 0.3 * np.sin(np.arange(20_000) / 1500)
    steady, breathing = (
        analysed(
            envelope * white(20_000), "phase", estimators="oadev,f_oadev,pdev", taus=[1]
        ).points
        for envelope in (1, gain)
    )
    assert {point.edf_source for point in steady} == {"model"}
    assert {point.edf_source for point in breathing} == {"scatter"}
    assert all(a.edf > 20 * b.edf for a, b in zip(steady, breathing, strict=True))


@pytest.mark.parametrize("name", real_clocks.TREND_CASES)
def test_offset_and_drift_are_as_uncertain_as_they_say(name):
    ratios = real_clocks.trend_ratios(*real_clocks.TREND_CASES[name], trials=40, seed=500)
    assert all(1 / 3 < ratio < 3 for ratio in ratios), ratios


def test_ageing_under_a_cycle_fires():
    alerts = {"ageing": {"kind": "drift", "max_per_day": 1e-11}}
    channel = Driven(input="frequency", tau0=10, estimators="oadev", alerts=alerts)
    values = real_clocks.ageing_under_a_cycle(np.random.default_rng(0))[:2000]
    [change] = fired(channel.add(values))
    assert change.details["value"] == pytest.approx(1e-10, abs=4 * change.details["uncertainty"])


def test_a_steered_lasers_offset_fires_and_it_is_described_as_it_is():
    values = real_clocks.steered_laser(np.random.default_rng(0))
    report = stabvard.analyze(values, input="frequency", estimators="oadev")
    assert 8 <= report.noise_model_taus[1] <= 64
    assert {point.alpha for point in report.points if 256 <= point.tau <= 2048} == {2}
    alerts = {"offset": {"kind": "offset", "max": 1e-14}}
    channel = Driven(input="frequency", estimators="oadev", alerts=alerts)
    assert len(fired(channel.add(values[:5000]))) == 1


def test_a_steered_synthesisers_offset_is_no_more_uncertain_than_its_readings_allow():
    values, kind = recordings.samples("steered-dds")
    report = stabvard.analyze(values, input=kind, estimators="oadev")
    assert report.frequency_offset_uncertainty < 2 * max(point.value for point in report.points)


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
def test_the_spectrum_is_right_down_to_its_lowest_band(alpha):
    rng, options = np.random.default_rng(0), {"estimators": "f_oadev", "confidence": None}
    spectra = [
        stabvard.analyze(oracle.noise(rng, alpha, 3001), input="phase", **options).spectrum
        for _ in range(150)
    ]
    truth = 2 * (2 * np.sin(np.pi * spectra[0].frequency)) ** (alpha - 2)
    ratios = np.mean([spectrum.s_x for spectrum in spectra], axis=0) / truth
    assert ratios[:3].tolist() == close([1] * 3, 0.6)
    assert ratios[3:].tolist() == close([1] * (len(ratios) - 3), 0.3)


def test_phase_noise_in_dbc(cli):
    """White PM of 1 ps in 0.5 Hz, on 10 MHz: 10 log10((2 pi 1e7 1e-12)^2) = -84.04 dBc/Hz."""
    phase = 1e-12 * np.random.default_rng(0).standard_normal(20_000)
    spectrum = cli.analyze(phase.tolist(), "--input", "phase", "--nominal", "10MHz")["spectrum"]
    assert spectrum["l_dbc"][-5:] == pytest.approx([-84.04] * 5, abs=0.5)
    assert cli.analyze(phase.tolist(), "--input", "phase")["spectrum"]["l_dbc"] is None
