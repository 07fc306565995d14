"""The streaming analyser: samples on an even grid in, reports for sliding windows out."""

from array import array
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.excluder import Excluder
from stabvard.analysis.options import (
    DEFAULT_CONFIDENCE,
    Durations,
    Taus,
    make_options,
    sensor_options,
)
from stabvard.analysis.report import Report
from stabvard.api.samples import checked_samples, converter
from stabvard.diagnostics.full_pass import full_report
from stabvard.diagnostics.sensors.readings import LEAD
from stabvard.diagnostics.timed_series import TimedSeries
from stabvard.errors import OptionError
from stabvard.running.thinning.digest import thinning_for
from stabvard.series.alignment import FAR
from stabvard.series.arrays import Floats
from stabvard.series.exclusions import excluded_runs, parsed_exclusion, times_for_exclusions
from stabvard.series.strip import MAX_MAGNITUDE, Strip
from stabvard.series.time_map import Anchor, TimeMap
from stabvard.units import Duration, plain

_SAMPLES_PER_FOLD = 32768  # enough to spread the cost of NumPy's calls thin. A round number


class Monitor:
    """Stability of one series over sliding windows, at a cost of O(taus) for each sample.

    input: "phase" in seconds, "frequency" (fractional, or in Hz with `nominal`) or "period".
    taus: "octave", "decade" or durations that are multiples of `tau0`.
    fft_detrend: what the FFT estimators take out of the frequency: linear, none or circular.
    confidence: of `lower` and `upper`. None skips noise type, bias and bounds.
    noise: pins the noise type, by name or alpha, instead of identifying it.
    remove_drift: takes the fitted drift out of the time-domain estimators too.
    thin: keeps windows of over 2^22 samples in bounded memory, by thinning their long taus.
    holdover: how long after the last sample the phase is forecast.
    holdover_limit: time errors, for each of which the report says how long it will hold.
    project: how long after the last sample the change of the frequency is projected.
    environment: the names of sensors, whose readings `add` takes with the samples.
    delay: a known delay, such as a cable's, which is taken off the time error.
    standard: a recommendation whose limits are checked, at an `interface` of "pps" or "ptp".
    exclude: stretches to leave out, each as FROM/TO in durations from the first sample.

    Samples are `tau0` apart, and NaN is a gap. Not thread-safe.
    """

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
        thin: bool = True,
        holdover: Durations = None,
        holdover_limit: Durations = None,
        environment: Iterable[str] = (),
        delay: Duration | None = None,
        standard: str | None = None,
        interface: str | None = None,
        project: Durations = None,
        exclude: str | Iterable[str] = (),
    ) -> None:
        kind, self._convert = converter(input, tau0, nominal)
        self.options = options = make_options(
            tau0=tau0,
            input=kind,
            estimators=estimators,
            taus=taus,
            fft_detrend=fft_detrend,
            confidence=confidence,
            noise=noise,
            remove_drift=remove_drift,
            nominal=nominal,
            holdover=holdover,
            holdover_limit=holdover_limit,
            delay=delay,
            standard=standard,
            interface=interface,
            project=project,
        )
        if isinstance(windows, str) or not isinstance(windows, Iterable):
            windows = [windows]
        self.lengths = [options.window_length(window) for window in windows]
        if not self.lengths:
            raise OptionError("windows", "give at least one, such as [86400]")
        longest = max(self.lengths)
        thinning = (
            thinning_for(self.lengths, options.limits) if options.thins(longest, thin) else None
        )
        self._analysis = Analysis(options, longest, 0, thinning, is_alone=True)
        self._times = TimeMap(float(options.tau0), [Anchor(0)])
        stretches = [exclude] if isinstance(exclude, str) else exclude
        exclusions = [parsed_exclusion(text, 0.0, is_dated=False) for text in stretches]
        times = times_for_exclusions(self._times, 0)
        self._excluder = Excluder(excluded_runs(exclusions, times, range(FAR)))
        sensor_length = round((1 + LEAD) * self._analysis.exact)
        names = [environment] if isinstance(environment, str) else environment
        self._sensors = {name: Analysis(sensor_options(tau0), sensor_length) for name in names}
        self._waiting = array("d")

    def add(self, values: ArrayLike, environment: Mapping[str, ArrayLike] | None = None) -> None:
        """Append one sample or an array of them, and as many readings of any sensors."""
        if environment:
            self._add_readings(len(checked_samples(values)), environment)
        if isinstance(values, float) and not (abs(values) > MAX_MAGNITUDE or self._convert):
            self._waiting.append(values)
        else:
            samples = checked_samples(values)
            samples = self._convert(samples) if self._convert else samples
            if len(samples) < _SAMPLES_PER_FOLD:
                self._waiting.frombytes(samples.tobytes())
            else:
                self._up_to_date()
                self._extend(samples)
        if len(self._waiting) >= _SAMPLES_PER_FOLD:
            self._up_to_date()

    def _add_readings(self, count: int, environment: Mapping[str, ArrayLike]) -> None:
        readings = {name: checked_samples(values) for name, values in environment.items()}
        for name, values in readings.items():
            if name not in self._sensors or len(values) != count:
                problem = (
                    "name it when the monitor is made, and give a reading or NaN for each sample"
                )
                raise OptionError("environment", f"{name!r}: {problem}")
        slot = self._up_to_date().head
        for name, values in readings.items():
            self._sensors[name].add(Strip(slot, values))

    def add_gap(self, count: int) -> None:
        """Append `count` missing samples, at no more cost than one window of them."""
        if count < 0:
            raise OptionError("count", "a gap cannot be negative")
        self._up_to_date().add_gap(count)

    def add_break(self) -> None:
        """The next phase sample has a new origin, so no term may join it to earlier ones.

        Frequency samples have no origin, and a break between them means nothing.
        """
        self._up_to_date().add_break()

    def rewind(self, slot: int) -> None:
        """Take back the samples from `slot` on. At least as many must be added again."""
        self._up_to_date().rewind(slot)

    def report(self, window: Duration | None = None) -> Report:
        """The result for one of the windows, by default the longest, with all that was added."""
        options, analysis = self.options, self._up_to_date()
        length = max(self.lengths) if window is None else options.window_length(window)
        if length not in self.lengths:
            known = ", ".join(plain(slots * options.tau0) for slots in self.lengths)
            raise OptionError("window", f"{window} is not one of this monitor's: {known} s")
        sensors = [TimedSeries(name, sensor, self._times) for name, sensor in self._sensors.items()]
        return full_report(TimedSeries("", analysis, self._times), length, sensors)

    def _extend(self, samples: Floats) -> None:
        if self._excluder.runs:
            self._excluder.add_to(self._analysis, Strip(self._analysis.head, samples))
        else:
            self._analysis.extend(samples)

    def _up_to_date(self) -> Analysis:
        """The analysis, once the samples that were waiting have been added to it."""
        if self._waiting:
            waiting, self._waiting = self._waiting, array("d")
            self._extend(np.frombuffer(waiting))
        return self._analysis
