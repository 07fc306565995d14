"""Hats and groups where their channels lose lines, go away, drift or are stepped."""

import numpy as np
import pytest

from stabvard.diagnostics.ensemble.out_of_step import out_of_step
from tests.reference import plain
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.runs import SMALL, Run, document
from tests.validation.diagnosis import GROUP_ALERTS, GroupRun


def phases_of(levels, count, seed=0):
    """Each clock but the last, less the last."""
    noise = np.random.default_rng(seed).standard_normal((len(levels), count))
    clocks = (noise * np.reshape(levels, (len(levels), -1))).cumsum(axis=1)
    return clocks[:-1] - clocks[-1]


def group(names="abc", alerts=None, **keys):
    channels = {name: {"input": "phase", "estimators": "oadev", **keys} for name in names}
    return document(channels) | {
        "groups": {"lab": {"channels": list(names), "alerts": alerts or {}}}
    }


def first_points(run, names):
    points = [run.report(f"lab.{name}").points[0] for name in names]
    return [point.value for point in points], [point.reliable for point in points]


def table(names, rows):
    lines = (f"{T0 + k} {' '.join(map(repr, row))}" for k, row in enumerate(rows.T.tolist()))
    return [f"time {names}", *lines]


LOUD_REFERENCE = phases_of([1e-11, 1e-11, 1e-11, 1e-10], 3000)


@pytest.mark.parametrize("loser", "abc")
@pytest.mark.parametrize("tau0", [1, 0.05])
def test_an_untagged_member_that_loses_a_line(tmp_path, loser, tau0):
    run, rng = Run(tmp_path, group(tau0=tau0)), np.random.default_rng(1)
    for slot in range(3000):
        for name, phase in zip("abc", LOUD_REFERENCE * tau0, strict=True):
            if (name, slot) != (loser, 700):
                run.send([phase[slot]], at=T0 + (slot + rng.uniform(0, 0.2)) * tau0, to=[name])
    assert first_points(run, "abc") == (close([1e-11] * 3, 0.1), [True] * 3)
    assert run.report(loser).missing == 1


def labelled(without=()):
    rows = enumerate(LOUD_REFERENCE.T.tolist())
    return [
        f"{name} {value!r}"
        for slot, row in rows
        for name, value in zip("abc", row, strict=True)
        if (name, slot) not in without
    ]


def test_untagged_series_that_take_turns_in_a_file(cli):
    lines = labelled(without=[("b", 700), ("a", 1500), ("a", 1501)])
    clocks = cli.analyze(lines, "--input", "phase", "--group", "a,b,c")["clocks"]
    assert [curve(clocks[name])[1] for name in "abc"] == close([1e-11] * 3, 0.1)
    assert "warning" not in cli.err


@pytest.mark.parametrize("lost", [1, 5, 37])
def test_a_loss_that_no_time_can_show_makes_the_group_unreliable(lost):
    a, b, c = LOUD_REFERENCE
    rows = [a[:-lost], np.delete(b, range(700, 700 + lost)), c[:-lost]]
    run = GroupRun("abc").add(rows, 3000)
    reports = [run.clock(name).report(86400) for name in ("a", "b", "c", "reference")]
    assert [report.points[0].reliable for report in reports] == [False] * 4
    assert f"b match the others' better {lost} slot(s) later" in reports[1].warnings["out_of_step"]


def test_a_loss_in_a_sender_that_batches_is_mended_by_its_arrivals(tmp_path):
    run, rows = Run(tmp_path, group(windows=[1500])), LOUD_REFERENCE.tolist()
    rows[1][705] = None
    for start in range(0, 3000, 10):
        for name, row in zip("abc", rows, strict=True):
            batch = [value for value in row[start : start + 10] if value is not None]
            run.send(batch, at=T0 + start + 9.2, to=[name])
    assert first_points(run, "abc") == (close([1e-11] * 3, 0.1), [True] * 3)


@pytest.mark.parametrize("away", [range(5000, 5500), range(9500, 10_000), range(500)])
def test_a_member_that_is_away_while_the_reference_is_loud(cli, away):
    gain = np.where(np.isin(np.arange(10_000), away), 30, 1)
    levels = np.array([np.full(10_000, 1e-11)] * 4 + [3e-11 * gain])
    rows = phases_of(levels, 10_000)
    rows[3, away] = np.nan
    clocks = cli.analyze(table("a b c d", rows), "--input", "phase", "--group", "all")["clocks"]
    assert [curve(clocks[name])[1] for name in "abcd"] == close([1e-11] * 4, 0.05)
    assert curve(clocks["reference"])[1] == close(np.mean(levels[4] ** 2) ** 0.5, 0.1)


def test_a_member_that_always_loses_a_fifth_is_resolved_and_costs_the_others_nothing(cli):
    rows = phases_of([1e-11, 1e-11, 1e-11, 2e-11, 1e-10], 10_000)
    rows[3, np.random.default_rng(2).random(10_000) < 0.2] = np.nan
    clocks = cli.analyze(table("a b c d", rows), "--input", "phase", "--group", "all")["clocks"]
    assert [curve(clocks[name])[1] for name in "ad"] == close([1e-11, 2e-11], 0.05)
    assert curve(clocks["a"], field="terms")[1] == 9998


@pytest.mark.parametrize("how", ["group", "variance", "covariance"])
def test_the_drift_is_removed_from_a_clock_alone(cli, how):
    seconds = np.arange(40_000)
    drifts = np.array([[1e-10], [-0.4e-10]]) / 86400 * seconds**2 / 2
    a, b = phases_of([1e-12] * 3, len(seconds), seed=3) + drifts
    options = "--input", "phase", "--remove-drift", "--estimators", "oadev", "--taus", "1024"
    if how == "group":
        report = cli.analyze(table("a b", np.array([a, b])), *options, "--group", "all")["clocks"][
            "a"
        ]
    else:
        pairs = table("ab ac bc", np.array([a - b, a, b]))
        report = cli.analyze(pairs, *options, "--hat", "ab,ac,bc", "--method", how)
    series = [plain.Series("phase", each, 0 * seconds) for each in (a, b)]
    rows = plain.on_common_terms(series, "oadev", 1024, list(map(plain.drift, series)))
    assert curve(report, field="raw")[1024] == close(plain.alone(rows, "a") ** 0.5, 1e-5)
    assert curve(report)[1024] == close(3.1e-14, 0.4)


def test_a_break_in_one_member_is_in_no_term_and_fires_nothing(tmp_path):
    rows, run = LOUD_REFERENCE.copy(), Run(tmp_path, group(alerts=GROUP_ALERTS))
    rows[1, 2500:] += 1e-6
    for start in range(0, 3000, 50):
        run["b"].intake.timeline.broken |= start == 2500
        for name, row in zip("abc", rows, strict=True):
            run[name].extend(row[start : start + 50])
        run.catch_up()
    assert (first_points(run, "abc")[0], run.changes()) == (close([1e-11] * 3, 0.1), [])


def tagged(name, slots, tags=None):
    row = LOUD_REFERENCE["abc".index(name)].tolist()
    return [f"{T0 + slot if tags is None else tags[slot]} {row[slot]!r}" for slot in slots]


def test_a_late_reading_and_a_backlog_reach_the_sums_that_were_kept(tmp_path):
    run = Run(tmp_path, group("ab"))
    run.send(tagged("a", range(3000)), to="a").send(tagged("b", range(1000)), to="b")
    run.report("lab.reference")
    run.send(tagged("b", [*range(1000, 2950), *range(2951, 3000)]), to="b").report("lab.reference")
    point = run.send(tagged("b", [2950]), to="b").report("lab.reference").points[0]
    a, b = np.diff(LOUD_REFERENCE[:2], 2)
    assert (point.raw, point.terms) == (close((a @ b / 2 / 2998) ** 0.5), 2998)


@pytest.mark.parametrize("silent", ["", "a", "c"])
def test_a_counter_that_reboots_and_counts_from_zero_again(tmp_path, silent):
    """One input may have stayed unplugged since."""
    run, tags = Run(tmp_path, group(windows=[2900])), [*range(1200), *range(1800)]
    for slot in range(3000):
        for name in (name for name in "abc" if slot < 1200 or name != silent):
            run.send(tagged(name, [slot], tags), at=T0 + slot + 30 * (slot >= 1200), to=[name])
        if slot % 700 == 0:
            run.restart().report("lab.b")
    point = run.report("lab.reference").points[0]
    assert (point.value, point.terms) == (close(1e-10, 0.05), 2867)


def test_members_whose_pace_differs_are_paired_by_their_tags(tmp_path):
    """c is read every 1.0005 s, so it slips by a slot, and all follow a slow reference."""
    run, rng = Run(tmp_path, group()), np.random.default_rng(4)
    for name, interval in zip("abc", (1, 1, 1.0005), strict=True):
        times = np.arange(0, 8000, interval)
        phase = 1e-11 * rng.standard_normal(len(times)).cumsum() + 3e-7 * np.sin(times / 200)
        run.send(
            [f"{T0 + t:.4f} {x!r}" for t, x in zip(times, phase.tolist(), strict=True)], to=[name]
        )
    # Four slots apart, the reference would leave 2.4e-12 at this tau.
    assert run.curve("lab.c")[64] == close(1e-11 / 8, 0.3)


def test_a_hat_over_a_thinned_window(tmp_path):
    a, b = phases_of([1e-11, 2e-11, 1.5e-11], 45_000)
    channels = {name: {"input": "phase"} for name in ("ab", "ac", "bc")}
    channels["a"] = {"hat": list(channels)}
    run = Run(tmp_path, document(channels, windows=[50_000], estimators="oadev"), SMALL)
    for name, phase in {"ab": a - b, "ac": a, "bc": b}.items():
        run[name].extend(phase)
    point = run.report("a").points[0]
    assert (point.value, point.reliable, point.terms > 40_000) == (close(1e-11, 0.05), True, True)
    run["ab"].extend(np.full(20_000, np.nan))
    assert not run.report("a").points[0].reliable


def test_a_group_with_a_stretch_segments_and_a_plot(cli):
    lines, options = table("a b", LOUD_REFERENCE[:2]), ("--input", "phase", "--group", "all")
    a, b = np.diff(LOUD_REFERENCE[:2, 1000:2000], 2)
    expected = close((a @ b / 2 / 998) ** 0.5)
    plot = cli.folder / "clocks.svg"
    stretch = cli.analyze(lines, *options, "--from", T0 + 1000, "--to", T0 + 1999, "--plot", plot)
    assert curve(stretch["clocks"]["reference"])[1] == expected
    assert stretch["clocks"]["reference"]["fill_ratio"] == 1
    assert "reference: oadev" in plot.read_text()
    segment = cli.analyze(lines, *options, "--segment", "1000s")["segments"][1]
    assert (segment["start"], curve(segment["clocks"]["reference"])[1]) == (1000, expected)


def test_a_past_stretch_of_a_groups_clock(tmp_path):
    run = Run(tmp_path, group(windows=[500], retention="1d"))
    for name, start in zip("abc", (0, 0, 600), strict=True):
        run.send(tagged(name, range(start, 3000)), to=[name])
    report = run.past("lab.c", T0 + 300, T0 + 1999)
    assert (report.points[0].value, report.points[0].terms) == (close(1e-11, 0.1), 1398)


@pytest.mark.parametrize("tau0", [0.1, 10])
def test_a_group_goes_on_without_a_member_whose_tags_have_stopped(tmp_path, tau0):
    run = Run(tmp_path, group(tau0=tau0, stale_after=200 * tau0, windows=[5000 * tau0]))
    for name, stop in zip("abc", (3000, 3000, 2000), strict=True):
        run.send(tagged(name, range(stop), T0 + tau0 * np.arange(3000)), to=[name])
    assert run.report("lab.a").samples == 3000


def test_a_window_is_unreliable_as_long_as_it_holds_the_time_out_of_step(tmp_path):
    run, rows = Run(tmp_path, group(windows=[1000, 3000])), LOUD_REFERENCE.copy()
    rows[1, 400:1400] = rows[1, 402:1402].copy()
    for name, row in zip("abc", rows, strict=True):
        run.send([f"{T0 + k} {value!r}" for k, value in enumerate(row.tolist())], to=[name])
    clock = run.catch_up()["lab.a"]
    assert [clock.report(length).points[0].reliable for length in (1000, 3000)] == [True, False]


def alerts_of_a_group(folder, rows, alerts, tags=None):
    run, slots = Run(folder, group(alerts=alerts)), np.arange(rows.shape[1])
    for start in slots[::100]:
        for name, row in zip("abc", rows.tolist(), strict=True):
            times = T0 + (tags or {}).get(name, slots)
            run.send([f"{times[k]} {row[k]!r}" for k in slots[start : start + 100]], to=[name])
        run.catch_up()
    return {(name, change.alert) for name, change in run.news if change.state == "firing"}


@pytest.mark.parametrize(("step", "at"), [(2, 3500), (18, 3500), (18, 3476), (37, 3510)])
def test_a_member_with_wrong_tags_gets_no_clock_blamed_for_the_references_step(tmp_path, step, at):
    slots = np.arange(4000)
    rows = phases_of([1e-11] * 4, 4000) - 1e-8 * (slots >= at)
    mask = {"kind": "mask", "window": 600, "limits": {"1s": 4e-11}}
    alerts, tags = {"steps": {"kind": "jump"}, "spec": mask}, {"b": slots + step * (slots >= 2000)}
    fired = alerts_of_a_group(tmp_path, rows, alerts, tags)
    assert ("lab.reference", "steps") in fired
    assert {name for name, _ in fired} == {"lab.reference"}


def test_a_member_that_loses_readings_is_still_watched(tmp_path):
    levels = np.full((4, 5000), 1e-11)
    levels[1, 4000:] *= 10
    rows = phases_of(levels, 5000)
    rows[1, 3000:][np.random.default_rng(1).random(2000) < 0.15] = np.nan
    assert alerts_of_a_group(tmp_path, rows, {"worse": {"kind": "degradation", "window": 600}}) == {
        ("lab.b", "worse")
    }


@pytest.mark.parametrize("count", [2, 3])
def test_white_phase_noise_is_never_out_of_step_by_chance(count):
    trials = np.random.default_rng(7).standard_normal((2000, count, 128))
    assert not any(out_of_step(np.diff(phases, 2)) for phases in trials)
