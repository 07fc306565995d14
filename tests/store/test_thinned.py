"""A thinned window gives the numbers of its samples, and comes back whole from the store."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import stabvard
from stabvard.running.thinning.digest import ThinningLimits
from stabvard.store.past import Past, reading
from stabvard.store.store import Store
from tests.channel.test_any_restart import assert_alike
from tests.reference import plain
from tests.support import oracle
from tests.support.channels import close
from tests.support.daemons import T0
from tests.support.marks import slow
from tests.support.runs import SMALL, Run, document

WINDOW = 130_000
KEYS = {"windows": [WINDOW], "estimators": "oadev,mdev,f_oadev,mhdev,pdev"}


def clock(kind, count):
    rng = np.random.default_rng(3)
    phase = 1e-11 * oracle.noise(rng, 0, count + 1) + 1e-9 * np.arange(count + 1)
    values = phase[1:] if kind == "phase" else np.diff(phase)
    values[rng.integers(count, size=20)] = np.nan
    values[count // 3 :][:5000] = np.nan
    return values


def filled(run, values, cuts=(), restart=Run.restart):
    run.send([f"{T0} {values[0].item()!r}"])
    for piece in np.split(values[1:], cuts):
        run["c"].extend(piece)
        if len(cuts):
            restart(run.catch_up())
    return run.catch_up().commit()


def one(**keys):
    return document({"c": {"input": "phase", **KEYS, **keys}})


@pytest.mark.parametrize(
    ("kind", "limits", "window"),
    [
        ("phase", SMALL, WINDOW),
        ("frequency", SMALL, WINDOW),
        slow("phase", ThinningLimits(), 4_300_000),
        slow("frequency", ThinningLimits(), 4_300_000),
    ],
)
def test_restarts_and_reloads_change_nothing(tmp_path, kind, limits, window):
    values = clock(kind, int(1.07 * window))
    keys = {"input": kind, "windows": [window], "retention": int(1.07 * limits.newest)}
    steady = filled(Run(tmp_path / "steady", one(**keys), limits), values)
    shorter_too = one(**keys | {"windows": [600, window]})
    turns = iter([Run.restart, lambda run: run.reload(shorter_too), Run.restart])
    troubled = filled(
        Run(tmp_path / "troubled", one(**keys), limits),
        values,
        [window // 2 + 123, int(1.05 * window)],
        lambda run: next(turns)(run),
    )
    report = troubled.report("c")
    assert_alike(report.to_dict(), steady.report("c").to_dict(), ())
    assert report.samples == np.count_nonzero(~np.isnan(values[-window - (kind == "phase") :]))
    assert window / 4 < max(troubled.curve("c")) <= window / 2
    with closing(Store(tmp_path / "troubled")) as store:
        read = store.history(troubled["c"].spec).strips
    # What is read beyond the newest slots does not shrink with the limits.
    allowance = 4000 if limits is SMALL else 0
    assert sum(len(strip.values) for strip in read) < 1.1 * limits.newest + allowance
    assert (tmp_path / "troubled/stabvard.db").stat().st_size < values.nbytes * 0.7


def test_a_window_that_was_stored_at_the_full_rate_is_thinned_at_the_next_start(tmp_path):
    keys = {"estimators": "oadev", "windows": [4_300_000]}
    run = filled(Run(tmp_path, one(**keys | {"windows": [3_000_000]})), clock("phase", 2_000_000))
    exact = run.report("c").curve("oadev")
    thinned = run.restart(one(**keys)).report("c").curve("oadev")
    for ours, theirs in zip(thinned, exact, strict=True):
        assert abs(ours.value - theirs.value) < (ours.upper - ours.lower) / 6


def test_the_thinned_record_outlasts_the_samples(tmp_path):
    keys = {"input": "phase", "windows": ["1h"], "thinned_retention": "10y", "estimators": "oadev"}
    values = clock("phase", 600_000)
    spec = filled(Run(tmp_path, document({"c": keys})), values, range(0, 600_000, 50_000))["c"].spec
    with reading(tmp_path / "stabvard.db") as reader:
        past = Past(reader, spec, analysed_as=replace(spec, thin=True))
        span = past.times.between(T0, T0 + 262_143, past.extent)
        assert past.is_thinned(span.slots)
        report = past.stretch(span).report()
    for point in report.points:
        expected = oracle.naive(values[:262_144], "phase", "oadev", int(point.tau))[0]
        assert point.value == close(expected, (point.upper - point.lower) / point.value / 4)
    assert report.points[-1].tau == 65536


def louder_at_first(count):
    """White frequency noise that is ten times louder in the first half."""
    gain = np.where(np.arange(count) < count // 2, 1e-10, 1e-11)
    return gain * np.random.default_rng(4).standard_normal(count)


DIGESTED = 126_976  # of 129,500 slots; the rest are not final yet
EVERY_PASS = "mhdev,pdev,mtotdev,ttotdev,htotdev,theo1,theoh,totdev,f_ohdev"


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("drift", [0, 3e-12])
def test_every_short_tau_is_of_the_whole_window(tmp_path, kind, drift):
    frequency = louder_at_first(129_500) + drift * np.arange(129_500)
    values = frequency.cumsum() if kind == "phase" else frequency
    keys = {"input": kind, "estimators": EVERY_PASS, "taus": [2, 64], "remove_drift": bool(drift)}
    thinned = filled(Run(tmp_path, one(**keys), SMALL), values, [70_000]).report("c").points
    exact = stabvard.analyze(values[:DIGESTED], **keys).points
    assert [(p.estimator, p.tau, p.raw, p.reliable) for p in thinned] == [
        (p.estimator, p.tau, close(p.raw, 0.02), True) for p in exact
    ]


@pytest.mark.slow
def test_mhdev_and_pdev_at_the_real_size():
    phase, options = (
        louder_at_first(4_500_000).cumsum(),
        {"estimators": "mhdev,pdev", "taus": [256]},
    )
    mhdev, pdev = stabvard.analyze(phase, input="phase", thin=True, **options).points
    series = plain.Series("phase", phase, np.zeros(len(phase)))
    assert mhdev.value == close(plain.variance(series, "mhdev", 256)[0] ** 0.5, 1e-3)
    assert pdev.value == close(np.mean(oracle.terms_of("pdev", phase, 256) ** 2) ** 0.5, 1e-3)


def test_the_newest_samples_do_not_stand_for_a_window_that_they_are_unlike(tmp_path):
    frequency = louder_at_first(129_500)
    frequency[::20] = np.nan  # which leaves no whole term at this tau
    run = filled(Run(tmp_path, one(input="frequency", taus=[64]), SMALL), frequency[1:])
    assert {point.reliable for point in run.report("c").points} == {False}


@pytest.mark.parametrize(("retention", "is_made_again"), [("2d", True), (20_000, False)])
def test_an_estimator_that_is_added_later(tmp_path, retention, is_made_again):
    phase, keys = louder_at_first(129_500).cumsum(), {"retention": retention, "taus": [4]}
    run = Run(tmp_path, one(**keys, estimators="oadev"), SMALL)
    filled(run, phase, range(0, 129_500, 10_000), Run.commit)
    report = run.restart(one(**keys, estimators="oadev,adev,mhdev")).restart().report("c")
    assert [point.reliable for point in report.points] == [True, is_made_again, is_made_again]
    assert ("thinned_taus" in report.warnings) != is_made_again
    for point in (point for point in report.points if point.reliable):
        expected = oracle.naive(phase[:DIGESTED], "phase", point.estimator, 4)[0]
        assert point.raw == close(expected, 0.01)  # the running sums lack the first 1024 slots


@pytest.mark.parametrize("how", ["restart", "reload"])
@pytest.mark.parametrize(
    ("glitch", "retention", "goes"),
    [(30_000, "2d", True), (120_000, "2d", True), (30_000, 20_000, False)],
)
def test_dropping_outliers_reaches_the_thinned_past_or_says_why_not(
    tmp_path, how, glitch, retention, goes
):
    phase = 1e-11 * np.random.default_rng(5).standard_normal(129_500).cumsum()
    phase[glitch] += 1e-6
    run = Run(tmp_path, one(retention=retention), SMALL)
    filled(run, phase, range(0, 129_500, 10_000), Run.commit)
    report = getattr(run, how)(one(retention=retention, outliers="drop")).report("c")
    assert (report.points[0].value == close(1e-11, 0.02)) == goes
    assert ("no longer stored" in report.warnings.get("thinned_outliers", "")) != goes
    assert_alike(run.restart().report("c").to_dict(), report.to_dict(), ())
