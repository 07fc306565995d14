"""The named estimators. Help texts, units, plot styles and metrics all follow from this table.

Every Allan-like variance is the mean square of the phase after n + 1 lag-m differences, divided by
C(2n, n) tau^2: eq. 48 of Makdissi, Vernotte and De Clercq, "Stability Variances: A Filter
Approach". Throughout the code that is "the paper", and its equations go by their labels in its
TeX source.
"""

from math import comb
from typing import Literal, NamedTuple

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

MODIFIED_HADAMARD = Filter(2, modified=True)
RUNNING_FILTERS = (ALLAN, HADAMARD, MODIFIED)
"""The filters whose sums can be kept up to date sample by sample."""

MODIFIED_MIN_SHARE = 0.9
"""A modified term is kept when this share of the differences it averages exist. A lower share
keeps more terms and biases them; the `losses` study finds this one within 2 %."""


MAX_BRIDGED_GAP = 10
"""The estimators that need an unbroken record bridge phase gaps of up to this many slots by a line.
The bias of that is allowed for as if each gap stood alone, which longer ones would strain; see the
`losses` study."""


class Estimator(NamedTuple):
    """A named estimator: one entry of ESTIMATORS."""

    name: str
    title: str
    method: str
    """The formula in `analysis.formulas` that computes it from a window."""
    filter: Filter = ALLAN
    quantity: Quantity = "sigma_y"
    biased: bool = False
    """Whether its value is corrected for a bias that depends on the noise."""
    tau_ratios: tuple[float, ...] = (1.0,)
    """The values that its tau / (m tau0) may have: 1, or 0.75 for Theo1."""

    @property
    def incremental(self) -> bool:
        """Whether it is kept as running sums. The others need a pass over the window."""
        return self.method in ("overlapping", "decimated") and self.filter in RUNNING_FILTERS

    @property
    def in_seconds(self) -> bool:
        return self.quantity != "sigma_y"

    def span(self, factor: int) -> int:
        """The fewest intervals that give a value at this averaging factor."""
        spans_one_factor = self.quantity == "time_error" or self.tau_ratios != (1.0,)
        return factor if spans_one_factor else self.filter.span(factor)


# The numbers are those of the equations in NIST SP 1065 (Riley, 2008).
ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator("adev", "Allan deviation", "decimated"),  # 7
        Estimator("oadev", "Overlapping Allan deviation", "overlapping"),  # 11
        Estimator("mdev", "Modified Allan deviation", "overlapping", MODIFIED),  # 14
        Estimator("tdev", "Time deviation", "overlapping", MODIFIED, "sigma_x"),  # 15
        Estimator("hdev", "Hadamard deviation", "decimated", HADAMARD),  # 18
        Estimator("ohdev", "Overlapping Hadamard deviation", "overlapping", HADAMARD),  # 20
        Estimator("mhdev", "Modified Hadamard deviation", "overlapping", MODIFIED_HADAMARD),
        Estimator("f_oadev", "Allan deviation by FFT", "fft", biased=True),
        Estimator("f_ohdev", "Hadamard deviation by FFT", "fft", HADAMARD, biased=True),
        Estimator("f_mdev", "Modified Allan deviation by FFT", "fft", MODIFIED, biased=True),
        Estimator("totdev", "Total deviation", "total", biased=True),  # 25
        Estimator("mtotdev", "Modified total deviation", "runs", MODIFIED, biased=True),  # 27
        Estimator("ttotdev", "Time total deviation", "runs", MODIFIED, "sigma_x", True),  # 28
        Estimator("htotdev", "Hadamard total deviation", "runs", HADAMARD, biased=True),  # 29
        Estimator("theo1", "Theo1 deviation", "theo", tau_ratios=(0.75,)),  # 30
        Estimator("theoh", "TheoH deviation", "theo", tau_ratios=(1.0, 0.75)),  # 35
        Estimator("pdev", "Parabolic deviation", "parabolic"),
        Estimator("mtie", "Maximum time interval error", "mtie", quantity="time_error"),
        Estimator("tierms", "RMS time interval error", "tierms", quantity="time_error"),
    )
}
DEFAULT_ESTIMATORS = ("oadev", "mdev", "ohdev", "f_oadev", "f_ohdev")
