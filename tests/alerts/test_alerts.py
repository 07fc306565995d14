import re

import numpy as np
import pytest

from stabvard.alerts.rules.jump import JumpRule
from stabvard.alerts.rules.mask_limits import ItuMask, Limits
from tests.support import oracle
from tests.support.channels import Driven, close
from tests.validation.alert_studies import STEPS, with_gain


def white_fm(gain, seed=0):
    return with_gain({0: 1e-22}, np.asarray(gain, dtype=float), np.random.default_rng(seed))


def watched(alert, kind="phase", **keys):
    return Driven(
        input=kind, **{"windows": [1000], "estimators": "oadev"} | keys, alerts={"a": alert}
    )


def state(channel):
    return channel.states()[0]


@pytest.mark.parametrize(("drift", "changes"), [(0, []), (5e-11, []), (-1e-9, [("a", "firing")])])
def test_drift(drift, changes):
    t = np.arange(20_000)
    channel = watched({"kind": "drift", "max_per_day": 1e-10}, windows=["1d"])
    assert channel.add(white_fm(np.ones(len(t))) + drift / 86400 * t**2 / 2).changes() == changes
    assert state(channel) == ("firing" if changes else "ok")


def test_too_little_data_is_not_the_same_as_fine():
    channel = watched({"kind": "drift", "max_per_day": 1e-13})
    assert state(channel) == "insufficient_data"
    assert state(channel.add(white_fm(np.ones(3000)))) == "insufficient_data"
    assert channel.changes() == []


def test_hold_and_hysteresis():
    channel = watched({"kind": "offset", "window": 100, "max": 1e-9, "hold": 300}, "frequency")
    assert state(channel.add([0] * 200 + [2e-9] * 200)) == "pending"
    assert state(channel.add([0] * 200)) == "ok"
    assert state(channel.add([2e-9] * 500)) == "firing"
    assert state(channel.add([0.97e-9] * 1000)) == "firing"
    assert state(channel.add([0.9e-9] * 500)) == "ok"
    assert channel.changes() == [("a", "firing"), ("a", "resolved")]


def test_an_outage_does_not_resolve_an_alert():
    channel = watched({"kind": "offset", "max": 1e-9}, "frequency")
    assert channel.add([2e-9] * 500 + [np.nan] * 3000).changes() == [("a", "firing")]


@pytest.mark.parametrize(("limit", "fires"), [(0.8e-11, True), (0.98e-11, False), (2e-11, False)])
def test_a_mask_fires_on_the_lower_bound(limit, fires):
    channel = watched({"kind": "mask", "limits": {"1s": limit, "100s": limit / 10}}, windows=[300])
    assert channel.add(white_fm(np.ones(3000))).changes() == [("a", "firing")] * fires


@pytest.mark.parametrize(("over", "fires"), [(1.5, False), (5, True)])
def test_a_mask_does_not_trust_the_noise_type_where_there_are_few_averages(over, fires):
    """Under white PM there are 500 degrees of freedom at this tau, under a random walk two."""
    mask = {"kind": "mask", "limits": {"256s": 3**0.5 / 256 / over}}
    phase = np.random.default_rng(0).standard_normal(2000)
    assert watched(mask).add(phase).changes() == [("a", "firing")] * fires


@pytest.mark.parametrize(
    ("spike", "changes"), [(24e-9, []), (27e-9, [("a", "firing"), ("a", "resolved")])]
)
def test_mtie_is_compared_directly(spike, changes):
    channel = watched({"kind": "mask", "mask": "g8272_prtc_b"}, estimators="oadev,mtie")
    assert channel.add([0] * 500 + [spike] + [0] * 1500).changes() == changes


@pytest.mark.parametrize(
    ("name", "estimator", "limits"),
    [
        ("g811_prc", "mtie", {100: 52.5, 2000: 310}),
        ("g811_prc", "tdev", {50: 3, 500: 15, 5000: 30}),
        ("g8272_prtc_a", "mtie", {200: 80, 300: 100}),
        ("g8272_prtc_b", "mtie", {40: 36, 60: 40}),
        ("g8272_prtc_b", "tdev", {10: 1, 300: 3, 1000: 5}),
        ("g8272_1_eprtc", "mtie", {1: 4, 10: 5.0014, 1e5: 18.75, 1e6: 30}),
        ("g8272_1_eprtc", "tdev", {1e4: 1, 1.5e5: 5, 1e6: 10}),
    ],
)
def test_itu_masks(name, estimator, limits):
    assert {tau: 1e9 * ItuMask(name, estimator).at(tau) for tau in limits} == close(limits, 1e-5)


def test_limits_are_straight_on_log_axes_and_end_where_they_end():
    limits = Limits(((100, 1e-13), (1, 1e-11)))
    assert [limits.at(tau) for tau in (0.5, 10, 100, 101)] == [None, close(1e-12), 1e-13, None]


def test_a_lasting_fault_does_not_become_the_baseline():
    channel = watched({"kind": "degradation", "window": 300, "baseline": 1500})
    phase = white_fm([1] * 2000 + [3] * 6000 + [1] * 700 + [3] * 400)
    assert channel.add(phase[:8000]).changes() == [("a", "firing")]
    assert [state for _, state in channel.add(phase[8000:]).changes()] == [
        "firing",
        "resolved",
        "firing",
    ]


def test_alerts_do_not_depend_on_how_the_samples_came():
    phase = white_fm([1] * 2000 + [3] * 500 + [1] * 700)
    phase[1500:] += 1e-9
    alerts = {"worse": {"kind": "degradation", "window": 200, "baseline": 1500}, "steps": STEPS}
    whole, piecemeal = (Driven(input="phase", windows=[1500], alerts=alerts) for _ in range(2))
    for piece in np.array_split(phase, 450):
        piecemeal.add(piece)
    changes = [change[:4] for change in whole.add(phase).news()]
    assert changes == [change[:4] for change in piecemeal.news()]
    assert {change[1] for change in changes} == {"worse", "steps"}


@pytest.mark.parametrize("alpha", [2, 1, 0, -1, -2])
@pytest.mark.parametrize("size", [30, 1e9])
def test_jumps_are_told_apart_with_time_and_size(alpha, size):
    phase = oracle.noise(np.random.default_rng(1), alpha, 3000)
    phase[[300, 1410, 1790]] = np.nan
    phase[1000] += size
    phase[1400:] -= size
    phase[1800:] += size * np.arange(1, 1201)
    phase[2600:2602] += size
    channel = watched(STEPS, tau0=2, windows=[2000]).add(1e-12 * phase)
    *found, glitch = channel.channel.findings()
    assert found == [
        (1000, "outlier", close(1e-12 * size, 0.15)),
        (1400, "phase_step", close(-1e-12 * size, 0.15)),
        (1800, "frequency_step", close(1e-12 * size / 2, 0.15)),
    ]
    assert glitch.kind == "outlier"
    assert [state for _, state in channel.changes()] == ["firing", "resolved"] * 2


def test_in_frequency_data_one_wild_reading_is_an_outlier():
    frequency = np.random.default_rng(2).standard_normal(2000)
    frequency[1000] += 50
    frequency[1500:] += 8
    findings = watched(STEPS, "frequency").add(frequency).channel.findings()
    assert [found[:2] for found in findings] == [(1000, "outlier"), (1500, "frequency_step")]


def test_jumps_are_seen_although_outliers_are_dropped():
    phase = white_fm(np.ones(1200)) + 1e-9 * (np.arange(1200) >= 1000)
    assert watched(STEPS, outliers="drop").add(phase).changes() == [("a", "firing")]


@pytest.mark.parametrize(
    "phase",
    [white_fm([1] * 2000 + [3] * 600), 1e-7 * np.floor(np.arange(3000) / 170), np.zeros(2000)],
    ids=["louder noise", "a coarse counter", "a constant"],
)
def test_what_is_no_jump(phase):
    assert watched(STEPS).add(phase).changes() == []


@pytest.mark.parametrize(
    ("stepping", "text"),
    [
        (np.cumsum, r"a phase step of \+[\d.]+ ns, "),
        (lambda pulse: pulse.cumsum().cumsum(), r"a frequency step of \+[\d.]+e-09, "),
    ],
)
def test_only_a_step_of_the_phase_is_in_seconds(stepping, text):
    pulse = 2e-9 * (np.arange(1200) == 1000)
    [change] = watched(STEPS).add(white_fm(np.ones(1200)) + stepping(pulse)).news()
    assert re.match(text, change.text), change.text


def test_an_alert_that_looks_seldom_does_not_hold_up_a_quick_one():
    phase = white_fm(np.ones(9000)) + 1e-9 * (np.arange(9000) >= 8003)
    alerts = {"steps": STEPS, "ageing": {"kind": "drift", "window": "1d", "max_per_day": 1e-6}}
    firing = Driven(input="phase", alerts=alerts).add(phase).news()[0]
    assert 8003 < firing.slot <= 8003 + 30


def test_the_quiet_part_of_a_backlog_is_passed_over(monkeypatch):
    heads, look = [], JumpRule.look

    def counted(rule, subject, *arguments, **keys):
        heads.append(subject.head)
        return look(rule, subject, *arguments, **keys)

    monkeypatch.setattr(JumpRule, "look", counted)
    phase = white_fm(np.ones(20_000)) + 1e-9 * (np.arange(20_000) >= 19_900)
    assert watched(STEPS).add(phase).changes() == [("a", "firing")]
    assert max(np.diff(heads)) > 10 * min(np.diff(heads))
