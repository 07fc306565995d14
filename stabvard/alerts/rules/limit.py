"""Fires when the time error, or a sensor's reading, is beyond a limit."""

from dataclasses import dataclass
from math import inf

import numpy as np

from stabvard.alerts.rule import Ahead, Progress, Rule, Subject, Verdict, slots_for
from stabvard.analysis.options import AnalysisOptions
from stabvard.series.arrays import Bools, Floats, moving_sum
from stabvard.series.strip import Strip
from stabvard.units import readable, readable_apart

_LOOK_EVERY = 30.0  # seconds; a reading beyond the limit brings a look at once
_LOOKS_IN_AN_AVERAGE = 20  # a round number
_STAYS_FIRING = 120.0  # seconds: long enough for a scrape each minute to see one bad reading
_FILLED = 0.5  # the share of its readings that an average needs. A round number


@dataclass(frozen=True, kw_only=True)
class LimitRule(Rule):
    """Judges every reading, or the average that ends at each. Unlocked readings count."""

    kind = "limit"
    remembers = Progress
    has_an_alarm = True
    stays_firing = _STAYS_FIRING

    lowest: float = -inf
    highest: float = inf
    average: int = 1
    hysteresis: float = 0.0
    sensors_unit: str | None = None
    """For a sensor, the unit of its readings, which may be empty. None for a time error."""

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.average + Progress.LONGEST_LOOK,) if self.average > 1 else ()

    @property
    def counts_unlocked_readings(self) -> bool:
        return True

    def look_interval(self, options: AnalysisOptions, slots: int) -> int:
        usual = slots_for(_LOOK_EVERY, options)
        if self.average > 1:
            usual = min(usual, max(self.average // _LOOKS_IN_AN_AVERAGE, 1))
        elif self.hold:
            usual = min(usual, max(self.hold // 4, 1))
        return min(usual, Progress.LONGEST_LOOK)

    def patience(self, options: AnalysisOptions) -> int:
        return 2 * self.average + self.look_interval(options, 0)

    def _is_beyond(self, values: Floats, *, by_share: float = 0.0) -> Bools:
        """Which values are beyond the limits, with each moved inwards by a share of itself."""
        lowest, highest = self.narrowed(by_share)
        return (values < lowest) | (values > highest)

    def narrowed(self, share: float) -> tuple[float, float]:
        """The lowest and the highest value, each moved inwards by a share of itself."""
        margins = [0.0 if abs(at) == inf else share * abs(at) for at in (self.lowest, self.highest)]
        return self.lowest + margins[0], self.highest - margins[1]

    def alarm(self, upcoming: Ahead, head: int, memory: Progress, *, at_fault: bool) -> int | None:
        if at_fault or self.average > 1:
            return None
        readings = upcoming.samples.part(head, upcoming.samples.end).readings
        is_beyond = self._is_beyond(readings - upcoming.options.delay)
        return head + int(is_beyond.argmax()) + 1 if is_beyond.any() else None

    def quiet_to(self, ahead: Ahead, due: int, memory: Progress) -> int:
        return due if self.average > 1 else due + Progress.LONGEST_LOOK

    def _judged(self, strip: Strip, delay: float) -> Floats:
        """The readings less the delay, or their averages: one for each slot that ends one."""
        readings = strip.readings - delay
        if self.average == 1:
            return readings
        present = ~np.isnan(readings)
        if not present.any():
            return readings
        middle = np.median(readings[present])  # so that a large offset costs the sums no digits
        counts = moving_sum(present.astype(float), self.average)
        totals = moving_sum(np.where(present, readings - middle, 0), self.average)
        return middle + totals / np.where(counts >= _FILLED * self.average, counts, np.nan)

    def look(self, subject: Subject, memory: Progress, *, firing: bool) -> tuple[Verdict, Progress]:
        options, head = subject.options, subject.head
        start = memory.start(subject, self.look_interval(options, 0))
        start, memory = max(start, subject.first + self.average - 1), Progress(head)
        values = np.empty(0)
        if start < head:
            values = self._judged(subject.as_read(start - self.average + 1, head), options.delay)
        if np.isnan(values).all():
            what = "too few readings for the average" if self.average > 1 else "no new values"
            return Verdict(f"there are {what}"), memory
        worst = int(np.nanargmax(np.maximum(self.lowest - values, values - self.highest)))
        value = float(values[worst])
        limit = self.lowest if self.lowest - value > value - self.highest else self.highest
        is_bad = bool(self._is_beyond(values).any())
        if self.hold and not firing:  # a spike that happens to come at each look is not enough
            is_bad = bool(self._is_beyond(values[~np.isnan(values)]).mean() > 0.5)
        details = {"value": value, "limit": limit} | ({"slot": start + worst} if is_bad else {})
        verdict = Verdict(
            self._text(options, value, limit),
            bad=is_bad,
            clear=not self._is_beyond(values, by_share=self.hysteresis).any(),
            informed=True,
            details=details,
        )
        return verdict, memory

    def _text(self, options: AnalysisOptions, value: float, limit: float) -> str:
        what = "time error" if self.sensors_unit is None else "reading"
        if self.average > 1:
            what = f"{what}'s mean over {readable(options.tau(self.average))}"
        if self.sensors_unit is None:
            shown, allowed = readable_apart(value, limit, signed=True)
        else:
            shown, allowed = (f"{each:.7g} {self.sensors_unit}".strip() for each in (value, limit))
        if self.lowest <= value <= self.highest:
            return f"the {what} has lately been {shown} at worst, and the limit is {allowed}"
        relation = "below" if value < limit and limit >= 0 else "beyond"
        return f"the {what} is {shown}, {relation} the limit of {allowed}"
