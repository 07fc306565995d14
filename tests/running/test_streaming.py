"""The running sums against the plain formulas over the same window."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stabvard
from tests.support import oracle

ESTIMATORS = ["adev", "oadev", "mdev", "hdev", "ohdev", "mhdev"]


def assert_window_matches(monitor, samples, kind, window, taus, rtol=1e-9):
    slots = window + (kind == "phase")
    tail, first = samples[-slots:], max(len(samples) - slots, 0)
    report = monitor.report(window)
    found = {(point.estimator, point.tau): (point.raw, point.terms) for point in report.points}
    expected = {
        (name, m): result
        for name in ESTIMATORS
        for m in taus
        if (result := oracle.naive(tail, kind, name, m, first))
    }
    assert found.keys() == expected.keys()
    for key, (deviation, terms) in expected.items():
        assert found[key] == (pytest.approx(deviation, rel=rtol, abs=0), terms), key
    assert (report.samples, report.missing) == (np.isfinite(tail).sum(), np.isnan(tail).sum())


def make_monitor(kind, windows, taus):
    """With no confidence there is no noise model, and so no term across a hole in frequency."""
    options = {"taus": taus, "estimators": ESTIMATORS, "confidence": None}
    return stabvard.Monitor(input=kind, windows=windows, **options)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["phase", "frequency"]),
    windows=st.lists(st.integers(2, 700), min_size=1, max_size=3),
    taus=st.lists(st.integers(1, 240), min_size=1, max_size=5),
    chunks=st.lists(st.integers(1, 3) | st.integers(1, 900), min_size=1, max_size=12),
    loss=st.sampled_from([0, 0, 0.002, 0.02, 0.3]),
    outage=st.integers(0, 1200),
)
def test_any_chunking_gaps_and_wrap_around(seed, kind, windows, taus, chunks, loss, outage):
    rng = np.random.default_rng(seed)
    samples = 1e-9 + 1e-12 * rng.standard_normal(sum(chunks))
    samples[rng.random(len(samples)) < loss] = np.nan
    if loss:
        samples[rng.integers(len(samples)) :][:outage] = np.nan
    taus = [1, 2, *taus]
    monitor = make_monitor(kind, windows, taus)
    done = 0
    for size in chunks:
        chunk = samples[done : done + size]
        if np.isnan(chunk).all():
            monitor.add_gap(size)
        elif size < 4:
            for value in chunk:
                monitor.add(value)
        else:
            monitor.add(chunk)
        done += size
        assert_window_matches(monitor, samples[:done], kind, int(rng.choice(windows)), taus)


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("loss", [0, 0.002])
def test_long_chunks_which_are_summed_one_tau_at_a_time(kind, loss):
    rng = np.random.default_rng(6)
    samples, taus, window = rng.standard_normal(100_000), [1, 2, 8, 10, 64, 300], 40_000
    samples[rng.random(len(samples)) < loss] = np.nan
    monitor = make_monitor(kind, [window], taus)
    monitor.add(samples)
    assert_window_matches(monitor, samples, kind, window, taus)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["phase", "frequency"]),
    window=st.integers(5, 600),
    steps=st.lists(st.tuples(st.integers(1, 400), st.integers(0, 90)), min_size=1, max_size=8),
)
def test_rewriting_the_newest_slots(seed, kind, window, steps):
    rng = np.random.default_rng(seed)
    taus = [1, 3, max(window // 3, 1), window // 2]
    monitor, samples = make_monitor(kind, [window], taus), np.empty(0)
    for fresh, redone in steps:
        redone = min(redone, len(samples))
        values = rng.standard_normal(redone + fresh)
        values[rng.random(len(values)) < 0.005] = np.nan
        monitor.rewind(len(samples) - redone)
        monitor.add(values)
        samples = np.append(samples[: len(samples) - redone], values)
        assert_window_matches(monitor, samples, kind, window, taus)


@pytest.mark.parametrize("kind", ["phase", "frequency"])
def test_an_outage_longer_than_the_ring(kind):
    rng = np.random.default_rng(3)
    before, after, taus = rng.standard_normal(500), rng.standard_normal(900), [1, 7, 64]
    monitor = make_monitor(kind, [300], taus)
    monitor.add(before)
    monitor.add_gap(10_000)
    samples = np.append(before, np.full(10_000, np.nan))
    for chunk in np.split(after, [0, 1, 150, 299, 305]):
        monitor.add(chunk)
        samples = np.append(samples, chunk)
        assert_window_matches(monitor, samples, kind, 300, taus)


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("chunk", [1, 37, 5000])
@pytest.mark.parametrize("position", [0, 1234])
def test_a_glitch_leaves_no_trace(kind, chunk, position):
    taus, window = [1, 2, 16, 100, 300], 1000
    samples = 1e-12 * np.random.default_rng(1).standard_normal(position + window + 2)
    samples[position] = 1.0
    monitor = make_monitor(kind, [window, 3 * window], taus)
    for start in range(0, len(samples), chunk):
        monitor.add(samples[start : start + chunk])
    assert_window_matches(monitor, samples, kind, window, taus)


def test_absurd_frequency_readings_do_no_lasting_harm():
    samples = 1e-12 * np.random.default_rng(2).standard_normal(6000)
    samples[[10, 20, 30]] = 1.1e25, 3.3e24, -7e23
    monitor = make_monitor("frequency", [500], [1, 8, 100])
    monitor.add(samples)
    assert_window_matches(monitor, samples, "frequency", 500, [1, 8, 100])


@pytest.mark.parametrize("kind", ["phase", "frequency"])
def test_ten_million_samples_with_a_large_offset(kind):
    """The reference is in extended precision."""
    taus, window = [1, 16, 1024], 10_000
    noise = 1e-12 * np.random.default_rng(4).standard_normal(10_000_000)
    samples = noise + 1e-6 * (np.arange(len(noise)) if kind == "phase" else 1)
    monitor = make_monitor(kind, [window], taus)
    for chunk in np.array_split(samples, 1000):
        monitor.add(chunk)
    assert_window_matches(monitor, samples, kind, window, taus)
    assert monitor.report().frequency_offset == pytest.approx(1e-6, rel=1e-6, abs=0)


@pytest.mark.parametrize("breaks", [1 << 8, 1 << 16])
def test_no_number_of_breaks_passes_for_none(breaks):
    """The ring numbers its stretches in as few bytes as it can."""
    side = np.random.default_rng(7).standard_normal(2 * breaks)
    samples, taus = np.concatenate((side, np.full(breaks, np.nan), side)), [1, breaks]
    monitor = make_monitor("frequency", [len(samples)], taus)
    monitor.add(samples)
    terms = [point.terms for point in monitor.report().curve("oadev")]
    assert terms == [2 * (len(side) - 1), 2]


def test_no_term_spans_a_break():
    rng = np.random.default_rng(5)
    first, second = rng.standard_normal(400), rng.standard_normal(700)
    names = ["oadev", "mdev", "ohdev", "mhdev"]
    monitor = stabvard.Monitor(input="phase", windows=[2000], estimators=names, taus=[1, 50, 150])
    monitor.add(first)
    monitor.add_break()
    monitor.add(second + 1e6)
    for point in monitor.report().points:
        parts = [oracle.naive(x, "phase", point.estimator, int(point.tau)) for x in (first, second)]
        deviations, counts = np.array([part for part in parts if part]).T
        assert point.terms == counts.sum()
        assert point.raw**2 == pytest.approx(np.average(deviations**2, weights=counts), rel=1e-8)
