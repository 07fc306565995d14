"""The right numbers, from samples by their true times and textbook sums.

Nothing here comes from the product. tau0 is 1 s, and an index is a true second.
"""

from math import comb
from typing import NamedTuple

import numpy as np

FILTERS = {"oadev": (1, False), "mdev": (1, True), "ohdev": (2, False), "mhdev": (2, True)}


class Series(NamedTuple):
    """What a channel has really been told: NaN for what it has not."""

    kind: str
    values: np.ndarray
    origins: np.ndarray
    """A number for each second. Phase can be compared only within one."""

    def __sub__(self, other):
        return Series(self.kind, self.values - other.values, self.origins + other.origins)

    def only(self, wanted):
        """Cut to the seconds that are wanted, with a gap and a new origin where some are not."""
        first, last = np.flatnonzero(wanted)[[0, -1]]
        values = np.where(wanted, self.values, np.nan)
        origins = self.origins + np.cumsum(np.diff(wanted, prepend=False) & wanted)
        return Series(self.kind, values[first : last + 1], origins[first : last + 1])

    def since(self, first):
        return Series(self.kind, self.values[first:], self.origins[first:])

    def since_the_first_sample(self):
        return self.since(np.isnan(self.values).argmin())

    def newest(self, intervals):
        count = intervals + (self.kind == "phase")
        return Series(self.kind, self.values[-count:], self.origins[-count:])

    @property
    def samples(self):
        return int(np.count_nonzero(~np.isnan(self.values)))


def drift(series):
    """The least-squares change of frequency in a second. Each origin has its own intercept."""
    known = np.flatnonzero(~np.isnan(series.values))
    times, values = (known - known.mean()) / len(known), series.values[known]
    if series.kind == "frequency":
        return np.polyfit(times, values, 1)[0] / len(known)
    intercepts = [series.origins[known] == origin for origin in np.unique(series.origins[known])]
    design = np.array([times**2 / 2, times, *intercepts], dtype=float).T
    return np.linalg.lstsq(design, values)[0][0] / len(known) ** 2


def terms(series, name, m, removed_drift=0.0):
    """A term for each first second, such that the variance is their mean square."""
    (order, modified), seconds = FILTERS[name], np.arange(len(series.values))
    values, origins = series.values.astype(np.longdouble), series.origins
    if series.kind == "phase":
        phase = values - removed_drift * seconds**2 / 2
    else:
        phase = np.append(0, np.nancumsum(values - removed_drift * seconds))
        origins = np.append(0, np.cumsum(np.isnan(values)))
    count = len(phase) - (order + 1) * m
    if count < (m if modified else 1):
        return np.empty(0)
    weights = [(-1) ** k * comb(order + 1, k) for k in range(order + 2)]
    result = sum(weight * phase[k * m :][:count] for k, weight in enumerate(weights))
    result[origins[:count] != origins[-count:]] = np.nan
    if modified:  # the mean of m neighbours, if nine in ten of them exist
        exists = np.convolve(~np.isnan(result), np.ones(m), "valid")
        totals = np.convolve(np.nan_to_num(result).astype(float), np.ones(m), "valid")
        result = totals / np.where(10 * exists >= 9 * m, exists, np.nan)
        result[origins[: len(result)] != origins[-len(result) :]] = np.nan
    return result.astype(float) / (m * comb(2 * order, order) ** 0.5)


def on_common_terms(all_series, name, m, drifts):
    """A row of terms for each series, of the moments at which they all have one."""
    rows = np.array([terms(one, name, m, d) for one, d in zip(all_series, drifts, strict=True)])
    return rows[:, ~np.isnan(rows).any(axis=0)]


def variance(series, name, m, removed_drift=0.0):
    """The variance and its number of terms."""
    [kept] = on_common_terms([series], name, m, [removed_drift])
    return (np.mean(kept**2) if len(kept) else None), len(kept)


def alone(rows, method):
    """The variance of one clock, from the common terms of its ensemble's channels."""
    if method == "variance":  # A-B, A-C and B-C
        return np.mean(rows[0] ** 2 + rows[1] ** 2 - rows[2] ** 2) / 2
    if method in ("covariance", "reference"):  # it is what the first two have in common
        return np.mean(rows[0] * rows[1])
    return np.mean(rows[0] * (rows[0] - rows[1]))  # the first of two against one reference
