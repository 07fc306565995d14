from itertools import product

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from stabvard.sources.mqtt_receipts import Receipts, Received, checksum_of
from stabvard.sources.mqtt_topics import subscriptions

TOPICS = ["/".join(levels) for depth in (1, 2, 3, 4) for levels in product("abc", repeat=depth)]
FILTERS = st.builds(
    lambda levels, rest: "/".join(levels + rest),
    st.lists(st.sampled_from("ab+"), min_size=1, max_size=3),
    st.sampled_from([[], [], ["#"]]),
)


@given(st.lists(FILTERS, min_size=1, max_size=5))
def test_widened_subscriptions_match_each_wanted_topic_once(wanted):
    made = subscriptions(wanted, widen=True)
    for topic in TOPICS:
        copies = sum(topic_matches_sub(subscription, topic) for subscription in made)
        assert any(topic_matches_sub(subscription, topic) for subscription in wanted) <= copies <= 1


def test_only_what_came_before_a_commit_is_acknowledged():
    sent = []
    receipts = Receipts(sent.append)
    receipts.hold(7, 0.0)
    committed = receipts.taken
    receipts.hold(8, 0.0)
    receipts.release(committed, 0.1)
    assert sent == [7]


def test_a_brokers_unspoken_limit_is_learned():
    receipts = Receipts(lambda _: None)
    assert not any(receipts.hold(number, 0.0) for number in range(20))
    assert receipts.may_be_stalled(5.0, patience=1)
    receipts.release(receipts.taken, 5.0)
    assert [receipts.hold(number, 5.01) for number in range(20)] == [False] * 19 + [True]


def test_messages_that_differ_in_a_few_digits_are_told_apart():
    checksums = {
        checksum_of(number, b"%d" % value) for number in range(300) for value in range(300)
    }
    assert len(checksums) == 300 * 300


def test_bursts_are_no_cap_and_soon_ask_for_no_early_commit():
    receipts, early = Receipts(lambda _: None), 0
    for now in range(0, 600, 10):
        assert not any(receipts.hold(number, now) for number in range(40))
        is_early = receipts.may_be_stalled(now + 2, patience=60)
        early += is_early
        if is_early or now % 60 == 50:
            receipts.release(receipts.taken, now + 2)
    assert (receipts.certain_cap, receipts.is_too_tight) == (None, False)
    assert early <= 6


def test_a_cap_that_has_been_lifted_is_forgotten():
    receipts = Receipts(lambda _: None, cap=32)
    assert [receipts.hold(number, 0.0) for number in range(40)].count(True) == 1
    assert receipts.certain_cap is None


@given(st.lists(st.integers(0, 300), max_size=12))
def test_the_saved_batches_know_the_latest_messages_and_stay_few(sizes):
    received, saved, count = Received({}), {}, 0
    for commit, size in enumerate(sizes):
        for number in range(count, count := count + size):
            assert not received.is_known(number + 1, number, resent=False)
        saved = {key: each for key, each in (saved | received.take_changes()).items() if each}
        received.forget_old(10.0 * commit, acknowledged=size, held=0)
        resumed, latest = Received(saved), range(max(count - size - 128, 0), count)
        assert all(resumed.is_known(number + 1, number, resent=True) for number in latest)
        assert sum(map(len, saved.values())) <= 128 + 3 * 300
