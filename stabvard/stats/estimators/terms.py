"""The terms of the Allan-like variances, with the one set of rules for gaps and breaks.

A variance is the mean square of its terms over `Filter.norm` tau^2 (the paper, eq. 48). The running
sums reach the same terms by a recursion, in `running.block_terms`.
"""

import numpy as np

from stabvard.series.arrays import Bools, Floats, Ints, moving_sum
from stabvard.series.phase_record import PhaseRecord
from stabvard.stats.estimators.definitions import MODIFIED_MIN_SHARE, Filter


def repeated_differences(phase: Floats, factor: int, order: int) -> Floats:
    """The phase after order + 1 differences at lag `factor`, along the last axis."""
    for _ in range(order + 1):
        phase = phase[..., factor:] - phase[..., :-factor]
    return phase


def has_enough_differences(present: Floats, factors: Ints | int) -> Bools:
    """Whether a modified term is kept, if so many of the m differences that it averages exist."""
    return np.asarray(present >= MODIFIED_MIN_SHARE * factors - 1e-6)


def terms_of(record: PhaseRecord, filter: Filter, factor: int) -> Floats:
    """One term for each first slot; NaN for one that touches a gap or spans a break.

    A modified term is the mean of the differences that exist, where enough of them do.
    """
    # The parts are added last, so that a large phase costs no precision.
    parts = repeated_differences(record.parts, factor, filter.order)
    differences = parts[0] if len(parts) == 1 else parts.sum(axis=0)
    differences = record.without_breaks(differences, (filter.order + 1) * factor)
    if not filter.modified:
        return differences
    absent = np.isnan(differences)
    if not absent.any():
        return moving_sum(differences, factor) / factor
    present = moving_sum((~absent).astype(float), factor)
    present[~has_enough_differences(present, factor)] = np.nan
    means = moving_sum(np.where(absent, 0, differences), factor) / present
    return record.without_breaks(means, filter.span(factor))
