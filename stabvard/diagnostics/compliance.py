"""Judges a record of time error against every limit of a standard."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from stabvard.analysis.analysis import Analysis
from stabvard.analysis.passes.result import PassResult
from stabvard.analysis.report import Check, Compliance, Outcome
from stabvard.diagnostics.repeated_readings import repeats_in
from stabvard.series.arrays import Floats, count_present, moving_sum
from stabvard.series.strip import Strip
from stabvard.stats.standards.filters import MOVING_MEAN, filtered
from stabvard.stats.standards.limits import MeasurementFilter, Requirement, Standard
from stabvard.stats.standards.mask_search import closest_mtie, closest_tdev
from stabvard.units import plain, readable, readable_apart

_SLOWEST_TAU0 = 1.0  # seconds; no filter or mask of these standards is meant for slower readings
_MEAN_OVER = 1000.0  # seconds, for the constant time error (G.8273.2, table 7-3)
_TDEV_RECORD = 12  # times tau (G.8272, clause 6.2)
_FILLED = 0.9  # the share of its readings that a mean needs. A round number


def record_needed(requirement: Requirement) -> float:
    """The seconds of readings that it takes to pass a requirement."""
    tau = requirement.limit.needed_tau
    needs = {"mean_of_1000_s": _MEAN_OVER, "mtie": tau, "tdev": _TDEV_RECORD * tau}
    return needs.get(requirement.quantity, 0.0)


def _largest_mean(readings: Floats, tau0: float) -> float | None:
    """The largest size of the mean of any 1000 s."""
    length, present = max(round(_MEAN_OVER / tau0), 1), ~np.isnan(readings)
    if length > len(readings):
        return None
    counts = moving_sum(present.astype(float), length)
    is_filled = counts >= _FILLED * length
    totals = moving_sum(np.where(present, readings, 0), length)
    return float(np.abs(totals[is_filled] / counts[is_filled]).max()) if is_filled.any() else None


def _size(requirement: Requirement, readings: Floats, tau0: float) -> float | None:
    """The quantity of a requirement that has no tau; None if the readings are too few."""
    if requirement.quantity == "mean_of_1000_s":
        return _largest_mean(readings, tau0)
    if not len(present := readings[~np.isnan(readings)]):
        return None
    return float(np.abs(present).max() if requirement.quantity == "max_abs" else np.ptp(present))


def _check(requirement: Requirement, value: float | None, tau: float | None = None) -> Check:
    limit = requirement.limit.at(tau or 0.0)
    if value is None:
        needed = record_needed(requirement)
        why = f"it needs {readable(needed)} of readings" if needed else "there are no readings"
        if requirement.filter == "moving_mean" and not needed:
            why = f"it needs {MOVING_MEAN} readings"
        return Check(requirement.name, "incomplete", why=why)
    verdict: Outcome = "pass" if value <= limit else "fail"
    return Check(requirement.name, verdict, value, limit, limit - value, tau)


def _against_a_mask(requirement: Requirement, strip: Strip, tau0: float, record: float) -> Check:
    """MTIE or TDEV. It passes only if the `record` seconds of samples reach all that it must."""
    mask = requirement.limit
    if requirement.quantity == "mtie":
        closest = closest_mtie(strip, mask, tau0)
    else:
        closest = closest_tdev(strip, mask, tau0, record / _TDEV_RECORD)
    if closest is None:
        return _check(requirement, None)
    check = replace(_check(requirement, closest.value, closest.tau), taus=closest.taus)
    is_short = closest.taus[1] + tau0 <= mask.needed_tau or record < _FILLED * mask.needed_tau
    if check.verdict == "pass" and is_short:
        why = f"it needs {readable(record_needed(requirement))} of unbroken readings"
        return replace(check, verdict="incomplete", why=why)
    return check


def _checked(
    requirement: Requirement,
    through: Callable[[MeasurementFilter, bool], Strip],
    tau0: float,
    record: float,
) -> Check:
    has_a_mask = requirement.quantity in ("mtie", "tdev")
    needs_a_rate = has_a_mask or requirement.filter in ("low_pass", "high_pass")
    if needs_a_rate and tau0 > _SLOWEST_TAU0:
        return Check(requirement.name, "incomplete", why="it needs a reading each second or faster")
    strip = through(requirement.filter, has_a_mask)
    if has_a_mask:
        return _against_a_mask(requirement, strip, tau0, record)
    return _check(requirement, _size(requirement, strip.values, tau0))


def _checks(
    standard: Standard, time_error: Strip, samples: Strip, tau0: float
) -> tuple[Check, ...]:
    """Each limit's check. MTIE and TDEV are those of `samples`."""

    @cache
    def through(filter: MeasurementFilter, of_the_samples: bool) -> Strip:
        return filtered(samples if of_the_samples else time_error, filter, tau0)

    record = count_present(samples.values) * tau0
    return tuple(_checked(each, through, tau0, record) for each in standard.requirements)


def compliance_of(standard: Standard, readings: Strip, tau0: float, delay: float) -> Compliance:
    """The verdict on each of a standard's limits.

    MTIE and TDEV leave out unlocked readings. They span a break if the standard limits the time
    error, since the phase's zero is then true. What they leave out cannot fail them, but it can
    keep them from passing.
    """
    time_error = Strip(readings.first, readings.readings - delay)
    has_a_true_zero = any(each.quantity == "max_abs" for each in standard.requirements)
    breaks = () if has_a_true_zero else readings.breaks
    checks = _checks(
        standard, time_error, Strip(readings.first, readings.values - delay, breaks), tau0
    )
    compliance = Compliance(standard.name, standard.interface, checks)
    if why := repeats_in(readings.values, "phase", tau0).why_nothing_passes:
        return compliance.without_a_pass(why)
    if compliance.verdict != "pass":
        return compliance
    locked_from = readings.first + int(np.isnan(readings.values).argmin())
    if not breaks and readings.part(locked_from, readings.end).unlocked is None:
        return compliance
    with_everything = _checks(
        standard, time_error, time_error.part(locked_from, readings.end), tau0
    )
    why = "it passes only without its unlocked readings, and the steps at its breaks"
    checks = tuple(
        replace(check, verdict="incomplete", why=why) if strict.verdict == "fail" else check
        for check, strict in zip(checks, with_everything, strict=True)
    )
    return replace(compliance, checks=checks)


def described(check: Check) -> str:
    """A check's numbers, as in `mtie at 10 s is 42 ns, over the limit of 40 ns`."""
    value, limit = readable_apart(check.value or 0.0, check.limit or 0.0)
    where = check.name if check.tau is None else f"{check.name} at {plain(check.tau)} s"
    relation = "over" if check.verdict == "fail" else "within"
    return f"{where} is {value}, {relation} the limit of {limit}"


class CompliancePass:
    """Judges a copy of a window against a standard. It may be run in any thread."""

    def __init__(self, analysis: Analysis, length: int, standard: Standard) -> None:
        self._standard, self._options = standard, analysis.options
        slots = analysis.held(length)
        self._readings = analysis.as_read(slots.start, slots.stop).copied()

    def run(self, *, for_display: bool = False) -> PassResult:
        tau0, delay = float(self._options.tau0), self._options.delay
        return PassResult(compliance=compliance_of(self._standard, self._readings, tau0, delay))
