"""Signs that a channel's readings are not what its settings say. Each names its remedy."""

from collections.abc import Iterator

import numpy as np

from stabvard.formats.decoder import Decoder
from stabvard.formats.events import quoted
from stabvard.formats.parser import Parser
from stabvard.intake.options import IntakeOptions
from stabvard.series.arrays import Floats, count_present
from stabvard.units import plain

Caution = tuple[str, str]
"""A topic, which becomes a metric's label, and the text."""
_ABSURD_FREQUENCY = 1e3  # as a fraction: only readings in Hz are this large
_FAR_FROM_NOMINAL = 0.01  # a hundred times the error of a poor crystal
_NO_CLOCK_IS_THAT_BAD = 1e-2  # fractional deviation; an RC oscillator is better
_FEW_SAMPLES, _ENOUGH_SAMPLES = 5, 24  # to judge a size by, and a scatter. Round numbers
# Up to this many interleaved series are looked for. They show when neighbouring readings scatter
# _APART times as much as those of one series. Both are round numbers.
_MOST_SERIES, _APART = 8, 30
_LINES_WITH_NO_SAMPLE = 3
_AVERAGING = {
    "lambda": "the counter averages inside its gate (Lambda type), so the Allan deviation reads "
    "low at short tau and tends to the modified one",
    "omega": "the counter fits a line inside its gate (Omega type), so the Allan deviation reads "
    "low at short tau and tends to the parabolic one",
}


def about_the_counter(options: IntakeOptions) -> Iterator[Caution]:
    """Warnings that a frequency counter's dead time or averaging changes the statistic."""
    tau0, gate = options.conversion.tau0, options.gate
    if options.kind == "frequency" and gate and gate < tau0:
        text = f"the gate is {float(gate):g} s of each {float(tau0):g} s, and with dead time"
        yield "dead_time", f"{text} the result is not a true Allan deviation"
    if options.kind == "frequency" and options.averaging in _AVERAGING:
        yield "averaging", _AVERAGING[options.averaging]


def _typical(values: Floats) -> float:
    sizes = np.sort(np.abs(values[~np.isnan(values)]))
    return float(sizes[len(sizes) // 2]) if len(sizes) else 0.0


def _take_turns(samples: Floats, count: int, scatter: float) -> bool:
    """Whether each of `count` interleaved series would scatter far less than they do together."""
    within = [np.diff(samples[start::count], 2) for start in range(count)]
    if any(count_present(changes) < _FEW_SAMPLES - 1 for changes in within):
        return False
    steps = np.diff(samples)
    if (steps == 0).any() and not ((steps > 0).any() and (steps < 0).any()):
        return False  # a coarse counter's staircase
    # A coarse counter repeats a pattern exactly, but for rounding.
    rounding = 16 * float(np.spacing(np.nanmax(np.abs(samples))))
    return rounding < max(map(_typical, within)) < scatter / _APART


def _count_of_series(samples: Floats, scatter: float) -> int | None:
    """How many series take turns in these samples, if several do."""
    counts = np.arange(2, min(_MOST_SERIES, len(samples) // 6) + 1)[:, None]
    places = np.arange(2 * int(counts[-1, 0]), len(samples))
    within = samples[places] - 2 * samples[places - counts] + samples[places - 2 * counts]
    # Half of those of series that take turns are small, so this quickly rules most counts out.
    are_small = np.count_nonzero(np.abs(within) < scatter / _APART, axis=1)
    likely = counts[8 * are_small > count_present(within[0]), 0].tolist()
    return next((count for count in likely if _take_turns(samples, count, scatter)), None)


def about_the_samples(options: IntakeOptions, newest: Floats, parser: Parser) -> Iterator[Caution]:
    """Warnings that the newest samples are too large, too noisy, or several series in turn."""
    conversion, is_frequency = options.conversion, options.kind == "frequency"
    # The least of the last few, so that one wild sample does not count.
    size = float(np.fmin.reduce(np.abs(newest[-_FEW_SAMPLES:]), initial=np.nan))
    if is_frequency and size > _ABSURD_FREQUENCY:
        text = f"a fractional frequency of {size:.3g} is absurd; readings in Hz need nominal"
        yield "nominal", text
        return
    if is_frequency and conversion.nominal and size > _FAR_FROM_NOMINAL:
        yield "nominal", f"the readings are {100 * size:.3g} % from nominal; check it and unit"
        return
    if len(newest) < _ENOUGH_SAMPLES:
        return
    scatter = _typical(np.diff(newest, 2))
    # A receiver's sawtooth can look like several series, so lines that name theirs are believed.
    is_one_series = parser.labels or parser.is_binary or options.has_a_correction_channel
    if not is_one_series and (count := _count_of_series(newest, scatter)):
        text = f"each reading is far more like the one {count} before than like the last, as if"
        yield "interleaved", f"{text} {count} series took turns; choose one with select or column"
        return
    deviation = _typical(np.diff(newest)) if is_frequency else scatter / float(conversion.tau0)
    if deviation > _NO_CLOCK_IS_THAT_BAD and not parser.unit:
        text = f"the fractional deviation is about {deviation:.1g}, which no clock has"
        yield "implausible", f"{text}; check unit, input, nominal and column"


def about_the_heading(options: IntakeOptions, decoder: Decoder) -> Iterator[Caution]:
    """Warnings that the stream's heading gives a tau0 or a unit that is not in use."""
    header, conversion, unit = decoder.parser.header, options.conversion, options.selection.unit
    if header.tau0 and abs(header.tau0 / conversion.tau0 - 1) > 1e-6:
        given, in_use = plain(header.tau0), plain(conversion.tau0)
        yield (
            "header",
            f"the header gives tau0 as {given} s, and the {in_use} s in use overrides it",
        )
    if unit is not None or conversion.scale != 1:
        return
    if header.unit not in (None, "s", "Hz") or (header.unit == "Hz" and not conversion.nominal):
        yield "unit", f"the heading gives the unit as {header.unit}; give unit to apply it"
    elif header.unknown_unit:
        text = (
            f"the heading has {quoted(header.unknown_unit)}, which is no unit that stabvard knows"
        )
        yield "unit", f"{text}, so the readings are taken as they are; give unit or scale"


def about_the_lines(decoder: Decoder, passed_over: int) -> Iterator[Caution]:
    """A warning if lines keep coming and give no sample.

    `passed_over` counts the lines since the last sample.
    """
    if passed_over >= _LINES_WITH_NO_SAMPLE:
        parser = decoder.parser
        remedy = parser.silence_hint() or f"check that its format is {parser.selection.format}"
        yield (
            "no_samples",
            f"lines come but no sample, such as {quoted(decoder.last_line)}; {remedy}",
        )


def about_idle_options(options: IntakeOptions, used: set[str]) -> Iterator[Caution]:
    """A warning that names the options which were set and had nothing to act on."""
    selection = options.selection
    idle = {}
    if selection.timezone and "timezone" not in used:
        idle["timezone"] = "no tag is a local time"
    if selection.date_order and "date_order" not in used:
        idle["date_order"] = "no date needs it"
    if options.timing == "exact" and "timing" not in used:
        idle["timing"] = "it needs phase with tags"
    if options.correction_shift and "correction" not in used:
        idle["correction_shift"] = "no correction is given"
    if options.correction_sign < 0 and "correction" not in used:
        idle["correction_sign"] = "no correction is given"
    if selection.correction_unit and "correction" not in used:
        idle["correction_unit"] = "no correction is given"
    if idle:
        yield "no_effect", "; ".join(f"{key} has no effect: {why}" for key, why in idle.items())
