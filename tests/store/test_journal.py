"""Commits that are still in the journal are there for every reader, and after a crash."""

import shutil
import sqlite3
from contextlib import closing
from math import inf, nan

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stabvard.channel.spec import Series
from stabvard.series.strip import Strip
from stabvard.store.past import reading
from stabvard.store.schema import FILE_NAME, owner_of
from stabvard.store.store import Store

SERIES = Series("a", "{}"), Series("b", "{}")
SLOT = st.tuples(st.just(nan) | st.floats(-1e30, 1e30), st.booleans(), st.booleans())
COMMIT = st.tuples(
    st.sampled_from(SERIES), st.integers(-3, 250), st.lists(SLOT, min_size=1, max_size=4)
)


def journal_rows(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        return database.execute("SELECT count(*) FROM journal").fetchone()[0]


def as_left_by_a_crash(folder):
    return shutil.copytree(folder, folder.with_name(f"{folder.name}-crashed"))


def stored(folder):
    """By series, each slot's reading, break and lock; and the state."""
    with reading(folder / FILE_NAME) as reader:
        slots = {
            series: {
                slot: (None if np.isnan(value) else value, is_break, is_unlocked)
                for strip in reader.strips(number, -1000)
                for slot, value, is_break, is_unlocked in zip(
                    range(strip.first, strip.end),
                    *(strip.readings, strip.break_flags(), strip.unlocked_flags()),
                    strict=True,
                )
                if is_break or is_unlocked or not np.isnan(value)
            }
            for series, number in reader.series().items()
        }
        return slots, {series: reader.state(owner_of(series)) for series in slots}


@settings(max_examples=40)
@given(st.lists(COMMIT, min_size=1, max_size=12), st.integers(0, 12))
def test_journaled_commits_read_as_they_were_given(tmp_path_factory, commits, applied_at):
    folder, heads = tmp_path_factory.mktemp("store"), dict.fromkeys(SERIES, 0)
    slots, states = {}, {}
    with closing(Store(folder)) as store:
        for count, (series, skipped, new) in enumerate(commits):
            first = heads[series] + skipped
            values, is_break, is_unlocked = map(np.array, zip(*new, strict=True))
            breaks = tuple((first + np.flatnonzero(is_break)).tolist())
            store.add(series, [Strip.of_readings(first, values, is_unlocked, breaks)], 10_000)
            parts = {"count": [count, inf, "\ud800" * (count % 2)], "odd": count % 2 or None}
            store.set_state(series, parts)
            assert store.commit(may_journal=count != applied_at)
            heads[series] = first + len(new)
            states[series] = {key: part for key, part in parts.items() if part}
            for slot, (value, *flags) in enumerate(new, first):
                slots.setdefault(series, {})[slot] = (None if np.isnan(value) else value, *flags)
        for known in slots.values():
            for slot in [slot for slot in known if known[slot] == (None, False, False)]:
                del known[slot]
        assert journal_rows(folder) == len(
            commits[applied_at + 1 :] if commits[applied_at:] else commits
        )
        crashed = as_left_by_a_crash(folder)
        assert stored(folder) == stored(crashed) == (slots, states)
    Store(crashed).close()
    for each in (folder, crashed):
        assert (stored(each), journal_rows(each)) == ((slots, states), 0)


def test_the_journal_stays_short_and_the_retention_holds(tmp_path):
    with closing(Store(tmp_path)) as store:
        for start in range(0, 20_000, 50):
            store.add(SERIES[0], [Strip(start, np.arange(start, start + 50.0))], 1000)
            assert store.commit(may_journal=True)
            assert journal_rows(tmp_path) < 100
    [slots] = stored(tmp_path)[0].values()
    assert 1000 <= len(slots) <= 2000
    assert all(value == slot for slot, (value, *_) in slots.items())


def test_a_damaged_row_costs_only_its_own_samples(tmp_path, caplog):
    with closing(Store(tmp_path / "store")) as store:
        for slot in range(3):
            store.add(SERIES[0], [Strip(slot, np.array([slot + 1.0]))], 1000)
            assert store.commit(may_journal=True)
        crashed = as_left_by_a_crash(tmp_path / "store")
    with closing(sqlite3.connect(crashed / FILE_NAME)) as database, database:
        database.execute("UPDATE journal SET content = substr(content, 1, 20) WHERE rowid = 2")
    Store(crashed).close()
    assert list(stored(crashed)[0][SERIES[0]]) == [0, 2]
    assert "journal is damaged" in caplog.text
