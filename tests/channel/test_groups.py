"""Several clocks against one reference: each alone, and the one at fault."""

import json

import numpy as np
import pytest

from tests.support import oracle, recordings
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.runs import Run, document
from tests.validation import diagnosis
from tests.validation.diagnosis import GroupRun, against_the_last, five_clocks

LEVELS, NOISE = five_clocks(np.random.default_rng(7), 6000)
PHASES = against_the_last(NOISE)


def variance(phase, factor=1, estimator="oadev"):
    return oracle.naive(phase, "phase", estimator, factor)[0] ** 2


def table(names, rows):
    lines = (
        f"{T0 + k} {' '.join(map(repr, row))}" for k, row in enumerate(np.transpose(rows).tolist())
    )
    return [f"time {names}", *lines]


@pytest.mark.parametrize("estimator", ["oadev", "mdev", "ohdev", "adev"])
def test_two_channels_are_a_three_cornered_hat(cli, estimator):
    options = "--input", "phase", "--group", "all", "--estimators", estimator, "--taus", "1,10"
    clocks = cli.analyze(table("a b", PHASES[:2]), *options)["clocks"]
    for factor in (1, 10):
        a, b, ab = (
            variance(phase, factor, estimator) for phase in (*PHASES[:2], PHASES[0] - PHASES[1])
        )
        found = [curve(clocks[name], estimator)[factor] ** 2 for name in ("a", "b", "reference")]
        assert found == close([(a + ab - b) / 2, (b + ab - a) / 2, (a + b - ab) / 2], 1e-6)


def test_each_of_five_clocks_is_recovered():
    error, held, resolved = diagnosis.recovery(10, seed=100)[1]
    assert (error < 0.1, held >= 0.88, resolved) == (True, True, 1)


@pytest.mark.parametrize(
    ("fault", "seed"), [("worse", 100), ("worse", 104), ("steps", 101), ("steps", 109)]
)
def test_the_clock_at_fault_alone_is_named(fault, seed):
    assert diagnosis.blames_rightly(fault, seed)


@pytest.mark.parametrize("culprit", ["reference", "E05"])
def test_noise_added_to_galileo_clocks(culprit):
    assert diagnosis.named_among_galileo(diagnosis.galileo_clocks(), culprit, 0) == {culprit}


def test_the_satellites_of_a_rinex_file_are_a_group(cli):
    path = recordings.path("rinex/satellites-3.00.clk.gz")
    clocks = cli.analyze(path, "--group", "E0[1-3]")["clocks"]
    assert list(clocks) == ["E01", "E02", "E03", "reference"]
    assert sum(curve(clocks[name])[30] ** 2 for name in ("E01", "reference")) ** 0.5 == close(
        2.0197e-13, 0.02
    )


def test_a_stale_member_leaves_the_rest_working():
    noise = NOISE.copy()
    noise[1, 4500:] *= 4
    phases, run = against_the_last(noise), GroupRun("abcd", diagnosis.GROUP_ALERTS, windows=[3000])
    run.add(phases[:, :2500], 500).add([*phases[:3, 2500:5400], None], 100)
    assert run.named() == {("b", "worse")}
    assert run.clock("a").report(3000).points[0].value == close(LEVELS[0], 0.1)
    assert not any(point.reliable for point in run.clock("d").report(3000).points)


def test_members_that_start_at_different_times_are_matched_by_their_tags(tmp_path):
    config = document(
        {name: {"select": name} for name in "abcd"}, input="phase", estimators="oadev"
    )
    run = Run(
        tmp_path, config | {"groups": {"lab": {"channels": list("abcd"), "reference": "maser"}}}
    )
    for slot in range(3000):
        run.send(
            [
                f"{T0 + slot} {name} {PHASES[k, slot]}"
                for k, name in enumerate("abcd")
                if slot >= 9 * k
            ]
        )
    assert run.curve("lab.maser")[1] == close(LEVELS[4], 0.1)


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (-1, 1, -1)])
def test_the_covariance_of_a_hat_drops_the_counters_noise(cli, tmp_path, signs):
    rng = np.random.default_rng(3)
    a, b, c = 1e-11 * rng.standard_normal((3, 8000)).cumsum(axis=1)
    pairs = np.array([a - b, a - c, b - c]) * np.array(signs)[
        :, None
    ] + 1e-11 * rng.standard_normal((3, 8000))
    lines, options = table("ab ac bc", pairs), ["--input", "phase", "--hat", "ab,ac,bc"]
    assert curve(cli.analyze(lines, *options))[1] > 1.5e-11
    offline = curve(cli.analyze(lines, *options, "--method", "covariance"))[1]
    channels = {name: {"column": name} for name in ("ab", "ac", "bc")}
    channels["a"] = {"hat": ["ab", "ac", "bc"], "method": "covariance"}
    live = Run(tmp_path / "run", document(channels, input="phase")).send(lines).curve("a")[1]
    assert (offline, live) == (close(1e-11, 0.1), close(offline))


def test_replay_names_the_clock(cli):
    noise = NOISE[[0, 1, 4], :1500].copy()
    noise[2, 1200] += 1e-9
    config = document({name: {"column": name} for name in "ab"}, input="phase")
    config["groups"] = {"lab": {"channels": ["a", "b"], "alerts": {"steps": {"kind": "jump"}}}}
    arguments = (
        cli.file(table("a b", against_the_last(noise))),
        "--config",
        cli.file(json.dumps(config), "c.yaml"),
    )
    assert cli("replay", *arguments, "--channel", "lab") == 0, cli.err
    [change] = map(json.loads, cli.out.splitlines())
    assert (change["channel"], change["at"], change["size"]) == (
        "lab.reference",
        1200,
        close(1e-9, 0.1),
    )


@pytest.mark.parametrize(("names", "remedy"), [("a", "there are a, b"), ("all", "number")])
def test_a_group_that_cannot_be_one_is_refused(cli, names, remedy):
    rows = ["time,a,b,reference", *(f"{k},{k % 3}e-9,{k % 5}e-9,0" for k in range(50))]
    assert remedy in cli.refusal(rows, "--input", "phase", "--group", names, code=2)
