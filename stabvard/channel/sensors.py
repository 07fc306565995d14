"""A sensor's readings, on the time axis of a clock that may depend on it."""

from math import ceil, floor
from typing import Protocol

import numpy as np

from stabvard.analysis.analysis import Analysis
from stabvard.channel.spec import ChannelSpec
from stabvard.diagnostics.sensors.environment import LEAD, Sensor
from stabvard.intake.intake import Intake
from stabvard.series.time_map import UNIX_TIME


class Sampled(Protocol):
    spec: ChannelSpec
    intake: Intake

    @property
    def analysis(self) -> Analysis: ...

    def time_of(self, slot: int) -> float: ...


def _starts(sensor: Sampled, clock: Sampled) -> float:
    """By how many seconds the sensor's slot 0 came after the clock's."""
    both = sensor, clock
    tags = [own.intake.newest_time() for own in both]
    is_a_recording = any(own.intake.timeline.last_arrival is None for own in both)
    share_a_clock = is_a_recording or sensor.spec.source == clock.spec.source
    starts = []
    for own, tag in zip(both, tags, strict=True):
        timeline, tau0 = own.intake.timeline, float(own.spec.options.tau0)
        if all(one is not None and (share_a_clock or one > UNIX_TIME) for one in tags):
            starts.append((tag or 0.0) - (timeline.head - 1) * tau0)
        else:
            starts.append(-timeline.first * tau0 if is_a_recording else own.time_of(0))
    return starts[0] - starts[1]


def readings_of(sensor: Sampled, clock: Sampled, slots: range) -> Sensor:
    """Those during the clock's slots, and for a while before."""
    tau0 = float(clock.spec.options.tau0)
    step, origin = float(sensor.spec.options.tau0) / tau0, _starts(sensor, clock) / tau0
    analysis = sensor.analysis
    start = max(floor((slots.start - LEAD * len(slots) - origin) / step), analysis.first)
    stop = min(ceil((slots.stop - origin) / step) + 1, analysis.head)
    values = analysis.stretch(start, stop).values.copy() if stop > start else np.empty(0)
    return Sensor(sensor.spec.name, values, origin + start * step - slots.start, step)
