"""A report's figures, as SVG to put inside its page. They need matplotlib."""

import io
import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np

from stabvard.cli.output.plot import COLOURS, stability_figure
from stabvard.cli.report.contents import Contents
from stabvard.errors import DataError
from stabvard.series.arrays import Floats
from stabvard.units import SECONDS_PER_DAY

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 7.0  # inches, which is the text of an A4 or a letter page


def _svg(figure: "Figure") -> str:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    svg = text.getvalue()
    return re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :])


def _axes(height: float) -> tuple["Figure", "Axes"]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.subplots()
    axes.grid(color="0.88", linewidth=0.6)
    axes.tick_params(direction="in", labelsize=9)
    return figure, axes


def _along_time(axes: "Axes", contents: Contents, times: Floats) -> Floats:
    """Label the axis, and return these times as it wants them."""
    if not contents.is_dated:
        axes.set_xlabel("Time from the start (s)")
        return times
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

    locator = AutoDateLocator(tz=UTC)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=UTC))  # type: ignore[no-untyped-call]
    axes.set_xlabel("UTC")
    epoch: float = date2num(datetime.fromtimestamp(0, UTC))  # type: ignore[no-untyped-call]
    return epoch + times / SECONDS_PER_DAY


def stability(contents: Contents) -> str | None:
    masks = [(mask.alert, mask.rule.estimator, mask.rule.limits) for mask in contents.masks]
    try:
        figure = stability_figure(contents.reports, contents.options, masks)
    except DataError:
        return None
    figure.set_size_inches(_WIDTH, 3.0 + len(figure.axes))  # it shares the summary's page
    return _svg(figure)


def over_time(contents: Contents) -> str | None:
    """The time error, or else the frequency or a sensor's readings, with exclusions shaded."""
    from matplotlib.ticker import EngFormatter

    if (trace := contents.trace) is None:
        return None
    figure, axes = _axes(2.6)
    is_phase = contents.options.kind == "phase"
    low, high = trace.phase if is_phase else trace.frequency
    times = _along_time(axes, contents, contents.trace_end - trace.age)
    axes.plot(
        times.repeat(2), np.column_stack((low, high)).ravel(), color=COLOURS[0], linewidth=0.6
    )
    limits = _along_time(axes, contents, np.array([contents.start, contents.end]))
    for exclusion, _ in contents.left_out:
        start, stop = _along_time(axes, contents, np.array([exclusion.start, exclusion.stop]))
        axes.axvspan(start, stop, color="0.85", linewidth=0)
    if limits[0] < limits[1]:
        axes.set_xlim(*limits)
    if is_phase:
        axes.yaxis.set_major_formatter(EngFormatter(unit="s", useOffset=True))
    of_a_clock = "Time error" if is_phase else "Fractional frequency"
    axes.set_ylabel(of_a_clock if contents.options.estimators else "Reading")
    return _svg(figure)


def daily_offsets(contents: Contents) -> str | None:
    days = [day for day in contents.days if day.report.frequency_offset is not None]
    if len(days) < 3:
        return None
    figure, axes = _axes(2.4)
    noons = np.array([day.midnight + SECONDS_PER_DAY / 2 for day in days])
    axes.errorbar(
        _along_time(axes, contents, noons),
        [day.report.frequency_offset or 0.0 for day in days],
        [day.report.frequency_offset_uncertainty or 0.0 for day in days],
        fmt="o",
        color=COLOURS[0],
        markersize=3,
        elinewidth=0.8,
        capsize=2,
    )
    axes.set_ylabel("Frequency offset")
    return _svg(figure)
