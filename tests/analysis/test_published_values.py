"""Against NIST SP 1065, SigmaTheta and Stable32."""

import numpy as np
import pytest

import stabvard
from tests.support import oracle, recordings

CLASSICAL = ["adev", "oadev", "mdev", "tdev", "hdev", "ohdev"]
NIST = {
    "adev": [2.922319e-01, 9.965736e-02, 3.897804e-02],
    "oadev": [2.922319e-01, 9.159953e-02, 3.241343e-02],
    "mdev": [2.922319e-01, 6.172376e-02, 2.170921e-02],
    "tdev": [1.687202e-01, 3.563623e-01, 1.253382e00],
    "hdev": [2.943883e-01, 1.052754e-01, 3.910860e-02],
    "ohdev": [2.943883e-01, 9.581083e-02, 3.237638e-02],
    "totdev": [2.922319e-01, 9.134743e-02, 3.406530e-02],
}


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("estimator", NIST)
def test_nist_1000_point_set(estimator, kind):
    frequency = oracle.nist_frequency()
    values = frequency if kind == "frequency" else oracle.integrate(frequency)
    report = stabvard.analyze(values, input=kind, estimators=[estimator], taus=[1, 10, 100])
    assert [point.raw for point in report.points] == pytest.approx(NIST[estimator], rel=1e-6)


def test_pdev_matches_sigmatheta():
    report = stabvard.analyze(
        oracle.nist_frequency(), input="frequency", estimators=["pdev"], taus=[2, 16, 256]
    )
    expected = [2.144523e-01, 6.902959e-02, 1.244741e-02]
    assert [point.value for point in report.points] == pytest.approx(expected, rel=1e-6)


def analysed(name, estimator):
    table = recordings.table(name, estimator)
    values, kind = recordings.samples(name)
    return table, stabvard.analyze(values, input=kind, estimators=[estimator], taus=table[:, 1])


@pytest.mark.parametrize(
    ("name", "estimator"),
    [(name, estimator) for name in recordings.FILES for estimator in [*CLASSICAL, "totdev"]]
    + [("phase-dat", "mtie"), ("counter-floor", "tierms")],
)
def test_every_row_of_stable32(name, estimator):
    table, report = analysed(name, estimator)
    expected = table[:, 5 if table.shape[1] > 4 else 3]
    np.testing.assert_allclose([point.raw for point in report.points], expected, rtol=1e-4)
    assert [point.terms for point in report.points] == table[:, 2].tolist()
    if estimator != "totdev":
        assert all(point.value == point.raw for point in report.points)


@pytest.mark.parametrize("name", ["counter-floor", "phase-dat"])
@pytest.mark.parametrize("estimator", CLASSICAL)
def test_noise_type_and_interval_agree_with_stable32(name, estimator):
    table, report = analysed(name, estimator)
    rows = [
        (row, point)
        for row, point in zip(table, report.points, strict=True)
        if report.samples / row[0] >= 30
    ]
    assert np.mean([abs(point.alpha - row[3]) <= 1 for row, point in rows]) >= 0.85
    # Stable32 takes the noise to be steady. The counter's is not, which pinning it sets aside.
    values, kind = recordings.samples(name)
    options = {"estimators": estimator, "taus": table[:, 1].tolist(), "noise": int(table[0, 3])}
    pinned = stabvard.analyze(values, input=kind, **options).points
    for (row, found), steady in zip(rows, pinned, strict=False):
        point = found if found.edf_source == "model" else steady
        if point.alpha == row[3] and row[6]:
            assert (point.upper - point.lower) / (row[6] - row[4]) == pytest.approx(1, abs=0.15)
