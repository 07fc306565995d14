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
    filter: Filter,
    factors: list[int],
) -> list[float]:
    """The model's edf at each factor; 0 where a slow line makes the parts differ in any case."""
    estimator, sums = Estimator("", "", "overlapping", filter), window.terms[Family(filter)]
    levels, layouts = [noise.levels_at(m) for m in factors], [sums[m].layout for m in factors]
    qualities = time_domain_qualities(estimator, factors, levels, layouts, with_skew=False)
    if not lines:
        return [quality.edf for quality in qualities]
    slow, result = [line for line in lines if line.frequency * window.intervals < _FEW_CYCLES], []
    for quality, factor, mixture, layout in zip(qualities, factors, levels, layouts, strict=True):
        variance = true_variance(mixture, filter, factor)
        terms = Terms(estimator, factor, layout.size, window.intervals)
        is_uneven = added_variance(slow, filter, factor) > variance * sqrt(2 / quality.edf)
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
    for filter, by_block in blocks.items():
        sums, listed = window.terms[Family(filter)], by_block.factors.tolist()
        kept = [index for index, m in enumerate(listed) if m.bit_count() == 1 and m in sums]
        factors = [listed[index] for index in kept]
        keys += [(filter, factor) for factor in factors]
        edf += _expected_edf(noise, lines, window, filter, factors)
        squares.append(by_block.squares[kept])
        counts.append(by_block.counts[kept])
    ratio, chance = scatter_of(np.concatenate(squares), np.concatenate(counts), np.array(edf))
    if noise.long_term is None and not (chance < _UNSTEADY_CHANCE).any():
        return {}
    excess = np.maximum(_PERSISTENCE * ratio - 1, 0) * 2 / np.maximum(edf, 1)
    return dict(zip(keys, excess.tolist(), strict=True))
