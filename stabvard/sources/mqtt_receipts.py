"""When a message may be acknowledged, and whether one that comes again is known."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from hashlib import blake2b

RECEIVE_MAXIMUM = 16384
"""How many messages the broker may send ahead of our acknowledgements: 1000 channels for 16 s."""
_FEWEST_IN_FLIGHT = 10  # the least that brokers are known to allow, whatever we ask for
_AT_ONCE = 0.25  # seconds; a round trip to a distant broker
_ALWAYS_REMEMBERED = 128  # messages; more than an MQTT 3.1.1 broker has in flight by default
_ACKNOWLEDGED_FOR_SURE = 5.0  # seconds after which the broker must have read an acknowledgement


def checksum_of(message_id: int, payload: bytes) -> int:
    """A hash of a message's id and payload.

    It is not a CRC, in which a change of id can cancel a change in the payload.
    """
    return int.from_bytes(blake2b(payload, digest_size=6, salt=message_id.to_bytes(2)).digest())


class Received:
    """A checksum of each message that the broker may yet send again.

    It is saved with the samples, so a message is in both or in neither.
    """

    def __init__(self, checksums: Iterable[int] = ()) -> None:
        self._checksums = OrderedDict.fromkeys(checksums)
        self._acknowledged: deque[float] = deque(maxlen=RECEIVE_MAXIMUM)
        """When each of the latest messages was acknowledged."""
        self.resending = True
        """Whether the broker may still be resending old messages, so none may be forgotten."""

    def state(self) -> tuple[int, ...]:
        return tuple(self._checksums)

    def is_known(self, checksum: int, *, resent: bool) -> bool:
        """Remember a message, and say whether it is a second delivery of one already taken."""
        known = checksum in self._checksums
        self._checksums[checksum] = None
        self._checksums.move_to_end(checksum)
        self.resending &= resent
        return known and resent

    def forget_old(self, now: float, *, acknowledged: int, held: int) -> None:
        """Note `acknowledged` more acknowledgements, and drop checksums that cannot come again."""
        recent = self._acknowledged
        recent.extend([now] * acknowledged)
        while recent and recent[0] < now - _ACKNOWLEDGED_FOR_SURE:
            recent.popleft()
        while not self.resending and len(self._checksums) > held + len(recent) + _ALWAYS_REMEMBERED:
            self._checksums.popitem(last=False)


class Receipts:
    """The acknowledgements of one connection, held back in order until a commit.

    Some brokers allow fewer messages in flight than we ask for, and do not say so. It shows as a
    silence that ends as soon as we acknowledge, and commits must then come sooner.
    """

    def __init__(self, send: Callable[[int], object]) -> None:
        self._send = send
        self._held: deque[int] = deque()
        self._sent = 0
        self._last_message = 0.0
        self._brokers_limit: int | None = None
        self._just_released: tuple[float, int] | None = None
        """The time and size of the last release, if the broker may have been waiting for it."""

    @property
    def held(self) -> int:
        return len(self._held)

    @property
    def taken(self) -> int:
        """How many messages this connection has brought, acknowledged or not."""
        return self._sent + len(self._held)

    def hold(self, message_id: int, now: float) -> bool:
        """Hold back an acknowledgement. True if the broker can send no more, or soon cannot."""
        if self._just_released is not None:
            (at, count), self._just_released = self._just_released, None
            self._brokers_limit = count if now - at < _AT_ONCE else None
        self._held.append(message_id)
        self._last_message = now
        if len(self._held) > (self._brokers_limit or 0):
            self._brokers_limit = None
        return len(self._held) == self._brokers_limit or len(self._held) == RECEIVE_MAXIMUM // 2

    def may_be_stalled(self, now: float, patience: float) -> bool:
        """Whether a silence of over `patience` seconds may be the broker waiting for us."""
        return len(self._held) >= _FEWEST_IN_FLIGHT and now - self._last_message > patience

    def release(self, taken: int, now: float) -> int:
        """Acknowledge the first `taken` messages. Returns how many of them were still held."""
        count = max(taken - self._sent, 0)
        if not count:
            return 0
        if len(self._held) == self._brokers_limit or self.may_be_stalled(now, _AT_ONCE):
            self._just_released = now, max(len(self._held), self._brokers_limit or 0)
        for _ in range(count):
            self._send(self._held.popleft())
        self._sent += count
        return count
