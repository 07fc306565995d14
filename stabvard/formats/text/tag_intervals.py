"""The sample interval that a run of time tags shows."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

CLOCK_ERROR = 2e-4  # the fractional error of a poor crystal that makes the tags
_PLAIN_UNITS = 86400, 3600, 60

# The shares below are of the steps between tags. They are round numbers, and none is critical.
_IN_ORDER = 0.7  # near the median, for the tags to count as being in order
_FEWEST_MOVING = 0.4  # above zero; a stream that was sent twice has a half, and coarse tags fewer
_MOSTLY_EXACT = 0.6  # at one plain value, for that to be the interval whatever the mean says
_SHARE_OF_A_SHORTER_STEP = 0.2  # at half the usual step, for the longer ones to count as gaps
_MEDIAN_TO_MEAN = 1.25  # the largest ratio at which the two still describe one interval


def typical_step(tags: NDArray[np.float64]) -> tuple[float, float]:
    """The usual interval between time tags, gaps and wild tags left out, and its uncertainty."""
    # As they came, if tags wrap or start again; sorted, if they came out of order.
    for steps in (np.diff(tags), np.diff(np.sort(tags))):
        median = float(np.sort(steps)[(len(steps) - 1) // 2])
        if np.mean(np.abs(steps - median) < median / 2) >= _IN_ORDER:
            break
    if median == 0:
        # Coarse tags repeat, but so does a stream that was sent twice.
        moving = steps[steps > 0]
        if not len(moving):
            return 0.0, 0.0
        if len(moving) < _FEWEST_MOVING * len(steps):  # several readings share each step of the tag
            return float(np.median(moving) * len(moving) / len(steps)), 0.0
        median = float(np.sort(moving)[(len(moving) - 1) // 2])
    usual = steps[(steps > median / 2) & (steps < 1.5 * median)]
    # Within a run of usual steps the tags' errors cancel, and only those at its ends count.
    runs = len(steps) - len(usual) + 1
    return float(usual.mean()), float(usual.std() * runs**0.5 / len(usual))


def round_interval(step: float, error: float, tolerance: float = CLOCK_ERROR) -> Fraction | None:
    """The simplest interval that a measured step allows, such as 1 s, 1/60 s or 5 min; or None.

    It may differ from `step` by four times `error`, the step's uncertainty, plus the fraction
    `tolerance`.
    """
    if not step > 0:
        return None
    candidates = []
    for digits in range(5):  # significant ones, after the first
        for unit in _PLAIN_UNITS:
            count = Fraction(f"{step / unit:.{digits}e}")
            if count.denominator == 1 and count < 1000:
                candidates.append(count * unit)
        candidates.append(Fraction(f"{step:.{digits}e}"))
        if step < 1 and not digits:
            candidates.append(Fraction(1, round(1 / step)))
    slack = 4 * error + tolerance * step
    return next((value for value in candidates if value and abs(value - step) <= slack), None)


def guessed_interval(tags: NDArray[np.float64], tolerance: float = CLOCK_ERROR) -> Fraction | None:
    """The usual step, rounded to the plain value that the tags support."""
    step, error = typical_step(tags)
    steps = np.diff(tags)
    if not step > 0:
        return None

    def share_of(interval: Fraction) -> float:
        return float(np.mean(np.abs(steps / float(interval) - 1) < 1e-3))

    # A few odd steps move the mean, but not the value that most steps have exactly.
    median = float(np.sort(steps)[(len(steps) - 1) // 2])
    usual = round_interval(median, 0, tolerance)
    has_few_digits = usual is not None and (usual % 60 == 0 or usual == Fraction(f"{median:.1e}"))
    is_near_the_mean = 1 / _MEDIAN_TO_MEAN < median / step < _MEDIAN_TO_MEAN
    if usual is None or not (
        has_few_digits and is_near_the_mean and share_of(usual) >= _MOSTLY_EXACT
    ):
        return round_interval(step, error, tolerance)
    half = usual / 2
    return half if share_of(half) >= _SHARE_OF_A_SHORTER_STEP else usual
