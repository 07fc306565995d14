"""Loads the whole configuration file, checks it, and resolves it into a Config."""

import contextlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from pydantic import ByteSize, Field

from stabvard.channel.spec import ChannelSpec
from stabvard.config.document import Document, Key, read_document
from stabvard.config.notify import NotifyKeys
from stabvard.config.resolve import Resolver
from stabvard.config.section import Seconds, Section, Text, is_name, located_file, read_kind
from stabvard.config.sizes import copies, peak_memory, request_memory, window_memory
from stabvard.config.sources import SOURCE_KINDS, SourceConfig, located
from stabvard.config.web import WebConfig
from stabvard.errors import ConfigError, OptionError
from stabvard.running.thinning.digest import DEFAULT_LIMITS, ThinningLimits

DEFAULT_LISTEN = "127.0.0.1:11139"
MAX_CHANNELS = 2000
_DEFAULT_REFRESH, _DEFAULT_LONG_REFRESH = 5, 15  # seconds; freshness against CPU. Round numbers
_SHORTEST_PERIOD = Fraction(1, 100)


class TopKeys(Section):
    """The keys at the top of the file."""

    listen: Text = DEFAULT_LISTEN
    state_dir: Text | None = None
    refresh: Seconds | None = None
    fft_refresh: Seconds | None = None
    commit_interval: Seconds = Fraction(1)
    memory_limit: ByteSize = ByteSize(4 << 30)
    web_config: Text | None = None
    notify: dict[str, Any] | None = None
    sources: dict[str, Any] = Field(default_factory=dict)
    defaults: dict[str, Any] = Field(default_factory=dict)
    channels: dict[str, Any]
    groups: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    """A checked configuration. Times are in seconds."""

    document: Document
    listen: tuple[str, int]
    state_dir: Path
    refresh: float
    long_refresh: float
    """The time between reports of a long window, which a few more samples hardly change."""
    fft_refresh: float | None
    commit_interval: float
    sources: Mapping[str, SourceConfig]
    channels: Mapping[str, ChannelSpec]
    warnings: tuple[str, ...] = ()
    web_config: Path | None = None
    notify: NotifyKeys | None = None

    def missing_files(self) -> dict[Path, ConfigError]:
        """The files of secrets and certificates that cannot be read, each with its error."""
        files: dict[Key, str | Path | None] = {
            ("sources", name, key): path
            for name, source in self.sources.items()
            for key, path in source.files().items()
        }
        files["web_config",] = self.web_config
        files["notify", "url_file"] = self.notify.url_file if self.notify else None
        return {
            Path(path): self.document.error(key, f"{path} cannot be read; check the path")
            for key, path in files.items()
            if path and not os.access(path, os.R_OK)
        }

    def exposure(self, web: WebConfig) -> str | None:
        """A warning, if others can reach the port and need no password."""
        host = self.listen[0]
        with contextlib.suppress(ValueError):
            host = "localhost" if ip_address(host).is_loopback else host
        if host == "localhost" or web.is_guarded:
            return None
        problem = f"{host} is beyond loopback, and there is no password; set one with web_config"
        return str(self.document.error(("listen",), problem))


def listen_address(text: str) -> tuple[str, int]:
    """The host and the port in `HOST:PORT` or `[IPv6]:PORT`."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", text, re.ASCII)
    if match is None or int(match[3]) > 65535:
        raise OptionError("listen", f"{text!r} is not HOST:PORT; write it as {DEFAULT_LISTEN}")
    return match[1] or match[2], int(match[3])


def _state_dir(given: str | None, folder: Path) -> Path:
    if given is not None:
        return folder / os.path.expanduser(given)
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(home, "stabvard")


def _sources(top: TopKeys, document: Document, folder: Path) -> dict[str, SourceConfig]:
    sources = {}
    devices: dict[str, str] = {}
    for name, data in top.sources.items():
        if not is_name(name):
            raise document.error(("sources", name), "use a short, printable name")
        sources[name] = located(read_kind(SOURCE_KINDS, data, document, ("sources", name)), folder)
        device = data.get("device")
        if device and devices.setdefault(device, name) != name:
            problem = f"source {devices[device]} has it; let that one feed all its channels"
            raise document.error(("sources", name, "device"), problem)
    return sources


def _notify(top: TopKeys, document: Document, folder: Path) -> NotifyKeys | None:
    if top.notify is None:
        return None
    keys = NotifyKeys.read(top.notify, document, ("notify",))
    url_file = keys.url_file and str(located_file(keys.url_file, folder))
    return keys.model_copy(update={"url_file": url_file})


def _checked_size(
    top: TopKeys, channels: Mapping[str, ChannelSpec], document: Document
) -> tuple[str, ...]:
    """Check the number of channels and the memory that they need, and return any warning.

    Too much memory is only a warning if the first release, whose count was rougher, let it run.
    """
    specs = channels.values()
    if not 1 <= (count := sum(copies(spec) for spec in specs if not spec.members)) <= MAX_CHANNELS:
        problem = f"there are {count}; one daemon takes from 1 to {MAX_CHANNELS}"
        raise document.error(("channels",), problem)
    if (memory := peak_memory(specs) + request_memory(specs)) <= top.memory_limit:
        return ()
    error = document.error(
        ("channels", max(specs, key=window_memory).name, "windows"),
        f"all windows together need {memory / 1e6:,.0f} MB of memory, and memory_limit is "
        f"{top.memory_limit / 1e6:,.0f} MB; shorten them or raise it",
    )
    unthinned = sum(window_memory(spec, unthinned=True) for spec in specs)
    if unthinned > top.memory_limit or not all(spec.thin for spec in specs):
        raise error
    return (str(error),)


def config_from(document: Document, limits: ThinningLimits = DEFAULT_LIMITS) -> Config:
    top = TopKeys.read(document.data or {}, document, ())
    folder = document.path.absolute().parent
    for key in ("refresh", "fft_refresh", "commit_interval"):
        if (getattr(top, key) or 1) < _SHORTEST_PERIOD:
            raise document.error((key,), "make it 10ms or more")
    try:
        listen = listen_address(top.listen)
    except OptionError as error:
        raise document.error((error.key,), error.problem) from None
    sources = _sources(top, document, folder)
    channels = Resolver(document, top.defaults, sources, limits).resolve(top.channels, top.groups)
    return Config(
        document=document,
        listen=listen,
        state_dir=_state_dir(top.state_dir, folder),
        refresh=float(top.refresh or _DEFAULT_REFRESH),
        long_refresh=float(top.refresh or _DEFAULT_LONG_REFRESH),
        fft_refresh=float(top.fft_refresh) if top.fft_refresh else None,
        commit_interval=float(top.commit_interval),
        sources=sources,
        channels=channels,
        warnings=_checked_size(top, channels, document),
        web_config=located_file(top.web_config, folder) if top.web_config else None,
        notify=_notify(top, document, folder),
    )


def load_config(path: Path) -> Config:
    return config_from(read_document(path))
