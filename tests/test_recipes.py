"""Each recipe in the manual, run as it is written."""

import json
import re
import shlex

import numpy as np
import pytest

from tests.support import clocks, oracle
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.processes import ROOT

SECTIONS = (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]
RECIPES = {text.partition("\n")[0]: text for text in SECTIONS}


@pytest.fixture
def follow(cli, monkeypatch):
    """The output of each of a recipe's commands, those of `analyze` and `replay` parsed."""
    monkeypatch.chdir(cli.folder)
    monkeypatch.setenv("STATE_DIRECTORY", str(cli.folder / "state"))

    def output(line):
        _, command, *words = shlex.split(line)
        code = cli(command, *words, *["--output", "json"] * (command == "analyze"))
        assert code == 3 * (": fail" in cli.err), cli.err
        assert "warning" not in cli.err
        if command == "replay":
            changes = map(json.loads, cli.out.splitlines())
            return [change for change in changes if change["state"] == "firing"]
        return json.loads(cli.out) if command == "analyze" else cli.out

    def run(title):
        blocks = dict(re.findall(r"```(\w+)\n(.*?)```", RECIPES[title], re.S))
        cli.file(blocks.get("yaml", ""), "stabvard.yaml")
        return [output(line) for line in blocks["sh"].splitlines()]

    return run


def rows(*columns):
    return [
        ",".join(map(repr, [T0 + k, *row])) for k, row in enumerate(np.transpose(columns).tolist())
    ]


def oadev(phase, factor=1):
    return oracle.naive(phase, "phase", "oadev", factor)[0]


def test_a_gnss_disciplined_oscillator(cli, follow):
    rng, slots = np.random.default_rng(0), np.arange(6000)
    room = 22 + 0.5 * np.sin(slots / 150) + 0.01 * rng.standard_normal(6000).cumsum()
    phase = np.cumsum(0.1 * (room - 22)) + 0.3 * rng.standard_normal(6000)
    sawtooth = (0.37 * slots % 1 - 0.5) * 8
    cli.file(rows(phase + sawtooth, sawtooth, room), "pps.csv")
    report, fired = follow("A GNSS-disciplined oscillator")
    assert curve(report)[1] == close(1e-9 * oadev(phase), 1e-6)
    assert report["sensitivities"][0]["coefficient"] == close(1e-10, 0.05)
    assert ([forecast["after"] for forecast in report["holdover"]], fired) == ([3600], [])


def test_a_new_crystal(cli, follow):
    """It is a real oven's first minutes, and then the law of MIL-PRF-55310."""
    rng, seconds = np.random.default_rng(0), np.arange(12 * 3600)
    warm_up = clocks.oven_warm_up(len(seconds)) * np.exp(-seconds / 300)
    frequency = (
        warm_up + 3e-9 * np.log(seconds / 1800 + 1) + 1e-11 * rng.standard_normal(len(seconds))
    )
    cli.file([f"{10**7 * (1 + y):.6f}" for y in frequency], "crystal.txt")
    report, checked = follow("A new crystal")
    ageing, [month, year] = report["ageing"], report["projections"]
    assert (ageing["model"], 200 < ageing["warm_up"] < 7200) == ("logarithmic", True)
    assert ageing["drift_per_day"] == close(3e-9 / 45_000 * 86_400, 0.02)
    for projection in (month, year):
        true = 3e-9 * np.log(1 + projection["after"] / 45_000)
        assert abs(projection["frequency_change"] - true) < 2 * projection["uncertainty"] < true
    assert "crystal" in checked


def test_a_ptp_host(cli, follow):
    offsets = np.random.default_rng(0).integers(-8, 9, 3000) + 900 * (np.arange(3000) >= 2000)
    line = "ptp4l[{}.000]: master offset {} s2 freq +1200 path delay 500"
    cli.file([line.format(100 + k, offset) for k, offset in enumerate(offsets)], "ptp4l.log")
    report, fired = follow("A PTP host")
    assert curve(report, "mtie")[1] == close(1e-9 * np.abs(np.diff(offsets)).max())
    assert report["compliance"]["checks"][0]["value"] == close(1e-9 * offsets.max())
    assert sorted(change["alert"] for change in fired) == ["class-b", "far-off", "steps"]
    assert all(change["elapsed"] >= 2000 for change in fired)


def test_a_dual_mixer(cli, follow):
    phase = 2e-11 * np.arange(9000) + 1e-13 * np.random.default_rng(0).standard_normal(9000)
    cli.file([f"{interval:.12f}" for interval in (1e6 * phase + 0.03) % 0.1], "intervals.txt")
    report, configuration = follow("A dual mixer")
    assert curve(report)[0.1] == close(oadev(phase) / 0.1, 0.01)
    assert report["frequency_offset"] == close(2e-10, 0.001)
    assert cli("check", "--config", cli.file(configuration, "mixer.yaml")) == 0


def test_a_lab_with_one_reference(cli, follow):
    noise = 1e-11 * np.random.default_rng(0).standard_normal((4, 4200))
    noise[3, 3300:] *= 4
    *clocks, maser = noise.cumsum(axis=1)
    cli.file(["time,cs1,cs2,rb1", *rows(*(clock - maser for clock in clocks))], "lab.csv")
    report, fired = follow("A lab with one reference")
    found = [curve(report["clocks"][name])[1] for name in ("cs1", "cs2", "rb1", "reference")]
    assert found == close([oadev(clock) for clock in (*clocks, maser)], 0.1)
    assert {(change["channel"], change["alert"]) for change in fired} == {("lab.maser", "worse")}


def test_coming_from_stable32(cli, follow):
    phase = 1e-11 * oracle.noise(np.random.default_rng(0), 0, 1000)
    heading = ["File: phase.dat", "Type: Phase", "Tau: 1.0", "# Header End"]
    cli.file([*heading, *map(repr, phase.tolist())], "phase.dat")
    report, imported, exported = follow("Coming from Stable32")
    assert curve(report, "oadev", "raw")[40] == close(oadev(phase, 40))
    assert "1,000 samples added" in imported
    assert np.loadtxt(exported.splitlines()).tolist() == phase[600:].tolist()
