"""The streaming analyser: samples on an even grid in, reports for sliding windows out."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from stabvard.errors import OptionError
from stabvard.monitor.moments import RunningMoments
from stabvard.monitor.options import DEFAULT_CONFIDENCE, Options, Taus, make_options, octaves
from stabvard.monitor.passes import WindowPass
from stabvard.monitor.report import Report
from stabvard.monitor.ring import Record, Ring
from stabvard.monitor.samples import MAX_MAGNITUDE, Converter, checked_samples, converter
from stabvard.monitor.summary import NOISE_FAMILIES, Summary, family_of
from stabvard.monitor.sums import Family, RunningSums
from stabvard.stats.arrays import Floats
from stabvard.stats.estimators import ALLAN, MODIFIED
from stabvard.units import Duration, plain, slots_in

MAX_WINDOW_SLOTS = 500_000_000
_SINGLES_PER_FOLD = 2048


class _Plan:
    """The sizes and sums that some options and a longest window call for."""

    def __init__(self, options: Options, longest: int) -> None:
        self.block = min(max(1 << (longest.bit_length() + 1) // 2, 16), 1024)
        self.chunk = (64 if longest > 1 << 20 else 16) * self.block
        self.capacity = longest + self.chunk + 2 * self.block + 2
        incremental = [estimator for estimator in options.estimators if estimator.incremental]
        self.families = list(dict.fromkeys(family_of(estimator) for estimator in incremental))
        self.factors = {m for row in incremental for m in options.factors(row, longest)}
        if options.confidence is not None:
            self.families = list(dict.fromkeys([*self.families, *NOISE_FAMILIES]))
            self.factors |= set(octaves(longest // 2))
            for estimator in options.estimators:
                if estimator.method == "fft":
                    self.factors |= set(options.factors(estimator, longest))
        self.families = self.families or [Family(ALLAN)]


def memory_needed(options: Options, longest: int) -> int:
    """Bytes that a monitor holds once its longest window is full and has had gaps."""
    plan = _Plan(options, longest)
    ring = (plan.capacity + plan.chunk) * Ring.bytes_per_slot(options.kind == "frequency")
    per_block = RunningSums.bytes_per_block(len(plan.factors), len(plan.families))
    return ring + (plan.capacity // plan.block + 2) * per_block


def window_length(window: Duration, options: Options) -> int:
    length = slots_in(window, options.tau0, "windows")
    if length > MAX_WINDOW_SLOTS:
        raise OptionError(
            "windows",
            f"{window} holds {length:,} samples and the limit is {MAX_WINDOW_SLOTS:,}; "
            "shorten it or raise tau0",
        )
    return length


class Monitor:
    """Stability of one series over sliding windows, at a cost of O(taus) for each sample.

    input: "phase" in seconds, "frequency" (fractional, or in Hz with `nominal`) or "period".
    taus: "octave", "decade" or durations that are multiples of `tau0`.
    fft_detrend: what the FFT estimators take out of the frequency: linear, none or circular.
    confidence: of `lower` and `upper`. None skips noise type, bias and bounds.
    noise: pins the noise type, by name or alpha, instead of identifying it.
    remove_drift: takes the fitted drift out of the time-domain estimators too.

    Samples are `tau0` apart, and NaN is a gap. Not thread-safe.
    """

    _convert: Converter | None = None

    def __init__(
        self,
        *,
        tau0: Duration = 1.0,
        input: str | None = None,
        nominal: float | str | None = None,
        windows: Iterable[Duration],
        estimators: str | Iterable[str] | None = None,
        taus: Taus = "octave",
        fft_detrend: str = "linear",
        confidence: float | None = DEFAULT_CONFIDENCE,
        noise: int | str | None = None,
        remove_drift: bool = False,
    ) -> None:
        kind, self._convert = converter(input, tau0, nominal)
        options = make_options(
            tau0=tau0,
            input=kind,
            estimators=estimators,
            taus=taus,
            fft_detrend=fft_detrend,
            confidence=confidence,
            noise=noise,
            remove_drift=remove_drift,
        )
        if isinstance(windows, str) or not isinstance(windows, Iterable):
            windows = [windows]
        self._start(options, [window_length(window, options) for window in windows], 0)

    @classmethod
    def from_options(cls, options: Options, lengths: Iterable[int], first_slot: int = 0) -> Self:
        """Windows are given in intervals. `first_slot` numbers the first sample to come."""
        monitor = cls.__new__(cls)
        monitor._start(options, list(lengths), first_slot)
        return monitor

    def _start(self, options: Options, lengths: list[int], first_slot: int) -> None:
        if not lengths:
            raise OptionError("windows", "give at least one, such as [86400]")
        self.options = options
        self.lengths = lengths
        self._plan = plan = _Plan(options, max(lengths))
        summed = options.kind == "frequency"
        self._ring = Ring(plan.capacity, plan.chunk, summed=summed, first=first_slot)
        means = [ALLAN, MODIFIED] * (options.confidence is not None or options.remove_drift)
        self._sums = RunningSums(self._ring, plan.factors, plan.families, plan.block, means)
        self._moments = RunningMoments(self._ring, plan.block)
        self._singles: list[float] = []
        self._breaks: list[int] = []

    @property
    def next_slot(self) -> int:
        return self._ring.end - self._ring.summed + len(self._singles)

    @property
    def first_slot(self) -> int:
        """The earliest slot that can be rewritten."""
        return self._ring.first

    def sample(self, slot: int) -> float | None:
        """The sample in a slot, NaN for a gap, or None if it is no longer held."""
        self._flush()
        ring = self._ring
        if not max(ring.first, ring.end - 1 - max(self.lengths)) <= slot < self.next_slot:
            return None
        record = ring.record(slot, slot + 1 + ring.summed)
        return float((record.steps() if ring.summed else record.phase())[0])

    def add(self, values: ArrayLike) -> None:
        """Append one sample or an array of them."""
        if isinstance(values, float) and not (abs(values) > MAX_MAGNITUDE or self._convert):
            self._singles.append(values)
            if len(self._singles) >= _SINGLES_PER_FOLD:
                self._flush()
            return
        samples = checked_samples(values)
        self._flush()
        self._append(self._convert(samples) if self._convert else samples)

    def add_gap(self, count: int) -> None:
        """Append `count` missing samples, at no more cost than one window of them."""
        if count < 0:
            raise OptionError("count", "a gap cannot be negative")
        self._flush()
        if count < self._ring.capacity:
            self._append(np.broadcast_to(np.nan, count))
            return
        self._ring.forget(count)
        self._sums.forget()
        self._moments.forget()

    def add_break(self) -> None:
        """The next phase sample has a new origin, so no term may join it to earlier ones.

        Frequency samples have no origin, and a break between them means nothing.
        """
        self._flush()
        if not self._ring.summed and self._ring.end > self._ring.first:
            oldest = self._ring.end - self._ring.capacity
            kept = (slot for slot in self._breaks if oldest < slot < self._ring.end)
            self._breaks = [*kept, self._ring.end]

    def rewind(self, slot: int) -> None:
        """Take back the samples from `slot` on. At least as many must be added again."""
        self._flush()
        end = slot + self._ring.summed
        assert self._ring.first + self._ring.summed <= end <= self._ring.end
        if self._ring.end - end > self._plan.block:
            self._replay_kept(end)
            return
        self._ring.truncate(end)
        self._breaks = [at for at in self._breaks if at < end]
        self._sums.restart_at(end)
        self._moments.restart_at(end)

    def _replay_kept(self, end: int) -> None:
        """A deep rewind would need slots that the ring has dropped, so start afresh."""
        ring = self._ring
        start = min(max(ring.first, ring.end - 1 - max(self.lengths)), end - ring.summed)
        record = ring.record(start, end)
        breaks = [at for at in self._breaks if start < at < end]
        self._start(self.options, self.lengths, start)
        samples = record.steps() if ring.summed else record.phase()
        for index, stretch in enumerate(np.split(samples, [at - start for at in breaks])):
            if index:
                self.add_break()
            self._append(stretch)

    def report(self, window: Duration | None = None) -> Report:
        """The result for one of the windows, by default the longest, with all that was added."""
        length = max(self.lengths) if window is None else window_length(window, self.options)
        if length not in self.lengths:
            known = ", ".join(plain(own * self.options.tau0) for own in self.lengths)
            raise OptionError("window", f"{window} is not one of this monitor's: {known} s")
        summary = self.summary(length)
        if not self.options.needs_pass:
            return summary.report
        result = WindowPass(self.record(length), summary).run()
        return result.joined_to(summary.report, self.options.estimators)

    def summary(self, length: int) -> Summary:
        """The running sums of the newest `length` intervals."""
        start = self._window_start(length)
        samples, trend, occupancy = self._moments.window(start, self._breaks)
        slots = self._ring.end - start
        return Summary(
            options=self.options,
            length=length,
            intervals=max(slots - 1, 0),
            slots=slots - self._ring.summed,
            samples=samples,
            sums=self._sums.window(start),
            trend=trend,
            occupancy=occupancy,
        )

    def record(self, length: int) -> Record:
        """A copy of the newest `length` intervals."""
        start = self._window_start(length)
        return self._ring.record(start, self._ring.end)

    def _window_start(self, length: int) -> int:
        self._flush()
        return max(self._ring.first, self._ring.end - 1 - length)

    def _flush(self) -> None:
        if self._singles:
            singles, self._singles = self._singles, []
            self._append(np.array(singles))

    def _append(self, samples: Floats) -> None:
        ring, plan = self._ring, self._plan
        done = 0
        while done < len(samples):
            count = plan.chunk - ring.end % plan.block
            after_break = bool(self._breaks) and self._breaks[-1] == ring.end
            ring.append(samples[done : done + count], after_break=after_break)
            self._sums.fold()
            self._moments.fold()
            done += count
