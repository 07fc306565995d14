"""Whether each fault is still caught on a clock with a bad past, and coarse ones stay quiet."""

from copy import deepcopy

import numpy as np

from stabvard.channel.sampled import Channel
from stabvard.channel.state import History
from tests.support import clocks
from tests.support.channels import Driven, channel_config
from tests.validation.alert_studies import DAY, STEPS, WORSE

HOUR, AFTER = 3600, 1000
DEADLINES = {
    "more noise": 900,
    "phase step": 120,
    "frequency step": 120,
    "frozen reading": 900,
    "walk past a limit": 60,
}


def warm_up(rng, phase, quiet_from, step):
    """A crystal oven's from power-on, as large against this clock's noise as against its own."""
    deviation = np.sqrt(np.mean(np.diff(phase, 2) ** 2) / 2)
    return phase + clocks.oven_warm_up(len(phase)).cumsum() * deviation / 2e-10


def earlier_fault(rng, phase, quiet_from, step):
    """Ten times the noise, a frozen reading and a large step, in any order."""
    phase, length = phase.copy(), int(rng.integers(600, 1500))
    loud, frozen, stepped = quiet_from - length * rng.permutation([1, 2, 3])
    phase[loud : loud + length] += 3 * step * rng.standard_normal(length)
    phase[frozen : frozen + length] = phase[frozen]
    phase[stepped:] += 100 * step
    return phase


def bursts(rng, phase, quiet_from, step):
    """Of 10 to 200 wild readings, about every 20 minutes."""
    phase = phase.copy()
    for start in rng.integers(quiet_from - 200, size=quiet_from // 1200):
        length = int(clocks.between(rng, 10, 200))
        phase[start : start + length] += (
            clocks.between(rng, 30, 1e6) * step * rng.normal(size=length)
        )
    return phase


def recurring_steps(rng, phase, quiet_from, step):
    """To and fro about every 15 minutes: as an interpolator's, or a thousand times the noise."""
    flips = np.zeros(len(phase))
    flips[rng.integers(quiet_from, size=quiet_from // 900)] = 1
    return phase + rng.choice([8, 1000]) * step * (flips.cumsum() % 2)


def outage(rng, phase, quiet_from, step):
    phase = phase.copy()
    phase[int(rng.integers(HOUR, quiet_from - 600)) : quiet_from] = np.nan
    return phase


def restart(rng, phase, quiet_from, step):
    """The counter is reset meanwhile. `outcomes` restarts the channel itself."""
    phase = phase.copy()
    phase[quiet_from - 60 : quiet_from] = np.nan
    phase[quiet_from:] += 1e6 * step
    return phase


PASTS = {
    "warm-up": warm_up,
    "earlier fault": earlier_fault,
    "bursts": bursts,
    "recurring steps": recurring_steps,
    "outage": outage,
    "restart": restart,
}


def _watched_through(phase, limits, restart_at):
    alerts = {"worse": WORSE, "steps": STEPS, "far": {"kind": "limit"}}
    alerts["far"] |= {key: f"{bound!r}s" for key, bound in limits.items()}
    spec = channel_config(input="phase", windows=["10m", "1d"], estimators="oadev", alerts=alerts)
    driven = Driven(Channel(spec, History())).add(phase[:restart_at])
    if restart_at is not None:
        driven = Driven(Channel(spec, driven.channel.handed_over(History())))
        driven.intake.timeline.broken = True
        driven.add(phase[restart_at:])
    driven.channel.news.clear()
    return driven


def _delay(before, later_phase, alert, start, event=None):
    """Seconds until the alert tells of a fault, by firing or as a further event while it fires."""
    for change in deepcopy(before).add(later_phase).news():
        is_told = change.alert == alert and change.state in ("firing", "repeated")
        if is_told and change.slot >= start and change.details.get("event") == event:
            return change.slot - start
    return np.inf


def outcomes(past, seed):
    """Each fault's delay, and the alerts that could not judge just before it.

    The clock is of any kind. Its fault comes after 3 to 8 hours, and 15 to 90 minutes after the
    last of its bad past.
    """
    rng = np.random.default_rng([seed, 2])
    make = list(clocks.KINDS.values())[seed % len(clocks.KINDS)]
    start = int(rng.integers(3 * HOUR, 8 * HOUR))
    quiet_from, slots = start - int(rng.integers(900, 5400)), np.arange(start + AFTER)
    healthy, noisier = (
        make(np.random.default_rng(seed), 1.0 + more * (slots >= start)) for more in (0, 1)
    )
    step = clocks.largest_usual_step(healthy)
    phase = PASTS[past](rng, healthy, quiet_from, step)
    later, lately = phase[start:], phase[start - 900 :]
    room = np.ptp(lately)
    limits = {"min": float(lately.min() - room), "max": float(lately.max() + room)}
    before = _watched_through(phase[:start], limits, quiet_from if past == "restart" else None)
    walking = later + 4 * room * np.arange(AFTER) / 900
    crossing = start + int(np.argmax(walking > limits["max"]))
    faults = (
        (later + (noisier - healthy)[start:], "worse", start),
        (later[:200] + 3 * step, "steps", start, "phase_step"),
        (later[:200] + step * np.arange(1, 201), "steps", start, "frequency_step"),
        (np.full(AFTER, later[0]), "stuck", start),
        (walking, "far", crossing),
    )
    delays = {name: _delay(before, *fault) for name, fault in zip(DEADLINES, faults, strict=True)}
    statuses = (alert.status() for alert in before.channel.alerts)
    return delays, [status.name for status in statuses if not status.informed]


def false_alerts(kind, seed):
    """In one day from the clock's first sample. `kind` is one of `clocks.COARSE_KINDS`."""
    input, values = clocks.COARSE_KINDS[kind](np.random.default_rng(seed), DAY)
    alerts = {"worse": WORSE, "steps": STEPS}
    channel = Driven(input=input, estimators="oadev", alerts=alerts).add(values)
    return [change for change in channel.news() if change.state == "firing"]
