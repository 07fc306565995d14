"""`stuck`, alerts that cannot judge, and spells."""

import numpy as np
import pytest

import stabvard
from tests.support import clocks
from tests.support.channels import Driven, channel_config, close
from tests.support.daemons import T0
from tests.support.runs import Run, document
from tests.validation import bad_past
from tests.validation.alert_studies import STEPS, WORSE
from tests.validation.real_clocks import fired

MASK = {"kind": "mask", "window": 300, "limits": {"1s": 5e-9}}
JUDGED = {
    "spec": MASK,
    "far": {"kind": "limit", "max_abs": "1ms"},
    "steps": STEPS,
    "worse": WORSE | {"window": 200},
    "offset": {"kind": "offset", "window": 300, "max": 1e-6},
    "class-d": {"kind": "standard", "standard": "g8273_2_class_d", "window": 300},
}


def white(count, seed=0):
    return 1e-9 * np.random.default_rng(seed).standard_normal(count)


def frozen(values, start, stop=None):
    values = values.copy()
    values[start:stop] = values[start]
    return values


def states(member):
    return {alert.name: alert.status().state for alert in member.alerts}


def test_every_measured_clock_has_it_unless_told_otherwise():
    def kinds(**keys):
        rules = channel_config(**{"input": "phase"} | keys).rules
        return {name: rule.kind for name, rule in rules.items()}

    assert kinds() == kinds(input="frequency") == {"stuck": "stuck"}
    assert kinds(input="environment") == kinds(alerts={"stuck": None}) == {}
    assert kinds(alerts={"stuck": STEPS}) == {"stuck": "jump"}


def test_nothing_passes_while_it_fires_and_all_do_afterwards():
    channel = Driven(input="phase", windows=[300], holdover=[10], alerts=JUDGED)
    phase = frozen(white(5000), 2000, 3500)
    assert set(channel.add(phase[:2000]).states()) == {"ok"}
    assert channel.channel.full_report(300).holdover
    assert channel.add(phase[2000:3500]).states() == ["insufficient_data"] * 6 + ["firing"]
    assert channel.channel.full_report(300).holdover == ()
    assert channel.channel.alert_warnings() == {"stuck": "the reading of c is stuck"}
    assert set(channel.add(phase[3500:]).states()) == {"ok"}
    assert channel.changes() == [("stuck", "firing"), ("stuck", "resolved")]


def test_a_freeze_does_not_resolve_a_mask():
    channel = Driven(input="phase", alerts={"spec": MASK}).add(frozen(9 * white(3000), 1000))
    assert channel.changes() == [("spec", "firing"), ("stuck", "firing")]


def test_a_ramp_that_freezes_is_stuck_and_no_frequency_step():
    phase = frozen(white(2000) + 1e-6 * np.arange(2000), 1000)
    assert Driven(input="phase", alerts={"steps": STEPS}).add(phase).changes() == [
        ("stuck", "firing")
    ]


@pytest.mark.parametrize("outage", [50, 20_000])
def test_a_reading_that_comes_back_frozen(outage):
    phase = np.concatenate((white(3000), np.full(outage, np.nan), np.full(100, 1e-9)))
    assert Driven(input="phase").add(phase).changes() == [("stuck", "firing")]


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize(("noise", "within"), [(30, 60), (5, 90), (0.7, 200), (0.4, 600)])
def test_the_finer_the_counter_the_sooner_it_fires(kind, noise, within):
    values = frozen(1e-9 * np.round(1e9 * noise * white(6000)), 5000)
    [change] = Driven(input=kind).add(values).news()
    assert 5000 < change.slot <= 5000 + within
    assert list(stabvard.analyze(values, input=kind).warnings) == ["stuck"]
    assert not stabvard.analyze(values[:5000], input=kind).warnings


@pytest.mark.parametrize("kind", clocks.COARSE_KINDS)
def test_a_coarse_counter_is_not_stuck(kind):
    for seed in range(500, 504):
        input, values = clocks.COARSE_KINDS[kind](np.random.default_rng(seed), 20_000)
        assert Driven(input=input).add(values).changes() == []
        report = stabvard.analyze(values, input=input, estimators="oadev", confidence=None)
        assert set(report.warnings) <= {"constant"}


def test_a_reading_that_never_changed_passes_nothing_and_fires_nothing():
    channel = Driven(input="phase", alerts={"spec": MASK}).add(np.full(1000, 1e-9))
    assert (channel.states(), channel.changes()) == (["insufficient_data"] * 2, [])
    assert "never changed" in channel.channel.alert_warnings()["blind"]
    report = stabvard.analyze(np.zeros(50), input="phase", standard="g8273_2_class_d")
    assert (list(report.warnings), report.compliance.verdict) == (["constant"], "incomplete")


def test_a_frozen_channel_stops_what_is_made_from_it_and_no_more(tmp_path):
    a, b, c, reference = (white(4000, seed) for seed in range(4))
    columns = np.array([frozen(a - reference, 2000), b - reference, c - reference])
    channels = {name: {"column": k} for k, name in enumerate("abc", 1)}
    channels |= {pair: {"difference": list(pair), "holdover": [10]} for pair in ("ab", "ac", "bc")}
    channels["b-alone"] = {"hat": ["ab", "bc", "ac"]}
    groups = {"groups": {"lab": {"channels": list("abc"), "alerts": {"spec": MASK}}}}
    run = Run(
        tmp_path, document(channels, input="phase", windows=[900], alerts={"spec": MASK}) | groups
    )
    for k, row in enumerate(columns.T.tolist()):
        run.send([" ".join(map(repr, [T0 + k, *row]))])
    assert run.changes() == [("stuck", "firing")]
    for name in ("a", "ab", "ac", "b-alone", "lab.a"):
        assert states(run[name])["spec"] == "insufficient_data"
        assert run[name].alert_warnings() == {"stuck": "the reading of a is stuck"}
    for name in ("b", "bc", "lab.b", "lab.c", "lab.reference"):
        assert states(run[name])["spec"] == "ok"
    assert (len(run.report("ab").holdover), len(run.report("bc").holdover)) == (0, 1)
    for name in ("lab.b", "lab.reference"):
        assert run.curve(name)[1] == close(3**0.5 * 1e-9, 0.15)


def test_a_frozen_column_of_a_difference_or_a_group_in_a_file(cli):
    rows = np.transpose([frozen(white(900), 500), white(900, 1), white(900, 2)]).tolist()
    lines = ["t,a,b,c", *(",".join(map(repr, [T0 + k, *row])) for k, row in enumerate(rows))]
    report = cli.analyze(lines, "--input", "phase", "--difference", "b,a", "--holdover", "10s")
    assert (report["holdover"], report["warnings"][0][:24]) == ([], "a: the reading is stuck ")
    cli.analyze(lines, "--input", "phase", "--group", "all")
    assert "warning: a: the reading is stuck" in cli.err
    [change] = cli.replay(lines, {}, input="phase", difference=["b", "a"])
    assert (change["channel"], change["alert"]) == ("c.a", "stuck")


@pytest.mark.parametrize(
    ("alert", "why"),
    [
        ({"kind": "drift", "window": 1000, "max_per_day": 1e-15}, "too uncertain"),
        ({"kind": "standard", "standard": "g8273_2_class_a", "window": 1000}, "it needs 3.33 h"),
    ],
)
def test_an_alert_that_has_had_its_window_and_cannot_judge_is_blind(alert, why):
    channel = Driven(input="phase", alerts={"a": alert})
    channel.add([*white(900), *[np.nan] * 5000, 0.0])
    assert channel.channel.alert_warnings() == {}
    channel.add(white(1300))
    assert channel.channel.alerts[0].status().blind
    assert why in channel.channel.alert_warnings()["blind"]


@pytest.mark.parametrize("past", bad_past.PASTS)
def test_each_fault_is_caught_after_a_bad_past(past):
    delays, blind = bad_past.outcomes(past, seed=500 + list(bad_past.PASTS).index(past))
    assert [fault for fault, delay in delays.items() if delay > bad_past.DEADLINES[fault]] == []
    assert blind == []


def test_bursts_in_the_first_windows_do_not_fire_a_degradation_for_ever():
    """In this trial a tau that has fired drops out of the baseline, whose windows were wild."""
    delays, blind = bad_past.outcomes("bursts", seed=42)
    assert (delays["more noise"] < 900, blind) == (True, [])


def test_a_baseline_that_is_learned_from_the_past_leaves_its_bursts_out():
    phase = white(20_900) * np.repeat([1, 2.5], [20_000, 900])
    for start in range(1000, 19_000, 2500):
        phase[start : start + 150] *= 1e4
    channel = Driven(input="phase", alerts={"worse": WORSE})
    channel.channel.extend(phase[:19_900])
    channel.channel.take_as_past()
    [change] = channel.add(phase[19_900:]).news()
    assert change.details["baseline"] == close(3**0.5 * 1e-9 / change.details["tau"], 0.1)


def test_a_sawtooth_that_sets_in_on_a_quiet_clock_is_a_degradation():
    slots = np.arange(9000)
    phase = 0.3 * white(9000) + 8e-9 * (0.37 * slots % 1) * (slots >= 8000)
    assert Driven(input="phase", alerts={"worse": WORSE}).add(phase).changes() == [
        ("worse", "firing")
    ]


def test_a_sawtooths_ramps_are_no_steps():
    """It slows down from white noise to ramps of 1.1e-9, hangs, and speeds up again, four times."""
    ticks_a_second = np.tile(
        np.repeat([0.41, 0.14, 0.002, -0.14, 0.33], [5000, 300, 600, 300, 900]), 4
    )
    phase = 8e-9 * (ticks_a_second.cumsum() % 1) + 0.2 * white(len(ticks_a_second))
    assert fired(Driven(input="phase", alerts={"steps": STEPS, "worse": WORSE}).add(phase)) == []


@pytest.mark.parametrize(("hold", "alerts"), [(None, 3), (0, 12)])
def test_a_fault_that_keeps_returning_is_one_alert_from_its_third_time(hold, alerts):
    phase = white(18_000)
    phase[1000:13_000:1000] = 1e-6
    limit = {"kind": "limit", "max": "100ns", "hold": hold}
    news = Driven(input="phase", alerts={"a": limit}).add(phase).news()
    assert [change.state for change in news].count("firing") == alerts
    assert (news[-1].state, news[-1].details["count"]) == ("resolved", 12)
    assert news[-1].text.endswith("; 12 times in 3.06 h")
    assert hold == 0 or 15_000 <= news[-1].slot < 15_100


@pytest.mark.parametrize("first", [3, 10, 16])
def test_a_freeze_in_the_first_readings_is_not_green(first):
    phase = frozen(white(2000), first - 1)
    channel = Driven(input="phase", alerts={"far": JUDGED["far"]}).add(phase)
    assert "ok" not in channel.states()
    assert stabvard.analyze(phase, input="phase", holdover=60).holdover == ()


@pytest.mark.parametrize("length", [100, 1000])
@pytest.mark.parametrize("offset", [0, 1e-8])
@pytest.mark.parametrize("step", [0, 1e-6])
def test_a_step_across_a_freeze_is_found_when_it_ends(length, offset, step):
    slots = np.arange(7000)
    phase = frozen(white(7000) + offset * slots + step * (slots >= 6000), 6000 - length, 6000)
    channel = Driven(input="phase", alerts={"steps": STEPS}).add(phase)
    sizes = [change.details["size"] for change in channel.news() if "size" in change.details]
    assert sizes == close([step] if step else [], 0.02)


def test_a_step_is_not_found_again_in_each_later_gap():
    phase = white(6000) + 1e-6 * (np.arange(6000) >= 3000)
    phase[np.random.default_rng(1).random(6000) < 0.4] = np.nan
    news = Driven(input="phase", alerts={"steps": STEPS}).add(phase).news()
    assert [change.details["size"] for change in news if "size" in change.details] == close(
        [1e-6], 0.01
    )


@pytest.mark.parametrize("digit", [4e-9, 8e-9])
def test_a_coarse_counter_that_rests_again_after_a_burst_is_not_stuck(digit):
    phase = white(40_000) * np.repeat([1, 40, 1], [20_000, 60, 19_940])
    assert fired(Driven(input="phase").add(digit * np.round(phase / digit))) == []
