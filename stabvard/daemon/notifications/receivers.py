"""Sends a message through Apprise. Its URLs hold secrets, so none of its own words get out."""

import hashlib
import logging
import re
from importlib.util import find_spec
from typing import TYPE_CHECKING

from stabvard.config.load import Config

if TYPE_CHECKING:
    from apprise import Apprise

MOST_RECEIVERS = 16
_REFUSED = "it did not take the message"
_LIBRARIES = "apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib"


class _Cause(logging.Handler):
    """Takes one service's log records, and keeps only the cause of a failure."""

    text = _REFUSED

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if status := re.search(r"error=(\d{3})\b", message):
            self.text = f"it answered with status {status[1]}"
        elif re.search("connection error", message, re.IGNORECASE):
            self.text = "the connection failed, or the login was refused"


class Receiver:
    """One URL."""

    def __init__(self, number: int, url: str, service: "Apprise") -> None:
        self._service, self._cause = service, _Cause()
        service[0].logger = logging.Logger("apprise", logging.WARNING)
        service[0].logger.addHandler(self._cause)
        self.name = f"receiver {number} ({url.partition('://')[0][:20]})"
        self.key = hashlib.sha256(url.encode()).hexdigest()[:8]
        """By which its waiting messages are saved. It is too short to give the URL away."""

    def send(self, title: str, body: str, *, is_bad_news: bool) -> str | None:
        """Blocks. Returns why the message was not taken, if it was not."""
        from apprise import NotifyFormat, NotifyType

        self._cause.text = _REFUSED
        kind = NotifyType.FAILURE if is_bad_news else NotifyType.SUCCESS
        try:
            if self._service.notify(body, title, kind, body_format=NotifyFormat.TEXT):
                return None
        except Exception as error:
            return f"Apprise raised {type(error).__name__}"
        return self._cause.text


def receivers_of(config: Config) -> list[Receiver]:
    """The configured receivers. Raises ConfigError for any that cannot be used."""
    if config.notify is None:
        return []

    def error(problem: str) -> Exception:
        return config.document.error(("notify",), problem)

    if find_spec("apprise") is None:
        raise error("it needs Apprise, which the `notify` extra installs")
    for library in map(logging.getLogger, _LIBRARIES):
        library.handlers, library.propagate = [logging.NullHandler()], False
    from apprise import Apprise, AppriseAsset

    urls = config.notify.all_urls(config.document)
    if not 1 <= len(urls) <= MOST_RECEIVERS:
        raise error(f"it has {len(urls)} URLs, and needs 1 to {MOST_RECEIVERS}")
    receivers = []
    for number, url in enumerate(urls, 1):
        # Each has a thread of ours already.
        asset = AppriseAsset(app_id="stabvard", app_desc="stabvard", async_mode=False)
        service = Apprise(asset=asset)
        if not re.match(r"\w+://", url) or not service.add(url) or len(service) != 1:
            raise error(f"Apprise cannot use URL {number}; write one, as json://host/path")
        receivers.append(Receiver(number, url, service))
    return receivers
