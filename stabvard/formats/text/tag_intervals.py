"""The sample interval that a run of time tags shows."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

CLOCK_ERROR = 2e-4  # the fractional error of a poor crystal that makes the tags
_PLAIN_UNITS = 86400, 3600, 60
# If this share of the steps is half the usual one, that half is the interval and the longer steps
# have gaps. A round number.
_SHARE_OF_A_SHORTER_STEP = 0.2


def typical_step(tags: NDArray[np.float64]) -> tuple[float, float]:
    """The usual interval between time tags, gaps and wild tags left out, and its uncertainty."""
    # As they came, if tags wrap or start again; sorted, if they came out of order.
    for steps in (np.diff(tags), np.diff(np.sort(tags))):
        median = float(np.sort(steps)[(len(steps) - 1) // 2])
        if np.mean(np.abs(steps - median) < median / 2) >= 0.7:
            break
    if median == 0:
        # Coarse tags repeat, but so does a stream that was sent twice.
        moving = steps[steps > 0]
        if len(moving) < 0.4 * len(steps):
            return float(np.median(moving) * len(moving) / len(steps)) if len(moving) else 0.0, 0.0
        median = float(np.sort(moving)[(len(moving) - 1) // 2])
    usual = steps[(steps > median / 2) & (steps < 1.5 * median)]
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
    for decimals in range(5):
        for unit in _PLAIN_UNITS:
            count = Fraction(f"{step / unit:.{decimals}e}")
            if count.denominator == 1 and count < 1000:
                candidates.append(count * unit)
        candidates.append(Fraction(f"{step:.{decimals}e}"))
        if step < 1 and not decimals:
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
    is_plain = usual is not None and (usual % 60 == 0 or usual == Fraction(f"{median:.1e}"))
    if usual is None or not is_plain or share_of(usual) < 0.6 or not 0.8 < median / step < 1.25:
        return round_interval(step, error, tolerance)
    half = usual / 2
    return half if share_of(half) >= _SHARE_OF_A_SHORTER_STEP else usual
