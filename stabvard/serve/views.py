"""The snapshots that the daemon publishes. None is changed once it is made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol

from stabvard.alerts.alert import AlertStatus
from stabvard.alerts.stale import STALE_ALERT
from stabvard.analysis.passes.trace import Trace
from stabvard.analysis.report import Compliance, Report
from stabvard.channel.logbook import Entry
from stabvard.channel.spec import ChannelSpec
from stabvard.series.exclusions import Exclusion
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
    """Too many such requests wait already."""


class PastViews(Protocol):
    """Makes views from the store, on request."""

    async def stretch(self, spec: ChannelSpec, interval: Interval) -> StretchView: ...

    async def history(
        self, spec: ChannelSpec, interval: Interval, estimator: Estimator, length: int | None
    ) -> list[StretchView]: ...

    async def entries(
        self, channels: Sequence[str | None] | None, interval: Interval, most: int
    ) -> list[Entry]: ...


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
    exclusion: Exclusion | None = None
    """The one that is in force."""

    @property
    def is_at_fault(self) -> bool:
        """Whether any alert on its readings fires."""
        return any(status.firing and status.kind != STALE_ALERT for status in self.alerts)


@dataclass(frozen=True)
class SourceView:
    name: str
    kind: str
    up: bool
    problem: str | None
    failures: int
    rejected: Mapping[str, int]
    refused_alerts: int | None = None
    """None unless it is a broker."""


@dataclass(frozen=True)
class StoreView:
    problem: str | None = None
    errors: int = 0
    unsaved: int = 0
    dropped: int = 0
    size: int = 0


@dataclass(frozen=True)
class ReceiverView:
    """One receiver of notifications. Nothing here gives its URL away."""

    name: str
    problem: str | None
    failures: int
    waiting: int


Blame = Literal["reference", "member", "nobody"]


@dataclass(frozen=True)
class Snapshot:
    """All that the daemon shows, at one moment."""

    channels: Mapping[str, ChannelView]
    sources: tuple[SourceView, ...] = ()
    store: StoreView = field(default_factory=StoreView)
    healthy: bool = True
    reload_ok: bool = True
    receivers: tuple[ReceiverView, ...] = ()
    entries: tuple[Entry, ...] = ()
    """The last that were written to the event log."""

    @cached_property
    def _blamed_references(self) -> dict[str, str]:
        """By group, its reference if that is at fault."""
        return {
            view.spec.role[0]: name
            for name, view in self.channels.items()
            if view.spec.role and view.spec.role[1] == "reference" and view.is_at_fault
        }

    def blamed_reference(self, member: str) -> str | None:
        """The reference of a member's group, if it is at fault."""
        role = view.spec.role if (view := self.channels.get(member)) else None
        return self._blamed_references.get(role[0]) if role and role[1] == "member" else None

    def blame_for(self, member: str) -> Blame:
        """Whom its group blames for a member's alerts. Its own clock's fault comes first."""
        role = view.spec.role if (view := self.channels.get(member)) else None
        if role and (alone := self.channels.get(f"{role[0]}.{member}")) and alone.is_at_fault:
            return "member"
        return "reference" if self.blamed_reference(member) else "nobody"
