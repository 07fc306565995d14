"""The sample interval that a run of time tags shows."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray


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


def round_interval(step: float, error: float) -> Fraction | None:
    """The simplest interval that the tags allow. Their clock may be 200 ppm out."""
    slack = 4 * error + 2e-4 * step
    candidates = [Fraction(f"{step:.{digits}e}") for digits in range(5)] if step > 0 else []
    if 0 < step < 1:
        candidates.insert(1, Fraction(1, round(1 / step)))
    return next((value for value in candidates if abs(value - step) <= slack), None)
