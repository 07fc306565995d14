"""Frequency stability of clocks and oscillators, live or from a record."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stabvard.errors import DataError, OptionError, StabvardError

if TYPE_CHECKING:
    from stabvard.analysis.report import (
        Ageing,
        Check,
        Compliance,
        Forecast,
        HoldoverLimit,
        Line,
        Point,
        Projection,
        Report,
        Sensitivity,
        TimeError,
    )
    from stabvard.api.monitor import Monitor
    from stabvard.api.whole_record import analyze

__all__ = [
    "Ageing",
    "Check",
    "Compliance",
    "DataError",
    "Forecast",
    "HoldoverLimit",
    "Line",
    "Monitor",
    "OptionError",
    "Point",
    "Projection",
    "Report",
    "Sensitivity",
    "StabvardError",
    "TimeError",
    "analyze",
]

# Loaded on first use, so that the command line starts without NumPy. The rest are a report's.
_HOMES = {"Monitor": "api.monitor", "analyze": "api.whole_record"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'stabvard' has no attribute {name!r}")
    return getattr(import_module(f"stabvard.{_HOMES.get(name, 'analysis.report')}"), name)
