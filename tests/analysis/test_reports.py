"""The Python API: trends, time errors, and input that is degenerate or wrong."""

import json

import allantools
import numpy as np
import pytest

import stabvard
from stabvard.stats.estimators.definitions import ESTIMATORS, Estimator, Filter
from tests.support import oracle
from tests.support.channels import close

each_kind = pytest.mark.parametrize("kind", ["phase", "frequency"])


@each_kind
@pytest.mark.parametrize("remove_drift", [False, True])
@pytest.mark.parametrize(
    "values",
    [
        [],
        [1.0],
        [1e-9] * 3,
        [0.0] * 500,
        [3.3e-7] * 500,
        [np.nan] * 500,
        [1, np.nan] * 50,
        [1, 5, 2],
        [0, 1] * 200,
        [1e-200, 0, 3e-200] * 9,
    ],
)
def test_degenerate_input_gives_zeros_or_absent_points(values, kind, remove_drift):
    report = stabvard.analyze(values, input=kind, estimators=ESTIMATORS, remove_drift=remove_drift)
    json.dumps(report.to_dict(), allow_nan=False)
    if len(set(values)) == 1:
        assert all(p.value == 0 for p in report.points if p.estimator not in ("mtie", "tierms"))
    assert all(point.terms > 0 for point in report.points)


@each_kind
def test_offset_and_drift_are_the_least_squares_fit_of_the_window(kind):
    rng = np.random.default_rng(0)
    t = 2.0 * np.arange(9000)
    values = 1e-9 * rng.standard_normal(9000) + 1e-11 * t + 1e-15 * t**2
    values[rng.random(9000) < 0.05] = np.nan
    monitor = stabvard.Monitor(tau0=2, input=kind, windows=[10_000])
    monitor.add(values)
    kept = ~np.isnan(values) & (np.arange(9000) >= 4000 - (kind == "phase"))
    t, values, report = t[kept], values[kept], monitor.report(10_000)
    offset = np.polyfit(t, values, 1)[0] if kind == "phase" else values.mean()
    drift = 2 * np.polyfit(t, values, 2)[0] if kind == "phase" else np.polyfit(t, values, 1)[0]
    assert (report.frequency_offset, report.drift_per_day) == close((offset, 86400 * drift))


def test_removing_the_drift_gives_the_deviation_of_the_residuals():
    t = np.arange(3000.0)
    phase = oracle.noise(np.random.default_rng(1), 0, 3000) + 0.01 * t**2
    residuals = phase - np.polyval(np.polyfit(t, phase, 2), t)
    for point in stabvard.analyze(
        phase, input="phase", estimators="adev,oadev,mdev", remove_drift=True
    ).points:
        assert point.raw == close(
            oracle.naive(residuals, "phase", point.estimator, int(point.tau))[0], 1e-6
        )


def test_time_errors_skip_gaps():
    x = oracle.noise(np.random.default_rng(2), 0, 300)
    x[[5, 100, 101]] = np.nan
    report = stabvard.analyze(x, input="phase", estimators="mtie,tierms", taus=[3, 10, 77])
    for mtie, rms in zip(report.curve("mtie"), report.curve("tierms"), strict=True):
        m = int(mtie.tau)
        spreads = [
            np.nanmax(x[k : k + m + 1]) - np.nanmin(x[k : k + m + 1]) for k in range(300 - m)
        ]
        assert (mtie.value, rms.value) == close(
            (max(spreads), np.nanmean((x[m:] - x[:-m]) ** 2) ** 0.5)
        )


@pytest.mark.parametrize(
    "name", ["oadev", "mdev", "tdev", "ohdev", "totdev", "pdev", "mtie", "tierms"]
)
def test_a_tau0_other_than_one_against_allantools(name):
    x, taus = oracle.noise(np.random.default_rng(3), -1, 400), [0.25, 1, 10]
    expected = getattr(allantools, name)(x, rate=4, taus=taus)[1].tolist()
    for kind, values in (("phase", x), ("frequency", 4 * np.diff(x))):
        report = stabvard.analyze(values, tau0="250ms", input=kind, estimators=name, taus=taus)
        assert [point.raw for point in report.points] == close(expected, 1e-7)


def test_periods_and_readings_in_hertz():
    periods = stabvard.analyze([0.999999995, 1.000000015, 0.999999995], input="period")
    hertz = stabvard.analyze([1e7, 1e7 + 0.25, 1e7], input="frequency", nominal="10MHz")
    assert periods.points[0].value == close(2e-8 / 2**0.5, 1e-7)
    assert hertz.points[0].value == close(2.5e-8 / 2**0.5)


def test_no_confidence_skips_noise_type_and_bounds():
    x = oracle.noise(np.random.default_rng(4), 2, 500)
    points = stabvard.analyze(x, input="phase", confidence=None).points
    assert {(p.lower, p.upper, p.edf, p.alpha, p.value == p.raw) for p in points} == {
        (*[None] * 4, True)
    }


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ([1, 2, 3], {"input": None}, "say what the numbers are"),
        ([1, 2, 3], {"input": "timestamp"}, "cannot hold"),
        ([1, 2, 3], {"tau0": 0}, "positive duration"),
        ([1, 2, 3], {"taus": [1.5]}, "use 1 s or 2 s"),
        ([1, 2, 3], {"estimators": ["allan"]}, "choose from adev"),
        ([1, 2, 3], {"confidence": 95}, "0.95"),
        ([1, np.inf], {}, "sample 1"),
        ([[1, 2], [3, 4]], {}, "one column"),
        (["x"], {}, "not real numbers"),
    ],
)
def test_bad_arguments_are_explained(values, options, words):
    with pytest.raises(ValueError, match=words):
        stabvard.analyze(values, **{"input": "phase"} | options)


def test_a_row_is_all_that_another_filter_needs(monkeypatch, cli):
    row = Estimator("picinbono", "Third-order deviation", "overlapping", Filter(3, modified=True))
    monkeypatch.setitem(ESTIMATORS, row.name, row)
    monkeypatch.setitem(oracle.FILTERS, row.name, (3, True, True))
    phase = oracle.noise(np.random.default_rng(5), 0, 129)
    options = "--input", "phase", "--estimators", row.name, "--noise", 0, "--taus", "1,4,16"
    points = cli.analyze(phase.tolist(), *options, "--plot", cli.folder / "plot.png")["points"]
    assert len(points) == 3
    for point in points:
        m = int(point["tau"])
        assert point["value"] == close(oracle.naive(phase, "phase", row.name, m)[0])
        assert point["edf"] == close(oracle.dense_quality(row.name, {0: 1}, 128, m)[0], 0.02)
