"""The named estimators, as rows of one filter family.

Every Allan-like variance is the mean square of the phase after n + 1 lag-m differences, divided by
C(2n, n) tau^2 (Makdissi, Vernotte and De Clercq, "Stability Variances: A Filter Approach").
"""

from math import comb
from typing import Literal, NamedTuple

Method = Literal["overlapping", "decimated", "fft", "total", "parabolic", "mtie", "tierms"]
Quantity = Literal["sigma_y", "sigma_x", "time_error"]


class Filter(NamedTuple):
    """Difference order n (1 Allan, 2 Hadamard), and whether a moving average follows."""

    order: int
    modified: bool = False

    @property
    def norm(self) -> int:
        """c_n^2 = C(2n, n), which leaves the variance of white frequency noise unchanged."""
        return comb(2 * self.order, self.order)

    def span(self, factor: int) -> int:
        """Slots from the first phase sample of a term to its last."""
        return (self.order + 1) * factor + (factor - 1 if self.modified else 0)


ALLAN = Filter(1)
HADAMARD = Filter(2)
MODIFIED = Filter(1, modified=True)

MODIFIED_MIN_SHARE = 0.9
"""A modified term is kept when this share of the differences it averages exist."""


class Estimator(NamedTuple):
    name: str
    title: str
    method: Method
    filter: Filter = ALLAN
    quantity: Quantity = "sigma_y"

    @property
    def incremental(self) -> bool:
        """Kept as running sums; the others need a pass over the window."""
        return self.method in ("overlapping", "decimated")

    def span(self, factor: int) -> int:
        """The fewest intervals that give a value at this averaging factor."""
        return factor if self.quantity == "time_error" else self.filter.span(factor)


ESTIMATORS = {
    row.name: row
    for row in (
        Estimator("adev", "Allan deviation", "decimated"),
        Estimator("oadev", "Overlapping Allan deviation", "overlapping"),
        Estimator("mdev", "Modified Allan deviation", "overlapping", MODIFIED),
        Estimator("tdev", "Time deviation", "overlapping", MODIFIED, "sigma_x"),
        Estimator("hdev", "Hadamard deviation", "decimated", HADAMARD),
        Estimator("ohdev", "Overlapping Hadamard deviation", "overlapping", HADAMARD),
        Estimator("f_oadev", "Allan deviation by FFT", "fft"),
        Estimator("f_ohdev", "Hadamard deviation by FFT", "fft", HADAMARD),
        Estimator("f_mdev", "Modified Allan deviation by FFT", "fft", MODIFIED),
        Estimator("totdev", "Total deviation", "total"),
        Estimator("pdev", "Parabolic deviation", "parabolic"),
        Estimator("mtie", "Maximum time interval error", "mtie", quantity="time_error"),
        Estimator("tierms", "RMS time interval error", "tierms", quantity="time_error"),
    )
}
DEFAULT_ESTIMATORS = ("oadev", "mdev", "ohdev", "f_oadev", "f_ohdev")
