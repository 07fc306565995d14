"""A random lab: three clocks and a thermometer against one reference, and all that befalls them.

It knows what was true, and writes the lines that a logger would have. A new feature joins here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tests.reference.plain import Series

T0 = 1_772_000_000
CLOCKS = "abc"
SENSITIVITY = 3e-10  # of clock c, for each degree
DELAYS = {"a": 35e-9, "b": -5e-9, "c": 0.0}
LIVE = 1500  # seconds


@dataclass(frozen=True)
class Features:
    kind: str
    tagged: bool
    one_stream: bool
    """Whether each channel sees the others' lines too."""
    imported: bool
    thinned: bool
    clock_step: int
    """By how much the logger's clock steps, once."""
    remove_drift: bool
    drop_outliers: bool
    method: str

    @classmethod
    def drawn(cls, rng):
        tagged, thinned = rng.random() < 0.6, rng.random() < 0.2
        return cls(
            kind=str(rng.choice(["phase", "frequency"], p=[0.65, 0.35])),
            tagged=tagged,
            one_stream=rng.random() < 0.5,
            imported=thinned or rng.random() < 0.5,
            thinned=thinned,
            clock_step=int(rng.choice([0, -300, -5000, 4000])) * tagged,
            remove_drift=rng.random() < 0.4,
            drop_outliers=rng.random() < 0.4,
            method=str(rng.choice(["variance", "covariance"])),
        )


class Line(NamedTuple):
    arrival: float
    channel: str
    text: str


class Lab:
    def __init__(self, rng):
        self.rng, self.features = rng, Features.drawn(rng)
        features = self.features
        self.logged = 44_000 if features.thinned else 900 if features.imported else 0
        """The seconds that are in old logs. The live ones follow them."""
        self.seconds = np.arange(self.logged + LIVE)
        self._free = list(
            rng.permutation(np.arange(self.logged + 200, len(self.seconds) - 99, 130))
        )
        self.dates = T0 + self.seconds
        self._origins = np.zeros(len(self.seconds), dtype=int)
        self._stepped_at = self._a_quiet_moment() if features.clock_step else -99
        if features.clock_step:
            self.dates[self._stepped_at :] += features.clock_step
            self._origins[self._stepped_at :] += 1
        if features.imported and not features.tagged:  # nothing ties the counts together
            self._origins[self.logged :] += 1
        swings = np.convolve(rng.standard_normal(len(self.seconds) + 59), np.hanning(60), "valid")
        self.temperature = 22 + swings / 5
        self._reference = self._noise(1e-10)
        self.as_read, self.wild, self._sent, self._unlocked = {}, {}, {}, {}
        self.drifts = {}
        for name in CLOCKS:
            self._measure(name)
        self.exclusion = None
        """The channel and the dates of a stretch that the operator must leave out."""
        self._excluded = dict.fromkeys(CLOCKS, np.zeros(len(self.seconds), dtype=bool))
        if features.tagged and features.clock_step >= 0:
            self._swap_a_cable(*rng.spawn(1))

    def _swap_a_cable(self, rng):
        """Readings are wild for a while, after which the phase may be somewhere else."""
        name, start = str(rng.choice(["b", "c"])), self._a_quiet_moment()
        stop, series = start + 12, self.as_read[name]
        series.values[start:stop] += 1e-6 * rng.standard_normal(stop - start)
        if series.kind == "phase" and rng.random() < 0.5:
            series.values[stop:] += 1e-6
            series.origins[stop:] += 1
        self._excluded[name] = (self.seconds >= start) & (self.seconds < stop)
        self.exclusion = name, int(self.dates[start]), int(self.dates[stop - 1])

    def _without_the_excluded(self, name, series):
        excluded = np.any([self._excluded[each] for each in name], axis=0)
        return series._replace(values=np.where(excluded, np.nan, series.values))

    def stretch(self, name, wanted):
        """The wanted seconds. One that ends in an exclusion ends as a record without it would."""
        excluded = np.any([self._excluded[each] for each in name], axis=0)
        return wanted & ~excluded if excluded[wanted][-1] else wanted

    def _a_quiet_moment(self):
        """A live second that is far from any other mishap."""
        return int(self._free.pop())

    def _noise(self, level):
        """Bounded, so that it has no outliers. In a long log, the first half is louder."""
        gain = np.interp(self.seconds, [18_000, 22_000], [1 + 3 * self.features.thinned, 1])
        return level * gain * self.rng.uniform(-1.7, 1.7, len(self.seconds))

    def _measure(self, name):
        rng, features, seconds = self.rng, self.features, self.seconds
        frequency = self._noise(3e-11) - self._reference + rng.uniform(-1, 1) * 1e-8
        self.drifts[name] = rng.uniform(-1, 1) * 1e-10 / len(seconds)
        frequency += self.drifts[name] * seconds
        if name == "c":
            frequency += SENSITIVITY * (self.temperature - 22)
        values = (
            frequency.copy()
            if features.kind == "frequency"
            else np.append(0, frequency[:-1].cumsum())
        )
        origins, sent = self._origins.copy(), np.ones(len(seconds), dtype=bool)
        sent[self._a_quiet_moment()] = False  # a lost line
        if name == "b":  # an outage, after which an untagged counter may have been reset
            start = self._a_quiet_moment()
            sent[start : start + 40] = False
            if not features.tagged and features.kind == "phase" and rng.random() < 0.5:
                origins[start + 40 :] += 1
                values[start + 40 :] += 1e-3
        if features.imported:
            sent[: int(rng.integers(300))] = False  # the logs begin at different times
            values[rng.integers(400, self.logged - 50, 2)] = np.nan
        # The newest few thousand samples of a thinned window are not yet in its sums.
        wild_at = 30_000 + 500 * CLOCKS.index(name) if features.thinned else self._a_quiet_moment()
        self.wild[name] = (seconds == wild_at) & (name != "b")
        values[self.wild[name]] += 3e-8
        self._sent[name], self._unlocked[name] = sent, np.zeros(len(seconds), dtype=bool)
        if name == "a":  # it loses its lock for a few readings, which are far off
            start = self._a_quiet_moment()
            self._unlocked[name][start : start + 3] = True
            values[start : start + 3] += 1e-6
            origins[start + 3 :] += 1
        self.as_read[name] = Series(features.kind, np.where(sent, values, np.nan), origins)

    def analysed(self, name):
        """What a channel should make its statistics of. `ab` is a less b."""
        first, *second = name
        series, wild = self.as_read[first], self.wild[first]
        if second:
            series, wild = series - self.as_read[second[0]], wild | self.wild[second[0]]
        left_out = (wild & self.features.drop_outliers) | (self._unlocked["a"] & ("a" in name))
        series = self._without_the_excluded(name, series)
        return series._replace(values=np.where(left_out, np.nan, series.values))

    def time_error(self, name):
        """Every reading of a channel, less its delay."""
        first, *second = (self.as_read[each] for each in name)
        series, delays = first - second[0] if second else first, [DELAYS[each] for each in name]
        series = self._without_the_excluded(name, series)
        return series._replace(values=series.values - delays[0] + sum(delays[1:]))

    def _line(self, name, second):
        value = self.temperature[second] if name == "t" else self.as_read[name].values[second]
        more = (" lost" if self._unlocked[name][second] else " ok") if name == "a" else ""
        if name == "b":  # it has a sawtooth, and says what to add to be rid of it
            correction = 1e-8 * (0.37 * second % 1)
            value, more = value - correction, f" {correction!r}"
        return f"{f'{self.dates[second]} ' * self.features.tagged}{name} {float(value)!r}{more}"

    def log(self, name):
        """The date of a channel's first old line, and the lines."""
        seconds = [k for k in range(self.logged) if name == "t" or self._sent[name][k]]
        return T0 + seconds[0], [self._line(name, second) for second in seconds]

    def live_lines(self):
        """In the order in which they come. Some of those with tags are late."""
        lines, rng = [], self.rng
        for second in self.seconds[self.logged :].tolist():
            is_quiet = abs(second - self._stepped_at) > 20 and 20 < second - self.logged < LIVE - 20
            for turn, name in enumerate(CLOCKS + "t"):
                if name == "t" or self._sent[name][second]:
                    delay = 0.05 + 0.02 * turn + rng.uniform(0, 0.015)
                    if self.features.tagged and is_quiet and rng.random() < 0.01:
                        delay += rng.integers(1, 9)
                    lines.append(Line(T0 + second + delay, name, self._line(name, second)))
        return sorted(lines)
