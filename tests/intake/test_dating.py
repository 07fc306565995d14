"""Untagged slots get their dates from the arrivals, and a line that is lost gets its gap."""

import numpy as np
import pytest

from stabvard.alerts.stale import Now
from tests.support.channels import Driven
from tests.support.daemons import T0

RNG = np.random.default_rng(0)
NOISE = 1e-11 * RNG.standard_normal(4000).cumsum()


def heard(arrivals, values=NOISE, **keys):
    channel = Driven(**{"input": "phase"} | keys)
    for value, arrival in zip(values.tolist(), arrivals, strict=False):
        channel.send(value, at=T0 + arrival)
    return channel


def dates(channel, slots):
    return [channel.channel.time_of(slot) - T0 for slot in slots]


def gaps(channel):
    return [slot for slot, sample in enumerate(channel.samples()) if sample is None]


def test_a_backlog_is_dated_back_from_its_newest_reading():
    channel = heard([*np.linspace(0, 0.5, 3000), *np.arange(1.5, 200)])
    assert dates(channel, [0, 2999, 3100]) == pytest.approx([-2998.5, 0.5, 101.5], abs=0.2)


@pytest.mark.parametrize("rate", [1 + 5e-4, 1 - 5e-4])
def test_the_dates_follow_an_instrument_that_is_off_the_hosts_rate(rate):
    channel = heard(np.arange(4000) * rate + RNG.uniform(0, 0.1, 4000))
    slots = np.arange(0, 4000, 100)
    assert dates(channel, slots) == pytest.approx(slots * rate, abs=0.25)
    assert (gaps(channel), len(channel.channel.times.anchors) < 30) == ([], True)


@pytest.mark.parametrize("step", [-300, 86400])
def test_a_step_of_the_hosts_clock_moves_the_dates_and_no_sample(step):
    channel = heard(range(1000))
    channel.channel.tick(Now(T0 + 999.5, T0 + 999.5 + step))
    for slot in range(1000, 1200):
        channel.send(NOISE[slot], at=T0 + slot)
    assert dates(channel, [500, 1199]) == [500, 1199 + step]
    assert (gaps(channel), channel.breaks()) == ([], [])


def test_a_sender_whose_delay_swings_does_not_fill_the_map():
    delays = 0.4 + 0.4 * np.sin(np.arange(4000) / 40)
    assert heard(np.arange(4000) + delays).channel.times.anchors[-1].slot < 2000


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("lost", [[100], [100, 101, 102], [100, 300]])
def test_lines_that_are_lost_from_a_regular_stream_are_gaps(kind, lost):
    slots = np.delete(np.arange(400), lost)
    values = (NOISE + 1e-8 * np.arange(4000))[slots]
    channel = heard(slots + RNG.uniform(0, 0.2, len(slots)), values, input=kind)
    assert (gaps(channel), channel.breaks()) == (lost, [])


@pytest.mark.parametrize(
    "delays",
    [
        np.where(np.arange(400) // 3 == 40, 123 - np.arange(400), 0),
        0.65 * (np.arange(400) >= 120),
        9 - np.arange(400) % 10 + (np.arange(400) >= 120),
        RNG.uniform(0, 0.99, 400) + (np.arange(400) >= 120),
    ],
    ids=["a stall that catches up", "a longer way", "batches", "jitter"],
)
def test_a_delay_is_no_loss(delays):
    assert gaps(heard(np.arange(400) + delays)) == []


def test_a_sender_that_pauses_for_a_slot_is_told_by_its_phase():
    arrivals = np.arange(400) + (np.arange(400) >= 120)
    assert gaps(heard(arrivals, NOISE + 1e-8 * np.arange(4000))) == []


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("ab" * 50 + "b" + "ab" * 50, [50]),
        ("ab" * 50 + "a" + "ab" * 50, []),
        ("abcd" * 50 + "abbcd" + "abcd" * 50, []),
        ("abc" * 50 + "c" + "abc" * 50, [50]),
        ("ab" * 50 + "baab" + "ab" * 50 + "ba" * 50, []),
        (("a" * 50 + "b" * 50) * 4, []),
        ("abb" * 100, []),
    ],
    ids=["its own", "the other's", "one repeats", "two are lost", "they swap", "runs", "rates"],
)
def test_a_loss_among_series_that_take_turns(order, expected):
    channel = Driven(input="frequency", select="a").send(*(f"{label} 1e-9" for label in order))
    assert gaps(channel) == expected
