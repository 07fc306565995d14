"""Limits by tau: the user's own, and those of the ITU-T."""

from dataclasses import dataclass

import numpy as np

from stabvard.stats.standards.limits import MASKS

ITU_MASKS = tuple(MASKS)
ITU_ESTIMATORS = ("mtie", "tdev")


@dataclass(frozen=True)
class ItuMask:
    """One of the ITU-T's masks, for MTIE or TDEV, carried on to every tau."""

    name: str
    estimator: str

    def at(self, tau: float) -> float | None:
        return MASKS[self.name][self.estimator].at(tau)


@dataclass(frozen=True)
class Limits:
    """A user's mask: straight lines on log-log axes between its points, and no limit outside."""

    points: tuple[tuple[float, float], ...]

    def at(self, tau: float) -> float | None:
        taus, limits = np.log(sorted(self.points)).T
        if not taus[0] - 1e-9 <= np.log(tau) <= taus[-1] + 1e-9:
            return None
        return float(f"{np.exp(np.interp(np.log(tau), taus, limits)):.14g}")
