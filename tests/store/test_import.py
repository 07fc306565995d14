"""Old logs go where their dates say, join on where their phase does, and leave nothing behind."""

import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from stabvard.series.dates import WEEK_ROLLOVER
from stabvard.series.strip import Strip
from stabvard.store.store import Store
from tests.support import oracle, recordings
from tests.support.channels import close, curve
from tests.support.daemons import T0
from tests.support.runs import SMALL, Run, document

LONG = 1e-11 * np.random.default_rng(0).standard_normal(200_000).cumsum()
PHASE = LONG[:3000]


def dated(values, first=0):
    return [f"{T0 + slot} {value!r}" for slot, value in enumerate(values.tolist(), first)]


def one(**keys):
    return document({"c": {"input": "phase", "estimators": "oadev", "windows": ["3d"]} | keys})


def oadev(values, factor, error=1e-9):
    return close(oracle.naive(values, "phase", "oadev", factor)[0], error)


def breaks(run, name="c"):
    analysis = run.catch_up()[name].analysis
    return [at - analysis.first for at in analysis.stretch(analysis.first, analysis.head).breaks]


def with_false_breaks(folder, run, slots):
    """As an import into store format 2 left them."""
    series = run["c"].spec.series
    with closing(Store(folder)) as store:
        for slot in slots:
            [strip] = store.reader().strips(store.number_of(series), slot, slot + 1)
            store.add(series, [Strip(slot, strip.values, (slot,))], 1 << 40)
        store.flush()
    return run.restart()


@pytest.mark.parametrize("parts", [[(0, 200_000)], [(90_000, 200_000), (0, 90_000)]])
def test_a_clean_log_has_no_break(tmp_path, parts):
    run = Run(tmp_path, one())
    for start, stop in parts:
        run.load("c", dated(LONG[start:stop], start))
    assert (breaks(run), run.curve("c")[65536]) == ([], oadev(LONG, 65536))


@pytest.mark.parametrize(
    ("again", "left"), [((0, 3000), []), ((0, 1500), [2200]), ((1500, 3000), [700])]
)
def test_importing_again_mends_the_false_breaks_that_it_covers(tmp_path, capsys, again, left):
    run = with_false_breaks(
        tmp_path, Run(tmp_path, one()).load("c", dated(PHASE)), [700, 1500, 2200]
    )
    assert breaks(run) == [700, 1500, 2200]
    assert breaks(run.load("c", dated(PHASE[slice(*again)], again[0]))) == left
    assert f"{3 - len(left)} false break(s) mended" in capsys.readouterr().out


def test_a_break_with_no_sample_before_it_is_not_called_false(tmp_path, capsys):
    run = Run(tmp_path, one()).load("c", dated(LONG[:3000]))
    with_false_breaks(tmp_path, run, [0, 700]).load("c", dated(LONG[:3000]))
    assert "; 1 false break(s) mended" in capsys.readouterr().out


def test_a_break_where_the_phase_steps_is_not_mended(tmp_path):
    stepped = PHASE + 1e-8 * (np.arange(3000) >= 1500)
    run = (
        Run(tmp_path, one()).load("c", dated(stepped[:1500])).load("c", dated(stepped[1500:], 1500))
    )
    assert breaks(run.load("c", dated(stepped))) == [1500]


def test_false_breaks_are_mended_where_only_the_thinned_record_is_left(tmp_path):
    values, keys = LONG[:90_000], {"windows": [100_000]}
    run = Run(tmp_path, one(**keys, retention="2d", thin=False), SMALL).load("c", dated(values))
    with_false_breaks(tmp_path, run, [20_000, 40_000]).restart(one(**keys, retention=30_000))
    with closing(Store(tmp_path)) as store:
        store.prune(store.number_of(run["c"].spec.series), 60_000)
    assert 32768 not in run.restart().curve("c")
    assert run.load("c", dated(values)).curve("c")[32768] == oadev(values, 32768, 0.1)
    with closing(Store(tmp_path)) as store:
        assert store.reader().extent(store.number_of(run["c"].spec.series))[0] == 60_000


@pytest.mark.parametrize("lengths", [(10, 2000), (2000, 10), (10, 10)])
def test_a_short_log_with_another_origin_is_not_joined(tmp_path, lengths):
    before, after = lengths
    run = Run(tmp_path, one()).load("c", dated(PHASE[:before]))
    assert breaks(run.load("c", dated(PHASE[before:][:after] + 1e-6, before))) == [before]


def test_a_log_that_disagrees_with_the_store_fills_its_gap_between_breaks(tmp_path):
    kept = [*dated(PHASE[:1000]), *dated(PHASE[1200:], 1200)]
    run = Run(tmp_path, one()).load("c", kept).load("c", dated(PHASE + 1e-12))
    assert (breaks(run), run.report("c").samples) == ([1000, 1200], 3000)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_wrapped_phase_joins_on_by_whole_cycles(tmp_path, order):
    phase, run = PHASE + 3e-9 * np.arange(3000), Run(tmp_path, one(wrap="100ns"))
    for half in order:
        run.load("c", dated(phase[1500 * half :][:1500] % 1e-7, 1500 * half))
    assert (breaks(run), run.curve("c")[1024]) == ([], oadev(phase, 1024, 1e-6))


def group_of_three(**keys):
    channels = {name: {"input": "phase", "estimators": "oadev", **keys} for name in "abc"}
    return document(channels) | {"groups": {"lab": {"channels": list("abc")}}}


def test_members_imported_with_different_starts_and_then_heard_live(tmp_path):
    noise = np.random.default_rng(1).standard_normal((4, 7000)) * [[1e-11]] * [[1], [1], [1], [3]]
    phases, run = (noise[:3] - noise[3]).cumsum(axis=1), Run(tmp_path, group_of_three())
    for name, phase, start in zip("abc", phases, (0, 1000, 0), strict=True):
        run.load(name, phase[start:6000].tolist(), start=T0 + start)
    assert run.curve("lab.b")[1] == close(1e-11, 0.05)
    for slot in range(6000, 7000):  # a month later
        for name, phase in zip("cba", phases[::-1], strict=True):
            run.send([phase[slot]], at=T0 + 30 * 86400 + slot, to=[name])
    report = run.report("lab.b")
    assert (report.points[0].value, report.points[0].terms) == (close(1e-11, 0.05), 5996)


@pytest.mark.parametrize("with_dates", [True, False])
def test_a_difference_is_derived_from_imported_parents(tmp_path, capsys, with_dates):
    a, b = PHASE, LONG[5000:8000]
    channels = {name: {"input": "phase"} for name in "ab"}
    channels |= {"d": {"difference": ["a", "b"]}, "deeper": {"difference": ["d", "b"]}}
    run = Run(tmp_path, document(channels))
    for name, values, first in (("b", b[200:], 200), ("a", a[1000:], 1000), ("a", a[:1000], 0)):
        log = dated(values, first) if with_dates else values.tolist()
        run.load(name, log, start=None if with_dates else T0 + first)
    assert "channel d: 800 samples derived" in capsys.readouterr().out
    assert run.curve("d")[1024] == oadev((a - b)[200:], 1024)
    assert run.curve("deeper")[1024] == oadev((a - 2 * b)[200:], 1024)


class Stored:
    """A store that is used through the command line alone."""

    def __init__(self, cli):
        self.cli = cli
        self.config = cli.file(json.dumps(one() | {"state_dir": str(cli.folder / "s")}), "c.yaml")

    def run(self, command, *arguments):
        assert self.cli(command, *arguments, "--config", self.config, "--channel", "c") == 0
        return self.cli.out

    def between(self, start, stop):
        return self.cli.analyze(self.run("export", "--from", start, "--to", stop))


def stepping_back():
    """The tags step back by 300 s at row 1500."""
    return [*dated(PHASE[:1500]), *dated(PHASE[1500:], 1200)]


@pytest.mark.parametrize(("start", "rows"), [(0, 0), (1700, 2000)])
def test_a_stretch_has_the_rows_with_those_tags(cli, start, rows):
    stored, interval = Stored(cli), (T0 + start, T0 + start + 199)
    stored.run("import", log := cli.file(stepping_back(), "log.txt"))
    options = "--input", "phase", "--from", interval[0], "--to", interval[1]
    for report in (cli.analyze(log, *options), stored.between(*interval)):
        assert (report["samples"], curve(report)[8]) == (200, oadev(PHASE[rows:][:200], 8))
    assert "0 samples added; 3,000 stored already\n" in stored.run("import", log)


def test_times_that_came_twice_give_both_and_no_term_across_them(cli):
    stored = Stored(cli)
    stored.run("import", log := cli.file(stepping_back(), "log.txt"))
    options = "--input", "phase", "--from", T0 + 1300, "--to", T0 + 1399
    variances = [oracle.naive(PHASE[at:][:100], "phase", "oadev", 8)[0] ** 2 for at in (1300, 1600)]
    for report in (cli.analyze(log, *options), stored.between(T0 + 1300, T0 + 1399)):
        assert (report["samples"], curve(report)[8]) == (200, close(np.mean(variances) ** 0.5))


@pytest.mark.parametrize("where", ["before", "after"])
def test_a_log_whose_tags_step_back_is_kept_whole_beside_the_stored_samples(cli, where):
    stored = Stored(cli)
    stored.run("import", cli.file(dated(PHASE[:500], 5000 if where == "before" else -900)))
    assert "3,000 samples added\n" in stored.run("import", cli.file(stepping_back()))
    assert curve(stored.between(T0 + 1700, T0 + 1899))[8] == oadev(PHASE[2000:2200], 8)


def test_a_week_rollover(cli):
    path, stored = recordings.case("week-rollover.txt"), Stored(cli)
    report = cli.analyze(path, "--input", "phase", "--from", 1772600000, "--to", 1772600099)
    assert curve(report)[1] == close(1.0361e-11, 1e-4)
    assert "1024 weeks, which is a GNSS receiver's week rollover" in cli.err
    stored.run("import", path)
    assert curve(stored.between(1772600000, 1772600099))[1] == close(1.0361e-11, 1e-4)
    assert stored.between(1772600300, 1772600399)["samples"] == 100


@pytest.mark.parametrize("behind", [(0, 1), (1, 0)], ids=["it rolls over", "it is put right"])
def test_two_files_that_a_rollover_falls_between_are_one_record(cli, behind):
    halves = [
        cli.file(dated(PHASE[1500 * k :][:1500], 1500 * k - behind[k] * WEEK_ROLLOVER), f"{k}.txt")
        for k in (0, 1)
    ]
    assert curve(cli.analyze(*halves[::-1], "--input", "phase"))[1024] == oadev(PHASE, 1024)


def test_a_log_from_after_a_rollover_goes_after_the_stored_samples(tmp_path):
    run = Run(tmp_path, one()).load("c", dated(PHASE[:1500]))
    run.load("c", dated(PHASE[1500:2000], 1500 - WEEK_ROLLOVER))
    run.send(dated(PHASE[2000:2500], 2000 - WEEK_ROLLOVER)).restart()
    assert run.send(dated(PHASE[2500:], 2500 - WEEK_ROLLOVER)).curve("c")[1024] == oadev(
        PHASE, 1024
    )
    assert "rollover" in run["c"].intake.warnings()


KILLED_IN = """
import os, signal, sys
from stabvard.cli import main
from stabvard.store.importing.merge import Merge

setattr(Merge, sys.argv.pop(1), lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL))
main()
"""


@pytest.mark.parametrize("step", ["add", "finish"])
def test_an_import_that_is_killed_changes_nothing_and_its_scratch_goes(cli, step):
    stored, folder = Stored(cli), cli.folder / "s"
    stored.run("import", cli.file(dated(PHASE[:1000])))
    arguments = "import", cli.file(dated(PHASE)), "--config", stored.config, "--channel", "c"
    killed = subprocess.run([sys.executable, "-c", KILLED_IN, step, *arguments])
    assert (killed.returncode, (folder / ".import").exists()) == (-signal.SIGKILL, True)
    Store(folder).close()
    assert sorted(path.name for path in folder.iterdir()) == ["lock", "stabvard.db"]
    assert stored.between(T0, T0 + 5000)["samples"] == 1000


def test_the_scratch_of_store_format_2_goes_but_not_a_daemons_folder(tmp_path):
    for name in ("import-x7_k2m9q", "import-overflow"):
        with closing(Store(tmp_path / name)) as store:
            store.set_state("clock" if name == "import-overflow" else "other", {"offset": 1})
            store.flush()
    Store(tmp_path).close()
    assert [path.name for path in tmp_path.glob("import-*")] == ["import-overflow"]


def test_the_file_is_no_larger_than_its_content(tmp_path):
    Run(tmp_path, one(windows=["1h"], thinned_retention="1y")).load("c", dated(LONG))
    with closing(sqlite3.connect(tmp_path / "stabvard.db")) as database:
        query = (
            "SELECT sum(length(samples)) + (SELECT sum(length(content)) FROM digests) FROM chunks"
        )
        [content] = database.execute(query).fetchone()
    assert sum(path.stat().st_size for path in tmp_path.glob("stabvard.db*")) < 1.4 * content


@pytest.mark.parametrize(("step", "expected"), [(0, []), (5e-8, [1600])])
def test_two_files_with_a_gap_are_joined_only_if_the_phase_ran_on(tmp_path, step, expected):
    logs = dated(PHASE[:1500]), dated(PHASE[1600:] + step, 1600)
    assert breaks(Run(tmp_path, one()).load("c", *logs)) == expected


def test_two_files_that_overlap_are_stored_once(tmp_path):
    rounded = [f"{T0 + slot},{1e9 * PHASE[slot]:.12e}" for slot in range(1000, 3000)]
    first = ["time,x (ns)", *(line.replace(" ", ",") for line in dated(1e9 * PHASE[:2000]))]
    run = Run(tmp_path, one(unit="ns")).load("c", first, rounded)
    assert (breaks(run), run.report("c").samples) == ([], 3000)
    assert run.curve("c")[512] == oadev(PHASE, 512)


def test_a_log_with_another_origin_leaves_the_short_gaps_empty(tmp_path, capsys):
    holed = np.where(np.arange(3000) % 200 == 100, np.nan, PHASE)
    run = Run(tmp_path, one()).load("c", dated(holed)).load("c", dated(PHASE + 5e-8))
    assert (breaks(run), run.curve("c")[512]) == ([], oadev(holed, 512))
    assert "15 left out" in capsys.readouterr().out


def test_files_with_gaps_between_them_fill_a_thinned_window_and_are_pruned(tmp_path):
    holed = np.where(np.arange(120_000) % 20_000 < 19_997, LONG[:120_000], np.nan)
    logs = [dated(holed[start:][:19_997], start) for start in range(0, 120_000, 20_000)]
    run = Run(tmp_path, one(windows=[130_000], retention=30_000), SMALL).load("c", *logs)
    with closing(Store(tmp_path)) as store:
        assert store.reader().sample_extent(store.number_of(run["c"].spec.series)).start > 80_000
    assert run.curve("c")[4096] == oadev(holed, 4096, 0.03)
