"""Asks the record itself how much its variances scatter."""

from collections.abc import Mapping, Sequence
from math import sqrt

import numpy as np

from stabvard.running.accumulator import WindowSums
from stabvard.running.block_sums import BlockSums, Family
from stabvard.stats.estimators.definitions import Estimator, Filter
from stabvard.stats.noise.fit import PowerLawFit
from stabvard.stats.noise.lines import Sinusoid, Terms, added_variance, with_lines
from stabvard.stats.noise.power_law import true_variance
from stabvard.stats.uncertainty.edf_time import time_domain_qualities
from stabvard.stats.uncertainty.scatter import scatter_of

_UNSTEADY_CHANCE = 1e-3  # for any of some hundred tests, which share their data
_PERSISTENCE = 1.6
"""A level that varies between the parts of a window varies between windows too, which no part of it
can show. The scatter that was seen counts this many times; the `hours` study checks it."""
_FEW_CYCLES = 200  # in the window; so few leave some parts with more of a line than others


def _expected_edf(
    noise: PowerLawFit,
    lines: Sequence[Sinusoid],
    window: WindowSums,
    row: Filter,
    factors: list[int],
) -> list[float]:
    """0 where a slow line would make the parts differ, which is no sign of anything."""
    estimator, sums = Estimator("", "", "overlapping", row), window.terms[Family(row)]
    levels, layouts = [noise.levels_at(m) for m in factors], [sums[m].layout for m in factors]
    qualities = time_domain_qualities(estimator, factors, levels, layouts, with_skew=False)
    if not lines:
        return [quality.edf for quality in qualities]
    slow, result = [own for own in lines if own.frequency * window.intervals < _FEW_CYCLES], []
    for quality, factor, own, layout in zip(qualities, factors, levels, layouts, strict=True):
        variance = true_variance(own, row, factor)
        terms = Terms(estimator, factor, layout.size, window.intervals)
        is_uneven = added_variance(slow, row, factor) > variance * sqrt(2 / quality.edf)
        result.append(0.0 if is_uneven else with_lines(quality, lines, variance, terms).edf)
    return result


def excess_scatter(
    noise: PowerLawFit,
    lines: Sequence[Sinusoid],
    window: WindowSums,
    blocks: Mapping[Filter, BlockSums],
) -> dict[tuple[Filter, int], float]:
    """By filter and octave, how much more than 2 / edf a variance's relative variance is.

    Nothing, for a record that fits its model. One that does not is taken at its own scatter.
    """
    keys, edf, squares, counts = [], [], [], []
    for row, own in blocks.items():
        sums, listed = window.terms[Family(row)], own.factors.tolist()
        kept = [index for index, m in enumerate(listed) if m.bit_count() == 1 and m in sums]
        factors = [listed[index] for index in kept]
        keys += [(row, factor) for factor in factors]
        edf += _expected_edf(noise, lines, window, row, factors)
        squares.append(own.squares[kept])
        counts.append(own.counts[kept])
    ratio, chance = scatter_of(np.concatenate(squares), np.concatenate(counts), np.array(edf))
    if noise.long_term is None and not (chance < _UNSTEADY_CHANCE).any():
        return {}
    excess = np.maximum(_PERSISTENCE * ratio - 1, 0) * 2 / np.maximum(edf, 1)
    return dict(zip(keys, excess.tolist(), strict=True))
