"""Studies of groups, sensors and holdover, on clocks and rooms that are made here."""

import gzip
from collections import defaultdict

import numpy as np
from scipy.signal import lfilter

import stabvard
from stabvard.channel.channel_set import ChannelSet
from tests.support import oracle, recordings
from tests.support.channels import configured, driven_set
from tests.support.daemons import T0
from tests.support.runs import document

GROUP_ALERTS = {"worse": {"kind": "degradation", "window": 600}, "steps": {"kind": "jump"}}
NAMES = "abcd"


class GroupRun:
    """Channels that are fed in step, as a counter with several inputs does."""

    def __init__(self, names, alerts=None, **defaults):
        config = document(
            {name: {} for name in names}, input="phase", estimators="oadev", **defaults
        )
        config["groups"] = {"lab": {"channels": list(names), "alerts": alerts or {}}}
        self.channels, self.names = ChannelSet(), names
        for spec in configured(config).channels.values():
            self.channels.add(spec)

    def add(self, rows, step=10):
        """A row of None is a channel that is silent."""
        for start in range(0, len(rows[0]), step):
            for name, row in zip(self.names, rows, strict=True):
                if row is not None:
                    self.channels.members[name].extend(row[start : start + step])
            self.channels.catch_up()
        return self

    def clock(self, name):
        return self.channels.members[f"lab.{name}"]

    def named(self):
        """Each clock and alert that has fired."""
        clocks = {name: self.clock(name) for name in (*self.names, "reference")}
        assert not any(clock.errors for clock in clocks.values())
        news = ((name, change) for name, clock in clocks.items() for change, _ in clock.news)
        return {(name, change.alert) for name, change in news if change.state == "firing"}


def five_clocks(rng, count):
    """Their levels, which differ up to threefold, and their noise. The last is the reference."""
    levels = 1e-11 * rng.permutation(np.geomspace(1, 3, 5))
    return levels, levels[:, None] * rng.standard_normal((5, count))


def against_the_last(frequencies):
    phases = frequencies.cumsum(axis=1)
    return phases[:-1] - phases[-1]


def recovery(trials, seed=0):
    """{tau: (the worst relative error, share in the 95 % bounds, share resolved)}, of 10,000 s."""
    outcomes = defaultdict(list)
    for rng in map(np.random.default_rng, range(seed, seed + trials)):
        levels, noise = five_clocks(rng, 10_000)
        run = GroupRun(NAMES, confidence=0.95, taus=[1, 16, 256, 1024], windows=[10_000])
        run.add(against_the_last(noise), 10_000)
        for name, level in zip((*NAMES, "reference"), levels, strict=True):
            for point in run.clock(name).report(10_000).points:
                truth = level / point.tau**0.5
                outcomes[point.tau].append(
                    (abs(point.value / truth - 1), point.lower <= truth <= point.upper)
                    if point.reliable
                    else (np.nan, np.nan)
                )
    tables = {tau: np.array(rows, dtype=float).T for tau, rows in outcomes.items()}
    return {
        tau: (np.nanmax(errors), np.nanmean(held), np.mean(~np.isnan(held)))
        for tau, (errors, held) in tables.items()
    }


def blames_rightly(fault, seed):
    """Whether a clock that gets four times worse, or steps by 20 of its sigmas, alone is named."""
    rng, culprit = np.random.default_rng(seed), seed % 5
    levels, noise = five_clocks(rng, 4200)
    if fault == "worse":
        noise[culprit, 3300:] *= 4
    else:
        noise[culprit, 3300] += 20 * levels[culprit]
    phases, run = against_the_last(noise), GroupRun(NAMES, GROUP_ALERTS)
    run.add(phases[:, :3000], 500).add(phases[:, 3000:], 30)
    names = {name for name, _ in run.named()}
    return names == {(*NAMES, "reference")[culprit]} and any(
        alert == fault for _, alert in run.named()
    )


def galileo_clocks():
    lines = gzip.decompress(recordings.path("rinex/satellites-3.00.clk.gz").read_bytes()).decode()
    clocks = defaultdict(list)
    for row in (line.split() for line in lines.splitlines() if line.startswith("AS E")):
        clocks[row[1]].append(float(row[9]))
    return {name: np.array(phase) for name, phase in clocks.items() if len(phase) == 2880}


def named_among_galileo(clocks, culprit, seed):
    """White frequency noise of four times the usual level is added from 16 h on."""
    rng, names = np.random.default_rng(seed), list(clocks)
    usual = np.median([np.diff(phase, 2).std() for phase in clocks.values()]) / 2**0.5
    added = (4 * usual * rng.standard_normal(2880) * (np.arange(2880) > 1920)).cumsum()
    rows = [phase + added * (culprit in (name, "reference")) for name, phase in clocks.items()]
    run = GroupRun(names, {"worse": {"kind": "degradation", "window": "1h"}}, tau0=30)
    return {name for name, _ in run.add(rows, 40).named()}


def room(rng, count):
    """Degrees: a daily cycle, perhaps an air conditioner, and a wander of some hours."""
    slots, turns = np.arange(count), rng.uniform(0, 2 * np.pi, 2)
    daily = rng.uniform(0, 1) * np.sin(2 * np.pi * slots / 8640 + turns[0])
    cycle = rng.choice([0, 0.3]) * np.sin(2 * np.pi * slots / rng.uniform(60, 240) + turns[1])
    return 22 + daily + cycle + lfilter([0.02], [1, -0.999], rng.standard_normal(count))


def fitted(rng, alpha, coefficient, lag, is_a_delay):
    """A day at 10 s of a clock that ages, and of a thermometer that reads to 0.01 degrees."""
    warmth = room(rng, 2 * 8640)
    pole = np.exp(-10 / lag)
    felt = (
        np.roll(warmth, round(lag / 10))
        if is_a_delay
        else lfilter([1 - pole], [1, -pole], warmth - 22)
    )
    noise = np.diff(oracle.noise(rng, alpha, 8641))
    noise *= 3e-13 / np.std(noise.reshape(-1, 60).mean(axis=1))
    frequency = noise + coefficient * felt[8640:] + 1e-10 * np.arange(8640) / 8640
    read = np.round(warmth[8640:] + 0.005 * rng.standard_normal(8640), 2)
    options = {"input": "frequency", "tau0": 10, "estimators": "oadev", "taus": [640]}
    return stabvard.analyze(frequency, environment={"room": read}, **options).sensitivities[0]


def sensors(alpha, trials, seed=0):
    """Shares: coefficient within 5 %, lag within 20 %, within two uncertainties, false claims."""
    outcomes = []
    for trial in range(trials):
        rng = np.random.default_rng(seed + trial)
        lag = rng.uniform(150, 1500)
        found, unrelated = (fitted(rng, alpha, size, lag, trial % 2) for size in (2e-11, 0))
        miss = abs(found.coefficient - 2e-11)
        outcomes.append(
            (
                miss < 1e-12,
                abs(found.lag / lag - 1) < 0.2,
                miss < 2 * found.uncertainty,
                unrelated.significant,
            )
        )
    return np.mean(outcomes, axis=0)


def fast_and_slow(seed):
    """A supply's and a room's coefficients over the true ones, and their relative uncertainties.

    The supply is read each second and the room each two minutes. The rows are for each sensor
    named alone, and then for both named together.
    """
    rng, count = np.random.default_rng(seed), 28_800
    supply = 0.01 * lfilter([0.14], [1, -0.99], rng.standard_normal(count))
    warmth = np.repeat(room(rng, count // 10), 10)
    noise = np.diff(oracle.noise(rng, int(rng.choice([0, -1, -2])), count + 1))
    noise *= 1e-11 / np.std(np.diff(noise.reshape(-1, 600).mean(axis=1)))
    truth = {"supply": 2.1e-9, "room": 2e-10}
    frequency = noise + truth["supply"] * supply + truth["room"] * warmth
    channels = {
        "supply": ({"input": "environment"}, 12 + supply + 1e-4 * rng.standard_normal(count)),
        "room": ({"input": "environment", "tau0": 120}, np.round(warmth[::120], 2)),
    }
    for names in (["supply"], ["room"], ["supply", "room"]):
        keys = {"input": "frequency", "estimators": "oadev", "taus": [1], "environment": names}
        channels["+".join(["clock", *names])] = keys, frequency
    members = driven_set(document({name: keys for name, (keys, _) in channels.items()}))
    members = {member.channel.spec.name: member for member in members}
    for name, (keys, values) in channels.items():
        step = keys.get("tau0", 1)
        members[name].send(
            *(f"{T0 + step * k} {x!r}" for k, x in enumerate(values.tolist()))
        ).fold()
    return [
        (found.coefficient / truth[found.name], found.uncertainty / truth[found.name])
        for name in list(channels)[2:]
        for found in members[name].channel.full_report(86_400).sensitivities
    ]
