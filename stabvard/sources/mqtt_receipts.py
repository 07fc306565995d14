"""When a message may be acknowledged, and whether one that comes again is known."""

from array import array
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Mapping
from hashlib import blake2b
from math import inf

RECEIVE_MAXIMUM = 16384
"""How many messages the broker may send ahead of our acknowledgements: 1000 channels for 16 s."""
_FEWEST_IN_FLIGHT = 10  # the least that brokers are known to allow, whatever we ask for
_AT_ONCE = 0.25  # seconds; a round trip to a distant broker
_SUSPICIOUS_SILENCE = 1.25  # seconds; a little longer than between the readings of a pulse a second
_LAST_ID = 65535
_REFILLS = 3  # in a row, which publishers hardly time so by chance
_SMALL_CAP = 256  # messages; with more, a fleet needs at most a few commits a second
_RESTORABLE = 1 << 19  # messages; 200 a second for the 30 minutes between Mosquitto's saves
_ALWAYS_REMEMBERED = 128  # messages; more than an MQTT 3.1.1 broker has in flight by default
_ACKNOWLEDGED_FOR_SURE = 5.0  # seconds after which the broker must have read an acknowledgement


def checksum_of(message_id: int, payload: bytes) -> int:
    """A hash of a message's id and payload.

    It is not a CRC, in which a change of id can cancel a change in the payload.
    """
    return int.from_bytes(blake2b(payload, digest_size=6, salt=message_id.to_bytes(2)).digest())


class Received:
    """A checksum of each message that the broker may yet send again.

    It is saved with the samples, so a message is in both or in neither. A commit writes only its
    own messages' checksums, as one numbered batch.
    """

    def __init__(self, batches: Mapping[int, Iterable[int]]) -> None:
        self._saved_batches = deque(sorted(batches))
        self._checksums = OrderedDict(
            (checksum, number) for number in self._saved_batches for checksum in batches[number]
        )
        """Each with the number of its batch, oldest first."""
        self._batch_number = max(batches, default=-1) + 1
        self._batch: list[int] = []
        self._older = array("Q")
        """Those of acknowledged messages, which a broker restored from a snapshot sends again."""
        self._restorable: set[int] = set()
        self._last_id: int | None = None
        self._acknowledged: deque[float] = deque(maxlen=RECEIVE_MAXIMUM)
        """When each of the latest messages was acknowledged."""
        self.resending = True
        """Whether the broker may still be resending old messages, so none may be forgotten."""

    def take_changes(self) -> dict[int, list[int] | None]:
        """By number, the batch that is new since the last call, and None for each forgotten one."""
        changes: dict[int, list[int] | None] = {}
        oldest = next(iter(self._checksums.values()), self._batch_number)
        while self._saved_batches and self._saved_batches[0] < oldest:
            changes[self._saved_batches.popleft()] = None
        if self._batch:
            changes[self._batch_number], self._batch = self._batch, []
            self._saved_batches.append(self._batch_number)
            self._batch_number += 1
        return changes

    def _remember(self, checksum: int) -> None:
        self._checksums[checksum] = self._batch_number
        self._checksums.move_to_end(checksum)
        self._batch.append(checksum)

    def reconnected(self, *, has_the_session: bool) -> None:
        self.resending = True
        self._restorable = {*self._older, *self._checksums} if has_the_session else set()

    def is_known(self, message_id: int, checksum: int, *, resent: bool) -> bool:
        """Remember a message, and say whether it is a second delivery of one already taken."""
        # A snapshot's messages come first, with the ids that they had. New ones go on counting.
        is_the_next_id = self._last_id is None or message_id == self._last_id % _LAST_ID + 1
        if checksum in self._restorable and (resent or not is_the_next_id):
            self._remember(checksum)
            return True
        known = checksum in self._checksums
        self._remember(checksum)
        self.resending &= resent
        self._last_id = message_id
        if not resent:
            self._restorable = set()
        return known and resent

    def forget_old(self, now: float, *, acknowledged: int, held: int) -> None:
        """Note `acknowledged` more acknowledgements, and drop checksums that cannot come again."""
        recent = self._acknowledged
        recent.extend([now] * acknowledged)
        while recent and recent[0] < now - _ACKNOWLEDGED_FOR_SURE:
            recent.popleft()
        while not self.resending and len(self._checksums) > held + len(recent) + _ALWAYS_REMEMBERED:
            self._older.append(self._checksums.popitem(last=False)[0])
        if len(self._older) > _RESTORABLE:
            del self._older[: _RESTORABLE // 8]


class Receipts:
    """The acknowledgements of one connection, held back in order until a commit.

    Some brokers allow fewer messages in flight than we ask for, and do not say so. It shows as a
    silence that ends as soon as we acknowledge. A commit must then come whenever that many are
    held. The cap is certain once the broker has filled it at once, several times in a row.
    """

    def __init__(self, send: Callable[[int], object], cap: int | None = None) -> None:
        """`cap` is what an earlier connection found."""
        self._send, self.cap = send, cap
        self._held: deque[int] = deque()
        self._sent = self._refills = 0
        self._last_message = 0.0
        self._is_known_cap = cap is not None
        self._no_cap_up_to = 0
        """The most that were held in a silence which turned out to be the publishers'."""
        self._released_at = -inf
        self._suspected: int | None = None
        """How many were held at the last release, if the broker may have been waiting for it."""

    @property
    def held(self) -> int:
        return len(self._held)

    @property
    def taken(self) -> int:
        """How many messages this connection has brought, acknowledged or not."""
        return self._sent + len(self._held)

    @property
    def certain_cap(self) -> int | None:
        return self.cap if self._is_known_cap else None

    @property
    def is_too_tight(self) -> bool:
        """Whether the cap is so small, and so often met, that commits could not keep up."""
        return self._refills >= _REFILLS and (self.cap or 0) <= _SMALL_CAP

    def hold(self, message_id: int, now: float) -> bool:
        """Hold back an acknowledgement. True if the broker can send no more, or soon cannot."""
        is_at_once = now - self._released_at < _AT_ONCE
        if self._suspected is not None and not self._is_known_cap:
            self.cap = self._suspected if is_at_once else None
            if not is_at_once:
                self._no_cap_up_to = max(self._no_cap_up_to, self._suspected)
        self._suspected, self._last_message = None, now
        self._held.append(message_id)
        if len(self._held) > (self.cap or 0):
            self.cap, self._is_known_cap, self._refills = None, False, 0
        elif len(self._held) == self.cap:
            self._refills = self._refills + 1 if is_at_once else 0
            self._is_known_cap |= self._refills >= _REFILLS
        return len(self._held) in (self.cap, RECEIVE_MAXIMUM // 2)

    def may_be_stalled(self, now: float, patience: float) -> bool:
        """Whether a silence of over `patience` seconds may be the broker waiting for us."""
        if len(self._held) > self._no_cap_up_to:  # a broker's queue may overflow within seconds
            patience = min(patience, _SUSPICIOUS_SILENCE)
        return len(self._held) >= _FEWEST_IN_FLIGHT and now - self._last_message > patience

    def release(self, taken: int, now: float) -> int:
        """Acknowledge the first `taken` messages. Returns how many of them were still held."""
        count = max(taken - self._sent, 0)
        if not count:
            return 0
        if len(self._held) == self.cap or self.may_be_stalled(now, _AT_ONCE):
            self._suspected, self._released_at = max(len(self._held), self.cap or 0), now
        for _ in range(count):
            self._send(self._held.popleft())
        self._sent += count
        return count
