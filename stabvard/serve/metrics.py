"""Renders a snapshot in the Prometheus text format.

The lines of a window are kept for as long as its report is, which prometheus-client cannot do: it
would spend some 20 us on each of tens of thousands of series at every scrape.
"""

from collections import defaultdict
from functools import lru_cache
from importlib.metadata import version
from weakref import WeakKeyDictionary

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from stabvard.alerts.rules.mask import MaskRule
from stabvard.analysis.report import Compliance, Report
from stabvard.channel.logbook import Entry
from stabvard.formats.text.printable import printable
from stabvard.series.dates import iso
from stabvard.serve.catalogue import FAMILIES
from stabvard.serve.views import ChannelView, Snapshot, WindowView
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.units import plain

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_QUANTITIES = {
    "sigma_y": ("sigma_y", "sigma_y_lower", "sigma_y_upper", "sigma_y_compensated"),
    "sigma_x": (
        "sigma_x_seconds",
        "sigma_x_lower_seconds",
        "sigma_x_upper_seconds",
        "sigma_x_compensated_seconds",
    ),
    "time_error": ("time_error_seconds", "", "", "time_error_compensated_seconds"),
}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_LONGEST_ANNOTATION = 200  # characters
_tau = lru_cache(maxsize=4096)(plain)


def _labels(**labels: object) -> str:
    return ",".join(f'{name}="{str(text).translate(_ESCAPES)}"' for name, text in labels.items())


class _Lines(defaultdict[str, list[str]]):
    """Lines of the text format, by metric family. A value of None adds no line."""

    def __init__(self) -> None:
        super().__init__(list)

    def add(self, family: str, labels: str, value: float | None) -> None:
        if value is not None:
            braced = f"{{{labels}}}" if labels else ""
            self[family].append(f"stabvard_{family}{braced} {float(value)!r}\n")

    def encoded(self) -> dict[str, bytes]:
        return {family: "".join(lines).encode() for family, lines in self.items()}


def _add_compliance(lines: _Lines, labels: str, compliance: Compliance) -> None:
    labels += f',standard="{compliance.standard}"'
    lines.add("standard_verdict", f'{labels},verdict="{compliance.verdict}"', 1)
    for check in compliance.checks:
        for name in ("value", "limit", "margin", "tau"):
            family, value = f"standard_{name}_seconds", getattr(check, name)
            lines.add(family, f'{labels},check="{check.name}"', value)


def _window_lines(report: Report, window: str) -> dict[str, bytes]:
    lines = _Lines()
    alphas: dict[float, int | None] = {}
    for point in report.points:
        labels = f'{window},estimator="{point.estimator}",tau="{_tau(point.tau)}"'
        if not point.reliable:
            lines.add("unresolved", labels, 1 if point.value is None else None)
            continue
        value, lower, upper, compensated = _QUANTITIES[ESTIMATORS[point.estimator].quantity]
        lines.add(value, labels, point.value)
        lines.add(lower, labels, point.lower)
        lines.add(upper, labels, point.upper)
        lines.add(compensated, labels, point.compensated)
        lines.add("edf", labels, point.edf)
        lines.add("edf_from_scatter", labels, 1 if point.edf_source == "scatter" else None)
        lines.add("bias_ratio", labels, point.bias_ratio)
        alphas.setdefault(point.tau, point.alpha)
    for tau, alpha in alphas.items():
        lines.add("noise_alpha", f'{window},tau="{_tau(tau)}"', alpha)
    for alpha, level in report.noise_model.items():
        lines.add("noise_level", f'{window},alpha="{alpha}"', level)
    for end, tau in zip(("first", "last"), report.noise_model_taus or (), strict=False):
        lines.add("noise_model_tau_seconds", f'{window},end="{end}"', tau)
    for rank, line in enumerate(report.lines, 1):
        labels = f'{window},rank="{rank}"'
        lines.add("line_period_seconds", labels, line.period)
        lines.add("line_amplitude_ratio", labels, line.amplitude)
        lines.add("line_amplitude_uncertainty_ratio", labels, line.amplitude_uncertainty)
    for forecast in report.holdover:
        labels = f'{window},after="{_tau(forecast.after)}"'
        lines.add("holdover_phase_seconds", labels, forecast.phase)
        lines.add("holdover_uncertainty_seconds", labels, forecast.uncertainty)
        lines.add("holdover_backtests", labels, forecast.backtests)
        lines.add("holdover_held_ratio", labels, forecast.held)
    for projection in report.projections:
        labels = f'{window},after="{_tau(projection.after)}"'
        lines.add("projected_frequency_change_ratio", labels, projection.frequency_change)
        lines.add("projected_frequency_change_uncertainty_ratio", labels, projection.uncertainty)
    for limit in report.holdover_limits:
        lines.add("holdover_time_seconds", f'{window},error="{_tau(limit.error)}"', limit.after)
    for sensor in report.sensitivities:
        labels = f"{window},{_labels(sensor=sensor.name)}"
        lines.add("sensitivity", labels, sensor.coefficient)
        lines.add("sensitivity_uncertainty", labels, sensor.uncertainty)
        lines.add("sensitivity_lag_seconds", labels, sensor.lag)
        lines.add("sensitivity_explained_ratio", labels, sensor.explained)
        lines.add("sensitivity_significant", labels, sensor.significant)
    for name in ("mean", "min", "max", "rms") if report.phase else ():
        lines.add(f"phase_{name}_seconds", window, getattr(report.phase, name))
    if report.compliance:
        _add_compliance(lines, window, report.compliance)
    lines.add("frequency_offset_ratio", window, report.frequency_offset)
    lines.add("frequency_offset_uncertainty_ratio", window, report.frequency_offset_uncertainty)
    lines.add("frequency_drift_per_day", window, report.drift_per_day)
    lines.add("frequency_drift_uncertainty_per_day", window, report.drift_per_day_uncertainty)
    if (ageing := report.ageing).drift_per_day is not None:
        lines.add("ageing_drift_per_day", window, ageing.drift_per_day)
        lines.add("ageing_drift_uncertainty_per_day", window, ageing.drift_per_day_uncertainty)
        lines.add("ageing_logarithmic", window, ageing.model == "logarithmic")
        lines.add("ageing_warm_up_seconds", window, ageing.warm_up)
        lines.add("ageing_fitted_seconds", window, ageing.fitted_over)
    lines.add("window_fill_ratio", window, report.fill_ratio)
    return lines.encoded()


def _add_health(lines: _Lines, view: ChannelView) -> None:
    spec = view.spec
    channel = _labels(channel=spec.name)
    lines.add("channel_up", channel, view.up)
    lines.add("last_sample_timestamp_seconds", channel, view.last_sample)
    lines.add("excluded", channel, 1 if view.exclusion else None)
    lines.add("channel_errors_total", channel, view.errors)
    lines.add("environment_reading", channel, view.reading)
    lines.add("phase_seconds", channel, view.phase)
    if spec.tells_of_lock:
        lines.add("locked", channel, view.locked)
        lines.add("unlocked_seconds_total", channel, view.unlocked_seconds)
    if spec.role:
        lines.add("group_info", f"{channel},{_labels(group=spec.role[0], role=spec.role[1])}", 1)
    if spec.has_samples:
        lines.add("samples_total", channel, view.samples)
        lines.add("missing_samples_total", channel, view.missing)
        lines.add("outliers_total", channel, view.outliers)
        lines.add("breaks_total", channel, view.breaks)
        for reason, count in {"unreadable": 0, **view.rejected}.items():
            lines.add("rejected_samples_total", f'{channel},reason="{reason}"', count)
    for topic in view.warnings:
        lines.add("channel_warning", f'{channel},warning="{topic}"', 1)
    for status in view.alerts:
        labels = f"{channel},{_labels(alert=status.name, kind=status.kind)}"
        lines.add("alert_firing", labels, status.firing)
        lines.add("alert_has_data", labels, status.informed)
        lines.add("alert_blind", labels, status.blind)
    for name, compliance in view.compliances.items():
        window = spec.label_of(spec.rules[name].lengths[0])
        _add_compliance(lines, f"{channel},{_labels(window=window, alert=name)}", compliance)
    for name, rule in spec.rules.items():
        if isinstance(rule, MaskRule):
            mask = _labels(alert=name, window=spec.label_of(rule.window), estimator=rule.estimator)
            for tau, limit in rule.limits:
                lines.add("mask_limit", f'{channel},{mask},tau="{_tau(tau)}"', limit)


def _annotation(entry: Entry) -> tuple[str, float]:
    """An event's labels and its time. Its date is a label too, so that like events stay apart."""
    text = printable(entry.text())[:_LONGEST_ANNOTATION]
    return _labels(
        channel=entry.channel or "", type=entry.type, date=iso(entry.time), text=text
    ), entry.time


class Exporter:
    """Answers scrapes, and keeps each window's lines until its report changes."""

    def __init__(self) -> None:
        self.refused_requests = 0
        self._windows: WeakKeyDictionary[WindowView, dict[str, bytes]] = WeakKeyDictionary()
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)
        self._version = _labels(version=version("stabvard"))

    def render(self, snapshot: Snapshot) -> bytes:
        lines, groups = _Lines(), []
        for name, view in snapshot.channels.items():
            _add_health(lines, view)
            if view.spec.is_a_sensor:
                continue
            for label, window in view.windows.items():
                if window not in self._windows:
                    labels = _labels(channel=name, window=label)
                    self._windows[window] = _window_lines(window.report, labels)
                groups.append(self._windows[window])
        self._add_service(lines, snapshot)
        groups.append(lines.encoded())
        parts = []
        for family, help_text in FAMILIES.items():
            if blocks := [group[family] for group in groups if family in group]:
                name = f"stabvard_{family}"
                kind = "counter" if family.endswith("_total") else "gauge"
                parts += [f"# HELP {name} {help_text}\n# TYPE {name} {kind}\n".encode(), *blocks]
        return b"".join([*parts, generate_latest(self._process)])

    def _add_service(self, lines: _Lines, snapshot: Snapshot) -> None:
        for source in snapshot.sources:
            labels = _labels(source=source.name)
            lines.add("source_up", labels, source.up)
            lines.add("source_failures_total", labels, source.failures)
            lines.add("source_refused_alerts_total", labels, source.refused_alerts)
            for reason, count in source.rejected.items():
                lines.add("source_rejected_messages_total", f'{labels},reason="{reason}"', count)
        for receiver in snapshot.receivers:
            labels = _labels(receiver=receiver.name)
            lines.add("notifications_waiting", labels, receiver.waiting)
            lines.add("notification_failures_total", labels, receiver.failures)
        for labels, time in dict(map(_annotation, snapshot.entries)).items():
            lines.add("event_timestamp_seconds", labels, time)
        store = snapshot.store
        lines.add("store_up", "", store.problem is None)
        lines.add("store_errors_total", "", store.errors)
        lines.add("store_unsaved_samples", "", store.unsaved)
        lines.add("store_dropped_samples_total", "", store.dropped)
        lines.add("store_size_bytes", "", store.size)
        lines.add("config_reload_successful", "", snapshot.reload_ok)
        lines.add("http_refused_requests_total", "", self.refused_requests)
        lines.add("build_info", self._version, 1)
