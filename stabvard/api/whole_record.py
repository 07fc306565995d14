"""`analyze`: the stability of a whole record, in one call."""

from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from stabvard.analysis.options import DEFAULT_CONFIDENCE, Durations, Taus
from stabvard.analysis.report import Report
from stabvard.api.monitor import Monitor
from stabvard.api.samples import as_samples
from stabvard.units import Duration, seconds


def analyze(
    values: ArrayLike,
    *,
    tau0: Duration = 1.0,
    input: str | None = None,
    nominal: float | str | None = None,
    estimators: str | Iterable[str] | None = None,
    taus: Taus = "octave",
    fft_detrend: str = "linear",
    confidence: float | None = DEFAULT_CONFIDENCE,
    noise: int | str | None = None,
    remove_drift: bool = False,
    thin: bool = False,
    holdover: Durations = None,
    holdover_limit: Durations = None,
    environment: Mapping[str, ArrayLike] | None = None,
    delay: Duration | None = None,
    standard: str | None = None,
    interface: str | None = None,
    project: Durations = None,
    exclude: str | Iterable[str] = (),
) -> Report:
    """The stability of a whole record, by the code that the daemon runs. See `Monitor`."""
    samples = as_samples(values)
    intervals = len(samples) - 1 if input == "phase" else len(samples)
    monitor = Monitor(
        windows=[max(intervals, 1) * seconds(tau0, "tau0")],
        tau0=tau0,
        input=input,
        nominal=nominal,
        estimators=estimators,
        taus=taus,
        fft_detrend=fft_detrend,
        confidence=confidence,
        noise=noise,
        remove_drift=remove_drift,
        thin=thin,
        holdover=holdover,
        holdover_limit=holdover_limit,
        delay=delay,
        standard=standard,
        interface=interface,
        project=project,
        exclude=exclude,
        environment=list(environment or ()),
    )
    monitor.add(samples, environment)
    return monitor.report()
