"""Ageing and holdover on clocks that warm up, age and are retuned, and on recorded ones."""

import numpy as np

import stabvard
from stabvard.stats.noise.power_law import covariance
from tests.support import clocks, oracle, recordings

DAY = 86_400
QUICK = {"estimators": "oadev", "taus": [1]}


def noise(rng, alpha, count, factor):
    """Fractional frequency, with an Allan deviation of 1 at this averaging factor."""
    frequency = np.diff(oracle.noise(rng, alpha, count + 1))
    means = frequency[: count // factor * factor].reshape(-1, factor).mean(axis=1)
    return frequency / np.sqrt(np.mean(np.diff(means) ** 2) / 2)


def analyzed(frequency, kind, **options):
    values = frequency if kind == "frequency" else np.append(0, frequency.cumsum())
    return stabvard.analyze(values, input=kind, **QUICK, **options)


def steady(alpha, seed):
    """Whether a clock with a constant drift is called logarithmic, is given a warm-up, and has its
    drift within two uncertainties."""
    rng = np.random.default_rng(seed)
    count = int(clocks.between(rng, 500, 20_000))
    drift = rng.choice([0, 3, 30, 3000]) * 1e-12 / count
    frequency = 1e-12 * noise(rng, alpha, count, count // 64) + drift * np.arange(count)
    found = analyzed(frequency, ("phase", "frequency")[seed % 2]).ageing
    is_held = abs(found.drift_per_day - drift * DAY) < 2 * found.drift_per_day_uncertainty
    return found.model == "logarithmic", found.warm_up > 0, is_held


def ageing(power, seed):
    """Whether it is called logarithmic, whether the present drift and a projection of three record
    lengths are within two uncertainties, and those uncertainties as shares of the true values.

    The record is a third to 300 times the age at its start, and rises by 30 to 30,000 times the
    noise over a 64th of it. A third of the clocks have a warm-up too.
    """
    rng, count = np.random.default_rng(seed), 8000
    power = power or rng.uniform(0.5, 1)
    curve = clocks.logarithmic(4 * count, count * clocks.between(rng, 0.003, 3), power)
    curve *= rng.choice([-1e-12, 1e-12]) * clocks.between(rng, 30, 30_000) / curve[count]
    alpha = int(rng.choice([2, 0, -1, -2]))
    frequency = curve + 1e-12 * noise(rng, alpha, 4 * count, count // 64)
    frequency += (seed % 3 == 0) * 1e-6 * np.exp(-np.arange(4 * count) / rng.uniform(10, 100))
    report = analyzed(frequency[:count], ("phase", "frequency")[seed % 2], project=3 * count)
    drift, found = (curve[count] - curve[count - 1]) * DAY, report.ageing
    later = frequency if alpha == -2 else curve  # only a random walk's noise is there to stay
    change, [projection] = later[-1] - later[count], report.projections
    return (
        found.model == "logarithmic",
        abs(found.drift_per_day - drift) < 2 * found.drift_per_day_uncertainty,
        abs(projection.frequency_change - change) < 2 * projection.uncertainty,
        found.drift_per_day_uncertainty / abs(drift),
        projection.uncertainty / abs(curve[-1] - curve[count]),
    )


def forecast_errors(phase, start, end, horizons, frequency=None):
    """For each horizon: the error of a forecast from `end`, its uncertainty, and the error of a
    straight line through the last horizon. NaN where one of them is not known."""
    past = phase[start : end + 1] if frequency is None else frequency[start:end]
    rows = np.full((len(horizons), 3), np.nan)
    if np.isnan(phase[end]) or np.isnan(past).mean() > 0.2:
        return rows
    kind, origin = ("phase", 0) if frequency is None else ("frequency", phase[end])
    for forecast in stabvard.analyze(past, input=kind, holdover=horizons, **QUICK).holdover:
        after = int(forecast.after)
        if after <= end and end + after < len(phase):
            true, line = phase[end + after], 2 * phase[end] - phase[end - after]
            errors = abs(origin + forecast.phase - true), forecast.uncertainty, abs(line - true)
            rows[horizons.index(after)] = errors
    return rows


def scores(errors):
    """Of one horizon's rows: their number, the median error over a straight line's, the share
    within two uncertainties, and the median uncertainty over the median error."""
    errors = errors[~np.isnan(errors).any(axis=1)]
    error, uncertainty, line = np.median(errors, axis=0)
    return len(errors), error / line, np.mean(errors[:, 0] <= 2 * errors[:, 1]), uncertainty / error


def recorded(name, sparser=1):
    """By horizon in slots, the scores of forecasts from all along a recording."""
    frequency = None
    if name in recordings.OBSERVATORIES:
        phase, past, horizons = recordings.observatory(name), 365, [1, 7, 30]
        ends = range(past, len(phase), 11 * sparser)
    elif name == "ocxo":
        frequency, past, horizons = recordings.samples(name)[0], DAY, [60, 600, 3600]
        phase, ends = np.append(0, frequency.cumsum()), range(7200, len(frequency), 100 * sparser)
    else:  # the wild readings are the GPS receiver's, so the truth is without them
        (frequency, true), past, horizons = recordings.resonator(), DAY // 2, [60, 600, 3600]
        phase, ends = np.append(0, true.cumsum()), range(14_400, len(true), 1500 * sparser)
    rows = np.array(
        [forecast_errors(phase, max(k - past, 0), k, horizons, frequency) for k in ends]
    )
    return {horizon: scores(rows[:, index]) for index, horizon in enumerate(horizons)}


def _oven(rng, count, end):
    warm_up = clocks.oven_warm_up(10 * count).reshape(-1, 10).mean(axis=1)
    flicker = clocks.between(rng, 1e-11, 1e-10) * noise(rng, -1, count, 10)
    return warm_up + flicker + 2e-11 * rng.standard_normal(count)


def _crystal_noise(rng, count):
    return 1e-12 * (0.3 * noise(rng, -1, count, 10) + rng.standard_normal(count))


def _warm_up_and_ageing(rng, count, end):
    curve = clocks.logarithmic(count, clocks.between(rng, 20, 2000), rng.choice([1, 0.5]))
    warm_up = 1e-8 * np.exp(-np.arange(count) / rng.uniform(10, 60))
    return (
        curve / curve[-1] * clocks.between(rng, 3e-11, 3e-9) + warm_up + _crystal_noise(rng, count)
    )


def _kinks(rng, count, end):
    return clocks.kinked(rng, count) * clocks.between(rng, 3e-11, 3e-9) + _crystal_noise(rng, count)


def _retuned(rng, count, end):
    is_after = np.arange(count) > end - clocks.between(rng, 8, 600)
    return _crystal_noise(rng, count) + clocks.between(rng, 2e-12, 1e-10) * is_after


SIMULATED = {
    "a real oven's warm-up": _oven,
    "warm-up and logarithmic ageing": _warm_up_and_ageing,
    "ageing with kinks": _kinks,
    "a recent retuning": _retuned,
}
SIMULATED_HORIZONS = [60, 360]


def simulated(name, seed):
    """The errors of forecasts for 10 min and 1 h, from 2 to 12 h of readings at 10 s."""
    rng = np.random.default_rng(seed)
    end = int(clocks.between(rng, 720, 4320))
    phase = np.append(0, SIMULATED[name](rng, end + 360, end).cumsum())
    return forecast_errors(phase, 0, end, SIMULATED_HORIZONS)


PURE_HORIZONS = [10, 100, 1000]


def _ideal_forecast(phase, alpha, horizon):
    """Kriging with the true noise and a free drift, by its textbook equations."""
    ages = np.unique(
        np.append(np.geomspace(1, len(phase), 110), np.linspace(1, len(phase), 50)).round()
    )
    times = np.append(1 - ages, horizon)
    covariances = covariance(alpha, times[:, None] - times)
    covariances /= np.abs(covariances).max()
    trend = np.vander(times / len(phase), 3)
    system = np.block([[covariances[:-1, :-1], trend[:-1]], [trend[:-1].T, np.zeros((3, 3))]])
    weights = np.linalg.solve(system, np.append(covariances[:-1, -1], trend[-1]))[:-3]
    return weights @ phase[-ages.astype(int)]


def pure(alpha, seed):
    """For each horizon from 5000 samples: the error, the uncertainty, and ideal kriging's error."""
    rng, slots = np.random.default_rng(seed), np.arange(6000)
    phase = oracle.noise(rng, alpha, 6000) + 5 * slots + 1e-5 * slots**2 * rng.integers(2)
    rows = forecast_errors(phase, 0, 4999, PURE_HORIZONS)
    rows[:, 2] = [
        abs(_ideal_forecast(phase[:5000], alpha, h) - phase[4999 + h]) for h in PURE_HORIZONS
    ]
    return rows
