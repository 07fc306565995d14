"""The snapshots that the daemon publishes. None is changed once it is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from stabvard.alerts.alert import AlertStatus
from stabvard.analysis.passes.trace import Trace
from stabvard.analysis.report import Compliance, Report
from stabvard.channel.spec import ChannelSpec
from stabvard.stats.estimators.definitions import Estimator


@dataclass(frozen=True, eq=False)
class WindowView:
    report: Report
    trace: Trace | None = None
    trace_end: float | None = None
    """Unix time of the trace's newest sample."""


@dataclass(frozen=True)
class StretchView:
    """The report of the stored samples between two Unix times."""

    report: Report
    start: float
    end: float
    trace: Trace | None = None


Interval = tuple[float | None, float | None]


class Busy(Exception):
    """Too many requests for the past wait already."""


class PastViews(Protocol):
    """Makes views from the store, on request."""

    async def stretch(self, spec: ChannelSpec, interval: Interval) -> StretchView: ...

    async def history(
        self, spec: ChannelSpec, interval: Interval, estimator: Estimator, length: int | None
    ) -> list[StretchView]: ...


@dataclass(frozen=True)
class ChannelView:
    spec: ChannelSpec
    up: bool = False
    last_sample: float | None = None
    samples: int = 0
    missing: int = 0
    outliers: int = 0
    breaks: int = 0
    errors: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    warnings: Mapping[str, str] = field(default_factory=dict)
    windows: Mapping[str, WindowView] = field(default_factory=dict)
    alerts: tuple[AlertStatus, ...] = ()
    changes: tuple[Mapping[str, Any], ...] = ()
    findings: tuple[Mapping[str, Any], ...] = ()
    comparisons: tuple[Mapping[str, Any], ...] = ()
    reading: float | None = None
    """The newest reading, if the channel is a sensor."""
    phase: float | None = None
    """The newest time error."""
    locked: bool | None = None
    unlocked_seconds: float = 0.0
    compliances: Mapping[str, Compliance] = field(default_factory=dict)
    """By the name of each standard alert, what its last look found."""


@dataclass(frozen=True)
class SourceView:
    name: str
    kind: str
    up: bool
    problem: str | None
    failures: int
    rejected: Mapping[str, int]


@dataclass(frozen=True)
class StoreView:
    problem: str | None = None
    errors: int = 0
    unsaved: int = 0
    dropped: int = 0
    size: int = 0


@dataclass(frozen=True)
class Snapshot:
    """All that the daemon shows, at one moment."""

    channels: Mapping[str, ChannelView]
    sources: tuple[SourceView, ...] = ()
    store: StoreView = field(default_factory=StoreView)
    healthy: bool = True
    reload_ok: bool = True
