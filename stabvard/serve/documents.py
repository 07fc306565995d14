"""The JSON documents of the API."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stabvard.alerts.alert import AlertStatus
from stabvard.alerts.rules.mask import MaskRule
from stabvard.analysis.passes.trace import AgeingCurve, Cone
from stabvard.channel.spec import ChannelSpec
from stabvard.series.arrays import Floats
from stabvard.serve.health import health_of
from stabvard.serve.views import ChannelView, Snapshot, StretchView, WindowView
from stabvard.stats.estimators.definitions import ESTIMATORS

_MOST_CHANGES = 500


def _alert(status: AlertStatus) -> dict[str, Any]:
    return {
        "alert": status.name,
        "kind": status.kind,
        "state": status.state,
        "message": status.text,
        "blind": status.blind,
    }


def _channel(view: ChannelView, blamed_reference: str | None) -> dict[str, Any]:
    spec = view.spec
    longest = view.windows[max(spec.windows, key=spec.windows.__getitem__)].report
    first = next((point.to_dict() for point in longest.points if point.reliable), None)
    health = health_of(view, blamed_reference)
    return {
        "name": spec.name,
        "health": health.text,
        "tone": health.tone,
        "blamed_reference": blamed_reference,
        "exclusion": view.exclusion and view.exclusion.to_dict(),
        "source": spec.source,
        "derived_from": [pair.channel for pair in spec.hat] or spec.parents,
        "has_samples": spec.has_samples,
        "group": spec.role[0] if spec.role else None,
        "role": spec.role[1] if spec.role else None,
        "sensors": spec.sensors,
        "reading": view.reading,
        "phase": view.phase,
        "locked": view.locked,
        "unit": spec.intake.selection.unit,
        "first_point": first,
        "frequency_offset": longest.frequency_offset,
        "frequency_offset_uncertainty": longest.frequency_offset_uncertainty,
        "fill_ratio": longest.fill_ratio,
        "input": spec.intake.conversion.input,
        "tau0": float(spec.options.tau0),
        "windows": list(spec.windows),
        "estimators": [estimator.name for estimator in spec.options.estimators],
        "up": view.up,
        "last_sample": view.last_sample,
        "samples": view.samples,
        "missing": view.missing,
        "outliers": view.outliers,
        "rejected": dict(view.rejected),
        "warnings": list(view.warnings.values()),
        "alerts": [_alert(status) for status in view.alerts],
    }


def overview(snapshot: Snapshot) -> dict[str, Any]:
    """The document that sums up every channel, every source and the store."""
    return {
        "channels": [
            _channel(view, snapshot.blamed_reference(name))
            for name, view in snapshot.channels.items()
        ],
        "sources": [asdict(source) for source in snapshot.sources],
        "store": asdict(snapshot.store),
        "notifications": [asdict(receiver) for receiver in snapshot.receivers],
        "estimators": {
            name: {
                "title": estimator.title,
                "in_seconds": estimator.in_seconds,
                "method": estimator.method,
            }
            for name, estimator in ESTIMATORS.items()
        },
    }


def alerts(snapshot: Snapshot) -> dict[str, Any]:
    """The document of every alert's state, and the latest changes."""
    views = snapshot.channels
    changes = [change for view in views.values() for change in view.changes]
    return {
        "alerts": [
            {"channel": name, **_alert(status)} for name in views for status in views[name].alerts
        ],
        "changes": sorted(changes, key=lambda change: change["time"])[-_MOST_CHANGES:],
    }


def report(view: ChannelView, label: str | None, window: WindowView) -> dict[str, Any]:
    """The document of one window's report. `label` is None for a stretch of the past."""
    spec = view.spec
    result = replace(window.report, rejected=sum(view.rejected.values()) if label else 0)
    masks = [
        {
            "alert": name,
            "window": spec.label_of(rule.window),
            "estimator": rule.estimator,
            "limits": [{"tau": tau, "limit": limit} for tau, limit in rule.limits],
        }
        for name, rule in spec.rules.items()
        if isinstance(rule, MaskRule)
    ]
    return {
        "channel": spec.name,
        "window": label,
        **result.to_dict(),
        "masks": masks,
        "standards": [
            {"alert": name, "window": spec.label_of(spec.rules[name].lengths[0])} | each.to_dict()
            for name, each in view.compliances.items()
        ],
        "comparisons": view.comparisons,
        "exclusions": [exclusion.to_dict() for exclusion in spec.exclusions],
        "warnings": list({**view.warnings, **result.warnings}.values()),
        "alerts": [_alert(status) for status in view.alerts],
    }


def _with_nulls(extremes: Floats) -> dict[str, list[float | None]]:
    """A trace's lowest and highest values as lists, with null for NaN."""
    low, high = np.where(np.isnan(extremes), np.array(None), extremes).tolist()
    return {"min": low, "max": high}


def _ageing_curve(curve: AgeingCurve, end: float) -> dict[str, list[float]]:
    known = ~np.isnan(curve.measured)
    age, measured, fitted = (each[known] for each in curve)
    return {"time": (end - age).tolist(), "measured": measured.tolist(), "fitted": fitted.tolist()}


def _cone(cone: Cone, end: float) -> dict[str, list[float]]:
    return {
        "time": (end + cone.after).tolist(),
        "uncertainty": cone.uncertainty.tolist(),
        "phase": cone.phase.tolist(),
        "phase_less_offset": cone.less_offset.tolist(),
        "phase_less_drift": cone.less_drift.tolist(),
    }


def history(spec: ChannelSpec, views: list[StretchView]) -> dict[str, Any]:
    """The document with a report for each segment of a channel's past."""
    segments = [
        {
            "start": view.start - views[0].start,
            "from": view.start,
            "to": view.end,
            **view.report.to_dict(),
        }
        for view in views
    ]
    return {"channel": spec.name, "segments": segments}


def trace(view: ChannelView, window: WindowView) -> dict[str, Any]:
    """The document of a window's phase and frequency over time, with the channel's events."""
    drawn, end = window.trace, window.trace_end
    events = {"findings": list(view.findings), "changes": list(view.changes)}
    if drawn is None or end is None:
        return {"time": [], "phase": None, "frequency": None, "breaks": [], **events}
    return {
        "time": (end - drawn.age).tolist(),
        "phase": _with_nulls(drawn.phase),
        "phase_less_offset": _with_nulls(drawn.less_offset),
        "phase_less_drift": _with_nulls(drawn.less_drift),
        "frequency": _with_nulls(drawn.frequency),
        "ageing": drawn.ageing and _ageing_curve(drawn.ageing, end),
        "forecast": drawn.cone and _cone(drawn.cone, end),
        "breaks": (end - drawn.breaks).tolist(),
        **events,
    }
