"""Each standard against a plain implementation, just inside and just outside each of its limits."""

import json
from math import exp, inf, pi

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d, minimum_filter1d

import stabvard
from tests.support.channels import Driven, close
from tests.support.daemons import ptp4l_log


def pieces(*rows):
    """A limit in ns as a function of tau: (first, last, formula) for each piece, else infinite."""
    return lambda tau: next((formula(tau) for a, b, formula in rows if a < tau <= b), inf)


def flat(limit, last=1000):
    return pieces((0.06, last, lambda tau: limit))


def boundary_clock(te, cte, high, mtie, tdev):
    return {
        "max_te": (None, te),
        "cte": (None, cte),
        "dte_high": ("high", high),
        "mtie": ("low", flat(mtie)),
        "tdev": ("low", flat(tdev)),
    }


def primary(te, mtie, tdev):
    return {"max_te": ("mean", te), "mtie": ("mean", mtie), "tdev": ("mean", tdev)}


STANDARDS = {
    "g8272_prtc_a": primary(
        100,
        pieces((0.1, 273, lambda t: 0.275 * t + 25), (273, inf, lambda t: 100)),
        pieces((0.1, 100, lambda t: 3), (100, 1000, lambda t: 0.03 * t), (1000, inf, lambda t: 30)),
    ),
    "g8272_prtc_b": primary(
        40,
        pieces((0.1, 54.5, lambda t: 0.275 * t + 25), (54.5, inf, lambda t: 40)),
        pieces((0.1, 100, lambda t: 1), (100, 500, lambda t: 0.01 * t), (500, inf, lambda t: 5)),
    ),
    "g8272_1_eprtc": primary(
        30,
        pieces(
            (0.1, 1, lambda t: 4),
            (1, 100, lambda t: 0.11114 * t + 3.89),
            (100, 4e5, lambda t: 3.75e-5 * t + 15),
        ),
        pieces((0.1, 3e4, lambda t: 1)),
    ),
    "g8273_2_class_a": boundary_clock(100, 50, 70, 40, 4),
    "g8273_2_class_b": boundary_clock(70, 20, 70, 40, 4),
    "g8273_2_class_c": boundary_clock(30, 10, 30, 10, 2),
    "g8273_2_class_d": {"max_te": ("low", 5)},
    "g8271_1_point_c": {
        "max_te": ("low", 1100),
        "mtie": (
            "low",
            pieces(
                (1.3, 2.4, lambda t: 100 + 75 * t),
                (2.4, 275, lambda t: 277 + 1.1 * t),
                (275, 1e4, lambda t: 580),
            ),
        ),
    },
    "g8262_option_1": {
        "mtie": (
            None,
            pieces(
                (0.1, 1, lambda t: 40),
                (1, 100, lambda t: 40 * t**0.1),
                (100, 1000, lambda t: 25.25 * t**0.2),
            ),
        ),
        "tdev": (
            None,
            pieces(
                (0.1, 25, lambda t: 3.2),
                (25, 100, lambda t: 0.64 * t**0.5),
                (100, 1000, lambda t: 6.4),
            ),
        ),
    },
    "g8262_option_2": {
        "mtie": (
            None,
            pieces(
                (0.1, 1, lambda t: 20), (1, 10, lambda t: 20 * t**0.48), (10, 1000, lambda t: 60)
            ),
        ),
        "tdev": (
            None,
            pieces(
                (0.1, 2.5, lambda t: 3.2 * t**-0.5),
                (2.5, 40, lambda t: 2),
                (40, 1000, lambda t: 0.32 * t**0.5),
                (1000, 1e4, lambda t: 10),
            ),
        ),
    },
}
COUNT = 12_200


def through(filter, phase, interface):
    """At 1 Hz."""
    if filter == "mean" and interface == "ptp":
        return np.convolve(phase, np.ones(100) / 100, "valid")
    if filter not in ("low", "high"):
        return phase
    low, gain = [phase[0]], 1 - exp(-2 * pi * 0.1)
    for reading in phase[1:]:
        low.append(low[-1] + gain * (reading - low[-1]))
    return np.array(low) if filter == "low" else phase - low


def mtie(phase, m):
    return (
        maximum_filter1d(phase, m + 1, mode="nearest")
        - minimum_filter1d(phase, m + 1, mode="nearest")
    ).max()


def tdev(phase, m):
    sums = np.cumsum(np.append(0, phase[2 * m :] - 2 * phase[m:-m] + phase[: -2 * m]))
    return np.sqrt(np.mean((sums[m:] - sums[:-m]) ** 2) / 6) / m


def share_of_the_limit(standard, check, phase, interface):
    """The largest, over every tau to 1500 s and many more, of a value in ns over its limit."""
    filter, limit = STANDARDS[standard][check]
    phase = through(filter, phase, interface)
    if check == "mtie":
        return max(
            mtie(phase, m) / limit(m)
            for m in (*range(1, 1500), *range(1500, 12_001, 20), len(phase) - 1)
        )
    if check == "tdev":
        return max(tdev(phase, m) / limit(m) for m in range(1, COUNT // 12 + 1))
    if check == "cte":
        phase = np.convolve(phase, np.ones(1000) / 1000, "valid")
    return (np.ptp(phase) if check == "dte_high" else np.abs(phase).max()) / limit


def judged(phase, standard, **options):
    options = {"input": "phase", "estimators": "oadev", "confidence": None} | options
    return stabvard.analyze(1e-9 * phase, standard=standard, **options).compliance


def verdicts(compliance):
    return {check.name: check.verdict for check in compliance.checks}


def shapes(rng):
    """Each comes closest to a mask at another tau: jitter, a cycle, a swell and a slow walk."""
    slots = np.arange(COUNT)
    yield rng.standard_normal(COUNT) + 0.5
    yield np.sin(2 * pi * slots / rng.uniform(30, 200)) + 0.01 * rng.standard_normal(COUNT)
    yield np.clip((slots - 5000) / rng.integers(20, 900), 0, 1) + 0.001 * rng.standard_normal(COUNT)
    yield rng.standard_normal(COUNT).cumsum().cumsum()


CASES = [
    (standard, check, interface)
    for standard, checks in STANDARDS.items()
    for check in checks
    for interface in ("pps", "ptp")[: 1 + standard.startswith("g8272")]
]


@pytest.mark.parametrize(("standard", "name", "interface"), CASES)
def test_just_inside_and_just_outside(standard, name, interface):
    never_complete = (standard, name) == ("g8262_option_2", "tdev")  # it takes 120,000 s
    for shape in shapes(np.random.default_rng(CASES.index((standard, name, interface)))):
        at_the_limit = shape / share_of_the_limit(standard, name, shape, interface)
        for scale, expected in (
            (0.995, "incomplete" if never_complete else "pass"),
            (1.005, "fail"),
        ):
            compliance = judged(scale * at_the_limit, standard, interface=interface)
            assert verdicts(compliance).keys() == STANDARDS[standard].keys()
            [check] = (each for each in compliance.checks if each.name == name)
            assert check.verdict == expected
            assert check.margin == close(check.limit - check.value)
            assert scale - 0.03 < check.value / check.limit < scale + 1e-6
            assert (compliance.verdict == "fail") >= (expected == "fail")


def quiet(count):
    return 0.1 * np.random.default_rng(0).standard_normal(count)


@pytest.mark.parametrize(
    ("standard", "count", "tau0", "incomplete"),
    [
        ("g8273_2_class_c", 12_000, 1, set()),
        ("g8273_2_class_c", 11_900, 1, {"tdev"}),
        ("g8273_2_class_c", 999, 1, {"tdev", "mtie", "cte"}),
        ("g8273_2_class_c", 12_000, 2, {"tdev", "mtie", "dte_high"}),
        ("g8273_2_class_d", 5000, 2, {"max_te"}),
        ("g8272_prtc_a", 1200, 1, set()),
        ("g8272_prtc_a", 1100, 1, {"tdev"}),
        ("g8262_option_2", 120_000, 1, set()),
    ],
)
def test_a_record_that_is_too_short_or_too_slow_does_not_pass(standard, count, tau0, incomplete):
    compliance = judged(quiet(count), standard, tau0=tau0)
    assert {
        name for name, verdict in verdicts(compliance).items() if verdict != "pass"
    } == incomplete
    assert compliance.verdict == ("incomplete" if incomplete else "pass")


def test_the_low_pass_is_at_a_tenth_of_a_hertz_at_any_rate():
    seconds = np.arange(16 * 600) / 16
    cycle = 5 * np.sin(2 * pi * 0.1 * seconds) * np.sin(pi * seconds / 600)  # it sets in gently
    [check] = judged(cycle, "g8273_2_class_d", tau0="1/16").checks
    assert check.value == close(5e-9 / 2**0.5, 0.001)
    assert judged(50 * quiet(16 * 60) / 2, "g8273_2_class_d", tau0="1/16").verdict == "pass"


def test_an_unlocked_reading_fails_the_time_error_and_not_the_masks(cli):
    offsets = 5 * quiet(13_000)
    offsets[7000] = 37e9
    options = "--standard", "g8273_2_class_a", "--estimators", "oadev", "--output", "json"
    assert cli("analyze", cli.file(ptp4l_log(offsets, {7000: 1})), *options) == 3
    checks = {each["name"]: each["verdict"] for each in json.loads(cli.out)["compliance"]["checks"]}
    assert checks == {
        "max_te": "fail",
        "cte": "fail",
        "dte_high": "fail",
        "mtie": "pass",
        "tdev": "pass",
    }


def test_the_interface_follows_the_program_and_the_delay_counts(cli):
    log, options = (
        ptp4l_log(120 + 10 * quiet(1500)),
        ("--standard", "g8272_prtc_a", "--delay", "35ns"),
    )
    for program, interface in (("ptp4l", "ptp"), ("ts2phc", "pps")):
        compliance = cli.analyze(log.replace("ptp4l", program), *options)["compliance"]
        assert (compliance["interface"], compliance["verdict"]) == (interface, "pass")


def test_the_alert_fires_at_once_and_resolves_when_the_fault_has_left_its_window():
    phase = quiet(9000)
    phase[3333] = 101
    alert = {"kind": "standard", "standard": "g8272_prtc_a", "window": 2000}
    channel = Driven(input="phase", alerts={"a": alert}).add(1e-9 * phase)
    fired, resolved = channel.news()
    assert (fired.slot, resolved.state, channel.states()[0]) == (3333, "resolved", "ok")
    assert fired.text.startswith(
        "it fails g8272_prtc_a: max_te is 101 ns, over the limit of 100 ns"
    )
    assert 5333 < resolved.slot < 5500


def test_an_outage_does_not_resolve_the_alert():
    phase = np.concatenate((6 * np.sin(np.arange(3000) / 15), np.full(5000, np.nan), quiet(200)))
    alert = {"kind": "standard", "standard": "g8272_prtc_a", "window": 2000}
    assert Driven(input="phase", alerts={"a": alert}).add(1e-9 * phase).changes() == [
        ("a", "firing")
    ]


@pytest.mark.parametrize(
    ("standard", "verdict"), [("g8272_prtc_a", "fail"), ("g8262_option_1", "incomplete")]
)
@pytest.mark.parametrize("hidden_by", ["dropped outliers", "a loss of lock"])
def test_a_step_is_not_hidden_by_a_break(cli, standard, verdict, hidden_by):
    offsets = 10 * quiet(13_000) + 70 * (np.arange(13_000) >= 7000)
    states = dict.fromkeys(range(6996, 7000), 1) if hidden_by == "a loss of lock" else {}
    options = ["--standard", standard, "--interface", "pps", "--estimators", "oadev"]
    options += ["--outliers", "count" if states else "drop", "--output", "json"]
    cli("analyze", cli.file(ptp4l_log(offsets, states)), *options)
    checks = {each["name"]: each["verdict"] for each in json.loads(cli.out)["compliance"]["checks"]}
    assert checks["mtie"] == verdict


@pytest.mark.parametrize(("start", "verdict"), [(7000, "incomplete"), (0, "pass")])
def test_a_clock_that_strays_while_unlocked_passes_only_if_that_was_its_start(cli, start, verdict):
    offsets = 10 * quiet(14_000)
    offsets[start : start + 600] = 1e6
    log = ptp4l_log(offsets, dict.fromkeys(range(start, start + 600), 0))
    report = cli.analyze(log, "--standard", "g8262_option_1", "--estimators", "oadev")
    assert report["compliance"]["verdict"] == verdict
