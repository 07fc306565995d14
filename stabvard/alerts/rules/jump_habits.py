"""Tells a step that is an event from one that keeps recurring, and so is this clock's noise."""

from collections.abc import Iterable
from statistics import median

from stabvard.alerts.rules.jump_learning import Finding
from stabvard.analysis.options import AnalysisOptions
from stabvard.units import readable

_HABIT_AFTER = 2  # earlier steps of like size within a day. A round number
_LIKE_SIZES = 0.5, 1.6  # of an earlier step; so one of twice the size always fires
# Times the usual second difference, which is about a hundred times the noise from one sample to the
# next. A sawtooth or an interpolator makes smaller steps, and a larger one is always an event.
_LARGEST_HABIT = 20
LIKELY_CAUSES = {
    "phase_step": "a GNSS pulse's sawtooth does this, and so does a counter's interpolator. Take "
    "the receiver's quantisation error off the readings, or set min_phase to hear of each step",
    "frequency_step": "a steering loop with a coarse control does this, and so does a thermostat. "
    "Set min_frequency to hear of each step",
}


def as_a_habit(
    options: AnalysisOptions, step: Finding, earlier: Iterable[Finding], usual: float
) -> Finding | None:
    """The step with the median size of its like, if it is a habit of this clock's.

    `usual` is the clock's usual second difference.
    """
    size = abs(step.size) / (options.scale if step.kind == "frequency_step" else 1)
    if step.kind == "glitch" or size > _LARGEST_HABIT * usual:
        return None
    like_sizes = [abs(other.size) for other in earlier if _is_like(step, other)]
    if len(like_sizes) < _HABIT_AFTER:
        return None
    return step._replace(size=median([*like_sizes, abs(step.size)]))


def _is_like(step: Finding, earlier: Finding) -> bool:
    low, high = (share * abs(earlier.size) for share in _LIKE_SIZES)
    return step.kind == earlier.kind and low <= abs(step.size) <= high


def habit_text(options: AnalysisOptions, step: Finding) -> str:
    """The text that says that steps like this one recur."""
    what = f"{step.kind.replace('_', ' ')}s of about {size_text(options, step, signed=False)}"
    return f"{what} keep recurring, and count as this clock's noise"


def size_text(options: AnalysisOptions, step: Finding, *, signed: bool = True) -> str:
    """A step's size and unit, as text."""
    signed = signed and step.kind != "glitch"
    size = step.size if signed else abs(step.size)
    if step.kind != "frequency_step" and options.kind == "phase":
        return readable(size, signed=signed)
    return f"{size:+.3g}" if signed else f"{size:.3g}"
