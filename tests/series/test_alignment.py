"""Which time a slot has, and which slots of two series belong together."""

import numpy as np
import pytest

from stabvard import DataError
from stabvard.series.alignment import ITSELF, LinkedSeries, aligned, links, positions
from stabvard.series.filling import filled
from stabvard.series.strip import Strip
from stabvard.series.time_map import KEPT_ANCHORS, Anchor, TimeMap
from tests.support.daemons import T0

NAN = np.nan


def dated(*anchors, tau0=1.0):
    """From (slot, seconds after T0). A third item of False only follows a drift."""
    return TimeMap(tau0, [Anchor(slot, T0 + t, T0 + t, None, *rest) for slot, t, *rest in anchors])


def elapsed(*anchors, source="counter"):
    """From (slot, tag, arrival after T0)."""
    return TimeMap(1.0, [Anchor(slot, T0 + at, tag, T0 + at) for slot, tag, at in anchors], source)


def partners(grid, other, slots, **options):
    found = links(grid, other, **options)
    return [next((k + link.offset for link in found if k in link.slots), None) for k in slots]


def test_dates_pair_whatever_the_slots():
    assert partners(dated((0, 0)), dated((50, 20.3)), [20, 21, -5]) == [50, 51, 25]


def test_a_step_back_in_both_pairs_each_pass_with_its_own():
    grid, other = dated((0, 0), (1000, 700)), dated((0, 100), (900, 700))
    assert partners(grid, other, [800, 999, 1000, 1100]) == [700, 899, 900, 1000]


def test_times_that_came_twice_in_one_series_are_paired_once():
    stepped, steady = dated((0, 0), (1000, 700)), dated((0, 0))
    assert partners(stepped, steady, [999, 1000, 1299, 1300]) == [999, None, None, 1000]
    assert partners(steady, stepped, [999, 1000]) == [999, 1300]


def test_tags_that_were_ahead_for_a_while_do_not_take_the_partners_of_the_true_ones():
    erring, steady = dated((0, 0), (100, 5100), (400, 400)), dated((0, 0))
    assert partners(steady, erring, [99, 100, 400, 5100]) == [99, None, 400, 5100]
    assert partners(erring, steady, [100, 5100]) == [None, 5100]


def test_times_that_one_series_has_skipped_have_no_partner():
    assert partners(dated((0, 0)), dated((0, 0), (100, 150)), [99, 100, 149, 150]) == [
        99,
        None,
        None,
        100,
    ]


def test_a_drift_moves_the_offset_only_when_it_is_well_past_half_a_slot():
    drifting = dated(*((100 * k, 100 * k + 0.2 * k, False) for k in range(6)))
    assert partners(drifting, dated((0, 0)), [350, 450, 550]) == [350, 451, 551]


def test_elapsed_tags_are_compared_only_within_one_source():
    first, same, another = (
        elapsed((0, 500, 0)),
        elapsed((0, 490, 3)),
        elapsed((0, 490, 3), source="x"),
    )
    assert partners(first, same, [20]) == partners(first, another, [20], tags_agree=True) == [30]
    assert partners(first, another, [20]) == [17]


def test_a_reboot_is_told_from_the_boot_before_by_its_arrivals():
    both_boots, second_boot = elapsed((0, 0, 0), (1030, 0, 1030)), elapsed((0, 200, 1230))
    assert partners(both_boots, second_boot, [300, 1330]) == [None, 100]


def test_recordings_with_no_times_are_paired_by_their_count():
    grid, other = TimeMap(1.0, [Anchor(10)]), TimeMap(1.0, [Anchor(0)])
    assert partners(grid, other, [15]) == [5]
    assert partners(grid, elapsed((0, 0, 0)), [15]) == [None]


def test_positions_between_two_sampling_intervals():
    clock, sensor = dated((0, 0), (100, 1000)), dated((0, 2), (20, 1002), tau0=5.0)
    found = positions(clock, sensor, np.array([2.0, 14.5, 107.0]))
    assert found.tolist() == pytest.approx([0, 2.5, 21])


def test_aligned_rows_have_a_break_where_the_offset_changes():
    def read(start, stop):
        return Strip(0, np.arange(200.0), (2,)).part(start, stop)

    skipping = links(dated((0, 0)), dated((0, 0), (100, 102)))
    values, breaks = aligned([LinkedSeries(read, ITSELF), LinkedSeries(read, skipping)], range(104))
    np.testing.assert_equal(values[:, 99:], [[99, 100, 101, 102, 103], [99, NAN, NAN, 100, 101]])
    assert [np.flatnonzero(row).tolist() for row in breaks] == [[2], [2, 102]]


def test_the_slots_between_two_dates():
    times = dated((0, 0), (1000, 700))
    assert times.between(T0 + 0.2, T0 + 198.8, range(2000)) == (range(200), ())
    assert times.between(T0 + 900, T0 + 949, range(2000)).runs() == [
        range(900, 950),
        range(1200, 1250),
    ]
    assert times.between(None, T0 + 5, range(-9, 2000)).slots == range(-9, 6)
    with pytest.raises(DataError, match="there is 2026-03-04T10:15:07Z to 2026-03-04T10:43:26Z"):
        times.between(T0 + 1700, None, range(2000))


def test_old_anchors_are_forgotten_but_for_those_that_alignment_needs():
    drifting = dated(*((k, k, False) for k in range(3000)))
    drifting.forget_before(2000)
    assert drifting.anchors[0].slot == 2001 - KEPT_ANCHORS
    stepping = dated(*((100 * k, 0) for k in range(10)))
    stepping.forget_before(750)
    assert [anchor.slot for anchor in stepping.anchors] == [400, 500, 600, 700, 800, 900]


@pytest.mark.parametrize(
    ("rule", "options", "expected"),
    [
        ("line", {}, [NAN, 1, 2, 3, 4, 6, 8, 10, NAN]),
        ("line", {"longest": 1}, [NAN, 1, 2, 3, 4, NAN, NAN, 10, NAN]),
        ("line", {"origins": np.array([0] * 6 + [1] * 3)}, [NAN, 1, 2, 3, 4, NAN, NAN, 10, NAN]),
        ("mean", {}, [1, 1, 2, 3, 4, 17 / 3, 17 / 3, 10, 10]),
    ],
)
def test_filling_says_which_samples_it_invented(rule, options, expected):
    samples = np.array([NAN, 1, NAN, 3, 4, NAN, NAN, 10, NAN])
    values, invented = filled(samples, rule, **options)
    np.testing.assert_allclose(values, expected)
    assert invented.tolist() == (np.isnan(samples) & ~np.isnan(expected)).tolist()
