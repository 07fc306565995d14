"""A thinned window comes back whole from the store, however it got there."""

from contextlib import closing

import numpy as np
import pytest

from stabvard.store.past import Past, reading
from stabvard.store.store import Store
from tests.channel.test_any_restart import assert_alike
from tests.support import oracle
from tests.support.channels import close
from tests.support.daemons import T0
from tests.support.marks import slow
from tests.support.runs import Run, document

WINDOW = 4_300_000
KEYS = {"windows": [WINDOW], "estimators": "oadev,mdev,f_oadev", "retention": "13d"}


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


@pytest.mark.parametrize("kind", [slow("phase"), "frequency"])
def test_restarts_and_reloads_change_nothing(tmp_path, kind):
    values, config = clock(kind, WINDOW + 300_000), document({"c": {"input": kind, **KEYS}})
    steady = filled(Run(tmp_path / "steady", config), values)
    shorter_too = document({"c": {"input": kind, **KEYS, "windows": [600, WINDOW]}})
    turns = iter([Run.restart, lambda run: run.reload(shorter_too), Run.restart])
    troubled = filled(
        Run(tmp_path / "troubled", config),
        values,
        [2_000_123, 4_500_000],
        lambda run: next(turns)(run),
    )
    report = troubled.report("c")
    assert_alike(report.to_dict(), steady.report("c").to_dict(), ())
    assert report.samples == np.count_nonzero(~np.isnan(values[-WINDOW - (kind == "phase") :]))
    assert max(troubled.curve("c")) == 1 << 21
    with closing(Store(tmp_path / "troubled")) as store:
        read = store.history(troubled["c"].spec).strips
    assert sum(len(strip.values) for strip in read) < 1.1 * (1 << 20)
    assert (tmp_path / "troubled/stabvard.db").stat().st_size < values.nbytes * 0.7


def test_a_window_that_was_stored_at_the_full_rate_is_thinned_at_the_next_start(tmp_path):
    values, keys = clock("phase", 2_000_000), {"input": "phase", **KEYS, "retention": None}
    run = filled(Run(tmp_path, document({"c": keys | {"windows": [3_000_000]}})), values)
    exact = run.report("c").curve("oadev")
    thinned = run.restart(document({"c": keys})).report("c").curve("oadev")
    for ours, theirs in zip(thinned, exact, strict=True):
        assert abs(ours.value - theirs.value) < (ours.upper - ours.lower) / 6


def test_the_thinned_record_outlasts_the_samples(tmp_path):
    keys = {"input": "phase", "windows": ["1h"], "thinned_retention": "10y", "estimators": "oadev"}
    values = clock("phase", 600_000)
    spec = filled(Run(tmp_path, document({"c": keys})), values, range(0, 600_000, 50_000))["c"].spec
    with reading(tmp_path / "stabvard.db") as reader:
        past = Past(reader, spec)
        slots = past.times.between(T0, T0 + 262_143, past.extent)
        assert past.is_thinned(slots.slots)
        report = past.stretch(slots).report()
    for point in report.points:
        expected = oracle.naive(values[:262_144], "phase", "oadev", int(point.tau))[0]
        assert point.value == close(expected, (point.upper - point.lower) / point.value / 4)
    assert report.points[-1].tau == 65536
