"""Keeps topic filters that overlap from delivering a message twice.

A broker may send a message once for each filter that it matches.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

from paho.mqtt.client import topic_matches_sub

_LITERAL_IDENTIFIER = 1
_LARGEST_IDENTIFIER = 268_435_455
_MOST_TOPICS = 10_000


def has_wildcard(topic: str) -> bool:
    return "+" in topic or "#" in topic


def _union(first: str, second: str) -> str | None:
    """The narrowest filter that matches all that either does, if some topic matches both."""
    if first.startswith("$") != second.startswith("$"):  # no wildcard matches a leading $
        return None
    first_levels, second_levels = first.split("/"), second.split("/")
    levels: list[str] = []
    for index in range(max(len(first_levels), len(second_levels))):
        pair = {*first_levels[index : index + 1], *second_levels[index : index + 1]}
        if "#" in pair:
            return "/".join([*levels, "#"])
        if index >= min(len(first_levels), len(second_levels)) or (
            len(pair) > 1 and "+" not in pair
        ):
            return None
        levels.append(pair.pop() if len(pair) == 1 else "+")
    return "/".join(levels)


def subscriptions(topics: Iterable[str], *, widen: bool) -> set[str]:
    """Filters that match all of `topics`, of which none covers another.

    With `widen` none even overlaps another, at the cost of some topics that nobody asked for.
    """
    listed = set(topics)
    waiting, wide = sorted(filter(has_wildcard, listed)), set[str]()
    while waiting:
        topic = waiting.pop()
        for other in sorted(wide):
            if (union := _union(topic, other)) and (widen or union in (topic, other)):
                wide.remove(other)
                waiting.append(union)
                break
        else:
            wide.add(topic)
    literal = (topic for topic in listed if not has_wildcard(topic))
    return wide | {topic for topic in literal if not any(topic_matches_sub(w, topic) for w in wide)}


def identifier_of(topic: str) -> int:
    """MQTT 5's label for a subscription, the same in every run. Literal topics never overlap."""
    if not has_wildcard(topic):
        return _LITERAL_IDENTIFIER
    return zlib.crc32(topic.encode()) % (_LARGEST_IDENTIFIER - 1) + 2


@dataclass(frozen=True)
class LastMessage:
    """The checksum of the newest message, and the subscriptions under which it has come."""

    digest: int = 0
    identifiers: tuple[tuple[int, ...], ...] = ()
    """The subscription identifiers of each copy. A subscription that we did not make has none."""


class Copies:
    """Recognises the further copies of a message that matches several subscriptions.

    The copies of a message come one after another, each under another subscription.
    """

    def __init__(self, last: LastMessage) -> None:
        self.last = last
        self._shadowed: set[str] = set()
        """Topics that both we and a stranger have subscribed to, in the same session."""

    def subscriptions_changed(self) -> None:
        self._shadowed.clear()

    def is_copy(self, topic: str, payload: bytes, identifiers: tuple[int, ...]) -> bool:
        if not identifiers and topic in self._shadowed:
            return True
        digest, seen = zlib.crc32(payload, zlib.crc32(topic.encode())), self.last.identifiers
        is_copy = digest == self.last.digest and identifiers not in seen
        self.last = LastMessage(digest, (*seen, identifiers) if is_copy else (identifiers,))
        if is_copy and () in self.last.identifiers and len(self._shadowed) < _MOST_TOPICS:
            self._shadowed.add(topic)
        return is_copy
