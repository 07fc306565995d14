"""A log-log plot of a report, for print."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from stabvard.analysis.options import AnalysisOptions
from stabvard.analysis.report import Report
from stabvard.errors import DataError, OptionError
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.units import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Mask = tuple[str, str, Sequence[tuple[float, float]]]
"""Its name, its estimator's, and its limit at each tau."""

_KINDS = (".png", ".svg", ".pdf")
# Okabe and Ito's colours, which stay apart for colour-blind readers; the markers do in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>pP*Xhd"
_AXES = {False: r"Deviation $\sigma_y(\tau)$", True: "Time error (s)"}


def check_plot(path: Path) -> None:
    """Raise OptionError now if a plot could not be written to `path` after the analysis."""
    if path.suffix.lower() not in _KINDS:
        raise OptionError("plot", f"name a file that ends in {', '.join(_KINDS)}")
    if find_spec("matplotlib") is None:
        raise OptionError("plot", "it needs matplotlib, which the `plot` extra installs")
    if not path.absolute().parent.is_dir():
        raise OptionError("plot", f"there is no folder {path.parent}")


def stability_figure(
    reports: Mapping[str, Report], options: AnalysisOptions, masks: Sequence[Mask] = ()
) -> "Figure":
    """Each clock's and estimator's curve with its bounds.

    Points that are not reliable are left out, as the exporter leaves them out.
    """
    from matplotlib.figure import Figure

    curves = [
        (clock, estimator, points)
        for clock, report in reports.items()
        for estimator in options.estimators
        if (points := [p for p in report.curve(estimator.name) if p.reliable and p.value])
    ]
    panels = sorted({estimator.in_seconds for _, estimator, _ in curves})
    if not panels:
        raise DataError("there is no point above zero to plot")
    figure = Figure(figsize=(7, 1.5 + 3.2 * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for index, (clock, estimator, points) in enumerate(curves):
        values = [point.value or 0.0 for point in points]
        column[panels.index(estimator.in_seconds)].errorbar(
            [point.tau for point in points],
            values,
            [
                [max(v - (p.lower or v), 0) for p, v in zip(points, values, strict=True)],
                [max((p.upper or v) - v, 0) for p, v in zip(points, values, strict=True)],
            ],
            label=f"{clock}: {estimator.name}".replace("$", r"\$") if clock else estimator.title,
            color=COLOURS[index % len(COLOURS)],
            marker=_MARKERS[index % len(_MARKERS)],
            markerfacecolor="white" if estimator.method == "fft" else None,
            linestyle="--" if estimator.method == "fft" else "-",
            markersize=4,
            linewidth=1,
            elinewidth=0.7,
            capsize=2,
        )
    for name, estimator_name, limits in masks:
        if (in_seconds := ESTIMATORS[estimator_name].in_seconds) in panels:
            label = f"{name}: limit of {estimator_name}".replace("$", r"\$").lstrip("_")
            taus, values = map(list, zip(*limits, strict=True))
            column[panels.index(in_seconds)].plot(taus, values, "_:", color="0.2", label=label)
    for axes, in_seconds in zip(column, panels, strict=True):
        axes.set(xscale="log", yscale="log", ylabel=_AXES[in_seconds])
        axes.grid(which="major", color="0.8", linewidth=0.6)
        axes.grid(which="minor", color="0.93", linewidth=0.4)
        axes.tick_params(which="both", direction="in", top=True, right=True)
        axes.legend(fontsize=8, framealpha=0.9, ncols=1 + len(curves) // 13)
    column[-1].set_xlabel(r"Averaging time $\tau$ (s)")
    return figure


def write_plot(
    reports: Mapping[str, Report], options: AnalysisOptions, path: Path, title: str
) -> None:
    figure = stability_figure(reports, options)
    column = figure.axes
    column[0].set_title(title[:40], loc="left", fontsize=11, parse_math=False)
    report = max(reports.values(), key=lambda each: each.samples)
    facts = f"{report.samples:,} samples, $\\tau_0$ = {plain(report.tau0)} s"
    column[0].set_title(
        f"{facts}, {100 * (report.confidence or 0):g} % bounds", loc="right", fontsize=8
    )
    figure.savefig(path, dpi=300)
