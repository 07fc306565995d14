"""A restart or a reload, at any point of any stream, changes no number and no alert."""

from copy import deepcopy
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.daemons import T0
from tests.support.marks import slow
from tests.support.runs import Run, document

WORSE = {"kind": "degradation", "window": 250, "baseline": 1000}
EVERY_KIND = {
    "worse": WORSE,
    "steps": {"kind": "jump", "hold": 100},
    "spec": {"kind": "mask", "window": 400, "limits": {"1s": 3e-11, "64s": 4e-12}},
    "mtie": {"kind": "mask", "window": 400, "estimator": "mtie", "limits": {"1s": 5e-10}},
    "offset": {"kind": "offset", "window": 400, "max": 2e-11},
    "ageing": {"kind": "drift", "window": 1000, "max_per_day": 3e-10},
    "far": {"kind": "limit", "max_abs": "9ns"},
    "mean": {"kind": "limit", "max_abs": "2ns", "average": 100},
    "prtc": {"kind": "standard", "standard": "g8272_1_eprtc", "window": 400},
}
OF_LOCK = {"lost": {"kind": "lock"}, "steps": EVERY_KIND["steps"], "far": EVERY_KIND["far"]}
TIGHT = {"kind": "mask", "window": 400, "limits": {"1s": 5e-12}}
CORRECTED = {"correction": 2, "correction_shift": 1}
CHANNELS = {
    "a": {
        "select": "a",
        "input": "phase",
        "outliers": "drop",
        "alerts": EVERY_KIND,
        "exclude": f"{T0 + 330}/{T0 + 350}",
    },
    "b": {"select": "b", "input": "phase", "wrap": "1us", "exclude": f"{T0 + 700}/{T0 + 760}"},
    "c": {"select": "c", "input": "phase", "environment": ["t"], "holdover": 60, "project": 600},
    "t": {"select": "t", "input": "environment"},
    "u": {"select": "u", "input": "phase", "time": "index", "stale_after": 5},
    "y": {"select": "y", "input": "frequency", "alerts": {"worse": WORSE | {"accept_after": 300}}},
    "e": {"select": "e", "input": "phase", "timing": "exact", "column": 1, **CORRECTED},
    "m": {"select": "m", "input": "phase", "nominal": "1MHz", "beat": "1Hz", "timezone": "UTC"},
    "l": {
        "select": "l",
        "input": "phase",
        "status": {"column": 2, "locked": [6]},
        "alerts": OF_LOCK,
    },
    "lc": {"difference": ["l", "c"], "delay": "1ns", "alerts": OF_LOCK | {"spec": TIGHT}},
    "ab": {"difference": ["a", "b"], "alerts": EVERY_KIND},
    "ac": {"difference": ["a", "c"]},
    "bc": {"difference": ["b", "c"]},
    "cb": {"select": "c", "input": "phase", "correction_channel": "b", "correction_sign": -1},
    "a-alone": {"hat": ["ab", "ac", "bc"], "alerts": {"worse": WORSE, "spec": EVERY_KIND["spec"]}},
    "b-alone": {
        "hat": ["ab", "bc", "ac"],
        "alerts": {"worse": WORSE | {"window": 400}, "spec": TIGHT},
    },
}
GROUP = {"channels": ["a", "b", "c"], "windows": [1000], "estimators": ["oadev", "mdev"]}
GROUPS = {"groups": {"lab": GROUP | {"alerts": {"worse": WORSE, "steps": EVERY_KIND["steps"]}}}}
DEFAULTS = {"windows": [1000], "estimators": "adev,oadev,mdev,mhdev,f_oadev,mtie", "horizon": 20}


def clock_lines(rng, name, count):
    """(arrival, line) for a clock that has every kind of trouble, at random."""
    slots = np.arange(count)

    def since():
        return slots >= rng.integers(400, count)

    def for_a_while():
        return abs(slots - rng.integers(count - 1100, count - 300)) < 250

    noise = 1e-11 * rng.standard_normal(count) * (1 + (9 if name in "ay" else 1) * for_a_while())
    frequency = noise + 6e-11 * for_a_while() + 1e-11 * np.sin(slots / 9)
    frequency += 3e-14 * slots * (name == "a")
    values = frequency if name == "y" else np.cumsum(frequency) + 1e-9 * since() - 3e-9 * since()
    values[rng.integers(count, size=3)] += 1e-8
    values[rng.random(count) < 0.001] = np.nan
    if name in "cy":  # it freezes
        values[rng.integers(400, count - 200) :][:150] = 1e-10
    if name == "b":
        values = (values - 2e-9) % 1e-6
    if name == "m":
        values = (1e6 * values + 0.004 * slots) % 1.002
    tags = T0 + slots + rng.uniform(-0.1, 0.1, count)
    stepped = since()
    tags[stepped & (slots < np.argmax(stepped) + 300)] += rng.choice([-5000, 5000])
    tags[rng.integers(count)] += 1e6
    arrivals = slots + np.where(rng.random(count) < 0.02, rng.uniform(1, 30, count), 0.1)
    sent = rng.random(count) > 0.003
    for length in (8, 150):
        sent[rng.integers(count) :][:length] = False
    texts = [f"{tag:.3f} {name} {x!r}" for tag, x in zip(tags, values.tolist(), strict=True)]
    if name == "e":
        texts = [f"{text} {1e-12 * rng.integers(9):.1e}" for text in texts]
    if name == "l":
        is_unlocked = for_a_while() | (rng.random(count) < 0.003) | (slots < 3)
        texts = [
            f"{text} {1 if lost else 6}" for text, lost in zip(texts, is_unlocked, strict=True)
        ]
    if name == "m":
        dates = (f"{datetime.fromtimestamp(tag, UTC):%d/%m/%YT%T.%f}" for tag in tags)
        texts = [
            f"{date} {text.partition(' ')[2]}" for date, text in zip(dates, texts, strict=True)
        ]
    lines = [(arrivals[k], texts[k]) for k in slots[sent]]
    again = lines[rng.integers(count // 2) :][:40]
    return lines + [(again[-1][0] + 200, line) for _, line in again]


def harmlessly_changed(rng):
    """Another configuration, under which the alerts and the longest windows are the same."""
    channels = deepcopy(CHANNELS)
    for name in rng.choice(list(channels), 3):
        channels[name]["windows"] = [int(rng.integers(20, 900)), 1000]
    if rng.random() < 0.5:
        channels["extra"] = {"difference": ["c", "a"]}
    return document(channels, **DEFAULTS) | GROUPS


def assert_alike(found, expected, where):
    """Sums that were folded in other pieces differ by their rounding."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), where
        for key in expected:
            assert_alike(found[key], expected[key], (*where, key))
    elif isinstance(expected, list | tuple):
        assert len(found) == len(expected), where
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_alike(*pair, (*where, index))
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=0), where
    else:
        assert found == expected, where


def logged(run, kind):
    entries = (each for each in run.entries(kind) if each.channel != "extra")
    return sorted((each.channel, each.message, each.time) for each in entries)


def news_of(run, name):
    return [change._asdict() for channel, change in run.news if channel == name]


@pytest.mark.parametrize(("seed", "count"), [(0, 2500), slow(1, 2500), slow(2, 7000)])
def test_restarts_and_reloads_change_nothing(tmp_path, seed, count):
    """The longest stream outlasts the history that a restart reads."""
    rng = np.random.default_rng(seed)
    lines = sorted(line for name in "abcyemtul" for line in clock_lines(rng, name, count))
    steady, troubled = (
        Run(tmp_path / name, document(CHANNELS, **DEFAULTS) | GROUPS) for name in "st"
    )
    mishaps = [
        troubled.restart,
        lambda: troubled.restart(harmlessly_changed(rng)),
        lambda: troubled.reload(harmlessly_changed(rng)),
        troubled.commit,
        *[lambda: troubled.work(rng.choice(list(CHANNELS)), rng.integers(1, 60))] * 4,
    ]
    for index, (arrival, line) in enumerate(lines):
        for run in (steady, troubled):
            run.send([line], at=T0 + arrival, to=line.split()[1:2])
            if index % 20 == 0:
                run.tick(T0 + arrival)
        if index % 200 == 0:
            steady.catch_up()
        while rng.random() < 50 / len(lines):
            rng.choice(mishaps)()
    for name in [*CHANNELS, "lab.a", "lab.b", "lab.c", "lab.reference"]:
        assert_alike(troubled.report(name).to_dict(), steady.report(name).to_dict(), (name,))
        assert_alike(news_of(troubled, name), news_of(steady, name), (name,))
    for kind in ("alert", "step", "lock", "outage"):
        found, expected = (logged(run, kind) for run in (troubled, steady))
        assert [each[:2] for each in found] == [each[:2] for each in expected] != []
        # A date follows the tags' jitter, as far as that was known when it was asked for.
        times = [[each[2] for each in entries] for entries in (found, expected)]
        assert times[0] == pytest.approx(times[1], rel=0, abs=0.5)
    assert troubled.notes == []
    assert {change.alert for _, change in steady.news} == {*EVERY_KIND, "lost", "lock", "stuck"}
    with_news = {name for name, _ in steady.news}
    assert {"a", "y", "ab"} <= with_news
    assert {"lab.a", "lab.b", "lab.c"} & with_news
    assert {"a-alone", "b-alone"} & with_news
