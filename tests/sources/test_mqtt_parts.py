from itertools import product

from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from stabvard.sources.mqtt_receipts import Receipts, checksum_of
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
