"""An exclusion gives the numbers of the record with that stretch missing, and can be undone."""

import json
import time
from dataclasses import astuple

import numpy as np
import pytest

import stabvard
from stabvard.daemon.control.requests import Accept
from stabvard.errors import OptionError
from tests.reference import plain
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.runs import SMALL, Run, document

KINDS = pytest.mark.parametrize("kind", ["phase", "frequency"])
WORSE = {"kind": "degradation", "window": 200, "baseline": 3000}
ALERTS = {"worse": WORSE, "steps": {"kind": "jump"}, "far": {"kind": "limit", "max_abs": "100ns"}}


def clock(count, kind="phase", seed=0, level=1e-11):
    frequency = level * np.random.default_rng(seed).standard_normal(count)
    return frequency.cumsum() if kind == "phase" else frequency


def spoilt(values, slots, step=0.0):
    values = values.copy()
    values[slots] += 1e-6 * np.random.default_rng(9).standard_normal(len(values[slots]))
    values[slots.stop :] += step
    return values


def lines(values, slots=slice(None), missing=slice(0), later=0.0):
    kept = np.ones(len(values), dtype=bool)
    kept[missing] = False
    return [
        f"{T0 + k + later} {values[k].item()!r}" for k in np.arange(len(values))[slots] if kept[k]
    ]


def numbers(report):
    points = [(each.raw, each.terms, each.edf or 0) for each in report.points if each.raw]
    phase = astuple(report.phase) if report.phase else ()
    trend = report.frequency_offset or 0, report.drift_per_day or 0
    return close([report.samples, *trend, *phase, *np.ravel(points)], 1e-6)


def same(report, other):
    return numbers(report).expected == numbers(other)


def one_clock(folder, kind="phase", window=5000, limits=None, **keys):
    return Run(folder, document({"c": {"input": kind, "windows": [window], **keys}}), limits)


@KINDS
@pytest.mark.parametrize("made_at", [0, 1020, 1103, 3000])
def test_planned_under_way_or_past(tmp_path, kind, made_at):
    values, slots = spoilt(clock(3000, kind), slice(1000, 1100)), slice(1000, 1100)
    run, without, whole = (one_clock(tmp_path / name, kind) for name in "abc")
    run.send(lines(values, slice(made_at))).catch_up().exclude("c", T0 + 1000, T0 + 1099)
    for line in lines(values, slice(made_at, 1110)):
        run.send([line]).catch_up()
    run.send(lines(values, slice(max(made_at, 1110), None)))
    expected = without.send(lines(values, missing=slots)).report("c")
    assert expected.samples == 2900
    assert same(run.report("c"), expected)
    assert same(run.past("c"), without.past("c"))
    assert same(run.restart().report("c"), expected)
    assert same(run.undo(1).report("c"), whole.send(lines(values)).report("c"))


@pytest.mark.parametrize("slots", [slice(0, 300), slice(2700, 3000)])
def test_at_either_end(tmp_path, slots):
    values = spoilt(clock(3000), slots)
    run, without = (one_clock(tmp_path / name) for name in "ab")
    run.send(lines(values)).exclude("c", T0 + slots.start - 0.5, T0 + slots.stop - 0.5)
    without.send(lines(values, missing=slots))
    assert same(run.past("c"), without.past("c"))
    assert run.curve("c") == close(without.curve("c"))


@pytest.mark.parametrize("is_planned", [True, False])
def test_a_phase_that_has_moved_is_broken_and_wakes_nobody(tmp_path, is_planned):
    values = spoilt(clock(3000), slice(1000, 1100), step=4e-9)
    run = one_clock(tmp_path, alerts=ALERTS)
    if is_planned:
        run.exclude("c", T0 + 1000, T0 + 1099)
    run.send(lines(values, slice(1200))).catch_up()
    if not is_planned:
        assert {alert for alert, _ in run.changes()} == set(ALERTS)
        run.exclude("c", T0 + 1000, T0 + 1099).tick(T0 + 1200)
        assert not any(status.firing for status in run.catch_up()["c"].statuses())
        run.news.clear()
    assert run.send(lines(values, slice(1200, None))).changes() == []
    assert [status.state for status in run["c"].statuses()][:3] == ["ok"] * 3
    values[1000:1100] = np.nan
    series = plain.Series("phase", values, np.arange(3000) >= 1100)
    for m in (1, 64, 256):
        assert run.curve("c")[m] == close(plain.variance(series, "oadev", m)[0] ** 0.5)


@KINDS
def test_a_retuning_in_an_exclusion_is_no_jump(tmp_path, kind):
    frequency = clock(3000, "frequency") + 1e-9 * (np.arange(3000) > 1050)
    values = frequency.cumsum() if kind == "phase" else frequency
    run = one_clock(tmp_path, kind, alerts={"steps": ALERTS["steps"]})
    assert run.exclude("c", T0 + 1000, T0 + 1099).send(lines(values)).changes() == []


@pytest.mark.parametrize("name", "ab")
@pytest.mark.parametrize("later", [0.0, 0.4])
def test_a_difference_and_a_group(tmp_path, name, later):
    channels = {each: {"input": "phase"} for each in "abc"} | {"ab": {"difference": ["a", "b"]}}
    settings = document(channels, windows=[5000]) | {"groups": {"lab": {"channels": list("abc")}}}
    run, without, whole = (Run(tmp_path / each, settings) for each in "123")
    for seed, each in enumerate("abc"):
        slots, delay = slice(1000, 1100) if each == name else slice(0, 0), later * (each == "b")
        values = spoilt(clock(3000, seed=seed) + clock(3000, seed=7), slots)
        for one, missing in ((run, slice(0)), (whole, slice(0)), (without, slots)):
            one.send(lines(values, missing=missing, later=delay), to=[each])
    delay = later * (name == "b")
    run.exclude(name, T0 + 999.5 + delay + 0.45, T0 + 1099.5 + delay)
    for shown in ("ab", "lab.a", "lab.c", "lab.reference"):
        assert same(run.report(shown), without.report(shown)), shown
        assert same(run.past(shown), without.past(shown)), shown
    run.undo(1)
    for shown in ("ab", "lab.a", "lab.reference"):
        assert same(run.report(shown), whole.report(shown)), shown


def thinned(folder, kind, **keys):
    return one_clock(folder, kind, 150_000, SMALL, estimators=["oadev", "mdev"], **keys)


def sent_in_parts(run, text):
    for start in range(0, len(text), 10_000):
        run.send(text[start : start + 10_000]).catch_up().commit()
    return run


@KINDS
@pytest.mark.parametrize("made_at", [0, 45_000])
def test_a_thinned_window_is_exact_and_can_be_undone_after_its_samples_have_gone(
    tmp_path, kind, made_at
):
    values, slots = spoilt(clock(110_000, kind), slice(20_000, 20_300)), slice(20_000, 20_300)
    run, without, whole = (thinned(tmp_path / name, kind, retention=50_000) for name in "abc")
    sent_in_parts(run, lines(values, slice(made_at))).exclude("c", T0 + 20_000, T0 + 20_299)
    sent_in_parts(run, lines(values, slice(made_at, None)))
    expected = sent_in_parts(without, lines(values, missing=slots)).report("c")
    assert same(run.report("c"), expected)
    assert same(run.restart().report("c"), without.restart().report("c"))
    assert same(run.past("c"), without.past("c"))
    assert run.report("c").warnings == {}
    assert same(run.undo(1).report("c"), sent_in_parts(whole, lines(values)).restart().report("c"))


@pytest.mark.parametrize("step", [0, 1e-6])
def test_where_only_the_thinned_record_is_left_it_is_widened(tmp_path, step):
    values = spoilt(clock(110_000), slice(20_000, 20_300), step)
    run = sent_in_parts(thinned(tmp_path, "phase", retention=30_000), lines(values)).restart()
    first, era = run.report("c"), run["c"].spec.thinning().era
    run.exclude("c", T0 + 20_000, T0 + 20_299)
    assert "is widened to what that can resolve" in run.answer.remarks[0]
    for report in run.report("c"), run.past("c"):
        assert "widened_exclusion" in report.warnings
        assert (110_000 - report.samples) % era == 0
        assert 300 < 110_000 - report.samples <= 2 * era
        for point in report.curve("oadev")[:13]:  # white FM
            assert point.value == close(1e-11 / point.tau**0.5, 0.3)
        assert abs(report.phase.min) < 1e-8
    assert run.report("c").frequency_offset == pytest.approx(0, abs=3e-13)
    assert same(run.undo(1).report("c"), first)


def test_alerts_are_silenced_meanwhile_and_fire_again_if_the_fault_has_stayed(tmp_path):
    values = clock(3000) + 1e-6 * (np.arange(3000) > 500)
    run = one_clock(tmp_path, alerts={"far": ALERTS["far"]}).exclude("c", T0 + 1000, T0 + 1999)
    assert run.send(lines(values, slice(1500))).changes() == [
        ("far", "firing"),
        ("far", "resolved"),
    ]
    assert "silenced by exclusion 1 (a test)" in run.news[-1][1].text
    assert {status.state for status in run["c"].statuses()} == {"insufficient_data"}
    assert run.send(lines(values, slice(1500, None))).changes()[2:] == [("far", "firing")]
    assert run["c"].counts().missing == 0


def test_a_counter_that_is_unplugged_as_planned_is_stale_only_afterwards(tmp_path):
    run = one_clock(tmp_path, stale_after=60).exclude("c", T0 + 100, T0 + 1000)
    run.send(lines(clock(90)), at=T0 + 90)
    for second, changes in ((90, []), (500, []), (1050, []), (1070, [("stale", "firing")])):
        run.tick(T0 + second)
        run.catch_up()["c"].look_for_silence()
        assert run.changes() == changes


def test_a_baseline_forgets_a_loud_past_that_is_excluded(tmp_path):
    gain = np.ones(5000)
    gain[:2400], gain[4000:] = 1.9, 1.9
    values = clock(5000, "frequency") * gain
    told = {}
    for is_excluded in (False, True):
        run = one_clock(tmp_path / str(is_excluded), "frequency", alerts={"worse": WORSE})
        run.send(lines(values, slice(3000))).catch_up()
        if is_excluded:
            run.exclude("c", T0, T0 + 2399)
        told[is_excluded] = run.send(lines(values, slice(3000, None))).changes()
    assert told == {False: [], True: [("worse", "firing")]}


def test_excluding_something_else_does_not_resolve_a_real_fault(tmp_path):
    values = clock(5000, "frequency") * np.where(np.arange(5000) > 2000, 4, 1)
    run = one_clock(tmp_path, "frequency", alerts={"worse": WORSE})
    run.send(lines(values, slice(4500))).catch_up().exclude("c", T0 + 500, T0 + 600).tick(T0)
    assert run.send(lines(values, slice(4500, None))).changes() == [("worse", "firing")]


@pytest.mark.parametrize("alert", ["steps", "far"])
def test_excluding_one_fault_does_not_resolve_a_later_one(tmp_path, alert):
    values = spoilt(spoilt(clock(2000), slice(1880, 1890)), slice(1940, 1950))
    run = one_clock(tmp_path, alerts={alert: ALERTS[alert]}).send(lines(values)).catch_up()
    assert run.exclude("c", T0 + 1875, T0 + 1895).catch_up()["c"].statuses()[0].firing
    assert not run.exclude("c", T0 + 1935, T0 + 1955).catch_up()["c"].statuses()[0].firing
    if alert == "far":
        assert run.undo(2).catch_up()["c"].statuses()[0].firing


@pytest.mark.parametrize("is_planned", [True, False])
def test_cycles_that_slip_in_an_exclusion_do_not_stay_in_the_time_error(tmp_path, is_planned):
    slipped = 3e-7 * np.clip((np.arange(3000) - 1010) / 80, 0, 1)
    values = (2e-8 + clock(3000) + slipped) % 1e-7
    run = one_clock(tmp_path, wrap="100ns")
    run.send(lines(values, slice(500 if is_planned else 2000))).exclude("c", T0 + 1000, T0 + 1099)
    if is_planned:
        run.send(lines(values, slice(500, 1050))).restart().send(lines(values, slice(1050, 2000)))
    phase = run.send(lines(values, slice(2000, None))).report("c").phase
    assert phase.last == close(values[-1])
    assert (phase.max < 5e-8) == is_planned


def test_a_clock_that_is_still_unlocked_afterwards_fires_once(tmp_path):
    status = {"column": 2, "locked": ["ok"]}
    run = one_clock(tmp_path, status=status, stale_after=60, alerts={"lost": {"kind": "lock"}})
    run.exclude("c", T0 + 100, T0 + 300)
    for second, line in enumerate(lines(clock(350))):
        run.send([f"{line} {'ok' if second < 150 else 'no'}"], at=T0 + second).tick(T0 + second)
        run.catch_up()["c"].look_for_silence()
    assert [state for alert, state in run.changes() if alert == "lost"] == ["firing"]


def test_a_planned_exclusion_warns_of_tags_that_are_not_the_hosts_time(tmp_path):
    now, run = time.time(), one_clock(tmp_path, stale_after="1h")
    run.send([f"{now + 37 - k} {k % 3}e-9" for k in range(50, -1, -1)], at=now).tick(now)
    assert "+37 s from this host's clock" in run.exclude("c", now, now + 3600).answer.remarks[0]


def test_accept_takes_the_present_as_normal_and_still_sees_worse(tmp_path):
    values = clock(6000, "frequency") * np.repeat([1, 1, 4, 4, 4, 16], 1000)
    run = one_clock(
        tmp_path, "frequency", alerts={"worse": WORSE, "off": {"kind": "offset", "max": 1}}
    )
    run.send(lines(values, slice(3000))).catch_up().order(Accept(channel="c", alert="worse")).tick(
        T0
    )
    assert run.changes() == [("worse", "firing"), ("worse", "resolved")]
    assert len(run.send(lines(values, slice(3000, 5000))).restart().changes()) == 2
    assert run.send(lines(values, slice(5000, None))).restart().changes()[2:] == [
        ("worse", "firing")
    ]
    with pytest.raises(OptionError, match="change its limit"):
        run.order(Accept(channel="c", alert="off"))


@pytest.mark.parametrize("stretch", ["1000s/1099s", f"{T0 + 1000}/{T0 + 1099}"])
def test_a_file_and_an_array(cli, stretch):
    values = spoilt(clock(3000), slice(1000, 1100))
    expected = cli.analyze(lines(values, missing=slice(1000, 1100)), "--input", "phase")
    report = cli.analyze(lines(values), "--input", "phase", "--exclude", stretch)
    assert curve(report) == close(curve(expected))
    untagged = cli.analyze(values.tolist(), "--input", "phase", "--exclude", "1000s/1099s")
    assert curve(untagged) == close(curve(expected))
    report = stabvard.analyze(values, input="phase", exclude="1000s/1099s")
    assert curve(report.to_dict()) == close(curve(expected))


@pytest.mark.parametrize(
    ("stretch", "problem"),
    [
        ("10s", "FROM/TO"),
        ("20s/10s", "ends before"),
        ("2026-01-01/2026-01-02", "no dates"),
        ("0s/1d", "leaves no sample"),
    ],
)
def test_a_bad_stretch(cli, stretch, problem):
    options = "--input", "phase", "--exclude", stretch
    assert problem in cli.refusal(clock(100).tolist(), *options, code=2)


def test_export_writes_what_is_analysed_or_all(cli, tmp_path):
    values = spoilt(clock(3000), slice(1000, 1100), step=1e-7)
    run = one_clock(tmp_path / "state").send(lines(values)).exclude("c", T0 + 1000, T0 + 1099)
    settings = document({"c": {"input": "phase", "windows": [5000]}}) | {"state_dir": "state"}
    export = "export", "--config", cli.file(json.dumps(settings), "c.yaml"), "--channel", "c"
    assert cli(*export) == 0
    assert curve(cli.analyze(cli.out)) == close(run.curve("c"))
    assert cli(*export, "--with-excluded") == 0
    assert cli.analyze(cli.out)["samples"] == 3000
