"""Where readings land when their tags, their order or their arrival go wrong."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabvard.alerts.stale import Now
from tests.support.channels import Driven, close
from tests.support.runs import Run, document

T0 = 1772619307


def tagged(slots, shift=0):
    return [f"{T0 + slot + shift} {slot}" for slot in slots]


def channel_with(count, **keys):
    return Driven(input="phase", **keys).send(*tagged(range(count)))


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32), kind=st.sampled_from(["phase", "frequency"]))
def test_disorder_and_duplicates_within_the_horizon_change_nothing(seed, kind):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(700).tolist()
    sent = np.append(np.arange(700), rng.integers(0, 700, 50))
    sent = sent[np.argsort(sent + rng.uniform(0, 40, len(sent)))]
    tidy, untidy = (Driven(input=kind, windows=[500], estimators="adev,mdev") for _ in range(2))
    tidy.send(*(f"{T0 + slot} {value}" for slot, value in enumerate(values)))
    for slot in sent.tolist():
        untidy.send(f"{T0 + slot + rng.uniform(-0.2, 0.2)} {values[slot]}")
        if rng.random() < 0.03:
            untidy.report()
    assert (untidy.samples(), untidy.rejected) == (values, {"duplicate": 50})
    assert [p.value for p in untidy.report().points] == close(
        [p.value for p in tidy.report().points]
    )


@pytest.mark.parametrize("shift", [-1e9, -5000, 5000, 3e7, 1e10])
def test_one_wild_tag_is_rejected(shift):
    channel = channel_with(20).send(*tagged([20], shift), *tagged(range(21, 24)))
    assert channel.samples() == [*range(20), None, 21, 22, 23]
    assert channel.rejected == {"wild_time": 1}


def test_a_wild_tag_within_the_horizon_gives_way_to_the_true_reading():
    channel = channel_with(20).send(*tagged([20], 50)).fold().send(*tagged(range(21, 80)))
    assert channel.samples() == [*range(20), None, *range(21, 80)]
    assert (channel.report().samples, channel.rejected) == (79, {"wild_time": 1})


def test_a_wild_first_tag_does_not_decide_the_grid():
    channel = Driven(input="phase").send("0 5", *tagged(range(4)))
    assert (channel.samples(), channel.breaks()) == ([5, 0, 1, 2, 3], [1])


def test_a_real_outage_is_followed_and_loses_no_reading():
    channel = channel_with(10).send(*tagged([1000, 1001]))
    assert len(channel.samples()) == 10
    channel.send(*tagged([1002]))
    assert channel.samples() == [*range(10), *[None] * 990, 1000, 1001, 1002]
    assert (channel.breaks(), channel.rejected) == ([], {})


@pytest.mark.parametrize("shift", [-30, -150, -T0])
def test_a_clock_stepped_back_is_followed_with_a_break(shift):
    channel = channel_with(200).fold().send(*tagged(range(200, 205), shift))
    assert (channel.samples(), channel.breaks()) == (list(range(205)), [200])


@pytest.mark.parametrize("shift", [40, 3e7])
def test_a_live_clock_stepped_forward_keeps_the_window(shift):
    channel = Driven(input="phase")
    for slot in range(110):
        channel.send(*tagged([slot], shift * (slot >= 100)), at=500.0 + slot)
    assert (channel.samples(), channel.breaks()) == (list(range(110)), [100])


@pytest.mark.parametrize("kind", ["phase", "frequency"])
def test_a_recording_sent_twice_counts_once(kind):
    lines = [f"{T0 + k} {x}" for k, x in enumerate(np.random.default_rng(0).random(20_000))]
    channel = Driven(input=kind).send(*lines)
    channel.report()
    assert channel.send(*lines).report().samples == 20_000
    assert channel.rejected == {"duplicate": 20_000}


def test_a_batch_sent_twice_counts_once_though_it_has_left_the_window():
    channel = Driven(input="phase", windows=[20])
    batches = ["\n".join(tagged(range(k, k + 5000))).encode() for k in (0, 5000)]
    for batch in [*batches, batches[0]]:
        channel.channel.message(batch)
        channel.report()
    assert (channel.analysis.head, channel.rejected) == (10_000, {"duplicate": 5000})


def test_a_backfill_beyond_the_horizon_is_not_taken_for_a_stepped_clock():
    channel = channel_with(5).send(*tagged(range(500, 700))).fold()
    channel.send(*tagged(range(5, 50)), *tagged([700]))
    assert (channel.fold().analysis.head, channel.breaks(), channel.rejected) == (
        701,
        [],
        {"late": 45},
    )


def test_the_grid_follows_a_tagging_clock_that_runs_fast():
    lines = [f"{T0 + k * (1 + 2e-4):.3f} {k}" for k in range(6000)]
    channel = Driven(input="phase").send(*lines)
    assert (channel.samples(), channel.intake.warnings()) == (list(range(6000)), {})


def test_timestamps_of_a_slow_clock_cross_whole_seconds():
    channel = Driven(input="timestamp").send(*(f"{k * 1.001:.3f}" for k in range(3000)))
    assert channel.samples() == pytest.approx([0.001 * k for k in range(3000)], abs=1e-12)


def test_arrival_time_sizes_an_outage_longer_than_the_wrap():
    channel = Driven(input="timestamp", wrap=100)
    for second in (98, 99, 100, 351, 352, 353):
        channel.send(f"{second % 100}.25", at=float(second))
    assert channel.samples() == [0.25] * 3 + [None] * 250 + [0.25] * 3


def test_cycles_that_pass_in_a_gap_are_not_guessed():
    slots = [*range(100), *range(110, 120)]
    channel = Driven(input="phase", wrap=1).send(*(f"{k} {k * 0.07 % 1}" for k in slots))
    assert channel.breaks() == [110]
    assert channel.report().curve("oadev")[0].value < 1e-14


@pytest.mark.parametrize(
    ("step", "kind", "words"),
    [(10, "phase", "10 s apart"), (0.1, "phase", "0.1 s apart"), (1.045, "frequency", "dead time")],
)
def test_tags_that_disagree_with_tau0_are_warned_of(step, kind, words):
    channel = Driven(input=kind).send(*(f"{T0 + k * step} 0" for k in range(100)))
    assert words in channel.intake.warnings()["tau0"]


def test_untagged_readings_at_the_wrong_rate_are_warned_of():
    slow, bursty = Driven(input="frequency"), Driven(input="frequency")
    for k in range(300):
        slow.send("0", at=1.045 * k)
        bursty.send("0", at=10.0 * (k // 10))
    assert "dead time" in slow.intake.warnings()["tau0"]
    assert bursty.intake.warnings() == {}


def test_dead_time_averaging_and_hertz_without_nominal_are_warned_of():
    channel = Driven(input="frequency", gate="0.5s", averaging="lambda").send("10000000.1")
    assert channel.intake.warnings().keys() == {"dead_time", "averaging", "nominal"}


def test_a_silence_becomes_a_gap_of_its_measured_length():
    channel = Driven(input="phase", stale_after=5)
    for value, arrival in enumerate([0.0, 1.0, 5.0, 5.1, 15.2, 16.2]):
        channel.send(value, at=arrival)
    assert (channel.samples(), channel.breaks()) == ([0, 1, 2, 3, *[None] * 9, 4, 5], [13])


@pytest.mark.parametrize(
    ("backlog", "gaps", "breaks"), [(60, 0, []), (40, 20, [1, 60]), (0, 60, [61])]
)
def test_an_untagged_backlog_fills_the_downtime(backlog, gaps, breaks):
    channel = Driven(input="phase").send(0, at=0.0)
    channel.channel.interrupted(backlog=True)
    channel.send(*[1] * backlog, at=60.4)
    for second in range(61, 70):
        channel.send(2, at=float(second))
    samples = channel.samples()
    assert (len(samples), samples.count(None), channel.breaks()) == (70, gaps, breaks)


@pytest.mark.parametrize("kind", ["phase", "frequency"])
@pytest.mark.parametrize("downtime", [1, 30])
@pytest.mark.parametrize("is_a_file", [False, True])
def test_a_restart_in_the_middle_of_a_backlog_leaves_no_gap(tmp_path, kind, downtime, is_a_file):
    def away(until):
        channel = run.restart()["c"]
        if is_a_file:  # as the daemon tells it before it has made the source
            channel.interrupted(backlog=False)
        channel.interrupted(backlog=True)
        run.channels.tick(Now(until, until))
        run.restart().channels.tick(Now(until, until))

    run, back = (
        Run(tmp_path, document({"c": {"input": kind}})).send([0], at=0.0),
        61 + downtime,
    )
    away(until=60.0)
    run.send(range(1, 21), at=60.2)
    away(until=back)
    for slot in range(21, back + 40):  # four a second, until it has caught up
        run.send([slot], at=max(back + (slot - 21) / 4, slot))
    channel = Driven(run["c"])
    assert (channel.samples(), channel.breaks()) == (list(range(back + 40)), [])


def test_a_backlog_that_was_cut_off_stands_if_no_more_has_waited():
    channel = Driven(input="frequency").send(0, at=0.0)
    channel.channel.interrupted(backlog=True)
    channel.send(*range(1, 58), at=60.0).channel.interrupted(backlog=True)
    channel.channel.nothing_waited()
    samples = channel.send(90, at=90.0).samples()
    assert (len(samples), samples.count(None)) == (91, 32)


def test_a_channel_is_not_stale_while_its_backlog_comes():
    channel = Driven(input="phase", stale_after=10).send(0, at=0.0)
    channel.channel.interrupted(backlog=True)
    for second in range(100, 140):
        channel.send(1, 1, 1, at=float(second)).channel.tick(Now(second, second))
        channel.channel.look_for_silence()
        assert channel.channel.staleness.up
    assert channel.samples() == [0]
