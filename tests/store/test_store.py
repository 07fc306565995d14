import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabvard.channel.spec import Series
from stabvard.errors import StoreError
from stabvard.series.strip import Strip
from stabvard.store.migrations import VERSION
from stabvard.store.schema import CHUNK
from stabvard.store.store import Store

SERIES = Series("c", "{}")


def needing(slots):
    return SimpleNamespace(series=SERIES, needed_slots=slots, exclusions=(), thinning=lambda: None)


def flattened(strips):
    values, breaks = np.full(max(strip.end for strip in strips), np.nan), set()
    for strip in strips:
        values[strip.first : strip.end] = strip.values
        breaks = {slot for slot in breaks if not strip.first <= slot < strip.end} | {*strip.breaks}
    return np.nan_to_num(values, nan=-1).tolist(), sorted(breaks)


def filled(folder, count=50_000):
    with closing(Store(folder)) as store:
        store.add(SERIES, [Strip(0, np.arange(float(count)))], count)
        assert store.commit()
    return store.path


def stored(folder):
    with closing(Store(folder)) as store:
        return store.history(needing(10**12)).strips


@settings(max_examples=30)
@given(
    steps=st.lists(
        st.tuples(st.integers(-100, 600), st.integers(1, 600), st.booleans()), min_size=1
    ),
    seed=st.integers(0, 99),
)
def test_what_is_added_comes_back_committed_or_not(tmp_path_factory, steps, seed):
    folder, rng, strips = tmp_path_factory.mktemp("store"), np.random.default_rng(seed), []
    with closing(Store(folder)) as store:
        for skip, size, commit in steps:
            head = strips[-1].end if strips else 100
            values = rng.random(size - min(skip, 0))
            values[values < 0.1] = np.nan
            first = max(head + skip, 0)
            strips.append(Strip(first, values, (first + int(rng.integers(len(values))),)))
            store.add(SERIES, strips[-1:], 10**6)
            assert not commit or store.commit()
        assert flattened(store.history(needing(10**9)).strips) == flattened(strips)
        store.commit()
    assert flattened(stored(folder)) == flattened(strips)


def test_a_late_sample_leaves_its_stored_neighbours_alone(tmp_path):
    filled(tmp_path, 100)
    with closing(Store(tmp_path)) as store:
        store.add(SERIES, [Strip(100, np.array([100.0])), Strip(90, np.array([0.5]))], 1000)
        uncommitted = flattened(store.history(needing(1000)).strips)
        store.commit()
    assert flattened(stored(tmp_path)) == uncommitted == ([*range(90), 0.5, *range(91, 101)], [])


def test_the_file_stays_bounded_and_an_outage_deletes_nothing(tmp_path):
    sizes = []
    for turn in range(6):
        with closing(Store(tmp_path)) as store:
            store.add(SERIES, [Strip(turn * 24_000, np.ones(24_000))], 10_000)
            store.commit()
        sizes.append(store.path.stat().st_size)
    assert sizes[-1] == sizes[-3] < 400_000
    with closing(Store(tmp_path)) as store:
        store.add(SERIES, [Strip(10**9, np.ones(1))], 10_000)
        store.commit()
    assert 10_000 < sum(np.nansum(strip.values) for strip in stored(tmp_path)) < 10_000 + 5 * CHUNK


def test_a_burst_longer_than_the_retention_reuses_the_old_pages(tmp_path):
    size = filled(tmp_path).stat().st_size
    with closing(Store(tmp_path)) as store:
        store.add(SERIES, [Strip(50_000, np.arange(50_000.0, 170_000))], 50_000)
        store.commit()
    assert store.path.stat().st_size < 1.05 * size
    assert flattened(stored(tmp_path))[0][-50_000:] == list(range(120_000, 170_000))


def test_a_shortened_retention_shrinks_the_history_slowly(tmp_path):
    filled(tmp_path)
    with closing(Store(tmp_path)) as store:
        store.add(SERIES, [Strip(50_000, np.ones(1000))], 10)
        store.commit()
    assert 0 < stored(tmp_path)[0].first < 3000


def test_a_newer_format_is_refused_untouched(tmp_path):
    path = filled(tmp_path)
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA user_version = {VERSION + 1}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(StoreError, match="upgrade"):
        Store(tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("damage", "rescued"),
    [
        (lambda data: b"not a database" * 500, 0),
        (lambda data: data[:204_800] + bytes(8192) + data[212_992:], 45_000),
        (lambda data: data[:300_000], 25_000),
    ],
    ids=["overwritten", "two pages lost", "cut short"],
)
def test_a_damaged_file_is_set_aside_and_what_is_sound_is_rescued(tmp_path, damage, rescued):
    path = filled(tmp_path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    strips = stored(tmp_path)
    assert min(tmp_path.glob("*.damaged-*")).read_bytes() == damaged
    assert sum(len(strip.values) for strip in strips) >= rescued
    assert all(strip.values.tolist() == list(range(strip.first, strip.end)) for strip in strips)


def test_a_flipped_bit_is_a_gap_and_not_a_number(tmp_path):
    path = filled(tmp_path)
    path.write_bytes(
        path.read_bytes().replace(np.float64(12345).tobytes(), np.float64(7).tobytes())
    )
    values = np.array(flattened(stored(tmp_path))[0])
    assert set(values[values != np.arange(50_000)]) == {-1}
    assert np.count_nonzero(values == -1) == CHUNK
