import contextlib
import csv
import json
import os
import pty
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from tests.support.channels import close, curve

CONFIG = """
sources: {bench: {kind: serial, device: /dev/absent}}
channels:
  c:
    source: bench
    input: phase
    windows: [5m, 1h]
    alerts:
      worse: {kind: degradation}
      steps: {kind: jump, hold: 1m}
"""


@pytest.fixture
def simulated(cli):
    def simulate(*options):
        path = cli.folder / "simulated.txt"
        assert cli("simulate", "--adev", "white_fm=1e-11", "--output", path, *options) == 0, cli.err
        return path

    return simulate


def test_help_loads_no_numerical_library():
    code = "import sys, stabvard.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", ["phase", "frequency"])
def test_what_is_simulated_is_found_again(cli, simulated, kind):
    options = (
        "--tau0",
        "0.5",
        "--duration",
        "3h",
        "--offset",
        "1e-9",
        "--drift",
        "1e-9",
        "--gap",
        "1h=1m",
    )
    report = cli.analyze(simulated(*options, "--input", kind), "--remove-drift")
    assert (report["tau0"], report["missing"]) == (0.5, 120)
    assert curve(report)[0.5] == close(1e-11, 0.03)
    assert report["frequency_offset"] == close(1e-9 * (1 + 1.5 / 24), 1e-3)
    assert abs(report["drift_per_day"] - 1e-9) < 3 * report["drift_per_day_uncertainty"] < 1e-10


def test_a_seed_decides_the_noise(simulated):
    first, again, other = (simulated("--seed", seed).read_text().split()[-1] for seed in (1, 1, 2))
    assert first == again != other


def test_standard_input_and_the_three_outputs_agree(cli, simulated):
    path = simulated()
    expected = curve(cli.analyze(path))
    command = [sys.executable, "-m", "stabvard", "analyze", "-", "--output", "csv"]
    text = subprocess.run(command, input=path.read_text(), capture_output=True, text=True).stdout
    rows = csv.DictReader(text.splitlines())
    assert {
        float(r["tau"]): float(r["value"]) for r in rows if r["estimator"] == "oadev"
    } == expected
    assert cli("analyze", path) == 0
    assert all(f"{value:.4e}" in cli.out for value in expected.values())


@pytest.mark.parametrize(
    ("suffix", "mark"), [("png", b"\x89PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")]
)
def test_plots(cli, simulated, suffix, mark):
    plot = cli.folder / f"plot.{suffix}"
    cli.analyze(simulated("--count", 500), "--estimators", "oadev,f_oadev,mtie", "--plot", plot)
    assert mark in plot.read_bytes()[:400]


def test_the_plot_is_written_although_nobody_reads_the_table(cli, simulated):
    data, plot = simulated("--count", 500), cli.folder / "plot.png"
    words = [sys.executable, "-m", "stabvard", "analyze", data, "--input", "phase", "--plot", plot]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as command:
        command.stdout.close()
    assert plot.exists()


def test_outliers_are_told_of_and_dropped_only_when_asked(cli):
    values = np.random.default_rng(0).standard_normal(1000)
    values[500] = 1e4
    assert curve(cli.analyze(values.tolist(), "--input", "frequency"))[1] > 100
    assert "1 outlier(s) in the frequency data are kept" in cli.err
    report = cli.analyze(values.tolist(), "--input", "frequency", "--outliers", "drop")
    assert (curve(report)[1], report["outliers"], report["missing"]) == (close(1, 0.1), 1, 1)


def test_replay(cli, simulated):
    path = simulated(
        "--count",
        8000,
        "--noise-step",
        "4000=3",
        "--noise-step",
        "5000=0.3333",
        "--phase-step",
        "2500=1e-10",
    )
    assert cli("replay", path, "--config", cli.file(CONFIG, "c.yaml"), "--channel", "c") == 0
    lines = [json.loads(line) for line in cli.out.splitlines()]
    assert [(line["alert"], line["state"]) for line in lines] == [
        (alert, state) for alert in ("steps", "worse") for state in ("firing", "resolved")
    ]
    for line, (start, delay) in zip(
        lines, [(2500, 60), (2560, 80), (4000, 300), (5000, 400)], strict=True
    ):
        assert start < line["elapsed"] <= start + delay
    assert (lines[0]["event"], lines[0]["at"]) == ("phase_step", 2500)


DERIVED = """
sources: {s: {kind: file, path: lab.log}}
defaults: {source: s, input: phase, windows: [200, 2000]}
channels:
  a: {column: 1}
  b: {column: 2}
  c: {column: 3}
  ab: {difference: [a, b], alerts: {worse: {kind: degradation}}}
  ac: {difference: [a, c]}
  bc: {difference: [b, c], alerts: {worse: {kind: degradation}}}
  a-alone: {hat: [ab, ac, bc], alerts: {worse: {kind: degradation}}}
"""


@pytest.mark.parametrize(("channel", "fires"), [("ab", True), ("bc", False), ("a-alone", True)])
@pytest.mark.parametrize("one_file", [True, False])
def test_replay_of_differences_and_hats(cli, channel, fires, one_file):
    frequencies = 1e-11 * np.random.default_rng(0).standard_normal((3, 3000))
    frequencies[0, 2500:] *= 6
    rows = [(1772619307 + k, *row) for k, row in enumerate(frequencies.cumsum(1).T.tolist())]
    path = cli.file([" ".join(map(repr, row)) for row in rows])
    recorded = [name for name in "abc" if name in channel or channel == "a-alone"]
    files = [path] if one_file else [f"--file={name}={path}" for name in recorded]
    assert cli("replay", *files, "--config", cli.file(DERIVED, "c.yaml"), "--channel", channel) == 0
    times = [json.loads(line)["elapsed"] for line in cli.out.splitlines()]
    assert [2500 < time < 2700 for time in times] == [True] * fires


def test_check_prints_memory_and_series(cli):
    assert cli("check", "--config", cli.file(CONFIG, "c.yaml")) == 0
    assert "memory:" in cli.out
    assert "series:" in cli.out


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("analyze absent.txt --input phase", 65, "No such file"),
        ("analyze data.txt --input phase --estimators allan", 2, "--estimators"),
        ("analyze data.txt --input phase --format tic", 2, "choose from"),
        ("analyze data.txt --input phase --unit cycles", 2, "--nominal"),
        ("analyze data.txt --input phase --column 0", 2, "count from 1"),
        ("analyze data.txt --input phase --plot x.gif", 2, ".png"),
        ("analyze data.txt --input phase --format regex --pattern (", 2, "--pattern"),
        ("analyze data.txt --input frequency --wrap 1", 2, "do not wrap"),
        ("simulate", 2, "noise level"),
        ("simulate --adev pink=1", 2, "not a noise type"),
        ("check --config absent.yaml", 78, "No such file"),
        ("run --config data.txt", 78, "name: value"),
        ("replay data.txt --config c.yaml --channel x", 2, "choose from c"),
        ("export --config c.yaml --channel c --state-dir .", 65, "there is no"),
        ("demo --listen 80", 2, "HOST:PORT"),
    ],
)
def test_one_clear_message_and_the_exit_code(cli, monkeypatch, arguments, code, words):
    monkeypatch.chdir(cli.file(CONFIG, "c.yaml").parent)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    cli.file([1, 2, 4])
    assert cli(*arguments.split()) == code
    assert words in cli.err.splitlines()[-1]


def on_a_terminal(*arguments):
    """What a command shows there, with no wait before its bars, and what it writes to a pipe."""
    code = "import stabvard.cli.progress as p; p._SHOWN_AFTER = 0; stabvard.cli.main()"
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", f"import stabvard.cli; {code}", *map(str, arguments)]
    with tempfile.TemporaryFile() as output:
        environment = os.environ | {"TERM": "xterm"}
        process = subprocess.Popen(command, stdout=output, stderr=terminal, env=environment)
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # as the other end closes
            while data := os.read(screen, 65536):
                shown += data
        os.close(screen)
        assert process.wait() == 0, shown
        output.seek(0)
        return shown.decode(), output.read().decode()


def test_long_work_shows_its_progress_on_a_terminal_only(cli):
    phase = 1e-9 * np.random.default_rng(0).standard_normal(200_000)
    log = cli.file([f"{1772619307 + k} {value:.6e}" for k, value in enumerate(phase)])
    channels = {"c": {"source": "s", "input": "phase", "windows": "3d"}}
    document = {"state_dir": "state", "sources": {"s": {"kind": "file", "path": "x"}}}
    config = "--config", cli.file(json.dumps(document | {"channels": channels}), "c.yaml")
    segments = "analyze", log, "--input", "phase", "--segment", "2h"
    for command, bars in (
        (segments, ["reading", "analysing"]),
        (("replay", log, *config, "--channel", "c"), ["reading"]),
        (("import", log, *config, "--channel", "c"), ["reading", "merging"]),
        (("report", *config, "--channel", "c", "--output", cli.folder / "r.html"), ["analysing"]),
    ):
        shown, output = on_a_terminal(*command)
        assert [bar for bar in bars if bar in shown] == bars
        if command == segments:
            assert (cli(*command), cli.out, cli.err) == (0, output, "")
