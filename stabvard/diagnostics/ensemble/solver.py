"""Each clock's own variance, from the variances of all the pairs in an ensemble.

The covariance of a - j with a - k is a's variance, and is (V_aj + V_ak - V_jk) / 2. With three
clocks that is the three-cornered hat (Gray and Allan, 1974). With more, it is averaged over all
pairs j, k, weighted by their inverse variances, so that a noisy clock spoils no other. The clocks
must be independent. Arrays may have any leading axes, such as one for tau.
"""

from math import sqrt
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from stabvard.series.arrays import Bools, Floats
from stabvard.stats.uncertainty.bounds import bound_ratios

Method = Literal["group", "variance", "covariance"]
"""What the channels are: each a clock less one reference, or the pairs A-B, A-C and B-C of a hat
that is solved by their variances or by their covariance."""

_ROUNDS = 3  # of weighting; more change nothing that matters
_WIDEST_RATIO = 1e6  # between two weights, which keeps their sums' differences exact enough


class Resolved(NamedTuple):
    """One value for each clock; NaN where fewer than two others can be used."""

    variances: Floats
    from_others: Floats
    """What the other clocks add to the variance of that estimate, times the degrees of freedom.
    For a hat it is ab + ac + bc, the letters being the variances (Ekstrom and Koppang, 2006)."""
    weights: Floats


def _estimates(pairs: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each clock's variance, and the sum of the products of the weights of two different others."""
    others = weights.sum(axis=-1, keepdims=True) - weights
    products = others**2 - (weights**2).sum(axis=-1, keepdims=True) + weights**2
    usable = np.count_nonzero(weights, axis=-1, keepdims=True) - (weights > 0) >= 2
    products = np.where(usable, products, np.nan)
    once, twice = (np.vecdot(pairs, power[..., None, :]) for power in (weights, weights**2))
    among_all = np.vecdot(weights, once)[..., None]
    return (others * once - twice - among_all / 2 + weights * once) / products, products


def _from_others(variances: Floats, weights: Floats, products: Floats) -> Floats:
    def of_the_others(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=-1, keepdims=True) - values)

    total, squares = of_the_others(weights), weights**2 * variances
    linear = total**2 * of_the_others(squares) - 2 * total * of_the_others(squares * weights)
    linear += of_the_others(squares * weights**2)
    quadratic = of_the_others(squares) ** 2 - of_the_others(squares**2)
    return np.asarray(np.maximum(4 * variances * linear + 2 * quadratic, 0) / products**2)


def resolved(pairs: Floats, usable: Bools, edf: Floats) -> Resolved:
    """Solve a matrix of the pairs' variances. Only `usable` clocks serve to resolve the others."""
    unit = np.maximum(pairs.max(axis=(-2, -1)), 1e-300)[..., None]
    pairs, weights = pairs / unit[..., None], usable.astype(float)
    # Three clocks have but one hat, which no weight can change.
    for _ in range(_ROUNDS if pairs.shape[-1] > 3 else 1):
        estimates, products = _estimates(pairs, weights)
        variances = np.nan_to_num(np.maximum(estimates, 0))
        from_others = _from_others(variances, weights, products)
        # A clock that only seems quiet by chance must not take all the weight.
        assumed = np.maximum(variances, np.sqrt(np.nan_to_num(from_others) / edf[..., None]))
        least = np.where(usable, assumed, 0).max(axis=-1, keepdims=True) / _WIDEST_RATIO + 1e-30
        used, weights = weights, usable * least / np.maximum(assumed, least)
    from_others = _from_others(assumed, used, products)
    return Resolved(estimates * unit, from_others * unit**2, weights)


def pairs_of_a_group(products: Floats) -> Floats:
    """The variances of all pairs of clocks, from the mean products of the channels' terms.

    The reference is the last clock.
    """
    products = np.pad(products, (0, 1))
    squares = products.diagonal()
    return np.asarray(np.maximum(squares + squares[:, None] - 2 * products, 0))


def pairs_of_a_hat(ab: float, ac: float, bc: float) -> Floats:
    return np.array([[0, ab, ac], [ab, 0, bc], [ac, bc, 0]], dtype=float)


def sign_of_a_hat(products: Floats) -> int:
    """1 if A-B and A-C were measured the same way round, and otherwise -1.

    The right signs are those under which the three pairs add up to the least.
    """
    closures = {
        (s, t): s * products[0, 1] + t * products[0, 2] - s * t * products[1, 2]
        for s in (1, -1)
        for t in (1, -1)
    }
    return max(closures, key=closures.__getitem__)[0]


def pairs_of(products: Floats, method: Method, sign: int = 1) -> Floats:
    """The variances of all pairs of clocks, from the mean products of the channels' terms."""
    if method == "group":
        return pairs_of_a_group(products)
    ab, ac, bc = products.diagonal().tolist()
    if method == "covariance":  # with B-C as A-C less A-B, the hat is the Groslambert covariance
        bc = ab + ac - 2 * sign * products[0, 1]
    return pairs_of_a_hat(ab, ac, bc)


def less_the_others(series: Floats, weights: Floats) -> Floats:
    """Each clock less the weighted mean of the others, from a row for each channel of a group.

    The reference gets the last row. A channel with no weight may hold NaN.
    """
    series, used = np.pad(series, ((0, 1), (0, 0))), np.flatnonzero(weights)
    shares = np.broadcast_to(weights[used], (len(weights), len(used))).copy()
    shares[used, np.arange(len(used))] = 0
    return np.asarray(series - (shares / shares.sum(axis=1, keepdims=True)) @ series[used])


def bounds_of(variance: float, edf: float, from_others: float, confidence: float) -> list[float]:
    """A clock's deviation's bounds.

    Its two causes of scatter add as in Graybill and Wang (1980).
    """
    low, high = (float(ratio) ** 2 for ratio in bound_ratios(edf, confidence))
    normal = float(ndtri((1 + confidence) / 2)) ** 2 * from_others / edf
    below = sqrt((variance * (1 - low)) ** 2 + normal)
    above = sqrt((variance * (high - 1)) ** 2 + normal * high)
    return [sqrt(max(variance - below, 0)), sqrt(variance + above)]
