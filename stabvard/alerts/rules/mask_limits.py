"""Limits by tau: the user's own, and those of the ITU-T."""

from dataclasses import dataclass
from math import inf

import numpy as np

_NS = 1e-9
_PRC_TDEV = ((100, 0, 3), (1000, 0.03, 0), (inf, 0, 30))
# For each stretch: its last tau in s, then a and b of the limit a tau + b in ns.
_ITU: dict[str, dict[str, tuple[tuple[float, float, float], ...]]] = {
    # G.811 (09/1997), with Amendment 1 (04/2016).
    "g811_prc": {"mtie": ((1000, 0.275, 25), (inf, 0.01, 290)), "tdev": _PRC_TDEV},
    # G.8272/Y.1367 (11/2018).
    "g8272_prtc_a": {"mtie": ((273, 0.275, 25), (inf, 0, 100)), "tdev": _PRC_TDEV},
    "g8272_prtc_b": {
        "mtie": ((54.5, 0.275, 25), (inf, 0, 40)),
        "tdev": ((100, 0, 1), (500, 0.01, 0), (inf, 0, 5)),
    },
    # G.8272.1/Y.1367.1 (2016), with Amendment 1 (08/2017).
    "g8272_1_eprtc": {
        "mtie": ((1, 0, 4), (100, 0.11114, 3.89), (4e5, 3.75e-5, 15), (inf, 0, 30)),
        "tdev": ((3e4, 0, 1), (3e5, 3.33333e-5, 0), (inf, 0, 10)),
    },
}
ITU_MASKS = tuple(_ITU)
ITU_ESTIMATORS = ("mtie", "tdev")


@dataclass(frozen=True)
class ItuMask:
    """One of the ITU-T's masks, for MTIE or TDEV."""

    name: str
    estimator: str

    def at(self, tau: float) -> float | None:
        stretches = _ITU[self.name][self.estimator]
        return next(((a * tau + b) * _NS for last, a, b in stretches if tau <= last), None)


@dataclass(frozen=True)
class Limits:
    """A user's mask: straight lines on log-log axes between its points, and no limit outside."""

    points: tuple[tuple[float, float], ...]

    def at(self, tau: float) -> float | None:
        taus, limits = np.log(sorted(self.points)).T
        if not taus[0] - 1e-9 <= np.log(tau) <= taus[-1] + 1e-9:
            return None
        return float(f"{np.exp(np.interp(np.log(tau), taus, limits)):.14g}")
