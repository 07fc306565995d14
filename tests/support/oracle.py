"""Slow, plain formulas that share no code with the product."""

from math import comb

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import fftconvolve

FILTERS = {  # order, modified, overlapping
    "adev": (1, False, False),
    "oadev": (1, False, True),
    "mdev": (1, True, True),
    "hdev": (2, False, False),
    "ohdev": (2, False, True),
    "mhdev": (2, True, True),
    "f_oadev": (1, False, True),
    "f_ohdev": (2, False, True),
    "f_mdev": (1, True, True),
}


def nist_frequency():
    n, values = 1234567890, []
    for _ in range(1000):
        values.append(n / 2147483647)
        n = 16807 * n % 2147483647
    return np.array(values)


def differences(x, m, order):
    for _ in range(order + 1):
        x = x[m:] - x[:-m]
    return x


def naive(samples, kind, name, m, first_slot=0, tau0=1.0):
    """(deviation, terms) of phase or frequency samples with NaN gaps, or None with no terms."""
    if name == "tdev":
        modified = naive(samples, kind, "mdev", m, first_slot, tau0)
        return modified and (modified[0] * m * tau0 / 3**0.5, modified[1])
    order, modified, overlapping = FILTERS[name]
    samples = np.asarray(samples, dtype=np.longdouble)
    if kind == "frequency":
        holes = np.concatenate(([0], np.cumsum(np.isnan(samples))))
        present = samples[~np.isnan(samples)]
        centred = samples - (np.median(present) if len(present) else 0)
        x = np.concatenate(([0], np.cumsum(np.nan_to_num(centred)))) * tau0
    else:
        holes, x = np.zeros(len(samples)), samples
    terms, span = differences(x, m, order), (order + 1) * m
    if modified:
        if len(terms) < m:
            return None
        groups = np.lib.stride_tricks.sliding_window_view(terms, m)
        count = np.sum(~np.isnan(groups), axis=1)
        terms = np.nansum(groups, axis=1) / np.where(10 * count >= 9 * m, count, np.nan)
        span += m - 1
    keep = ~np.isnan(terms) & (holes[span:] == holes[: len(terms)])
    if not overlapping:
        keep &= (first_slot + np.arange(len(terms))) % m == 0
    if not keep.any():
        return None
    variance = np.mean(terms[keep] ** 2) / comb(2 * order, order)
    return float(np.sqrt(variance)) / (m * tau0), int(keep.sum())


def detrend(y, how):
    """Works on the first axis, so that it also maps a matrix."""
    t = np.arange(len(y)).reshape((-1,) + (1,) * (y.ndim - 1))
    if how == "linear":
        slope, offset = np.polyfit(t.ravel(), y, 1)
        return y - t * slope - offset
    return y - t * (y[-1] - y[0]) / (len(y) - 1) if how == "circular" else y


def integrate(y):
    return np.concatenate((np.zeros_like(y[:1]), np.cumsum(y, axis=0)))


def filtered(x, m, order, modified):
    """Terms scaled so that the variance is their mean square; works on the first axis."""
    terms = differences(x, m, order) / (m * np.sqrt(comb(2 * order, order)))
    if modified:
        running = integrate(terms)
        terms = (running[m:] - running[:-m]) / m
    return terms


def periodic_terms(y, m, order, modified):
    repeated = np.concatenate([y] * (order + 3))
    return filtered(integrate(repeated), m, order, modified)[: len(y)]


def terms_of(name, x, m, how="none"):
    """The terms of any quadratic estimator; `how` is the detrending of the frequency."""
    y = detrend(np.diff(x, axis=0), how)
    x = integrate(y)
    if name == "totdev":
        wide = np.concatenate((2 * x[0] - x[m - 1 : 0 : -1], x, 2 * x[-1] - x[-2 : -m - 1 : -1]))
        return filtered(wide, m, 1, False)
    if name == "pdev":
        if m == 1:
            return filtered(x, 1, 1, False)
        count = len(x) - 2 * m
        parts = (((m - 1) / 2 - k) * (x[k:][:count] - x[k + m :][:count]) for k in range(m))
        return sum(parts) * np.sqrt(72) / m**3
    order, modified, overlapping = FILTERS[name]
    if name.startswith("f_"):
        return periodic_terms(y, m, order, modified)
    return filtered(x, m, order, modified)[:: 1 if overlapping else m]


def impulse_response(alpha, length):
    k = np.arange(1, length)
    return np.concatenate(([1.0], np.cumprod((k - 1 + (2 - alpha) / 2) / k)))


def total_runs(values, m):
    """NIST SP 1065's recipe, run by run: the mean square of second differences of m-means."""
    squares = []
    for start in range(len(values) - 3 * m + 1):
        run, half = values[start : start + 3 * m], 3 * m // 2
        run = run - np.arange(3 * m) * (run[-half:].mean() - run[:half].mean()) / (3 * m - half)
        means = np.convolve(np.concatenate((run[::-1], run, run[::-1])), np.ones(m) / m, "valid")
        squares.append(np.mean((means[: 6 * m] - 2 * means[m : 7 * m] + means[2 * m : 8 * m]) ** 2))
    return np.mean(squares)


def theo1(phase, m):
    count = len(phase) - m
    ends = phase[:count] + phase[m:]
    terms = (
        ends - phase[k : k + count] - phase[m - k : m - k + count] for k in range(1, m // 2 + 1)
    )
    return sum(np.mean(at_k**2) / k for k, at_k in enumerate(terms, 1)) / (0.75 * m**2)


def noise(rng, alpha, length):
    """Phase of fractional-difference noise, cut from a record four times longer."""
    whole, flicker = divmod(2 - alpha, 2)
    x = rng.standard_normal(4 * length if flicker else length)
    if flicker:
        x = fftconvolve(x, impulse_response(1, len(x)))[3 * length : 4 * length]
    for _ in range(whole):
        x = np.cumsum(x)
    return x


def noise_matrix(alpha, length):
    """L such that phase = L w for white w, with a past three times as long for flicker noise."""
    past = 3 * length if alpha % 2 else 0
    response = impulse_response(alpha, past + length)
    return toeplitz(response, np.zeros_like(response))[past:]


def true_variance(name, alpha, m):
    """The sum of squares of the filter's response to one innovation."""
    targets = {"totdev": "oadev", "adev": "oadev", "theo1": "oadev", "theoh": "oadev"}
    targets |= {"hdev": "ohdev", "htotdev": "ohdev", "mtotdev": "mdev"}
    plain = targets.get(name, name.removeprefix("f_"))
    x = np.concatenate((np.zeros(5 * m), impulse_response(alpha, 200 * m if alpha % 2 else 5 * m)))
    return float(np.sum(terms_of(plain, x, m) ** 2))


def dense_quality(name, levels, length, m, how="none", keep=None, prepare=lambda x: x):
    """(edf, bias ratio) of an estimator on `length` intervals of noise {alpha: level}."""
    matrix = np.hstack([np.sqrt(v) * noise_matrix(a, length + 1) for a, v in levels.items()])
    terms = terms_of(name, prepare(matrix), m, how)
    terms = terms if keep is None else terms[keep]
    covariance = terms @ terms.T
    truth = sum(level * true_variance(name, alpha, m) for alpha, level in levels.items())
    total = np.trace(covariance)
    return total**2 / np.sum(covariance**2), total / len(terms) / truth
