"""The library against allantools, against NumPy and against itself."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import allantools
import numpy as np

import stabvard
from benchmarks.measure import Row, best, faster, in_turn, same, slower
from stabvard.analysis.options import make_options
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.reading.player import Player
from stabvard.cli.reading.recording import Recording
from stabvard.formats.parser import Selection
from stabvard.intake.options import make_intake_options
from stabvard.series.arrays import Floats
from stabvard.series.strip import Strip
from tests.support import recordings

PAPER = ["adev", "oadev", "mdev", "hdev", "ohdev"]
STREAMED = ["oadev", "ohdev", "mdev"]
FFT = ["f_oadev", "f_ohdev", "f_mdev"]
TAUS = [1 << power for power in range(15)]


def phase(count: int) -> Floats:
    return np.cumsum(1e-11 * np.random.default_rng(0).standard_normal(count))


def analysed(values: Floats, estimators: list[str], **options: Any) -> stabvard.Report:
    settings: dict[str, Any] = {"input": "phase", "confidence": None} | options
    return stabvard.analyze(values, estimators=estimators, **settings)


def _monitor(window: int, **options: Any) -> stabvard.Monitor:
    return stabvard.Monitor(input="phase", windows=[window], estimators=STREAMED, **options)


def streaming() -> Iterator[Row]:
    day, long = phase(86_401), phase(2_000_000)

    def theirs() -> list[float]:
        kinds = allantools.oadev_realtime, allantools.ohdev_realtime, allantools.tdev_realtime
        peers = [kind(afs=TAUS) for kind in kinds]
        for value in day.tolist():
            for peer in peers:
                peer.add_phase(value)
        return [*peers[0].devs(), *peers[1].devs(), *peers[2].mdev()]

    def in_blocks(values: Floats) -> stabvard.Report:
        monitor = _monitor(86_400, taus=TAUS)
        for start in range(0, len(values), 8192):
            monitor.add(values[start : start + 8192])
        return monitor.report()

    def singly(values: Floats, **options: Any) -> stabvard.Report:
        monitor = _monitor(86_400, taus=TAUS, **options)
        for index, value in enumerate(values.tolist()):
            monitor.add(value)
            if index % 1000 == 999:
                monitor.report()
        return monitor.report()

    peer_time, expected = best(theirs, 2)
    bare = partial(singly, confidence=None)
    cases: list[tuple[str, Callable[[Floats], stabvard.Report], Floats, int]] = [
        ("Streaming in blocks of 8192, for each sample", in_blocks, long, 500),
        ("One sample to an `add`, a report every 1000", singly, long[:300_000], 15),
        ("The same with no bounds or ageing, which allantools lacks", bare, long[:300_000], 15),
    ]
    for name, ours, values, target in cases:
        same([point.value for point in ours(day).points], expected, 1e-3)
        seconds = best(partial(ours, values), 5)[0]
        yield faster(name, seconds / len(values), peer_time / len(day), target)


def window_length() -> Iterator[Row]:
    def step_time(window: int) -> float:
        values, monitor = phase(window + 601), _monitor(window)
        monitor.add(values[:-600])
        rest = iter(values[-600:].tolist())

        def steps() -> stabvard.Report:
            for _ in range(200):
                monitor.add(next(rest))
                report = monitor.report()
            return report

        seconds, report = best(steps)
        same(
            [p.value for p in report.points],
            [p.value for p in analysed(values[-window - 1 :], STREAMED).points],
        )
        return seconds / 200

    yield slower(
        "A sample and a report, window 2e6 against 2e4", step_time(2_000_000), step_time(20_000), 3
    )


def _against_allantools(
    name: str, values: Floats, estimators: list[str], target: float, **options: Any
) -> Row:
    # allantools has no value where there is a single term.
    taus = {e: [p.tau for p in analysed(values, [e]).points if p.terms > 1] for e in estimators}
    ours, report, theirs, expected = in_turn(
        lambda: analysed(values, estimators, **options),
        lambda: [getattr(allantools, e)(values, taus=taus[e])[1] for e in estimators],
    )
    same([point.raw for point in report.points if point.terms > 1], np.concatenate(expected), 1e-6)
    return faster(name, ours, theirs, target)


def totals_and_theo() -> Iterator[Row]:
    short, day = phase(2000), phase(86_401)
    for name in ("mtotdev", "htotdev", "theo1"):
        ours, report = best(partial(analysed, short, [name]), 7)
        points = [point for point in report.points if point.tau > 1]
        taus = [point.tau / (0.75 if name == "theo1" else 1) for point in points]
        theirs, expected = best(partial(getattr(allantools, name), short, taus=taus), 1)
        same([point.raw for point in points], expected[1], 1e-6)
        yield faster(f"{name}, N = 2,000", ours, theirs, 200)
    for name in ("mtotdev", "htotdev", "theo1"):
        ours, _, usual, _ = in_turn(
            partial(stabvard.analyze, day, input="phase", estimators=name),
            partial(stabvard.analyze, day, input="phase"),
        )
        yield slower(f"{name} of a day at 1 Hz, against the default `analyze`", ours, usual, 30)


def whole_records() -> Iterator[Row]:
    values = phase(2_000_000)
    yield _against_allantools("`analyze`, N = 2e6, five estimators", values, PAPER, 4)
    yield _against_allantools(
        "The same with noise type and bounds", values, PAPER, 1.5, confidence=0.683
    )
    by_fft, spectral, by_sums, summed = in_turn(
        lambda: analysed(values, FFT), lambda: analysed(values, STREAMED)
    )
    for name in STREAMED:  # two estimates of one quantity, which agree at short tau
        curves = spectral.curve(f"f_{name}"), summed.curve(name)
        same([p.raw for p in curves[0][:8]], [p.raw for p in curves[1][:8]], 1e-3)
    yield slower("Three FFT estimators against our time-domain three", by_fft, by_sums, 1.5)


def mtie_and_pdev() -> Iterator[Row]:
    yield _against_allantools("mtie, N = 1e5", phase(100_000), ["mtie"], 100)
    yield _against_allantools("pdev, N = 1e4", phase(10_000), ["pdev"], 100)


def _read(path: str, spec: ChannelSpec) -> Channel:
    with Recording([path]) as recording:
        found = recording.sniffed(spec.intake.selection, find_format=True, tau0=None)
        player = Player(recording, spec, found)
        for piece in recording.pieces():
            player.feed(piece)
        player.finish()
    return player.channel


def rinex() -> Iterator[Row]:
    """Neither side counts the start of Python."""
    path = recordings.DATA / "rinex/satellites-3.00.clk.gz"
    if not path.exists():
        return
    intake = make_intake_options(Selection("rinex", select="G01"), Fraction(30))
    spec = ChannelSpec("file", make_options(tau0=30, input="phase"), intake, windows={})

    def piped() -> list[float]:
        with subprocess.Popen(["gzip", "-dc", path], stdout=subprocess.PIPE, text=True) as gzip:
            rows = (line.split() for line in gzip.stdout or ())
            return [float(row[9]) for row in rows if row[:2] == ["AS", "G01"]]

    ours, channel, theirs, expected = in_turn(lambda: _read(str(path), spec), piped)
    strips = [item for item in channel.intake.timeline.take() if isinstance(item, Strip)]
    same(np.concatenate([strip.values for strip in strips]), expected, 0)
    yield slower("One of 75 RINEX clocks, against gzip and a loop that splits", ours, theirs, 3)


def reading() -> Iterator[Row]:
    intake = make_intake_options(Selection(input="phase"), Fraction(1))
    spec = ChannelSpec("file", make_options(tau0=1, input="phase"), intake, windows={})

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "phase.txt"))
        np.savetxt(path, phase(2_000_000), "%.12e")
        ours, channel, theirs, expected = in_turn(
            lambda: _read(path, spec), lambda: np.loadtxt(path)
        )
    strips = [item for item in channel.intake.timeline.take() if isinstance(item, Strip)]
    same(np.concatenate([strip.values for strip in strips]), expected, 0)
    yield slower("Reading 2e6 lines, against `numpy.loadtxt`", ours, theirs, 2)


def _rows_of_each_kind(count: int) -> dict[str, tuple[Iterator[str], list[str]]]:
    """One phase in whole nanoseconds, written in several ways, each with its options."""
    offsets = np.round(1e12 * phase(count)).astype(int).tolist()
    dates = np.datetime_as_string(np.datetime64("2026-03-04T10:15:07") + np.arange(count)).tolist()
    as_phase = ["--input", "phase"]
    return {
        "a plain column": ((f"{1e-9 * x:.9e}" for x in offsets), as_phase),
        "dated CSV": (
            (
                f"{date.replace('T', ' ')},{1e-9 * x:.9e}"
                for date, x in zip(dates, offsets, strict=True)
            ),
            as_phase,
        ),
        "TICC stamps": ((f"{k}.{10**8 + x:09}00 chA" for k, x in enumerate(offsets, 10)), []),
        "ptp4l lines": (
            (
                f"ptp4l[{k}.337]: master offset {x:10} s2 freq {x % 97:+7} path delay {k % 9:9}"
                for k, x in enumerate(offsets, 5000)
            ),
            [],
        ),
    }


def real_files() -> Iterator[Row]:
    """Each side is the whole `analyze` command."""

    def deviations(path: Path, options: list[str]) -> list[float]:
        words = [sys.executable, "-m", "stabvard", "analyze", str(path), "--output", "json"]
        output = subprocess.run([*words, *options], capture_output=True, check=True).stdout
        return [point["raw"] for point in json.loads(output)["points"]]

    with tempfile.TemporaryDirectory() as folder:
        commands = {}
        for name, (rows, options) in _rows_of_each_kind(1_000_000).items():
            (path := Path(folder, name)).write_text("\n".join([*rows, ""]))
            commands[name] = partial(deviations, path, options)
        plain = commands.pop("a plain column")
        for name, command in commands.items():
            ours, values, theirs, expected = in_turn(command, plain)
            same(values, expected, 1e-6)
            yield slower(f"A million rows of {name}, against a plain column", ours, theirs, 2.5)


def paper_tables() -> Iterator[Row]:
    for count in (400_000, 2_000_000):
        frequency = np.diff(phase(count + 1))
        for names in (PAPER, FFT):
            times = {
                n: best(partial(analysed, frequency, [n], input="frequency"))[0] for n in names
            }
            listed = ", ".join(f"{name} {1e3 * seconds:.0f}" for name, seconds in times.items())
            yield Row(f"The paper's timings, N = {count:,}", f"{listed} ms", "")
