"""HTTP basic authentication against bcrypt hashes, which are slow on purpose."""

import asyncio
import base64
import hmac
import secrets
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import bcrypt

from stabvard.serve.views import Busy

MOST_WAITING = 16
"""Different guesses that may wait for their check. A browser's requests all share one."""
_USED_BYTES = 72  # of a password; bcrypt ignores the rest
_MOST_REMEMBERED = 1000
_CHECKER = ThreadPoolExecutor(1, "passwords")  # so that guesses take at most one core


class Passwords:
    """Checks off the event loop, and remembers the right ones so that they never wait."""

    def __init__(self, users: Mapping[str, bytes]) -> None:
        self.users = users
        self._key = secrets.token_bytes(32)
        self._right: set[bytes] = set()
        self._checks: dict[bytes, asyncio.Future[bool]] = {}

    async def admit(self, header: str | None) -> bool:
        """Whether a request with this Authorization header may pass. Raises Busy."""
        if not self.users:
            return True
        scheme, _, encoded = (header or "").partition(" ")
        try:
            credentials = base64.b64decode(encoded.strip(), validate=True)
        except ValueError:
            return False
        if scheme.lower() != "basic" or b":" not in credentials:
            return False
        token = hmac.digest(self._key, credentials, "sha256")
        if token in self._right:
            return True
        if token not in self._checks:
            if len(self._checks) >= MOST_WAITING:
                raise Busy("too many passwords wait to be checked; try again")
            check = asyncio.get_running_loop().run_in_executor(
                _CHECKER, self._is_right, credentials
            )
            check.add_done_callback(lambda _: self._checks.pop(token))
            self._checks[token] = check
        is_right = await asyncio.shield(self._checks[token])
        if is_right and len(self._right) < _MOST_REMEMBERED:
            self._right.add(token)
        return is_right

    def _is_right(self, credentials: bytes) -> bool:
        user, _, password = credentials.partition(b":")
        hashed = self.users.get(user.decode(errors="replace"))
        # An unknown user takes as long as a known one.
        matches = bcrypt.checkpw(password[:_USED_BYTES], hashed or next(iter(self.users.values())))
        return matches and hashed is not None
