"""Which clock of a group an event belongs to. Units are slots."""

import numpy as np

from stabvard.diagnostics.ensemble.common_terms import Products, witnesses_among
from stabvard.diagnostics.ensemble.solver import pairs_of_a_group, resolved
from stabvard.series.arrays import Floats, true_runs
from stabvard.series.filling import filled
from stabvard.series.phase_record import PhaseRecord
from stabvard.series.strip import Kind
from stabvard.stats.estimators.definitions import MODIFIED
from stabvard.stats.estimators.terms import terms_of

_WIDTHS = (
    1,
    4,
    16,
)  # of the means that are compared: narrow for a phase step, wide for a frequency's
_LOUDEST_SHARE = 0.02  # of the slots, which hold the events and are left out of the weights
_FEWEST_WEIGHED = 16  # terms; a round number
_CLOSE = 0.7  # of the highest score, within which the scatter of the rows' own noise may decide
_NEWEST = 64  # slots, which a channel must have to be in the mean


def _quiet_terms(terms: Floats) -> Floats:
    """The terms without the moments at which any clock is loudest. No row may have a gap."""
    steps = np.pad(terms - np.median(terms, axis=1, keepdims=True), ((0, 1), (0, 0)))
    steps = np.vstack((steps, steps - np.median(steps, axis=0)))
    scales = np.maximum(np.quantile(np.abs(steps), 0.9, axis=1, keepdims=True), 1e-300)
    loudness = (np.abs(steps) / scales).max(axis=0)
    return terms[:, loudness <= np.quantile(loudness, 1 - _LOUDEST_SHARE)]


def weights_of(terms: Floats) -> Floats | None:
    """Each clock's weight in the mean that the others are held against, the reference's last.

    `terms` has the newest second differences of each channel. None if too few channels have any.
    """
    present = ~np.isnan(terms)
    witnesses = witnesses_among(present) & witnesses_among(present[:, -_NEWEST:])
    terms = terms[witnesses][:, present[witnesses].all(axis=0)]
    if len(terms) < 2 or terms.shape[1] < _FEWEST_WEIGHED:
        return None
    products, usable = Products.of(_quiet_terms(terms)), np.append(witnesses, True)
    pairs, weights = pairs_of_a_group(products.mean_products()), np.zeros(len(usable))
    weights[usable] = resolved(pairs, usable[usable], np.array(products.terms)).weights
    return weights


def _with_each_gap_as_one_step(samples: Floats) -> Floats:
    """Bridge the gaps so that whatever changed in one shows at its end, where it is looked for."""
    bridged, invented = filled(samples, "line")
    if not invented.any():
        return samples
    steps, is_in_a_gap = np.diff(bridged), invented[1:] | invented[:-1]
    usual = float(np.nanmedian(steps))
    for start, stop in zip(*true_runs(is_in_a_gap), strict=True):
        bridged[start:stop] = bridged[start] + usual * np.arange(stop - start)
    return bridged


def culprit(alone: Floats, weights: Floats, kind: Kind, at: int) -> int | None:
    """The row that stands out most about this slot, each being a clock less the others' mean.

    An event shows in every row, but against a row's own noise it is largest in its own. Two quiet
    clocks among loud ones score almost alike. Between those the weights decide, by which a row's
    variance is 1 / (w (1 - w)): the event's own row then comes first, however rough they are.
    """
    record = PhaseRecord.of_samples(np.array([*map(_with_each_gap_as_one_step, alone)]), None, kind)
    scores, sizes = np.zeros(len(alone)), np.zeros(len(alone))
    for width in _WIDTHS:
        terms = terms_of(record, MODIFIED, width)
        terms = np.abs(terms - _median(terms))
        largest = np.fmax.reduce(terms[:, max(at - 3 * width - 1, 0) : at + 4], axis=1, initial=0)
        of_this_width = largest / np.fmax(_median(terms)[:, 0], 1e-300)
        if of_this_width.max() > scores.max():
            scores, sizes = of_this_width, largest
    if not scores.any():
        return None
    if not weights[scores.argmax()]:  # it is in no mean, so its events show in no other row
        return int(scores.argmax())
    is_close = scores >= _CLOSE * scores.max()
    return int((is_close * sizes * np.sqrt(weights * (weights.sum() - weights))).argmax())


def _median(rows: Floats) -> Floats:
    """Each row's median, without its NaN."""
    counts = np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True)
    return np.take_along_axis(np.sort(rows, axis=1), counts // 2, axis=1)
