"""What has gone wrong across a restart or a reload, each as the smallest case of its kind."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from stabvard.alerts.rules.jump import JumpRule
from stabvard.alerts.rules.mask import MaskRule
from tests.support import oracle
from tests.support.channels import Driven, close
from tests.support.daemons import T0
from tests.support.instruments import TICC_BOOT, TICC_START
from tests.support.marks import slow
from tests.support.runs import Run, document
from tests.validation.alert_studies import with_gain

either_way = pytest.mark.parametrize("how", ["restart", "reload"])
WORSE = {"kind": "degradation", "window": 300, "baseline": 1500}


def white_fm(gain, seed=0):
    return with_gain({0: 1e-22}, np.asarray(gain, dtype=float), np.random.default_rng(seed))


def tagged(values, first=0, label=""):
    rows = enumerate(np.asarray(values, dtype=float).tolist(), first)
    return [f"{T0 + slot} {label} {value!r}" for slot, value in rows]


def pair(**keys):
    parents = {name: {"select": name, "input": "phase", **keys} for name in "ab"}
    derived = {"d": {"difference": ["a", "b"]}, "deeper": {"difference": ["d", "b"]}}
    return document(parents | derived)


def one(**keys):
    return document({"c": {"input": "phase", "windows": [1500], "estimators": "oadev,mdev"} | keys})


@either_way
def test_a_derived_channel_means_what_its_parents_mean(tmp_path, how):
    a, b = np.random.default_rng(0).standard_normal((2, 400))
    run = Run(tmp_path, pair()).send(tagged(a[:200], 0, "a") + tagged(b[:200], 0, "b"))
    getattr(run, how)(pair(unit="ns")).send(tagged(a[200:], 200, "a") + tagged(b[200:], 200, "b"))
    for name, expected in (("d", a - b), ("deeper", a - 2 * b)):
        assert run.curve(name)[1] == close(
            1e-9 * oracle.naive(expected[200:], "phase", "oadev", 1)[0]
        )
    getattr(run.commit(), how)(pair())
    assert run.curve("d")[1] == close(oracle.naive((a - b)[:200], "phase", "oadev", 1)[0])


@either_way
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"pattern": r"(?P<value>\S+) \S+$"}, {"pattern": r"(?P<value>\S+)$"}),
        ({"time": "none", "column": 1}, {"time": "index", "column": 1}),
    ],
)
def test_settings_that_pick_another_number_begin_another_series(tmp_path, how, before, after):
    common = {"format": "regex" if "pattern" in before else "columns"}
    run = Run(tmp_path, one(**common, **before)).send(["1 2"] * 10)
    getattr(run, how)(one(**common, **after)).send(["1 2"] * 5)
    assert (run.report("c").samples, run.curve("c")[1]) == (5, 0)


@either_way
def test_phase_that_is_no_longer_unwrapped_does_not_join_on(tmp_path, how):
    ramp = 0.01 * np.arange(400) % 1
    run = Run(tmp_path, one(wrap="1s")).send(tagged(ramp[:310]))
    assert getattr(run, how)(one()).send(tagged(ramp[310:], 310)).curve("c")[1] < 1e-15


@either_way
def test_a_break_in_one_parent_while_the_other_is_silent(tmp_path, how):
    a, b = white_fm(np.ones(900), 1), white_fm(np.ones(900), 2)
    a[450:] += 1e-4
    reports = []
    for name in ("steady", how):
        run = Run(tmp_path / name, pair()).send(tagged(a[:450], 0, "a") + tagged(b[:400], 0, "b"))
        run["a"].intake.timeline.broken = True
        run.send(tagged(a[450:500], 450, "a"))
        if name != "steady":
            getattr(run, how)(pair(windows=["2d"]))
        reports.append(run.send(tagged(b[400:], 400, "b") + tagged(a[500:], 500, "a")).report("d"))
    parts = [oracle.naive(part, "phase", "oadev", 64) for part in np.split(a - b, [450])]
    expected = np.sqrt(np.mean([value**2 for value, _ in parts]))
    for report in reports:
        assert (report.samples, report.curve("oadev")[6].value) == (900, close(expected, 1e-5))


def random_walk_fm(count, seed):
    return 1e-12 * oracle.noise(np.random.default_rng(seed), -2, count)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 4))])
@pytest.mark.parametrize("trouble", ["losses", "outage"])
def test_a_mask_fires_until_its_tau_is_seen_to_be_good(tmp_path, seed, trouble):
    """The clock is five times over the limit at 256 s, and well within it at 1 s."""
    mask = {"kind": "mask", "limits": {"1s": 1e-10, "128s": 1e-10, "256s": 2e-12}}
    keys = {"input": "frequency", "windows": [4000], "alerts": {"spec": mask}}
    faulty = np.diff(random_walk_fm(16_001, seed))
    if trouble == "losses":
        faulty[5000:11_000:200] = np.nan
    else:
        faulty[5000:11_000] = np.nan
    run = Run(tmp_path, one(**keys)).send(tagged(faulty[:10_500]))
    assert run.restart().send(tagged(faulty[10_500:], 10_500)).changes() == [("spec", "firing")]
    run.send(tagged(np.full(4500, faulty[-1]) + np.diff(white_fm(np.ones(4501))), 16_000))
    assert run.changes() == [("spec", "firing"), ("spec", "resolved")]


@pytest.mark.parametrize("seed", range(4))
def test_a_degradation_fires_until_its_tau_is_seen_to_be_good(tmp_path, seed):
    """A cycle of 32 slots shows at 16 s and hardly at 1 s, which is all that the losses leave."""
    slots = np.arange(6000)
    values = np.diff(white_fm(np.ones(6001), seed))
    values += 1.2e-11 * np.sin(2 * np.pi * slots / 32) * ((slots > 2000) & (slots < 5000))
    values[3000:4000:7] = np.nan
    run = Run(tmp_path, one(input="frequency", alerts={"worse": WORSE}))
    assert run.send(tagged(values[:3800])).changes() == [("worse", "firing")]
    assert "too few terms" in run["c"].statuses()[0].text
    assert run.restart().send(tagged(values[3800:5000], 3800)).changes() == [("worse", "firing")]
    assert run.send(tagged(values[5000:], 5000)).changes()[1:] == [("worse", "resolved")]


@either_way
@pytest.mark.parametrize(
    ("alert", "keys"), [({"estimator": "mdev"}, {}), ({"window": 30}, {}), ({}, {"taus": [3, 5]})]
)
def test_a_firing_alert_that_measures_something_else_starts_afresh(tmp_path, how, alert, keys):
    phase = white_fm([1] * 2000 + [3] * 4000)
    run = Run(tmp_path, one(alerts={"worse": WORSE})).send(tagged(phase[:4000]))
    assert run.changes() == [("worse", "firing")]
    getattr(run, how)(one(alerts={"worse": WORSE | alert}, **keys)).tick(T0)
    assert run.send(tagged(phase[4000:], 4000)).changes()[1:] == [("worse", "resolved")]
    assert (run["c"].statuses()[0].state, len(run.notes)) == ("ok", 1)
    assert "alert worse starts afresh, because its" in run.notes[0]


@pytest.mark.parametrize("before", [1, 10, 30, 45, 49, 60])
@pytest.mark.parametrize("has_looked", [False, True])
def test_a_step_just_before_a_restart_is_reported_once(tmp_path, before, has_looked):
    phase = white_fm(np.ones(1200)) + 1e-9 * (np.arange(1200) >= 1000 - before)
    run = Run(tmp_path, one(alerts={"steps": {"kind": "jump"}})).send(tagged(phase[:1000]))
    if has_looked:
        run.catch_up()
    assert run.restart().send(tagged(phase[1000:], 1000)).changes() == [("steps", "firing")]
    assert [found.slot for found in run["c"].findings()] == [1000 - before]


def kk_rows(seconds):
    local = (s + 3600 * (s >= 7200) for s in seconds)
    return [f"260329 {s // 3600:02}{s // 60 % 60:02}{s % 60:02}.861  10000000.0" for s in local]


@either_way
def test_summer_time_in_a_kk_log_is_remembered(tmp_path, how):
    keys = {"format": "kk", "nominal": "10MHz"}
    run = Run(tmp_path, document({"c": keys})).send(kk_rows(range(7190, 7210)))
    getattr(run, how)(document({"c": keys | {"windows": ["2d"]}}))
    run["c"].heading("\n".join(kk_rows(range(7190, 7195))).encode())
    report = run.send(kk_rows(range(7210, 7220))).report("c")
    assert (report.samples, report.missing) == (30, 0)


@pytest.mark.parametrize(
    ("keys", "before", "after", "expected"),
    [
        ({"format": "ticc"}, ["# Timestamp Wrap:  1", "8.5 chA", "9.5 chA"], ["0.5 chA"], 3),
        ({"input": "phase", "column": "x"}, ["t y x", "1 5 7"], ["2 5 7"], 2),
        ({"input": "phase"}, ["1 7", "2 7", "7", "7"], ["7"], 5),
        ({"format": "stable32", "input": "phase"}, ["1e-9"], ["0", "1e-9"], 2),
    ],
    ids=["a wrap", "a heading", "rows that are held", "a gap's mark"],
)
def test_what_other_parsers_have_learned(tmp_path, keys, before, after, expected):
    run = Run(tmp_path, document({"c": keys})).send(before).restart().send(after)
    assert (run.report("c").samples, run["c"].intake.troubles.rejected) == (expected, {})


def test_a_warning_lasts_as_long_as_its_cause(tmp_path):
    channels = {"c": {"format": "ticc"}, "ptp": {"format": "linuxptp"}}
    run = Run(tmp_path, document(channels))
    run.send(["1.5 chA", "# 10 MHZ Reference lost!"], to=["c"])
    run.send(["ptp4l[1.0]: rms 5 max 9 freq +1 +/- 2"] * 2, to=["ptp"]).restart()
    assert [list(run[name].intake.warnings()) for name in channels] == [
        ["reference"],
        ["summaries"],
    ]
    run.send([TICC_BOOT, TICC_START, "2.5 chA"], to=["c"])
    run.send(["ptp4l[3.0]: master offset 0 s2 freq +1 path delay 5"], to=["ptp"])
    assert [run[name].intake.warnings() for name in channels] == [{}, {}]


@pytest.mark.parametrize("wrap", [{}, {"wrap": "100ns"}])
def test_old_readings_that_come_again_after_a_restart_count_once(tmp_path, wrap):
    lines = tagged((3e-9 * np.arange(1400) + white_fm(np.ones(1400))) % 1e-7)
    run = Run(tmp_path, one(**wrap)).send(lines).restart().send(lines)
    assert (run.report("c").samples, run["c"].intake.troubles.rejected) == (
        1400,
        {"duplicate": 1400},
    )


@pytest.mark.parametrize(("rule", "failing"), [(JumpRule, 0), (MaskRule, 1)])
def test_an_alert_that_raises_reports_an_error_and_spares_all_else(
    tmp_path, monkeypatch, rule, failing
):
    mask = {"kind": "mask", "limits": {"1s": 1e-9}}
    run = Run(tmp_path, one(alerts={"steps": {"kind": "jump"}, "spec": mask, "worse": WORSE}))
    phase = white_fm([1] * 2000 + [3] * 1000)
    with monkeypatch.context() as patch:
        patch.setattr(rule, "look", lambda *_, **__: 1 / 0)
        run.send(tagged(phase[:2500])).channels.catch_up()
    channel = run["c"]
    status = channel.statuses()[failing]
    assert (status.state, status.informed, "ZeroDivision" in status.text) == ("error", False, True)
    assert (channel.counts().samples, channel.statuses()[2].state) == (2500, "firing")
    assert channel.error_count > 10
    assert isinstance(channel.errors[-1], ZeroDivisionError)
    channel.errors.clear()
    assert run.send(tagged(phase[2500:], 2500)).catch_up()["c"].statuses()[failing].state == "ok"


@pytest.mark.parametrize(
    ("part", "junk", "breaks", "firing"),
    [
        ("intake timeline", "5", 1, True),
        ("alerts worse", "[]", 0, False),
        ("progress", '"soon"', 0, True),
        ("version", "99", 1, False),
    ],
)
def test_an_unusable_part_of_the_state_starts_afresh_and_says_so(
    tmp_path, part, junk, breaks, firing
):
    phase = white_fm([1] * 2000 + [3] * 510)
    run = Run(tmp_path, one(alerts={"worse": WORSE})).send(tagged(phase[:2500])).catch_up().commit()
    with closing(sqlite3.connect(tmp_path / "stabvard.db")) as database, database:
        assert database.execute("UPDATE state SET value = ? WHERE key = ?", (junk, part)).rowcount
    channel = run.restart().send(tagged(phase[2500:], 2500)).catch_up()["c"]
    assert "afresh" in run.notes[0]
    assert (channel.intake.timeline.breaks, channel.statuses()[0].firing) == (breaks, firing)
    assert run.report("c").samples == 1501


def test_the_counts_of_a_run_leave_out_its_history(tmp_path):
    lines = tagged(white_fm([1] * 1000))
    channel = Run(tmp_path, one()).send(lines[:400] + lines[450:900]).catch_up().restart()["c"]
    assert channel.counts() == (0, 0, 0)
    Driven(channel).send(*lines[910:]).fold()
    assert channel.counts() == (90, 10, 0)


def test_the_outliers_of_a_run_are_its_own_after_a_long_history(tmp_path):
    phase = white_fm([1] * 20_400)
    phase[[5000, 19_900, 20_100, 20_300]] += 1e-7
    lines, config = tagged(phase), one(windows=[20_000])
    channel = Run(tmp_path, config).send(lines[:20_000]).catch_up().restart()["c"]
    Driven(channel).send(*lines[20_000:]).fold()
    assert channel.counts() == (400, 0, 2)


@pytest.mark.parametrize("loser", "abd")
def test_a_difference_is_right_after_the_store_has_lost_some_newest_samples(tmp_path, loser):
    phases = {"a": white_fm([1] * 900), "b": white_fm([1] * 900, seed=1)}

    def send(slots):
        for name, phase in phases.items():
            run.send(tagged(phase[slots], slots.start, name))
        run.catch_up().commit()

    run = Run(tmp_path, pair())
    send(range(300))
    of_the_loser = "FROM chunks WHERE series = (SELECT id FROM series WHERE channel = ?)"
    with closing(sqlite3.connect(tmp_path / "stabvard.db")) as database:
        older = database.execute(f"SELECT * {of_the_loser}", (loser,)).fetchall()
    send(range(300, 600))
    with closing(sqlite3.connect(tmp_path / "stabvard.db")) as database, database:
        database.execute(f"DELETE {of_the_loser}", (loser,))
        database.executemany(f"INSERT INTO chunks VALUES ({', '.join('?' * len(older[0]))})", older)
    run.restart()
    send(range(600, 900))
    difference = phases["a"] - phases["b"]
    runs = [difference[: 300 if loser == "d" else 600], difference[600:]]
    terms = np.concatenate([np.diff(run, 2) for run in runs])
    point = run.report("d").points[0]
    assert (point.value, point.terms) == (close((np.mean(terms**2) / 2) ** 0.5), len(terms))
    assert run.report("d").missing == 0
    assert run["d"].time_of(run["d"].timeline.head - 1) == T0 + 899
