"""How often the alerts fire when they should, and when they should not."""

import numpy as np
from scipy.signal import fftconvolve

from tests.support import oracle
from tests.support.channels import Driven
from tests.validation.studies import records, true_deviation

DAY = 86400
WORSE = {"kind": "degradation", "window": "10m", "baseline": "1d"}
STEPS = {"kind": "jump"}


def watched(alerts):
    return Driven(input="phase", windows=["10m", "1d"], estimators="oadev", alerts=alerts)


def drift_scatter(phases):
    drifts = [2 * DAY * np.polyfit(np.arange(DAY), x[:DAY], 2)[0] for x in phases]
    return float(np.sqrt(np.mean(np.square(drifts))))


def false_alerts(levels, days, seed):
    """All that fires on a healthy clock.

    Its mask is 1.5 times the truth. Its drift limit is the scatter of a day's fitted drift, and its
    offset limit five times the scatter of other such clocks' offsets at the end of as many days.
    """
    phase, *others = records(levels, days * DAY, 13, seed)
    most = 5 * np.sqrt(np.mean([(np.diff(x[::600])[-10:] / 600) ** 2 for x in others]))
    limits = {f"{m}s": 1.5 * float(true_deviation("oadev", levels, m)) for m in 4 ** np.arange(7)}
    channel = watched(
        {
            "worse": WORSE,
            "steps": STEPS,
            "spec": {"kind": "mask", "limits": limits},
            "ageing": {"kind": "drift", "max_per_day": drift_scatter(others)},
            "offset": {"kind": "offset", "window": "10m", "max": float(most)},
        }
    )
    return [change for change in channel.add(phase).news() if change.state == "firing"]


def false_starts(levels, starts):
    """How many healthy clocks raise a drift alert in their first hour, when it is hardest."""
    days = records(levels, DAY, 8, seed=1000)
    alerts = {"ageing": {"kind": "drift", "max_per_day": drift_scatter(days)}}
    return sum(bool(watched(alerts).add(x).changes()) for x in records(levels, 3600, starts, 1001))


def with_gain(levels, gain, rng):
    """Phase whose driving noise is multiplied by `gain`."""
    phase = 0
    for alpha, level in levels.items():
        whole, flicker = divmod(2 - alpha, 2)
        noise = np.sqrt(level) * gain * rng.standard_normal(len(gain))
        if flicker:
            noise = fftconvolve(noise, oracle.impulse_response(1, len(noise)))[: len(noise)]
        for _ in range(whole):
            noise = np.cumsum(noise)
        phase = phase + noise
    return phase


def after_history(alerts, phase, watched_from):
    """Only the end of a long record is watched, as after a restart."""
    channel = watched(alerts)
    channel.channel.extend(phase[:watched_from])
    channel.channel.take_as_past()
    return channel.add(phase[watched_from:])


def doubled_noise(levels, seed):
    """Seconds from the fault's start to the alert, and from its end to the resolution."""
    rng = np.random.default_rng(seed)
    start = DAY + 1300 + int(rng.integers(600))
    slots = np.arange(start + 3000)
    phase = with_gain(levels, 1.0 + ((slots >= start) & (slots < start + 1800)), rng)
    changes = after_history({"worse": WORSE}, phase, DAY).news()
    if [change.state for change in changes] != ["firing", "resolved"]:
        return np.inf, np.inf
    return changes[0].slot - start, changes[1].slot - start - 1800


def phase_step(levels, seed):
    """Seconds until a step of 10 tau0 ADEV(tau0), or for white PM of 10 sigma_x, is reported."""
    rng = np.random.default_rng(seed)
    start = 5000 + int(rng.integers(100))
    phase = with_gain(levels, np.ones(start + 200), rng)
    phase[start:] += 10 * true_deviation("oadev", levels, 1) / (3**0.5 if 2 in levels else 1)
    for change in after_history({"steps": STEPS}, phase, 4500).news():
        if change.details.get("event") == "phase_step" and abs(change.details["slot"] - start) < 3:
            return change.slot - start
    return np.inf
