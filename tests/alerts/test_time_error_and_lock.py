"""The time error, the `limit` alert on it, and lock."""

import json

import numpy as np
import pytest

import stabvard
from stabvard.channel.sampled import Channel
from stabvard.channel.state import History
from stabvard.errors import ConfigError
from tests.support import oracle
from tests.support.channels import Driven, channel_config, close, curve
from tests.support.daemons import T0, ptp4l_log
from tests.support.runs import SMALL, Run, document
from tests.validation.alert_studies import STEPS

STATUS = {"column": 2, "locked": [6]}


def white(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def plain_phase(readings):
    known = readings[~np.isnan(readings)]
    rms = np.sqrt(np.mean(known**2))
    numbers = known[-1], known.mean(), known.min(), known.max(), rms
    return close(dict(zip(("last", "mean", "min", "max", "rms"), numbers, strict=True)))


def with_status(readings, unlocked, start=0):
    rows = enumerate(readings.tolist(), start)
    return [f"{T0 + k} {value!r} {1 if k in unlocked else 6}" for k, value in rows]


def test_the_time_error_is_that_of_each_window_less_the_delay():
    phase = 1e-3 + 1e-9 * white(5000).cumsum()
    phase[[3000, 4999]] = np.nan
    monitor = stabvard.Monitor(input="phase", windows=[77, 2500], delay="1ms")
    for end in range(500, 5001, 500):
        monitor.add(phase[end - 500 : end])
        for window in (77, 2500):
            expected = plain_phase(phase[max(end - window - 1, 0) : end] - 1e-3)
            assert monitor.report(window).to_dict()["phase"] == expected


def test_a_frequency_has_no_time_error():
    assert stabvard.analyze(white(50), input="frequency").to_dict()["phase"] is None
    for option in ({"delay": "1ns"}, {"standard": "g8272_prtc_a"}):
        with pytest.raises(stabvard.OptionError, match="it needs phase"):
            stabvard.analyze(white(50), input="frequency", **option)


def test_the_delay_comes_off_the_forecast_too():
    plain, delayed = (
        stabvard.analyze(1e-9 * white(500), input="phase", holdover=10, delay=delay).holdover[0]
        for delay in (None, "-35ns")
    )
    assert delayed.phase - plain.phase == close(35e-9)


def test_changing_the_delay_keeps_the_history_and_a_difference_has_both(tmp_path):
    def channels(delay):
        parts = {"a": {"column": 1, "delay": delay}, "b": {"column": 2, "delay": "5ns"}}
        return document(parts | {"ab": {"difference": ["a", "b"]}}, input="phase", unit="ns")

    run = Run(tmp_path, channels("0")).send([f"{T0 + k} {100 + k} 10" for k in range(9)])
    run.restart(channels("35ns"))
    assert (run.report("a").samples, run.report("a").phase.max) == (9, close(73e-9))
    assert run.report("ab").phase.max == close(68e-9)


@pytest.mark.parametrize(
    ("count", "window"), [(3000, 5000), (42_000, 60_000)], ids=["exact", "thinned"]
)
def test_unlocked_readings_and_dropped_outliers_count_everywhere(tmp_path, count, window):
    readings, unlocked = 1e-9 * white(count), {0, 1, *range(700, 1000), count - 1}
    readings[[1, 800, 1500]] = 4e-6, -37, 1e-3
    keys = {
        "input": "phase",
        "column": 1,
        "status": STATUS,
        "outliers": "drop",
        "windows": [window],
    }
    other = {"column": 2, "input": "phase", "scale": "1e-9"}
    channels = document(
        {"c": keys, "six": other, "d": {"difference": ["c", "six"], "windows": [window]}}
    )
    lines = with_status(readings, unlocked)
    run = Run(tmp_path / "live", channels, SMALL)
    for start in range(0, count, 1000):
        run.send(lines[start : start + 1000]).catch_up()
    imported = Run(tmp_path / "imported", channels, SMALL).load("c", lines).load("six", lines)
    sixes = 1e-9 * np.array([1 if k in unlocked else 6 for k in range(count)])
    for each in (run, run.restart(), imported):
        assert each.report("c").to_dict()["phase"] == plain_phase(readings)
        assert each.report("d").to_dict()["phase"] == plain_phase(readings - sixes)
        assert each.report("c").samples == count - len(unlocked) - 1
        assert each.curve("c")[1] == close(3**0.5 * 1e-9, 0.05)
        assert each.past("c", T0 + 750, T0 + 1200).to_dict()["phase"] == plain_phase(
            readings[750:1201]
        )


def test_a_log_that_begins_unlocked_has_the_figures_of_its_locked_part(cli):
    offsets = np.round(20 * white(300))
    whole = cli.analyze(
        ptp4l_log([9e8, 9e8, 9e8, *offsets], {0: 0, 1: 0, 2: 1}), "--estimators", "adev,oadev"
    )
    assert "break" not in cli.err
    assert (whole["samples"], whole["missing"], whole["rejected"]) == (300, 0, 3)
    assert whole["phase"]["max"] == 0.9
    for name in ("adev", "oadev"):
        assert curve(whole, name, "raw")[8] == close(
            oracle.naive(1e-9 * offsets, "phase", name, 8)[0]
        )


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        ({"status": {"column": 2, "locked": ["LOCKED", 6]}}, "{t} {x} {word}"),
        ({"column": 2, "status": {"column": 1, "locked": [6]}}, "{t},{number}.0,{x}"),
        (
            {"field": "x", "status": {"field": "gnss.ok", "locked": [True]}},
            '{{"time": {t}, "x": {x}, "gnss": {{"ok": {flag}}}}}',
        ),
        (
            {"format": "influx", "field": "x", "status": {"field": "state", "locked": ["locked"]}},
            'm x={x},state="{word}" {t}000000000',
        ),
        (
            {
                "format": "regex",
                "pattern": r"TI=(?P<value>\S+) (?P<status>\d)",
                "status": {"locked": [6]},
            },
            "TI={x} {number}",
        ),
    ],
    ids=["a word", "a number", "JSON", "line protocol", "a pattern"],
)
def test_a_status_in_any_line(keys, line):
    channel = Driven(input="phase", alerts={"lost": {"kind": "lock"}}, **keys)
    for k in range(12):
        word, number, flag = ("holdover", 1, "false") if 5 <= k < 8 else ("locked", 6, "true")
        channel.send(line.format(t=T0 + k, x=k, word=word, number=number, flag=flag))
    assert channel.samples() == [0, 1, 2, 3, 4, None, None, None, 8, 9, 10, 11]
    assert (channel.breaks(), channel.rejected["unlocked"], channel.report().phase.mean) == (
        [8],
        3,
        5.5,
    )
    assert (channel.channel.lock.state.is_locked, channel.channel.lock.unlocked_seconds) == (
        True,
        3,
    )
    told = [(change.alert, change.state, change.slot) for change in channel.news()]
    assert told == [("lock", "noted", 5), ("lost", "firing", 5), ("lock", "noted", 8)]


def test_analyze_and_init_take_a_status(cli):
    lines = ["time,offset (ns),state", *(f"{T0 + k},{k % 7},{6 - (k == 30)}" for k in range(60))]
    options = "--input", "phase", "--status", "state", "--locked", "6,7"
    assert cli.analyze(lines, *options)["samples"] == 59
    assert cli("init", cli.file(lines), *options) == 0
    assert (
        cli(
            "replay", cli.file(lines), "--config", cli.file(cli.out, "c.yaml"), "--channel", "clock"
        )
        == 0
    )
    assert [json.loads(line)["at"] for line in cli.out.splitlines()] == [30]


@pytest.mark.parametrize(
    ("hold", "length", "fires"), [(None, 1, True), (60, 45, False), (60, 80, True)]
)
def test_the_lock_alert_and_its_hold(cli, hold, length, fires):
    log = ptp4l_log(9 * white(900), dict.fromkeys(range(300, 300 + length), 0))
    changes = cli.replay(log, {"a": {"kind": "lock", "hold": hold}}, format="linuxptp")
    assert [change["state"] for change in changes] == ["firing", "resolved"] * fires


def test_alerts_look_while_the_clock_stays_unlocked(cli):
    offsets = 5 * white(2000) + np.maximum(np.arange(2000) - 1000, 0)
    log = ptp4l_log(offsets, dict.fromkeys(range(1000, 2000), 0))
    [change] = cli.replay(log, {"a": {"kind": "limit", "max_abs": "500ns"}}, format="linuxptp")
    assert change["elapsed"] == np.argmax(np.round(offsets) > 500)
    assert "warning: unlocked" in cli.err


@pytest.mark.parametrize("true_zero", [None, False])
@pytest.mark.parametrize("gap", [0, 40])
def test_a_step_across_a_break_needs_a_true_zero(cli, true_zero, gap):
    offsets = 5 * white(900) + 37e9 * (abs(np.arange(900) - 601) < 2)
    lines = ptp4l_log(offsets, {600: 0, 601: 0, 602: 1}).splitlines()
    del lines[600 - gap : 600]
    changes = cli.replay(lines, {"steps": STEPS}, format="linuxptp", true_zero=true_zero)
    assert [change["size"] for change in changes] == close([37] * (true_zero is None), 1e-6)


def test_unlocked_lines_that_are_sent_again_break_nothing():
    lines = ptp4l_log(9 * white(900), dict.fromkeys(range(100, 105), 0)).splitlines()
    channel = Driven(format="linuxptp").send(*lines[:800]).fold().send(*lines[90:110], *lines[800:])
    assert (channel.breaks(), channel.rejected["duplicate"]) == ([105], 20)


@pytest.mark.parametrize(
    ("limit", "value", "fires"),
    [
        ({"max_abs": "100ns"}, -101, True),
        ({"max_abs": "100ns"}, 99, False),
        ({"min": "-20ns"}, 500, False),
        ({"min": "-20ns", "max": "1us"}, -21, True),
        ({"max": "20ns"}, 21, True),
    ],
)
def test_one_reading_beyond_a_limit_fires_at_once(limit, value, fires):
    phase = 35 + white(1000)
    phase[503] = 35 + value
    channel = Driven(
        input="phase", delay="35ns", outliers="drop", alerts={"a": {"kind": "limit"} | limit}
    )
    news = channel.add(1e-9 * phase).news()
    assert [change.state for change in news] == ["firing", "resolved"] * fires
    assert not fires or (news[0].slot, news[0].details["value"]) == (503, close(value * 1e-9))


@pytest.mark.parametrize("average", [100, 7000])
def test_a_limit_on_the_average(average):
    phase = 1e-9 * (
        30 * white(3 * average + 2000) + 25 * (np.arange(3 * average + 2000) > 2 * average)
    )
    alert = {"kind": "limit", "max_abs": "15ns", "average": average}
    first = Driven(input="phase", windows=[50], alerts={"a": alert}).add(phase).news()[0]
    means = np.convolve(phase, np.ones(average) / average, "valid")
    crossing = np.argmax(np.abs(means) > 15e-9) + average - 1
    assert 2 * average < crossing <= first.slot < crossing + 30
    assert first.details["value"] == close(means[first.details["slot"] - average + 1])


@pytest.mark.parametrize(("length", "fires"), [(40, False), (90, True)])
def test_a_limit_with_a_hold_passes_over_a_short_excursion(length, fires):
    phase = 1e-9 * (white(900) + 200 * (abs(np.arange(900) - 400) < length / 2))
    channel = Driven(input="phase", alerts={"a": {"kind": "limit", "max": "100ns", "hold": "1m"}})
    assert channel.add(phase).changes() == [("a", "firing"), ("a", "resolved")] * fires


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"alerts": {"a": {"kind": "limit"}}}, "max_abs: give it"),
        ({"alerts": {"a": {"kind": "limit", "min": "2ns", "max": "1ns"}}}, "no reading could"),
        ({"alerts": {"a": {"kind": "limit", "max": "2 volts"}}}, "is not a time"),
        ({"input": "environment", "alerts": {"a": {"kind": "limit", "max": "2ns"}}}, "own unit"),
        ({"input": "frequency", "alerts": {"a": {"kind": "limit", "max": "1ns"}}}, "use offset"),
        ({"alerts": {"a": {"kind": "lock"}}}, "give the channel a status"),
        ({"alerts": {"a": {"kind": "standard", "standard": "g8272"}}}, "choose from g8272_prtc_a"),
        ({"status": {"locked": [1]}}, "both its column or field"),
        ({"status": {"column": 2}}, "and its locked values"),
        ({"format": "linuxptp", "status": STATUS}, "has no use for it"),
        ({"delay": "soon"}, "is not a time"),
        ({"delay": 35}, "as in 35ns or 35s"),
        ({"status": 2}, "write this as `name: value` pairs"),
        ({"alerts": {"a": {"kind": "limit", "max_abs": 100}}}, "would be seconds"),
        ({"alerts": {"a": {"kind": "limit", "min": 0.8, "max": 1, "hysteresis": 0.2}}}, "resolve"),
    ],
)
def test_bad_settings_are_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        channel_config(**{"input": "phase"} | keys)


@pytest.mark.parametrize("unlocked", [{10}, {10, 11, 12}])
@pytest.mark.parametrize("late", [9, 10, 11, 12, 13])
def test_a_late_reading_leaves_the_break_at_the_first_locked_sample(unlocked, late):
    lines = with_status(np.arange(30.0), unlocked)
    lines.insert(20, lines.pop(late))
    channel = Driven(input="phase", status=STATUS).send(*lines)
    assert channel.breaks() == [max(unlocked) + 1]
    assert channel.report().phase.mean == close(14.5)


def test_a_limit_with_a_hold_passes_over_spikes_that_keep_time_with_its_looks():
    phase = 1e-9 * white(900) + 1e-6 * (np.arange(900) % 15 == 14)
    channel = Driven(input="phase", alerts={"a": {"kind": "limit", "max": "100ns", "hold": "1m"}})
    assert channel.add(phase).changes() == []


def test_a_status_counts_though_the_reading_has_no_value(tmp_path):
    """A receiver may mute its pulse while it is not locked."""
    clock = {"input": "phase", "status": STATUS, "alerts": {"lost": {"kind": "lock"}}}
    other = {"input": "phase"}
    both = {"difference": ["c", "other"], "alerts": clock["alerts"]}
    run = Run(tmp_path, document({"c": clock, "other": other, "both": both}))
    for k in range(60):
        reading = "nan 1" if 20 <= k < 28 else f"{k % 7}e-9 6"
        run.send([f"{T0 + k} {reading}"], to=["c"]).send([f"{T0 + k} {k % 3}e-9"], to=["other"])
        if k == 24:
            assert run.catch_up().restart()["c"].lock.state.is_locked is False
    run.catch_up()
    for name in ("c", "both"):
        told = [(change.state, change.slot) for whose, change in run.news if whose == name]
        assert told == [("noted", 20), ("firing", 20), ("noted", 28)]
    run.restart().catch_up()
    assert [run[name].analysis.recent(0, 60).breaks for name in ("c", "both")] == [(28,), (28,)]
    phase = run.report("c").phase
    assert (phase.min, phase.max) == (0, close(6e-9))


@pytest.mark.parametrize("wild", [[0.3, 0.7], [0.500000001], [0.2, 0.4, 0.6, 0.8]])
def test_wild_readings_leave_no_cycle_in_a_wrapped_time_error(wild):
    phase = 2e-9 * white(400)
    phase[199:201], phase[200 : 200 + len(wild)] = 3e-9, wild
    channel = Driven(input="phase", wrap="1s").send(*(phase % 1))
    assert channel.samples()[210:] == pytest.approx(phase[210:], abs=1e-15)


def test_a_wrapped_phase_that_sets_off_at_a_quarter_of_a_cycle_is_followed():
    phase = 25e-9 * np.maximum(np.arange(400) - 200, 0) + 1e-10 * white(400)
    channel = Driven(input="phase", wrap="100ns").send(*(phase % 100e-9))
    assert channel.samples() == pytest.approx(phase, abs=1e-15)


@pytest.mark.parametrize(("delay", "reading"), [(70, 70), (49, 51), (-20, 85)])
def test_a_wrapped_phase_begins_in_the_cycle_of_its_delay(delay, reading):
    channel = Driven(input="phase", wrap="100ns", delay=f"{delay}ns").send(*[f"{reading}e-9"] * 5)
    expected = (reading - delay + 50) % 100 - 50
    assert channel.report().phase.last == pytest.approx(1e-9 * expected, abs=1e-15)


@pytest.mark.parametrize(
    "change", [{"delay": "500ns"}, {"alerts": {"a": {"kind": "limit", "max": 0}}}]
)
def test_a_limit_looks_again_as_soon_as_its_settings_change(change):
    keys = {"input": "phase", "tau0": "1d", "alerts": {"a": {"kind": "limit", "max_abs": "100ns"}}}
    before = Driven(**keys, windows=["1000d"]).add(1e-9 * (5 + white(50)))
    history = before.channel.handed_over(History(strips=[before.analysis.recent(0, 50)]))
    after = Driven(Channel(channel_config(**keys | change, windows=["1000d"]), history)).fold()
    assert (before.states()[0], after.states()[0]) == ("ok", "firing")
