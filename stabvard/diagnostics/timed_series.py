"""A series as the diagnostics take it, whether it is live, stored or from a file."""

from typing import NamedTuple

from stabvard.analysis.analysis import Analysis
from stabvard.series.time_map import TimeMap


class TimedSeries(NamedTuple):
    name: str
    analysis: Analysis
    times: TimeMap
