"""The memory and the disk that a configuration will need, with every window full."""

from collections.abc import Collection

from stabvard.alerts.rules.mask import MaskRule
from stabvard.analysis.screening import RECENT_SLOTS
from stabvard.analysis.variances import layout_for, thinned_layout
from stabvard.channel.spec import ChannelSpec
from stabvard.intake.fingerprints import Fingerprints
from stabvard.running.thinning.digest import MOST_EXACT_SLOTS
from stabvard.running.thinning.thinned_accumulator import layouts_of
from stabvard.stats.noise.power_law import ALPHAS

# Fitted to the fleets of docs/performance.md.
_BASE_MEMORY = 150e6
_BYTES_PER_CHANNEL = 400e3  # its reports, its trace and its share of the caches
BYTES_PER_SERIES = 600
PASS_BYTES_PER_SLOT = 110
_DISK_BYTES_PER_SLOT = 9.1
_MEMORY_PER_CELL, _DISK_PER_CELL = 100, 24  # bytes; the memory includes a report's copies
_BYTES_PER_PAIR = 500  # of a group, for the blocks of one tau
_HEALTH_SERIES, _TREND_SERIES, _PHASE_SERIES = 16, 10, 4
_STANDARD_SERIES = 18  # of the standard that has the most checks


def copies(channel: ChannelSpec) -> int:
    """How many channels a spec can stand for: one, or a template's most."""
    return channel.max_channels if channel.is_template else 1


def window_memory(channel: ChannelSpec, *, unthinned: bool = False) -> int:
    """The bytes of memory that a channel's samples and running sums take."""
    if not channel.has_samples:
        taus = sum(
            len(channel.options.factors(estimator, max(channel.lengths)))
            for estimator in channel.options.estimators
        )
        return _BYTES_PER_PAIR * len(channel.members) ** 2 * taus * len(channel.windows)
    if (thinning := channel.thinning()) and not unthinned:
        layouts = layouts_of(thinned_layout(channel.options, thinning), thinning)
        size = sum(layout.bytes_needed() for layout in layouts)
        size += _MEMORY_PER_CELL * thinning.longest // thinning.stride
    else:
        size = layout_for(channel.options, max(channel.lengths)).bytes_needed()
    return (size + 8 * RECENT_SLOTS) * copies(channel)


def _passed_slots(channel: ChannelSpec) -> int:
    """The most values that one pass over a channel's window works on."""
    if (thinning := channel.thinning()) is None or not thinning.longest:
        return max(channel.lengths)
    return max(thinning.exact, channel.options.limits.newest + thinning.longest // thinning.stride)


def peak_memory(channels: Collection[ChannelSpec]) -> float:
    """All the memory that these channels take, but for `request_memory`."""
    sampled = [channel for channel in channels if channel.has_samples]
    scratch = PASS_BYTES_PER_SLOT * max(map(_passed_slots, sampled))
    fingerprints = sum(
        Fingerprints.bytes_needed(channel.recognised_slots) * copies(channel) for channel in sampled
    )
    windows, series = sum(map(window_memory, channels)), sum(map(most_series, channels))
    fixed = _BASE_MEMORY + _BYTES_PER_CHANNEL * sum(map(copies, channels))
    return fixed + windows + fingerprints + scratch + BYTES_PER_SERIES * series


def request_memory(channels: Collection[ChannelSpec]) -> float:
    """The memory that a request for a stretch of the past can take for a while."""
    longest = min(max(channel.retained_slots for channel in channels), MOST_EXACT_SLOTS)
    return (PASS_BYTES_PER_SLOT + 25) * longest


def disk_space(channel: ChannelSpec) -> float:
    """The bytes that a channel takes in the store, once its retention is full."""
    if not channel.has_samples:
        return 0
    size = max(channel.retained_slots, channel.needed_slots) * _DISK_BYTES_PER_SLOT
    if thinning := channel.thinning():
        size += channel.retained_thinned_slots / thinning.stride * _DISK_PER_CELL
    return size * copies(channel)


def most_series(channel: ChannelSpec) -> int:
    """How many series a channel exports at most, with full windows and clean, textbook input."""
    options = channel.options
    if channel.members:
        return 0
    count = _HEALTH_SERIES + 3 * len(channel.rules)
    count += _STANDARD_SERIES * sum(rule.kind == "standard" for rule in channel.rules.values())
    count += sum(len(rule.limits) for rule in channel.rules.values() if isinstance(rule, MaskRule))
    for length in channel.windows.values():
        taus: set[int] = set()
        for estimator in options.estimators:
            factors = options.factors(estimator, length)
            taus.update(factors)
            corrected = estimator.biased or options.remove_drift
            count += len(factors) * (1 if estimator.quantity == "time_error" else 4 + corrected)
            if channel.sensors:
                count += len(factors)
        count += len(taus) + _TREND_SERIES + len(ALPHAS) + 5 * len(channel.sensors)
        count += 4 * len(options.holdover) + len(options.holdover_limits)
        count += 2 * len(options.projections)
        count += _PHASE_SERIES * (options.kind == "phase") + _STANDARD_SERIES * bool(
            options.standard
        )
    return count * copies(channel)
