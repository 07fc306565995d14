"""Random mixtures of features give the numbers of a plain reference that knows the true times."""

from dataclasses import astuple

import numpy as np
import pytest

from tests.reference import plain
from tests.reference.lab import CLOCKS, DELAYS, SENSITIVITY, T0, Features, Lab
from tests.support.channels import close
from tests.support.marks import slow
from tests.support.runs import SMALL, Run, document

QUICK, ALL = range(23), range(150)
GROUP_WINDOW, EXACT_WINDOW, THINNED_WINDOW = 1300, 2200, 50_000
FACTORS = 1, 2, 8, 32, 128, 256
THINNED_ERROR = 0.05
"""A thinned window leaves out its newest 3072 slots of 45,000, which are the quiet ones here."""

ENSEMBLES = {
    "a-alone": ("ab", "ac", "bc"),
    "lab.a": ("a", "b"),
    "lab.b": ("b", "a"),
    "lab.reference": ("a", "b"),
}


def window_of(features, name):
    if name.startswith("lab.") or (name == "a-alone" and features.method == "covariance"):
        return GROUP_WINDOW
    return THINNED_WINDOW if features.thinned else EXACT_WINDOW


def configuration(features, short_window=None):
    window = window_of(features, "a")
    defaults = {
        "windows": [window, short_window] if short_window else [window],
        "retention": "1d",
        "time": "auto" if features.tagged else "none",
        "outliers": "drop" if features.drop_outliers else "count",
    }
    clock = {"estimators": list(plain.FILTERS), "remove_drift": features.remove_drift}
    channels = {name: {"select": name, "input": features.kind, **clock} for name in CLOCKS}
    channels["a"]["status"] = {"column": 2, "locked": ["ok"]}
    channels["b"] |= {"column": 1, "correction": 2, "correction_sign": -1}
    for name in CLOCKS if features.kind == "phase" else ():
        channels[name]["delay"] = DELAYS[name]
    channels["t"] = {"select": "t", "input": "environment"}
    channels["c"]["environment"] = ["t"]
    channels |= {pair: {"difference": list(pair), **clock} for pair in ENSEMBLES["a-alone"]}
    channels["a-alone"] = {
        "hat": list(ENSEMBLES["a-alone"]),
        "method": features.method,
        "windows": [window_of(features, "a-alone")],
    }
    group = {"channels": ["a", "b"], "windows": [GROUP_WINDOW]}
    return document(channels, **defaults) | {"groups": {"lab": group}}


def played(folder, lab):
    """Import the old logs, in any order, and play the rest among restarts, reloads and orders."""
    rng, features = lab.rng, lab.features
    run = Run(folder, configuration(features), SMALL)
    for name in rng.permutation(list(CLOCKS + "t")).tolist() if features.imported else ():
        start, lines = lab.log(name)
        cut = len(lines) // int(rng.choice([1, 2]))
        for first, part in [(0, lines[:cut]), (cut, lines[cut:])][:: rng.choice([1, -1])]:
            if part:
                run.load(name, part, start=None if features.tagged else start + first)
    mishaps = [
        run.restart,
        lambda: run.reload(configuration(features, int(rng.integers(20, 900)))),
        run.catch_up,
        run.commit,
    ]
    lines = lab.live_lines()
    # The true exclusion is planned, or made later. Another is a mistake, and is undone.
    orders = [lambda: run.exclude("a", T0 + lab.logged + 50, T0 + lab.logged + 900)]
    orders += [lambda: run.exclude(*lab.exclusion)] * bool(lab.exclusion) + [lambda: run.undo(1)]
    moments = sorted(rng.spawn(1)[0].choice(len(lines), len(orders), replace=False).tolist())
    for index, (arrival, name, text) in enumerate(lines):
        if index in moments:
            orders.pop(0)()
        run.send([text], at=arrival, to=None if features.one_stream else [name])
        if rng.random() < 8 / len(lines):
            rng.choice(mishaps)()
    return run


def drift_to_remove(features, series, report):
    if not features.remove_drift:
        return 0.0
    # Lines are taken out before the drift is fitted, and the plain fit knows nothing of them.
    return report.drift_per_day / 86400 if report.lines else plain.drift(series)


def check_a_channel(features, series, report, *, is_thinned, where):
    assert report.samples == close(series.samples, 1e-3 * is_thinned), where
    points = {(point.estimator, point.tau): point for point in report.points}
    drift, checked = drift_to_remove(features, series, report), 0
    for name in plain.FILTERS:
        for m in FACTORS:
            variance, terms = plain.variance(series, name, m, drift)
            # Where holes leave a frequency few whole terms, the product averages across them.
            if not terms or (features.kind == "frequency" and terms < 0.6 * len(series.values)):
                continue
            point, checked = points[name, m], checked + 1
            error = THINNED_ERROR * (1 + m / 128) if is_thinned else 1e-6
            assert point.raw == close(variance**0.5, error), (where, name, m)
            assert is_thinned or point.terms == terms, (where, name, m)
    assert checked >= 8, where


def check_the_time_error(series, report, where):
    if series.kind == "frequency":
        assert report.phase is None, where
        return
    known = series.values[~np.isnan(series.values)]
    expected = known[-1], known.mean(), known.min(), known.max(), np.mean(known**2) ** 0.5
    assert astuple(report.phase) == close(expected, 1e-6), where


def check_a_clock(features, name, all_series, own_reports, report, where):
    method = features.method if name == "a-alone" else name.removeprefix("lab.")
    drifts = [
        drift_to_remove(features, *pair) for pair in zip(all_series, own_reports, strict=True)
    ]
    points = {(point.estimator, point.tau): point for point in report.points}
    first = min(np.isnan(series.values).argmin() for series in all_series)
    if not where.startswith("past"):  # a live window reaches back no further than any sample
        all_series = [series.since(first) for series in all_series]
    for estimator in ("oadev", "mdev", "ohdev"):
        for m in FACTORS:
            rows = plain.on_common_terms(all_series, estimator, m, drifts)
            if not rows.size:
                continue
            point, variance = points[estimator, m], plain.alone(rows, method)
            # It is a difference of the channels' variances, which set how exact it can be.
            error = 1e-6 * np.mean(rows**2)
            assert (point.raw or 0) ** 2 == pytest.approx(max(variance, 0), abs=error), (where, m)
            assert point.terms == rows.shape[1], (where, estimator, m)


@pytest.mark.parametrize("seed", [*QUICK, *map(slow, ALL[len(QUICK) :])])
def test_a_random_mixture_gives_the_plain_numbers(tmp_path, seed):
    lab = Lab(np.random.default_rng(seed))
    run, features = played(tmp_path, lab), lab.features
    channels = [*CLOCKS, *ENSEMBLES["a-alone"]]

    for name in channels:
        series = lab.analysed(name).since_the_first_sample().newest(window_of(features, name))
        check_a_channel(features, series, run.report(name), is_thinned=features.thinned, where=name)
        check_the_time_error(
            lab.time_error(name).newest(window_of(features, name)), run.report(name), name
        )
        ageing, drift = run.report(name).ageing, lab.drifts[name[0]] - lab.drifts.get(name[1:], 0)
        assert abs(ageing.drift_per_day - 86400 * drift) < 4 * ageing.drift_per_day_uncertainty, (
            name
        )
    for name, members in ENSEMBLES.items():
        if (window := window_of(features, name)) != THINNED_WINDOW:
            all_series = [lab.analysed(member).newest(window) for member in members]
            own_reports = [run[member].report(window) for member in members]
            check_a_clock(features, name, all_series, own_reports, run.report(name), name)
    if features.drop_outliers:  # or else the wild reading leaves little of the fit
        [sensor] = run.report("c").sensitivities
        assert sensor.coefficient == close(SENSITIVITY, 0.1)
        assert sensor.lag < 1  # a step of the phase lies half a second after its reading

    start = T0 + max(lab.logged - 400, 350) + int(lab.rng.integers(50))
    stop = start + 1000
    wanted = (lab.dates >= start) & (lab.dates <= stop)
    if np.count_nonzero(wanted) < 300:
        return
    past = {name: run.past(name, start, stop) for name in [*channels, *ENSEMBLES]}
    for name in channels:
        series = lab.analysed(name).only(lab.stretch(name, wanted)).since_the_first_sample()
        check_a_channel(features, series, past[name], is_thinned=False, where=f"past {name}")
        check_the_time_error(lab.time_error(name).only(wanted), past[name], f"past {name}")
    for name, members in ENSEMBLES.items():
        all_series = [lab.analysed(member).only(wanted) for member in members]
        own_reports = [past[member] for member in members]
        check_a_clock(features, name, all_series, own_reports, past[name], f"past {name}")
    assert run.notes == []


def test_the_quick_seeds_have_each_feature_with_tags_and_without():
    drawn = [Features.drawn(np.random.default_rng(seed)) for seed in QUICK]
    for tagged in (True, False):
        for feature in (
            "kind",
            "one_stream",
            "imported",
            "thinned",
            "remove_drift",
            "drop_outliers",
        ):
            assert len({getattr(each, feature) for each in drawn if each.tagged == tagged}) == 2
    assert {np.sign(each.clock_step) for each in drawn} == {-1, 0, 1}
